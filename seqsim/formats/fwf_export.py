"""A design's diffusion waveforms as the text files of the free-waveform (FWF) sequence.

A file holds a row count, and then x, y and z from −1 to 1 on an even grid. `_A` and `_B` are played before
and after the refocusing. `_AB` is the effective waveform, with the pause as zeros and minus `_B` at its end.
The form has no place for times or the amplitude, so the names hold them, as those of NOW do.
"""

import math
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import to_six
from seqsim.core.units import GAMMA_BAR, MS, MT_M, S_MM2, TICK
from seqsim.designer.solve import Solution
from seqsim.estimator.shapes import b_delta
from seqsim.timeline import Waveform

_MOST_STEPS = 1000
"""In one part. The longest public file has about as many."""


class ExportedWaveform(NamedTuple):
    """One shape of a design, before it is turned onto a direction.

    Attributes
    ----------
    files
        The rows (n, 3) of each file, by its name.
    facts
        What `design.json` says of it.
    """

    files: dict[str, Floats]
    facts: dict[str, Any]


def fwf_text(rows: Floats) -> str:
    """Return the text of a file with these rows, (n, 3)."""
    return "".join([f"{len(rows):8d}\n", *(f"{x:z.6f} {y:z.6f} {z:z.6f}\n" for x, y, z in rows.tolist())])


def exported_waveforms(solution: Solution) -> list[ExportedWaveform]:
    """Sample each shape that a volume plays, at the amplitude that gives its highest nominal b.

    A waveform that does not lie in two windows of opposite sign has no `_A` and `_B`, and gets `_AB` alone.
    """
    found, diffusion, timing = list[ExportedWaveform](), solution.protocol.diffusion, solution.timing
    for number, channels in enumerate(timing.shapes):
        b = diffusion.b * (len(timing.shapes) == 1 or diffusion.shapes == number)
        if b.any():
            parts, signs = _parts(solution, channels, math.sqrt(b.max() / timing.efficiency))
            found.append(_exported(len(found) + 1, parts, signs, np.flatnonzero(b).tolist()))
    return found


def _parts(solution: Solution, channels: slice, strength: float) -> tuple[list[Waveform], list[int]]:
    """What plays between each two pulses, in ticks and Hz/m, and the sign that it has for the echo."""
    pulses, parts, signs = solution.timing.pulses, [], []
    for _, group in groupby(solution.timing.lobes, lambda lobe: np.searchsorted(pulses.centres, lobe.start)):
        lobes = list(group)
        times = np.concatenate([np.add(lobe.start, lobe.times) for lobe in lobes])
        values = strength * np.concatenate([lobe.sign * lobe.values[:, channels] for lobe in lobes])
        parts.append(Waveform(times, np.pad(values, ((0, 0), (0, 3 - values.shape[1])))))
        signs.append(pulses.sign_at(lobes[0].start))
    return parts, [sign * signs[0] for sign in signs]


def _exported(number: int, parts: list[Waveform], signs: list[int], volumes: list[int]) -> ExportedWaveform:
    times = np.concatenate([part.times for part in parts])
    whole = Waveform(times, np.concatenate([sign * p.values for sign, p in zip(signs, parts, strict=True)]))
    peak, longest = float(np.abs(whole.values).max()), max(np.ptp(part.times) for part in parts)
    # Where few steps meet every corner, nothing is lost.
    step = max(float(math.gcd(*np.diff(times).tolist())), float(longest) / _MOST_STEPS)
    durations = np.diff([time for part in parts for time in part.times[[0, -1]]]).tolist()
    # The effective waveform has a sample at each end of a pause, which would otherwise seem shorter.
    common = math.gcd(*durations)
    rows = {"AB": _sampled([whole], [1], common / math.ceil(common / step))[0]}
    if signs == [1, -1]:
        rows = dict(zip("AB", _sampled(parts, signs, step), strict=True)) | rows
    else:
        durations = [sum(durations)]
    milliseconds, strongest = (
        [round(float(time) * TICK / MS, 6) for time in durations],
        peak / GAMMA_BAR / MT_M,
    )
    stem = f"FWF_{number}_gMax-{strongest:.6g}_dur-{'_'.join(f'{time:.10g}' for time in milliseconds)}"
    files = {f"{stem}_{suffix}.txt": values / peak for suffix, values in rows.items()}
    seconds = (times - times[0]) * TICK
    b = (2 * np.pi) ** 2 * Waveform(seconds, whole.values).moments(seconds[-1:]).second[0]
    facts = {
        "files": list(files),
        "durations_ms": milliseconds,
        "peak_mT_m": strongest,
        "b_s_mm2": float(np.trace(b)) / S_MM2,
        "b_delta": float(b_delta(to_six(b))),
        "volumes": volumes,
    }
    return ExportedWaveform(files, facts)


def _sampled(parts: list[Waveform], signs: list[int], step: float) -> list[Floats]:
    """Sample each part from end to end, at most `step` apart, so that together they still balance.

    Straight lines between the samples cut corners. On each axis, the polarity that has gained by that is
    scaled down, which raises neither the amplitude nor the slew rate.
    """
    grids = [
        np.linspace(p.times[0], p.times[-1], math.ceil(np.ptp(p.times) / step - 1e-9) + 1) for p in parts
    ]
    felt = [sign * part.at(grid) for sign, part, grid in zip(signs, parts, grids, strict=True)]
    up, down = (
        sum((side * g).clip(0).sum(axis=0) * (t[1] - t[0]) for g, t in zip(felt, grids, strict=True))
        for side in (1, -1)
    )
    kept_up, kept_down = (np.minimum(up, down) / np.where(area > 0, area, 1) for area in (up, down))
    return [sign * g * np.where(g > 0, kept_up, kept_down) for sign, g in zip(signs, felt, strict=True)]
