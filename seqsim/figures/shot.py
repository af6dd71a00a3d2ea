"""The timing diagram of one designed shot, with δ, Δ and TE marked."""

from matplotlib.figure import Figure

from seqsim.core.units import MS, S_MM2, TICK
from seqsim.designer.scan import triggers
from seqsim.designer.solve import Solution
from seqsim.figures.diagram import diagram_figure
from seqsim.figures.marks import shot_marks, shot_timeline
from seqsim.figures.measures import measures_figure
from seqsim.pathways.measures import EffectiveGradient


def shot_figure(
    solution: Solution, volume: int, caption: str = "", gradient: EffectiveGradient | None = None
) -> Figure:
    """`caption` follows the title. With the echo's `gradient`, its moments and spectrum are drawn too."""
    protocol, diffusion = solution.protocol, solution.protocol.diffusion
    timeline, window, origin = shot_timeline(solution, volume)
    along = solution.direction_words(volume)
    title = (
        f"{protocol.readout.name}, {protocol.excitation.name}: "
        f"volume {volume}, nominal b {diffusion.b[volume] / S_MM2:g} s/mm² {along}{caption}"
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
