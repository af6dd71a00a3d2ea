"""Search for the rigid rotation of a scheme that makes some cost least."""

from collections.abc import Callable

import numpy as np

from seqsim.core.arrays import Floats

_BATCH = 512


def least_over_rotations(cost: Callable[[Floats], Floats]) -> tuple[float, Floats]:
    """Minimise a function of a rotation, by a seeded random search that needs no gradient.

    The best of a random sample, which includes the identity, are refined by random steps that shrink when
    they fail. The better half goes on after each stage.

    Parameters
    ----------
    cost
        Maps (K, 3, 3) rotation matrices to (K,) costs. It may have kinks.

    Returns
    -------
    cost
        The least that was found.
    rotation
        (3, 3) its matrix.
    """
    from scipy.spatial.transform import Rotation

    random = np.random.default_rng(0)
    sample = Rotation.from_quat(random.normal(size=(8 * _BATCH, 4))).as_matrix()
    sample[0] = np.eye(3)
    values = np.concatenate([cost(batch) for batch in np.split(sample, 8)])
    reach = np.full(len(sample), 0.1)
    for keep in (64, 32, 16, 8, 4, 2):
        best, each = np.argsort(values, kind="stable")[:keep], np.arange(keep)
        sample, values, reach = sample[best], values[best], reach[best]
        for _ in range(8):
            steps = random.normal(size=(keep, _BATCH // keep, 3)) * reach[:, None, None]
            turns = Rotation.from_rotvec(steps.reshape(-1, 3)).as_matrix().reshape(keep, -1, 3, 3)
            trials = turns @ sample[:, None]
            costs = cost(trials.reshape(-1, 3, 3)).reshape(keep, -1)
            pick = costs.argmin(axis=1)
            better = costs[each, pick] < values
            sample[better], values[better] = trials[each, pick][better], costs[each, pick][better]
            reach[~better] /= 2
    return float(values.min()), sample[values.argmin()]


def rotate_for_merit(directions: Floats) -> Floats:
    """Rotate a scheme so that its largest component is least, which gives the best BMerit.

    Parameters
    ----------
    directions
        (N, 3). Rows may be scaled by their gradient amplitude, so that the strongest shell decides.

    Returns
    -------
    Floats
        (N, 3) the rotated rows, or a copy if no rotation that was tried is better.
    """
    peak, rotation = least_over_rotations(lambda turns: np.abs(turns @ directions.T).max(axis=(1, 2)))
    return directions @ rotation.T if peak < np.abs(directions).max() * (1 - 1e-9) else directions.copy()
