"""A sequence as the EPG sees it: a list of steps, each a free evolution and then an instant RF pulse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints, compiled
from seqsim.core.tensors import outer, to_six
from seqsim.core.units import TICK
from seqsim.timeline import Timeline, Waveform

TAU, K, CONCOMITANT = 0, slice(1, 4), slice(4, 8)
"""The columns of a state's eight coordinates: the time τ for which off-resonance has dephased it (s), k
(cycles/m), and the four moments of the concomitant field (cycles/m²)."""
PHASE, FIRST, SECOND, COLUMNS = 8, slice(9, 12), slice(12, 18), 18
"""The further columns of an *evolution*, a row that describes an interval without RF. Its first eight are
what a transverse state's coordinates gain. Then come the phase from a uniform field (cycles), ∫ q dt, and the
six elements of ∫ q qᵀ dt, where q = ∫ G dt from the interval's start."""
SHIFT, SPREAD = slice(-6, -3), slice(-3, None)
"""In tissue that flows, states and evolutions end in six more columns. The first three are the part of k that
the flow made, which gives no diffusion weighting. The others are M₁ times the spread of velocities, cycles.
"""


class Steps(NamedTuple):
    """The steps that an EPG is taken through.

    Attributes
    ----------
    evolution
        (steps, COLUMNS) the free evolution before each pulse.
    pulse
        (steps,) the index of each pulse among the distinct ones.
    phasor
        (steps,) exp(iφ), where φ is the RF phase at the pulse's centre.
    """

    evolution: Floats
    pulse: Ints
    phasor: Complexes


def evolution(times: Floats, gradients: Waveform, fields: Waveform | None = None) -> Floats:
    """Compute the free evolution from time 0 to each of `times`.

    Parameters
    ----------
    times
        (n,) in s, rising.
    gradients
        Three channels, Hz/m.
    fields
        Five channels: the four concomitant terms in Hz/m², and a uniform field in Hz. None for neither.

    Returns
    -------
    Floats
        (n, COLUMNS), with the columns named at the top of this module.
    """
    rows = np.zeros((len(times), COLUMNS))
    rows[:, TAU] = times
    rows[:, K], rows[:, FIRST], second = gradients.moments(times)
    rows[:, SECOND] = to_six(second)
    if fields is not None:
        rows[:, CONCOMITANT.start : PHASE + 1] = fields.moments(times).q
    return rows


def b_gain(k: Floats, rows: Floats, transverse: Floats | float = 1.0) -> Floats:
    """Compute the b-matrix that a state gains over a free evolution (Weigel et al. 2010).

    A transverse state gains (2π)² ∫ (k + q)(k + q)ᵀ dt. Gradients do not move a longitudinal state, so it
    gains (2π)² k kᵀ t.

    Parameters
    ----------
    k
        (..., 3) at the start of the evolution, cycles/m.
    rows
        (..., COLUMNS) evolutions.
    transverse
        (...) 1 for a transverse state and 0 for a longitudinal one.

    Returns
    -------
    Floats
        (..., 6) in s/m².
    """
    moving = 2 * outer(k, rows[..., FIRST]) + rows[..., SECOND]
    return np.asarray(
        (2 * np.pi) ** 2 * (outer(k) * rows[..., TAU, None] + np.expand_dims(transverse, -1) * moving)
    )


def nominal_evolutions(timeline: Timeline) -> Floats:
    """Return the evolution over each distinct span on a perfect scanner, (distinct spans, COLUMNS)."""
    return np.concatenate(
        [evolution(np.array([s.duration * TICK]), s.gradients) for s in timeline.spans.items]
    )


def rf_phasors(timeline: Timeline) -> Complexes:
    """Return exp(iφ) of each RF event, (pulses,): its phase at the centre, frequency offset included."""
    phases = [rf.phase + 2 * np.pi * rf.frequency * rf.shape.centre * TICK for rf in timeline.rf_events]
    return np.asarray(np.exp(1j * np.array(phases)))


def steps_through(
    evolutions: Floats, span_ids: Ints, pulse_ids: Ints, phasors: Complexes, kept: Sequence[int] | Ints
) -> Steps:
    """Make the steps for some of a sequence's pulses. The spans around a pulse that is left out are joined.

    Parameters
    ----------
    evolutions
        (distinct spans, COLUMNS).
    span_ids
        (spans,) each span's row in `evolutions`.
    pulse_ids
        (pulses,) the distinct pulse that each RF event plays.
    phasors
        (pulses,) from `rf_phasors`.
    kept
        The numbers of the pulses to keep, rising.

    Returns
    -------
    Steps
        One step for each kept pulse. The first starts from equilibrium, so its evolution is zero.
    """
    kept = np.asarray(kept, dtype=np.int64)
    rows = np.zeros((len(kept), evolutions.shape[1]))
    _join(evolutions, span_ids, kept, rows)
    return Steps(rows, pulse_ids[kept].astype(np.int64), phasors[kept])


@compiled(allocates=False)
def _join(evolutions: Floats, span_ids: Ints, kept: Ints, rows: Floats) -> None:
    """Add up the evolutions between kept pulses, with the cross terms of the q that earlier spans leave."""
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
            for column in range(len(row)):
                total[column] += row[column]
