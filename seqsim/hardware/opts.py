"""A scanner as PyPulseq describes one."""

from typing import Any

from seqsim.core.units import GAMMA_BAR
from seqsim.hardware.scanner import Scanner


def pulseq_opts(scanner: Scanner, max_grad: float | None = None, max_slew: float | None = None) -> Any:
    """Describe a scanner to PyPulseq.

    Parameters
    ----------
    scanner
        Gives the field, the limits, the rasters and the dead times.
    max_grad, max_slew
        Limits in Hz/m and Hz/m/s that replace the scanner's own.

    Returns
    -------
    A `pypulseq.Opts`.
    """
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
        adc_samples_limit=profile.segment_samples,
        adc_samples_divisor=profile.sample_divisor,
    )
