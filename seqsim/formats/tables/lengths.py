"""Whether vectors that are not of unit length are plain directions, or may scale their b-values."""

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.schemes.table import unit

_LARGEST_WHOLE = 3
"""Directions are typed with small whole numbers. Larger ones are rather angles or points in q-space."""
_ALIKE = 1.02


def why_directions(vectors: Floats, b: Floats | None) -> str | None:
    """Return the evidence that the lengths of vectors do not scale b, or None if they may.

    Parameters
    ----------
    vectors
        (N, 3) finite and not zero.
    b
        (N,) above zero and in any unit, or None.
    """
    length, directions = np.linalg.norm(vectors, axis=1), unit(vectors)
    if not length.all():
        return None
    if (vectors == vectors.round()).all() and np.abs(vectors).max() <= _LARGEST_WHOLE:
        # On a grid in q-space, one direction comes with several lengths.
        rays = np.c_[directions.round(6) + 0.0, np.zeros(len(vectors)) if b is None else b]
        if len(np.unique(rays, axis=0)) == len(np.unique(np.c_[rays, length], axis=0)):
            return "All vectors are made of small whole numbers"
    if _alike(length) and (b is None or (np.abs(vectors).max(axis=1) == 1).all()):
        return "All vectors have this length"
    if (vectors == vectors.round(1)).all() and np.abs(vectors - directions).max() <= 0.05:
        return "All vectors are unit vectors rounded to one decimal"
    if b is not None and not _alike(b) and (_alike(length**2 / b) or _alike(length / b)):
        return "The b-values already follow the lengths of the vectors"
    return None


def _alike(values: Floats) -> bool:
    return bool(values.max() <= _ALIKE * values.min())
