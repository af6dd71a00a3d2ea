"""Fit diffusion tensors to images, by any of the methods."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntFlag
from functools import cached_property, partial

import numpy as np

from seqsim.core.arrays import Array, Bools, Floats
from seqsim.core.errors import InputError, suggest
from seqsim.core.tensors import trace
from seqsim.estimator.linear import determines_s0, ordinary, paired, weighted
from seqsim.estimator.maps import TensorMaps
from seqsim.estimator.nonlinear import nonlinear
from seqsim.estimator.voxels import (
    UNKNOWNS,
    VoxelBlock,
    Where,
    block_maker,
    design_matrix,
    mean_b,
    over_samples,
    over_voxels,
    repeats,
    require_matching,
)

METHODS = ("wls", "ols", "nlls", "seven", "pairs")

MAX_LOG_S0 = 88.0
"""Above this ln S0, S0 would overflow single precision."""
_BULK = 2**22
"""The weighted fit is compiled for images of this many samples. Smaller ones take a fraction of a second."""


class Flag(IntFlag):
    """The bits that mark a voxel in `TensorFit.flags`.

    Attributes
    ----------
    BAD_SAMPLE
        A zero, negative or non-finite sample was left out.
    NOT_FITTED
        Too few samples remained, or S0 was out of range. Every map is zero.
    NOT_POSITIVE_DEFINITE
        The tensor has an eigenvalue of zero or less, or the model's one diffusivity is zero or less.
    OUTSIDE_MASK
        The mask left it out. Every map is zero.
    OUT_OF_RANGE
        A parameter of IVIM lies on a bound, or a kurtosis or µFA was clipped.
    """

    BAD_SAMPLE = 1
    NOT_FITTED = 2
    NOT_POSITIVE_DEFINITE = 4
    OUTSIDE_MASK = 8
    OUT_OF_RANGE = 16


@dataclass(frozen=True, eq=False)
class TensorFit:
    """The tensors fitted to an image of shape (...).

    Attributes
    ----------
    tensor
        (..., 6) as xx, yy, zz, xy, xz, yz, m²/s.
    s0
        (...) the signal at b = 0, in the image's unit.
    flags
        (...) sums of `Flag`.
    """

    tensor: Floats
    s0: Floats
    flags: Array

    @cached_property
    def maps(self) -> TensorMaps:
        """Every map of these tensors, by name."""
        return TensorMaps(self.tensor)

    @property
    def fitted(self) -> Bools:
        """The mask of the voxels that have a fit, (...)."""
        return np.asarray(self.flags & (Flag.NOT_FITTED | Flag.OUTSIDE_MASK) == 0)

    @property
    def md(self) -> Floats:
        """Mean diffusivity, (...) in m²/s."""
        return self.maps["md"]

    @property
    def fa(self) -> Floats:
        """Fractional anisotropy, (...)."""
        return self.maps["fa"]

    @property
    def v1(self) -> Floats:
        """The principal eigenvector, (..., 3), in the axes of the b-matrices."""
        return self.maps["v1"]

    def parameters(self, block: VoxelBlock) -> Floats:
        """Return the fit of a block of fitted voxels as its parameters, (V, 7): see `VoxelBlock`."""
        return np.column_stack(
            [self.tensor[None][block.where] * block.scale, np.log(self.s0[None][block.where])]
        )


def fit_tensor(
    signal: Array, b: Floats, method: str = "wls", mask: Array | None = None, name: str = "Fitting tensors"
) -> TensorFit:
    """Fit S = S0 exp(−b:D) in every voxel. No volume is assumed to have b = 0.

    Parameters
    ----------
    signal
        (..., N) images. Of complex ones, the magnitude is fitted.
    b
        (N, 6) b-matrices in s/m², or any shape that broadcasts to (..., N, 6) if they vary over the image.
    method
        "wls" or "ols" for weighted or ordinary least squares on ln S, "nlls" for least squares on S, "seven"
        for the exact solution of seven volumes, or "pairs" for "wls" on the geometric means of opposite
        directions.
    mask
        (...) non-zero where to fit. By default everywhere.
    name
        The label of the progress bar.

    Returns
    -------
    TensorFit
        The tensors, S0 and flags.
    """
    require_matching(signal, b, mask)
    if fault := undetermined(mean_b(b)):
        raise InputError(fault)
    solver, volumes = solver_for(method, b), signal.shape[-1]
    samples = signal.size if mask is None else np.count_nonzero(mask) * volumes
    if method == "wls" and b.size == 6 * volumes and samples >= _BULK:
        tensor, s0, flags = over_samples(_bulk_work(b, signal.shape), signal, mask, name)
    else:
        tensor, s0, flags = over_voxels(partial(_fit_block, solver=solver), signal, b, mask, name)
    if mask is not None:
        flags[mask == 0] = Flag.OUTSIDE_MASK
    return TensorFit(tensor, s0, flags)


def solver_for(method: str, b: Floats) -> Callable[[VoxelBlock], Floats]:
    """Return the function that fits a block's (V, 7) parameters by `method`, if the b-matrices suit it."""
    if method not in METHODS:
        raise InputError(f"There is no method '{method}'. {suggest(method, METHODS)}")
    if method == "seven" and b.shape[-2] != UNKNOWNS:
        raise InputError(f"Method 'seven' takes exactly seven volumes, not {b.shape[-2]}. Use 'wls'.")
    if method == "pairs":
        return partial(paired, groups=opposite_groups(b))
    return {"wls": weighted, "ols": ordinary, "seven": ordinary, "nlls": nonlinear}[method]


