"""Peripheral nerve stimulation by the SAFE model, sampled as PyPulseq samples it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from seqsim.checks.findings import Check, Fault, bounded
from seqsim.checks.stretches import stretches
from seqsim.core.arrays import Floats, compiled
from seqsim.core.limits import MAX_SHAPE_SAMPLES, require_within
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.hardware.scanner import PNSModel, Scanner
from seqsim.timeline import Block, Timeline, Waveform

_FORGOTTEN = 20
"""Time constants after which a pause has wiped the filters."""


def sampled(blocks: Sequence[Block], model: PNSModel, raster: int) -> tuple[Floats, Floats]:
    """The gradient (n, 3) in T/m at raster centres with long pauses cut, and each block's end in samples."""
    longest = round(_FORGOTTEN * model.time_constants.max() / TICK / raster) * raster
    blocks = [
        b if b.duration <= longest or any(b.gradients) else replace(b, duration=longest) for b in blocks
    ]
    ends = np.cumsum([block.duration for block in blocks]) / raster
    require_within(ends[-1], MAX_SHAPE_SAMPLES, "Raster steps of gradient between two RF pulses")
    return Waveform.of(blocks).at((np.arange(round(ends[-1])) + 0.5) * raster * TICK) / GAMMA_BAR, ends


def peak(gradient: Floats, model: PNSModel, raster: int, state: Floats | None = None) -> tuple[float, int]:
    """The highest stimulation, 1 at the limit, and its sample. `state` (3, 4) is carried on in place."""
    state = np.zeros((3, 4)) if state is None else state
    return _peak(gradient, raster * TICK, model.time_constants, model.weights, state, np.zeros((0, 3, 3)))


def any_exceeds(
    base: Floats, unit: Floats, amplitudes: Floats, model: PNSModel, raster: int, limit: float
) -> bool:
    """Whether the gradient `base + unit * row` passes `limit` for any row of `amplitudes` (n, 3).

    Filtering the two parts once bounds every row closely, so few rows need the model itself.
    """
    filters = np.empty((2, len(base), 3, 3))
    for gradient, record in zip((base, unit), filters, strict=True):
        _peak(gradient, raster * TICK, model.time_constants, model.weights, np.zeros((3, 4)), record)
    bounds = _bounds(filters[0], filters[1], amplitudes, limit)
    suspects = np.argsort(-bounds)[: np.count_nonzero(bounds > limit)]
    return any(peak(base + unit * amplitudes[row], model, raster)[0] > limit for row in suspects)


def stimulation_check(timeline: Timeline, scanner: Scanner | None) -> Check:
    name = "nerve stimulation"
    if scanner is None or scanner.pns is None:
        return Check(name, "not checked", "no model is given (stimulation)")
    peaks = pns_peak(timeline, scanner.pns, scanner.profile.raster, scanner.max_pns)
    check = bounded(name, peaks, "")
    return Check(name, check.status, f"{check.detail}, by {scanner.pns.source}", check.faults)


def pns_peak(timeline: Timeline, model: PNSModel, raster: int, limit: float) -> list[Fault]:
    """A stretch that starts from the same filter state as an earlier one is not computed again."""
    known: dict[tuple[bytes, bytes], Floats] = {}
    state: Floats = np.zeros((3, 4))
    worst, number = 0.0, 1
    for start, stop, key in stretches(timeline):
        situation = key, (state.round(3) + 0.0).tobytes()
        if situation not in known:
            gradient, ends = sampled(timeline.played(start, stop), model, raster)
            known[situation] = state.copy()
            level, sample = peak(gradient, model, raster, known[situation])
            if level > worst:
                worst, number = level, start + 1 + int(np.searchsorted(ends, sample, side="right"))
        state = known[situation]
    return [Fault(number, "nerve stimulation", 100 * worst, 100 * limit, "%")]


@compiled()
def _peak(
    gradient: Floats, step: float, taus: Floats, weights: Floats, state: Floats, record: Floats
) -> tuple[float, int]:
    """The first and third filter rectify after smoothing, the second before. Axes add in quadrature.

    `record` takes each filter's weighted output, unless it is empty.
    """
    rates = step / (taus + step)
    highest, where = 0.0, 0
    for sample in range(len(gradient)):
        total = 0.0
        for axis in range(3):
            slew = (gradient[sample, axis] - state[axis, 3]) / step
            state[axis, 3] = gradient[sample, axis]
            level = 0.0
            for n in range(3):
                drive = (abs(slew) if n == 1 else slew) + 1e-30  # keeps the decay clear of denormals
                state[axis, n] += rates[axis, n] * (drive - state[axis, n])
                level += weights[axis, n] * abs(state[axis, n])
                if len(record):
                    record[sample, axis, n] = weights[axis, n] * state[axis, n]
            total += level * level
        if total > highest:
            highest, where = total, sample
    return highest**0.5, where


@compiled()
def _bounds(base: Floats, unit: Floats, amplitudes: Floats, limit: float) -> Floats:
    """For each row, no less than its peak if that passes `limit`. Only the second filter is not linear."""
    squares, longest = np.zeros(len(amplitudes)), np.sqrt((amplitudes**2).sum(axis=1).max())
    for sample in range(len(base)):
        b, u, fixed, gain = base[sample], unit[sample], 0.0, 0.0
        for axis in range(3):
            fixed += (abs(b[axis, 0]) + b[axis, 1] + abs(b[axis, 2])) ** 2
            gain = max(gain, abs(u[axis, 0]) + u[axis, 1] + abs(u[axis, 2]))
        for row in range(len(amplitudes) if np.sqrt(fixed) + gain * longest > limit else 0):
            total = 0.0
            for axis in range(3):
                a = amplitudes[row, axis]
                linear = abs(b[axis, 0] + a * u[axis, 0]) + abs(b[axis, 2] + a * u[axis, 2])
                total += (linear + b[axis, 1] + abs(a) * u[axis, 1]) ** 2
            squares[row] = max(squares[row], total)
    return np.sqrt(squares)
