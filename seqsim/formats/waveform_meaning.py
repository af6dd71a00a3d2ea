"""From the samples of a waveform file to what is played: its parts, their signs, and its axis."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.units import GAMMA_BAR, MS, MT_M, S_MM2, TICK
from seqsim.designer.lobes import channel_matrices
from seqsim.formats.waveform_file import FileSamples, pauses, read_waveform
from seqsim.formats.waveform_keys import Form, ShellWaveform
from seqsim.parts.prescribed import Prescribed, SplitWaveform
from seqsim.schemes.table import unit
from seqsim.timeline import Waveform

SAME_SHAPE = 0.02
"""Eigenvalues that differ by less than this share of b count as equal, and so do two values of b-delta."""
NULL = 0.01
"""Below this share of what could be left, a file's moment or concomitant term counts as nulled."""
_BALANCED = 0.002
"""The share of the largest |q| that may be left, and is then removed. Rounded times leave less."""
_HEADROOM = 0.9999
"""Of a file's own amplitude. A design stays a little below the limits, for the rounding of Pulseq files."""
_COARSE = 8
"""Raster steps. A corner beside a longer segment keeps the raster points on both of its sides."""
_WORDS = {
    "played": "the gradient as played",
    "effective": "the effective gradient, so its second part plays with the opposite sign",
    "twice": "one shape that plays on each side of the refocusing pulse",
}


class FileWaveform(NamedTuple):
    """A file as it is played."""

    encoding: Prescribed
    axis: Floats
    """(3,): the symmetry axis in the file's x, y and z. Along this direction it plays as it is written."""
    b_delta: float
    b: float | None
    """In s/m² at the file's own amplitude, if that is known."""
    notes: list[str]
    """What was inferred or changed."""


def load_waveform(path: Path, keys: ShellWaveform, raster: int) -> FileWaveform:
    """Read a file, and make it ready for a raster of this many ticks. The `keys` overrule the file."""
    file, notes = read_waveform(path, alone=keys.waveform_form == "twice"), list[str]()
    stated = tuple(time * MS for time in keys.waveform_ms) if keys.waveform_ms else file.durations
    if not stated or min(stated) <= 0 or sum(stated) > 2:
        raise InputError(
            f"{path} gives no usable times. Write waveform_ms = [first part, pause, second part]."
        )
    form = keys.waveform_form or file.form
    if form is None and not pauses(file.pieces[0]):
        form = "twice"
    parts = _split(file, form, stated, path, notes)
    if form != "twice":
        parts, form = _as_played(parts, form, bool(keys.waveform_form), path)
    elif _imbalance(parts, -1) > _BALANCED:
        raise _unbalanced(parts, form, path)
    if not keys.waveform_form and (form != "played" or file.form != form):
        notes.append(f"is taken as {_WORDS[form]}, since {_evidence(parts, form)}. waveform_form sets that.")
    if file.durations and min(file.durations) > 0 and (form == "twice" or len(file.pieces) == 2):
        own = _split(file, form, file.durations, path, [])
        own = replace(own, second=Waveform(own.second.times, parts.second.values))
        if changes := _changes(own, parts):
            notes.append(f"does not have the times that its name gives. {changes}")
    lengthened = (keys.waveform_pause_ms or 0) * MS > parts.pause
    if keys.waveform_pause_ms and lengthened:
        short, parts = parts, replace(parts, pause=keys.waveform_pause_ms * MS)
        notes.append(
            f"pauses for {parts.pause / MS:g} ms in place of {short.pause / MS:.4g}. "
            f"{_changes(short, parts) or f'Its b-delta is then {_shape(parts)[1]:z.3f}.'}"
        )
    axis, b_delta, unequal = _shape(parts)
    if unequal > SAME_SHAPE:
        shares = ", ".join(f"{x:z.2f}" for x in np.linalg.eigvalsh(parts.b_tensor) / np.trace(parts.b_tensor))
        notes.append(
            f"has no symmetry axis: its b-tensor's eigenvalues are {shares} of b. The eigenvector "
            f"({', '.join(f'{x:z.2f}' for x in axis)}) is turned onto each direction."
        )
    corners = _balanced(_on_raster(_turned(parts, axis), raster * TICK, path))
    scale = keys.waveform_peak_mT_m * MT_M if keys.waveform_peak_mT_m and file.unit != 1 else file.unit
    b = float(np.trace(corners.b_tensor)) * (_HEADROOM * GAMMA_BAR * scale) ** 2 if scale else None
    b = b and float(np.floor(100 * b / S_MM2)) / 100 * S_MM2
    return FileWaveform(Prescribed(corners, path.name, stated, lengthened), axis, b_delta, b, notes)


