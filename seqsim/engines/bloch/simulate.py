"""Run independent batches of spins through the sequence, and estimate the error from their scatter."""

from dataclasses import dataclass

import numpy as np

from seqsim.core.arrays import Complexes
from seqsim.core.errors import warn
from seqsim.core.parallel import map_units
from seqsim.core.progress import listening, track
from seqsim.core.signal import Signal
from seqsim.engines.bloch.budget import BATCHES, spin_count
from seqsim.engines.bloch.plan import Planner
from seqsim.engines.bloch.play import BlochUnit, play
from seqsim.engines.bloch.spins import IsochromatPlacer, IsochromatState
from seqsim.engines.job import Job

_PLACING, _WALKING = 2, 3
"""Random streams under the job's seed."""
_TOO_NOISY, _GOOD = 0.02, 0.01
_MARGIN = 2
"""On the count that is named, since the error behind it is itself an estimate."""
_NO_SIGNAL = 1e-3
"""A share of the whole magnetisation. It stands for the peak of a signal that is spoiled altogether."""


@dataclass(frozen=True)
class BlochReport:
    spins: int
    error: float
    """The Monte Carlo standard error of a complex sample, mm³: its root mean square over all samples."""
    relative_error: float
    """`error` over the largest magnitude of the signal."""


def simulate_bloch(job: Job, signal: Signal, spins: int | None = None) -> BlochReport:
    """Add the signal of `spins` spins in all to `signal`. None picks a count."""
    if not (job.timeline.adcs.offsets[-1] and job.voxels.pd.any()):
        return BlochReport(0, 0.0, 0.0)
    count = spin_count(job, spins)
    planner, ensemble = Planner(job), _Ensemble(job, count)
    chunks, variance, peak = planner.chunks(), 0.0, 0.0
    for spans in track(chunks, "Bloch", len(chunks)):
        batches = ensemble.advance(planner, spans)
        mean = batches.mean(axis=0)
        signal.add(int(planner.offsets[spans.start]), mean)
        variance += float((np.abs(batches - mean) ** 2).sum()) / (BATCHES * (BATCHES - 1))
        peak = max(peak, float(np.abs(mean).max(initial=0)))
    error = float(np.sqrt(variance / (job.coils * planner.offsets[-1])))
    _warn_of_false_echoes(count, error / max(peak, _NO_SIGNAL * job.voxels.pd.sum() * job.voxels.box_mm3))
    return BlochReport(count, error, error / peak if peak else 0.0)


class _Ensemble:
    """All spins, in groups whose size and random numbers depend on nothing but the job."""

    def __init__(self, job: Job, count: int) -> None:
        self._job, placer, rng = job, IsochromatPlacer(job), np.random.default_rng([job.seed, _PLACING])
        self._groups = [
            (batch, spins)
            for batch in range(BATCHES)
            for spins in placer.batch((count + batch) // BATCHES, rng)
        ]
        self._states = [IsochromatState.at_rest(len(spins.b1)) for _, spins in self._groups]

    def advance(self, planner: Planner, spans: range) -> Complexes:
        """(batches, coils, samples) of the next chunk."""
        job, steps = self._job, list(planner.steps(spans))
        units = (
            BlochUnit(spins, self._states[n], steps, (job.seed, _WALKING, spans.start, n))
            for n, (_, spins) in enumerate(self._groups)
        )
        samples = planner.offsets[spans.stop] - planner.offsets[spans.start]
        batches = np.zeros((BATCHES, job.coils, samples), complex)
        with listening(lambda *_: None):
            for n, (state, part) in enumerate(map_units(play, units, len(self._groups), "", job.executor)):
                self._states[n] = state
                batches[self._groups[n][0]] += part
        return batches


def _warn_of_false_echoes(count: int, relative_error: float) -> None:
    if relative_error > _TOO_NOISY:
        enough = int(float(f"{_MARGIN * count * (relative_error / _GOOD) ** 2:.1e}"))
        warn(
            f"With {count:,} spins, dephased magnetisation does not cancel: it leaves false echoes of about "
            f"{relative_error:.0%} of the largest signal. About {enough:,} spins (--spins) would bring "
            f"them under {_GOOD:.0%}."
        )
