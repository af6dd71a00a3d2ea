"""Linear least squares on the logarithm of the signal.

Each fit takes a `VoxelBlock` and returns its (V, K) parameters, which are NaN where they are undetermined.
"""

import numpy as np

from seqsim.core.arrays import Bools, Floats, Ints
from seqsim.estimator.voxels import VoxelBlock

LEAST_PIVOT = 1e-13
"""A pivot below this share of its diagonal element is rounding error, and the system is singular."""
_LEAST_S0_INFORMATION = 0.004
"""The least information on S0, in units of one b = 0 image. Below it, the b-values are too alike to tell S0
from the trace."""
LEAST_LOG_WEIGHT = -25.0


def ordinary(block: VoxelBlock) -> Floats:
    """Fit with equal weights. For seven images this is exact (Basser and Pierpaoli 1998, Eq. 6)."""
    if block.design.ndim == 3:
        return _unweighted(block)
    parameters = block.log @ np.linalg.pinv(block.design).T
    if len(gaps := np.flatnonzero(~block.valid.all(axis=1))):
        parameters[gaps] = _unweighted(block.take(gaps))
    return np.asarray(parameters)


def weighted(block: VoxelBlock) -> Floats:
    """Fit with the weights S², the inverse variance of ln S.

    S is predicted by the ordinary fit, since weights from the noisy samples would bias the result.
    """
    weights = signal_weights(block, ordinary(block))
    return solve(block.normal(weights), block.project(weights * block.log))


def paired(block: VoxelBlock, groups: list[Ints]) -> Floats:
    """Fit the geometric mean of each group of volumes, with weights (Kingsley 2006, Eq. 141).

    The cross terms of opposite directions cancel in that mean. A group with an unusable sample is left out
    whole.
    """
    log, valid, design = block.log.copy(), block.valid.copy(), block.design.copy()
    for group in groups:
        log[:, group] = log[:, group].mean(axis=1, keepdims=True)
        valid[:, group] = valid[:, group].all(axis=1, keepdims=True)
        design[..., group, :] = design[..., group, :].mean(axis=-2, keepdims=True)
    return weighted(VoxelBlock(log * valid, valid, design, block.scale))


def signal_weights(block: VoxelBlock, parameters: Floats) -> Floats:
    """Return the weights, (V, N): the predicted S² over the voxel's largest, and 0 for unusable samples."""
    return log_weights(block.predict(2 * parameters), block.valid)


def log_weights(log: Floats, valid: Bools) -> Floats:
    """Return the same weights from a prediction of ln S², (V, N), which is overwritten."""
    log -= log.max(axis=1, keepdims=True)
    weights = np.exp(np.maximum(log, LEAST_LOG_WEIGHT, out=log), out=log)
    weights *= valid
    return weights


def determines_s0(design: Floats) -> bool:
    """Tell whether an (N, K) design matrix whose other columns are independent also determines S0."""
    return bool(np.linalg.qr(design).R[-1, -1] ** 2 > _LEAST_S0_INFORMATION)


def _unweighted(block: VoxelBlock) -> Floats:
    return solve(block.normal(block.valid.astype(float)), block.project(block.log), _LEAST_S0_INFORMATION)


def solve(normal: Floats, right: Floats, least_last_pivot: float = 0.0) -> Floats:
    """Solve many positive definite K × K systems by Gaussian elimination.

    It runs across all voxels at once, which is several times faster than LAPACK on each small system.

    Parameters
    ----------
    normal
        (V, K, K) the matrices.
    right
        (V, K) the right-hand sides.
    least_last_pivot
        A system also counts as singular unless its last pivot, that of ln S0, exceeds this.

    Returns
    -------
    Floats
        (V, K), and NaN for a singular system.
    """
    a, x = normal.transpose(1, 2, 0).copy(), right.T.copy()
    least = LEAST_PIVOT * a.diagonal().T
    least[-1] = np.maximum(least[-1], least_last_pivot)
    for k in range(len(x)):
        a[k, k] = np.where(a[k, k] > least[k], a[k, k], np.nan)
        for row in range(k + 1, len(x)):
            factor = a[k, row] / a[k, k]
            a[row, row:] -= factor * a[k, row:]
            x[row] -= factor * x[k]
    for k in reversed(range(len(x))):
        x[k] /= a[k, k]
        x[:k] -= a[:k, k] * x[k]
    return x.T
