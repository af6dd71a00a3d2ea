"""The Bloch engine's entry: run independent batches of isochromats, and take the error from their scatter."""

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
"""The numbers of two random streams under the job's seed."""
_STREAMS = 1000
"""Each further part of the object that flows by itself adds this to those numbers."""
_TOO_NOISY, _GOOD = 0.02, 0.01
_MARGIN = 2
"""The safety factor on the count that the warning suggests, since the error behind it is itself an estimate.
"""
_NO_SIGNAL = 1e-3
"""The error is judged against at least this share of the object's whole M₀, in case all signal is spoiled."""


@dataclass(frozen=True)
class BlochReport:
    """The size and the Monte Carlo error of one Bloch simulation.

    Attributes
    ----------
    spins
        The number of isochromats.
    error
        The standard error of a complex sample, mm³, as a root mean square over all samples.
    relative_error
        `error` over the largest magnitude of the signal.
    """

    spins: int
    error: float
    relative_error: float


def simulate_bloch(job: Job, signal: Signal, spins: int | None = None) -> BlochReport:
    """Simulate a job with isochromats under the Bloch equations, without receiver noise.

    Parameters
    ----------
    job
        The sequence, object and scanner.
    signal
        (coils, samples) in mm³. The result is added to it.
    spins
        The number of isochromats in all. None chooses it.

    Returns
    -------
    BlochReport
        The count and the Monte Carlo error. A large error also gives a warning.
    """
    if not (job.timeline.adcs.offsets[-1] and job.voxels.pd.any()):
        return BlochReport(0, 0.0, 0.0)
    count = spin_count(job, spins)
    parts = job.by_flow()
    protons = np.array([part.voxels.pd.sum() for part in parts], float)
    counts = np.diff(np.rint(count * np.cumsum(protons) / protons.sum()), prepend=0).clip(BATCHES).astype(int)
    ensembles = [_Ensemble(part, int(counts[n]), n) for n, part in enumerate(parts)]
    count, planner = int(counts.sum()), ensembles[0].planner
    chunks, variance, peak = planner.chunks(), 0.0, 0.0
    for spans in track(chunks, "Bloch", len(chunks)):
        batches = np.sum([ensemble.advance(spans) for ensemble in ensembles], axis=0)
        mean = batches.mean(axis=0)
        signal.add(int(planner.offsets[spans.start]), mean)
        variance += float((np.abs(batches - mean) ** 2).sum()) / (BATCHES * (BATCHES - 1))
        peak = max(peak, float(np.abs(mean).max(initial=0)))
    error = float(np.sqrt(variance / (job.coils * planner.offsets[-1])))
    full = float(job.voxels.pd.sum()) * job.voxels.box_mm3
    _warn_of_false_echoes(count, error / max(peak, _NO_SIGNAL * full))
    return BlochReport(count, error, error / peak if peak else 0.0)


class _Ensemble:
    """The isochromats of the part of an object with this `number`, which moves as one.

    They lie in groups whose sizes and random numbers depend on the job alone, not the executor.
    """

    def __init__(self, job: Job, count: int, number: int) -> None:
        self._job, self.planner, self._streams = job, Planner(job, count), _STREAMS * number
        placer, rng = IsochromatPlacer(job), np.random.default_rng([job.seed, _PLACING + self._streams])
        self._groups = [
            (batch, spins)
            for batch in range(BATCHES)
            for spins in placer.batch((count + batch) // BATCHES, rng)
        ]
        self._states = [IsochromatState.at_rest(len(spins.b1)) for _, spins in self._groups]

    def advance(self, spans: range) -> Complexes:
        """Play the next chunk, and return each batch's estimate of the signal, (batches, coils, samples)."""
        job, planner = self._job, self.planner
        with listening(lambda *_: None):
            # As a unit, the planning has one BLAS thread, so its rounding does not depend on the cores.
            (steps,) = map_units(lambda chunk: list(planner.steps(chunk)), [spans], 1, "", None)
        units = (
            BlochUnit(spins, self._states[n], steps, (job.seed, _WALKING + self._streams, spans.start, n))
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
