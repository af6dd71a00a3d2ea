"""Nerve-stimulation constants and acoustic resonances from a Siemens gradient `.asc` file."""

import math
import re
from pathlib import Path

import numpy as np

from seqsim.core.errors import InputError, warn
from seqsim.core.units import MS
from seqsim.formats.text import read_text
from seqsim.hardware.scanner import PNSModel

_ENTRY = re.compile(r"\s*([\w.\[\]]+)\s*=\s*([^\s#/]+)")
_INCLUDE = re.compile(r"\s*\$include\s+(\S+)", re.IGNORECASE)


def example_model() -> PNSModel:
    """The values that PyPulseq ships as an example. They describe no real scanner."""
    from pypulseq.utils.safe_pns_prediction import safe_example_hw

    hardware = safe_example_hw()
    axes = [hardware.x, hardware.y, hardware.z]
    return PNSModel(
        "example values, which describe no real scanner",
        np.array([[axis.tau1, axis.tau2, axis.tau3] for axis in axes]) * MS,
        np.array([np.array([axis.a1, axis.a2, axis.a3]) * axis.g_scale / axis.stim_limit for axis in axes]),
    )


def read_asc(path: Path) -> tuple[PNSModel, tuple[tuple[float, float], ...]]:
    """The SAFE model, and the forbidden bands in Hz."""
    entries = _entries(path, follow=True)

    def number(key: str, least: float = 1e-9, most: float = 1e6) -> float:
        if key.lower() not in entries:
            raise InputError(f"{path}: '{key}' is missing. Is this the gradient system's .asc file?")
        place, text = entries[key.lower()]
        try:
            if least <= (value := float(text.replace(",", "."))) <= most:
                return value
        except ValueError:
            pass
        raise InputError(f"{place}: '{key}' must be a number from {least:g} to {most:g}, not '{text[:40]}'.")

    taus = [[number(f"flGSWDTau{axis}[{n}]", most=100) * MS for n in range(3)] for axis in "XYZ"]
    shares = np.array([[number(f"flGSWDA{axis}[{n}]", 0, 1) for n in range(3)] for axis in "XYZ"])
    if np.abs(shares.sum(axis=1) - 1).max() > 1e-3:
        raise InputError(f"{path}: the three flGSWDA values of each axis must add up to 1.")
    scales = [1 / math.pi] * 3
    if "flgscalefactorx" in entries:
        scales = [number(f"flGScaleFactor{axis}") for axis in "XYZ"]
    else:
        warn(f"{path}: it gives no flGScaleFactorX. Taking 1/π for each axis, as PyPulseq does.")
    limits = [number(f"flGSWDStimulationLimit{axis}") for axis in "XYZ"]
    bands = []
    for key in entries:
        if re.fullmatch(r"afl(gc)?acousticresonancefrequency\[\d+\]", key) and (centre := number(key, 0)):
            width = number(key.replace("frequency", "bandwidth"), 0)
            bands.append((centre - width / 2, centre + width / 2))
    weights = shares * (np.array(scales) / limits)[:, None]
    return PNSModel(path.name, np.array(taus), weights), tuple(bands)


def _entries(path: Path, follow: bool) -> dict[str, tuple[str, str]]:
    """The place and the text of each key's last part. The cardiac model has the same names and is skipped."""
    entries: dict[str, tuple[str, str]] = {}
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if (entry := _ENTRY.match(line)) and ".carns." not in entry[1].lower():
            entries.setdefault(entry[1].lower().rpartition(".")[2], (f"{path}, line {number}", entry[2]))
        elif follow and (include := _INCLUDE.match(line)):
            entries = _entries(path.parent / include[1], follow=False) | entries
    return entries
