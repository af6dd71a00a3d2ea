"""The ground truth for an image: the phantom's tensors averaged over each image voxel."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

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
    voxels: Voxels,
    centres: tuple[Floats, Floats, Floats],
    extent: Floats,
    interpolation: int = 1,
    axes: Floats | None = None,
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
    axes
        (3, 3): its columns are the image's x, y and z in the phantom, if they are turned.

    Returns
    -------
    Truth
        The maps on that grid.
    """
    water = voxels.take(np.abs(voxels.shift) < _WATER_SHIFT)
    counts = voxels.index.max(axis=0) + 1
    box = np.ravel_multi_index(tuple(water.index.T), counts)
    on_grid = voxels.axes.T if axes is None else voxels.axes.T @ axes
    if np.allclose(np.abs(on_grid), np.eye(3), atol=1e-6):
        signed = tuple(along * np.sign(sign) for along, sign in zip(centres, on_grid.diagonal(), strict=True))
        average = _overlapping(voxels, signed, extent)
    else:
        average = _sampled(voxels, centres, extent, on_grid)

    def total(values: Floats | float) -> Floats:
        return average(
            np.bincount(box, water.pd * values, minlength=counts.prod()).reshape(counts).astype(float)
        )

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


def _overlapping(voxels: Voxels, centres: tuple[Floats, ...], extent: Floats) -> Callable[[Floats], Floats]:
    """The exact mean of a map on the phantom's lattice over each voxel of an image along the same axes."""
    counts, overlaps = voxels.index.max(axis=0) + 1, []
    for axis, middle in enumerate(centres):
        gap = np.abs(middle[:, None] - voxels.origin[axis] - np.arange(counts[axis]) * voxels.size[axis])
        shared = ((extent[axis] + voxels.size[axis]) / 2 - gap).clip(0, min(extent[axis], voxels.size[axis]))
        overlaps.append(sparse.csr_array(shared / extent[axis]))

    def average(grid: Floats) -> Floats:
        for overlap in overlaps:
            grid = (overlap @ grid.reshape(len(grid), -1)).T.reshape(*grid.shape[1:], -1)
        return np.asarray(grid, dtype=float)

    return average


def _sampled(
    voxels: Voxels, centres: tuple[Floats, ...], extent: Floats, axes: Floats
) -> Callable[[Floats], Floats]:
    """The same for a turned image, from 27 points in each voxel."""
    counts, middles = voxels.index.max(axis=0) + 1, np.stack(np.meshgrid(*centres, indexing="ij"), axis=-1)
    boxes = []
    for offset in product((-1 / 3, 0, 1 / 3), repeat=3):
        index = np.rint(((middles + extent * offset) @ axes.T - voxels.origin) / voxels.size).astype(np.int32)
        flat = np.ravel_multi_index(tuple(np.moveaxis(index, -1, 0)), counts, mode="clip")
        boxes.append(np.where(((index >= 0) & (index < counts)).all(axis=-1), flat, -1))

    def average(grid: Floats) -> Floats:
        padded = np.append(grid, 0.0)
        return np.asarray(sum(padded[box] for box in boxes) / len(boxes))

    return average
