"""FSL's pair of files. Vectors are in voxel axes, the first reversed if the affine is right-handed."""

from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.units import S_MM2
from seqsim.formats.finding import is_present
from seqsim.formats.tables.checks import Place, is_unit
from seqsim.formats.tables.entries import TableEntries
from seqsim.formats.tables.headings import counts_rows
from seqsim.formats.tables.rows import Rows, format_rows, parse_rows, read_values, table_text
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
    return next((path for path in candidates if path and is_present(path)), None)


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
    vectors, place = fsl_vectors(rows)
    b = None if bval is None else read_b_values(bval)
    if b is not None and len(b) == len(vectors) + 1 and b[0] == 0 and rows.title[:3] == ["0", "1", "2"]:
        warn(f"{bval}: its first 0 is taken as a heading, since {rows.path.name} has numbers as headings.")
        b = b[1:]
    if b is not None and len(b) != len(vectors):
        hint = " If the first 0 is a heading, remove it." * (len(b) == len(vectors) + 1 and not b[:2].any())
        raise InputError(f"{bval} has {len(b)} b-values, but {rows.path} has {len(vectors)} vectors.{hint}")
    return TableEntries(vectors, b, place, lambda volume: f"{bval}, value {volume + 1}", fsl_axes(affine))


def fsl_vectors(rows: Rows) -> tuple[Floats, Place]:
    """Return the vectors of a .bvec file as (N, 3), and what names each in a message."""
    if (vectors := rows.named(*"xyz")) is not None:
        return vectors, rows.place
    in_columns = len(rows.lines) == 3
    if not in_columns:
        rows = rows.narrowed(3)
    elif rows.array()[:, 0].tolist() in ([0, 1, 2], [1, 2, 3]) and len(rows.numbers[0]) > 3:
        others = np.nan_to_num(rows.array()[:, 1:].T)
        rows = rows.without_counter() if (is_unit(others) | ~others.any(axis=1)).all() else rows
    values = rows.array()
    if in_columns:
        return values.T, lambda volume: f"{rows.path}, column {volume + 1}"
    if values.shape[1] != 3:
        raise InputError(
            f"{rows.path}: b-vectors need three rows or three columns, or columns headed x, y and z, and "
            f"these are {values.shape[0]} × {values.shape[1]}."
        )
    rows.warn_of_order(0, 1, 2)
    return values, rows.place


def read_b_values(path: Path) -> Floats:
    """Read a .bval file, and return its values as (N,) in s/m²."""
    values = read_values(path, "b", "b-values")
    if counts_rows(values):
        raise InputError(f"{path}: these values count the volumes, and are no b-values.")
    return values * S_MM2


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
