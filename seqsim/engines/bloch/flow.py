"""The phase that a tissue's flow gives its isochromats, from the moments of the gradients."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.engines.bloch.field import UNIFORM, Field
from seqsim.engines.job import ShotClock
from seqsim.phantom.flow import Flow


class FlowPhase(NamedTuple):
    """What flow does over an interval, beyond the channels that all isochromats share.

    Attributes
    ----------
    shift
        (3,) the part of the channels' k that is due to flow, cycles/m. It acts on an isochromat's home and
        not on its walk, so that flow leaves the diffusion weighting as it is.
    moment
        (3,) the phase for each m/s of an isochromat's own velocity, cycles.
    """

    shift: Floats
    moment: Floats


def add_flow(
    channels: Floats, flow: Flow, field: Field, clock: ShotClock, start: float, times: Floats
) -> FlowPhase:
    """Add M₁ · v(r) + M₂ · a(r) / 2 to `channels`, in place. That is a shift in k and a uniform phase.

    Parameters
    ----------
    channels
        (n, 9) at `times`.
    flow
        The motion.
    field
        The gradients.
    clock
        The shot's times, in s of `field`.
    start, times
        Where the integrals begin, and (n,) where they end, in s of `field`.

    Returns
    -------
    FlowPhase
        At the span's echo, or at the nearest of `times` if the echo lies outside them.
    """
    times = np.r_[times, np.clip(clock.echo, times[0], times[-1])]
    moving = np.minimum(times, max(clock.stop, start))
    q = field.channels(times)[:, :3] - field.channels(np.array([start]))[:, :3]
    area, lever = field.moments(start, moving, clock.excitation)
    now, home = (moving - clock.excitation)[:, None], clock.home - clock.excitation
    first, second = (now - home) * q - area, (now**2 - home**2) / 2 * q - lever
    cycles = first @ np.array(flow.velocity) + second @ np.array(flow.acceleration)
    channels[:, [0, 1, 2, UNIFORM]] += cycles[:-1]
    return FlowPhase(cycles[-1, :3], first[-1])
