"""What a user asks for, in SI: the parts of a sequence, and the settings that they share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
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


@dataclass(frozen=True)
class Geometry:
    """Along the logical axes: read, phase and slice. The Frame says where those lie."""

    fov: tuple[float, float]
    matrix: tuple[int, int]
    thickness: float
    slices: int
    gap: float
    slice_order: Order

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
    reversed_b0: bool
    """The last volume is unweighted, and is read with the opposite phase encoding."""


@dataclass(frozen=True)
class Timing:
    """A time of None is the shortest possible."""

    te: float | None
    small_delta: float | None
    big_delta: float | None
    mixing: float | None
    tr: float | None
    dummy_scans: int | None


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