def _changes(before: SplitWaveform, after: SplitWaveform) -> str:
    """What other times cost a waveform of its shape and of what it nulls."""
    said, old, new = [], _shape(before)[1], _shape(after)[1]
    if abs(new - old) > SAME_SHAPE / 4:
        said.append(f"Its b-delta is then {new:z.3f}, and was {old:z.3f}.")
    for order in (1, 2):
        if before.moment_share(order) <= NULL < (share := after.moment_share(order)):
            said.append(f"Its M{order} was null, and is then {share:.0%} of that of plain lobes.")
    if before.concomitant_share <= NULL < after.concomitant_share:
        said.append("It is then no longer compensated for concomitant fields.")
    return " ".join(said)


def _split(
    file: FileSamples, form: Form | None, durations: tuple[float, ...], path: Path, notes: list[str]
) -> SplitWaveform:
    """Give each sample its time, and leave out the zeros at the ends of each part."""
    first, pause, second = durations
    pieces = [np.pad(each, ((int(each[0].any()), int(each[-1].any())), (0, 0))) for each in file.pieces]
    if sum(map(len, pieces)) > sum(map(len, file.pieces)):
        notes.append("does not start or end at 0. A sample of 0 is added there, within the same duration.")
    if form == "twice" or len(pieces) == 2:
        times = np.r_[
            np.linspace(0, first, len(pieces[0])), np.linspace(0, second, len(pieces[-1])) + first + pause
        ]
        samples, cut = np.concatenate([pieces[0], pieces[-1]]), len(pieces[0])
    else:
        samples, times = pieces[0], np.linspace(0, sum(durations), len(pieces[0]))
        runs, slack = pauses(samples), 1.01 * times[1]
        held = [stop for stop, start in runs if times[stop] - slack <= first <= times[start] + slack - pause]
        if not held:
            raise _no_pause(times, runs, durations, form, path)
        cut = held[0] + 1
    one, two = (
        np.arange(live[0] - 1, live[-1] + 2) + offset
        for offset, part in ((0, samples[:cut]), (cut, samples[cut:]))
        for live in [np.flatnonzero(part.any(axis=1))]
    )
    before, after = (Waveform(times[rows] - times[rows[0]], samples[rows]) for rows in (one, two))
    return SplitWaveform(before, float(times[two[0]] - times[one[-1]]), after)


def _no_pause(
    times: Floats, runs: list[tuple[int, int]], durations: tuple[float, ...], form: Form | None, path: Path
) -> InputError:
    message = f"{path} does not pause from {durations[0] / MS:.5g} to {sum(durations[:2]) / MS:.5g} ms."
    if runs:
        stop, start = max(runs, key=lambda run: run[1] - run[0])
        own = ", ".join(f"{time / MS:.5g}" for time in np.diff(times[[0, stop, start, -1]]))
        message += f" Its own zeros give waveform_ms = [{own}], and waveform_pause_ms lengthens that pause."
    twice = " If it is one shape for both sides of the pulse, write waveform_form = 'twice'."
    return InputError(message + twice * (form is None or not runs))


def _areas(parts: SplitWaveform) -> Floats:
    """(2, channels): of each part."""
    return np.array([part.areas(part.times[-1:])[0] for part in (parts.first, parts.second)])


def _imbalance(parts: SplitWaveform, sign: int) -> float:
    """The |q| that is left at the end, over the largest, if the second part acts with this sign."""
    whole = parts.joined(sign)
    q = np.linalg.norm(whole.areas(whole.times), axis=1)
    return float(q[-1] / q.max())


def _as_played(
    parts: SplitWaveform, usual: Form | None, given: bool, path: Path
) -> tuple[SplitWaveform, Form]:
    """Only one sign of the second part forms an echo, unless each part is balanced by itself."""
    signs: dict[Form, int] = {"played": -1, "effective": 1}
    left = {form: _imbalance(parts, sign) for form, sign in signs.items()}
    form = usual if usual and (given or left[usual] <= _BALANCED) else min(left, key=left.__getitem__)
    if left[form] > _BALANCED:
        other = next((f" As '{each}' it is balanced." for each in left if left[each] <= _BALANCED), "")
        form = usual if usual and left[usual] < 2 * left[form] else form
        raise InputError(f"{_unbalanced(parts, form, path)}{other}")
    if usual is None and max(left.values()) <= _BALANCED:
        raise InputError(
            f"{path} is ambiguous: each part is balanced by itself, so it may hold the gradient as played or "
            "the effective one. Write waveform_form = 'played' or 'effective'."
        )
    second = Waveform(parts.second.times, -signs[form] * parts.second.values)
    return replace(parts, second=second), form


