"""The [maps] table of a phantom: images, arrays and numbers, as voxels along the world's axes."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from nibabel import Nifti2Image
from nibabel.spatialimages import SpatialImage
from pydantic import Field, WrapValidator, model_validator

from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.keys import AnyCase, KeyFault, Number, plausible, repeated
from seqsim.core.limits import MAX_VOXELS, require_within
from seqsim.core.tensors import to_six
from seqsim.core.units import MM, MM2_S
from seqsim.formats import phantom_tensors
from seqsim.formats.flow_keys import FlowKeys
from seqsim.formats.nifti import read_image
from seqsim.formats.phantom_folder import read_fit_folder, tissue_of
from seqsim.formats.phantom_grid import LoadedMap, common_grid, in_one_order, upright_grid
from seqsim.formats.phantom_tensors import IDENTITY, ORDERS, TensorAxes
from seqsim.formats.tissue_keys import RANGES, Diffusivity, Extent, in_si, require_not_si
from seqsim.phantom.voxels import Voxels

_OF_FIBRE = ("fa", "md_mm2_s", "v1")
"""The keys that together stand for a tensor."""
_VOLUMES = {"tensor_mm2_s": 6, "v1": 3}
"""The values in each voxel, where they are not one."""
_MOST_MENDED = 0.2
"""Noisy fits give some tensors a negative eigenvalue. A larger share means a wrong element order."""


@dataclass(frozen=True, eq=False)
class _InMemory:
    """An array or NiBabel image on its way through validation, which turns bare arrays into lists."""

    content: Any

    def __str__(self) -> str:
        return "the NiBabel image" if isinstance(self.content, SpatialImage) else "the array"


def with_maps_wrapped(value: Any, depth: int = 3) -> Any:
    """Copy a phantom's mapping, with its images and large arrays wrapped so that validation passes them on.

    An array of up to six numbers is a vector or one tensor, and stays as it is, as does a flow's gradient.
    `depth` counts the levels that are searched: the phantom, a list of tables, and a table.
    """
    if isinstance(value, Mapping) and depth:
        return {
            key: item if str(key).lower() in FlowKeys.model_fields else with_maps_wrapped(item, depth - 1)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple) and depth:
        return [with_maps_wrapped(item, depth - 1) for item in value]
    shape = getattr(value, "shape", ()) if hasattr(value, "__array__") else ()
    is_map = isinstance(value, SpatialImage) or len(shape) > 1 or math.prod(shape) > 6
    return _InMemory(value) if is_map else value


def _map_or_number(value: Any, check_number: Callable[[Any], Any]) -> Any:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    match value:
        case [[[*_], *_], *_]:
            raise ValueError("a map must be a file, a NiBabel image or a NumPy array, not nested lists.")
    return value if isinstance(value, _InMemory) else check_number(value)


_OR_MAP = WrapValidator(_map_or_number)


class MapsTable(FlowKeys):
    """A [maps] table. Each property is a number, a NIfTI file, a NiBabel image or an array.

    `voxel_mm` is the size of the arrays' voxels, and `center_mm` moves the centre of the grid. The tensors
    are `tensor_mm2_s`, or `fa` with `md_mm2_s` and `v1`, or those in the `folder` of a fit.
    """

    pd: Annotated[Number, RANGES["pd"], _OR_MAP] = 1.0
    """The proton density, where 1 is pure water."""
    t1_ms: Annotated[Number, RANGES["t1_ms"], _OR_MAP]
    """T1."""
    t2_ms: Annotated[Number, RANGES["t2_ms"], _OR_MAP]
    """T2."""
    t2_prime_ms: Annotated[Number, RANGES["t2_prime_ms"], _OR_MAP] = np.inf
    """T2′: the reversible decay, where 1/T2* = 1/T2 + 1/T2′."""
    b0_hz: Annotated[Number, RANGES["b0_hz"], _OR_MAP] = 0.0
    """A field offset."""
    b1: Annotated[Number, RANGES["b1"], _OR_MAP] = 1.0
    """The transmit field over its nominal value."""
    shift_ppm: Annotated[Number, RANGES["shift_ppm"], _OR_MAP] = 0.0
    """The chemical shift, such as −3.4 for fat."""
    tensor_mm2_s: Annotated[Diffusivity, _OR_MAP] | None = None
    """The diffusion tensor as xx, yy, zz, xy, xz, yz, with no element doubled. One number is an isotropic
    diffusivity."""
    fa: Annotated[Number, plausible(0, 1, "", {0.01: "per cent"}), _OR_MAP] | None = None
    """With `md_mm2_s` and `v1`, in place of the tensor: one whose two smaller eigenvalues are equal."""
    md_mm2_s: Annotated[Number, RANGES["tensor_mm2_s"], Field(ge=0), _OR_MAP] | None = None
    """The mean diffusivity, which cannot be negative. Voxels with an MD of 0 are empty."""
    v1: Annotated[list[Number], Field(min_length=3, max_length=3), _OR_MAP] | None = None
    """The direction of the largest eigenvalue."""
    folder: Path | None = None
    """In place of any tensor: the folder of a fit."""
    tensor_axes: Annotated[TensorAxes, AnyCase] | None = None
    """The axes of the tensor or of `v1`: "world"; "voxel", the image's own; or "fsl", which are those with
    the first reversed if the affine's determinant is positive. By default they are inferred."""
    tensor_order: Annotated[Literal["mrtrix", "fsl", "dipy"], AnyCase] = "mrtrix"
    """The order of the tensor's elements. "mrtrix" is xx, yy, zz, xy, xz, yz. It says nothing of the axes."""
    center_mm: Annotated[list[Number], repeated(3)] | None = None
    """Moves the maps' centre to this place."""
    voxel_mm: Extent | None = None
    """The size of the voxels of maps that are NumPy arrays."""

    @model_validator(mode="after")
    def _one_source_of_tensors(self) -> Self:
        absent = [key for key in _OF_FIBRE if getattr(self, key) is None]
        sources = (self.tensor_mm2_s is not None) + (self.folder is not None) + (len(absent) < 3)
        if not sources:
            raise KeyFault("tensor_mm2_s", "is missing. Or give fa with md_mm2_s and v1, or a fit's folder.")
        if sources > 1:
            raise ValueError("give only one of tensor_mm2_s, fa with md_mm2_s and v1, and folder.")
        if 0 < len(absent) < 3:
            raise KeyFault(absent[0], "is missing: fa, md_mm2_s and v1 go together.")
        if self.folder is not None and {"tensor_order", "tensor_axes"} & self.model_fields_set:
            raise ValueError("a folder tells its own tensor_order and tensor_axes. Leave them out.")
        return self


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
    tables = [table if table.folder is None else _with_fit(table, folder, name) for table in tables]
    stored = _load_maps(tables, folder, name)
    maps = in_one_order(stored)
    shape, grid = common_grid(list(maps.values()), _array_voxel_mm(tables, maps, name, size), name)
    count, affine = math.prod(shape), grid[:3] * MM
    if centre := next((table.center_mm for table in tables if table.center_mm), None):
        affine[:, 3] = np.array(centre) * MM - affine[:, :3] @ (np.array(shape) - 1) / 2
    origin, size, index, source = upright_grid(shape, affine, size, name)
    parts, flows = [], [table.flow(affine @ np.r_[(np.array(shape) - 1) / 2, 1]) for table in tables]
    for table in tables:
        scalars = (key for key in RANGES if key != "tensor_mm2_s")
        values = {key: _values(table, key, maps, count, name)[source] for key in scalars}
        tensor = _tensors(table, maps, count, name)[source]
        values["pd"] = _outside_emptied(values["pd"], tensor, table, name)
        values["tensor_mm2_s"] = phantom_tensors.in_world(tensor, *_axes(table, stored, grid, name))
        kept = _usable(values, name)
        values = {key: column[kept] for key, column in values.items()}
        _require_plausible(values, table, name)
        tensor = _semi_definite(values["tensor_mm2_s"], f"{name}: maps.tensor_mm2_s") * MM2_S
        parts.append(Voxels(origin, size, index[kept], tensor=tensor.astype(np.float32), **in_si(values)))
    if not sum(map(len, parts)):
        raise InputError(f"{name}: no voxel has a proton density and relaxation times above 0.")
    return Voxels.joined([part.flowing(flows, number) for number, part in enumerate(parts)])


