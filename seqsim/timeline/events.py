"""Events and blocks, as Pulseq defines them. Times are ticks from the start of the block."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.units import TICK


@dataclass(frozen=True, eq=False)
class RFShape:
    """A pulse envelope, held constant for `dwell` ticks at each sample. Shared, and compared by identity."""

    samples: Complexes
    dwell: int
    centre: int
    """Ticks from the first sample's start to the instant at which the pulse acts."""

    @property
    def duration(self) -> int:
        return len(self.samples) * self.dwell

    @cached_property
    def peak(self) -> float:
        return float(np.abs(self.samples).max())

    @cached_property
    def area(self) -> float:
        """|∫ envelope dt|, s."""
        return float(abs(self.samples.sum())) * self.dwell * TICK

    @cached_property
    def energy(self) -> float:
        """∫ |envelope|² dt, s."""
        return float((np.abs(self.samples) ** 2).sum()) * self.dwell * TICK


@dataclass(frozen=True)
class RF:
    """Plays amplitude · shape(t) · exp(i(phase + 2π · frequency · t)), with t counted from `delay`."""

    shape: RFShape
    amplitude: float  # Hz
    delay: int
    frequency: float = 0.0  # Hz
    phase: float = 0.0  # rad
    use: str = "undefined"
    """Pulseq's role tag. It is written to files, and no physics reads it."""
    ppm: float = 0.0
    """The part of `frequency` that a file gives relative to the Larmor frequency, where its format can."""

    @property
    def centre(self) -> int:
        return self.delay + self.shape.centre

    @property
    def end(self) -> int:
        return self.delay + self.shape.duration


@dataclass(frozen=True, eq=False)
class GradientShape:
    """Corners joined by straight lines, with the first at time 0. Shared, and compared by identity."""

    times: Ints
    values: Floats
    sampled: bool = False
    """True if the inner corners are samples, which lie between raster points."""


@lru_cache(maxsize=4096)
def _shape(times: tuple[int, ...], values: tuple[float, ...]) -> GradientShape:
    return GradientShape(np.array(times, dtype=np.int64), np.array(values, dtype=float))


@dataclass(frozen=True)
class Gradient:
    shape: GradientShape
    amplitude: float  # Hz/m
    delay: int = 0

    @classmethod
    def through(
        cls, times: tuple[int, ...], values: tuple[float, ...], amplitude: float, delay: int = 0
    ) -> Self:
        return cls(_shape(times, values), amplitude, delay)

    @classmethod
    def trapezoid(cls, amplitude: float, rise: int, flat: int, fall: int, delay: int = 0) -> Self:
        return cls.through((0, rise, rise + flat, rise + flat + fall), (0, 1, 1, 0), amplitude, delay)

    @property
    def end(self) -> int:
        return self.delay + int(self.shape.times[-1])

    @property
    def area(self) -> float:
        """∫ G dt, cycles/m."""
        return self.amplitude * float(np.trapezoid(self.shape.values, self.shape.times)) * TICK


@dataclass(frozen=True)
class ADC:
    """`count` samples, each at the middle of its dwell."""

    count: int
    dwell: int
    delay: int
    frequency: float = 0.0  # Hz
    phase: float = 0.0  # rad
    modulation: tuple[float, ...] = field(default=(), repr=False)  # rad, for each sample

    @property
    def end(self) -> int:
        return self.delay + self.count * self.dwell

    def offsets(self) -> Floats:
        """Seconds from `delay` to each sample."""
        return np.arange(0.5, self.count) * (self.dwell * TICK)

    def phases(self) -> Floats:
        """The receiver's phase at each sample, in the sense of `RF`."""
        return np.asarray(self.phase + 2 * np.pi * self.frequency * self.offsets() + (self.modulation or 0.0))


class Label(NamedTuple):
    name: str
    value: int
    increment: bool = False


