"""The model ln S = ln S0 − b:D, applied to an image in blocks of voxels so that memory stays bounded."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from seqsim.core.arrays import Array, Bools, Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.parallel import map_units
from seqsim.core.tensors import MULTIPLICITY, trace

UNKNOWNS = 7
_SAMPLES_IN_A_BLOCK = 2**18
_MAX_VOXELS_IN_A_BLOCK = 2**13
_FEW_B = 2**21
"""Up to this many numbers in b, as when it varies by slice or line, X is made once for the whole image."""

Where = tuple[Ints, ...]
Designer = Callable[[Floats], Floats]
"""Makes a design matrix (..., N, K) of b-matrices (..., N, 6)."""


@dataclass(frozen=True)
class VoxelBlock:
    """V voxels of N volumes, which are fitted together.

    A fit gives their *parameters*, (V, 7): the tensor times `scale`, then ln S0. The scaling keeps the design
    matrix X well conditioned. Other models have other counts than 7, and always end with ln S0.

    Attributes
    ----------
    log
        (V, N) ln S, and 0 where it is not `valid`.
    valid
        (V, N) true for finite, positive samples.
    design
        X, (N, 7), or (V, N, 7) if b varies over the image.
    scale
        The largest b, s/m².
    where
        The voxels' indices in the image, to which a leading axis of length 1 has been added.
    """

    log: Floats
    valid: Bools
    design: Floats
    scale: float
    where: Where = ()

    def predict(self, parameters: Floats) -> Floats:
        """Return the model's ln S, (V, N), for `parameters` (V, 7)."""
        if self.design.ndim == 2:
            return parameters @ self.design.T
        return (self.design @ parameters[:, :, None])[:, :, 0]

    def project(self, values: Floats) -> Floats:
        """Return Xᵀ v, (V, 7), for `values` (V, N)."""
        return values @ self.design if self.design.ndim == 2 else (values[:, None] @ self.design)[:, 0]

    def normal(self, weights: Floats) -> Floats:
        """Return the normal matrices Xᵀ W X, (V, 7, 7), for `weights` (V, N).

        With one X for all voxels this is a single matrix product, which leaves the voxels adjacent in memory.
        """
        if self.design.ndim == 3:
            return (self.design.mT * weights[:, None]) @ self.design
        products = (self.design[:, :, None] * self.design[:, None]).reshape(len(self.design), -1)
        count = self.design.shape[1]
        return (products.T @ weights.T).reshape(count, count, -1).transpose(2, 0, 1)

    def take(self, voxels: Ints) -> VoxelBlock:
        """Return the voxels with these indices as a block, without `where`."""
        design = self.design if self.design.ndim == 2 else self.design[voxels]
        return VoxelBlock(self.log[voxels], self.valid[voxels], design, self.scale)


def design_matrix(b: Floats, scale: float) -> Floats:
    """Make the design matrix X of the model ln S = X · (D · scale, ln S0).

    Parameters
    ----------
    b
        (..., N, 6) b-matrices, s/m².
    scale
        A typical b, s/m².

    Returns
    -------
    Floats
        (..., N, 7): −b / scale with doubled off-diagonal elements, then a column of ones.
    """
    return np.concatenate([b * (-MULTIPLICITY / scale), np.ones((*b.shape[:-1], 1))], axis=-1)


def mean_b(b: Floats) -> Floats:
    """Average b-matrices (..., N, 6) over the image, to (N, 6)."""
    return np.asarray(b.mean(axis=tuple(range(b.ndim - 2)), dtype=float))


def repeats(b: Floats) -> list[Ints]:
    """Group the volumes that repeat one encoding. Opposite directions count as repeats.

    Parameters
    ----------
    b
        (..., N, 6) b-matrices.

    Returns
    -------
    list[Ints]
        The volumes' indices in each group. Their b-matrices differ from the group's first by at most 10% of
        its b, or 0.5% of the largest b.
    """
    b = mean_b(b)
    reach = np.maximum(0.1 * trace(b), 0.005 * trace(b).max())
    left, groups = np.arange(len(b)), []
    while len(left):
        near = np.sqrt((b[left] - b[left[0]]) ** 2 @ MULTIPLICITY) <= reach[left[0]]
        groups.append(left[near])
        left = left[~near]
    return groups


