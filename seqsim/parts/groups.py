"""The pulse groups that the built-in excitations are made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from seqsim.core.units import MS, TICK
from seqsim.designer import pulses
from seqsim.designer.context import Context
from seqsim.designer.excitation import PulseGroup, Role
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.protocol import Protocol
from seqsim.designer.slice_pulses import slr_pulse
from seqsim.designer.slr import SLR, excitation_cycles
from seqsim.parts.keyed import KeyedExcitation
from seqsim.parts.slab import slab_pulse
from seqsim.timeline import Block, Gradient, Waveform

_USES = {"storage": "preparation", "recall": "excitation"}
"""Pulseq's tags for the roles that it does not know."""
_STORAGE_BANDWIDTH = 2.6
"""Time-bandwidth product of storage and recall pulses. A narrow band moves their fat slice farther away."""
_PATTERNS = [(x, y) for x in (0, 1, -1) for y in (0, 1, -1)]
"""In-plane crushers of unweighted shots: x changes from TR to TR, and y from slice to slice. At a slice's
edge a refocusing pulse stores part of the echo along z. With equal crushers, a later shot would recall it."""
_INNER_PATTERNS = [(1, 0), (2, 0), (3, 0)]
"""The same for an inner volume, from each shot to the next. What the thin edges of its slab store has a wide
spectrum along y, and both signs of k. So only crushers of different sizes along x keep it out. None is 0,
since the FID of a slab comes from the whole stack."""
_PATTERN_CYCLES = 0.7
"""Across a pixel. It moves such a stimulated echo out of the sampled k-space, which ends at 0.5."""
_BRIEF_STORAGE = 60 * MS
"""Over a longer mixing time, such crushers would give each slice a b-matrix of its own. So it has none."""


