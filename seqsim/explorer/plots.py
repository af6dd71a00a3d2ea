"""The page's own figures."""

import threading

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.tensors import trace
from seqsim.core.units import MM, MS, S_MM2, TICK
from seqsim.designer.solve import Solution
from seqsim.explorer.view import PageState
from seqsim.figures.diagram import AXIS_COLOURS, Mark, draw_diagram
from seqsim.figures.shot import shot_marks
from seqsim.figures.style import BLUE, GREY, VERMILION, new_figure
from seqsim.pathways import history

_DASHES = ("-", "--", ":")
_MARK_ROW = 0.52
"""The height of one row of marks, over that of a gradient's panel."""
_kept = threading.local()
"""Each page has a thread, and so a figure of its own."""


def timing_figure(view: PageState) -> Figure:
    """Draw the shot, with k and b of its echo below it.

    The next call draws over the same figure. Fixed margins halve the drawing time and keep it still.
    """
    if not hasattr(_kept, "figure"):
        _kept.figure = Figure(figsize=(10.5, 6.8))
    figure: Figure = _kept.figure
    shot, marks = view.shot, shot_marks(view.solution)
    marks += interval_marks(view.solution, max(mark.row for mark in marks) + 1)
    *upper, k_axes, b_axes = draw_diagram(
        figure, shot.timeline, shot.window, marks, shot.origin, (1.3, 1.3), reuse=True
    )
    grid = b_axes.get_gridspec()
    assert grid
    grid.set_height_ratios(
        [_MARK_ROW * (max(mark.row for mark in marks) + 1), *np.array(grid.get_height_ratios())[1:]]
    )
    figure.subplots_adjust(left=0.125, right=0.99, bottom=0.065, top=0.995, hspace=0.2)
    for axes in (*upper, k_axes):
        axes.xaxis.set_visible(False)
    _draw_build_up(k_axes, b_axes, view)
    b_axes.set_xlabel("time from the excitation, ms")
    return figure


def interval_marks(solution: Solution, row: int) -> list[Mark]:
    """Mark Kingsley's four intervals on `row` and the next, so that neighbours do not overlap."""
    pulses, intervals, origin = (
        solution.timing.pulses,
        solution.shot.preparation.intervals,
        solution.shot.preparation.before[0],
    )
    first, last, echo = (
        (origin + time) * TICK for time in (pulses.centres[1], pulses.centres[-1], pulses.echo)
    )
    starts = origin * TICK, first - intervals.sslc, last, echo - intervals.t_epi
    return [
        Mark(f"{name} {length / MS:.3g} ms", start, start + length, row + n % 2)
        for n, (name, start, length) in enumerate(
            zip(("tRF1", "SSLC", "SSRC", "tEPI"), starts, intervals, strict=True)
        )
        if length
    ]


def _draw_build_up(k_axes: Axes, b_axes: Axes, view: PageState) -> None:
    course = history(view.shot.timeline, view.shot.pathway)
    times, b = (course.times - view.shot.origin) / MS, trace(course.b) / S_MM2
    for k, name, colour, dashes in zip(course.k.T, "xyz", AXIS_COLOURS, _DASHES, strict=True):
        k_axes.plot(times, k * MM, dashes, color=colour, linewidth=1.5, label=name)
    k_axes.legend(loc="upper right", ncols=3, fontsize=9, frameon=False, borderaxespad=0, columnspacing=1)
    b_axes.plot(times, b, "-o", color="black", linewidth=1.5, markersize=4, markevery=[-1])
    b_axes.annotate(
        f"{b[-1]:.1f} at the echo",
        (times[-1], b[-1]),
        (0, -14),
        textcoords="offset points",
        bbox={"color": "white", "pad": 0},
        ha="center",
    )
    b_axes.set_ylim(0, 1.1 * b[-1])
    for axes, label in ((k_axes, "k(t)\ncycles/mm"), (b_axes, "b(t)\ns/mm²")):
        axes.set_ylabel(label, rotation=0, ha="right", va="center")
        axes.locator_params(axis="y", nbins=3)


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
    now = view.settings.b, view.solution.timing.te * TICK / MS
    axes.plot(*now, "D", color=VERMILION, markersize=7, label="this protocol", zorder=4)
    axes.set(xlabel="b, s/mm²", ylabel="shortest TE, ms", xlim=(0, 1.03 * b[-1]))
    axes.set_ylim(0, 1.08 * np.nanmax([now[1], curves.cubic[-1] / MS, *curves.solved / MS]))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", fontsize=10, frameon=False)
    return figure
