"""What a user asks for, in SI: the parts of a sequence, and the settings that they share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.units import MS
from seqsim.hardware.scanner import Scanner

if TYPE_CHECKING:
    from seqsim.designer.encoding import Encoding
    from seqsim.designer.excitation import Excitation
    from seqsim.designer.frame import Frame
    from seqsim.designer.readout import Readout

Order = Literal["sequential", "interleaved"]


def played_order(count: int, order: Order) -> list[int]:
    """The numbers of slices or lines, in the order in which they are acquired."""
    return [*range(0, count, 2), *range(1, count, 2)] if order == "interleaved" else list(range(count))


def _ring_order(count: int) -> list[int]:
    """An order of multiband groups in which neighbours lie about half a TR apart.

    The groups form a ring, since the last one's slices touch those of the first. Plain interleaving of an
    even count would play those two in a row. So each group follows its neighbour by half the count less one.
    Where that would visit only every other turn, the second half of the groups takes the others backwards.
    """
    half, step = count // 2, count // 2 - 1
    if count % 2 or count <= 4:
        return played_order(count, "interleaved")
    turns = [n * step % count for n in range(count)]
    if half % 2:
        turns[half:] = [(turn + half) % count for turn in reversed(turns[:half])]
    return sorted(range(count), key=turns.__getitem__)


@dataclass(frozen=True)
class Geometry:
    """Along the logical axes: read, phase and slice. The Frame says where those lie."""

    fov: tuple[float, float]
    matrix: tuple[int, int]
    thickness: float
    slices: int
    gap: float
    slice_order: Order
    bands: int = 1
    """The slices that one shot reads at once. They form a group, and are spread evenly over the stack."""
    phase_sign: int = 1
    """−1 encodes phase against the frame's phase axis."""
    any_angle: bool = False
    """Whether the limits must hold however the scanner turns the file."""
    inner_volume: bool = False
    """Whether the echo comes only from the field of view along phase."""

    @property
    def groups(self) -> int:
        return self.slices // self.bands

    @property
    def band_distance(self) -> float:
        return self.groups * (self.thickness + self.gap)

    @property
    def band_offsets(self) -> Floats:
        """From the middle of a group to each of its slices."""
        return (np.arange(self.bands) - (self.bands - 1) / 2) * self.band_distance

    @property
    def played_groups(self) -> list[tuple[int, ...]]:
        """The slices of each group, in the order in which the groups are acquired."""
        ring = self.bands > 1 and self.slice_order == "interleaved"
        order = _ring_order(self.groups) if ring else played_order(self.groups, self.slice_order)
        return [tuple(range(first, self.slices, self.groups)) for first in order]

    @property
    def pixel(self) -> tuple[float, float]:
        return self.fov[0] / self.matrix[0], self.fov[1] / self.matrix[1]

    @property
    def slice_offsets(self) -> Floats:
        """From the centre of the field of view to each slice."""
        return (np.arange(self.slices) - (self.slices - 1) / 2) * (self.thickness + self.gap)


@dataclass(frozen=True, eq=False)
class Diffusion:
    b: Floats
    """Nominal b of each volume, s/m²."""
    directions: Floats
    """(volumes, 3): unit vectors on the scanner's axes, and zeros where b is 0."""
    refocus: bool
    """Rewind the slice gradients at once, so that they make almost no cross terms with the lobes."""
    adjust: bool
    """Change each volume's lobes so that its true b and direction are the nominal ones."""
    reversed_b0: int
    """This many of the last volumes are unweighted, and are read with the opposite phase encoding."""
    shapes: Ints | None = None
    """(volumes,): which of the encoding's waveforms each plays. None stands for the first in all."""

    def is_reversed(self, volume: int) -> bool:
        return volume >= len(self.b) - self.reversed_b0


@dataclass(frozen=True)
class Timing:
    """A time of None is the shortest possible."""

    te: float | None
    small_delta: float | None
    big_delta: float | None
    mixing: float | None
    tr: float | None
    dummy_scans: int | None
    trigger: Literal["cardiac", "respiratory"] | None = None
    trigger_delay: float = 0.0
    shots_per_trigger: int | None = None


@dataclass(frozen=True)
class Target:
    """The relaxation times of the tissue that the protocol is meant for."""

    t1: float
    t2: float


class PulseDesign(NamedTuple):
    """The defaults of the built-in pulses. Keys under [pulses] come before them."""

    words: str
    slr: bool
    """False gives Hann-windowed sinc pulses, whose slice is too thin, and a brief fat saturation."""
    refocusing: float  # s
    refocusing_bandwidth: float
    """Its time-bandwidth product."""
    refocusing_width: float
    """Over the slice's thickness, if one pulse follows the excitation."""
    crusher_cycles: float


USUAL_SLR = PulseDesign("SLR pulses", True, 4 * MS, 3.6, 1.3, 4.0)
BRIEF_SLR = PulseDesign("briefer SLR pulses and weaker crushers", True, 3 * MS, 3.0, 1.3, 3.0)
SINCS = tuple(
    PulseDesign("sinc pulses and weaker crushers", False, 0.75 * n * MS, n, 1.0, 3.0) for n in (4, 3, 2)
)
"""Ever briefer, at the same peak B1. They are the last resort for fixed times."""


@dataclass(frozen=True)
class Protocol:
    name: str
    scanner: Scanner
    excitation: "Excitation"
    encoding: "Encoding"
    readout: "Readout"
    frame: "Frame"
    geometry: Geometry
    diffusion: Diffusion
    timing: Timing
    target: Target
    averages: int
    interpolation: int
    selective: bool
    """Whether the excitation's pulses select the slice."""
    given_crusher_cycles: float | None
    version: Literal["1.5.0", "1.4.1"]
    fixes_times: bool
    """Whether any key fixes a time, in [timing] or of a part."""
    pulse_design: PulseDesign = USUAL_SLR

    @property
    def crusher_cycles(self) -> float:
        """Phase across the slice. Spoilers are sized from it too."""
        given = self.given_crusher_cycles
        return self.pulse_design.crusher_cycles if given is None else given
