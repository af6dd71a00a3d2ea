"""Which samples belong where in which image."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.reconstruction.grid import Grid
from seqsim.reconstruction.log import Log
from seqsim.reconstruction.sorting.coverage import Surveyor
from seqsim.reconstruction.sorting.demodulation import Demodulation
from seqsim.reconstruction.sorting.lines import SAME_K
from seqsim.reconstruction.sorting.shots import (
    AcquiredShot,
    EchoLines,
)
from seqsim.reconstruction.sorting.volumes import Image

Kind = Literal["cartesian", "non-cartesian", "line scan"]
Group = tuple[int, ...]
"""The indices of the slices that are read at once."""


def travel(image: Image) -> int:
    """Return the direction of the blips, which sets that of the distortion. It is 0 without them."""
    return int(np.sign(image[0].rows[-1] - image[0].rows[0])) * (image[0].lines.k(0).ndim == 1)


@dataclass(frozen=True, eq=False)
class ImageLayout:
    """All shots of a scan, sorted into images.

    Attributes
    ----------
    grid
        The pixels and slices.
    kind
        How the second axis is encoded.
    images
        The shots of each image, as `images[group][volume][average]`.
    references
        For each slice, the shots of a separate or integrated reference for the coil sensitivities, if any.
    opposite_references
        For each slice, a second reference whose blips oppose those of the first, if any.
    calibrations
        Trains without phase encoding, which measure the Nyquist ghost.
    noise
        The indices of the ADC events that hold noise alone.
    span_starts
        The tick at which each span of the sequence starts.
    cover
        Gives the `Coverage` of an image.
    demodulation
        The frequencies and phases of the ADC events.
    log
        What was inferred or skipped.
    """

    grid: Grid
    kind: Kind
    images: dict[Group, list[list[Image]]] = field(repr=False)
    references: dict[int, Image] = field(repr=False)
    opposite_references: dict[int, Image] = field(repr=False)
    calibrations: list[EchoLines] = field(repr=False)
    noise: Ints
    span_starts: Ints = field(repr=False)
    cover: Surveyor
    demodulation: Demodulation
    log: Log

    def volumes(self, slice_: int) -> list[list[Image]]:
        """Return the images that hold a slice, by volume and average."""
        return next(volumes for group, volumes in self.images.items() if slice_ in group)

    def central(self, image: Image) -> tuple[AcquiredShot, int]:
        """Return the shot and its line that come nearest to the centre of k-space, or to the middle row."""

        def distances(shot: AcquiredShot) -> Floats:
            if self.kind != "non-cartesian":
                return np.asarray(np.abs(shot.rows - self.grid.matrix[1] // 2))
            arms = map(shot.lines.k, range(shot.lines.size))
            return np.array([np.linalg.norm(k[:, :2], axis=1).min() // SAME_K for k in arms])

        shot = min(image, key=lambda shot: distances(shot).min())
        return shot, int(distances(shot).argmin())
