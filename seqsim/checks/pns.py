"""Peripheral nerve stimulation (PNS) of a waveform, and of a whole sequence.

Between two corners of a waveform the slew is constant, so each filter moves one way, and its output at the
end follows in closed form. Such a run of raster steps is stepped through only if it may hold the peak.
"""

import math
from typing import NamedTuple

import numpy as np

from seqsim.checks.findings import Check, Fault, bounded
from seqsim.checks.stretches import stretches
from seqsim.core.arrays import Floats, Ints, compiled, inlined
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.hardware.pns import FilterBank
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Timeline, Waveform

_NAME = "nerve stimulation"
_NOTHING = Waveform(np.zeros(0), np.zeros((0, 0))), np.zeros((1, 3, 0))
_NEVER = 2**60
_KEPT_DECAYS = 128


class PNSPeak(NamedTuple):
    """The highest stimulation of a waveform.

    Attributes
    ----------
    level
        1 is the model's threshold.
    time
        When it occurs, in s on the waveform's clock.
    matrix
        The number of the matrix that gives it.
    state
        (2, axis, filter) in T/m/s: each filter's lowest and highest output at the end, over all matrices.
    """

    level: float
    time: float
    matrix: int
    state: Floats


def stimulation_check(timeline: Timeline, scanner: Scanner | None) -> Check:
    """Judge a sequence by the scanner's PNS model, and by its cardiac model if it has one.

    Parameters
    ----------
    timeline
        The whole sequence.
    scanner
        Without it, or without a model, nothing is checked.

    Returns
    -------
    The check. Its detail gives the peak and says where the model comes from.
    """
    if scanner is None or scanner.pns is None:
        return Check(_NAME, "not checked", "no model is given (stimulation)")
    nerves, *heart = (bounded(_NAME, [fault], "") for fault in pns_peaks(timeline, scanner))
    detail = f"{nerves.detail}, by {scanner.pns.source}" + "".join(f"; cardiac: {c.detail}" for c in heart)
    faults = tuple(fault for check in (nerves, *heart) for fault in check.faults)
    return Check(_NAME, "failed" if faults else "passed", detail, faults)


def pns_peaks(timeline: Timeline, scanner: Scanner) -> list[Fault]:
    """Find the highest stimulation of a sequence.

    Parameters
    ----------
    timeline
        The whole sequence.
    scanner
        Gives the model, the limit and the raster.

    Returns
    -------
    The peak in per cent of the threshold, with its block and limit: for the nerves, then for the heart.
    """
    worst: dict[str, Fault] = {}
    for bank in scanner.pns_banks:
        fault = _sequence_peak(timeline, bank, scanner.profile.raster)
        if bank.name not in worst or fault.value > worst[bank.name].value:
            worst[bank.name] = fault
    return list(worst.values())


def _sequence_peak(timeline: Timeline, bank: FilterBank, raster: int) -> Fault:
    """A stretch that starts from the same filter state as an earlier one is not computed again."""
    known: dict[tuple[bytes, int, bytes], tuple[Floats, bytes]] = {}
    state: Floats = np.zeros((2, *bank.rates.shape))
    starts, ids, pieces = timeline.starts, timeline.structure.ids, stretches(timeline)
    # The first sample needs the one before it, and a kernel that is cut off needs the slew that leaves it.
    earliest = starts[[piece.start for piece in pieces]] - (bank.length + 1) * raster
    firsts = (np.searchsorted(starts, earliest, side="right") - 1).clip(0).tolist()
    worst, number = 0.0, 1

    def rounded(state: Floats) -> bytes:
        return bytes((state * bank.weights + 1).round(5).tobytes())

    state_key = rounded(state)
    for (start, stop, _), first in zip(pieces, firsts, strict=True):
        situation = ids[first:stop].tobytes(), start - first, state_key
        if situation not in known:
            waveform = Waveform.of(timeline.played(first, stop), int(starts[start] - starts[first]))
            found = peak(waveform, bank, raster, state, floor=worst)
            known[situation] = found.state, rounded(found.state)
            if found.level > worst:
                block = int(np.searchsorted(starts, starts[start] + found.time / TICK, side="right"))
                worst, number = found.level, min(max(block, 1), stop)
        state, state_key = known[situation]
    return Fault(number, bank.name, 100 * worst, 100 * bank.limit, "%")


