"""Pictures that move through slices and volumes together, packed into a page within a budget of bytes.

`templates/slices.js` unpacks them. A tile is one slice of one volume: a byte for each pixel and colour, in
rows from the top, deflated and in base64. Byte 0 is no value, 1 is below the colour scale and 255 above it.
"""

import base64
import zlib
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps

from seqsim.core.arrays import Array, Bools
from seqsim.core.units import MM
from seqsim.reconstruction.grid import Grid

_STEPS = 252
"""Of a colour scale. It is even, so that a symmetric scale holds zero."""


class ColourScale(NamedTuple):
    """The values at the ends of a colour bar, their unit, and a Matplotlib colour map or "rgb"."""

    low: float
    high: float
    unit: str = ""
    colours: str = "gray"


class SlicePanel(NamedTuple):
    """One picture.

    Attributes
    ----------
    values
        (x, y, z), and NaN where there is none. A fourth axis holds the volumes, or red, green and blue.
    scales
        One for each volume.
    outline
        (x, y, z) a region whose edge is drawn over the picture.
    """

    title: str
    grid: Grid
    values: Array
    scales: Sequence[ColourScale]
    outline: Bools | None = None


def slice_view(
    rows: Sequence[Sequence[SlicePanel | None]],
    budget_mb: float,
    start: float,
    volumes: Sequence[str] = ("",),
    first_volumes: Sequence[int] = (0,),
) -> dict[str, Any]:
    """Pack a table of pictures for the macro `slices` of the templates.

    The view stops at every slice of every grid, and each picture shows its own nearest slice.

    Parameters
    ----------
    rows
        All of one length. None leaves a place empty.
    budget_mb
        The most that the tiles may take, though the first that is shown is always kept. Whole slices and
        whole volumes are kept in turn, spread evenly, and the view says what it lacks.
    start
        In m along the normal: the slice to show first.
    volumes
        The caption of each.
    first_volumes
        Those to keep before all others. The first of them is shown first.
    """
    panels = [panel for row in rows for panel in row if panel]
    stops = np.unique(np.hstack([panel.grid.slices for panel in panels]).round(5)) + 0.0
    nearest = [np.abs(stops[:, None] - panel.grid.slices).argmin(axis=1).tolist() for panel in panels]
    first = int(np.abs(stops - start).argmin())
    tiles: dict[str, int] = {}
    frames: dict[tuple[int, int], list[list[int]]] = {}
    room = budget_mb * 1e6
    for stop, volume in _by_worth(_spread(len(stops), [first]), _spread(len(volumes), first_volumes)):
        own = [_layers(panel, z[stop], volume) for panel, z in zip(panels, nearest, strict=True)]
        room -= sum(map(len, {tile for layers in own for tile in layers} - tiles.keys()))
        if room < 0 and frames:
            break
        frames[stop, volume] = [[tiles.setdefault(tile, len(tiles)) for tile in layers] for layers in own]
    widest, tallest = np.max([panel.grid.fov for panel in panels], axis=0)
    described = (_described(panel, z, widest) for panel, z in zip(panels, nearest, strict=True))
    cells = [panel and next(described) for row in rows for panel in row]
    alike = all(np.array_equal(panel.grid.slices, panels[0].grid.slices) for panel in panels)
    alike &= all(np.allclose(panel.grid.axes[:, 2], panels[0].grid.axes[:, 2]) for panel in panels)
    return {
        "cells": cells,
        "columns": len(rows[0]),
        "rows": len(rows),
        "aspect": widest / tallest,
        "left_out": _left_out(list(frames), len(stops), len(volumes), budget_mb),
        "data": {
            "stops": _places(panels[0].grid) if alike else [f"near {z / MM:z.1f} mm" for z in stops],
            "alike": alike,
            "volumes": list(volumes),
            "frames": [[*key, layers] for key, layers in frames.items()],
            "tiles": list(tiles),
            "panels": [cell for cell in cells if cell],
            "steps": _STEPS,
            "colours": {
                name: colormaps[name](np.linspace(0, 1, _STEPS + 1), bytes=True)[:, :3].tolist()
                for name in sorted({panel.scales[0].colours for panel in panels} - {"rgb"})
            },
        },
    }


def _spread(count: int, first: Sequence[int]) -> list[int]:
    """All indices: `first`, and then always the one that is farthest from those before it and the ends."""
    order = list(dict.fromkeys(first))
    distance = np.abs(np.arange(count)[:, None] - [-1, *order, count]).min(axis=1)
    while len(order) < count:
        order.append(int(distance.argmax()))
        distance = np.minimum(distance, np.abs(np.arange(count) - order[-1]))
    return order


def _by_worth(stops: Sequence[int], volumes: Sequence[int]) -> list[tuple[int, int]]:
    """All pairs: those with the first slice or the first volume, then those with the second, and so on."""
    ranks = sorted(product(range(len(stops)), range(len(volumes))), key=sorted)
    return [(stops[s], volumes[v]) for s, v in ranks]


def _layers(panel: SlicePanel, z: int, volume: int) -> list[str]:
    """The tile of a picture, and that of its outline if it has one."""
    volume = min(volume, len(panel.scales) - 1)
    (low, high, _, colours), image = panel.scales[volume], panel.values[:, :, z]
    if image.ndim == 3 and colours != "rgb":
        image = image[..., volume]
    codes = np.nan_to_num((np.rint((image - low) / (high - low) * _STEPS) + 2).clip(1, 255))
    return [_tile(codes), *([] if panel.outline is None else [_tile(panel.outline[:, :, z])])]


def _tile(codes: Array) -> str:
    return base64.b64encode(zlib.compress(codes.swapaxes(0, 1)[::-1].astype(np.uint8).tobytes(), 4)).decode()


def _described(panel: SlicePanel, nearest: list[int], widest: float) -> dict[str, Any]:
    grid = panel.grid
    size = grid.fov / MM
    corner = np.array([grid.positions(0)[0], grid.positions(1)[0]]) / MM - size / grid.shape[:2] / 2
    places = _places(grid)
    return {
        "title": panel.title,
        "shape": grid.shape[:2],
        "corner": corner.tolist(),
        "size": size.tolist(),
        "share": float(grid.fov[0] / widest),
        "names": grid.names[:2],
        "places": [places[z] for z in nearest],
        "scales": [scale._asdict() for scale in panel.scales],
    }


def _places(grid: Grid) -> list[str]:
    along = "at" if grid.names[2] == "slice" else f"{grid.names[2]} ="
    count = len(grid.slices)
    return [f"slice {n} of {count}, {along} {z / MM:z.1f} mm" for n, z in enumerate(grid.slices, 1)]


def _left_out(kept: Sequence[tuple[int, int]], stops: int, volumes: int, budget_mb: float) -> str:
    if len(kept) == stops * volumes:
        return ""
    opening = f"To stay within {budget_mb:g} MB, this view holds {len(kept):,} of {stops * volumes:,}"
    if volumes == 1 or stops == 1:
        return f"{opening} {'slices' if volumes == 1 else 'volumes'}, spread over the scan."
    in_slice, in_volume = (np.bincount(indices) for indices in zip(*kept, strict=True))
    whole = [
        f"every {each} of {other}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"
        for each, other, numbers in (
            ("volume", "slice", np.flatnonzero(in_slice == volumes) + 1),
            ("slice", "volume", np.flatnonzero(in_volume == stops)),
        )
        if len(numbers)
    ]
    among = f", among them {' and '.join(whole)}" if whole else ""
    return f"{opening} images{among}. Where one is missing, the other slider goes to the nearest."
