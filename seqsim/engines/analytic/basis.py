"""A low-rank model of off-resonance and decay during a readout.

Each voxel's time curve is written as a short sum of products, Σ in_space[voxel, l] · in_time[l, t]. The
signal then takes one transform for each term l, in place of a sum over all voxels for each sample.
"""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.phasors import phasors
from seqsim.engines.analytic.classes import distinct_rows
from seqsim.engines.analytic.low_rank import leading_vectors

TOLERANCE = 3e-4
"""The largest error allowed in a voxel's time curve, which is at most 1."""
MOST_TIMES = 160
"""A readout that needs more interpolation nodes than this is cut in two."""
_LARGEST_TURN = 6e-3
"""Voxels share a row of the basis if they drift from it by less than this many radians. The drift is
followed to first order, which leaves 2e-5."""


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


class RateTable(NamedTuple):
    """The voxels' rates, with the off-resonance rounded so that few are distinct.

    Attributes
    ----------
    rates
        The distinct ones.
    kinds
        (voxels,) each voxel's place among them.
    detuning
        (voxels,) what the rounding took from its off-resonance, Hz.
    """

    rates: Rates
    kinds: Ints
    detuning: Floats


class Basis(NamedTuple):
    """Two factors whose product, `(value + detuning · slope) @ in_time`, is a voxel's time curve.

    Attributes
    ----------
    in_time
        (terms, samples).
    in_space
        (distinct rates, 2, terms) the value, and its slope in 1/Hz.
    kinds, detuning
        As in `RateTable`.
    errors
        (terms,) the largest error in a time curve if the sum ends with each term.
    """

    in_time: Complexes
    in_space: Complexes
    kinds: Ints
    detuning: Floats
    errors: Floats

    def terms_for(self, tolerance: float) -> int:
        """Return how many of the leading terms keep the error within `tolerance`, or all of them."""
        return int(np.argmax(np.r_[self.errors[:-1] <= tolerance, True])) + 1


def tabulate(rates: Rates, duration: float) -> RateTable:
    """Merge the voxels whose time curves nearly agree for up to `duration` s."""
    step, lowest = _LARGEST_TURN / (np.pi * max(duration, 1e-6)), float(rates.offset.min())
    bins = np.rint((rates.offset - lowest) / step)
    first, kinds = distinct_rows([bins, rates.r2, rates.r2_prime])
    offset = rates.offset[first].astype(float)
    rounded = (lowest + bins[first] * step).clip(max=rates.offset.max())
    offset = np.where(np.bincount(kinds) > 1, rounded, offset)
    detuning = (rates.offset - offset[kinds]).astype(np.float32)
    return RateTable(Rates(offset, rates.r2[first], rates.r2_prime[first]), kinds, detuning)


def times_needed(rates: Rates, duration: float) -> int:
    """Return how many Chebyshev nodes interpolate every time curve over `duration` s, well within tolerance.

    The Chebyshev coefficients of exp(i a x) on −1 to 1 are Bessel functions Jₙ(a), which die out once n
    exceeds a by a few times ∛a.
    """
    radians = duration / 2 * (np.pi * np.ptp(rates.offset) + rates.r2.max() + rates.r2_prime.max())
    return int(radians + 3.2 * radians ** (1 / 3) + 4)


def expand(table: RateTable, times: Floats, echo: float) -> Basis:
    """Factorise the voxels' time curves. The terms are their leading singular vectors, so they are few.

    Parameters
    ----------
    table
        The voxels' rates, from `tabulate`.
    times
        (samples,) in s, rising from 0.
    echo
        The time within that range at which T2′ dephasing is least, s.

    Returns
    -------
    Basis
        As many terms as `TOLERANCE` needs.
    """
    rates = table.rates
    middle = float(rates.offset.min() + rates.offset.max()) / 2
    nodes, interpolation = _interpolation(rates, times, echo)

    def signals(offset: Floats, r2: Floats, r2_prime: Floats, dtype: type) -> Complexes:
        def product(rate: Floats, time: Floats) -> Floats:
            return np.multiply.outer(rate.astype(dtype), time.astype(dtype))

        angle = product(offset - middle, 2 * np.pi * nodes)
        size = np.exp(-product(r2, nodes) - product(r2_prime, np.abs(nodes - echo)))
        return np.asarray(size * np.cos(angle) + 1j * (size * np.sin(angle)))

    training = _covering(rates, len(nodes)) if len(rates.offset) > 12 * len(nodes) else rates
    vectors, errors = leading_vectors(signals(*training, dtype=np.float64), TOLERANCE)
    both = np.hstack([vectors, 2j * np.pi * nodes[:, None] * vectors]).astype(np.complex64)
    in_space = (signals(*rates, dtype=np.float32) @ both).reshape(len(rates.offset), 2, -1)
    real, imag = np.split(np.vstack([vectors.real.T, -vectors.imag.T]).astype(np.float32) @ interpolation, 2)
    in_time = (real + 1j * imag) * phasors(middle * times)
    return Basis(in_time, in_space, table.kinds, table.detuning, errors)


def _covering(rates: Rates, count: int) -> Rates:
    """Return a grid over the ranges of the three rates, which stands in for many distinct voxels."""
    offset = np.linspace(rates.offset.min(), rates.offset.max(), 2 * count)
    decays = []
    for values in rates[1:]:
        present = np.unique(values)
        decays.append(present if len(present) <= 5 else np.geomspace(present[0] + 1, present[-1] + 1, 7) - 1)
    return Rates(*(axis.ravel() for axis in np.meshgrid(offset, *decays)))


def _interpolation(rates: Rates, times: Floats, echo: float) -> tuple[Floats, Floats]:
    """Return Chebyshev nodes in s, and the matrix (nodes, samples) that interpolates from them to `times`.

    T2′ decay has a kink at the echo, so with it each side gets nodes of its own.
    """
    kink = int(np.searchsorted(times, echo, side="right")) if rates.r2_prime.any() else 0
    nodes, blocks = [], []
    for side in slice(kink), slice(kink, None):
        if not len(mine := times[side]):
            continue
        count = times_needed(rates, mine[-1] - mine[0])
        block = np.zeros((min(count, len(mine)), len(times)), np.float32)
        if len(mine) <= count:
            nodes.append(mine)
            block[:, side] = np.eye(len(mine))
        else:
            order = np.arange(count)
            nodes.append(mine[0] + (mine[-1] - mine[0]) * (1 - np.cos(np.pi * order / (count - 1))) / 2)
            weights = (-1.0) ** order * np.where(order % (count - 1), 1, 0.5)
            # The barycentric formula (Berrut and Trefethen 2004). At a node, its own term outweighs the rest.
            parts = np.subtract(mine, nodes[-1][:, None], out=block[:, side], casting="same_kind")
            parts[parts == 0] = 1e-25
            np.divide(weights.astype(np.float32)[:, None], parts, out=parts)
            parts /= parts.sum(axis=0)
        blocks.append(block)
    return np.concatenate(nodes), np.concatenate(blocks)
