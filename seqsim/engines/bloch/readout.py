"""Sum the signal of a group of isochromats, with a matrix product for each set of lines."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.engines.bloch import kernels
from seqsim.engines.bloch.evolve import flow_cycles, places
from seqsim.engines.bloch.field import phases
from seqsim.engines.bloch.lines import LineSet
from seqsim.engines.bloch.plan import ReadoutPlan
from seqsim.engines.bloch.spins import Isochromats, IsochromatState


class _Sources(NamedTuple):
    """The n isochromats that a readout sums over.

    Attributes
    ----------
    place
        (4, n) x, y, z in m, and the off-resonance in Hz.
    properties
        (12, n) as `kernels.phasors` takes them.
    weights
        (2, coils, n) real and imaginary parts of the conjugate of each one's signal at the start, mm³.
    """

    place: Floats
    properties: Floats
    weights: Floats


def read(spins: Isochromats, state: IsochromatState, readout: ReadoutPlan, toss: float) -> Complexes:
    """Compute the signal of the readout that follows, as a mean over all walks from the present positions.

    Parameters
    ----------
    spins, state
        The isochromats at the end of the last pulse. They are not changed.
    readout
        The samples.
    toss
        A random number from 0 to 1, which decides which faint isochromats are kept.

    Returns
    -------
    Complexes
        (coils, samples) in mm³.
    """
    chosen, m = _thinned(state.m, readout.faint, toss)
    if readout.flow is not None:
        m = m * np.exp(2j * np.pi * flow_cycles(spins, state, readout.flow)[chosen])
    place = places(spins, state).take(chosen, axis=1)
    tissue = spins.losses.take(chosen, axis=1), spins.tissue_offset[chosen]
    weights = spins.weights.take(chosen, axis=1).conj() * m
    parts = np.array([weights.real, weights.imag], np.float32)
    sources = _Sources(place, np.vstack([place, *tissue], dtype=np.float32), parts)
    out = np.zeros((len(weights), len(readout.receiver)), complex)
    for lines in readout.lines:
        out[:, lines.samples] = _by_strips(lines, sources)
    return np.asarray(out.conj() * readout.receiver)


def _by_strips(lines: LineSet, sources: _Sources) -> Complexes:
    """Sum a line set, (coils, lines, samples), through its skeleton for the isochromats that it covers."""
    skeleton, offset = lines.skeleton, sources.place[3]
    if skeleton is None or len(offset) <= kernels.TILE:
        return _sum(lines, sources, np.arange(len(offset)))
    covered = (skeleton.offsets[0] <= offset) & (offset <= skeleton.offsets[1])
    rest = _sum(lines, sources, np.flatnonzero(~covered))
    if not covered.any():
        return rest
    strips = np.rint(skeleton.across @ sources.place[:3]).astype(int)
    few, filled = lines._replace(shape=lines.shape[skeleton.kept]), np.unique(strips[covered])
    sums = np.array([_sum(few, sources, np.flatnonzero(covered & (strips == strip))) for strip in filled])
    return np.asarray(rest + skeleton.whole(sums, filled))


def _sum(lines: LineSet, sources: _Sources, members: Ints) -> Complexes:
    """Sum over `members` the factor for each line times that for each sample: (coils, lines, samples)."""
    coils, count = sources.weights.shape[1], len(lines.samples)
    total = np.zeros((2, coils, count, len(lines.shape), 2))
    for first in range(0, len(members), kernels.TILE):
        tile = members[first : first + kernels.TILE]
        place, properties, weights = (rows.take(tile, axis=-1) for rows in sources)
        by_line = weights.repeat(count, axis=1)
        x, y = by_line.reshape(2, coils, -1)
        kernels.turn(x, y, phases(lines.channels, place).ravel(), (lines.decay @ properties[4:11]).ravel())
        by_sample = kernels.phasors(lines.shape, lines.band, properties)
        total += (by_line.reshape(-1, len(tile)) @ by_sample.reshape(-1, len(tile)).T).reshape(total.shape)
    real, imaginary = total.view(complex)[..., 0]
    return np.asarray(real + 1j * imaginary)


def _thinned(m: Floats, faint: float, toss: float) -> tuple[Ints, Complexes]:
    """Drop faint isochromats at random, without bias. Return the indices of the rest, and their Mx + i My.

    One below `faint` is kept with a chance in proportion to its magnetisation, and scaled up to match.
    """
    chance = np.minimum(np.sqrt(m[0] ** 2 + m[1] ** 2) / np.float32(faint), 1)
    chosen = np.flatnonzero(np.diff(np.floor(toss + np.cumsum(chance, dtype=float)), prepend=0))
    return chosen, (m[0, chosen] + 1j * m[1, chosen]) / chance[chosen]
