"""Levenberg–Marquardt for any model, on all voxels of a block at once and within bounds."""

from collections.abc import Callable

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.estimator.linear import solve
from seqsim.estimator.voxels import VoxelBlock

_MAX_STEPS = 100
_TOLERANCE = 1e-8


def refined(
    block: VoxelBlock,
    start: Floats,
    linearised: Callable[[VoxelBlock, Floats], tuple[Floats, VoxelBlock]],
    weights: Floats | None = None,
    bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
) -> Floats:
    """Find the parameters of least squared error that lie nearest to a start.

    Parameters
    ----------
    block
        V voxels of N volumes.
    start
        (V, K). A voxel with a NaN is left as it is.
    linearised
        See `Model.linearised`.
    weights
        (V, N) for a fit to ln S. Without them, S itself is fitted.
    bounds
        The least and the most of each parameter, (K,).

    Returns
    -------
    Floats
        (V, K) the parameters.
    """
    parameters, (least, most) = np.clip(start, *bounds), bounds
    level = np.where(block.valid, block.log, -700.0).max(axis=1, keepdims=True)
    measured = np.exp(np.where(block.valid, block.log - level, -np.inf)) if weights is None else block.log
    active, damping = np.flatnonzero(np.isfinite(start).all(axis=1)), np.full(len(start), 1e-3)

    def misfit(log: Floats) -> tuple[Floats, Floats]:
        """The errors of the active voxels, and the slopes of what is fitted by ln S."""
        if weights is None:
            model = np.exp(np.minimum(log - level[active], 50)) * block.valid[active]
            return measured[active] - model, model
        root = np.sqrt(weights[active])
        return root * (measured[active] - log), root

    for _ in range(_MAX_STEPS):
        if not len(active):
            break
        part, now = block.take(active), parameters[active]
        log, local = linearised(part, now)
        error, slope = misfit(log)
        downhill, normal = local.project(slope * error), local.normal(slope**2)
        free = ~((now <= least) & (downhill < 0) | (now >= most) & (downhill > 0))
        ridge = damping[active, None] * (normal.diagonal(axis1=1, axis2=2) + 1e-9)
        normal = normal * (free[:, None] & free[:, :, None]) + ridge[:, None] * np.eye(now.shape[1])
        trial = np.clip(now + np.nan_to_num(solve(normal, downhill * free)), least, most)
        before, after = ((e**2).sum(axis=1) for e in (error, misfit(linearised(part, trial)[0])[0]))
        gain = (before - after) / (before + 1e-18)
        parameters[active[gain > 0]] = trial[gain > 0]
        damping[active] = np.maximum(damping[active] * np.where(gain > 0, 0.2, 8), 1e-10)
        active = active[~(np.abs(gain) < _TOLERANCE) & (damping[active] < 1e6)]
    return np.asarray(parameters)
