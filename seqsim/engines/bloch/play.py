"""The Bloch engine's unit of work: one group of isochromats through one chunk of the sequence."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes
from seqsim.engines.bloch import evolve, strata
from seqsim.engines.bloch.plan import Step
from seqsim.engines.bloch.readout import read
from seqsim.engines.bloch.spins import Isochromats, IsochromatState


class BlochUnit(NamedTuple):
    """All that is needed to advance one group of isochromats in another process.

    Attributes
    ----------
    spins, state
        The group, and its state at the chunk's start.
    steps
        The chunk.
    seed
        Seeds the random walk and the thinning.
    """

    spins: Isochromats
    state: IsochromatState
    steps: list[Step]
    seed: tuple[int, ...]


def play(unit: BlochUnit) -> tuple[IsochromatState, Complexes]:
    """Run one unit.

    Parameters
    ----------
    unit
        It is not changed, so it can be run again.

    Returns
    -------
    state
        The group's state at the chunk's end.
    signal
        (coils, samples) of the chunk, mm³.
    """
    spins, rng = unit.spins, np.random.default_rng(unit.seed)
    state = IsochromatState(unit.state.m.copy(), unit.state.walked.copy())
    samples: list[Complexes] = [np.zeros((len(spins.weights), 0), complex)]
    for readout, precession, nutation in unit.steps:
        if readout is not None:
            samples.append(read(spins, state, readout, rng.random()))
        evolve.precess_and_diffuse(spins, state, precession, strata.normal(len(spins.b1), rng))
        if nutation is not None:
            evolve.nutate(spins, state, nutation)
    return state, np.concatenate(samples, axis=1)
