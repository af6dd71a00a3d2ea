"""A scanner as PyPulseq describes one."""

from typing import Any

from seqsim.core.units import GAMMA_BAR
from seqsim.hardware.scanner import Scanner


def pulseq_opts(scanner: Scanner, max_grad: float | None = None, max_slew: float | None = None) -> Any:
    """A `pypulseq.Opts`. Limits in Hz/m and Hz/m/s replace the scanner's own."""
    import pypulseq as pp

    profile = scanner.profile
    return pp.Opts(
        gamma=GAMMA_BAR,
        B0=scanner.field_strength,
        max_grad=max_grad or scanner.max_grad * GAMMA_BAR,
        max_slew=max_slew or scanner.max_slew * GAMMA_BAR,
        grad_raster_time=profile.raster / 1e9,
        block_duration_raster=profile.raster / 1e9,
        rf_raster_time=profile.rf_raster / 1e9,
        adc_raster_time=profile.dwell_raster / 1e9,
        rf_dead_time=profile.rf_dead_time / 1e9,
        rf_ringdown_time=profile.rf_ringdown / 1e9,
        adc_dead_time=profile.adc_dead_time / 1e9,
        adc_samples_divisor=profile.sample_divisor,
    )
