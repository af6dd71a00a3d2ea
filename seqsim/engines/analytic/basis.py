"""A low-rank model of off-resonance and decay during a readout.

Each voxel's time curve is written as a short sum of products, Σ in_space[voxel, l] · in_time[l, t]. The
signal then takes one NUFFT for each term l, in place of a sum over all voxels for each sample.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from seqsim.core.arrays import Complexes, Floats
from seqsim.engines.analytic.classes import distinct_rows

TOLERANCE = 3e-4
"""The largest error allowed in a voxel's time curve, which is at most 1."""
MOST_TIMES = 160
"""A readout that needs more interpolation nodes than this is cut in two."""


class Rates(NamedTuple):
    """The rates in each voxel's time curve, exp(2πi · offset · t − r2 · t − r2_prime · |t − echo|).

    Attributes
    ----------
    offset
        (voxels,) off-resonance, Hz.
    r2, r2_prime
        (voxels,) 1/T2 and 1/T2′, 1/s.
    """

    offset: Floats
    r2: Floats
    r2_prime: Floats


class Basis(NamedTuple):
    """The two factors whose product `in_space @ in_time` is every voxel's time curve.

    Attributes
    ----------
    in_time
        (terms, samples).
    in_space
        (voxels, terms).
    """

    in_time: Complexes
    in_space: Complexes


def times_needed(rates: Rates, duration: float) -> int:
    """Return how many Chebyshev nodes interpolate every time curve over `duration` s, well within tolerance.

    The Chebyshev coefficients of exp(i a x) on −1 to 1 are Bessel functions Jₙ(a), which die out once n
    exceeds a by a few times ∛a.
    """
    radians = duration / 2 * (np.pi * np.ptp(rates.offset) + rates.r2.max() + rates.r2_prime.max())
    return int(radians + 3.2 * radians ** (1 / 3) + 4)


def expand(rates: Rates, times: Floats, echo: float) -> Basis:
    """Factorise the voxels' time curves. The terms are their leading singular vectors, so they are few.

    Parameters
    ----------
    rates
        Those of each voxel.
    times
        (samples,) in s, rising from 0.
    echo
        The time within that range at which T2′ dephasing is least, s.

    Returns
    -------
    Basis
        As many terms as `TOLERANCE` needs.
    """
    middle = float(rates.offset.min() + rates.offset.max()) / 2
    nodes, interpolation = _interpolation(rates, times, echo)
    first, kinds = distinct_rows(rates)

    def signals(offset: Floats, r2: Floats, r2_prime: Floats, dtype: type) -> Complexes:
        def product(rate: Floats, time: Floats) -> Floats:
            return np.multiply.outer(rate.astype(dtype), time.astype(dtype))

        angle = product(offset - middle, 2 * np.pi * nodes)
        size = np.exp(-product(r2, nodes) - product(r2_prime, np.abs(nodes - echo)))
        return np.asarray(size * np.cos(angle) + 1j * (size * np.sin(angle)))

    training = [values[first] for values in rates]
    if len(first) > 12 * len(nodes):
        training = _covering(rates, len(nodes))
    examples = signals(training[0], training[1], training[2], np.float64)
    vectors = np.linalg.eigh(examples.conj().T @ examples)[1][:, ::-1]
    left, terms = examples.copy(), 0
    while np.abs(left).max() > TOLERANCE:
        left -= np.outer(examples @ vectors[:, terms], vectors[:, terms].conj())
        terms += 1
    vectors = vectors[:, : max(terms, 1)]
    in_space = signals(
        rates.offset[first], rates.r2[first], rates.r2_prime[first], np.float32
    ) @ vectors.astype(np.complex64)
    in_time = vectors.conj().T @ interpolation * np.exp(2j * np.pi * middle * times)
    return Basis(in_time.astype(np.complex64), in_space[kinds])


def _covering(rates: Rates, count: int) -> list[Floats]:
    """Return a grid over the ranges of the three rates, which stands in for many distinct voxels."""
    offset = np.linspace(rates.offset.min(), rates.offset.max(), 2 * count)
    decays = []
    for values in rates[1:]:
        present = np.unique(values)
        decays.append(present if len(present) <= 5 else np.geomspace(present[0] + 1, present[-1] + 1, 7) - 1)
    return [axis.ravel() for axis in np.meshgrid(offset, *decays)]


def _interpolation(rates: Rates, times: Floats, echo: float) -> tuple[Floats, Floats]:
    """Return Chebyshev nodes in s, and the matrix (nodes, samples) that interpolates from them to `times`.

    T2′ decay has a kink at the echo, so with it each side gets nodes of its own.
    """
    sides = [times <= echo, times > echo] if rates.r2_prime.any() else [np.ones(len(times), bool)]
    nodes, blocks = [], []
    for side in filter(np.any, sides):
        mine = times[side]
        count = times_needed(rates, mine[-1] - mine[0])
        block = np.zeros((min(count, len(mine)), len(times)))
        if len(mine) <= count:
            nodes.append(mine)
            block[:, side] = np.eye(len(mine))
        else:
            order = np.arange(count)
            nodes.append(mine[0] + (mine[-1] - mine[0]) * (1 - np.cos(np.pi * order / (count - 1))) / 2)
            weights = (-1.0) ** order * np.where(order % (count - 1), 1, 0.5)
            block[:, side] = BarycentricInterpolator(nodes[-1], np.eye(count), wi=weights)(mine).T
        blocks.append(block)
    return np.concatenate(nodes), np.concatenate(blocks)
