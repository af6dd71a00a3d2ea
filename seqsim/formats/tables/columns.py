"""Tables with one volume in a row: x y z, x y z b (MRtrix, Philips), b x y z, and Camino's schemes."""

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.units import GAMMA, S_MM2
from seqsim.formats.tables.checks import is_unit
from seqsim.formats.tables.entries import TableEntries
from seqsim.formats.tables.headings import INDEX, UNNAMED, counts_rows, is_whole
from seqsim.formats.tables.rows import Rows
from seqsim.formats.tables.sheet import name_column
from seqsim.formats.tables.waveforms import waveform_error
from seqsim.schemes.table import UNWEIGHTED_B

_LEAST_B = UNWEIGHTED_B / S_MM2
"""A column must exceed this to hold b-values in s/mm²."""


def read_columns(rows: Rows) -> TableEntries:
    """Read rows of x y z, x y z b or b x y z, with b in s/mm². The headings or the values tell which."""
    if (vectors := rows.named(*"xyz")) is not None:
        return _headed(rows, vectors)
    rows = _without_counters(rows)
    values = rows.array()
    if values.shape[1] not in (3, 4):
        raise InputError(
            f"{rows.place(0)}: a row must be 'x y z', 'x y z b' or 'b x y z', and this has "
            f"{values.shape[1]} numbers. To use some columns of a wider table, head them x, y, z and b."
        )
    order = _evident_order(rows, values)
    rows.warn_of_order(*map(order.index, "xyz"))
    if "b" not in order:
        return TableEntries(values, None, rows.place)
    column = order.index("b")
    if rows.column("b") != column:
        _doubt_b(rows, column)
    return TableEntries(np.delete(values, column, axis=1), values[:, column] * S_MM2, rows.place)


def _headed(rows: Rows, vectors: Floats) -> TableEntries:
    """Find b beside the columns x, y and z. Another column that could be b is not left out on a guess."""
    values, column = rows.array(), rows.column("b")
    for n, name in enumerate(rows.meanings if column is None else []):
        if name not in ("", UNNAMED, INDEX) or counts_rows(values[:, n]):
            continue
        if not (values[:, n] > _LEAST_B).any() or (name == INDEX and _is_distinct(values[:, n])):
            if name:
                warn(f"{rows.path}: {name_column(rows.title, n)} is left out as the names of the rows.")
            continue
        if name != UNNAMED or column is not None:
            raise InputError(
                f"{rows.path}: {name_column(rows.title, n)} may hold the b-values. If so, head it 'b'. "
                "If not, remove it."
            )
        _doubt_b(rows, column := n)
    rows.warn_of_unread(*"xyzb", "bdelta")
    deltas = rows.named("bdelta")
    b = None if column is None else values[:, column] * S_MM2
    return TableEntries(vectors, b, rows.place, deltas=None if deltas is None else deltas.ravel())


def _without_counters(rows: Rows) -> Rows:
    """Leave out row numbers at either end, where the other columns make a table by themselves."""
    for end in (0, -1):
        values = rows.array()
        column = end % values.shape[1]
        others = np.delete(values, column, axis=1)
        if rows.column("b") == column:
            continue
        if others.shape[1] == 4:
            rows = rows.without_counter(column) if end else rows.narrowed(4)
        elif others.shape[1] == 3 and not (others > _LEAST_B).any():
            rows = rows.without_counter(column)
    return rows


def _doubt_b(rows: Rows, column: int) -> None:
    """Say so, or refuse, if a column that is not headed as b could also be something else."""
    values, name = rows.array()[:, column], name_column(rows.title, column)
    unnamed = rows.meanings[column : column + 1] in ([UNNAMED], [INDEX])
    distinct = _is_distinct(values)
    if unnamed and distinct:
        raise InputError(f"{rows.path}: {name} may hold row numbers or b-values. Remove it, or head it 'b'.")
    if unnamed or (distinct and len(values) > 3 and (np.diff(values) > 0).all()):
        warn(f"{rows.path}: {name} is taken as b in s/mm². If it numbers the rows, remove it.")
    elif column < len(rows.title) and not rows.title[column].isdecimal():
        warn(f"{rows.path}: {name} is taken as b in s/mm².")


def _is_distinct(values: Floats) -> bool:
    return is_whole(values) and len(np.unique(values)) == len(values)


def _evident_order(rows: Rows, values: Floats) -> str:
    """Infer the columns' order: b is the outer column with more values too large for a direction."""
    if values.shape[1] == 3:
        return "xyz"
    if (column := rows.column("b")) in (0, 3):
        return "xyzb" if column else "bxyz"
    for least in (_LEAST_B, 1.5):
        first, last = ((np.abs(values[:, column]) > least).sum() for column in (0, 3))
        if first != last:
            return "bxyz" if first > last else "xyzb"
    for order, b, vectors in (("xyzb", values[:, 3], values[:, :3]), ("bxyz", values[:, 0], values[:, 1:])):
        if not b.any() and (is_unit(vectors) | ~vectors.any(axis=1)).all():
            return order  # a table of b = 0 alone
    unit_rows = is_unit(values[:, :3]).sum(), is_unit(values[:, 1:]).sum()
    raise InputError(
        f"{rows.place(0)}: the table is ambiguous: b may be the first column or the last "
        f"({unit_rows[1]} and {unit_rows[0]} rows would be unit vectors). "
        "Give b in s/mm², and add a title row such as 'x y z b'."
    )


def read_camino(rows: Rows, version: str) -> TableEntries:
    """Read the rows of a Camino scheme, which are in SI units.

    The version BVECTOR has x y z b. STEJSKALTANNER has x y z |G| Δ δ TE of a PGSE sequence with rectangular
    lobes, for which b = (γ G δ)² (Δ − δ/3) (Stejskal and Tanner 1965).
    """
    if version.upper() == "BVECTOR":
        values = rows.narrowed(4).array(4)
        return TableEntries(values[:, :3], values[:, 3], rows.place)
    if version.upper() == "GRADIENT_WAVEFORM":
        raise waveform_error(rows.path, "its first line says so")
    if version.upper() not in ("STEJSKALTANNER", "1"):
        raise InputError(f"{rows.path}: Camino version {version!r} is neither BVECTOR nor STEJSKALTANNER.")
    values = rows.narrowed(7).array(7)
    gradient, separation, duration = values[:, 3:6].T
    b = (GAMMA * gradient * duration) ** 2 * (separation - duration / 3)
    return TableEntries(values[:, :3], b, rows.place)
