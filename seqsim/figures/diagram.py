"""The timing diagram of any Timeline."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, MS, MT_M, TICK
from seqsim.figures.marks import Mark
from seqsim.figures.style import BLUE, GREEN, GREY, PURPLE, VERMILION, new_figure
from seqsim.timeline import Timeline, Waveform

AXIS_COLOURS = (VERMILION, GREEN, BLUE)
_ROLES = (", read", ", phase", ", slice")
_POINTS_PER_PULSE = 200


def diagram_figure(
    timeline: Timeline,
    window: tuple[float, float],
    marks: Sequence[Mark] = (),
    origin: float = 0.0,
    title: str = "",
) -> Figure:
    """Draw the timing diagram: RF, the three gradients and the ADC.

    Parameters
    ----------
    timeline
        The sequence.
    window
        The start and end of what is shown, s from the Timeline's start.
    marks
        Intervals to label.
    origin
        The time that is shown as 0, s from the Timeline's start.
    title
        The figure's title.
    """
    figure = new_figure(10, 5.6 + 0.3 * len({mark.row for mark in marks}))
    axes = draw_diagram(figure, timeline, window, marks, origin)
    axes[-1].set_xlabel("time from the excitation, ms" if origin else "time, ms")
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure


def draw_diagram(
    figure: Figure,
    timeline: Timeline,
    window: tuple[float, float],
    marks: Sequence[Mark],
    origin: float,
    below: Sequence[float] = (),
    reuse: bool = False,
) -> list[Axes]:
    """Draw the timing diagram into an existing figure.

    Parameters
    ----------
    figure
        Where to draw.
    timeline, window, marks, origin
        As for `diagram_figure`.
    below
        The heights of empty panels to add underneath, where a gradient's panel is 1.
    reuse
        Empty the axes of the figure's last diagram and draw in them, which is quicker than making them.

    Returns
    -------
    list[Axes]
        From the top: the marks if there are any, RF, Gx, Gy, Gz, ADC, and those of `below`. They share the
        time axis, in ms from `origin`.
    """
    rows = max((mark.row + 1 for mark in marks), default=0)
    heights = [0.36 * rows] * bool(marks) + [1, 1, 1, 1, 0.25, *below]
    if reuse and figure.axes:
        axes = [_emptied(panel) for panel in figure.axes]
    else:
        axes = list(figure.subplots(len(heights), 1, sharex=True, height_ratios=heights))
    rf, *gradients, adc = axes[bool(marks) : bool(marks) + 5]
    first = max(int(np.searchsorted(timeline.starts, window[0] / TICK, side="right")) - 1, 0)
    stop = min(max(int(np.searchsorted(timeline.starts, window[1] / TICK)), first + 1), len(timeline.order))
    blocks, starts = timeline.played(first, stop), timeline.starts[first:stop] * TICK - origin
    waveform = Waveform.of(blocks)
    roles = ("",) * 3 if "FrameRotation" in timeline.definitions else _ROLES
    for panel, values, name, role, colour in zip(
        gradients, waveform.values.T, "xyz", roles, AXIS_COLOURS, strict=True
    ):
        _trace(
            panel,
            (waveform.times + starts[0]) / MS,
            values / GAMMA_BAR / MT_M,
            colour,
            f"G{name}{role}\nmT/m",
        )
    times, fields, windows = [[starts[0] / MS]], [[0.0]], []
    for block, start in zip(blocks, starts, strict=True):
        if block.rf:
            samples = block.rf.shape.samples[:: max(len(block.rf.shape.samples) // _POINTS_PER_PULSE, 1)]
            edges = (start + np.array([block.rf.delay, block.rf.end]) * TICK) / MS
            times.append([edges[0], *np.linspace(edges[0], edges[1], len(samples)), edges[1]])
            signed = samples.real if np.allclose(samples.imag, 0, atol=1e-3) else np.abs(samples)
            fields.append([0, *(signed * block.rf.amplitude / GAMMA_BAR * 1e6), 0])
        if block.adc:
            windows.append(
                ((start + block.adc.delay * TICK) / MS, block.adc.count * block.adc.dwell * TICK / MS)
            )
    _trace(
        rf,
        np.concatenate([*times, [(window[1] - origin) / MS]]),
        np.concatenate([*fields, [0]]),
        "black",
        "RF\nµT",
    )
    adc.broken_barh(windows, (0, 1), color=PURPLE, linewidth=0)
    adc.set(yticks=[], ylim=(0, 1), xlim=((window[0] - origin) / MS, (window[1] - origin) / MS))
    adc.set_ylabel("ADC", rotation=0, ha="right", va="center")
    for block, start in zip(blocks, starts, strict=True):
        for trigger in block.triggers:
            time, words = (start + trigger.delay * TICK) / MS, "wait for" if trigger.waits else "send"
            rf.plot([time] * 2, [0, 1], transform=rf.get_xaxis_transform(), color=PURPLE, clip_on=False)
            rf.text(
                time,
                1,
                f" {words} {trigger.name}",
                transform=rf.get_xaxis_transform(),
                va="top",
                color=PURPLE,
            )
    if marks:
        _draw_marks(axes[0], axes[1:], marks, origin, rows)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _emptied(axes: Axes) -> Axes:
    for artist in (*axes.lines, *axes.collections, *axes.texts):
        artist.remove()
    axes.relim()
    axes.set_autoscaley_on(True)
    return axes


def _trace(axes: Axes, times: Floats, values: Floats, colour: str, label: str) -> None:
    axes.fill_between(times, values, color=colour, alpha=0.2, linewidth=0)
    axes.plot(times, values, color=colour, linewidth=0.9)
    axes.set_ylabel(label, rotation=0, ha="right", va="center")
    axes.locator_params(axis="y", nbins=3)
    if not values.any():
        axes.set_ylim(-1, 1)


def _draw_marks(top: Axes, others: Sequence[Axes], marks: Sequence[Mark], origin: float, rows: int) -> None:
    top.set_axis_off()
    top.set_ylim(rows - 0.8, -0.8)
    for label, start, stop, row in marks:
        ends = (start - origin) / MS, (stop - origin) / MS
        top.plot(ends, [row, row], color="black", linewidth=0.9, marker="|", markersize=6)
        top.annotate(
            label,
            (sum(ends) / 2, row),
            (0, 3),
            textcoords="offset points",
            ha="center",
            va="bottom",
            fontsize=9,
        )
    guides = {round((time - origin) / MS, 6) for mark in marks for time in (mark.start, mark.stop)}
    for panel in others:
        panel.vlines(
            list(guides),
            0,
            1,
            transform=panel.get_xaxis_transform(),
            color=GREY,
            linewidth=0.5,
            linestyle=":",
        )
