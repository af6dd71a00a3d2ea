"""A time axis that leaves out long stretches in which nothing of interest happens."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from seqsim.core.arrays import Floats
from seqsim.core.units import MS
from seqsim.figures.style import GREY

_SHORTEST = 50 * MS
_GAP_WIDTH = 0.04
"""Of the time that is kept."""


def idle_gaps(busy: Floats, window: tuple[float, float]) -> Floats:
    """Find the stretches of a window that are worth leaving out.

    Parameters
    ----------
    busy
        (n, 2) the starts and ends of what must be seen, s, in order and without overlap.
    window
        Start and end, s.

    Returns
    -------
    (gaps, 2) in s. Each lasts over 50 ms, and over a quarter of all that is busy.
    """
    busy = busy.clip(*window)
    total = np.ptp(busy, axis=1).sum()
    gaps = np.r_[window[0], busy.ravel(), window[1]].reshape(-1, 2)
    long = gaps[(np.ptp(gaps, axis=1) > max(_SHORTEST, total / 4)) & (total > 0)]
    return np.asarray(long + np.array([1, -1]) * min(total / 50, _SHORTEST / 10))


def leave_out(axes: Sequence[Axes], gaps: Floats, covered: int) -> None:
    """Narrow each gap to a grey band that says how long it is.

    Parameters
    ----------
    axes
        From the top. They share their time axis, which has its limits already.
    gaps
        (gaps, 2) in ms on that axis.
    covered
        In so many axes from the top, the band hides what is drawn.
    """
    if not len(gaps):
        return
    limits = axes[0].get_xlim()
    edges = np.r_[limits[0], gaps.ravel(), limits[1]]
    widths = np.diff(edges)
    kept = widths[::2].sum()
    widths[1::2] = kept * min(_GAP_WIDTH, 0.3 / len(gaps))
    far = np.array([-1e9, 1e9])
    places = np.r_[0, widths.cumsum()]
    times, places = (np.r_[each[0] + far[0], each, each[-1] + far[1]] for each in (edges, places))
    axes[0].set_xscale(
        "function", functions=(lambda t: np.interp(t, times, places), lambda x: np.interp(x, places, times))
    )
    step = np.diff(MaxNLocator(9, steps=[1, 2, 5, 10]).tick_values(0, kept))[0]
    parts = edges.reshape(-1, 2)
    ticks = [step * np.arange(np.ceil(start / step), np.floor(stop / step) + 1) for start, stop in parts]
    axes[0].set_xticks(np.concatenate(ticks))
    axes[0].set_xlim(limits)
    for start, stop in gaps:
        for number, panel in enumerate(axes):
            for text in [text for text in panel.texts if start < text.get_position()[0] < stop]:
                text.remove()
            panel.axvspan(start, stop, color="#eeeeee", linewidth=0, zorder=3 if number < covered else 0)
        middle = np.interp(np.interp([start, stop], times, places).mean(), places, times)
        axes[2].text(
            float(middle),
            0.5,
            f"{stop - start:,.0f} ms left out",
            transform=axes[2].get_xaxis_transform(),
            color=GREY,
            fontsize=9,
            rotation=90,
            ha="center",
            va="center",
            zorder=4,
            in_layout=False,
        )
    axes[2].set_zorder(1)  # Its words may reach over the next panel.