def _unbalanced(parts: SplitWaveform, form: Form, path: Path) -> InputError:
    sign = 1 if form == "effective" else -1
    message = (
        f"{path} is unbalanced, and forms no echo: read as {form}, it leaves "
        f"{100 * _imbalance(parts, sign):.3g}% of its largest q. Up to {100 * _BALANCED:g}% is mended."
    )
    one, two = _areas(parts)
    ratio = -sign * (one @ two) / max(two @ two, 1e-300)
    if 0.5 < ratio < 2 and np.linalg.norm(one + sign * ratio * two) <= _BALANCED * np.linalg.norm(one):
        message += f" A second part of {ratio * parts.durations[2] / MS:.5g} ms would balance it."
    return InputError(message)


def _evidence(parts: SplitWaveform, form: Form) -> str:
    if form == "twice":
        return "it holds no pause"
    return "that forms an echo" if _imbalance(parts, 1) > _BALANCED else "its name or its rf says so"


def _shape(parts: SplitWaveform) -> tuple[Floats, float, float]:
    """The symmetry axis, b-delta, and the difference of the two other eigenvalues over b.

    The axis is the eigenvector whose eigenvalue lies farthest from b/3. A sphere has none, and gets x.
    """
    values, vectors = np.linalg.eigh(parts.b_tensor / np.trace(parts.b_tensor))
    odd = int(np.abs(values - 1 / 3).argmax())
    axis = vectors[:, odd] if np.ptp(values) > SAME_SHAPE else np.array([1.0, 0, 0])
    axis = unit((axis * np.sign(axis[np.abs(axis).round(6).argmax()])).round(6)) + 0.0
    return axis, float(1.5 * values[odd] - 0.5), float(np.ptp(np.delete(values, odd)))


def _turned(parts: SplitWaveform, axis: Floats) -> SplitWaveform:
    """With `axis` as the first channel, and as the only one if nothing plays across it."""
    turn = channel_matrices(axis, 3)
    values = np.abs(parts.joined().values @ turn)
    turn = turn[:, : 1 if values[:, 1:].max() < 1e-4 * values.max() else 3]
    first, second = (Waveform(part.times, part.values @ turn) for part in (parts.first, parts.second))
    return SplitWaveform(first, parts.pause, second)


def _on_raster(parts: SplitWaveform, raster: float, path: Path) -> SplitWaveform:
    """Sample each part at the raster points around its corners. That makes it no stronger and no steeper."""

    def sampled(part: Waveform) -> Waveform:
        bends = np.abs(np.diff(part.values, 2, axis=0)).max(axis=1) > 1e-9 * np.abs(part.values).max()
        steps = (part.times[np.r_[True, bends, True]] / raster).round(6)
        beside = np.maximum(np.diff(steps, prepend=0), np.diff(steps, append=np.inf))
        coarse = steps[beside > _COARSE]
        times = np.unique(np.r_[steps.round(), np.floor(coarse), np.ceil(coarse)]) * raster
        values = part.at(times)
        values[-1] = 0
        if not values.any():
            raise InputError(f"{path}: a part is shorter than two steps of the scanner's raster.")
        return Waveform(times, values)

    first = sampled(parts.first)
    pause = round(parts.durations[:2].sum() / raster) * raster - first.times[-1]
    return SplitWaveform(first, max(float(pause), raster), sampled(parts.second))


def _balanced(parts: SplitWaveform) -> SplitWaveform:
    """Remove what is left of q exactly: in each channel, weaken the lobes whose sign is in excess."""
    left, both = np.subtract(*_areas(parts)), ((parts.first, 1), (parts.second, -1))
    excess = [part.values * (sign * part.values * left > 0) for part, sign in both]
    one, two = (Waveform(part.times, values) for (part, _), values in zip(both, excess, strict=True))
    share = left / np.where(left, np.subtract(*_areas(SplitWaveform(one, 0, two))), 1)
    first, second = (
        Waveform(part.times, part.values - share * values)
        for (part, _), values in zip(both, excess, strict=True)
    )
    return SplitWaveform(first, parts.pause, second)
