"""The constants for nerve and cardiac stimulation, and acoustic resonances, of a Siemens `.asc` file."""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.limits import MAX_ASC_BYTES, MAX_ASC_INCLUDES, require_within
from seqsim.core.units import MS
from seqsim.formats.finding import in_any_case, is_present
from seqsim.formats.text import ambiguity, filled, is_ambiguous, read_text
from seqsim.hardware.pns import SAFEModel

_ENTRY = re.compile(r"\s*([\w.\[\]]+)\s*=[\s\"]*([^\s#/\"]+)")
_INCLUDE = re.compile(r'\s*\$include\s+(?:"([^"]+)"|(\S+))', re.IGNORECASE)
_SAFETY = "_GSWD_SAFETY"
"""Newer systems keep the SAFE constants of NAME.asc in a file whose name has this after NAME."""
_CARDIAC = "CarNS."
"""The cardiac model has the same keys as the one for nerves, under GradPatSup.Phys.CarNS."""
_SCALE_KEYS = ("flGScaleFactor", "flGCGScaleFactor")
"""In newer files, and in older ones such as a Trio's."""


def read_asc(path: Path) -> tuple[SAFEModel, tuple[tuple[float, float], ...]]:
    """Read a gradient system's file, with the files that it includes and its sibling NAME_GSWD_SAFETY.asc.

    Parameters
    ----------
    path
        NAME.asc. Its own entries come before those of the other files.

    Returns
    -------
    model
        The SAFE model, with the cardiac one if there is one.
    bands
        The acoustic resonances, each as (low, high) in Hz.
    """
    entries = _AscEntries(path)
    entries.add(path, follow=True)
    if is_present(sibling := in_any_case(path.with_name(f"{path.stem}{_SAFETY}.asc"))):
        entries.add(sibling, follow=False)
    nerves = _constants(entries, "")
    scales = _scales(entries)[:, None]
    model = SAFEModel(f"the SAFE model of {path.name}", nerves[0], nerves[1] * scales)
    if any(key.startswith(f"{_CARDIAC}flGSWD".lower()) for key in entries.found):
        try:
            time_constants, weights = _constants(entries, _CARDIAC)
            model = replace(model, cardiac=SAFEModel(model.source, time_constants, weights * scales))
        except InputError as error:
            warn(f"{error} So cardiac stimulation is not checked.")
            model = replace(model, source=f"{model.source}, without its cardiac model, which is unusable")
    bands = []
    for key in entries.found:
        if re.fullmatch(r"afl(gc)?acousticresonancefrequency\[\d+\]", key) and (
            centre := entries.number(key, 0)
        ):
            width = entries.number(key.replace("frequency", "bandwidth"), 0)
            bands.append((centre - width / 2, centre + width / 2))
    return model, tuple(bands)


@dataclass
class _AscEntries:
    """The place and the text of each key, by its last part in lower case. Cardiac keys keep their prefix."""

    path: Path
    found: dict[str, tuple[str, str]] = field(default_factory=dict)

    def add(self, path: Path, follow: bool) -> None:
        """Take the keys of a file that are still missing, and if `follow`, those of the files it includes."""
        included, text = [], filled(read_text(path, MAX_ASC_BYTES, "an .asc file"), str(path))
        for number, line in enumerate(text.split("\n"), start=1):
            if entry := _ENTRY.match(line):
                name, cardiac = entry[1].lower(), _CARDIAC.lower()
                key = cardiac * (f".{cardiac}" in name) + name.rpartition(".")[2]
                self.found.setdefault(key, (f"{path}, line {number}", entry[2]))
            elif follow and (include := _INCLUDE.match(line)):
                included.append(in_any_case(path.parent / (include[1] or include[2]).replace("\\", "/")))
                require_within(len(included), MAX_ASC_INCLUDES, f"{path}, line {number}: included files")
        for other in included:
            self.add(other, follow=False)

    def number(self, key: str, least: float = 1e-9, most: float = 1e6) -> float:
        """The key's value, or an InputError if it is missing or outside this range."""
        if key.lower() not in self.found:
            hint = (
                f" Is this the gradient system's .asc file? If it came with {self.path.stem}{_SAFETY}.asc, "
                "put that beside it."
            )
            raise InputError(f"{self.path}: '{key}' is missing.{hint * (not key.startswith(_CARDIAC))}")
        place, text = self.found[key.lower()]
        if is_ambiguous(text) and any("." in other for _, other in self.found.values() if other[0].isdigit()):
            raise InputError(f"{place}: {ambiguity(text)}")
        try:
            if least <= (value := float(text.replace(",", "."))) <= most:
                return value
        except ValueError:
            pass
        raise InputError(f"{place}: '{key}' must be a number from {least:g} to {most:g}, not '{text[:40]}'.")


def _constants(entries: _AscEntries, prefix: str) -> tuple[Floats, Floats]:
    """The time constants in s, and each filter's share over the axis's threshold. Both are (axis, filter)."""

    def table(name: str, least: float, most: float) -> Floats:
        return np.array(
            [[entries.number(f"{prefix}{name}{axis}[{n}]", least, most) for n in range(3)] for axis in "XYZ"]
        )

    time_constants, shares = table("flGSWDTau", 0, 100).clip(1e-9) * MS, table("flGSWDA", 0, 1)
    if np.abs(shares.sum(axis=1) - 1).max() > 1e-3:
        raise InputError(f"{entries.path}: the three {prefix}flGSWDA values of each axis must add up to 1.")
    thresholds = [[entries.number(f"{prefix}flGSWDStimulationLimit{axis}")] for axis in "XYZ"]
    return time_constants, shares / thresholds


def _scales(entries: _AscEntries) -> Floats:
    """(3,): what the slew of each axis is multiplied by, for the nerves and the heart alike."""
    for key in _SCALE_KEYS:
        if f"{key}X".lower() in entries.found:
            return np.array([entries.number(f"{key}{axis}") for axis in "XYZ"])
    path = entries.path
    main = f" They should be in {path.stem[: -len(_SAFETY)]}.asc: name that file."
    warn(
        f"{path}: it gives no flGScaleFactorX or flGCGScaleFactorX. Taking 1/π for each axis, as PyPulseq "
        f"does.{main * path.stem.upper().endswith(_SAFETY)}"
    )
    return np.full(3, 1 / math.pi)
