"""Tables with one volume in a row: x y z, x y z b (MRtrix, Philips), b x y z, and Camino's schemes."""

import re

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.units import GAMMA, S_MM2
from seqsim.formats.tables.checks import is_unit
from seqsim.formats.tables.entries import TableEntries
from seqsim.formats.tables.rows import Rows
from seqsim.formats.tables.waveforms import waveform_error

_HEADING = re.compile(r"(?:(?:g|u|v|dir|bvec)_?)?([xyz])|(b)(?:_?val(?:ue)?s?|_s_mm2)?")


def read_columns(rows: Rows) -> TableEntries:
    """Read rows of x y z, x y z b or b x y z, with b in s/mm². A title row or the values tell which."""
    values = rows.array()
    if values.shape[1] not in (3, 4):
        raise InputError(
            f"{rows.place(0)}: a row must be 'x y z', 'x y z b' or 'b x y z', and this has "
            f"{values.shape[1]} numbers."
        )
    order = _headed_order(rows, values.shape[1]) or _evident_order(rows, values)
    b = values[:, order.index("b")] * S_MM2 if "b" in order else None
    return TableEntries(values[:, [order.index(axis) for axis in "xyz"]], b, rows.place)


def _headed_order(rows: Rows, width: int) -> str | None:
    """Return the order of the columns that the title row names, such as "bxyz", or None."""
    order = "".join(match[1] or match[2] for word in rows.title if (match := _HEADING.fullmatch(word)))
    if width == 3 and len(rows.title) == 4 and sorted(order) == sorted("xyzb"):
        raise InputError(f"{rows.place(0)}: the title names four columns, and this row has three numbers.")
    return order if sorted(order) == sorted("xyzb"[:width]) else None


def _evident_order(rows: Rows, values: Floats) -> str:
    """Infer the columns' order: b is the outer column with more values too large for a unit vector."""
    if values.shape[1] == 3:
        return "xyz"
    first, last = ((np.abs(values[:, column]) > 1.5).sum() for column in (0, 3))
    if first == last == 0:
        for order, b, vectors in (
            ("xyzb", values[:, 3], values[:, :3]),
            ("bxyz", values[:, 0], values[:, 1:]),
        ):
            if not b.any() and (is_unit(vectors) | ~vectors.any(axis=1)).all():
                return order  # a table of b = 0 alone
    if first == last:
        unit_rows = is_unit(values[:, :3]).sum(), is_unit(values[:, 1:]).sum()
        raise InputError(
            f"{rows.place(0)}: the table is ambiguous: b may be the first column or the last "
            f"({unit_rows[1]} and {unit_rows[0]} rows would be unit vectors). "
            "Give b in s/mm², and add a title row such as 'x y z b'."
        )
    if len(values) > 2 and (np.diff(values[:, 0]) == 1).all():
        raise InputError(f"{rows.place(0)}: the first column counts the rows and is no b-value. Remove it.")
    return "bxyz" if first > last else "xyzb"


def read_camino(rows: Rows, version: str) -> TableEntries:
    """Read the rows of a Camino scheme, which are in SI units.

    The version BVECTOR has x y z b. STEJSKALTANNER has x y z |G| Δ δ TE of a PGSE sequence with rectangular
    lobes, for which b = (γ G δ)² (Δ − δ/3) (Stejskal and Tanner 1965).
    """
    if version.upper() == "BVECTOR":
        values = rows.array(4)
        return TableEntries(values[:, :3], values[:, 3], rows.place)
    if version.upper() == "GRADIENT_WAVEFORM":
        raise waveform_error(rows.path, "its first line says so")
    if version.upper() not in ("STEJSKALTANNER", "1"):
        raise InputError(f"{rows.path}: Camino version {version!r} is neither BVECTOR nor STEJSKALTANNER.")
    values = rows.array(7)
    gradient, separation, duration = values[:, 3:6].T
    b = (GAMMA * gradient * duration) ** 2 * (separation - duration / 3)
    return TableEntries(values[:, :3], b, rows.place)
