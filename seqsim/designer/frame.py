"""The Frame part: where the logical axes read, phase and slice lie in the scanner."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.units import MM
from seqsim.timeline import Block


@dataclass(frozen=True, eq=False)
class Frame:
    """The orientation and the centre of the slices. Give it to `seqsim.design` as `frame`.

    The imaging gradients are turned in the exported file, so limits and PNS are checked on the scanner's
    axes. Diffusion directions and b-matrices stay on the scanner's axes x, y and z.

    Parameters
    ----------
    rotation
        (3, 3), orthonormal. Its columns are the read, phase and slice directions on the scanner's axes.
    center_mm
        (3,): the centre of the field of view on the scanner's axes. By default the protocol's `center_mm`.
        The pulses' frequencies play its part along the slice direction, and the ADC events play the rest.
    """

    rotation: ArrayLike = field(default_factory=lambda: np.eye(3))
    center_mm: ArrayLike | None = None

    def __post_init__(self) -> None:
        rotation = _numbers(self.rotation, (3, 3), "rotation")
        if not np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-4):
            raise InputError("Frame: the columns of rotation must have length 1 and be at right angles.")
        left, _, right = np.linalg.svd(rotation)
        vars(self)["rotation"] = (left @ right).round(12) + 0.0
        if self.center_mm is not None:
            vars(self)["center_mm"] = _numbers(self.center_mm, (3,), "center_mm")

    @property
    def _axes(self) -> Floats:
        return np.asarray(self.rotation)

    @property
    def _centre(self) -> Floats:
        """(3,) in m on the scanner's axes."""
        return np.zeros(3) if self.center_mm is None else np.asarray(self.center_mm) * MM

    @property
    def _in_plane_centre(self) -> Floats:
        """(3,) in m on the scanner's axes: the centre without its part along the slice direction."""
        plane = self._axes[:, :2]
        return np.asarray(plane @ (self._centre @ plane).round(9))

    @cached_property
    def _turned(self) -> bool:
        return not np.array_equal(self._axes, np.eye(3))

    @property
    def _definitions(self) -> dict[str, str]:
        """For the Pulseq file: the rotation row by row, if there is one."""
        return {"FrameRotation": " ".join(f"{x:.9g}" for x in self._axes.ravel())} if self._turned else {}

    def _on_scanner(self, blocks: Sequence[Block]) -> Sequence[Block]:
        return [block.rotated(self._axes) for block in blocks] if self._turned else blocks

    def _positions(self, slice_offsets: Floats) -> Floats:
        """(slices, 3): the centre of each slice on the scanner's axes, m."""
        return np.asarray(self._centre + np.outer(slice_offsets, self._axes[:, 2]))


def _numbers(given: ArrayLike, shape: tuple[int, ...], name: str) -> Floats:
    try:
        array = np.array(given, dtype=float)
    except TypeError, ValueError:
        array = np.array(np.nan)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"Frame: {name} must be an array of finite numbers with the shape {shape}.")
    return array
