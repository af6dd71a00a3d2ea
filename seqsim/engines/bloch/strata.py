"""Quasi-random numbers, which lower the Monte Carlo error.

Each isochromat's number has the right distribution, and those of neighbours cover it evenly.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from seqsim.core.arrays import Array, Floats, Ints, compiled

GROUP = 2**14
"""The most isochromats that one draw serves."""
_LEVELS = 2**16


def uniform(count: int, rng: np.random.Generator) -> Floats:
    """Draw (3, count) numbers that are uniform from 0 to 1. `count` is at most `GROUP`."""
    return (_draw(count, rng, np.arange(_LEVELS, dtype=np.float32)) + rng.random((3, count))) / _LEVELS


def normal(count: int, rng: np.random.Generator) -> Floats:
    """Draw (3, count) standard normal numbers. `count` is at most `GROUP`."""
    return _draw(count, rng, _quantiles())


def _draw(count: int, rng: np.random.Generator, values: Floats) -> Floats:
    words = rng.bit_generator.random_raw(3 + GROUP // 64).view(np.int64)
    return _shuffled(count, _sobol(), words[:3] % _LEVELS, words[3:], values)


@cache
def _sobol() -> Ints:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(3, scramble=False).random(GROUP) * _LEVELS, dtype=np.uint16)


@cache
def _quantiles() -> Floats:
    return np.asarray(ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS), dtype=np.float32)


@compiled()
def _shuffled(count: int, points: Array, shifts: Array, coins: Array, values: Floats) -> Floats:
    """Look up `values` at Sobol points that are randomly shifted (by XOR) and shuffled: (3, count).

    The shuffle swaps the two halves of each block of 2ᵐ points on the toss of a coin. So every aligned block
    of 2ᵐ isochromats still gets an evenly spread set, and two draws are uncorrelated.
    """
    order, size = np.zeros(2 * GROUP, np.uint16), 1
    while size < count:
        for node in range(size, 2 * size):
            child = 2 * order[node] + ((coins[node >> 6] >> (node & 63)) & 1)
            order[2 * node], order[2 * node + 1] = child, child ^ 1
        size *= 2
    out = np.empty((3, count), np.float32)
    for spin in range(count):
        for axis in range(3):
            out[axis, spin] = values[np.uint16(points[order[size + spin], axis] ^ shifts[axis])]
    return out
