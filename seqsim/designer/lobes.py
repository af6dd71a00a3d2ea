"""A diffusion waveform in its place between the pulses, and how each volume scales and turns it."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.units import TICK
from seqsim.designer.excitation import PulseTiming
from seqsim.timeline import Block, Gradient, GradientShape, Waveform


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
    trim: Floats | None = None
    """(corners, orders): small waveforms that cancel the imaging gradients' M1 and M2. Over all lobes,
    column n has the moment of order n + 1 equal to 1, and no other."""

    @property
    def length(self) -> int:
        return self.times[-1]

    @property
    def area(self) -> Floats:
        """(channels,), in seconds times the values' unit."""
        return np.asarray(self.sign * TICK / 2 * np.diff(self.times) @ (self.values[1:] + self.values[:-1]))

    @property
    def columns(self) -> Floats:
        """(corners, channels + orders): the values with their sign, and the trim."""
        values = self.sign * self.values
        return values if self.trim is None else np.hstack([values, self.trim])

    def block(self, matrix: Floats) -> Block:
        """`matrix` (3, columns) gives each axis its share of each of `columns`, in Hz/m."""
        if matrix.shape[1] == 1:
            shape = tuple(self.values[:, 0].tolist())
            played = [Gradient.through(self.times, shape, self.sign * g + 0.0) for g in matrix[:, 0].tolist()]
        else:
            axes = matrix @ self.columns.T
            played = [
                Gradient(_mixed_shape(self.times, (axis / (peak or 1)).round(12).tobytes()), peak)
                for axis, peak in zip(axes, np.abs(axes).max(axis=1).tolist(), strict=True)
            ]
        # Only a trapezoid plays at amplitude 0, since GE's converter divides any other shape by its peak.
        gx, gy, gz = (g if g.amplitude or len(self.times) == 4 else None for g in played)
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
    shapes: tuple[slice, ...] = (slice(None),)
    """The channels of each waveform, where shells play different ones. All have the same efficiency."""
    cancels_cross_terms: bool = False
    """Whether b-tensors are changed a little, so that the imaging gradients leave their shape as it is."""

    @property
    def te(self) -> int:
        return self.pulses.te

    @property
    def channels(self) -> int:
        return len(self.tensor)

    @property
    def trimmed_orders(self) -> int:
        """The highest order of the imaging gradients' moments that the lobes cancel."""
        trim = self.lobes[0].trim
        return 0 if trim is None else trim.shape[1]

    def matrices(self, vectors: Floats, shapes: Ints | None = None) -> Floats:
        """(volumes, 3, channels): the `channel_matrices` of each volume, in the columns of its shape."""
        if len(self.shapes) == 1:
            return channel_matrices(vectors, self.channels)
        matrices = np.zeros((len(vectors), 3, self.channels))
        for number, columns in enumerate(self.shapes):
            own = shapes == number
            matrices[own, :, columns] = channel_matrices(vectors[own], columns.stop - columns.start)
        return matrices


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


def peaks(lobes: Sequence[Lobe], matrices: Floats) -> tuple[float, float]:
    """The highest amplitude, and the highest slew per second, on any axis for `matrices` (n, 3, columns)."""
    matrices = matrices.reshape(-1, matrices.shape[-1])
    if matrices.shape[1] == 1:
        matrices = np.abs(matrices).max(keepdims=True)
    played = [(lobe.columns @ matrices.T, np.diff(lobe.times)[:, None] * TICK) for lobe in lobes]
    return (
        max(float(np.abs(values).max()) for values, _ in played),
        max(float(np.abs(np.diff(values, axis=0) / steps.clip(TICK)).max()) for values, steps in played),
    )


def vector_peaks(lobes: Sequence[Lobe], matrices: Floats) -> tuple[float, float]:
    """As `peaks`, but of the gradient's length, which no rotation changes."""
    played = [(matrices @ lobe.columns.T, (np.diff(lobe.times) * TICK).clip(TICK)) for lobe in lobes]
    return (
        max(float(np.linalg.norm(values, axis=1).max()) for values, _ in played),
        max(float(np.linalg.norm(np.diff(values) / steps, axis=1).max()) for values, steps in played),
    )


def felt_lobes(lobes: Sequence[Lobe], pulses: PulseTiming) -> Waveform:
    """The lobes' columns with the sign that the echo feels, in s from the excitation's centre."""
    times = np.concatenate([np.add(lobe.start, lobe.times) for lobe in lobes]) * TICK
    return Waveform(times, np.concatenate([lobe.columns * pulses.sign_at(lobe.start) for lobe in lobes]))


def timing_of(pulses: PulseTiming, lobes: Sequence[Lobe], shapes: Sequence[slice] = ()) -> ShotTiming:
    """Integrate the b-tensor of lobes, and scale each of several `shapes` to the efficiency of the first."""
    felt = felt_lobes(lobes, pulses)
    channels = lobes[0].values.shape[1]
    b = (2 * np.pi) ** 2 * felt.moments(felt.times[-1:]).second[0, :channels, :channels]
    shapes, scales = tuple(shapes or [slice(0, len(b))]), np.ones(len(b))
    efficiency = float(np.diag(b)[shapes[0]].sum())
    for columns in shapes[1:]:
        scales[columns] = np.sqrt(efficiency / np.diag(b)[columns].sum())
    scaled = tuple(lobe._replace(values=lobe.values * scales) for lobe in lobes)
    return ShotTiming(pulses, scaled, efficiency, b * np.outer(scales, scales) / efficiency, shapes=shapes)


def side_by_side(timings: Sequence[ShotTiming]) -> ShotTiming:
    """One timing whose shapes are those of several, which have the same pulses."""
    if len(timings) == 1:
        return timings[0]
    pulses, lobes = timings[0].pulses, []
    for gap in pulses.gaps:
        inside = [[lobe for lobe in each.lobes if gap.start <= lobe.start < gap.stop] for each in timings]
        corners = [[lobe.start + time for lobe in own for time in lobe.times] for own in inside]
        if not (times := sorted(set().union(*corners))):
            continue
        values = [
            Waveform(np.array(own_times, float), np.concatenate([x.sign * x.values for x in own])).at(
                np.array(times, float)
            )
            if own
            else np.zeros((len(times), timing.channels))
            for timing, own, own_times in zip(timings, inside, corners, strict=True)
        ]
        lobes.append(Lobe(times[0], tuple(time - times[0] for time in times), np.hstack(values)))
    edges = np.cumsum([0, *(timing.channels for timing in timings)]).tolist()
    return timing_of(pulses, lobes, [slice(*ends) for ends in pairwise(edges)])
