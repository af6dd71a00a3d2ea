"""What a user asks for, in SI: the parts of a sequence, and the settings that they share."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from seqsim.core.arrays import Floats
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
    crusher_cycles: float
    """Phase across the slice. Spoilers are sized from it too."""
    version: Literal["1.5.0", "1.4.1"]