def peak(
    waveform: Waveform,
    bank: FilterBank,
    raster: int,
    state: Floats | None = None,
    added: tuple[Waveform, Floats] | None = None,
    floor: float = 0.0,
) -> PNSPeak:
    """Find the highest stimulation from time 0 to the waveform's end.

    Parameters
    ----------
    waveform
        x, y and z in Hz/m. It is 0 before its first corner.
    bank
        The model's filters.
    raster
        The gradient raster in ticks.
    state
        (2, axis, filter) in T/m/s: each filter's lowest and highest output at time 0. The level holds for
        any start between them. By default all are at rest.
    added
        A waveform of c channels, and matrices (n, 3, c) that turn it into Hz/m on x, y and z. Each of the n
        results is added to `waveform` in turn.
    floor
        The level that is returned if the peak is no higher. A high one saves time.

    Returns
    -------
    The peak, and the filters' state at the end.
    """
    step, (extra, matrices) = raster * TICK, added or _NOTHING
    shift = 0.5 * bank.rectified  # sample n lies at n − shift raster steps
    own, other = ((w.times / step + shift).round(6) for w in (waveform, extra))
    edges = np.empty(2 * (len(own) + len(other)) * (1 + (bank.length > 0)) + 2, np.int64)
    gradients = np.empty((len(edges), 1 + (bank.length > 0), 3 + matrices.shape[2]))
    own_values, other_values = (np.ascontiguousarray(w.values, float) for w in (waveform, extra))
    last, places = round(waveform.times[-1] / step), np.zeros((2, 2), np.int64)
    count = _sampled(own, other, own_values, other_values, bank.length, last, places, edges, gradients)
    start = np.zeros((2, *bank.rates.shape)) if state is None else state
    work = np.empty((4, *start.shape))
    level, sample, matrix = _filtered(
        edges[:count],
        gradients,
        1 / (step * GAMMA_BAR),
        np.ascontiguousarray(matrices),
        start,
        bank.rates,
        bank.weights,
        np.exp(-bank.rates * bank.length) * (bank.length > 0),
        bank.rectified,
        float(floor),
        np.zeros(_KEPT_DECAYS + 1, np.int64),
        np.empty((_KEPT_DECAYS + 1, *bank.rates.shape)),
        work,
    )
    return PNSPeak(level, (sample - 0.5) * step, matrix, work[0])


@compiled(allocates=False, error_model="numpy")
def _sampled(
    own: Floats,
    other: Floats,
    own_values: Floats,
    other_values: Floats,
    length: int,
    last: int,
    places: Ints,
    edges: Ints,
    gradients: Floats,
) -> int:
    """Fill `edges` with the samples from 0 to `last` between which the slew is constant, and count them.

    `own` and `other` are the corners of two waveforms, in samples. `gradients` (edges, lags, channels) gets
    the values of both at each edge, and for a kernel that is cut off also those `length` samples before.
    """
    count, sample = 0, 0
    while True:
        edges[count], edge = sample, last
        for lag in range(gradients.shape[1]):
            then, row = sample - lag * length, gradients[count, lag]
            edge = min(edge, lag * length + _read(own, own_values, then, places[lag, :1], row[:3]))
            edge = min(edge, lag * length + _read(other, other_values, then, places[lag, 1:], row[3:]))
        count += 1
        if sample >= last:
            return count
        sample = edge


@inlined
def _read(corners: Floats, values: Floats, sample: int, place: Ints, result: Floats) -> int:
    """Interpolate at a sample, and return the next edge. `place[0]` counts the corners that have passed."""
    n = place[0]
    while n < len(corners) and corners[n] <= sample:
        n += 1
    place[0], inside = n, 0 < n < len(corners)
    share = (sample - corners[n - 1]) / (corners[n] - corners[n - 1]) if inside else 0.0
    for channel in range(len(result)):
        before = values[n - 1, channel] if n else 0.0
        result[channel] = before + share * (values[n, channel] - before) if inside else before
    return max(math.floor(corners[n]), sample + 1) if n < len(corners) else _NEVER


