"""Gradient waveforms, which are also rows of x, y and z, told apart from tables of directions."""

from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.formats.tables.rows import Rows

BINARY_SUFFIXES = (".mat", ".wav", ".bin")
"""Those of the waveform files of md-dmri, GE and Lund."""

AS_WAVEFORM = "A protocol plays a waveform file with the key diffusion.waveform."

_FEWEST_SAMPLES = 8
_JUMP = 0.8
"""Of the peak. The slew rate keeps a waveform's steps below this, and a table's are about 1.4."""
_ROUNDING = 1e-3


def waveform_error(path: Path, evidence: str) -> InputError:
    """Return the error for a waveform that was given as a table."""
    return InputError(f"{path} is a gradient waveform, not a table of directions: {evidence}. {AS_WAVEFORM}")


def require_no_waveform(rows: Rows) -> None:
    """Refuse samples of x, y and z in time: in rows, perhaps after their count or times, or in columns."""
    numbers = rows.numbers[len(rows.numbers[0]) == 1 :]
    if len({len(row) for row in numbers}) != 1:
        return
    values = np.array(numbers).T if len(numbers) == 3 else np.array(numbers)
    if values.shape[1] == 4 and (np.diff(values[:, 0]) > 0).all():
        values = values[:, 1:]
    if values.shape[1] == 3 and _is_waveform(values):
        raise waveform_error(
            rows.path,
            f"its {len(values)} vectors rise and fall smoothly, as samples in time do. If they are volumes "
            "after all, write each as a unit vector with its b-value, 'x y z b'",
        )


def _is_waveform(samples: Floats) -> bool:
    """Tell whether (n, 3) samples follow a continuous path whose amplitude ramps both up and down.

    A table that steps through b-values along one direction is continuous too, but it ramps only one way.
    One that spirals over the sphere does not ramp at all.
    """
    length = np.linalg.norm(samples, axis=1)
    if len(samples) < _FEWEST_SAMPLES or not 0 < length.max() < np.inf:
        return False
    step = np.linalg.norm(np.diff(samples, axis=0), axis=1) / length.max()
    gradual = step <= _JUMP
    change = np.diff(length) / length.max() * gradual
    for ramp in (change, -change):
        sustained = (ramp[1:] > _ROUNDING) & (ramp[:-1] > _ROUNDING)
        if not sustained.any() or ramp.clip(0).sum() < 0.3:
            return False
    # A finely sampled waveform may switch on and off at once.
    return bool(np.median(step) <= 0.5 if gradual.all() else gradual.mean() > 0.9 and np.median(step) < 0.1)
