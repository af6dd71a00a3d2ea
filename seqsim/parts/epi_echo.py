"""One echo of an EPI train: the shortest spacing that covers k-space and avoids the forbidden bands."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from seqsim.checks.acoustics import SUSTAINED, inside
from seqsim.core.errors import InfeasibleError
from seqsim.core.units import MS, TICK, US, ticks
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.protocol import Geometry
from seqsim.timeline import ADC, Gradient

if TYPE_CHECKING:
    from seqsim.parts.epi import EPI

_SHORTEST_DWELL = ticks(1 * US)
_LONGEST_SPACING = ticks(100 * MS)


class EchoShape(NamedTuple):
    """The readout gradient and ADC of each line, and the blip between two. Times are ticks."""

    spacing: int
    gradient: Gradient
    adc: ADC
    half_blip: int


def design_echo(
    readout: EPI, geometry: Geometry, limits: GradientLimits, echoes: int, z_blip: float
) -> EchoShape:
    """Find the shortest echo of a train of `echoes`, whose largest blip along z has this area in cycles/m."""
    blip = max(readout.stride / geometry.fov[1], z_blip)
    half_blip = limits.ceil(max(math.sqrt(blip / limits.slew), blip / limits.grad))
    width, step = 1 / geometry.pixel[0], 2 * limits.raster
    asked = (
        None if readout.keys.echo_spacing_ms is None else limits.round(readout.keys.echo_spacing_ms * MS, 2)
    )
    least = limits.ceil(max(width / limits.grad, 2 * math.sqrt(width / limits.slew)), 2)
    for spacing in range(max(least, asked or 0), _LONGEST_SPACING, step):
        banned = _banned(limits, spacing * TICK) and echoes > SUSTAINED
        if not banned and (found := _fit(readout, geometry, limits, spacing, half_blip)):
            if asked is not None and spacing != asked:
                cause = (
                    "lies in a forbidden band"
                    if _banned(limits, asked * TICK)
                    else "is too short for the gradients"
                )
                raise InfeasibleError(
                    f"echo_spacing_ms = {asked * TICK / MS:g} {cause}. "
                    f"The next that works is echo_spacing_ms = {spacing * TICK / MS:g}."
                )
            return EchoShape(spacing, *found, half_blip)
    raise InfeasibleError(
        f"No echo spacing up to {_LONGEST_SPACING * TICK / MS:g} ms reads {geometry.pixel[0] * 1e3:.3g} mm "
        "pixels within the gradient limits and outside the forbidden bands. Use larger pixels."
    )


def _banned(limits: GradientLimits, spacing: float) -> bool:
    """Whether this echo spacing, in s, lies in a forbidden band or would drive an acoustic resonance."""
    tests = ((spacing, limits.scanner.forbidden_spacings), (0.5 / spacing, limits.scanner.acoustic_bands))
    return any(inside(np.array(value), band) for value, bands in tests for band in bands)


def _fit(
    readout: EPI, geometry: Geometry, limits: GradientLimits, spacing: int, half_blip: int
) -> tuple[Gradient, ADC] | None:
    """Try every ramp and dwell. The ADC keeps clear of the blips, and meets Nyquist on the plateau.

    Among those that fit, take the fewest samples and then the gentlest slope.
    """
    profile = limits.profile
    room = spacing - 2 * max(half_blip, profile.adc_dead_time)
    longest_dwell = int(room / (geometry.matrix[0] * readout.oversampling))
    stride = profile.dwell_raster * max(longest_dwell // (200 * profile.dwell_raster), 1)
    dwell = np.arange(-(-_SHORTEST_DWELL // stride) * stride, longest_dwell + 1, stride)[:, None]
    ramp = np.arange(limits.raster, min(spacing // 2, 4 * limits.ramp(limits.grad)) + 1, limits.raster)
    open_time = room if readout.keys.ramp_sampling else np.minimum(room, spacing - 2 * ramp)
    unit = np.lcm(profile.sample_divisor, 2 * profile.rf_raster // np.gcd(dwell, 2 * profile.rf_raster))
    count = open_time // (dwell * unit) * unit
    margin = (spacing - count * dwell) / 2
    covered = np.where(margin < ramp, spacing - ramp - margin**2 / ramp, spacing - 2 * margin)
    amplitude = 1 / (geometry.pixel[0] * TICK * covered.clip(1e-9))
    nyquist = 1 / (geometry.fov[0] * readout.oversampling * dwell * TICK)
    fits = amplitude <= np.minimum(np.minimum(limits.grad, limits.slew * ramp * TICK), nyquist * (1 + 1e-9))
    if not fits.any():
        return None
    count = np.broadcast_to(count, fits.shape)
    cost = np.where(fits, count + amplitude / (limits.slew * ramp * TICK), np.inf)
    row, column = np.unravel_index(cost.argmin(), cost.shape)
    rise, samples, step = int(ramp[column]), int(count[row, column]), int(dwell[row, 0])
    gradient = Gradient.trapezoid(float(amplitude[row, column]), rise, spacing - 2 * rise, rise)
    return gradient, ADC(samples, step, (spacing - samples * step) // 2)
