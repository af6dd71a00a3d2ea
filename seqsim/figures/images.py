"""One slice of some volumes of a scan."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.arrays import Array, Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM, MS, S_MM2
from seqsim.estimator.shapes import b_delta, is_linear, is_spherical, is_strong, shape_name, shapes_of
from seqsim.estimator.voxels import mean_b
from seqsim.reconstruction.grid import Grid, middle_slice
from seqsim.reconstruction.series import Series

_VOLUMES_SHOWN = 4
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
