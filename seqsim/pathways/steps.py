"""A sequence as the phase graph sees it: free evolution, then a pulse, again and again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints, compiled
from seqsim.core.tensors import outer, to_six
from seqsim.core.units import TICK
from seqsim.timeline import Timeline, Waveform

TAU, K, CONCOMITANT = 0, slice(1, 4), slice(4, 8)
"""A state's coordinates: static dephasing time (s), k (cycles/m), four concomitant moments (cycles/m²)."""
PHASE, FIRST, SECOND, COLUMNS = 8, slice(9, 12), slice(12, 18), 18
"""An evolution is a row: what a transverse state's coordinates gain, a phase in cycles, ∫q dt, ∫q qᵀ dt."""


class Steps(NamedTuple):
    evolution: Floats
    """(steps, COLUMNS): what comes before each pulse."""
    pulse: Ints
    phasor: Complexes
    """exp(i · the pulse's phase at its centre)."""


def evolution(times: Floats, gradients: Waveform, fields: Waveform | None = None) -> Floats:
    """(times, COLUMNS), from time 0. `fields` has the four concomitant terms and a uniform field, in Hz."""
    rows = np.zeros((len(times), COLUMNS))
    rows[:, TAU] = times
    rows[:, K], rows[:, FIRST], second = gradients.moments(times)
    rows[:, SECOND] = to_six(second)
    if fields is not None:
        rows[:, CONCOMITANT.start : PHASE + 1] = fields.moments(times).q
    return rows


def b_gain(k: Floats, rows: Floats, transverse: Floats | float = 1.0) -> Floats:
    """(..., 6) in s/m²: what a state at `k` gains over an evolution. A stored one gains at constant k."""
    moving = 2 * outer(k, rows[..., FIRST]) + rows[..., SECOND]
    return np.asarray(
        (2 * np.pi) ** 2 * (outer(k) * rows[..., TAU, None] + np.expand_dims(transverse, -1) * moving)
    )


def nominal_evolutions(timeline: Timeline) -> Floats:
    """Over each distinct span, as the file has it."""
    return np.concatenate(
        [evolution(np.array([s.duration * TICK]), s.gradients) for s in timeline.spans.items]
    )


def rf_phasors(timeline: Timeline) -> Complexes:
    phases = [rf.phase + 2 * np.pi * rf.frequency * rf.shape.centre * TICK for rf in timeline.rf_events]
    return np.asarray(np.exp(1j * np.array(phases)))


def steps_through(
    evolutions: Floats, span_ids: Ints, pulse_ids: Ints, phasors: Complexes, kept: Sequence[int] | Ints
) -> Steps:
    """The steps that end at the pulses `kept`. Pulses between them are absent, and their spans are joined."""
    kept = np.asarray(kept, dtype=np.int64)
    return Steps(_joined(evolutions, span_ids, kept), pulse_ids[kept].astype(np.int64), phasors[kept])


@compiled()
def _joined(evolutions: Floats, span_ids: Ints, kept: Ints) -> Floats:
    rows = np.zeros((len(kept), COLUMNS))
    for step in range(1, len(kept)):
        total = rows[step]
        for span in range(kept[step - 1] + 1, kept[step] + 1):
            row = evolutions[span_ids[span]]
            for element in range(6):
                i, j = (0, 1, 2, 0, 0, 1)[element], (0, 1, 2, 1, 2, 2)[element]
                qi, qj = total[1 + i], total[1 + j]
                total[12 + element] += qi * qj * row[TAU] + qi * row[9 + j] + qj * row[9 + i]
            for axis in range(3):
                total[9 + axis] += total[1 + axis] * row[TAU]
            for column in range(COLUMNS):
                total[column] += row[column]
    return rows