def opposite_groups(b: Floats, directions: Floats | None = None) -> list[Array]:
    """Group the volumes into opposite directions, whose cross terms with the imaging gradients cancel.

    Parameters
    ----------
    b
        (..., N, 6) b-matrices, s/m².
    directions
        (N, 3) unit vectors. Without them, a repetition cannot be told from an opposite, and only the size of
        each group is checked.

    Returns
    -------
    list[Array]
        The volumes' indices in each group. An InputError is raised if a weighted volume has no opposite.
    """
    groups, strength = repeats(b), trace(mean_b(b))
    reference = min(groups, key=lambda group: strength[group[0]])
    for group in groups:
        unpaired = len(group) % 2 if directions is None else np.linalg.norm(directions[group].sum(axis=0))
        if unpaired > 0.5 and group is not reference:
            raise InputError(f"Method 'pairs': volume {group[-1] + 1} has no opposite. Use 'wls'.")
    return groups


def undetermined(b: Floats) -> str | None:
    """Say why b-matrices (N, 6) cannot give a tensor and S0, or return None if they can."""
    if len(b) < UNKNOWNS:
        return f"A tensor and S0 need at least seven volumes, and there are {len(b)}."
    if trace(b).max() <= 0 or np.linalg.matrix_rank(b, rtol=1e-6) < 6:
        return "The b-matrices cannot give a tensor: fewer than six of them are independent."
    if np.linalg.matrix_rank(b, rtol=1e-3) < 6:
        return "The b-matrices cannot give a tensor: the directions lie in a plane or on a cone."
    if not determines_s0(design_matrix(b, trace(b).max())):
        return (
            "The b-values are too alike to tell S0 from the mean diffusivity. "
            "Add a volume with a low b, or a second shell."
        )
    return None


def _bulk_work(b: Floats, shape: tuple[int, ...]) -> Callable[[Array, Where], tuple[Array, ...]]:
    """Return the compiled weighted fit of some voxels. Those that it cannot fit go the usual way."""
    from seqsim.estimator.bulk import BulkFit

    scale, block = float(trace(b).max()), block_maker(b, shape)
    fit = BulkFit(design_matrix(b.reshape(-1, 6), scale))

    def work(values: Array, _: Where) -> tuple[Array, ...]:
        parameters, whole = fit(values), np.ones(len(values), bool)
        if len(left := np.flatnonzero(np.isnan(parameters[:, 0]))):
            rest = block(values[left], ())
            parameters[left], whole[left] = weighted(rest), rest.valid.all(axis=1)
        return _outcome(parameters, whole, scale)

    return work


def _fit_block(block: VoxelBlock, solver: Callable[[VoxelBlock], Floats]) -> tuple[Array, ...]:
    return _outcome(solver(block), block.valid.all(axis=1), block.scale)


def _outcome(parameters: Floats, whole: Bools | np.bool_, scale: float) -> tuple[Array, ...]:
    """Return the tensors, S0 and flags. `whole` marks the voxels whose samples were all usable."""
    failed = ~(np.isfinite(parameters).all(axis=1) & (np.abs(parameters[:, 6]) < MAX_LOG_S0))
    parameters[failed] = 0
    flags = (
        Flag.BAD_SAMPLE * ~whole
        + Flag.NOT_FITTED * failed
        + Flag.NOT_POSITIVE_DEFINITE * ~(failed | _is_definite(parameters[:, :6]))
    )
    return parameters[:, :6] / scale, np.exp(parameters[:, 6]) * ~failed, flags.astype(np.uint8)


def _is_definite(tensor: Floats) -> Bools:
    """Tell which of (V, 6) tensors are positive definite, by Sylvester's criterion."""
    xx, yy, zz, xy, xz, yz = tensor.T
    minor = xx * yy - xy**2
    return np.asarray((xx > 0) & (minor > 0) & (minor * (xx * zz - xz**2) > (xx * yz - xy * xz) ** 2))
