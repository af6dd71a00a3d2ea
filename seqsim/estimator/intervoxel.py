"""Anisotropy indices of two tensors, from two voxels or two scans. Equations are those of Kingsley 2006.

Each takes two (..., n, n) arrays and returns (...). Noise turns the axes of the two tensors independently, so
these are less biased than the indices of one tensor. Where the product of the anisotropic parts is negative,
its root has no value and each index is 0.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.estimator.indices import ratio


def correlated_relative(a: Floats, b: Floats) -> Floats:
    """Directional-correlation weighted sRA, DsRA (Eq. 80)."""
    n = a.shape[-1]
    return np.asarray(np.sqrt(ratio(_shared(a, b) * n / (n - 1), np.linalg.trace(a) * np.linalg.trace(b))))


def correlated_fractional(a: Floats, b: Floats) -> Floats:
    """Directional-correlation weighted FA, DFA (Eq. 81)."""
    n = a.shape[-1]
    return np.asarray(np.sqrt(ratio(_shared(a, b) * n / (n - 1), _product(a, b))))


def lattice_element(a: Floats, b: Floats) -> Floats:
    """One neighbour's term of the lattice index, LI_N (Eqs. 66 and 71)."""
    n = a.shape[-1]
    second = ratio(_shared(a, b) * n / (n - 1), np.sqrt(_product(a, a) * _product(b, b)))
    return np.asarray((correlated_fractional(a, b) + second) / 2)


def with_neighbours(index: Callable[[Floats, Floats], Floats], tensors: Floats) -> Floats:
    """Average an index of two tensors over each voxel's eight neighbours in the slice, by 1 / distance.

    Parameters
    ----------
    index
        One of the functions above.
    tensors
        (x, y, ..., n, n). A zero tensor does not count as a neighbour.

    Returns
    -------
    Floats
        (x, y, ...).
    """
    if tensors.ndim < 4:
        raise InputError("An index of neighbouring voxels needs an image of tensors.")
    padded = np.pad(tensors, [(1, 1)] * 2 + [(0, 0)] * (tensors.ndim - 2))
    present = np.asarray(padded.any(axis=(-2, -1)))
    total, weights = np.zeros((2, *tensors.shape[:-2]))
    for i, j in itertools.product(range(3), repeat=2):
        if distance := math.hypot(i - 1, j - 1):
            shifted = np.s_[i : i + tensors.shape[0], j : j + tensors.shape[1]]
            total += index(tensors, padded[shifted]) / distance
            weights += present[shifted] / distance
    return ratio(total, weights)


def _product(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("...ij,...ij->...", a, b))


def _shared(a: Floats, b: Floats) -> Floats:
    """Return the tensor dot product of the two anisotropic parts, or 0 if it is negative."""
    return np.asarray(np.maximum(_product(a, b) - np.linalg.trace(a) * np.linalg.trace(b) / a.shape[-1], 0))
