"""Whether directions can give a tensor, and if not, which rule they break (Kingsley 2006, after Özcan)."""

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.schemes.table import encoding_matrix, unit

_TOLERANCE = 1e-3
"""Sines and relative singular values below this are zero: tables are often written with 3 or 4 decimals."""


def gives_tensor(directions: Floats) -> bool:
    """Tell whether (N, 3) unit directions determine all six elements of a tensor."""
    return len(directions) >= 6 and np.linalg.matrix_rank(encoding_matrix(directions), rtol=_TOLERANCE) == 6


def gives_trace(directions: Floats) -> bool:
    """Tell whether (N, 3) directions determine a tensor's trace, as three perpendicular ones do."""
    rows, trace = encoding_matrix(unit(directions)).T, np.array([1.0, 1, 1, 0, 0, 0])
    return bool(np.allclose(rows @ np.linalg.lstsq(rows, trace, _TOLERANCE)[0], trace, atol=0.02))


def tensor_fault(directions: Floats) -> str | None:
    """Explain why some directions cannot give a tensor.

    Parameters
    ----------
    directions
        (N, 3) of any length. Zero rows are skipped.

    Returns
    -------
    str | None
        The rule that they break, with its rows counted from 1. None if they give a tensor.
    """
    directions = unit(directions)
    if gives_tensor(directions):
        return None
    rows = np.flatnonzero(directions.any(axis=1))
    if len(rows) < 6:
        return f"at least six directions are needed, and there are {len(rows)}"
    axes = _distinct(directions, rows)
    if len(axes) < 6:
        repeat = np.setdiff1d(rows, axes)[0]
        twin = axes[np.abs(directions[axes] @ directions[repeat]).argmax()]
        return (
            f"six must differ, but rows {twin + 1} and {repeat + 1} are parallel or antiparallel, "
            f"and only {len(axes)} distinct axes remain"
        )
    return _plane_fault(directions, axes) or "all lie on one cone, which leaves one tensor component unseen"


def _distinct(directions: Floats, rows: Ints) -> Ints:
    """Return those of `rows` that are not parallel or antiparallel to an earlier one."""
    kept = []
    while len(rows):
        kept.append(rows[0])
        rows = rows[1 - (directions[rows] @ directions[rows[0]]) ** 2 > (2 * _TOLERANCE) ** 2]
    return np.array(kept)


def _plane_fault(directions: Floats, axes: Ints) -> str | None:
    """Name the rule that is broken if the axes lie in two planes or one, or return None.

    Of any five axes, three then share a plane. So only the planes through two of the first five are tried.
    """
    vectors = directions[axes]
    first, second = np.triu_indices(5, 1)
    inside = np.abs(unit(np.cross(vectors[first], vectors[second])) @ vectors.T) < 2 * _TOLERANCE
    plane = inside[inside.sum(axis=1).argmax()]
    if (~plane).sum() > 2 and np.linalg.matrix_rank(vectors[~plane], rtol=2 * _TOLERANCE) == 3:
        return None
    if plane.sum() > 3:
        others = "" if (~plane).sum() < 3 else ", and the others share a second"
        return f"no four of six may be coplanar, but rows {_listed(axes[plane])} lie in one plane{others}"
    return (
        f"if three are coplanar the other three must not be, but rows {_listed(axes[plane])} lie in one "
        f"plane and rows {_listed(axes[~plane])} in another"
    )


def _listed(rows: Ints) -> str:
    return ", ".join(str(row + 1) for row in rows[:8]) + (", ..." if len(rows) > 8 else "")
