"""What Pulseq format 1.4.1 cannot hold, since format 1.5 added the columns for it."""

from functools import lru_cache

import numpy as np

from seqsim.core.errors import InputError
from seqsim.formats.pulseq.events import extrapolated_edge, peak_centre
from seqsim.formats.pulseq.gradients import MICROSECOND, stored_gradient
from seqsim.timeline import Block, Gradient, RFShape

_ROUNDING = 1e-6
"""Of a gradient's peak: files keep six digits."""


def require_format_141(block: Block, raster: int) -> None:
    """Raise an InputError if the block would read back differently from a file of format 1.4.1.

    Parameters
    ----------
    block
        The block to be written.
    raster
        The file's gradient raster, ticks.
    """
    if block.adc and any(block.adc.modulation):
        raise _refusal("the phase modulation of its ADC")
    if block.rf and _off_peak(block.rf.shape):
        raise _refusal(
            f"an RF centre ({block.rf.shape.centre / MICROSECOND:g} µs) away from the pulse's peak"
        )
    for axis, gradient in zip("xyz", block.gradients, strict=True):
        if gradient and gradient.shape.sampled:
            _require_samples(gradient, raster, f"G{axis}")


@lru_cache(maxsize=64)
def _off_peak(shape: RFShape) -> bool:
    """Format 1.4.1 stores no centre, and readers take the peak for it."""
    return abs(peak_centre(shape.samples, shape.dwell) - shape.centre) > shape.dwell


def _require_samples(gradient: Gradient, raster: int, name: str) -> None:
    stored = stored_gradient(gradient, raster, oversample=True)
    if stored.timing == "oversampled":
        raise _refusal(f"{name}, which is sampled at half the gradient raster")
    if stored.timing == "centres":
        # Readers extrapolate the two ends. They may miss by as much as the waveform moves in a raster step.
        samples = stored.samples
        allowed = np.abs(np.diff(samples)).max(initial=0) + _ROUNDING * np.abs(samples).max()
        misses = extrapolated_edge(samples) - stored.first, extrapolated_edge(samples[::-1]) - stored.last
        if np.abs(misses).max() > allowed:
            raise _refusal(f"the first and last values of {name}, which do not follow from its samples")


def _refusal(what: str) -> InputError:
    return InputError(f'Pulseq format 1.4.1 cannot hold {what}. Use pulseq_version = "1.5.0"')
