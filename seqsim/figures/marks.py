"""The labelled intervals above a timing diagram: TE, δ, Δ and the mixing time."""

from dataclasses import replace
from typing import NamedTuple

from seqsim.core.units import MS, TICK
from seqsim.designer.lobes import Annotation
from seqsim.designer.solve import Solution
from seqsim.timeline import Timeline

ECHOES_SHOWN = 3


class Mark(NamedTuple):
    """A labelled interval above the diagram, such as TE.

    Attributes
    ----------
    label
        Its text.
    start, stop
        In s from the Timeline's start.
    row
        Its line above the diagram, with 0 at the top.
    """

    label: str
    start: float
    stop: float
    row: int


def shot_timeline(solution: Solution, volume: int) -> tuple[Timeline, tuple[float, float], float]:
    """One shot by itself, with no more than a few echoes; its window; and the time of its excitation."""
    shown = replace(solution.search, shot=solution.shot.cut_after(ECHOES_SHOWN))
    timeline = Solution(shown, solution.timing).volume_timeline(volume)
    return timeline, (0.0, timeline.duration), solution.shot.preparation.before[0] * TICK


def shot_marks(solution: Solution) -> list[Mark]:
    """TE, the encoding's own marks, and a mixing time, in seconds of `shot_timeline`."""
    pulses, origin = solution.timing.pulses, solution.shot.preparation.before[0]
    notes = [
        Annotation("TE + TM" if pulses.mixing else "TE", 0, pulses.echo, 0),
        *solution.timing.annotations,
    ]
    if pulses.storage is not None:
        notes.append(Annotation("TM", pulses.centres[pulses.storage], pulses.mixing, notes[-1].row + 1))
    return [
        Mark(
            f"{name} {length * TICK / MS:.4g} ms",
            (origin + start) * TICK,
            (origin + start + length) * TICK,
            row,
        )
        for name, start, length, row in notes
    ]
