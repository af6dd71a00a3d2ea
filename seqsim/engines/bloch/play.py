"""The unit of work: one group of spins through one chunk of the sequence."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes
from seqsim.engines.bloch import kernels, strata
from seqsim.engines.bloch.plan import Step
from seqsim.engines.bloch.spins import Isochromats, IsochromatState


class BlochUnit(NamedTuple):
    spins: Isochromats
    state: IsochromatState
    steps: list[Step]
    seed: tuple[int, ...]


def play(unit: BlochUnit) -> tuple[IsochromatState, Complexes]:
    """The state at the chunk's end, and the samples. The unit is left as it was, so it can be run again."""
    spins, rng = unit.spins, np.random.default_rng(unit.seed)
    state = IsochromatState(unit.state.m.copy(), unit.state.walked.copy())
    samples: list[Complexes] = [np.zeros((len(spins.weights), 0), complex)]
    for readout, precession, nutation in unit.steps:
        if readout is not None:
            samples.append(kernels.read(spins, state, readout, rng.random()))
        kernels.precess_and_diffuse(spins, state, precession, strata.normal(len(spins.b1), rng))
        if nutation is not None:
            kernels.nutate(spins, state, nutation)
    return state, np.concatenate(samples, axis=1)
