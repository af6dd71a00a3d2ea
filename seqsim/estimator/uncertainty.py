"""Residuals, and the covariance of the tensor to first order in the noise."""

import numpy as np

from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError
from seqsim.core.tensors import trace
from seqsim.estimator.fit import TensorFit
from seqsim.estimator.indices import ratio
from seqsim.estimator.linear import signal_weights, weighted
from seqsim.estimator.voxels import UNKNOWNS, VoxelBlock, design_matrix, over_voxels


def predicted_covariance(b: Floats, tensor: Floats, s0: float | Floats, noise: float | Floats) -> Floats:
    """Predict the covariance of the tensor from a weighted fit with S0 unknown: σ² (Xᵀ S² X)⁻¹.

    X is the design matrix. This is the Cramér–Rao bound while each signal is well above the noise. The
    leading axes of all four arguments broadcast.

    Parameters
    ----------
    b
        (..., N, 6) b-matrices, s/m².
    tensor
        (..., 6) the true tensor, m²/s.
    s0
        The signal at b = 0.
    noise
        σ, the standard deviation of one image, in the unit of `s0`.

    Returns
    -------
    Floats
        (..., 6, 6) in (m²/s)².
    """
    scale = float(trace(b).max())
    design = design_matrix(b, scale)
    weights = np.exp(2 * scale * design[..., :6] @ tensor[..., None])
    inverse = np.linalg.inv(design.mT @ (weights * design))[..., :6, :6]
    return np.asarray(inverse * (np.asarray(noise / s0)[..., None, None] / scale) ** 2)


def block_residuals(predicted: Floats, block: VoxelBlock) -> tuple[Array, ...]:
    """Return the measured less the `predicted` signal, and the noise that this implies.

    `predicted` is ln S, (V, N). A residual is 0 for an unusable sample, and the noise where none is spare.
    """
    difference = (np.exp(block.log) - np.exp(np.minimum(predicted, 80))) * block.valid
    return difference.astype(np.float32), np.sqrt(pooled_variance(block, difference**2))


def estimated_covariance(signal: Array, b: Floats, fit: TensorFit, equal_weights: bool = False) -> Floats:
    """Estimate the covariance of each fitted tensor, with the noise taken from its weighted residuals.

    Parameters
    ----------
    signal, b
        The (..., N) images and their b-matrices in s/m², as for `fit_tensor`. N must exceed seven.
    fit
        Tells which voxels were fitted.
    equal_weights
        Give the covariance of the ordinary fit (Hasan 2002, Eq. 11), not of the weighted one.

    Returns
    -------
    Floats
        (..., 6, 6) in (m²/s)².
    """
    require_spare_volumes(b, "A covariance")

    def work(block: VoxelBlock) -> tuple[Array, ...]:
        parameters = np.nan_to_num(weighted(block))
        weights = signal_weights(block, parameters)
        variance = pooled_variance(block, weights * (block.log - block.predict(parameters)) ** 2)
        shape = inverse_normal(block, block.valid * 1.0 if equal_weights else weights)
        if equal_weights:
            shape = shape @ block.normal(ratio(block.valid * 1.0, weights)) @ shape
        return (shape[:, :6, :6] * variance[:, None, None] / block.scale**2,)

    return over_voxels(work, signal, b, fit.fitted, "Estimating the covariance")[0]


def require_spare_volumes(b: Floats, what: str, unknowns: int = UNKNOWNS) -> None:
    """Raise an InputError that starts with `what` unless `b` (..., N, 6) has more volumes than `unknowns`."""
    if b.shape[-2] <= unknowns:
        count = "seven" if unknowns == UNKNOWNS else unknowns
        raise InputError(f"{what} needs more than {count} volumes: {count} are fitted exactly.")


def pooled_variance(block: VoxelBlock, squares: Floats) -> Floats:
    """Return the sum of `squares` (V, N) over the degrees of freedom, (V,), or 0 where there are none."""
    return ratio(squares.sum(axis=1), block.valid.sum(axis=1) - block.design.shape[-1])


def inverse_normal(block: VoxelBlock, weights: Floats) -> Floats:
    """Return (Xᵀ W X)⁻¹, (V, K, K), for `weights` (V, N)."""
    normal = block.normal(weights)
    # The ridge is far below any noise, and keeps one singular voxel from stopping the block.
    diagonal = np.eye(normal.shape[-1])
    return np.linalg.inv(normal * (1 + 1e-13 * diagonal) + 1e-30 * diagonal)