def _with_fit(table: MapsTable, folder: Path, name: str) -> MapsTable:
    """Replace a table's `folder` by the tensors in it. Unless the table has a `pd`, S0 stands for that."""
    maps = read_fit_folder(folder / str(table.folder).replace("\\", "/"))
    has_map = isinstance(table.pd, str | _InMemory)
    tensor, pd = tissue_of(maps, not has_map, name)
    images = {"tensor_mm2_s": np.where(pd[..., None] > 0, tensor, np.nan)}
    if not has_map:
        images["pd"] = table.pd * (pd > 0) if "pd" in table.model_fields_set else pd
    return table.model_copy(
        update={key: _InMemory(Nifti2Image(data, maps.affine)) for key, data in images.items()}
    )


def _load_maps(tables: Sequence[MapsTable], folder: Path, name: str) -> dict[Any, LoadedMap]:
    """Every map, under the value that stands for it in its table."""
    maps: dict[Any, LoadedMap] = {}
    for key, given in ((key, getattr(table, key)) for table in tables for key in (*RANGES, *_OF_FIBRE)):
        if isinstance(given, str) and given not in maps:
            path = folder / given.replace("\\", "/")
            maps[given] = LoadedMap(given, *read_image(path), path)
        elif isinstance(given, _InMemory):
            maps[given] = _from_memory(given.content, key, f"{name}: maps.{key}")
    if not maps:
        raise InputError(f"{name}: [maps] names no NIfTI file or array, so it has no grid. Use a [[region]].")
    return maps


