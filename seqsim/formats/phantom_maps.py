"""The [maps] table of a phantom: images, arrays and numbers, as voxels along the world's axes."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from nibabel.spatialimages import SpatialImage
from pydantic import WrapValidator

from seqsim.core.arrays import Array, Floats, Ints
from seqsim.core.errors import InputError, warn
from seqsim.core.keys import AnyCase, KeyTable, Number, repeated
from seqsim.core.limits import MAX_VOXELS, require_memory, require_within
from seqsim.core.tensors import to_matrix, to_six
from seqsim.core.units import MM, MM2_S
from seqsim.formats.nifti import read_image
from seqsim.formats.tissue_keys import RANGES, Diffusivity, Extent, in_si, require_not_si
from seqsim.phantom.voxels import Voxels

_ORDERS = {"mrtrix": [0, 1, 2, 3, 4, 5], "fsl": [0, 3, 5, 1, 2, 4], "dipy": [0, 2, 5, 1, 3, 4]}
"""Where xx, yy, zz, xy, xz, yz stand in each program's order."""
_MOST_MENDED = 0.2
"""Noisy fits give some tensors a negative eigenvalue. A larger share means a wrong element order."""
_BYTES_PER_VOXEL = 300


@dataclass(frozen=True, eq=False)
class _InMemory:
    """An array or NiBabel image on its way through validation, which turns bare arrays into lists."""

    content: Any

    def __str__(self) -> str:
        return "the NiBabel image" if isinstance(self.content, SpatialImage) else "the array"


class _LoadedMap(NamedTuple):
    label: str
    """What messages call it."""
    data: Array
    affine: Floats | None
    """Voxel to world in mm. An array has none."""


def with_maps_wrapped(value: Any, depth: int = 3) -> Any:
    """Copy a phantom's mapping, with its images and large arrays wrapped so that validation passes them on.

    An array of up to six numbers is a vector or one tensor, and stays as it is. `depth` counts the levels
    that are searched: the phantom, a list of tables, and a table.
    """
    if isinstance(value, Mapping) and depth:
        return {key: with_maps_wrapped(item, depth - 1) for key, item in value.items()}
    if isinstance(value, list | tuple) and depth:
        return [with_maps_wrapped(item, depth - 1) for item in value]
    shape = getattr(value, "shape", ()) if hasattr(value, "__array__") else ()
    is_map = isinstance(value, SpatialImage) or len(shape) > 1 or math.prod(shape) > 6
    return _InMemory(value) if is_map else value


def _map_or_number(value: Any, check_number: Callable[[Any], Any]) -> Any:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, _InMemory) else check_number(value)


_OR_MAP = WrapValidator(_map_or_number)


class MapsTable(KeyTable):
    """A [maps] table. Each property is a number, a NIfTI file, a NiBabel image or an array.

    `voxel_mm` is the size of the arrays' voxels, and `center_mm` moves the centre of the grid.
    """

    pd: Annotated[Number, RANGES["pd"], _OR_MAP] = 1.0
    t1_ms: Annotated[Number, RANGES["t1_ms"], _OR_MAP]
    t2_ms: Annotated[Number, RANGES["t2_ms"], _OR_MAP]
    t2_prime_ms: Annotated[Number, RANGES["t2_prime_ms"], _OR_MAP] = np.inf
    b0_hz: Annotated[Number, RANGES["b0_hz"], _OR_MAP] = 0.0
    b1: Annotated[Number, RANGES["b1"], _OR_MAP] = 1.0
    shift_ppm: Annotated[Number, RANGES["shift_ppm"], _OR_MAP] = 0.0
    tensor_mm2_s: Annotated[Diffusivity, _OR_MAP]
    tensor_order: Annotated[Literal["mrtrix", "fsl", "dipy"], AnyCase] = "mrtrix"
    center_mm: Annotated[list[Number], repeated(3)] | None = None
    voxel_mm: Extent | None = None


