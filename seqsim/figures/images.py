"""Slices of simulated images, and of fitted maps beside the truth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.arrays import Array, Bools, Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM, MM2_S, MS, S_MM2
from seqsim.estimator.agreement import DIFFUSIVITIES, label
from seqsim.estimator.shapes import b_delta, is_linear, is_spherical, is_strong, shape_name, shapes_of
from seqsim.estimator.voxels import mean_b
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


def colour_bar(axes: Axes, shown: Any, text: str) -> None:
    """Put a colour bar for the image `shown` to the right of its axes."""
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.045, 1)))
    bar.set_label(text, fontsize=9)
    bar.ax.tick_params(labelsize=8)


def images_figure(series: Series) -> Figure:
    """Show one slice of the least weighted volume, and of up to three of the most weighted on one scale.

    Each shape of b-tensor comes before a second volume of any.
    """
    times, matrices = series.weighting.echo_time, mean_b(series.weighting.b)
    b, deltas = trace(matrices) / S_MM2, b_delta(matrices)
    shapes = np.abs(deltas[:, None] - shapes_of(matrices)).argmin(axis=1)
    tops = (np.where(shapes == shape, b, -np.inf) for shape in np.unique(shapes[is_strong(matrices)]))
    firsts = [int(np.argmax(own > 0.9 * own.max() - 10)) for own in tops]
    volumes = list(
        dict.fromkeys([int(b.argmin()), *firsts, *np.flatnonzero(b > 0.9 * b.max() - 10).tolist()])
    )
    volumes = volumes[:_VOLUMES_SHOWN]
    images = series.data[:, :, middle_slice(series.data[..., volumes[0]]), volumes]
    figure, axes = panel_grid(series.layout.grid, 1, len(volumes))
    for n, (panel, volume) in enumerate(zip(axes[0], volumes, strict=True)):
        title = (
            f"true b {b[volume]:.0f} s/mm²{_encoding(matrices[volume], series.weighting.directions[volume])}"
        )
        title += f", TE {times[volume] / MS:.3g} ms" * bool(np.ptp(times) > 0.1 * MS)
        top = np.percentile(images[..., 1:] if n else images[..., 0], 99.8)
        shown = show(panel, images[..., n], series.layout.grid, title, cmap="gray", vmin=0, vmax=top)
        panel.label_outer()
        if n in (0, len(volumes) - 1):
            colour_bar(panel, shown, "signal, M₀" * (n == len(volumes) - 1))
    return figure


def _encoding(b: Floats, direction: Floats) -> str:
    """The second line of a volume's title."""
    if not direction.any():
        return ""
    if is_spherical(b):
        return "\nspherical"
    axis, delta = f"({', '.join(f'{value:z.2f}' for value in direction)})", float(b_delta(b))
    return (
        f"\n{axis}"
        if is_linear(b)
        else f"\n{shape_name(delta).removeprefix('of ')} {'across' if delta < 0 else 'along'} {axis}"
    )


def maps_beside_truth(
    fitted: Mapping[str, Floats], true: Mapping[str, Floats], errors: Mapping[str, Floats], grid: Grid
) -> Figure:
    """Show up to three maps of one slice as they truly are, as fitted, and the difference.

    Parameters
    ----------
    fitted, true
        (x, y) maps by name, in SI units. Under "v1" stands colour-coded FA, (x, y, 3).
    errors
        (x, y) their `differences` under the same names, and NaN where none is to be shown.
    grid
        The image's geometry.
    """
    single = len(fitted) == 1
    figure, axes = panel_grid(grid, *((1, 3) if single else (3, len(fitted))))
    axes = axes.T if single else axes
    for column, name in zip(axes.T, fitted, strict=True):
        unit = _MD_UNIT if name in DIFFUSIVITIES else 1
        top = 1 if name in ("fa", "ufa") else max(float(np.percentile(true[name], 99.5)) / unit, 0.1)
        for panel, which, maps in zip(column, ("true", "fitted"), (true, fitted), strict=False):
            title = f"{which} {label(name)}"
            if name == "v1":
                show(panel, maps[name].clip(0, 1), grid, f"{title}: x red, y green, z blue")
            else:
                shown = show(panel, maps[name] / unit, grid, title, cmap="gray", vmin=0, vmax=top)
                colour_bar(panel, shown, "10⁻³ mm²/s" * (name in DIFFUSIVITIES))
    _show_differences(axes[2], errors, grid, "fitted − true")
    return figure


def bias_figure(errors: Mapping[str, Floats], grid: Grid) -> Figure:
    """Show the errors that come from fitting with nominal b-values, given as for `maps_beside_truth`."""
    figure, axes = panel_grid(grid, -(-len(errors) // 3), 3)
    for unused in axes.flat[len(errors) :]:
        unused.set_visible(False)
    _show_differences(axes.flat[: len(errors)], errors, grid, "nominal b − true b")
    return figure


def g_factor_figure(g_factor: Floats, inside: Bools, grid: Grid) -> Figure:
    """Show the g-factor, (x, y, z), where `inside` is true: in up to three slices across the object."""
    filled = np.flatnonzero(inside.any(axis=(0, 1)))
    slices = np.unique(filled[(len(filled) * np.array([1, 3, 5])) // 6])
    figure, axes = panel_grid(grid, 1, 3)
    top = max(float(np.percentile(g_factor[inside], 99.5)), 1.05)
    for unused in axes[0, len(slices) :]:
        unused.set_visible(False)
    for panel, z in zip(axes[0], slices, strict=False):
        image, title = (
            np.where(inside[..., z], g_factor[..., z], np.nan),
            f"slice {z + 1} of {inside.shape[2]}",
        )
        panel.set_facecolor("0.85")
        colour_bar(panel, show(panel, image, grid, title, cmap="viridis", vmin=1, vmax=top), "g-factor")
        panel.label_outer()
    return figure


def _show_differences(row: Array, errors: Mapping[str, Floats], grid: Grid, title: str) -> None:
    for axes, (name, image) in zip(row, errors.items(), strict=True):
        finite = np.abs(image[np.isfinite(image)])
        top = max(float(np.percentile(finite, 90)) * 1.5, 1e-4) if len(finite) else 1.0
        style = {"cmap": "viridis", "vmin": 0} if name == "v1" else {"cmap": "RdBu_r", "vmin": -top}
        unit = "degrees" if name == "v1" else "%" * (name in DIFFUSIVITIES)
        axes.set_facecolor("0.85")
        colour_bar(axes, show(axes, image, grid, f"{label(name)}: {title}", vmax=top, **style), unit)
    for axes in row[0].figure.axes:
        axes.label_outer()
