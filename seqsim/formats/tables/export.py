"""Tables written for other programs and for scanners."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.units import S_MM2
from seqsim.formats.tables.fsl import write_fsl
from seqsim.formats.tables.rows import format_rows
from seqsim.schemes.geometric import half_spiral
from seqsim.schemes.table import Table

USUAL_B = 1000 * S_MM2
"""Assumed, with a warning, where a b-value is needed and none was given."""


def write_table(path: Path, table: Table, affine: Floats | None = None) -> None:
    """Write a gradient table in the format that the file's suffix names.

    Parameters
    ----------
    path
        Ends in .bvec or .bval (FSL), .b (MRtrix), .dvs (Siemens), .txt (Philips) or .dat (GE).
    table
        In world axes. If the format needs b-values and it has none, `USUAL_B` is written with a warning.
    affine
        (4, 4) that of the image to which an FSL pair belongs.
    """
    suffix = path.suffix.lower()
    if suffix in (".bvec", ".bval"):
        write_fsl(path.with_suffix(""), Table(table.directions, _b_values(table)), affine)
    elif suffix in _TEXTS:
        path.write_bytes(_TEXTS[suffix](table).encode())
    else:
        raise InputError(
            f"{path.name}: a table's name must end in .bvec (FSL), .b (MRtrix), .dvs (Siemens), "
            ".txt (Philips) or .dat (GE)."
        )


def _b_values(table: Table) -> Floats:
    if table.b is not None:
        return table.b
    warn(f"This format needs a b-value, so {USUAL_B / S_MM2:g} s/mm² is written. Give another with --b.")
    return USUAL_B * table.weighted


def _four_columns(directions: Floats, b: Floats) -> str:
    return "".join(
        f"{row} {value / S_MM2:.8g}\n"
        for row, value in zip(format_rows(directions).splitlines(), b, strict=True)
    )


def _philips(table: Table) -> str:
    """Format a Philips table. Of any rows with b = 0, one must be first, and each needs its own direction."""
    table = Table(table.directions, _b_values(table))
    zero = np.flatnonzero(~table.directions.any(axis=1))
    if len(zero) and zero[0]:
        warn(f"Philips needs b = 0 in the first row, so volume {zero[0] + 1} was moved there.")
        return _philips(table.take(np.r_[zero[0], np.delete(np.arange(len(table)), zero[0])]))
    directions = table.directions.copy()
    directions[zero] = half_spiral(len(zero))
    return _four_columns(directions, _b_values(table))


def _scaled(table: Table) -> tuple[str, Floats]:
    """Return a comment with the largest b, to enter at the console, and vectors of length √(b / that b)."""
    if table.b is None:
        return "", table.directions
    largest = table.b.max()
    return f"# b-value: {largest / S_MM2:.8g}\n", table.directions * np.sqrt(table.b / largest)[:, None]


def _siemens(table: Table) -> str:
    comment, vectors = _scaled(table)
    head = f"{comment}[directions={len(table)}]\nCoordinateSystem = xyz\nNormalisation = none\n"
    rows = format_rows(vectors, ".6f").replace(" ", ", ").splitlines()
    return head + "".join(f"Vector[{index}] = ( {row} )\n" for index, row in enumerate(rows))


def _ge(table: Table) -> str:
    if not 6 <= len(table) <= 300:
        warn(f"GE scanners take 6 to 300 directions, and this table has {len(table)}.")
    comment, vectors = _scaled(table)
    return f"{comment}{len(table)}\n{format_rows(vectors, '.6f')}"


_TEXTS: dict[str, Callable[[Table], str]] = {
    ".b": lambda table: _four_columns(table.directions, _b_values(table)),
    ".dvs": _siemens,
    ".txt": _philips,
    ".dat": _ge,
}
