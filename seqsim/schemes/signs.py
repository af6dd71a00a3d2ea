"""The signs of directions. They do not change the nominal b-matrix, but its cross terms with imaging."""

from dataclasses import replace

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.schemes.table import Table

_EXACT = 31
"""Up to this many signs, every choice is searched."""


def balanced(directions: Floats) -> Floats:
    """Flip some directions so that their sum is shortest, which cancels cross terms on average.

    The least sum is exact up to 31 directions. Beyond that, the first signs are chosen one by one to keep the
    running sum short, and the last 31 are searched.

    Parameters
    ----------
    directions
        (N, 3). Zero rows are skipped.

    Returns
    -------
    Floats
        (N, 3) the same axes in the same order.
    """
    signs, total = np.ones(len(directions)), np.zeros(3)
    live = np.flatnonzero(directions.any(axis=1))
    for row in live[:-_EXACT]:
        signs[row] = -1 if total @ directions[row] > 1e-9 else 1
        total += signs[row] * directions[row]
    signs[live[-_EXACT:]] = _best_signs(directions[live[-_EXACT:]], total)
    gain = np.linalg.norm(directions.sum(axis=0)) - np.linalg.norm(signs @ directions)
    return np.asarray(directions * (signs[:, None] if gain > 1e-9 else 1.0) + 0.0)


def _best_signs(vectors: Floats, offset: Floats) -> Floats:
    """Return the signs that make |offset + Σ sign · vector| least, by meeting in the middle.

    For each signed sum of one half of the vectors, a k-d tree finds the sum of the other that cancels it
    best.
    """
    from scipy.spatial import KDTree

    half = len(vectors) // 2
    left, right = _all_signs(half), _all_signs(len(vectors) - half)
    # Rounding settles the ties of symmetric sets in the same way on every machine.
    sums = (right @ vectors[half:]).round(12)
    distance, partner = KDTree(sums, balanced_tree=False).query((-offset - left @ vectors[:half]).round(12))
    best = np.argmin(distance.round(9))
    return np.concatenate([left[best], right[partner[best]]])


def _all_signs(count: int) -> Floats:
    return 1.0 - 2 * (np.arange(2**count)[:, None] >> np.arange(count) & 1)


def with_opposites(table: Table) -> Table:
    """Return the table with each weighted volume followed by its opposite."""
    rows = np.repeat(np.arange(len(table)), 1 + table.weighted)
    doubled = table.take(rows)
    signs = np.where(np.diff(rows, prepend=-1) == 0, -1, 1)
    return replace(doubled, directions=doubled.directions * signs[:, None] + 0.0)
