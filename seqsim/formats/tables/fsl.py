"""FSL's pair of files. Vectors are in voxel axes, the first reversed if the affine is right-handed."""

from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.units import S_MM2
from seqsim.formats.tables.entries import TableEntries
from seqsim.formats.tables.rows import Rows, format_rows, parse_rows, table_text
from seqsim.schemes.table import Table


def fsl_axes(affine: Floats | None) -> Floats:
    """Return FSL's axes in the world as the columns of (3, 3), from an image's (4, 4) affine.

    With no image, the result is the identity.
    """
    if affine is None:
        return np.eye(3)
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    return np.asarray(left @ right * [-np.sign(np.linalg.det(affine[:3, :3])), 1, 1])


def find_fsl(stem: Path, kind: str) -> Path | None:
    """Find the "bval" or "bvec" file of `stem`, in any letter case, or the folder's `bvals` or `bvecs`."""
    return find_beside(stem, f"{stem.name}.{kind}", f"{stem.name}.{kind}s", f"{kind}s", kind)


def find_beside(stem: Path, *names: str) -> Path | None:
    """Return the first of `names` that is a file in the folder of `stem`, in any letter case, or None."""
    try:
        present = {path.name.lower(): path for path in sorted(stem.parent.iterdir())}
    except OSError:
        present = {}
    candidates = (path for name in names for path in (stem.parent / name, present.get(name.lower())))
    return next((path for path in candidates if path and path.is_file()), None)


def read_fsl(bval: Path | None, bvec: Path, affine: Floats | None) -> Table:
    """Read an FSL pair of files.

    Parameters
    ----------
    bval
        The b-values in s/mm², or None for plain directions.
    bvec
        The directions, in three rows or three columns.
    affine
        (4, 4) that of their image. With None, the vectors stay as they are.

    Returns
    -------
    Table
        In world axes.
    """
    return fsl_entries(parse_rows(table_text(bvec), bvec), bval, affine).table()


def fsl_entries(rows: Rows, bval: Path | None, affine: Floats | None) -> TableEntries:
    """Do as `read_fsl` with the parsed rows of the .bvec file, but leave the entries unchecked."""
    values, in_columns = rows.array(), len(rows.lines) == 3
    vectors = values.T if in_columns else values
    if vectors.shape[1] != 3:
        raise InputError(
            f"{rows.path}: b-vectors need three rows or three columns, and these are "
            f"{values.shape[0]} × {values.shape[1]}."
        )
    b = None if bval is None else _read_b(bval)
    if b is not None and len(b) != len(vectors):
        raise InputError(f"{bval} has {len(b)} b-values, but {rows.path} has {len(vectors)} vectors.")
    place = (lambda volume: f"{rows.path}, column {volume + 1}") if in_columns else rows.place
    return TableEntries(vectors, b, place, lambda volume: f"{bval}, value {volume + 1}", fsl_axes(affine))


def _read_b(path: Path) -> Floats:
    values = parse_rows(table_text(path), path).array()
    if min(values.shape) > 1:
        raise InputError(
            f"{path}: b-values need one row or one column, not {values.shape[0]} × {values.shape[1]}."
        )
    return values.ravel() * S_MM2


def write_fsl(stem: Path, table: Table, affine: Floats | None) -> None:
    """Write `<stem>.bvec`, and `<stem>.bval` in s/mm² if the table has b-values.

    Parameters
    ----------
    stem
        The image's path without its suffix.
    table
        In world axes.
    affine
        (4, 4) that of the image. With None, the vectors stay as they are.
    """
    Path(f"{stem}.bvec").write_bytes(format_rows((table.directions @ fsl_axes(affine)).T).encode())
    if table.b is not None:
        Path(f"{stem}.bval").write_bytes(format_rows(table.b[None] / S_MM2, ".8g").encode())
