"""The shape of each volume's b-tensor, in a file that is laid out like FSL's b-values."""

from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.formats.tables.checks import first
from seqsim.formats.tables.fsl import find_beside
from seqsim.formats.tables.rows import format_rows, read_values

_ROUNDING = 0.005


def write_b_deltas(stem: Path, deltas: Floats) -> None:
    """Write b-deltas, (N,), as the one row of `<stem>.bdelta`."""
    Path(f"{stem}.bdelta").write_bytes(format_rows(deltas[None], ".4f").encode())


def find_b_deltas(stem: Path) -> Path | None:
    """Find the b-deltas of the image or table whose path without suffix is `stem`."""
    return find_beside(stem, f"{stem.name}.bdelta", f"{stem.name}.bdeltas")


def read_b_deltas(path: Path) -> Floats:
    """Read and check one row or one column of b-deltas."""
    return checked_b_deltas(read_values(path, "bdelta", "b-deltas"), str(path))


def checked_b_deltas(values: Floats, name: str) -> Floats:
    """Return b-deltas as (N,), or raise an InputError that starts with `name`."""
    if not values.size or values.size != max(values.shape, default=1):
        raise InputError(
            f"{name} must be one row or one column of b-deltas, not of the shape {values.shape}."
        )
    values = values.ravel().astype(float)
    if (n := first(~((values >= -0.5 - _ROUNDING) & (values <= 1 + _ROUNDING)))) is not None:
        raise InputError(
            f"{name}, value {n + 1}: a b-delta lies from -0.5 (planar) over 0 (spherical) to 1 (linear), "
            f"and this is {values[n]:g}."
        )
    return np.asarray(values.clip(-0.5, 1))