def require_matching(signal: Array, b: Floats, mask: Array | None) -> None:
    """Raise an InputError unless `b` is finite, and it and `mask` have shapes that fit `signal` (..., N)."""
    shape = signal.shape[:-1]
    fits = b.ndim - 2 <= len(shape) and all(
        n in (1, m) for n, m in zip(b.shape[:-2][::-1], shape[::-1], strict=False)
    )
    if not fits or b.shape[-2:] != (signal.shape[-1], 6):
        raise InputError(f"b-matrices of shape {b.shape} do not match a signal of shape {signal.shape}.")
    if not np.isfinite(b).all():
        raise InputError("The b-matrices are not all finite.")
    if mask is not None and mask.shape != shape:
        raise InputError(f"The mask has shape {mask.shape}, and the image {shape}.")


def over_voxels(
    work: Callable[[VoxelBlock], tuple[Array, ...]],
    signal: Array,
    b: Floats,
    mask: Array | None,
    name: str,
    design: Designer | None = None,
) -> list[Array]:
    """Apply a function to an image block by block, on all cores.

    Parameters
    ----------
    work
        Takes a block of V voxels, and returns arrays (V, ...).
    signal, b, mask, name
        As for `fit_tensor`.
    design
        By default the tensor's.

    Returns
    -------
    list[Array]
        An image for each array that `work` returns. It is zero outside the mask.
    """
    block = block_maker(b, signal.shape, design)
    return over_samples(lambda values, where: work(block(values, where)), signal, mask, name)


def block_maker(
    b: Floats, shape: tuple[int, ...], design: Designer | None = None
) -> Callable[[Array, Where], VoxelBlock]:
    """Return the function that makes a block of what `over_samples` gives, for a signal of this shape."""
    count, scale = shape[-1], float(trace(b).max())
    design = design or partial(design_matrix, scale=scale)
    ready = design(b) if b.size <= max(_FEW_B, 6 * count) else None

    def matrix(where: Where) -> Floats:
        if ready is None:
            return design(np.broadcast_to(b, (1, *shape, 6))[where])
        if b.size == 6 * count:
            return ready.reshape(count, -1)
        return np.asarray(np.broadcast_to(ready, (1, *shape, ready.shape[-1]))[where])

    def block(values: Array, where: Where) -> VoxelBlock:
        values = values.astype(float, copy=False)
        valid = (values > 0) & (values < np.inf)
        values[~valid] = 1
        return VoxelBlock(np.log(values, out=values), valid, matrix(where), scale, where)

    return block


def over_samples(
    work: Callable[[Array, Where], tuple[Array, ...]], signal: Array, mask: Array | None, name: str
) -> list[Array]:
    """Do as `over_voxels`, but give `work` a copy of the real samples, (V, N), and `VoxelBlock.where`."""
    shape, count = signal.shape[:-1], signal.shape[-1]
    grid = (1, *shape)
    chosen = np.flatnonzero(np.ones(grid, bool) if mask is None else mask)
    size = min(_MAX_VOXELS_IN_A_BLOCK, max(1, _SAMPLES_IN_A_BLOCK // count))
    parts = np.array_split(chosen, max(1, -(-len(chosen) // size)))

    def run(part: Ints) -> tuple[Array, ...]:
        where = np.unravel_index(part, grid)
        values = signal[None][where]
        return work(np.abs(values) if np.iscomplexobj(values) else values, where)

    images: list[Array] = []
    for results, part in zip(map_units(run, parts, len(parts), name, None), parts, strict=True):
        images = images or [np.zeros((int(np.prod(grid)), *r.shape[1:]), r.dtype) for r in results]
        for image, result in zip(images, results, strict=True):
            image[part] = result
    return [image.reshape(shape + image.shape[1:]) for image in images]