def voxels_from_maps(tables: Sequence[MapsTable], folder: Path, name: str, size: Floats | None) -> Voxels:
    """Turn [maps] tables into voxels.

    Parameters
    ----------
    tables
        One for each compartment. All their maps share one grid.
    folder
        Where relative file names start.
    name
        What messages call the phantom.
    size
        (3,) in m: the phantom's own `voxel_mm`, to which the maps are resampled. It is also the size of the
        arrays' voxels, if nothing else gives that.
    """
    maps = _load_maps(tables, folder, name)
    shape, affine = _common_grid(list(maps.values()), _array_voxel_mm(tables, maps, name, size), name)
    affine = affine[:3] * MM
    if centre := next((table.center_mm for table in tables if table.center_mm), None):
        affine[:, 3] = np.array(centre) * MM - affine[:, :3] @ (np.array(shape) - 1) / 2
    origin, size, index, source = _upright_grid(shape, affine, size, name)
    parts = []
    for table in tables:
        values = {key: _values(table, key, maps, int(np.prod(shape)), name)[source] for key in RANGES}
        kept = _usable(values, name)
        values = {key: column[kept] for key, column in values.items()}
        _require_plausible(values, table, name)
        tensor = _semi_definite(values["tensor_mm2_s"], f"{name}: maps.tensor_mm2_s") * MM2_S
        parts.append(Voxels(origin, size, index[kept], tensor=tensor.astype(np.float32), **in_si(values)))
    if not sum(map(len, parts)):
        raise InputError(f"{name}: no voxel has a proton density and relaxation times above 0.")
    return Voxels.joined(parts)


def _load_maps(tables: Sequence[MapsTable], folder: Path, name: str) -> dict[Any, _LoadedMap]:
    """Every map, under the value that stands for it in its table."""
    maps: dict[Any, _LoadedMap] = {}
    for key, given in ((key, getattr(table, key)) for table in tables for key in RANGES):
        if isinstance(given, str) and given not in maps:
            maps[given] = _LoadedMap(given, *read_image(folder / given.replace("\\", "/")))
        elif isinstance(given, _InMemory):
            maps[given] = _from_memory(given.content, key, f"{name}: maps.{key}")
    if not maps:
        raise InputError(f"{name}: [maps] names no NIfTI file or array, so it has no grid. Use a [[region]].")
    return maps


def _from_memory(content: Any, key: str, place: str) -> _LoadedMap:
    if isinstance(content, SpatialImage):
        data, affine = read_image(content, place)
    else:
        data, affine = np.asanyarray(content), None
        is_tensor = key == "tensor_mm2_s"
        if data.ndim < 3 or not data.size or data.shape[3:] not in [(), (1,), *[(6,), (3, 3)] * is_tensor]:
            shapes = "(X, Y, Z, 6), (X, Y, Z, 3, 3) or (X, Y, Z)" if is_tensor else "(X, Y, Z)"
            raise InputError(
                f"{place}: an array must have the shape {shapes}, not {data.shape}. For one slice Z is 1."
                + " One tensor for all voxels is six numbers." * is_tensor
            )
        require_within(math.prod(data.shape[:3]), MAX_VOXELS, f"{place}: voxels")
    if data.dtype.kind not in "biuf":
        raise InputError(f"{place}: a map must hold real numbers, not {data.dtype}.")
    with np.errstate(over="ignore"):
        data = np.ma.filled(data.astype(np.float32, copy=False), np.nan)
    if data.shape[3:] == (3, 3) and not _is_symmetric(data):
        raise InputError(f"{place}: its 3 × 3 matrices are not symmetric, so they are not diffusion tensors.")
    return _LoadedMap(f"maps.{key}", data, affine)


def _is_symmetric(matrices: Floats) -> bool:
    finite = matrices[np.isfinite(matrices).all(axis=(-2, -1))]
    return bool((np.abs(finite - finite.mT) <= 1e-3 * np.abs(finite).max(axis=(1, 2), keepdims=True)).all())