@dataclass(frozen=True)
class Groups:
    """Makes the groups of one excitation."""

    part: KeyedExcitation
    context: Context

    def excitation(self) -> PulseGroup:
        """Fat saturation and an inner volume's inversion with their spoilers, the pulse, and its rephaser."""
        pulse, context, before = self._pulse("excitation"), self.context, tuple[Block, ...]()
        if self.part.fat_saturation:
            x = -1 if context._protocol.readout._scans_lines else 1  # unlike the spoiler after the flip-back
            brief = not context._protocol.pulse_design.slr
            before = pulses.fat_saturation(context._limits, brief), context._spoiler((x, 1, 1))
        if context._protocol.geometry.inner_volume and len(self.part.later) == 1:
            before += slab_pulse(context, "inversion").block, context._spoiler((-1, -1, 1))
        after = (context._limits.trapezoids((0, 0, -pulse.half_area)),) if pulse.half_area else ()
        return PulseGroup((*before, pulse.block, *after), "excitation")

    def crushed(
        self, role: Role, strengths: Sequence[float] = (1, -1), then: Sequence[Block | None] = (None,)
    ) -> PulseGroup:
        """A pulse with a crusher on each side on which the magnetisation is transverse.

        Variant n has `strengths[n]` times the usual crusher, and ends with `then[n]`. With cross_terms =
        "refocus", a variant comes first that rewinds the slice gradient, and leaves crushing to the lobes.
        """
        protocol, pulse = self.context._protocol, self._pulse(role)
        before, after, refocus = role != "recall", role != "storage", protocol.diffusion.refocus
        crushers = [strength * protocol.crusher_cycles / self.context.thickness for strength in strengths]
        stored = (
            role != "refocusing"
            and max(protocol.timing.mixing or 0, protocol.timing.big_delta or 0) > _BRIEF_STORAGE
        )
        in_plane = [
            _PATTERN_CYCLES * (protocol.selective and not stored) / pixel for pixel in protocol.geometry.pixel
        ]
        inner = protocol.geometry.inner_volume
        needed = [3 * in_plane[0]] if inner else in_plane if protocol.pulse_design.slr else []
        largest = max(abs(crushers[0]), pulse.half_area * refocus, *needed)
        ramp, flat = self.context._limits.shortest_trapezoid(largest)

        def blocks(z: float, last: Block | None, xy: Sequence[float] = ()) -> tuple[Block, ...]:
            *others, gz = (Gradient.trapezoid(a / ((ramp + flat) * TICK), ramp, flat, ramp) for a in (*xy, z))
            gx, gy = others or (None, None)
            flank = Block(2 * ramp + flat, None, gx, gy, gz)
            return (*[flank] * before, pulse.block, *[flank] * after, *([last] if last else []))

        weighted = [blocks(z, then[n % len(then)]) for n, z in enumerate(crushers)]
        step_x, step_y = (min(area, largest) for area in in_plane)
        steps = _INNER_PATTERNS if inner else _PATTERNS
        patterns = [blocks(crushers[0], then[0], (x * step_x, y * step_y)) for x, y in steps if step_x]
        unweighted = patterns or weighted[:1]
        if refocus:
            rewinder = -pulse.half_area
            if before and after:
                # Any equal pair leaves k = 0 outside. This one also makes ∫k dt = 0 inside: no cross term.
                inside = Waveform.of([pulse.block]).moments(np.array([pulse.centre * TICK])).first[0, 2]
                rewinder = -float(inside) / ((ramp + flat / 2 + pulse.centre) * TICK)
            weighted.insert(0, blocks(rewinder, then[0]))
        return PulseGroup(weighted[0], role, unweighted[0], _others=(weighted[1:], unweighted[1:]))

    def _pulse(self, role: Role) -> pulses.PulseBlock:
        """With gradient reversal the excitation has the negative gradient, so crushers add to the others."""
        protocol, limits, keys = self.context._protocol, self.context._limits, self.part.keys
        design, pulse, use = protocol.pulse_design, self._slr(role), _USES.get(role, role)
        given = keys.refocusing_ms if pulse.refocusing else keys.excitation_ms
        if protocol.geometry.inner_volume and pulse.refocusing:
            return slab_pulse(self.context, use, given)
        if not protocol.selective:
            return pulses.hard_pulse(limits, pulse.flip, given and given * MS, use)
        duration = (
            given * MS if given else design.refocusing if pulse.refocusing else pulses.SELECTIVE_DURATION
        )
        width = self.part.width(design)
        sign = -1 if role == "excitation" and self.part.reversal(design) else 1
        if not design.slr:
            slab = self.context.thickness * (1 if role == "excitation" else width)
            rf, gradient = pulses.selection(limits, pulse.flip, slab, duration, pulse.time_bandwidth, use)
            return pulses.slice_pulse(limits, pulses.Selection(rf, sign * gradient))
        cycles = pulse.width / width
        if role == "excitation":
            narrowing = () if protocol.geometry.inner_volume else self.part.later
            cycles = excitation_cycles(pulse, tuple(map(self._slr, narrowing)), width)
        return slr_pulse(
            limits, pulse, sign * cycles / self.context.thickness, duration, use, _may_verse(protocol)
        )

    def _slr(self, role: Role) -> SLR:
        keys = self.part.keys
        if role == "refocusing":
            return SLR(
                math.radians(keys.refocusing_deg),
                self.context._protocol.pulse_design.refocusing_bandwidth,
                True,
            )
        if role == "excitation":
            return SLR(math.radians(keys.excitation_deg), pulses.TIME_BANDWIDTH)
        return SLR(
            np.pi / 2,
            _STORAGE_BANDWIDTH if self.context._protocol.pulse_design.slr else pulses.TIME_BANDWIDTH,
        )


def flip_back_pulse(protocol: Protocol, limits: GradientLimits) -> pulses.PulseBlock:
    """A 90° pulse that stores one slice of the echo along z."""
    pulse, thickness, duration = (
        SLR(np.pi / 2, pulses.TIME_BANDWIDTH),
        protocol.geometry.thickness,
        pulses.SELECTIVE_DURATION,
    )
    if not protocol.pulse_design.slr:
        return pulses.slice_pulse(
            limits,
            pulses.selection(limits, pulse.flip, thickness, duration, pulse.time_bandwidth, "preparation"),
        )
    # Behind selective pulses the slice has its width already, so this one must not narrow it.
    width = thickness * (1 + protocol.selective)
    return slr_pulse(limits, pulse, pulse.width / width, duration, "preparation", _may_verse(protocol))


def _may_verse(protocol: Protocol) -> bool:
    """With VERSE each slice has its own pulse shape, and on GE each shape needs a segment of its own."""
    return not protocol.scanner.profile.segment_gap or protocol.geometry.slices == 1
