"""Record a few isochromats at chosen times, to show what a sequence does to them."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import TICK
from seqsim.engines.bloch import evolve, strata
from seqsim.engines.bloch.plan import Planner
from seqsim.engines.bloch.spins import IsochromatPlacer, IsochromatState
from seqsim.engines.job import Job


class Trace(NamedTuple):
    """The positions and magnetisation of some isochromats over time.

    Attributes
    ----------
    homes
        (spins, 3) their starting positions, m.
    walked
        (times, spins, 3) their displacement by diffusion, m.
    m
        (times, spins, 3) their magnetisation over M₀. The signal is that of Mx + i My.
    """

    homes: Floats
    walked: Floats
    m: Floats


def trace_spins(job: Job, times: Floats, spins: int) -> Trace:
    """Follow isochromats that are in equilibrium until the first of `times`.

    A time within a pulse gets the state at the pulse's nearer end. Eddy currents of earlier spans are left
    out.

    Parameters
    ----------
    job
        The sequence, object and scanner.
    times
        (n,) in s from the sequence's start, rising.
    spins
        The number of isochromats. At most `strata.GROUP` are followed.

    Returns
    -------
    Trace
        Their state at each time.
    """
    planner, rng = Planner(job), np.random.default_rng(job.seed)
    group = next(IsochromatPlacer(job).batch(min(spins, strata.GROUP), rng))
    count, ticks = len(group.b1), np.round(times / TICK).astype(np.int64)
    owners = np.searchsorted(job.timeline.span_edges[1:-1], ticks)
    field, state = planner.enter(range(owners[0], owners[-1] + 1)), IsochromatState.at_rest(count)
    frames = []
    for span in range(owners[0], owners[-1] + 1):
        now, closes = max(planner.opens[span], ticks[0]), planner.closes[span]
        for tick in [*ticks[owners == span].clip(max=closes), None]:
            if (stop := closes if tick is None else tick) > now:
                evolve.precess_and_diffuse(
                    group, state, planner.precession(field, span, now, stop), strata.normal(count, rng)
                )
                now = stop
            if tick is not None:
                frames.append((state.walked.T.copy(), state.m.T * (1, -1, 1)))
        if span < owners[-1] and (pulse := planner.nutation(field, span)):
            evolve.nutate(group, state, pulse)
    walked, m = np.array(frames).swapaxes(0, 1)
    return Trace(group.home[:3].T, walked, m)