def _array_voxel_mm(
    tables: Sequence[MapsTable], maps: dict[Any, _LoadedMap], name: str, size: Floats | None
) -> Floats | None:
    """The size of the arrays' voxels, or None if an image gives the grid."""
    stated = {tuple(table.voxel_mm) for table in tables if table.voxel_mm}
    is_array = [loaded.affine is None for loaded in maps.values()]
    if len(stated) > 1:
        raise InputError(f"{name}: the [[maps]] tables share one grid, but their voxel_mm differ.")
    if stated and not any(is_array):
        raise InputError(
            f"{name}: maps.voxel_mm is the voxel size of arrays, and images state their own. "
            "To resample them, set voxel_mm at the top of the phantom."
        )
    if stated:
        return np.array(stated.pop())
    if not all(is_array):
        return None
    if size is None:
        raise InputError(f"{name}: maps given as arrays need voxel_mm, the size of their voxels.")
    return size / MM


def _common_grid(
    maps: list[_LoadedMap], voxel_mm: Floats | None, name: str
) -> tuple[tuple[int, ...], Floats]:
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


def _upright_grid(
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


def _values(table: MapsTable, key: str, maps: dict[Any, _LoadedMap], count: int, name: str) -> Floats:
    """One property in each of the `count` map voxels: (count,), or (count, 6) for the tensor."""
    given, is_tensor = getattr(table, key), key == "tensor_mm2_s"
    if not isinstance(given, str | _InMemory):
        return np.broadcast_to(np.asarray(given, np.float32), (count, 6) if is_tensor else count)
    data = np.asarray(maps[given].data, np.float32).reshape(count, -1)
    if data.shape[1] == 1:
        return data * np.array([1, 1, 1, 0, 0, 0], np.float32) if is_tensor else data[:, 0]
    if is_tensor and data.shape[1] in (6, 9):
        return data[:, _ORDERS[table.tensor_order]] if data.shape[1] == 6 else to_six(data.reshape(-1, 3, 3))
    raise InputError(
        f"{name}: maps.{key}: {given} has {data.shape[1]} volumes, and needs {6 if is_tensor else 1}."
    )


def _usable(values: dict[str, Floats], name: str) -> Array:
    """Mark the voxels that have protons and finite properties. Maps are often 0 or NaN outside the object."""
    filled = values["pd"] != 0
    known = np.isfinite(values["tensor_mm2_s"]).all(axis=1)
    for key, column in values.items():
        if column.ndim == 1:
            known &= column > 0 if key.endswith("_ms") else np.isfinite(column)
    if lost := np.count_nonzero(filled & ~known):
        warn(f"{name}: {lost} voxels hold NaN or a relaxation time of 0, and are left empty.")
    return np.asarray(filled & known)


def _require_plausible(values: dict[str, Floats], table: MapsTable, name: str) -> None:
    """Judge a map by its median, which finds a wrong unit and forgives a fit's outliers."""
    for key, column in values.items():
        given = getattr(table, key)
        if isinstance(given, str | _InMemory) and (sizes := np.abs(column[column != 0])).size:
            typical = float(np.median(column.max(axis=1)[column.any(axis=1)] if column.ndim == 2 else sizes))
            try:
                RANGES[key].func(typical)
                if column.ndim == 2:
                    require_not_si(typical)
                elif key in ("pd", "b1") and column.min() < 0:
                    raise ValueError("it has negative values.")
            except ValueError as error:
                raise InputError(f"{name}: maps.{key}: {given}, judged by its median: {error}") from None


def _semi_definite(tensor: Floats, place: str) -> Floats:
    """Set the negative eigenvalues of (n, 6) tensors to 0, with a warning, or refuse if they are many."""
    values, vectors = np.linalg.eigh(to_matrix(tensor))
    negative = values[:, 0] < -1e-4 * np.abs(values[:, 2])
    if not negative.any():
        return tensor
    count = f"{negative.sum()} of {len(tensor)} tensors are not positive semi-definite"
    if negative.mean() > _MOST_MENDED:
        raise InputError(
            f"{place}: {count}. The order is xx, yy, zz, xy, xz, yz. For a map, tensor_order can choose "
            "'fsl' or 'dipy'. If they are fits to noise, give a pd map that is 0 outside the object."
        )
    warn(f"{place}: {count}. Their negative eigenvalues are set to 0.")
    return to_six((vectors * values.clip(0)[:, None]) @ vectors.transpose(0, 2, 1))
