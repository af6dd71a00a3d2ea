"""Pictures of one slice of a fit: the usual maps, direction colours and ellipsoids."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqsim.core.arrays import Array, Floats
from seqsim.core.tensors import to_matrix
from seqsim.estimator.agreement import DIFFUSIVITIES, label
from seqsim.estimator.maps import TensorMaps
from seqsim.figures.style import new_figure

_COLOUR_KEY = "red x, green y, blue z"
_WEIGHTED = {"trace_weighted": "Trace-weighted", "computed_dwi": "Computed"}
_AIR = 0.06
"""Below this fraction of the bright voxels' S0, tensors are noise and are not drawn."""
_LIGHT = np.array([-0.35, 0.35, 0.87])


class _Slice(NamedTuple):
    """One slice, turned so that rows run up and columns to the right, each along a rising world axis."""

    number: int
    """Counted from 1."""
    s0: Floats
    tensor: Floats
    """Or any other map with a last axis."""
    steps: Floats
    """(2, 3) the world step of one column and of one row, mm."""


def maps_figure(maps: Mapping[str, Floats], s0: Floats, affine: Floats, facts: Mapping[str, Any]) -> Figure:
    """Show S0 and some maps of the central slice.

    Parameters
    ----------
    maps
        (X, Y, Z) by name, with diffusivities in mm²/s. "color_fa" has a last axis of three.
    s0
        (X, Y, Z) the signal at b = 0.
    affine
        (4, 4) from voxel indices to world coordinates, mm.
    facts
        Holds `<name>_b_s_mm2` for each map that is a weighted image.
    """
    rows = -(-(len(maps) + 1) // 4)
    figure = new_figure(12, 0.3 + 3.2 * rows)
    for n, (name, volume) in enumerate({"s0": s0, **maps}.items()):
        view = _central_slice(volume.reshape(*s0.shape, -1), s0, affine)
        axes = figure.add_subplot(rows, 4, n + 1 + (n > 3))
        if name == "color_fa":
            _show(axes, np.clip(view.tensor, 0, 1), view, f"Direction: {_COLOUR_KEY}")
            continue
        image, title = view.s0 if name == "s0" else view.tensor[..., 0], label(name)
        if name in DIFFUSIVITIES:
            image, title = image * 1e3, f"{title}, 10⁻³ mm²/s"
        if name in _WEIGHTED:
            title = f"{_WEIGHTED[name]}, b {facts[f'{name}_b_s_mm2']:.0f} s/mm²"
        shown = _show(
            axes, image, view, title, cmap="gray", vmin=0, vmax=1 if name in ("fa", "ufa") else _bright(image)
        )
        figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    figure.suptitle(f"Slice {view.number} of {s0.shape[2]}", fontsize=10)
    return figure


def ellipsoid_figure(tensor: Floats, s0: Floats, affine: Floats) -> Figure:
    """Show a diffusion ellipsoid in each voxel of the central slice.

    `tensor` is (X, Y, Z, 6) in world axes, and the other arguments are as for `maps_figure`.
    An ellipsoid's axes are in proportion to the diffusion distances √(2 λ t) (Basser 1993).
    """
    view = _central_slice(tensor, s0, affine)
    if len(inside := np.argwhere(view.tensor.any(axis=-1))):
        box = tuple(
            slice(low, high + 1) for low, high in zip(inside.min(axis=0), inside.max(axis=0), strict=True)
        )
        view = view._replace(s0=view.s0[box], tensor=view.tensor[box])
    figure = new_figure(9, 9)
    title = f"Diffusion ellipsoids of slice {view.number}: {_COLOUR_KEY}, white isotropic"
    _show(figure.subplots(), _render(view), view, title)
    return figure


def _central_slice(tensor: Floats, s0: Floats, affine: Floats) -> _Slice:
    """Return the middle one of the slices that have signal, with the tensors of air set to zero."""
    filled = np.flatnonzero((s0 > _AIR * _bright(s0)).any(axis=(0, 1)))
    index = int(filled[len(filled) // 2]) if len(filled) else 0
    world = np.abs(affine[:3, :2]).argmax(axis=0)
    right, up = np.argsort(world, kind="stable")
    signs = [1 if affine[world[axis], axis] > 0 else -1 for axis in (right, up)]
    s0, tensor = (
        np.moveaxis(a[:, :, index], (up, right), (0, 1))[:: signs[1], :: signs[0]] for a in (s0, tensor)
    )
    steps = (affine[:3, [right, up]] * signs).T
    return _Slice(index + 1, s0, tensor * (s0 > _AIR * _bright(s0))[..., None], steps)


def _bright(image: Floats) -> float:
    return float(np.percentile(image[image > 0], 99)) if (image > 0).any() else 1.0


def _show(axes: Axes, image: Array, view: _Slice, title: str, **style: Any) -> Any:
    width, height = np.linalg.norm(view.steps, axis=1) * view.s0.shape[::-1]
    across, along = ("xyz"[axis] for axis in np.abs(view.steps).argmax(axis=1))
    axes.set(xticks=[], yticks=[], xlabel=f"{across} →", ylabel=f"{along} →")
    axes.set_title(title, fontsize=10)
    return axes.imshow(image, origin="lower", extent=(0, width, 0, height), **style)


def _render(view: _Slice) -> Floats:
    """Cast one ray through each pixel of each voxel's tile, and shade where it meets the ellipsoid."""
    maps, spacing = TensorMaps(view.tensor), np.linalg.norm(view.steps, axis=1)
    right, up = view.steps / spacing[:, None]
    camera = np.array([right, up, np.cross(right, up)])
    values, vectors = np.linalg.eigh(camera @ to_matrix(view.tensor) @ camera.T / _bright(maps["l1"]))
    values = np.maximum(values / np.maximum(values[..., 2:], 1), 0.004)  # none leaves its tile or vanishes
    inverse = (vectors / values[..., None, :]) @ vectors.mT
    pixels = int(np.clip(1400 // max(view.s0.shape), 5, 64))
    ticks = (np.arange(pixels) + 0.5) / pixels * 2 - 1
    x, y = np.meshgrid(*(ticks * step / spacing.min() for step in spacing))
    rays = np.stack([x, y, 0 * x], axis=-1)
    slope = rays @ inverse[:, :, None]
    deep = inverse[:, :, None, None, 2]
    reach = slope[..., 2] ** 2 - deep[..., 2] * ((slope * rays).sum(axis=-1) - 1)
    normal = slope + deep * ((np.sqrt(np.abs(reach)) - slope[..., 2]) / deep[..., 2])[..., None]
    light = normal @ _LIGHT / (np.linalg.norm(normal, axis=-1) + 1e-12)
    shade = (0.3 + 0.7 * np.maximum(light, 0)) * (reach > 0) * (maps["l1"] > 0)[..., None, None]
    colour = 1 - np.minimum(1.5 * maps["fa"], 1)[..., None] * (1 - np.abs(maps["v1"]))
    tiles = np.clip(shade[..., None] * colour[:, :, None, None], 0, 1)
    return np.asarray(tiles.swapaxes(1, 2).reshape(view.s0.shape[0] * pixels, -1, 3))