def _from_memory(content: Any, key: str, place: str) -> LoadedMap:
    file = None
    if isinstance(content, SpatialImage):
        (data, affine), file = read_image(content, place), content.get_filename()
    else:
        data, affine = np.asanyarray(content), None
        is_tensor = key == "tensor_mm2_s"
        last_axes = [(3,)] if key == "v1" else [(), (1,), *[(6,), (3, 3)] * is_tensor]
        if data.ndim < 3 or not data.size or data.shape[3:] not in last_axes:
            shapes = {"tensor_mm2_s": "(X, Y, Z, 6), (X, Y, Z, 3, 3) or (X, Y, Z)", "v1": "(X, Y, Z, 3)"}.get(
                key, "(X, Y, Z)"
            )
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
    return LoadedMap(f"maps.{key}", data, affine, Path(file) if file else None)


def _is_symmetric(matrices: Floats) -> bool:
    finite = matrices[np.isfinite(matrices).all(axis=(-2, -1))]
    return bool((np.abs(finite - finite.mT) <= 1e-3 * np.abs(finite).max(axis=(1, 2), keepdims=True)).all())


def _array_voxel_mm(
    tables: Sequence[MapsTable], maps: dict[Any, LoadedMap], name: str, size: Floats | None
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


def _values(table: MapsTable, key: str, maps: dict[Any, LoadedMap], count: int, name: str) -> Floats:
    """One key in each of the `count` map voxels: (count,), or (count, 6) for the tensor and 3 for V1."""
    given, volumes = getattr(table, key), _VOLUMES.get(key, 1)
    if not isinstance(given, str | _InMemory):
        return np.broadcast_to(np.asarray(given, np.float32), (count, volumes) if volumes > 1 else count)
    data = np.asarray(maps[given].data, np.float32).reshape(count, -1)
    if data.shape[1] == volumes == 6:
        return data[:, ORDERS[table.tensor_order]]
    if data.shape[1] == volumes:
        return data if volumes > 1 else data[:, 0]
    if volumes == 6 and data.shape[1] in (1, 9):
        return data * IDENTITY if data.shape[1] == 1 else to_six(data.reshape(-1, 3, 3))
    raise InputError(f"{name}: maps.{key}: {given} has {data.shape[1]} volumes, and needs {volumes}.")


def _tensors(table: MapsTable, maps: dict[Any, LoadedMap], count: int, name: str) -> Floats:
    """The tensor of each map voxel, (count, 6) in mm²/s and the table's own axes. Infinity becomes NaN."""
    if table.tensor_mm2_s is not None:
        tensor = _values(table, "tensor_mm2_s", maps, count, name)
        return np.where(np.isfinite(tensor), tensor, np.nan)
    fa, md, v1 = (_values(table, key, maps, count, name) for key in _OF_FIBRE)
    if (positive := md[md > 0]).size:
        try:
            require_not_si(RANGES["tensor_mm2_s"].func(float(np.median(positive))))
        except ValueError as error:
            raise InputError(
                f"{name}: maps.md_mm2_s: {table.md_mm2_s}, judged by its median: {error}"
            ) from None
    return phantom_tensors.cylindrical(fa, md, v1, f"{name}: maps.fa")


def _axes(
    table: MapsTable, stored: dict[Any, LoadedMap], grid: Floats, name: str
) -> tuple[TensorAxes, Floats]:
    """The axes of a table's tensors, and the affine to which they refer: their image's, or the `grid`'s."""
    key = "tensor_mm2_s" if table.v1 is None else "v1"
    loaded = stored[given] if isinstance(given := getattr(table, key), str | _InMemory) else None
    if loaded is None or loaded.affine is None:
        if table.tensor_axes == "fsl" and all(other.affine is None for other in stored.values()):
            raise InputError(
                f"{name}: maps.tensor_axes: FSL's axes depend on an image's affine, and an array has none. "
                f"Give {key} as a file or a NiBabel image."
            )
        return table.tensor_axes or "world", grid
    if table.tensor_axes is not None:
        return table.tensor_axes, loaded.affine
    place, volumes = f"{name}: maps.{key}: {given}", math.prod(loaded.data.shape[3:])
    if key == "v1":
        return phantom_tensors.assumed_vector_axes(
            loaded.data.reshape(-1, 3), loaded.file, place
        ), loaded.affine
    order = table.tensor_order if volumes > 1 else "mrtrix"
    return phantom_tensors.assumed_tensor_axes(order, loaded.file, place), loaded.affine


def _outside_emptied(pd: Floats, tensor: Floats, table: MapsTable, name: str) -> Floats:
    """Fits are 0 outside their mask. An MD of 0 empties a voxel, but a tensor of 0 still gives signal."""
    still = ~tensor.any(axis=1)
    if isinstance(table.md_mm2_s, str | _InMemory):
        return np.where(still, 0, pd)
    if not isinstance(table.pd, str | _InMemory) and table.pd and 0 < still.sum() < still.size:
        warn(
            f"{name}: {still.mean():.0%} of the voxels have a tensor of 0, and give signal without "
            "diffusion. If they lie outside the object, give its mask as pd."
        )
    return pd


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
    mended, negative = phantom_tensors.without_negative_eigenvalues(tensor)
    if not negative:
        return tensor
    count = f"{negative} of {len(tensor)} tensors are not positive semi-definite"
    if negative > _MOST_MENDED * len(tensor):
        raise InputError(
            f"{place}: {count}. The order is xx, yy, zz, xy, xz, yz. For a map, tensor_order can choose "
            "'fsl' or 'dipy'. If they are fits to noise, give a pd map that is 0 outside the object."
        )
    warn(f"{place}: {count}. Their negative eigenvalues are set to 0.")
    return mended
