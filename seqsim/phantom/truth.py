"""The ground truth for an image: the phantom's tensors averaged over each image voxel."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from seqsim.core.arrays import Bools, Floats
from seqsim.core.tensors import MULTIPLICITY
from seqsim.phantom.voxels import Voxels

_WATER_SHIFT = 1e-6
_UNIFORM_SPREAD = 0.02
_UNIFORM_MARGIN = 2  # pixels


@dataclass(frozen=True, eq=False)
class Truth:
    """The phantom on an image's grid. Species 1 ppm or more from water, such as fat, are left out.

    Attributes
    ----------
    pd
        (x, y, z) the mean proton density.
    tensor
        (x, y, z, 6) the mean diffusion tensor, weighted by proton density, m²/s.
    b0
        (x, y, z) the mean off-resonance, weighted likewise, Hz.
    uniform
        (x, y, z) true where one tensor and one density fill the voxel and its neighbours in the slice, to two
        acquired pixels away.
    """

    pd: Floats
    tensor: Floats
    b0: Floats
    uniform: Bools


def truth_on_grid(
    voxels: Voxels, centres: tuple[Floats, Floats, Floats], extent: Floats, interpolation: int = 1
) -> Truth:
    """Average a phantom over the voxels of an image.

    Parameters
    ----------
    voxels
        The phantom.
    centres
        The positions of the image's voxels along x, y and z, m.
    extent
        (3,) the edges of an image voxel as acquired, m.
    interpolation
        Image pixels for each acquired pixel, along x and y.

    Returns
    -------
    Truth
        The maps on that grid.
    """
    water = voxels.take(np.abs(voxels.shift) < _WATER_SHIFT)
    counts = voxels.index.max(axis=0) + 1
    overlaps = []
    for axis, middle in enumerate(centres):
        gap = np.abs(middle[:, None] - voxels.origin[axis] - np.arange(counts[axis]) * voxels.size[axis])
        shared = ((extent[axis] + voxels.size[axis]) / 2 - gap).clip(0, min(extent[axis], voxels.size[axis]))
        overlaps.append(sparse.csr_array(shared / extent[axis]))
    box = np.ravel_multi_index(tuple(water.index.T), counts)

    def total(values: Floats | float) -> Floats:
        grid = np.bincount(box, water.pd * values, minlength=counts.prod()).reshape(counts)
        for overlap in overlaps:
            grid = (overlap @ grid.reshape(len(grid), -1)).T.reshape(*grid.shape[1:], -1)
        return np.asarray(grid, dtype=float)

    pd = total(1.0)
    weight = np.divide(1, pd, out=np.zeros_like(pd), where=pd > 1e-6)
    tensor = np.stack([total(element) * weight for element in water.tensor.T], axis=-1)
    square = total(water.tensor.astype(float) ** 2 @ MULTIPLICITY) * weight

    def around(values: Floats) -> Floats:
        return np.asarray(
            ndimage.uniform_filter(
                values, 2 * _UNIFORM_MARGIN * interpolation + 1, mode="constant", axes=(0, 1)
            )
        )

    slack = 1 + _UNIFORM_SPREAD**2
    one_tensor = around(square) <= slack * (around(tensor) ** 2 @ MULTIPLICITY)
    one_density = around(pd**2) <= slack * around(pd) ** 2
    return Truth(pd, tensor, total(water.b0) * weight, one_tensor & one_density & (pd > 0.05 * pd.max()))
