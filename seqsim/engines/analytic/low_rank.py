"""A matrix as the product of two thin ones, to a stated error."""

import numpy as np

from seqsim.core.arrays import Complexes, Floats

_SAMPLE = 256
"""Rows of a tall matrix that are decomposed at first, and that are added in each further round."""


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
    """Write a tall (rows, columns) as `left @ right`, with no element off by more than `tolerance`.

    The vectors come from a sample of the rows, to which those that they fail are added until none is left.
    """
    if matrix.shape[1] == 1:
        return matrix, np.ones((1, 1), matrix.dtype)
    wrong = np.flatnonzero(matrix.any(axis=1))
    sample = wrong[:: len(wrong) // _SAMPLE + 1]
    while True:
        vectors = leading_vectors(matrix[sample], tolerance / 2)[0].astype(matrix.dtype)
        left, right = matrix @ vectors, vectors.conj().T
        wrong = np.flatnonzero((np.abs(left @ right - matrix) > tolerance).any(axis=1))
        if not len(wrong) or len(right) == matrix.shape[1]:
            return left, right
        sample = np.r_[sample, wrong[:: len(wrong) // _SAMPLE + 1]]
