"""Eigenvalues and eigenvectors of symmetric 3 × 3 matrices in closed form, several times faster than LAPACK.

The roots of the characteristic cubic lose half their digits where two are nearly equal. So only the most
isolated root is taken from it. The other two come from one Jacobi rotation in the plane perpendicular to its
eigenvector.
"""

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.parallel import map_units
from seqsim.core.progress import listening

_CHUNK = 8192


def eigensystem(tensor: Floats) -> tuple[Floats, Floats]:
    """Diagonalise symmetric tensors.

    Parameters
    ----------
    tensor
        (..., 6) as xx, yy, zz, xy, xz, yz.

    Returns
    -------
    values
        (..., 3) the eigenvalues from the largest to the least, in the tensors' unit.
    vectors
        (..., 3, 3) with the unit eigenvector of each in a row.
    """
    flat = tensor.reshape(-1, 6)
    # With the tensors adjacent in memory, sums over their eigenvalues are several times faster.
    values, vectors = np.empty((3, len(flat))).T, np.empty((3, 3, len(flat))).transpose(2, 0, 1)
    starts = range(0, len(flat), _CHUNK)

    def fill(start: int) -> None:
        part = slice(start, start + _CHUNK)
        values[part].T[:], vectors[part].transpose(1, 2, 0)[:] = _decompose(flat[part].T.astype(float, "C"))

    with listening(lambda *_: None):
        list(map_units(fill, starts, len(starts), "", None) if len(starts) > 4 else map(fill, starts))
    return values.reshape(*tensor.shape[:-1], 3), vectors.reshape(*tensor.shape[:-1], 3, 3)


def _decompose(six: Floats) -> tuple[Floats, Floats]:
    """Diagonalise (6, n) tensors, overwriting them. Here and below, the last axis runs over the tensors."""
    mean = six[:3].mean(axis=0)
    six[:3] -= mean
    six[:3] -= six[:3].mean(axis=0)  # what rounding left of the trace matters in an isotropic tensor
    size = np.sqrt((_dot(six[:3], six[:3]) + 2 * _dot(six[3:], six[3:])) / 6)
    xx, yy, zz, xy, xz, yz = six / np.where(size > 0, size, 1)
    matrix = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    half_determinant = _dot(matrix[0], _cross(matrix[1], matrix[2])) / 2
    prolate = half_determinant >= 0
    apart = np.where(prolate, 2, -2) * np.cos(np.arccos(np.minimum(np.abs(half_determinant), 1)) / 3)
    axis = _null_vector(matrix - apart * np.eye(3)[:, :, None])
    gap, high, low = _across(matrix, axis)
    upper, lower = gap - apart / 2, -gap - apart / 2
    values = np.where(prolate, [apart, upper, lower], [upper, lower, apart])
    return mean + size * values, np.where(prolate, [axis, high, low], [high, low, axis])


def _null_vector(matrix: Floats) -> Floats:
    """Return the unit null vector of rank-2 matrices: the longest cross product of two of their rows."""
    best = _cross(matrix[1], matrix[2])
    for other in (_cross(matrix[2], matrix[0]), _cross(matrix[0], matrix[1])):
        best = np.where(_dot(other, other) > _dot(best, best), other, best)
    return np.asarray(best / np.sqrt(_dot(best, best)))


def _across(matrix: Floats, axis: Floats) -> tuple[Floats, Floats, Floats]:
    """Diagonalise the plane perpendicular to `axis`. Return half its eigenvalue gap, and its two vectors."""
    x, y, z = axis
    u = np.where(np.abs(x) > np.abs(y), [-z, 0 * x, x], [0 * x, z, -y])
    u /= np.sqrt(_dot(u, u))
    v = _cross(axis, u)
    turned_u, turned_v = (np.einsum("ijn,jn->in", matrix, w) for w in (u, v))
    split, coupling = (_dot(u, turned_u) - _dot(v, turned_v)) / 2, _dot(u, turned_v)
    angle = np.arctan2(coupling, split) / 2
    cosine, sine = np.cos(angle), np.sin(angle)
    return np.sqrt(split**2 + coupling**2), cosine * u + sine * v, cosine * v - sine * u


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(np.einsum("in,in->n", a, b))


def _cross(a: Floats, b: Floats) -> Floats:
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])
