"""The pathway diagram: the phase of each pathway of one echo, under the sequence that makes it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.arrays import Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM, MS, S_MM2, TICK
from seqsim.figures.diagram import draw_diagram
from seqsim.figures.idle import idle_gaps, leave_out
from seqsim.figures.style import SERIES, new_figure
from seqsim.pathways import Echo, Pathway, history
from seqsim.pathways.transfer import STORE, STORE_MIRRORED
from seqsim.timeline import Timeline


def pathway_figure(
    timeline: Timeline, echo: Echo, window: tuple[float, float] | None, title: str = ""
) -> Figure:
    """Plot the dephasing time and |k| of each coherence pathway of an echo, under the timing diagram.

    A pathway is dashed while it is stored along z. It forms its echo where both curves reach 0. Long
    stretches in which nothing is played are left out, and without a window also those in which all the
    pathways are stored.

    Parameters
    ----------
    timeline
        The sequence.
    echo
        One of its echoes, from `find_echoes`.
    window
        The start and end of what is shown, s from the Timeline's start. By default all of the pathways.
    title
        The figure's title.
    """
    figure = new_figure(10, 9)
    origin = 0.0 if window else echo.main.excitation
    shown = list(zip(echo.pathways, SERIES, strict=False))
    until = timeline.span_edges[echo.span + 1] * TICK
    busy = _busy(timeline, [] if window else [pathway for pathway, _ in shown], echo)
    if window is None:
        margin = float(np.ptp(busy, axis=1).sum()) / 50
        window = max(busy[0, 0] - margin, 0), max(busy[-1, 1], echo.main.echo) + margin
    panels = draw_diagram(figure, timeline, window, (), origin, below=(2.2, 2.2))
    rf, *_, dephasing, wavenumber = panels
    for number, (pathway, colour) in enumerate(shown):
        trajectory = history(timeline, pathway, until=min(max(window[1], pathway.echo), until))
        inside = (trajectory.times >= window[0]) & (trajectory.times <= window[1])
        inside = np.convolve(inside, [1, 1, 1], "same") > 0
        times, size = (trajectory.times - origin) / MS, np.linalg.norm(trajectory.k, axis=1) * MM
        label = (
            f"{pathway.kind} of {_pulses(pathway)}: {pathway.amplitude:.3g} M₀, "
            f"true b {trace(pathway.b) / S_MM2:.4g} s/mm²"
        )
        label += ", unwanted" * pathway.unwanted
        style: dict[str, Any] = {"color": colour, "linewidth": 3 if number == 0 else 1.2}
        for axes, values in ((dephasing, trajectory.tau / MS), (wavenumber, size)):
            axes.plot(times, np.where(inside & ~trajectory.stored, values, np.nan), label=label, **style)
            axes.plot(
                times,
                np.where(inside & (trajectory.stored | np.r_[False, trajectory.stored[:-1]]), values, np.nan),
                linestyle="--",
                **style,
            )
        dephasing.plot(
            (pathway.echo - origin) / MS,
            np.interp(pathway.echo, trajectory.times, trajectory.tau) / MS,
            "o",
            color=colour,
        )
    dephasing.axhline(0, color="black", linewidth=0.5)
    dephasing.set_ylabel("static\ndephasing\nms", rotation=0, ha="right", va="center")
    wavenumber.set_ylabel("|k|\ncycles/mm", rotation=0, ha="right", va="center")
    wavenumber.set_xlabel("time from the excitation, ms" if origin else "time, ms")
    _number_pulses(rf, timeline, [pathway for pathway, _ in shown], window, origin)
    leave_out(panels, (idle_gaps(busy, window) - origin) / MS, covered=len(panels) - 2)
    handles, labels = dephasing.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, fontsize=8.5, frameon=False)
    if echo.summed:
        title += "\n" * bool(title) + (
            f"Many pathways add up: effective b {trace(echo.b) / S_MM2:.4g} s/mm² for {echo.summed.tissue}"
        )
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def _busy(timeline: Timeline, pathways: Sequence[Pathway], echo: Echo) -> Floats:
    """(n, 2) in s: the blocks that play something. If there are pathways, only while one is transverse."""
    playing = timeline.per_block(
        lambda b: bool(b.rf or b.adc or any(g and g.amplitude for g in b.gradients)), bool
    )
    felt = np.full(len(playing), not pathways)
    for pathway in pathways:
        places = timeline.pulse_positions[[pulse for pulse, _ in pathway.route]].tolist()
        ends = [*places[1:], timeline.adcs.position[echo.adcs[-1]]]
        for (_, kind), first, last in zip(pathway.route, places, ends, strict=True):
            felt[first : (first if kind in (STORE, STORE_MIRRORED) else last) + 1] = True
    turns = np.flatnonzero(np.diff(np.r_[False, playing & felt, False]))
    return np.asarray(timeline.starts[turns].reshape(-1, 2) * TICK)


def _pulses(pathway: Pathway) -> str:
    numbers = [str(pulse + 1) for pulse, _ in pathway.route]
    if len(numbers) > 4:
        return f"{len(numbers)} pulses from {numbers[0]} to {numbers[-1]}"
    return f"pulse{'s' * (len(numbers) > 1)} {', '.join(numbers)}"


def _number_pulses(
    axes: Axes, timeline: Timeline, pathways: Sequence[Pathway], window: tuple[float, float], origin: float
) -> None:
    """Those that the legend names, counted from 1. Of a long train, only some."""
    centres = timeline.span_edges[1:] * TICK
    used = sorted({n for each in pathways for n, _ in each.route if window[0] <= centres[n] <= window[1]})
    for pulse in used[:: len(used) // 20 + 1]:
        place = (centres[pulse] - origin) / MS
        axes.text(
            place,
            1,
            str(pulse + 1),
            transform=axes.get_xaxis_transform(),
            ha="center",
            va="bottom",
            fontsize=8,
        )
