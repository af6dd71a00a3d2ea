"""A scanner's limits, and the timing rules of its vendor's Pulseq interpreter."""

from dataclasses import dataclass, field

from seqsim.core.arrays import Floats
from seqsim.hardware.imperfections import Imperfections

_LIMIT_HZ_PER_T = 42.576e6 * (1 - 1e-5)
"""Pulseq tools divide by 42.576 MHz/T, which is 35 ppm low, and files keep six digits.
A design that stays under its limits by this factor passes their checks too."""


@dataclass(frozen=True)
class Profile:
    """Rasters and dead times, in ticks."""

    vendor: str
    raster: int
    """Of gradients and blocks."""
    rf_raster: int
    """Of RF samples, RF delays and ADC delays."""
    dwell_raster: int
    rf_dead_time: int
    rf_ringdown: int
    adc_dead_time: int
    sample_divisor: int
    segment_gap: int = 0
    """What the interpreter adds after each TRID segment. 0 where there are no segments."""


PROFILES = {
    "siemens": Profile("siemens", 10_000, 1_000, 100, 100_000, 20_000, 10_000, 4),
    "ge": Profile("ge", 4_000, 2_000, 2_000, 72_000, 54_000, 40_000, 1, segment_gap=117_000),
}


@dataclass(frozen=True, eq=False)
class PNSModel:
    """The SAFE model of Hebrank and Gebhardt (ISMRM 2000): three filters on the slew of each axis."""

    source: str
    time_constants: Floats  # (axis, filter), s
    weights: Floats
    """(axis, filter), s·m/T: each filter's share of the limit for a slew of 1 T/m/s."""


@dataclass(frozen=True)
class Scanner:
    """A limit that is None or empty is not known, and is reported as not checked."""

    field_strength: float  # T
    max_grad: float  # T/m, for each axis
    max_slew: float  # T/m/s, for each axis
    profile: Profile = PROFILES["siemens"]
    max_b1: float | None = None  # T
    max_b1_rms: float | None = None  # T
    max_grad_rms: float | None = None  # T/m, for each axis
    acoustic_bands: tuple[tuple[float, float], ...] = ()  # Hz
    forbidden_spacings: tuple[tuple[float, float], ...] = ()  # s
    pns: PNSModel | None = None
    max_pns: float = 1.0
    coils: int = 1
    noise_density: float = 0.0
    """mm³·√s: a sample's noise, in each of its two parts, times the root of its dwell."""
    imperfections: Imperfections = field(default_factory=Imperfections)

    @property
    def grad_limit(self) -> float:
        """The most that a design may use, Hz/m."""
        return self.max_grad * _LIMIT_HZ_PER_T

    @property
    def slew_limit(self) -> float:
        """The most that a design may use, Hz/m/s."""
        return self.max_slew * _LIMIT_HZ_PER_T
