"""The labelled intervals above a timing diagram: TE, δ, Δ and the mixing time."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from seqsim.core.tensors import trace
from seqsim.core.units import MS, S_MM2, TICK
from seqsim.designer.lobes import Annotation
from seqsim.designer.solve import Solution
from seqsim.pathways import Echo
from seqsim.pathways.lobe_times import diffusion_lobes
from seqsim.pathways.measures import EffectiveGradient
from seqsim.pathways.transfer import STORE, STORE_MIRRORED
from seqsim.timeline import Timeline

ECHOES_SHOWN = 3
LEAST_B = 50 * S_MM2
"""Below it, crushers cannot be told from diffusion lobes."""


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


def echo_marks(timeline: Timeline, echo: Echo) -> list[Mark]:
    """TE, a mixing time, and δ and Δ if trapezoids weight the echo, from the waveforms of any sequence."""
    main, centres = echo.main, timeline.span_edges[1:] * TICK
    notes = [("TE + TM" if main.stored else "TE", 0.0, main.echo - main.excitation, 0)]
    lobes = diffusion_lobes(EffectiveGradient.along(timeline, main)) if trace(main.b) >= LEAST_B else []
    if len(lobes) == 2:
        notes.append(("Δ", lobes[0].start, lobes[1].start - lobes[0].start, 1))
        notes += [("δ", lobe.start, lobe.length, 2) for lobe in lobes]
    else:
        notes += [(f"δ{'₁₂₃₄'[n]}", lobe.start, lobe.length, 1 + n % 2) for n, lobe in enumerate(lobes)]
    row = max(note[3] for note in notes) + 1
    notes += [
        ("TM", centres[pulse] - main.excitation, centres[later] - centres[pulse], row)
        for (pulse, kind), (later, _) in pairwise(main.route)
        if kind in (STORE, STORE_MIRRORED)
    ]
    return [
        Mark(f"{name} {length / MS:.4g} ms", main.excitation + start, main.excitation + start + length, row)
        for name, start, length, row in notes
    ]
