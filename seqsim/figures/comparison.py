"""The figures of several protocols, side by side as bars."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from seqsim.figures.style import SERIES, new_figure

_LONGEST_NAME = 32
_BARS = {
    "te_ms": "TE, ms",
    "duration_s": "scan time, s",
    "snr": "SNR, unweighted",
    "shift_mm": "image shift, mm",
    "predicted_md_sd_percent": "predicted SD of MD, %",
    "predicted_fa_sd": "predicted SD of FA",
}


def bars_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """Plot TE, scan time, SNR, shift and precision as bars, from the "protocols" rows of a comparison."""
    figure = new_figure(10, 2 * (0.35 * len(rows) + 0.8))
    colours = [SERIES[n % len(SERIES)] for n in range(len(rows))]
    for axes, (key, text) in zip(figure.subplots(2, 3, sharey=True).flat, _BARS.items(), strict=True):
        values = [float(np.linalg.norm(row[key] or 0)) for row in rows]
        texts = [
            ("not predicted" if row["snr"] else "no noise") if row[key] is None else f"{value:.3g}"
            for row, value in zip(rows, values, strict=True)
        ]
        axes.bar_label(axes.barh(range(len(rows)), values, color=colours), texts, padding=3, fontsize=9)
        axes.set_yticks(range(len(rows)), [_brief(row["protocol"]) for row in rows], parse_math=False)
        axes.set(xlabel=text, xlim=(0, 1.25 * max(values) or 1), ylim=(len(rows) - 0.5, -0.5))
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _brief(name: str) -> str:
    """A long path would leave the bars no room. Its end tells files apart."""
    return name if len(name) <= _LONGEST_NAME else "…" + name[1 - _LONGEST_NAME :]
