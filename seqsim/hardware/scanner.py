"""A scanner's limits, and the timing rules of its vendor's Pulseq interpreter."""

from dataclasses import dataclass, field

from seqsim.core.arrays import Floats
from seqsim.hardware.imperfections import Imperfections

_LIMIT_HZ_PER_T = 42.576e6 * (1 - 1e-5)
"""Pulseq tools divide by 42.576 MHz/T, which is 35 ppm low, and files keep six digits.
A design that stays under its limits by this factor passes their checks too."""


@dataclass(frozen=True)
class Profile:
    """What a vendor's Pulseq interpreter needs and can do. Times are in ticks.

    Attributes
    ----------
    vendor
        "siemens" or "ge".
    raster
        The time step of gradients and block durations.
    rf_raster
        The time step of RF samples and RF delays.
    dwell_raster
        The time step of an ADC's dwell.
    rf_dead_time, rf_ringdown
        The time that the transmitter needs before a pulse, and after it.
    adc_dead_time
        The time that the receiver needs before an ADC event. Siemens needs it after the event too.
    sample_divisor
        An ADC's sample count must be a multiple of this.
    segment_gap
        What the interpreter adds after each TRID segment. 0 where there are no segments.
    ppm_offsets
        Whether it plays the frequency offsets in ppm of format 1.5.
    adc_modulation
        Whether it takes the phase for each ADC sample of format 1.5.
    """

    vendor: str
    raster: int
    rf_raster: int
    dwell_raster: int
    rf_dead_time: int
    rf_ringdown: int
    adc_dead_time: int
    sample_divisor: int
    segment_gap: int = 0
    ppm_offsets: bool = False
    adc_modulation: bool = False


PROFILES = {
    # MATLAB Pulseq's EPI demos, which are written for Siemens, use both offsets in ppm and ADC modulation.
    "siemens": Profile(
        "siemens", 10_000, 1_000, 100, 100_000, 20_000, 10_000, 4, ppm_offsets=True, adc_modulation=True
    ),
    # The times are those of opts.m in HarmonizedMRI/pge2. Its converter, getdynamics.m in
    # HarmonizedMRI/PulCeq, takes one frequency in Hz and one phase from each event, and nothing else.
    "ge": Profile("ge", 4_000, 2_000, 2_000, 72_000, 56_000, 40_000, 1, segment_gap=117_000),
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
