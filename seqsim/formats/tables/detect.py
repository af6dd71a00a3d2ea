"""Any table of directions, recognised by its content. Only FSL's pair is known by its names."""

import re
from pathlib import Path

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.units import S_MM2
from seqsim.formats.tables.b_deltas import find_b_deltas
from seqsim.formats.tables.columns import read_camino, read_columns
from seqsim.formats.tables.entries import TableEntries
from seqsim.formats.tables.fsl import find_fsl, fsl_entries
from seqsim.formats.tables.rows import Rows, parse_rows, table_text
from seqsim.formats.tables.vendors import SIEMENS_SET, ge_entries, is_marked_as_ge, siemens_entries
from seqsim.formats.tables.waveforms import AS_WAVEFORM, BINARY_SUFFIXES, require_no_waveform
from seqsim.schemes.table import UNWEIGHTED_B, Table

_FSL_NAME = re.compile(r"(?:.*\.)?(bval|bvec)s?", re.IGNORECASE)
_CAMINO = re.compile(r"^[ \t]*VERSION *:[ \t]*(\w*)", re.IGNORECASE | re.MULTILINE)


def read_table(
    path: Path, b_max: float | None = None, count: int | None = None, *, affine: Floats | None = None
) -> Table:
    """Read a gradient table as `read_entries` does, check it, and return it in world axes."""
    return read_entries(path, b_max, count, affine=affine).table()


def read_entries(
    path: Path,
    b_max: float | None = None,
    count: int | None = None,
    *,
    affine: Floats | None = None,
    assumed_b_max: float | None = None,
    shaped: bool = False,
) -> TableEntries:
    """Read a gradient table: FSL, MRtrix, b-first, Siemens, Philips, GE, Camino or plain directions.

    Parameters
    ----------
    path
        The file, or either file of an FSL pair.
    b_max
        The b that is entered at the scanner for a Siemens or GE file, s/m². Other formats ignore it.
    count
        Picks one of the sets in such a file, by its number of directions.
    affine
        (4, 4) that of the image to which an FSL pair belongs. Without it, the vectors stay as they are.
    assumed_b_max
        Used with a warning if a Siemens or GE file has shorter vectors and no b is known, s/m². Without it,
        such a file is refused.
    shaped
        Whether the caller knows the shapes of the b-tensors. If not, b-deltas beside the file are warned of.

    Returns
    -------
    TableEntries
        Its `b` is None if no b-values are known.
    """
    try:
        text = table_text(path)
    except InputError as error:
        if path.suffix.lower() not in BINARY_SUFFIXES or not path.is_file():
            raise
        raise InputError(
            f"{error} A {path.suffix} file may hold a gradient waveform, which is not a table of directions. "
            f"{AS_WAVEFORM}"
        ) from None
    if not shaped and (deltas := find_b_deltas(path.with_suffix(""))):
        warn(
            f"{path}: {deltas.name} lies beside it, so its vectors may be the axes of planar or spherical "
            "b-tensors. They are taken as plain directions, and the shapes are not read."
        )
    if SIEMENS_SET.search(text):
        return siemens_entries(text, path, count, b_max, assumed_b_max)
    rows, fsl = parse_rows(text, path), _FSL_NAME.fullmatch(path.name)
    widths = [len(numbers) for numbers in rows.numbers]
    if fsl and fsl[1].lower() == "bval":
        if not (bvec := find_fsl(path.with_suffix(""), "bvec")):
            raise InputError(f"{path}: b-values need their directions, and no .bvec file lies beside it.")
        return fsl_entries(parse_rows(table_text(bvec), bvec), path, affine)
    if fsl:
        return fsl_entries(rows, find_fsl(path.with_suffix(""), "bval"), affine)
    if camino := _CAMINO.search(text):
        return read_camino(rows, camino[1])
    if not is_marked_as_ge(text, path):
        require_no_waveform(rows)
    if len(widths) == 3 and widths[0] > 4 and not _has_volumes_in_rows(rows):
        return fsl_entries(rows, None, affine)
    if widths[:2] == [1, 3]:
        return ge_entries(rows, text, count, b_max, assumed_b_max)
    entries = read_columns(rows)
    if not shaped and entries.deltas is not None and (entries.deltas != 1).any():
        warn(f"{path}: its column of b-deltas is not read, and the vectors are taken as plain directions.")
    return entries


def _has_volumes_in_rows(rows: Rows) -> bool:
    """Tell whether three long rows are volumes, as their headings or b-values show, and not x, y and z."""
    return rows.column("x") is not None or bool((rows.array() > UNWEIGHTED_B / S_MM2).any())
