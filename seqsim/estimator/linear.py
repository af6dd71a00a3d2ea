"""Least squares on the logarithm of the signal. Each returns (V, 7) parameters, NaN where undetermined."""

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.estimator.voxels import UNKNOWNS, VoxelBlock

_LEAST_PIVOT = 1e-13
"""Relative to its diagonal element, a smaller pivot is rounding error."""
_LEAST_S0_INFORMATION = 0.004
"""In unweighted images. Below it the b-values are too alike to tell S0 from the trace."""
_LEAST_LOG_WEIGHT = -25.0


def ordinary(block: VoxelBlock) -> Floats:
    """Equal weights. For seven images it is the exact inverse (Basser and Pierpaoli 1998, Eq. 6)."""
    if block.design.ndim == 3:
        return _unweighted(block)
    parameters = block.log @ np.linalg.pinv(block.design).T
    if len(gaps := np.flatnonzero(~block.valid.all(axis=1))):
        parameters[gaps] = _unweighted(block.take(gaps))
    return np.asarray(parameters)


def weighted(block: VoxelBlock) -> Floats:
    """Weights S², the inverse variance of ln S, with S from the ordinary fit so that noise sets no weight."""
    weights = signal_weights(block, ordinary(block))
    return solve(block.normal(weights), block.project(weights * block.log))


def paired(block: VoxelBlock, groups: list[Ints]) -> Floats:
    """The weighted fit of geometric means, in which the cross terms of opposite directions cancel.

    Kingsley 2006, Eq. 141. A group with an unusable sample is left out whole.
    """
    log, valid, design = block.log.copy(), block.valid.copy(), block.design.copy()
    for group in groups:
        log[:, group] = log[:, group].mean(axis=1, keepdims=True)
        valid[:, group] = valid[:, group].all(axis=1, keepdims=True)
        design[..., group, :] = design[..., group, :].mean(axis=-2, keepdims=True)
    return weighted(VoxelBlock(log * valid, valid, design, block.scale))


def signal_weights(block: VoxelBlock, parameters: Floats) -> Floats:
    """(V, N) squared model signal, relative to the voxel's largest, and 0 for unusable samples."""
    log = block.predict(2 * parameters)
    log -= log.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(log, _LEAST_LOG_WEIGHT, out=log), out=log)
    weights *= block.valid
    return weights


def determines_s0(design: Floats) -> bool:
    """Whether an (N, 7) design whose six tensor columns are independent also separates S0 from them."""
    return bool(np.linalg.qr(design).R[-1, -1] ** 2 > _LEAST_S0_INFORMATION)


def _unweighted(block: VoxelBlock) -> Floats:
    return solve(block.normal(block.valid.astype(float)), block.project(block.log), _LEAST_S0_INFORMATION)


def solve(normal: Floats, right: Floats, least_last_pivot: float = 0.0) -> Floats:
    """Solve V positive definite 7 × 7 systems, with NaN for the singular ones.

    Elimination runs across all voxels at once, several times faster than LAPACK on each small system.
    """
    a, x = normal.transpose(1, 2, 0).copy(), right.T.copy()
    least = _LEAST_PIVOT * a.diagonal().T
    least[-1] = np.maximum(least[-1], least_last_pivot)
    for k in range(UNKNOWNS):
        a[k, k] = np.where(a[k, k] > least[k], a[k, k], np.nan)
        for row in range(k + 1, UNKNOWNS):
            factor = a[k, row] / a[k, k]
            a[row, row:] -= factor * a[k, row:]
            x[row] -= factor * x[k]
    for k in reversed(range(UNKNOWNS)):
        x[k] /= a[k, k]
        x[:k] -= a[:k, k] * x[k]
    return x.T
