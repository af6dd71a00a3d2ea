"""Directions on the sphere."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.arrays import Floats
from seqsim.core.units import S_MM2
from seqsim.figures.style import GREY, SERIES, new_figure
from seqsim.schemes.table import Table

_VIEW = np.array([[-0.5, 0.866, 0], [-0.296, -0.171, 0.940], [0.814, 0.470, 0.342]])
"""The camera's axes as rows: right, up, and towards an eye 30° round from x and 20° above the equator."""


def sphere_figure(table: Table, title: str = "") -> Figure:
    """Plot a table's directions on the sphere from the side, and in an equal-area projection from +z.

    Each shell has a colour. A direction that points away is drawn at its opposite, as an open circle.
    """
    figure = new_figure(9, 5)
    side, top = figure.subplots(1, 2)
    _globe(side)
    _disc(top)
    shell, size = table.shell, float(np.clip(2500 / len(table), 8, 70))
    for index in range(1, shell.max() + 1):
        directions, colour = table.directions[shell == index], SERIES[(index - 1) % len(SERIES)]
        b = "" if table.b is None else f" at b = {table.b[shell == index].mean() / S_MM2:.0f} s/mm²"
        _points(side, directions @ _VIEW.T, colour, size, equal_area=False)
        _points(top, directions, colour, size, equal_area=True)
        top.scatter([], [], color=colour, label=f"{len(directions)} directions{b}")
    if shell.max() <= len(SERIES):
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    side.set_title("Filled: as played. Open: points away.", fontsize=10)
    top.set_title("From +z, equal areas", fontsize=10)
    figure.suptitle(title, parse_math=False)
    return figure


def _points(axes: Axes, seen: Floats, colour: str, size: float, equal_area: bool) -> None:
    away = seen[:, 2] < -1e-9
    near = np.where(away[:, None], -seen, seen)
    x, y = near[:, :2].T / (np.sqrt(1 + near[:, 2]) if equal_area else 1)
    axes.scatter(
        x, y, s=size, facecolors=["none" if a else colour for a in away], edgecolors=colour, zorder=3
    )


def _circle(axes: Axes) -> Floats:
    """Draw the outline, and return (3, K) points of the equator."""
    angle = np.linspace(0, 2 * np.pi, 181)
    ring = np.array([np.cos(angle), np.sin(angle), 0 * angle])
    axes.plot(*ring[:2], color=GREY, linewidth=1)
    axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
    axes.set_axis_off()
    return ring


def _globe(axes: Axes) -> None:
    ring = _circle(axes)
    for index, name in enumerate("xyz"):
        x, y, depth = _VIEW @ np.roll(ring, index, axis=0)
        axes.plot(np.where(depth >= 0, x, np.nan), y, color=GREY, linewidth=0.4)
        tip = _VIEW[:2, index]
        tip = tip * (1 + 0.13 / np.linalg.norm(tip))
        axes.text(tip[0], tip[1], name, color=GREY, ha="center", va="center")


def _disc(axes: Axes) -> None:
    ring = _circle(axes)[:2]
    for polar in np.radians([30, 60]):
        axes.plot(*ring * np.sqrt(1 - np.cos(polar)), color=GREY, linewidth=0.4)
    axes.plot([-1, 1, np.nan, 0, 0], [0, 0, np.nan, -1, 1], color=GREY, linewidth=0.4)
    for name, (x, y) in {"x": (1.12, 0), "y": (0, 1.12)}.items():
        axes.text(x, y, name, color=GREY, ha="center", va="center")
