"""The pathway diagram: the phase of each pathway of one echo, under the sequence that makes it."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from seqsim.core.tensors import trace
from seqsim.core.units import MM, MS, S_MM2
from seqsim.figures.diagram import draw_diagram
from seqsim.figures.style import SERIES, new_figure
from seqsim.pathways import Echo, history
from seqsim.timeline import Timeline


def pathway_figure(timeline: Timeline, echo: Echo, window: tuple[float, float], title: str = "") -> Figure:
    """Plot the dephasing time and |k| of each coherence pathway of an echo, under the timing diagram.

    A pathway is dashed while it is stored along z. It forms its echo where both curves reach 0.

    Parameters
    ----------
    timeline
        The sequence.
    echo
        One of its echoes, from `find_echoes`.
    window
        The start and end of what is shown, s from the Timeline's start.
    title
        The figure's title.
    """
    figure = new_figure(10, 9)
    origin = echo.main.excitation
    *_, dephasing, wavenumber = draw_diagram(figure, timeline, window, (), origin, below=(2.2, 2.2))
    shown = list(zip(echo.pathways, SERIES, strict=False))
    for number, (pathway, colour) in reversed(list(enumerate(shown))):
        trajectory = history(
            timeline, pathway, until=min(window[1], timeline.span_edges[echo.span + 1] * 1e-9)
        )
        times, size = (trajectory.times - origin) / MS, np.linalg.norm(trajectory.k, axis=1) * MM
        label = (
            f"{number + 1}: {pathway.kind}, {pathway.amplitude:.3g} M₀, "
            f"true b {trace(pathway.b) / S_MM2:.4g} s/mm²"
        )
        label += ", unwanted" * pathway.unwanted
        style: dict[str, Any] = {"color": colour, "linewidth": 2.2 if number == 0 else 1.1}
        for axes, values in ((dephasing, trajectory.tau / MS), (wavenumber, size)):
            axes.plot(times, np.where(trajectory.stored, np.nan, values), label=label, **style)
            axes.plot(times, np.where(trajectory.stored, values, np.nan), linestyle="--", **style)
        dephasing.plot(
            (pathway.echo - origin) / MS,
            np.interp(pathway.echo, trajectory.times, trajectory.tau) / MS,
            "o",
            color=colour,
        )
    dephasing.axhline(0, color="black", linewidth=0.5)
    dephasing.set_ylabel("static\ndephasing\nms", rotation=0, ha="right", va="center")
    wavenumber.set_ylabel("|k|\ncycles/mm", rotation=0, ha="right", va="center")
    wavenumber.set_xlabel("time from the excitation, ms")
    handles, labels = dephasing.get_legend_handles_labels()
    figure.legend(handles[::-1], labels[::-1], loc="outside lower center", ncols=2, fontsize=9, frameon=False)
    if echo.summed:
        title += "\n" * bool(title) + (
            f"Many pathways add up: effective b {trace(echo.b) / S_MM2:.4g} s/mm² for {echo.summed.tissue}"
        )
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure
