"""Least squares on the signal itself, with D = L Lᵀ so that the tensor stays positive definite."""

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import COLUMNS, ROWS, to_matrix, to_six
from seqsim.estimator.linear import solve, weighted
from seqsim.estimator.voxels import UNKNOWNS, VoxelBlock

_FLOOR = 1e-5
"""Added to the eigenvalues of D · (largest b), so that a tensor stays definite in single precision too."""
_MAX_STEPS = 200
_TOLERANCE = 1e-9


def nonlinear(block: VoxelBlock) -> Floats:
    """Fit a block by Levenberg–Marquardt, starting from the weighted fit. Return its (V, 7) parameters.

    The unknowns, called `factors`, are the six elements of the Cholesky factor L, and ln S0.
    """
    parameters = weighted(block)
    known = np.flatnonzero(np.isfinite(parameters).all(axis=1))
    block = block.take(known)
    level = np.where(block.valid, block.log, -np.inf).max(axis=1)
    signal = np.exp(np.where(block.valid, block.log - level[:, None], -np.inf))
    factors = np.column_stack([_first_factor(parameters[known, :6]), parameters[known, 6] - level])
    damping, active = np.full(len(known), 1e-4), np.arange(len(known))
    for _ in range(_MAX_STEPS):
        if not len(active):
            break
        trial, gain = _step(block.take(active), signal[active], factors[active], damping[active])
        better = gain > 0
        factors[active[better]] = trial[better]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.3, 5), 1e-12)
        active = active[~(np.abs(gain) < _TOLERANCE) & (damping[active] < 1e6)]
    parameters[known] = _parameters(factors)
    parameters[known, 6] += level
    return parameters


def _first_factor(tensor: Floats) -> Floats:
    """Return a starting L, (V, 6), with eigenvalues kept above zero: at zero the slope by L vanishes."""
    values, vectors = np.linalg.eigh(to_matrix(tensor))
    inside = (vectors * np.clip(values, 1e-2, 1e4)[:, None]) @ vectors.mT
    return np.asarray(np.linalg.cholesky(inside)[:, COLUMNS, ROWS])


def _lower(factors: Floats) -> Floats:
    return np.tril(to_matrix(factors[:, :6]))


def _parameters(factors: Floats) -> Floats:
    lower = _lower(factors)
    return np.column_stack([to_six(lower @ lower.mT + _FLOOR * np.eye(3)), factors[:, 6]])


def _model(block: VoxelBlock, factors: Floats) -> Floats:
    return np.asarray(np.exp(np.minimum(block.predict(_parameters(factors)), 50)) * block.valid)


def _chain(factors: Floats) -> Floats:
    """Return the Jacobian of the parameters with respect to the factors, (V, 7, 7)."""
    lower, chain = _lower(factors), np.zeros((len(factors), UNKNOWNS, UNKNOWNS))
    for element, (row, column) in enumerate(zip(COLUMNS, ROWS, strict=True)):
        change = np.zeros_like(lower)
        change[:, row] = lower[:, :, column]
        chain[:, :6, element] = to_six(change + change.mT)
    chain[:, 6, 6] = 1
    return chain


def _step(block: VoxelBlock, signal: Floats, factors: Floats, damping: Floats) -> tuple[Floats, Floats]:
    """Take one damped Gauss–Newton step. Return the new factors and the relative fall in squared error."""
    model, chain = _model(block, factors), _chain(factors)
    normal = chain.mT @ np.ascontiguousarray(block.normal(model**2)) @ chain
    slope = (block.project(model * (signal - model))[:, None] @ chain)[:, 0]
    trial = factors + solve(normal + damping[:, None, None] * np.eye(UNKNOWNS), slope)
    before, after = (((signal - fitted) ** 2).sum(axis=1) for fitted in (model, _model(block, trial)))
    return trial, (before - after) / (before + 1e-18)
