"""The b-matrices for `seqsim.fit`, in world axes, from files, arrays or a `Scheme`.

A .bvec file follows FSL's rule, an array of vectors is in the axes of the images' array, and everything
else is in world axes. A plain array of images has no affine, and its own axes count as the world's.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from seqsim.api.fit_volumes import included, measured, rows_for
from seqsim.api.scheme import Scheme, is_fsl_name
from seqsim.core.arrays import Array, Floats, Ints
from seqsim.core.errors import InputError, warn
from seqsim.core.tensors import to_six
from seqsim.core.units import S_MM2
from seqsim.estimator.shapes import axisymmetric, is_linear
from seqsim.formats import tables
from seqsim.formats.finding import is_present
from seqsim.formats.tables.b_deltas import checked_b_deltas
from seqsim.formats.tables.b_matrices import checked_b_matrices
from seqsim.formats.tables.checks import SCALING_OPTION, is_unit, require_plausible_b
from seqsim.formats.tables.entries import TableEntries
from seqsim.formats.tables.fsl import fsl_axes, fsl_entries, fsl_vectors, read_b_values
from seqsim.formats.tables.rows import parse_rows, table_text
from seqsim.schemes import Table

_ISOTROPIC = to_six(np.eye(3) / 3)
_NO_AXIS = 0.05
"""A b-tensor whose b-delta is nearer to 0 needs no vector."""


def with_files_beside(given: dict[str, Any], stem: Path) -> dict[str, Any]:
    """Look beside the image for what was not given: full b-matrices, else FSL's pair, else MRtrix's table."""
    if "bmatrix" in given or "table" in given:
        return given
    if not given and (found := tables.find_b_matrices(stem)):
        return {"bmatrix": found}
    pair = {kind: given[kind] if kind in given else tables.find_fsl(stem, kind) for kind in ("bval", "bvec")}
    if not (absent := [f"{stem.name}.{kind}" for kind, source in pair.items() if source is None]):
        return pair | given
    if set(given) <= {"bdelta"} and is_present(mrtrix := Path(f"{stem}.b")):
        return {"table": mrtrix} | given
    raise InputError(
        f"No {' or '.join(absent)} lies beside the image in {stem.parent.resolve()}. "
        "Name the tables with --bval and --bvec, --bmatrix or --table."
    )


def with_b_deltas_beside(given: dict[str, Any], stem: Path | None) -> dict[str, Any]:
    """Add any b-deltas that lie beside a table of vectors, or beside the image with this `stem`."""
    if "bdelta" in given or "bmatrix" in given:
        return given
    stems = [source.with_suffix("") for source in given.values() if isinstance(source, Path) and source.name]
    found = (tables.find_b_deltas(each) for each in (*stems, stem) if each)
    return given | {"bdelta": path} if (path := next(filter(None, found), None)) else given


def describe(source: Path | Scheme | Floats) -> str:
    """Name the source of a table for `fit.json`."""
    if isinstance(source, Scheme):
        return f"scheme {source.name}"
    return str(source) if isinstance(source, Path) else "array"


def b_matrices_from(
    given: dict[str, Any],
    data: Array,
    affine: Floats | None,
    name: str,
    exclude: Sequence[int],
    scaling: bool,
    isotropic: bool = False,
) -> tuple[Floats, Table | None, Ints]:
    """Make the b-matrices of a series of images.

    Parameters
    ----------
    given
        "bval" with "bvec", or "bmatrix", or "table". Each is a path, an array or a `Scheme`. "bdelta" may
        go with the vectors.
    data, affine, name
        The images with the volumes last, their affine in mm (None for a plain array), and what messages call
        them.
    exclude, scaling
        As `exclude` and `bvalue_scaling` of `fit`.
    isotropic
        Whether the model has one diffusivity. A low b without a direction is then kept as an isotropic
        weighting, and so is any b in a series of trace images.

    Returns
    -------
    b
        (..., N, 6) in s/m² and world axes.
    table
        The directions and b-values, unless full b-matrices were given. With b-deltas, only the linear
        b-tensors have a direction.
    kept
        (N,) the indices of the volumes to which they belong.
    """
    if not ({"bval", "bvec"} <= set(given) or "bmatrix" in given or "table" in given):
        raise InputError(f"{name} has no b-values of its own. Give bval with bvec, or bmatrix, or table.")
    place = place_of(given)
    kept = included(data.shape[-1], exclude)
    if "bmatrix" in given:
        require_unscaled(scaling, place)
        b = _full_matrices(given["bmatrix"], affine)
        return b[..., rows_for(kept, b.shape[-2], data.shape, name, place), :], None, kept
    entries = (
        _table(given["table"], affine) if "table" in given else _pair(given["bval"], given["bvec"], affine)
    )
    if entries.b is None:
        entries.table()  # a fault in the directions comes first
        raise InputError(f"{place} has no b-values. Add them: seqsim scheme FILE --b 1000 -o dwi.b")
    entries = entries.take(rows_for(kept, len(entries), data.shape, name, place))
    deltas = np.ones(data.shape[-1])
    if (shapes := given.get("bdelta", entries.deltas)) is not None:
        deltas[kept] = _b_deltas(shapes, kept, data.shape, name)
        # Any axis will do for a sphere. Without one it would be left out as a derived image.
        free = (np.abs(deltas[kept]) < _NO_AXIS) & ~np.nan_to_num(entries.vectors).any(axis=1) & (not scaling)
        deltas[kept[free]] = 0
        entries = replace(entries, vectors=np.where(free[:, None], [1.0, 0, 0], entries.vectors))
    stated, undirected = np.zeros(data.shape[-1]), ~np.nan_to_num(entries.vectors).any(axis=1)
    if isotropic and not scaling and entries.b is not None:
        require_plausible_b(entries.b, entries.b_place or entries.place)
        stated[kept] = entries.b * undirected
        if undirected.all():
            warn(f"{place}: no volume has a direction, so each is taken as trace-weighted.")
            return np.outer(stated[kept], _ISOTROPIC), None, kept
    if undirected.all():
        entries.table()  # refuses, before all but the unweighted are left out as derived
    table, kept = measured(entries, data, kept, scaling, place)
    assert table.b is not None
    b = axisymmetric(table.b, deltas[kept], table.directions) + np.outer(stated[kept], _ISOTROPIC)
    return b, Table(table.directions * is_linear(b)[:, None], table.b), kept


def place_of(given: dict[str, Any]) -> str:
    """Return what messages call the tables that were given."""
    return " with ".join(role if isinstance(s, np.ndarray) else describe(s) for role, s in given.items())


def require_unscaled(scaling: bool, place: str) -> None:
    """Refuse to scale the full b-matrices that come from `place`."""
    if scaling:
        raise InputError(
            f"{SCALING_OPTION} acts on a table of vectors, and full b-matrices come from {place}."
        )


def _b_deltas(source: Path | Floats, kept: Ints, shape: tuple[int, ...], name: str) -> Floats:
    """Those of the volumes `kept`. A single one holds for all."""
    is_file = isinstance(source, Path)
    values = tables.read_b_deltas(source) if isinstance(source, Path) else checked_b_deltas(source, "bdelta")
    if len(values) == 1:
        return values
    return np.asarray(values[rows_for(kept, len(values), shape, name, str(source) if is_file else "bdelta")])


def _full_matrices(source: Path | Floats, affine: Floats | None) -> Floats:
    if isinstance(source, Path):
        return tables.read_b_matrices(source, affine)
    if source.ndim > 2 and source.shape[-2:] == (3, 3):
        if not np.allclose(source, source.mT, rtol=1e-3, atol=0.01, equal_nan=True):
            raise InputError("bmatrix: its 3 × 3 matrices are not symmetric.")
        source = to_six(source)
    if source.ndim < 2 or source.shape[-1] != 6 or not source.size:
        raise InputError(f"bmatrix must have the shape (..., N, 6) or (..., N, 3, 3), not {source.shape}.")
    return checked_b_matrices(source, lambda volume: f"bmatrix, volume {volume + 1}")


def _table(source: Path | Scheme, affine: Floats | None) -> TableEntries:
    if isinstance(source, Path):
        if is_fsl_name(source.name):
            _require_affine_for_fsl(source, affine)
        return tables.read_entries(source, affine=affine, shaped=True)
    if source._in_fsl_axes:
        raise InputError(
            f"The scheme {source.name} was read from FSL files without their image, so its directions are "
            "not in world axes. Read it with seqsim.scheme(..., image=...), or give the files as bval "
            "and bvec."
        )
    if source.b_s_mm2 is None:
        raise InputError(f"The scheme {source.name} has no b-values. Make it with b_s_mm2 and b0_volumes.")
    return TableEntries(source.directions, source._table.b, lambda n: f"{describe(source)}, row {n + 1}")


def _pair(bval: Path | Floats, bvec: Path | Floats, affine: Floats | None) -> TableEntries:
    """The table from b-values and vectors of which each is a file or an array."""
    if isinstance(bvec, Path):
        _require_affine_for_fsl(bvec, affine)
        if isinstance(bval, Path):
            return fsl_entries(parse_rows(table_text(bvec), bvec), bval, affine)
    (b_name, b), (name, vectors) = _numbers(bval, "bval"), _numbers(bvec, "bvec")
    if b.size != max(b.shape) or not b.size:
        raise InputError(f"{b_name} must be one row or one column of b-values, not of the shape {b.shape}.")
    if vectors.ndim != 2 or 3 not in vectors.shape:
        raise InputError(f"{name} must have the shape (N, 3) or (3, N), not {vectors.shape}.")
    # An array of three volumes has them in its rows, unless only its columns are directions.
    rows = np.nan_to_num(vectors)
    square = vectors.shape == (3, 3) and not isinstance(bvec, Path)
    in_rows = square and (is_unit(rows) | ~rows.any(axis=1)).all()
    vectors = vectors.T if len(vectors) == 3 and not in_rows else vectors
    if b.size != len(vectors):
        raise InputError(f"{b_name} has {b.size} b-values, but {name} has {len(vectors)} vectors.")
    axes = fsl_axes(affine)
    if not isinstance(bvec, Path) and affine is not None and np.linalg.det(affine[:3, :3]) > 0:
        axes = axes * [-1, 1, 1]  # FSL's axes are the voxel axes, but for this reversal
        warn(
            "bvec is an array, so it is taken in the image's voxel axes. An FSL .bvec file for this image "
            "has its first axis reversed: if the array was read from one, give the file's path instead, or "
            "the fitted directions are mirrored."
        )
    return TableEntries(
        vectors,
        b.ravel() * S_MM2,
        lambda n: f"{name}, vector {n + 1}",
        lambda n: f"{b_name}, value {n + 1}",
        axes,
    )


def _numbers(source: Path | Floats, role: str) -> tuple[str, Floats]:
    """What messages call a file or an array, and its numbers."""
    if not isinstance(source, Path):
        return role, source.astype(float)
    if role == "bval":
        return str(source), read_b_values(source) / S_MM2
    return str(source), fsl_vectors(parse_rows(table_text(source), source))[0].T


def _require_affine_for_fsl(file: Path, affine: Floats | None) -> None:
    if affine is None:
        raise InputError(
            f"{file}: the axes of FSL's vectors depend on the image's affine, and an array has none. Give "
            "the images as a file or a NiBabel image, or give bvec as an array in the array's own axes."
        )