@compiled(allocates=False, fastmath=True, forceinline=False, error_model="numpy")
def _filtered(
    edges: Ints,
    gradients: Floats,
    scale: float,
    matrices: Floats,
    start: Floats,
    rates: Floats,
    weights: Floats,
    faded: Floats,
    rectified: bool,
    highest: float,
    lengths: Ints,
    decays: Floats,
    work: Floats,
) -> tuple[float, int, int]:
    """The peak level, with its sample and matrix. `work[0]` gets the range of the final states.

    `edges` and `gradients` are those of `_sampled`, and `scale` turns a change in one step into T/m/s. Each
    filter still holds the share `faded` of the slew that leaves the kernel at its cut. `lengths` and `decays`
    are room for `_keep_decays`, and `work` for four states.
    """
    filters, cut = rates.shape[1], gradients.shape[1] - 1
    _keep_decays(rates, 1, _KEPT_DECAYS, lengths, decays)
    final, state, end, inputs = work[0], work[1], work[2], work[3, 0]
    where, which = 0, 0
    for matrix in range(len(matrices)):
        _copy(start, state)
        for run in range(len(edges) - 1):
            sample, steps = edges[run], edges[run + 1] - edges[run]
            for axis in range(3):
                new = _change(gradients, run, 0, matrices, matrix, axis) * (scale / steps)
                old = _change(gradients, run, 1, matrices, matrix, axis) * (scale / steps) if cut else 0.0
                new += 1e-30  # keeps clear of denormals
                for n in range(filters):
                    inputs[axis, n] = abs(new) if rectified and n == 1 else new - faded[axis, n] * old
            _keep_decays(rates, steps, steps % _KEPT_DECAYS, lengths, decays)
            _advance(state, inputs, decays, steps % _KEPT_DECAYS, end)
            level = _level(end, end, weights, rectified)
            if level > highest:
                highest, where, which = level, sample + steps, matrix
            for step in range(1, steps):
                if _level(state, end, weights, rectified) <= highest + 1e-9:
                    break
                _advance(state, inputs, decays, _KEPT_DECAYS, state)
                level = _level(state, state, weights, rectified)
                if level > highest:
                    highest, where, which = level, sample + step, matrix
            _copy(end, state)
        for axis in range(3):
            for n in range(filters):
                low, high = state[0, axis, n], state[1, axis, n]
                final[0, axis, n] = min(low, final[0, axis, n]) if matrix else low
                final[1, axis, n] = max(high, final[1, axis, n]) if matrix else high
    return highest, where, which


@inlined
def _change(gradients: Floats, run: int, lag: int, matrices: Floats, matrix: int, axis: int) -> float:
    """Of the gradient on one axis over a run, in Hz/m."""
    change = gradients[run + 1, lag, axis] - gradients[run, lag, axis]
    for n in range(matrices.shape[2]):
        change += matrices[matrix, axis, n] * (gradients[run + 1, lag, 3 + n] - gradients[run, lag, 3 + n])
    return float(change)


@inlined
def _keep_decays(rates: Floats, steps: int, slot: int, lengths: Ints, decays: Floats) -> None:
    """Put each filter's decay over `steps` into a slot, unless it is there. A train repeats a few lengths."""
    if lengths[slot] != steps:
        lengths[slot] = steps
        for axis in range(3):
            for n in range(rates.shape[1]):
                same = axis > 0 and rates[axis, n] == rates[0, n]
                exponent = min(rates[axis, n] * steps, 50.0)
                decays[slot, axis, n] = decays[slot, 0, n] if same else math.exp(-exponent)


@inlined
def _copy(state: Floats, result: Floats) -> None:
    for axis in range(3):
        for n in range(state.shape[2]):
            result[0, axis, n], result[1, axis, n] = state[0, axis, n], state[1, axis, n]


@inlined
def _advance(state: Floats, inputs: Floats, decays: Floats, slot: int, result: Floats) -> None:
    for axis in range(3):
        for n in range(inputs.shape[1]):
            target, decay = inputs[axis, n], decays[slot, axis, n]
            result[0, axis, n] = target + (state[0, axis, n] - target) * decay
            result[1, axis, n] = target + (state[1, axis, n] - target) * decay


@inlined
def _level(one: Floats, other: Floats, weights: Floats, rectified: bool) -> float:
    """The highest level that filter outputs anywhere between these two states can give."""
    total = 0.0
    for axis in range(3):
        down, up = 0.0, 0.0
        for n in range(weights.shape[1]):
            low, high = min(one[0, axis, n], other[0, axis, n]), max(one[1, axis, n], other[1, axis, n])
            down -= weights[axis, n] * low
            up += weights[axis, n] * (max(high, -low) if rectified else high)
        level = max(down, up)
        total += level * level
    return math.sqrt(total)
