"""A diffusion waveform in its place between the pulses, and how each volume scales and turns it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import TICK
from seqsim.designer.excitation import PulseTiming
from seqsim.timeline import Block, Gradient, GradientShape


class Lobe(NamedTuple):
    """The piece of a waveform that plays as one block. Times are ticks."""

    start: int
    """From the excitation's centre."""
    times: tuple[int, ...]
    """Of its corners, from `start`."""
    values: Floats
    """(corners, channels), as played, without unit. A linear encoding has one channel, any other three."""
    sign: int = 1
    """Multiplies the values, so that lobes of either sign can share a shape."""

    @property
    def length(self) -> int:
        return self.times[-1]

    @property
    def area(self) -> Floats:
        """(channels,), in seconds times the values' unit."""
        return np.asarray(self.sign * TICK / 2 * np.diff(self.times) @ (self.values[1:] + self.values[:-1]))

    def block(self, matrix: Floats) -> Block:
        """`matrix` (3, channels) gives each axis its share of each channel, in Hz/m."""
        if matrix.shape[1] == 1:
            shape = tuple(self.values[:, 0].tolist())
            gx, gy, gz = (
                Gradient.through(self.times, shape, self.sign * g + 0.0) for g in matrix[:, 0].tolist()
            )
        else:
            axes = self.sign * matrix @ self.values.T
            gx, gy, gz = (
                Gradient(_mixed_shape(self.times, (axis / (peak or 1)).round(12).tobytes()), peak)
                for axis, peak in zip(axes, np.abs(axes).max(axis=1).tolist(), strict=True)
            )
        return Block(self.length, None, gx, gy, gz)


@lru_cache(maxsize=4096)
def _mixed_shape(times: tuple[int, ...], values: bytes) -> GradientShape:
    """Volumes along one direction share their shapes."""
    return GradientShape(np.array(times, dtype=np.int64), np.frombuffer(values))


class Annotation(NamedTuple):
    """An interval that the timing diagram marks, in ticks from the excitation's centre."""

    name: str
    start: int
    length: int
    row: int


class ShotTiming(NamedTuple):
    """Where the pulses and the lobes of a shot lie. Times are ticks."""

    pulses: PulseTiming
    lobes: tuple[Lobe, ...]
    efficiency: float
    """The b of the lobes over the square of their amplitude in Hz/m."""
    tensor: Floats
    """Q, (channels, channels): the lobes' b-tensor over its trace."""
    ramp: int | None = None
    small_delta: int | None = None
    big_delta: int | None = None
    """These three are None for a waveform that has no such times."""
    annotations: tuple[Annotation, ...] = ()

    @property
    def te(self) -> int:
        return self.pulses.te

    @property
    def channels(self) -> int:
        return len(self.tensor)


def channel_matrices(vectors: Floats, channels: int) -> Floats:
    """(..., 3, channels): each vector's length times the rotation R that turns the first channel onto it.

    R is the shortest turn from x. For a vector that points away from x it is minus that of the opposite
    vector, so that opposite directions play opposite gradients.
    """
    if channels == 1:
        return vectors[..., None]
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    clear = np.where(np.abs(vectors) > 1e-9 * length, np.sign(vectors), 0)
    side = np.sign(clear @ [4, 2, 1])[..., None]  # the sign of the first component that is not 0
    half_way = side * vectors + length * [1, 0, 0]
    axis = half_way / np.maximum(np.linalg.norm(half_way, axis=-1, keepdims=True), 1e-300)
    # Two half turns, about x and about the axis half way to the vector, make that rotation.
    rotation = (2 * axis[..., :, None] * axis[..., None, :] - np.eye(3)) * [1, -1, -1]
    return np.asarray((side * length)[..., None] * rotation)


def peaks(lobes: Sequence[Lobe], vectors: Floats) -> tuple[float, float]:
    """The highest amplitude, and the highest slew per second, on any axis for any of `vectors` (n, 3)."""
    matrices = channel_matrices(vectors, lobes[0].values.shape[1]).reshape(3 * len(vectors), -1)
    if matrices.shape[1] == 1:
        matrices = np.abs(matrices).max(keepdims=True)
    played = [(lobe.values @ matrices.T, np.diff(lobe.times)[:, None] * TICK) for lobe in lobes]
    return (
        max(float(np.abs(values).max()) for values, _ in played),
        max(float(np.abs(np.diff(values, axis=0) / steps.clip(TICK)).max()) for values, steps in played),
    )


def vector_peaks(lobes: Sequence[Lobe]) -> tuple[float, float]:
    """The greatest length of the lobes' values, and of their slew per second. No rotation changes them."""
    slews = (
        np.diff(lobe.values, axis=0) / (np.diff(lobe.times)[:, None] * TICK).clip(TICK) for lobe in lobes
    )
    return (
        max(float(np.linalg.norm(lobe.values, axis=1).max()) for lobe in lobes),
        max(float(np.linalg.norm(slew, axis=1).max()) for slew in slews),
    )
