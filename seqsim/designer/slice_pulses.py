"""Slice-selective SLR pulses in their blocks, with VERSE where peak B1 binds.

VERSE (Conolly et al., J Magn Reson 78:440) scales B1 and the gradient by one factor and time by its inverse,
which leaves the profile on resonance as it is. Here the main lobe slows down and the side lobes speed up.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import TICK
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.pulses import PulseBlock, b1_limit, rf_block, rf_event
from seqsim.designer.slr import SLR
from seqsim.timeline import Gradient, RFShape, Waveform

_SPEEDS = np.linspace(1, 3, 21)
"""Of the side lobes, over that of a constant gradient."""
_HALF = np.linspace(0, 0.5, 257)
_LEAST_GAIN = 0.9
"""VERSE must shorten a pulse to this share, or it is not worth a pulse shape for each slice."""

_Corners = tuple[tuple[int, float], ...]
"""Of half the gradient: ticks from the pulse's centre, and Hz/m."""


def slr_pulse(
    limits: GradientLimits, pulse: SLR, area: float, duration: float, use: str, verse: bool = True
) -> PulseBlock:
    """The pulse under a gradient of this area, in cycles/m, whose sign is that of the gradient.

    It lasts `duration` seconds, or as little longer as peak B1 and the gradient limit allow.
    """
    size = abs(area)
    duration = max(duration, size / limits.grad)
    at_limit = float(np.abs(pulse.envelope(0.5 + _HALF)).max()) / (2 * np.pi * b1_limit(limits))
    half = limits.ceil(max(duration, at_limit) / 2)
    corners: _Corners = ((0, size / (2 * half * TICK)), (half, size / (2 * half * TICK)))
    if verse and at_limit > duration and (faster := _verse(limits, pulse, size, duration, at_limit)):
        corners = faster if faster[-1][0] < _LEAST_GAIN * half else corners
    (half, edge), relative = corners[-1], tuple((t, round(g / corners[0][1], 12)) for t, g in corners)
    shape, amplitude = _shape(pulse, relative, limits.profile.rf_raster)
    ramp = limits.ramp(edge)
    plain = rf_block(limits, rf_event(shape, amplitude, use), ramp)
    outwards = [*((t, g / edge) for t, g in corners[1:]), (half + ramp, 0.0)]
    times, values = zip(*[(-t, g) for t, g in reversed(outwards)], *outwards, strict=True)
    start = half + ramp
    gz = Gradient.through(
        tuple(t + start for t in times), values, math.copysign(edge, area), plain.centre - start
    )
    return PulseBlock(replace(plain.block, gz=gz), plain.centre, gz.area / 2)


def _verse(
    limits: GradientLimits, pulse: SLR, area: float, duration: float, at_limit: float
) -> _Corners | None:
    """A low plateau, a ramp and a high plateau: the gentlest that meets `duration`, or else the shortest.

    At the low gradient the main lobe just keeps the limit, as in a plain pulse of `at_limit` seconds.
    """
    envelope, low, best = np.abs(pulse.envelope(0.5 + _HALF)), area / at_limit, None
    for speed in _SPEEDS.tolist():
        high = min(speed * area / duration, limits.grad)
        slow = _HALF[np.flatnonzero(envelope * high > envelope.max() * low).max(initial=0) :][:2][-1]
        inner, ramp = max(limits.ceil(slow * at_limit), limits.raster), limits.ramp(high - low)
        rest = area / 2 - (low * inner + (low + high) / 2 * ramp) * TICK
        if rest < high * limits.raster * TICK:
            break
        outer = limits.ceil(rest / high)
        high = (area / 2 / TICK - low * (inner + ramp / 2)) / (ramp / 2 + outer)
        half = inner + ramp + outer
        if best is None or half < best[-1][0]:
            best = (0, low), (inner, low), (inner + ramp, high), (half, high)
        if half <= limits.ceil(duration / 2):
            break
    return best


@lru_cache(maxsize=256)
def _shape(pulse: SLR, corners: _Corners, dwell: int) -> tuple[RFShape, float]:
    """The samples with a peak of 1, and that peak in Hz. B1 follows the gradient through k-space."""
    times, values = np.array(corners).T
    gradient, half = Waveform(times * TICK, values[:, None]), int(times[-1])
    instants: Floats = np.r_[np.arange(dwell / 2, half, dwell), half] * TICK
    k = gradient.moments(instants).q[:, 0]
    field = (
        pulse.envelope(0.5 + k[:-1] / (2 * k[-1])) * gradient.at(instants[:-1])[:, 0] / (4 * np.pi * k[-1])
    )
    peak = float(np.abs(field).max())
    return RFShape((np.r_[field[::-1], field] / peak).astype(complex), dwell, half), peak
