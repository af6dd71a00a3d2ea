"""A scanner's limits, and the timing rules of its vendor's Pulseq interpreter."""

from dataclasses import dataclass, field
from functools import cached_property

from seqsim.core.units import TICK
from seqsim.hardware.imperfections import Imperfections
from seqsim.hardware.pns import FilterBank, PNSModel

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
    segment_samples, most_segments
        A longer ADC event is cut into equal segments of at most so many samples, and into at most so many.
        0 where no limit is known.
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
    segment_samples: int = 0
    most_segments: int = 0


PROFILES = {
    # MATLAB Pulseq's EPI demos, which are written for Siemens, use both offsets in ppm and ADC modulation.
    # The limits on segments are those of its calcAdcSeg.m.
    "siemens": Profile(
        "siemens",
        10_000,
        1_000,
        100,
        100_000,
        20_000,
        10_000,
        4,
        ppm_offsets=True,
        adc_modulation=True,
        segment_samples=8192,
        most_segments=128,
    ),
    # The times are those of opts.m in HarmonizedMRI/pge2. Its converter, getdynamics.m in
    # HarmonizedMRI/PulCeq, takes one frequency in Hz and one phase from each event, and nothing else.
    "ge": Profile("ge", 4_000, 2_000, 2_000, 72_000, 56_000, 40_000, 1, segment_gap=117_000),
}


@dataclass(frozen=True)
class Scanner:
    """The hardware that a sequence is designed for and checked against.

    A limit that is None or empty is not known, and is reported as not checked.

    Attributes
    ----------
    field_strength
        B₀ in T.
    max_grad, max_slew
        For each axis, in T/m and T/m/s.
    profile
        The rasters and dead times of the vendor's interpreter.
    max_b1, max_b1_rms
        The peak and the RMS of B1, in T.
    max_grad_rms
        For each axis, in T/m.
    acoustic_bands, forbidden_spacings
        Ranges (low, high) that a gradient's frequency, in Hz, and the echo spacing, in s, must avoid.
    pns
        The model of peripheral nerve stimulation.
    max_pns
        The share of that model's threshold that is allowed.
    coils
        The number of receive coils.
    noise_density
        mm³·√s: a sample's noise, in each of its two parts, times the root of its dwell.
    imperfections
        Gradient errors that the engines simulate.
    preset_limits
        Those of "pns" and "max_b1" that come from a preset alone. A design may give them up, with a
        warning, where the protocol's fixed times leave no room for them.
    """

    field_strength: float
    max_grad: float
    max_slew: float
    profile: Profile = PROFILES["siemens"]
    max_b1: float | None = None
    max_b1_rms: float | None = None
    max_grad_rms: float | None = None
    acoustic_bands: tuple[tuple[float, float], ...] = ()
    forbidden_spacings: tuple[tuple[float, float], ...] = ()
    pns: PNSModel | None = None
    max_pns: float = 1.0
    coils: int = 1
    noise_density: float = 0.0
    imperfections: Imperfections = field(default_factory=Imperfections)
    preset_limits: frozenset[str] = frozenset()

    @cached_property
    def pns_banks(self) -> list[FilterBank]:
        """The filters of the PNS model on this raster, each with its limit. Empty without a model."""
        return self.pns.banks(self.profile.raster * TICK, self.max_pns) if self.pns else []

    @property
    def grad_limit(self) -> float:
        """The most that a design may use, Hz/m."""
        return self.max_grad * _LIMIT_HZ_PER_T

    @property
    def slew_limit(self) -> float:
        """The most that a design may use, Hz/m/s."""
        return self.max_slew * _LIMIT_HZ_PER_T
