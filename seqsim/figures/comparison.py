"""Protocols side by side: their images over the true outline, and their figures as bars."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from seqsim.core.arrays import Floats
from seqsim.core.units import MM
from seqsim.estimator.agreement import DIFFUSIVITIES, label
from seqsim.figures.images import colour_bar, panel_grid, show
from seqsim.figures.style import ORANGE, SERIES, new_figure
from seqsim.reconstruction.grid import Grid

_BARS = {
    "te_ms": "TE, ms",
    "duration_s": "scan time, s",
    "snr": "SNR, unweighted",
    "shift_mm": "image shift, mm",
    "predicted_md_sd_percent": "predicted SD of MD, %",
    "predicted_fa_sd": "predicted SD of FA",
}


class ComparedSlice(NamedTuple):
    """One slice of one protocol's results.

    Attributes
    ----------
    name
        The protocol's name.
    grid
        The image's geometry.
    unweighted
        (x, y) the image of least b.
    map_name, fitted
        The fit's main map: (x, y), or (x, y, 3) for "color_fa".
    true_pd
        (x, y) the phantom's proton density.
    """

    name: str
    grid: Grid
    unweighted: Floats
    map_name: str
    fitted: Floats
    true_pd: Floats


def pictures_figure(pictures: Sequence[ComparedSlice]) -> Figure:
    """Show each protocol's unweighted image and main map in a column, under the phantom's true outline."""
    figure, axes = panel_grid(pictures[0].grid, 2, len(pictures))
    for (top, bottom), (name, grid, unweighted, which, fitted, pd) in zip(axes.T, pictures, strict=True):
        show(top, unweighted, grid, name, cmap="gray", vmin=0)
        if which == "color_fa":
            show(bottom, fitted.clip(0, 1), grid, "x red, y green, z blue")
        else:
            alike = np.hstack([other.fitted.ravel() for other in pictures if other.map_name == which])
            unit, most = 1e-3 if which in DIFFUSIVITIES else 1, float(np.percentile(alike, 99.5))
            shown = show(bottom, fitted / unit, grid, label(which), cmap="gray", vmin=0, vmax=most / unit)
            colour_bar(bottom, shown, "10⁻³ mm²/s" * (which in DIFFUSIVITIES))
        if pd.any() and min(pd.shape) > 1:
            for panel in (top, bottom):
                positions = grid.positions(0) / MM, grid.positions(1) / MM
                panel.contour(*positions, pd.T, [pd.max() / 2.5], colors=ORANGE, linewidths=0.8)
    return figure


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
        axes.set_yticks(range(len(rows)), [row["protocol"] for row in rows], parse_math=False)
        axes.set(xlabel=text, xlim=(0, 1.25 * max(values) or 1), ylim=(len(rows) - 0.5, -0.5))
        axes.spines[["top", "right"]].set_visible(False)
    return figure
