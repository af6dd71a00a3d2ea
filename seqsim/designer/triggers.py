"""Where a scan waits for the heart or for breathing.

The file's own clock leaves the waits out. So its TR is the shortest that can occur, and so is its scan time.
"""

import math
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import MS, US, ticks
from seqsim.designer.gradients import pause
from seqsim.designer.protocol import Protocol
from seqsim.timeline import Block, Trigger

CHANNELS = {"cardiac": 1, "respiratory": 2}
"""Pulseq's physio1 and physio2."""
_WINDOWS = {"cardiac": ticks(700 * MS), "respiratory": ticks(2000 * MS)}
"""What follows one trigger should end within this: a beat at 85 a minute, or the rest after breathing out."""
_EVENT = ticks(20 * US)
"""It lies on the rasters of both vendors."""


class TriggerPlan(NamedTuple):
    """How the shots of a TR are shared among triggers.

    Attributes
    ----------
    blocks
        The trigger and its delay. Empty for a scan that has none.
    shots
        How many shots follow each trigger. The last of a TR may have fewer.
    per_tr
        The triggers in each TR.
    """

    blocks: tuple[Block, ...]
    shots: int
    per_tr: int

    @property
    def delay(self) -> int:
        """Ticks from a trigger to the start of its first shot."""
        return sum(block.duration for block in self.blocks)

    def starts(self, shots: int, tr: int) -> Floats:
        """Ticks from the first of a TR's `shots` to each of them, and then to the first of the next TR."""
        turns = np.arange(shots)
        return np.append(
            turns * (tr - self.per_tr * self.delay) / shots + turns // self.shots * self.delay, tr
        )


def trigger_plan(protocol: Protocol, shots: int, length: int, tr: int | None = None) -> TriggerPlan:
    """Share the shots of a TR among as few triggers as keep them within one beat or one breath.

    Parameters
    ----------
    protocol
        Gives the trigger, its delay, and maybe the number of shots that follow it.
    shots
        The number in each TR.
    length
        Ticks that each takes.
    tr
        In ticks. The shots are spread evenly over what the delays leave of it. None is the shortest.
    """
    timing, raster = protocol.timing, protocol.scanner.profile.raster
    if timing.trigger is None:
        return TriggerPlan((), shots, 0)
    delay = max(round(ticks(timing.trigger_delay) / raster) * raster, _EVENT)
    # GE's interpreter ignores the event's own times, so the delay is the length of a block.
    event = Trigger(True, CHANNELS[timing.trigger], 0, _EVENT)
    blocks, room = (
        (Block(_EVENT, triggers=(event,)), *pause(delay - _EVENT)),
        _WINDOWS[timing.trigger] - delay,
    )
    if timing.shots_per_trigger:
        each = min(timing.shots_per_trigger, shots)
        return TriggerPlan(blocks, each, math.ceil(shots / each))
    count = math.ceil(shots / max(room // length, 1))
    while tr and count < shots and math.ceil(shots / count) * (tr - count * delay) > room * shots:
        if tr - (count + 1) * delay < shots * length:
            break
        count += 1
    each = math.ceil(shots / count)
    return TriggerPlan(blocks, each, math.ceil(shots / each))
