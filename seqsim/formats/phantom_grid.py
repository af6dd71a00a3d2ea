"""The one grid on which a phantom's maps lie, and boxes along the world's axes that sample it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Array, Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_VOXELS, require_memory, require_within
from seqsim.formats.grids import in_order_of

_BYTES_PER_VOXEL = 300


class LoadedMap(NamedTuple):
    """An image or array of a [maps] table."""

    label: str
    """What messages call it."""
    data: Array
    affine: Floats | None
    """Voxel to world in mm. An array has none."""
    file: Path | None = None


def in_one_order(maps: dict[Any, LoadedMap]) -> dict[Any, LoadedMap]:
    """Bring images to the order of the first one's axes. Beside an array, they must all have it already."""
    affines = [loaded.affine for loaded in maps.values() if loaded.affine is not None]
    if len(affines) < len(maps):
        return maps
    return {
        given: LoadedMap(loaded.label, *in_order_of(loaded.data, affine, affines[0]), loaded.file)
        for (given, loaded), affine in zip(maps.items(), affines, strict=True)
    }


def common_grid(maps: list[LoadedMap], voxel_mm: Floats | None, name: str) -> tuple[tuple[int, ...], Floats]:
    """The shape and affine (mm). Arrays with `voxel_mm` are centred on the origin; others follow an image."""
    first = next((loaded for loaded in maps if loaded.affine is not None), maps[0])
    shape, affine = first.data.shape[:3], first.affine
    for other in maps:
        if other.data.shape[:3] != shape:
            difference = f"{other.data.shape[:3]} against {shape} voxels"
        elif other.affine is None or affine is None or np.allclose(other.affine, affine, atol=1e-3):
            continue
        else:
            difference = "their affines differ"
        raise InputError(
            f"{name}: {other.label} and {first.label} lie on different grids: {difference}. "
            "Resample one of them."
        )
    if voxel_mm is None:
        assert affine is not None
        return shape, affine
    centred = np.diag([*voxel_mm, 1.0])
    centred[:3, 3] = -voxel_mm * (np.array(shape) - 1) / 2
    if affine is not None and not np.allclose(centred, affine, atol=1e-3):
        raise InputError(
            f"{name}: maps.voxel_mm centres the arrays on the origin, and {first.label} lies on another "
            "grid. Leave out maps.voxel_mm to put the arrays on that grid."
        )
    return shape, centred


def upright_grid(
    shape: tuple[int, ...], affine: Floats, size: Floats | None, name: str
) -> tuple[Floats, Floats, Ints, Ints]:
    """Lay a grid of boxes along the world's axes over the maps.

    Returns its origin and box size in m, the (n, 3) index of each box, and the flat index of the map voxel
    in which each lies. Maps that lie along the axes keep their voxels. Oblique ones are sampled twice as
    finely.
    """
    axes = affine[:, :3]
    if size is None:
        upright = ((np.abs(axes) > 1e-4 * np.abs(axes).max()).sum(axis=1) == 1).all()
        size = np.abs(axes).max(axis=1) / (1 if upright else 2)
    extent = np.abs(axes) @ shape
    counts = np.ceil(extent / size - 1e-2).clip(1)
    require_within(counts.prod(), MAX_VOXELS, f"{name}: voxels", "Set a larger voxel_mm.")
    require_memory(counts.prod() * _BYTES_PER_VOXEL, f"{name}: the phantom", "Set a larger voxel_mm.")
    origin = axes @ (np.array(shape) - 1) / 2 + affine[:, 3] - (counts - 1) * size / 2
    index = np.indices(tuple(counts.astype(int)), dtype=np.int32).reshape(3, -1).T
    source = np.rint((origin + index * size - affine[:, 3]) @ np.linalg.inv(axes).T).astype(int)
    inside = ((source >= 0) & (source < shape)).all(axis=1)
    return origin, size, index[inside], np.asarray(np.ravel_multi_index(tuple(source[inside].T), shape))
