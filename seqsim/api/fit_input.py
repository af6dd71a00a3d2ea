"""What `seqsim.fit` works on: images with their b-matrices in world axes, and masks on their grid."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from nibabel.spatialimages import SpatialImage

from seqsim.api.arguments import as_array
from seqsim.api.fit_tables import (
    b_matrices_from,
    describe,
    place_of,
    require_unscaled,
    with_b_deltas_beside,
    with_files_beside,
)
from seqsim.api.fit_volumes import included, rows_for
from seqsim.core.arrays import Array, Bools, Floats, Ints
from seqsim.core.errors import InputError
from seqsim.formats.grids import in_order_of
from seqsim.formats.nifti import image_stem, read_image, require_affine
from seqsim.formats.tables.b_matrices import checked_b_matrices
from seqsim.schemes import Table

File = str | PathLike[str]
Mask = File | SpatialImage | Array


class DiffusionImages(Protocol):
    """Images in memory that carry their b-matrices, such as the result of `seqsim.recon`."""

    @property
    def data(self) -> Array:
        """The images, (X, Y, Z, N)."""

    @property
    def affine(self) -> Floats:
        """The (4, 4) matrix from voxel indices to world coordinates in mm."""

    @property
    def b_matrices_s_mm2(self) -> Floats:
        """The b-matrices, (N, 6) in world axes, with leading axes if they vary over the image."""


@dataclass(frozen=True)
class FitInput:
    """Diffusion images and their b-matrices, in one form whatever they came from.

    Attributes
    ----------
    data
        (X, Y, Z, N). An array with fewer spatial axes has gained axes of length 1.
    shape
        The spatial shape as it was given, which the maps also have.
    affine
        (4, 4), from voxel indices to world coordinates in mm. None for a plain array.
    b
        (..., N, 6) in s/m² and world axes.
    sources
        What the images and tables came from, under their keys in `fit.json`.
    table
        The directions and b-values, if the b-matrices were made from them.
    left_out
        The indices of the volumes that were given and are not in `data`.
    reconstructed
        Whether `seqsim.recon` made the images. Their maps are then written on the grid of its files.
    place
        What messages call the table, if one was given.
    """

    data: Array
    shape: tuple[int, ...]
    affine: Floats | None
    b: Floats
    sources: dict[str, str]
    table: Table | None = None
    left_out: tuple[int, ...] = ()
    reconstructed: bool = False
    place: str = ""

    def region(self, source: Mask, role: str) -> Bools:
        """Return the (X, Y, Z) non-zero voxels of a mask on this grid. Messages call it `role`."""
        grid, affine = self.data.shape[:3], None
        if isinstance(source, str | PathLike):
            role, (values, affine) = str(source), read_image(Path(source))
        elif isinstance(source, SpatialImage):
            values, affine = read_image(source, role)
        else:
            values = source
        shape = values.shape
        if affine is not None and self.affine is not None:
            values, affine = in_order_of(values, affine, self.affine)
        if values.shape not in (self.shape, grid, (*grid, 1), (*grid, 1, 1)):
            if shape[:3] == grid != values.shape[:3]:
                raise InputError(f"{role} is on another grid: its axes differ from the image's. Resample it.")
            raise InputError(f"{role} has the shape {shape}, and the image {self.shape}.")
        if affine is not None and self.affine is not None and not np.allclose(affine, self.affine, atol=0.01):
            raise InputError(f"{role} is on another grid: its affine differs from the image's. Resample it.")
        inside = np.nan_to_num(values).reshape(grid) != 0
        if not inside.any():
            raise InputError(f"{role} is empty: all its voxels are zero.")
        return np.asarray(inside)


def load_input(
    images: File | SpatialImage | DiffusionImages | Array,
    tables: dict[str, Any],
    exclude: Sequence[int] = (),
    scaling: bool = False,
    isotropic: bool = False,
) -> FitInput:
    """Load the images, and the `tables` of `fit`: "bval", "bvec", "bdelta", "bmatrix" and "table".

    `exclude` and `scaling` are its `exclude` and `bvalue_scaling`. `isotropic` is as for `b_matrices_from`.
    """
    tables = {
        role: Path(table) if isinstance(table, str | PathLike) else table
        for role, table in tables.items()
        if table is not None
    }
    if not isinstance(images, str | PathLike | SpatialImage | np.ndarray):
        if tables:
            raise InputError(
                f"These images carry their own b-matrices. Leave out {', '.join(tables)}, "
                "or give only their data."
            )
        require_unscaled(scaling, "the images")
        return _with_own_b_matrices(images, exclude)
    if len(roles := [role for role in tables if role != "bdelta"]) > 1 and set(roles) != {"bval", "bvec"}:
        raise InputError(f"Give bval with bvec, or bmatrix, or table, but not {' with '.join(roles)}.")
    if "bdelta" in tables and "bmatrix" in tables:
        raise InputError("Full b-matrices hold their own shapes. Leave out bdelta.")
    sources, affine, stem = {}, None, None
    if isinstance(images, np.ndarray):
        name, data = "The array", _volumes_fourth(images)
        if not 1 <= data.ndim <= 4 or not data.size:
            raise InputError(
                f"The array has the shape {data.shape}. It needs up to three spatial axes, then the volumes."
            )
    elif isinstance(images, SpatialImage):
        name, (data, affine) = "The image", read_image(images)
        data = _series(data, name)
    else:
        name, (data, affine) = str(Path(images)), read_image(Path(images))
        data, stem = _series(data, name), image_stem(Path(images))
        sources, tables = {"image": name}, with_files_beside(tables, stem)
    tables = with_b_deltas_beside(tables, stem)
    b, table, kept = b_matrices_from(tables, data, affine, name, exclude, scaling, isotropic)
    added = tuple(range(data.ndim - 4 - 1, -1))  # just in front of the volumes
    if b.ndim > 2:
        b = np.expand_dims(b, tuple(axis - 1 for axis in added))
    sources |= {role: describe(given) for role, given in tables.items()}
    scan = FitInput(np.expand_dims(data, added), data.shape[:-1], affine, b, sources, table)
    return _only(kept, replace(scan, place=place_of(tables)))


def _only(kept: Ints, scan: FitInput) -> FitInput:
    """Drop the other volumes from the data. The b-matrices are those of `kept` already."""
    left_out = np.setdiff1d(np.arange(scan.data.shape[3]), kept)
    return (
        replace(scan, data=scan.data[..., kept], left_out=tuple(left_out.tolist())) if len(left_out) else scan
    )


def _with_own_b_matrices(images: DiffusionImages, exclude: Sequence[int]) -> FitInput:
    data = _series(as_array(images.data, "The images' data", real=False), "The data")
    affine = as_array(images.affine, "The images' affine").astype(float)
    b = as_array(images.b_matrices_s_mm2, "b_matrices_s_mm2")
    require_affine(affine, "The images")
    if b.ndim < 2 or b.shape[-1] != 6 or not b.size:
        raise InputError(f"b_matrices_s_mm2 must have the shape (..., N, 6), not {b.shape}.")
    b, kept = checked_b_matrices(b, lambda n: f"Volume {n + 1}"), included(data.shape[3], exclude)
    b = b[..., rows_for(kept, b.shape[-2], data.shape, "The data", "b_matrices_s_mm2"), :]
    # Reconstruction is slow to import, and none of its results can exist before it is.
    recon = sys.modules.get("seqsim.api.recon")
    ours = recon is not None and isinstance(images, recon.Images)
    return _only(kept, FitInput(data, data.shape[:3], affine, b, {}, reconstructed=ours))


def _volumes_fourth(data: Array) -> Array:
    """NIfTI keeps its fourth axis for time, so ITK and others store volumes as (X, Y, Z, 1, N)."""
    return data.reshape(*data.shape[:3], -1) if data.ndim == 5 and data.size and 1 in data.shape[3:] else data


def _series(data: Array, place: str) -> Array:
    data = _volumes_fourth(data)
    if data.ndim != 4 or not data.size:
        raise InputError(
            f"{place} has the shape {data.shape}. A diffusion series has four axes, volumes last."
        )
    return data
