"""Slices of simulated images, and of fitted maps beside the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.arrays import Array, Bools, Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM, MM2_S, MS, S_MM2
from seqsim.estimator import TensorMaps
from seqsim.estimator.agreement import differences
from seqsim.reconstruction.grid import Grid, middle_slice
from seqsim.reconstruction.series import Series

_VOLUMES_SHOWN = 4
_MD_UNIT = 1e-3 * MM2_S
_PANEL, _LEFT, _ABOVE, _GAPS = 2.4, 0.75, 0.55, np.array([1.1, 0.75])
"""Inches: a panel's width, the margins left of all and above and below, and the gaps across and down."""


def show(axes: Axes, image: Array, grid: Grid, title: str, **style: Any) -> Any:
    """Draw an (x, y) image or (x, y, 3) colours on axes in mm, and return what `imshow` gives for `style`."""
    x, y = (
        grid.positions(axis)[[0, -1]] + np.array([-0.5, 0.5]) * grid.fov[axis] / grid.shape[axis]
        for axis in (0, 1)
    )
    axes.set(xlabel=f"{grid.names[0]}, mm", ylabel=f"{grid.names[1]}, mm")
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.tick_params(labelsize=8)
    return axes.imshow(
        image.swapaxes(0, 1), origin="lower", extent=(*(x / MM), *(y / MM)), interpolation="nearest", **style
    )


def panel_grid(grid: Grid, rows: int, columns: int) -> tuple[Figure, Array]:
    """Make a figure and its (rows, columns) axes, each shaped like the field of view of `grid`."""
    panel = _PANEL * np.array([1, np.clip(grid.fov[1] / grid.fov[0], 0.35, 1.5)])
    # Fixed margins, because Matplotlib's search for a layout would take longer than drawing.
    width, height = (panel + _GAPS) * [columns, rows] - _GAPS + [_LEFT + _GAPS[0], 2 * _ABOVE]
    figure, (across, down) = Figure(figsize=(width, height)), _GAPS / panel
    sides = {"left": _LEFT / width, "right": 1 - _GAPS[0] / width, "wspace": across}
    sides |= {"bottom": _ABOVE / height, "top": 1 - _ABOVE / height, "hspace": down}
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=sides)


def colour_bar(axes: Axes, shown: Any, label: str) -> None:
    """Put a colour bar for the image `shown` to the right of its axes."""
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)


def images_figure(series: Series) -> Figure:
    """Show one slice of the least weighted volume, and of up to three of the most weighted on one scale."""
    directions, times = series.weighting.directions, series.weighting.echo_time
    b = trace(series.weighting.b).reshape(-1, series.data.shape[3]).mean(axis=0) / S_MM2
    volumes = list(dict.fromkeys([int(b.argmin()), *np.flatnonzero(b > 0.9 * b.max() - 10).tolist()]))[
        :_VOLUMES_SHOWN
    ]
    images = series.data[:, :, middle_slice(series.data[..., volumes[0]]), volumes]
    figure, axes = panel_grid(series.layout.grid, 1, len(volumes))
    for n, (panel, volume) in enumerate(zip(axes[0], volumes, strict=True)):
        direction = ", ".join(f"{value:.2f}" for value in directions[volume])
        title = f"true b {b[volume]:.0f} s/mm²" + (f"\n({direction})" if directions[volume].any() else "")
        title += f", TE {times[volume] / MS:.3g} ms" * bool(np.ptp(times) > 0.1 * MS)
        top = np.percentile(images[..., 1:] if n else images[..., 0], 99.8)
        shown = show(panel, images[..., n], series.layout.grid, title, cmap="gray", vmin=0, vmax=top)
        panel.label_outer()
        if n in (0, len(volumes) - 1):
            colour_bar(panel, shown, "signal, M₀" * (n == len(volumes) - 1))
    return figure


def maps_beside_truth(fitted: Floats, true: Floats, inside: Bools, grid: Grid) -> Figure:
    """Show MD, FA and direction of one slice in three rows: true, fitted and their difference.

    Parameters
    ----------
    fitted, true
        (x, y, 6) tensors, m²/s.
    inside
        (x, y) where to show the fit.
    grid
        The image's geometry.
    """
    figure, axes = panel_grid(grid, 3, 3)
    maps = TensorMaps(true), TensorMaps(fitted * inside[..., None])
    top = max(float(np.percentile(maps[0]["md"], 99.5)) / _MD_UNIT, 0.1)
    for row, name, one in zip(axes, ("true", "fitted"), maps, strict=False):
        colour_bar(
            row[0],
            show(row[0], one["md"] / _MD_UNIT, grid, f"{name} MD", cmap="gray", vmin=0, vmax=top),
            "10⁻³ mm²/s",
        )
        colour_bar(row[1], show(row[1], one["fa"], grid, f"{name} FA", cmap="gray", vmin=0, vmax=1), "")
        show(row[2], one["color_fa"].clip(0, 1), grid, f"{name} direction: x red, y green, z blue")
    _show_differences(axes[2], differences(fitted, true), inside & true.any(axis=-1), grid, "fitted − true")
    return figure


def bias_figure(nominal: Floats, true: Floats, inside: Bools, grid: Grid) -> Figure:
    """Show the error in MD, FA and direction that comes from fitting with nominal b-values.

    Parameters
    ----------
    nominal, true
        (x, y, 6) tensors fitted with the nominal and with the true b-matrices.
    inside
        (x, y) where to show it.
    grid
        The image's geometry.
    """
    figure, axes = panel_grid(grid, 1, 3)
    _show_differences(axes[0], differences(nominal, true), inside, grid, "nominal b − true b")
    return figure


def _show_differences(
    row: Array, errors: Mapping[str, Floats], inside: Bools, grid: Grid, title: str
) -> None:
    panels = (("md_percent", "MD", "%"), ("fa", "FA", ""), ("angle_deg", "direction", "degrees"))
    for axes, (key, name, unit) in zip(row, panels, strict=True):
        image = np.where(inside, errors[key], np.nan)
        finite = np.abs(image[np.isfinite(image)])
        top = max(float(np.percentile(finite, 90)) * 1.5, 1e-4) if len(finite) else 1.0
        style = {"cmap": "viridis", "vmin": 0} if key == "angle_deg" else {"cmap": "RdBu_r", "vmin": -top}
        axes.set_facecolor("0.85")
        colour_bar(axes, show(axes, image, grid, f"{name}: {title}", vmax=top, **style), unit)
    for axes in row[0].figure.axes:
        axes.label_outer()
