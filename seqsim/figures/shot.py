"""The timing diagram of one designed shot, with δ, Δ and TE marked."""

from dataclasses import replace

from matplotlib.figure import Figure

from seqsim.core.units import MS, S_MM2, TICK
from seqsim.designer.lobes import Annotation
from seqsim.designer.scan import triggers
from seqsim.designer.solve import Solution
from seqsim.figures.diagram import Mark, diagram_figure
from seqsim.figures.measures import measures_figure
from seqsim.pathways.measures import EffectiveGradient
from seqsim.timeline import Timeline

_ECHOES_SHOWN = 3


def shot_figure(
    solution: Solution, volume: int, caption: str = "", gradient: EffectiveGradient | None = None
) -> Figure:
    """`caption` follows the title. With the echo's `gradient`, its moments and spectrum are drawn too."""
    protocol, diffusion = solution.protocol, solution.protocol.diffusion
    timeline, window, origin = shot_timeline(solution, volume)
    direction = ", ".join(f"{value:z.2f}" for value in diffusion.directions[volume])
    along = "along" if solution.is_linear(volume) else "as a b-tensor turned to"
    title = (
        f"{protocol.readout.name}, {protocol.excitation.name}: "
        f"volume {volume}, nominal b {diffusion.b[volume] / S_MM2:g} s/mm² {along} ({direction}){caption}"
    )
    if trigger := protocol.timing.trigger:
        plan = triggers(solution.shot, solution.timing)
        title += (
            f"\nThe first shot after each {trigger} trigger ({plan.blocks[0].triggers[0].name}) starts "
            f"{plan.delay * TICK / MS:g} ms later"
        )
    if gradient:
        return measures_figure(timeline, window, shot_marks(solution), origin, title, gradient)
    return diagram_figure(timeline, window, shot_marks(solution), origin, title)


def shot_timeline(solution: Solution, volume: int) -> tuple[Timeline, tuple[float, float], float]:
    """One shot by itself, with no more than a few echoes; its window; and the time of its excitation."""
    shown = replace(solution.search, shot=solution.shot.cut_after(_ECHOES_SHOWN))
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
