"""Schemes of any size, found by minimising a cost on the sphere. Equations are those of Hasan 2002."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.limits import require_within
from seqsim.core.tensors import MULTIPLICITY, to_matrix
from seqsim.schemes.signs import balanced
from seqsim.schemes.table import encoding_matrix, unit

MAX_DIRECTIONS = 1000

_Cost = Callable[[Floats], tuple[float, Floats]]
"""Gives the cost of (N, 3) unit directions, and its gradient (N, 3)."""


def least_energy(count: int) -> Floats:
    """Return (count, 3) axes by electrostatic repulsion: least Σ 1 / r of charges at both ends (Eq. 15)."""
    return balanced(_best_of_restarts(partial(_repulsion, weights=1 - np.eye(count)), count))


def least_force(count: int) -> Floats:
    """Return (count, 3) axes with the least Σ 1 / r² of charges at both ends."""
    return balanced(_best_of_restarts(partial(_repulsion, weights=1 - np.eye(count), power=2), count))


def least_variance(count: int) -> Floats:
    """Return (count, 3) axes with the least total variance (Eq. 13).

    Many schemes reach it. This one is found from the scheme of least energy, and lies near it.
    """
    return balanced(_descend(_variance, least_energy(count))[1])


def least_condition(count: int) -> Floats:
    """Return (count, 3) axes with the least condition number (Eq. 14), through ever sharper bounds on it."""
    directions = _best_of_restarts(partial(_smooth_condition, sharpness=8), count, most=8)
    for sharpness in (64, 512, 4096, 32768):
        directions = _descend(partial(_smooth_condition, sharpness=sharpness), directions)[1]
    return balanced(directions)


def multi_shell(counts: Sequence[int]) -> list[Floats]:
    """Make directions for several shells, so that each shell is uniform and so are all together.

    The cost is the mean electrostatic energy within the shells, plus that of all shells merged.

    Parameters
    ----------
    counts
        The number of directions in each shell.

    Returns
    -------
    list[Floats]
        (count, 3) unit directions for each shell.
    """
    if not len(counts) or min(counts) < 1:
        raise InputError("Each shell needs at least one direction.")
    total = sum(counts)
    require_within(total, MAX_DIRECTIONS, "Directions in all shells")
    shell = np.repeat(np.arange(len(counts)), counts)
    within = (shell[:, None] == shell) * (total / np.asarray(counts)[shell]) ** 2 / len(counts)
    directions = _best_of_restarts(partial(_repulsion, weights=(1 + within) * (1 - np.eye(total))), total)
    return [balanced(directions[shell == index]) for index in range(len(counts))]


def _best_of_restarts(cost: _Cost, count: int, most: int = 24) -> Floats:
    """Minimise `cost` from seeded random starts. Large schemes get fewer, as their minima hardly differ."""
    import scipy.optimize  # noqa: F401  (the limit below holds only for a BLAS that is already loaded)

    restarts = int(np.clip(100_000 // count**2, 1, most))
    starts = unit(np.random.default_rng(0).normal(size=(restarts, count, 3)))
    with threadpool_limits(1):
        found = [_descend(cost, start) for start in starts]
    least = min(value for value, _ in found)
    # The first of equal minima, so that rounding does not choose the orientation.
    return next(directions for value, directions in found if value <= least + 1e-9 * abs(least))


def _descend(cost: _Cost, start: Floats) -> tuple[float, Floats]:
    from scipy.optimize import minimize

    def on_sphere(flat: Floats) -> tuple[float, Floats]:
        vectors = flat.reshape(-1, 3)
        length = np.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
        directions = vectors / length
        value, slope = cost(directions)
        tangent = slope - directions * (slope * directions).sum(axis=1, keepdims=True)
        return value, (tangent / length).ravel()

    options = {"ftol": 1e-13, "gtol": 1e-8, "maxiter": 600}
    result = minimize(on_sphere, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return float(result.fun), unit(result.x.reshape(-1, 3))


def _repulsion(directions: Floats, weights: Floats, power: int = 1) -> tuple[float, Floats]:
    twice_cosine = 2 * directions @ directions.T
    near, far = 1 / (2 + 1e-12 - twice_cosine), 1 / (2 + 1e-12 + twice_cosine)
    from_near, from_far = weights * near ** (power / 2), weights * far ** (power / 2)
    slope = 2 * power * (from_near * near - from_far * far) @ directions
    return float(from_near.sum() + from_far.sum()), slope


def _variance(directions: Floats) -> tuple[float, Floats]:
    encoding = encoding_matrix(directions)
    inverse = np.linalg.inv(encoding.T @ encoding / len(directions))
    by_moments = -(inverse * MULTIPLICITY) @ inverse / len(directions)
    return float(inverse.diagonal() @ MULTIPLICITY), _by_directions(directions, by_moments)


def _smooth_condition(directions: Floats, sharpness: float) -> tuple[float, Floats]:
    """Return ln(condition number²) with soft maxima for the extreme eigenvalues, and its gradient."""
    encoding = encoding_matrix(directions)
    values, vectors = np.linalg.eigh(encoding.T @ encoding + 1e-12 * np.eye(6))
    top, bottom = (values / values[-1]) ** sharpness, (values[0] / values) ** sharpness
    value = np.log(values[-1] / values[0]) + np.log(top.sum() * bottom.sum()) / sharpness
    by_values = (top / top.sum() - bottom / bottom.sum()) / values
    return float(value), _by_directions(directions, (vectors * by_values) @ vectors.T)


def _by_directions(directions: Floats, by_moments: Floats) -> Floats:
    """Convert a gradient with respect to HᵀH, for the encoding matrix H, to one by the directions."""
    by_rows = to_matrix(encoding_matrix(directions) @ by_moments)
    return np.asarray(4 * np.einsum("nij,nj->ni", by_rows, directions))
