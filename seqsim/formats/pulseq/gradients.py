"""The ways in which Pulseq stores a gradient, and which of them holds a given one exactly."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.limits import MAX_SHAPE_SAMPLES
from seqsim.core.units import US, ticks
from seqsim.timeline import Block, Gradient, GradientShape

MICROSECOND = ticks(US)
"""Ticks. The format gives delays, and the parts of a trapezoid, in whole microseconds."""


class StoredGradient(NamedTuple):
    """A gradient that is no trapezoid, as a row of [GRADIENTS] holds it.

    Attributes
    ----------
    timing
        "centres" has a sample in the middle of each raster step, "oversampled" has one at every half
        step, and "corners" lists its times in a time shape.
    times
        (n,) ticks from the gradient's start.
    samples
        (n,) Hz/m.
    first, last
        The gradient at its start and at its end, Hz/m.
    """

    timing: Literal["centres", "oversampled", "corners"]
    times: Ints
    samples: Floats
    first: float
    last: float


def is_trapezoid(gradient: Gradient) -> bool:
    """Tell whether a row of [TRAP] holds the gradient.

    A corner may miss its microsecond by one tick, since the reader makes a ramp of no length one tick long.
    """
    shape = gradient.shape
    return (
        len(shape.values) == 4
        and shape.values.tolist() == [0, 1, 1, 0]
        and not shape.sampled
        and gradient.delay % MICROSECOND == 0
        and all((time + 1) % MICROSECOND <= 2 for time in shape.times.tolist())
    )


def with_whole_delay(gradient: Gradient) -> Gradient:
    """Return the same waveform with a delay of whole microseconds. The remainder goes into its shape."""
    if not (remainder := gradient.delay % MICROSECOND):
        return gradient
    shifted = replace(gradient, amplitude=1.0, delay=remainder)
    times, values = Block(shifted.end, gx=shifted).corners()
    return Gradient(GradientShape(times, values[:, 0]), gradient.amplitude, gradient.delay - remainder)


def stored_gradient(gradient: Gradient, raster: int, oversample: bool) -> StoredGradient:
    """Choose how to store a gradient, so that the straight lines between its corners stay the same.

    Parameters
    ----------
    gradient
        Its duration must be a multiple of `raster`.
    raster
        The gradient raster, ticks.
    oversample
        Whether samples at every half raster step may be used. If not, a time shape lists them.
    """
    times, values = gradient.shape.times, gradient.shape.values * gradient.amplitude
    ends, steps, half = (float(values[0]), float(values[-1])), int(times[-1]) // raster, raster // 2
    if gradient.shape.sampled and (times % raster).any() and not (2 * times % raster).any():
        if len(times) == steps + 2 and np.array_equal(times[1:-1], np.arange(steps) * raster + half):
            return StoredGradient("centres", times[1:-1], values[1:-1], *ends)
        if oversample and np.diff(times).all() and 2 * steps <= MAX_SHAPE_SAMPLES:
            # A rotated block mixes samples with the corners of trapezoids. Half steps include them all.
            grid = np.arange(1, 2 * steps) * half
            return StoredGradient("oversampled", grid, np.interp(grid, times, values), *ends)
    distinct = np.r_[True, (np.diff(times) != 0) | (np.diff(values) != 0)]
    return StoredGradient("corners", times[distinct], values[distinct], *ends)
