"""The pulse groups that the built-in excitations are made of."""

import numpy as np

from seqsim.core.units import MS, TICK
from seqsim.designer import pulses
from seqsim.designer.context import Context
from seqsim.designer.excitation import PulseGroup, Role
from seqsim.parts.keyed import KeyedExcitation
from seqsim.timeline import Block, Gradient, Waveform

_USES = {"storage": "preparation", "recall": "excitation"}
"""Pulseq's tags for the roles that it does not know."""


def excitation_group(part: KeyedExcitation, context: Context) -> PulseGroup:
    """Fat saturation with its spoiler, the 90° pulse, and the slice rephaser."""
    pulse, limits = _pulse(part, context, "excitation"), context._limits
    before = (pulses.fat_saturation(limits), context._spoiler((1, 1, 1))) if part.fat_saturation else ()
    after = (limits.trapezoids((0, 0, -pulse.half_area)),) if pulse.half_area else ()
    return PulseGroup((*before, pulse.block, *after), "excitation")


def crushed_group(
    part: KeyedExcitation,
    context: Context,
    role: Role,
    strength: float = 1,
    time_bandwidth: float = pulses.TIME_BANDWIDTH,
    then: tuple[Block, ...] = (),
) -> PulseGroup:
    """A pulse with a crusher on each side on which the magnetisation is transverse, and then `then`.

    With cross_terms = "refocus", weighted shots rewind the slice gradient there, and their lobes crush.
    """
    protocol, pulse = context._protocol, _pulse(part, context, role, time_bandwidth)
    before, after, refocus = role != "recall", role != "storage", protocol.diffusion.refocus
    crusher = strength * protocol.crusher_cycles / context.thickness
    ramp, flat = context._limits.shortest_trapezoid(max(crusher, pulse.half_area * refocus))
    weighted = -pulse.half_area if refocus else crusher
    if refocus and before and after:
        # Any equal pair leaves k = 0 outside. This one also makes ∫k dt = 0 inside, and so no cross term.
        inside = Waveform.of([pulse.block]).moments(np.array([pulse.centre * TICK])).first[0, 2]
        weighted = -float(inside) / ((ramp + flat / 2 + pulse.centre) * TICK)

    def blocks(area: float) -> tuple[Block, ...]:
        flank = Block(2 * ramp + flat, gz=Gradient.trapezoid(area / ((ramp + flat) * TICK), ramp, flat, ramp))
        return (*[flank] * before, pulse.block, *[flank] * after, *then)

    return PulseGroup(blocks(weighted), role, blocks(crusher))


def _pulse(
    part: KeyedExcitation, context: Context, role: Role, time_bandwidth: float = pulses.TIME_BANDWIDTH
) -> pulses.PulseBlock:
    flip, given = (
        (np.pi, part.keys.refocusing_ms) if role == "refocusing" else (np.pi / 2, part.keys.excitation_ms)
    )
    limits, use, duration = context._limits, _USES.get(role, role), given and given * MS
    if not context._protocol.selective:
        return pulses.hard_pulse(limits, flip, duration, use)
    duration = duration or pulses.SELECTIVE_DURATION * time_bandwidth / pulses.TIME_BANDWIDTH
    chosen = pulses.selection(limits, flip, context.thickness, duration, time_bandwidth, use)
    return pulses.slice_pulse(limits, chosen)
