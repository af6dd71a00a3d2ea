"""Images that hold the same voxels in another order, with axes reversed or permuted."""

import numpy as np

from seqsim.core.arrays import Array, Floats


def in_order_of(data: Array, affine: Floats, target: Floats) -> tuple[Array, Floats]:
    """Permute and reverse an image's axes so that they run along those of another. No voxel moves.

    Parameters
    ----------
    data, affine
        The image, (X, Y, Z, ...), and its (4, 4) affine.
    target
        (4, 4) the other image's affine.

    Returns
    -------
    data, affine
        A view and its affine. They are unchanged if the axes do not pair up. Whether the grids are then the
        same is for the caller to judge.
    """
    steps = np.linalg.solve(affine[:3, :3], target[:3, :3])
    order = np.abs(steps).argmax(axis=0)
    if len(set(order.tolist())) < 3:
        return data, affine
    data, affine = data.transpose(*order, *range(3, data.ndim)), affine[:, [*order, 3]]
    for axis in np.flatnonzero(steps[order, range(3)] < 0):
        affine[:, 3] += affine[:, axis] * (data.shape[axis] - 1)
        affine[:, axis] *= -1
        data = np.flip(data, int(axis))
    return data, affine
