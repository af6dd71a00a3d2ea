"""The samples in a waveform file: the text forms of the free-waveform (FWF) sequences, and md-dmri's .mat."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_WAVEFORM_BYTES, MAX_WAVEFORM_SAMPLES, require_within
from seqsim.core.units import MS, MT_M
from seqsim.formats.finding import in_any_case, is_present
from seqsim.formats.matlab import read_arrays
from seqsim.formats.tables.rows import parse_rows
from seqsim.formats.text import decode, read_bytes
from seqsim.formats.waveform_keys import Form

_READ = "Give an FWF text file, or a .mat file with gwf, rf and dt."
_OTHER_FORMATS = {".bin": "Lund's binary library", ".wav": "GE's waveform", ".seq": "Pulseq's"}
_INFLATION = 10
"""How much larger than the limit on a file its variables may be when they are decompressed."""
_DECIMAL = r"(\d+(?:\.\d+)?)"
_TIMES = re.compile(rf"dur-{_DECIMAL}_{_DECIMAL}_{_DECIMAL}", re.IGNORECASE)
_PEAK = re.compile(rf"gMax-{_DECIMAL}", re.IGNORECASE)
_PART = re.compile(r"(.*_)(a|b|ab)", re.IGNORECASE)


class FileSamples(NamedTuple):
    """What a file holds, and what its name or its format says of that. None is what it leaves open."""

    pieces: tuple[Floats, ...]
    """(samples, 3) at equal steps: one piece, or the two of an `_A` and a `_B` file."""
    form: Form | None
    durations: tuple[float, ...] | None
    """Of the first part, the pause and the second part, in s."""
    unit: float | None
    """The gradient in T/m for which the value 1 stands."""


def read_waveform(path: Path, alone: bool = False) -> FileSamples:
    """Read a file. An `_A` or a `_B` file brings its sibling along, unless it is read `alone`."""
    if kind := _OTHER_FORMATS.get(path.suffix.lower()):
        raise InputError(f"{path}: {kind} format is not read as a waveform. {_READ}")
    if path.suffix.lower() == ".mat":
        return _read_mat(path)
    times, peak, part = _TIMES.search(path.name), _PEAK.search(path.name), _PART.fullmatch(path.stem)
    durations = tuple(float(time) * MS for time in times.groups()) if times else None
    unit = float(peak[1]) * MT_M if peak else None
    if not part or alone:
        return FileSamples((_read_text(path),), None, durations, unit)
    if part[2].lower() == "ab":
        return FileSamples((_read_text(path),), "effective", durations, unit)
    paths = [
        in_any_case(path.with_stem(part[1] + letter)) for letter in ("AB" if part[2].isupper() else "ab")
    ]
    if missing := [each.name for each in paths if not is_present(each)]:
        raise InputError(
            f"{path} is one part of a waveform, and the other, {missing[0]}, does not lie beside it. "
            "To play this one on both sides of the pulse, write waveform_form = 'twice'."
        )
    return FileSamples(tuple(map(_read_text, paths)), "played", durations, unit)


def pauses(samples: Floats) -> list[tuple[int, int]]:
    """The first and the last row of each run of two or more rows of zeros between gradients."""
    live = np.flatnonzero(samples.any(axis=1))
    return [(int(live[n]) + 1, int(live[n + 1]) - 1) for n in np.flatnonzero(np.diff(live) > 2)]


def _content(path: Path) -> bytes:
    return read_bytes(path, MAX_WAVEFORM_BYTES, "a waveform file")


def _read_text(path: Path) -> Floats:
    """Rows of x, y and z, usually after their count. Headings may give another order."""
    text = decode(_content(path), str(path))
    if re.search(r"VERSION *:\s*GRADIENT_WAVEFORM", text, re.IGNORECASE):
        raise InputError(f"{path}: Camino's and MC/DC's format is not read as a waveform. {_READ}")
    rows = parse_rows(text, path)
    if len(rows.numbers[0]) > 6:
        raise InputError(f"{path}: MISST's format, with a waveform in each row, is not read. {_READ}")
    count = rows.numbers[0][0] if len(rows.numbers[0]) == 1 else None
    samples = rows.part(count is not None, len(rows.numbers)).array(3)
    if sorted(rows.meanings) == list("xyz"):
        samples = samples[:, np.argsort(rows.meanings)]
    elif len(rows.title) == 3:
        rows.warn_of_order(0, 1, 2)
    if count not in (None, len(samples)):
        raise InputError(f"{rows.place(0)}: it announces {count:g} samples, and {len(samples)} follow.")
    return _checked(samples, path)


def _checked(samples: Floats, path: Path) -> Floats:
    """Rounding errors in place of zeros become zeros."""
    require_within(len(samples), MAX_WAVEFORM_SAMPLES, f"{path}: samples in a waveform")
    if len(samples) < 3 or not (np.isfinite(samples).all() and samples.any()):
        raise InputError(f"{path}: a waveform needs three or more samples that are finite and not all 0.")
    return np.asarray(samples * (np.abs(samples) > 1e-9 * np.abs(samples).max()) + 0.0)


def _read_mat(path: Path) -> FileSamples:
    """`gwf` is in T/m as played, `rf` is the sign with which each sample acts, and `dt` is the step in s."""
    gwf, rf, dt = _variables(path, ("gwf", "rf", "dt"))
    if gwf.ndim != 2 or gwf.shape[1] != 3 or rf.size != len(gwf) or dt.size != 1:
        raise InputError(
            f"{path}: gwf must be n × 3, rf must have n values and dt one. They have the shapes "
            f"{gwf.shape}, {rf.shape} and {dt.shape}."
        )
    samples, signs, step = _checked(gwf, path), rf.ravel(), float(dt.item())
    if not 1e-7 <= step <= 0.01:
        raise InputError(f"{path}: dt is {step:g}, which is no time step of a waveform in seconds.")
    if (strongest := np.abs(samples).max()) > 5:
        raise InputError(f"{path}: gwf reaches {strongest:g}. It must be in T/m, not in mT/m.")
    live = np.flatnonzero(samples.any(axis=1))
    if not np.isin(signs[live], (-1, 1)).all():
        raise InputError(f"{path}: rf must be 1 or −1 wherever a gradient plays.")
    flips, runs = live[np.flatnonzero(np.diff(signs[live]))] + 1, pauses(samples)
    if len(flips) > 1:
        raise InputError(
            f"{path}: rf changes its sign {len(flips)} times. Only one refocusing pulse is played."
        )
    if not (runs := [run for run in runs if not len(flips) or run[0] == flips[0]]):
        where = "where rf changes its sign" if len(flips) else "anywhere"
        raise InputError(f"{path}: the gradients do not pause {where}, so no refocusing pulse can play.")
    stop, start = max(runs, key=lambda run: run[1] - run[0])
    durations = stop * step, (start - stop) * step, (len(samples) - 1 - start) * step
    return FileSamples((samples,), "played" if len(flips) else "effective", durations, 1.0)


def _variables(path: Path, names: tuple[str, ...]) -> Iterator[Floats]:
    arrays = read_arrays(_content(path), str(path), _INFLATION * MAX_WAVEFORM_BYTES)
    for name in names:
        if (array := arrays.get(name)) is None:
            fault = "holds no real numbers" if name in arrays else "is missing"
            raise InputError(
                f"{path}: md-dmri's form has the variables gwf, rf and dt, and {name} {fault}. "
                f"The file holds: {', '.join(filter(None, arrays))[:200] or 'nothing'}."
            )
        yield array
