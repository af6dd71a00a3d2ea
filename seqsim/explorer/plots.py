"""The figure of TE against b."""

import numpy as np
from matplotlib.figure import Figure

from seqsim.core.units import MS, S_MM2, TICK
from seqsim.explorer.view import PageState
from seqsim.figures.style import BLUE, GREY, VERMILION, new_figure


def te_figure(view: PageState) -> Figure:
    """Plot the shortest TE against b, from the solver and from two closed forms."""
    curves, figure = view.te_curves(), new_figure(5.0, 4.0)
    axes, b = figure.subplots(), curves.b / S_MM2
    other = "" if view.solution.search.closed_form_te else "spin echo, "
    axes.plot(
        curves.solved_b / S_MM2,
        curves.solved / MS,
        "o",
        color="black",
        markersize=4,
        label="solver",
        zorder=3,
    )
    axes.plot(b, curves.cubic / MS, color=BLUE, label=f"{other}exact cubic: rectangular lobes")
    axes.plot(b, curves.approximate / MS, "--", color=GREY, label=f"{other}approximate: lobes fill TE")
    now = view.settings["b"], view.solution.timing.te * TICK / MS
    axes.plot(*now, "D", color=VERMILION, markersize=7, label="this protocol", zorder=4)
    axes.set(xlabel="b, s/mm²", ylabel="shortest TE, ms", xlim=(0, 1.03 * b[-1]))
    axes.set_ylim(0, 1.08 * np.nanmax([now[1], curves.cubic[-1] / MS, *curves.solved / MS]))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", fontsize=10, frameon=False)
    return figure
