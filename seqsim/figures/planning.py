"""Precision and TE against b, with the given protocol and the best one."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from seqsim.figures.style import SERIES, new_figure

_LABELS = {
    "md": "SD of MD, mm²/s",
    "adc": "SD of ADC, mm²/s",
    "fa": "SD of FA",
    "direction": "RMS error of the direction, degrees",
}
_MARKS = {
    "given": {"marker": "s", "color": "black", "markerfacecolor": "none", "markersize": 9},
    "best": {"marker": "o", "color": "black", "markersize": 5},
}


def optimum_figure(facts: Mapping[str, Any], key: str) -> Figure:
    """Plot the predicted precision and the shortest TE against b.

    Parameters
    ----------
    facts
        The content of `optimize.json`.
    key
        The key in it of the goal's standard deviation, such as "fa_sd".
    """
    figure, best = new_figure(10, 4.2), facts["best"]
    precision, echo_time = figure.subplots(1, 2, sharex=True)
    for axes, name in ((precision, key), (echo_time, "te_ms")):
        for colour, (family, curve) in zip(SERIES, facts["sweep"].items(), strict=False):
            axes.plot(curve["b_s_mm2"], curve[name], color=colour, label=family, linewidth=1.3)
        for which, style in _MARKS.items():
            label = f"{which}, {facts[which]['duration_s']:.4g} s"
            axes.plot(facts[which]["b_s_mm2"], facts[which][name], linestyle="", label=label, **style)
        axes.set(xscale="log", xlabel="b, s/mm²")
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 5)),
            major_formatter=ScalarFormatter(),
            minor_formatter=NullFormatter(),
        )
        axes.spines[["top", "right"]].set_visible(False)
    measured = facts["monte_carlo"][key]
    precision.plot(best["b_s_mm2"], measured, "k+", markersize=14, label="best, by Monte Carlo")
    shown = [value for value in (best[key], measured, facts["given"][key]) if value < 5 * best[key]]
    precision.set(
        ylabel=_LABELS[facts["goal"]], ylim=(0.8 * min(shown), max(2 * best[key], 1.1 * max(shown)))
    )
    precision.ticklabel_format(axis="y", scilimits=(-3, 3))
    echo_time.set(ylabel="shortest TE, ms")
    figure.legend(*precision.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.suptitle(f"{facts['protocol']} in {facts['time_s']:.4g} s", parse_math=False)
    return figure
