"""A matrix as the product of two thin ones, to a stated error."""

import numpy as np

from seqsim.core.arrays import Complexes, Floats

_SAMPLE = 400
"""Columns of a wide matrix that are decomposed at first, and that are added in each further round."""


def leading_vectors(matrix: Complexes, tolerance: float) -> tuple[Complexes, Floats]:
    """Find the fewest leading singular vectors that hold every row of a matrix.

    Parameters
    ----------
    matrix
        (rows, columns).
    tolerance
        The largest error allowed in any element of `matrix @ vectors @ vectors.conj().T`.

    Returns
    -------
    vectors
        (columns, rank), orthonormal. There is at least one.
    errors
        (rank,) that error with the vectors up to each one.
    """
    left, errors = np.array(matrix, complex), []
    vectors = np.linalg.eigh(left.conj().T @ left)[1][:, ::-1]
    for vector in vectors.T:
        left -= (left @ vector)[:, None] * vector.conj()
        errors.append(np.sqrt((left.real**2 + left.imag**2).max(initial=0)))
        if errors[-1] <= tolerance:
            break
    return vectors[:, : len(errors)], np.array(errors)


def factorised(matrix: Complexes, tolerance: float) -> tuple[Complexes, Complexes]:
    """Write a wide (rows, columns) as `left @ right`, with no element off by more than `tolerance`.

    `left` comes from a sample of the columns, to which those that it fails are added until none is left.
    """
    sample, wrong = np.zeros(0, int), np.flatnonzero(matrix.any(axis=0))
    while True:
        sample = np.r_[sample, wrong[:: len(wrong) // _SAMPLE + 1]]
        left = leading_vectors(matrix[:, sample].T.conj(), tolerance / 3)[0].astype(matrix.dtype)
        right = left.conj().T @ matrix
        if len(right) == len(matrix):
            return left, right
        errors = left @ right
        errors -= matrix
        if not len(wrong := np.flatnonzero((np.abs(errors) > tolerance).any(axis=0))):
            return left, right
