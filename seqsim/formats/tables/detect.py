"""Any table of directions, recognised by its content. Only FSL's pair is known by its names."""

import re
from pathlib import Path

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.formats.tables.columns import read_camino, read_columns
from seqsim.formats.tables.fsl import find_fsl, from_fsl_rows, read_fsl
from seqsim.formats.tables.rows import parse_rows, table_text
from seqsim.formats.tables.vendors import SIEMENS_SET, ge_vectors, scaled_table, siemens_vectors
from seqsim.schemes.table import Table

_FSL_NAME = re.compile(r"(?:.*\.)?(bval|bvec)s?", re.IGNORECASE)
_CAMINO = re.compile(r"^[ \t]*VERSION *:[ \t]*(\w*)", re.IGNORECASE | re.MULTILINE)


def read_table(
    path: Path,
    b_max: float | None = None,
    count: int | None = None,
    *,
    affine: Floats | None = None,
    assumed_b_max: float | None = None,
) -> Table:
    """Read a gradient table: FSL, MRtrix, b-first, Siemens, Philips, GE, Camino or plain directions.

    Parameters
    ----------
    path
        The file, or either file of an FSL pair.
    b_max
        The b of the longest vector of a Siemens or GE file, s/m². Other formats ignore it.
    count
        Picks one of the sets in such a file, by its number of directions.
    affine
        (4, 4) that of the image to which an FSL pair belongs. Without it, the vectors stay as they are.
    assumed_b_max
        Used with a warning if a Siemens or GE file has several shells and no b is known, s/m². Without it,
        such a file is refused.

    Returns
    -------
    Table
        Its `b` is None if no b-values are known.
    """
    text = table_text(path)
    if SIEMENS_SET.search(text):
        return scaled_table(siemens_vectors(text, path, count), text, b_max, assumed_b_max)
    rows, fsl = parse_rows(text, path), _FSL_NAME.fullmatch(path.name)
    widths = [len(numbers) for numbers in rows.numbers]
    if fsl and fsl[1].lower() == "bval":
        if not (bvec := find_fsl(path.with_suffix(""), "bvec")):
            raise InputError(f"{path}: b-values need their directions, and no .bvec file lies beside it.")
        return read_fsl(path, bvec, affine)
    if fsl or (len(widths) == 3 and widths[0] > 4 and not _CAMINO.search(text)):
        return from_fsl_rows(rows, find_fsl(path.with_suffix(""), "bval") if fsl else None, affine)
    if camino := _CAMINO.search(text):
        return read_camino(rows, camino[1])
    if widths[:2] == [1, 3]:
        return scaled_table(ge_vectors(rows, text, count), text, b_max, assumed_b_max)
    return read_columns(rows)
