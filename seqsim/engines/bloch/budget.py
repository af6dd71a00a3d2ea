"""Choose the number of isochromats for a job, and refuse one that needs too much memory or time."""

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.limits import require_memory
from seqsim.core.parallel import cores
from seqsim.core.units import TICK
from seqsim.engines.bloch.plan import sample_offsets
from seqsim.engines.bloch.pulses import Extremes, band_edge, step_count
from seqsim.engines.job import Job

BATCHES = 8
"""Independent sets of isochromats, whose scatter gives the Monte Carlo error."""

_FEWEST, _USUAL, _MOST = 2**14, 2**18, 2**23
_PER_CYCLE = 4
_PER_BOX = (16, 256)
_SENSIBLE = 120.0  # s on one core
_MOST_HOURS = 24
_WORKERS_ELSEWHERE = 64

# Seconds of one core for one isochromat: in a span, an RF step, a sample, and a sample of each coil.
# The last two are for a readout that is summed directly. Lines cost a tenth of that.
_SPAN, _RF_STEP, _SAMPLE, _COIL_SAMPLE = 40e-9, 0.7e-9, 0.4e-9, 0.1e-9
# Bytes for an isochromat, each of its coil weights, a voxel, a planned sample and a planned RF step.
_SPIN, _COIL_SPIN, _ROW, _PLANNED_SAMPLE, _PLANNED_STEP = 150, 8, 250, 1200, 8000


def spin_count(job: Job, asked: int | None) -> int:
    """Choose how many isochromats to simulate, and check that the machine can run them.

    Parameters
    ----------
    job
        The simulation.
    asked
        The user's count, or None for one that suits the job.

    Returns
    -------
    int
        The count, which does not depend on the machine. If it needs too much memory or time, an InputError is
        raised.
    """
    if asked is not None and asked < BATCHES:
        raise InputError(f"--spins must be at least {BATCHES}, not {asked}.")
    steps, shares = _pulse_loads(job)
    cost = _seconds_per_spin(job, steps, shares)
    count = asked or int(min(_wanted(job), max(_SENSIBLE / cost, _FEWEST))) // BATCHES * BATCHES
    name, remedy = f"The Bloch engine with {count:,} spins", "Lower --spins, or use --engine analytic."
    require_memory(_bytes(job, count, steps.max(initial=0)), name, remedy)
    hours = count * cost / 3600 / (cores() if job.executor is None else _WORKERS_ELSEWHERE)
    if hours > _MOST_HOURS:
        raise InputError(f"{name} needs about {hours:,.0f} hours, and the limit is {_MOST_HOURS}. {remedy}")
    return count


def _wanted(job: Job) -> float:
    """Return a count with a few isochromats for each cycle that a span's gradients wind across a voxel."""
    timeline = job.timeline
    areas = timeline.per_block(lambda block: [g.area if g else 0.0 for g in block.gradients], float)
    wound = np.add.reduceat(areas, np.r_[0, timeline.pulse_positions])
    cycles = (np.abs(wound @ job.voxels.axes) @ job.voxels.size).max()
    return float(np.clip(len(job.voxels) * np.clip(_PER_CYCLE * cycles, *_PER_BOX), _USUAL, _MOST))


def _pulse_loads(job: Job) -> Floats:
    """Estimate the work of each distinct pulse: its time steps, and the share of isochromats in its band."""
    extremes, loads = Extremes.of(job), np.zeros((2, len(job.timeline.pulses.items)))
    for n, pulse in enumerate(job.timeline.pulses.items):
        gradient = pulse.gradients.at(np.array([pulse.shape.centre * TICK]))[0]
        detuning = float(extremes.largest(np.r_[gradient, 1, -pulse.frequency][None])[0])
        band = band_edge(pulse, detuning, extremes.b1)
        width = np.abs(gradient) @ np.ptp(extremes.box[:, :3], axis=0)
        loads[:, n] = step_count(pulse, min(band, detuning), extremes), 1 / max(width / (2 * band), 1)
    return loads


def _seconds_per_spin(job: Job, steps: Floats, shares: Floats) -> float:
    """Estimate one isochromat's cost, taking a readout to sum over those that the pulse before it tipped."""
    timeline, ids = job.timeline, job.timeline.pulses.ids
    samples = np.diff(sample_offsets(timeline))[1:] @ shares[ids]
    pulses = len(timeline.span_edges) * _SPAN + (steps * shares)[ids].sum() * _RF_STEP
    return float(pulses + samples * (_SAMPLE + job.coils * _COIL_SAMPLE))


def _bytes(job: Job, count: int, steps: float) -> float:
    samples = int(np.diff(sample_offsets(job.timeline)).max())
    planned = samples * (_PLANNED_SAMPLE + 32 * job.coils * BATCHES) + steps * _PLANNED_STEP
    return count * (_SPIN + job.coils * _COIL_SPIN) + len(job.voxels) * _ROW + planned