class Trigger(NamedTuple):
    """An event of the extension TRIGGERS. On the sequence's clock, a wait takes no time.

    Attributes
    ----------
    waits
        True if the scanner waits for a signal, and False if it sends one.
    channel
        Counted from 1, as in the file.
    delay, duration
        Ticks before the event, and after it.
    """

    waits: bool
    channel: int
    delay: int
    duration: int

    @property
    def name(self) -> str:
        """Pulseq's name of the channel."""
        names = ("physio1", "physio2") if self.waits else ("osc0", "osc1", "ext1")
        return dict(enumerate(names, start=1)).get(self.channel, f"channel {self.channel}")


class BlockRotation(NamedTuple):
    """The extension ROTATIONS of a block, as its file has it. The block's own gradients are already turned.

    Attributes
    ----------
    matrix
        The nine elements, row by row.
    gradients
        On x, y and z, before the rotation.
    """

    matrix: tuple[float, ...]
    gradients: tuple[Gradient | None, Gradient | None, Gradient | None]


@dataclass(frozen=True)
class Block:
    duration: int
    rf: RF | None = None
    gx: Gradient | None = None
    gy: Gradient | None = None
    gz: Gradient | None = None
    adc: ADC | None = None
    labels: tuple[Label, ...] = ()
    rotation: BlockRotation | None = field(default=None, compare=False, repr=False)
    triggers: tuple[Trigger, ...] = ()

    @property
    def gradients(self) -> tuple[Gradient | None, Gradient | None, Gradient | None]:
        return self.gx, self.gy, self.gz

    def corners(self) -> tuple[Ints, Floats]:
        """Times (n,) from 0 to the duration, and the gradient (n, 3) in Hz/m. A step takes one tick."""
        return self._own_corners

    @cached_property
    def _own_corners(self) -> tuple[Ints, Floats]:
        return _corners(self.duration, self.gradients)

    def rotated(self, rotation: Floats) -> Self:
        """With the gradients turned by a matrix (3, 3)."""
        gx, gy, gz = _rotated(self.duration, self.gradients, tuple(map(tuple, rotation.tolist())))
        return replace(self, gx=gx, gy=gy, gz=gz)


@lru_cache(maxsize=4096)
def _rotated(
    duration: int, gradients: tuple[Gradient | None, ...], rotation: tuple[tuple[float, ...], ...]
) -> list[Gradient | None]:
    """An axis keeps its shape where all that add to it share one. Otherwise it gets all their corners."""
    axes: list[Gradient | None] = []
    for row in rotation:
        shares = [(share, g) for share, g in zip(row, gradients, strict=True) if share and g]
        if len({(g.shape, g.delay) for _, g in shares}) > 1:
            times, values = _corners(duration, gradients)
            sampled = any(g.shape.sampled for g in gradients if g)
            axes.append(Gradient(GradientShape(times, values @ row, sampled), 1.0))
        else:
            amplitude = sum(share * g.amplitude for share, g in shares)
            axes.append(replace(shares[0][1], amplitude=amplitude) if shares else None)
    return axes


@lru_cache(maxsize=4096)
def _corners(duration: int, gradients: tuple[Gradient | None, ...]) -> tuple[Ints, Floats]:
    axes = {axis: _axis_corners(g, duration) for axis, g in enumerate(gradients) if g is not None}
    times = np.unique(np.concatenate([[0, duration], *(t for t, _ in axes.values())]))
    values = np.zeros((len(times), 3))
    for axis, (t, g) in axes.items():
        values[:, axis] = np.interp(times, t, g, left=0, right=0)
    return times, values


def _axis_corners(gradient: Gradient, duration: int) -> tuple[Ints, Floats]:
    times, values = gradient.shape.times + gradient.delay, gradient.shape.values * gradient.amplitude
    if times[0] > 0 and values[0] != 0:
        times, values = np.r_[times[0] - 1, times], np.r_[0, values]
    if times[-1] < duration and values[-1] != 0:
        times, values = np.r_[times, times[-1] + 1], np.r_[values, 0]
    return times, values
