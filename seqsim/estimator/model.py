"""What every signal model has, and its fit to an image. A new model is a subclass, listed in `models`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Protocol

import numpy as np

from seqsim.core.arrays import Array, Bools, Floats
from seqsim.core.errors import InputError
from seqsim.core.tensors import trace
from seqsim.estimator.bootstrap import resampled
from seqsim.estimator.fit import MAX_LOG_S0, Flag, opposite_groups
from seqsim.estimator.linear import ordinary, paired, weighted
from seqsim.estimator.marquardt import refined
from seqsim.estimator.uncertainty import block_residuals
from seqsim.estimator.voxels import VoxelBlock, mean_b, over_voxels, require_matching

Solver = Callable[[VoxelBlock], Floats]


class Maps(Protocol):
    """Images by name, in SI units."""

    def __getitem__(self, name: str, /) -> Floats: ...


class Fitted(Protocol):
    """The fit of any model, as `TensorFit` and `ModelFit` have it."""

    @property
    def s0(self) -> Floats: ...
    @property
    def flags(self) -> Array: ...
    @property
    def fitted(self) -> Bools: ...
    @property
    def maps(self) -> Maps: ...
    def parameters(self, block: VoxelBlock) -> Floats: ...


class Model(ABC):
    """A model of the signal in one scan. Unless a subclass says otherwise, ln S is linear in its unknowns.

    A voxel's *parameters* are its K unknowns, with diffusivities times `scale`. The last is ln S0.

    Parameters
    ----------
    b
        (N, 6) b-matrices in s/m², or any shape that broadcasts to (..., N, 6) if they vary over the image.
    """

    name: ClassVar[str]
    methods: ClassVar[tuple[str, ...]] = ("wls", "ols", "nlls", "pairs")
    flags: ClassVar[Flag] = ~Flag.OUT_OF_RANGE
    """Those that it can set."""
    powers: ClassVar[Mapping[str, int]]
    """For each map of `maps`, the power of a diffusivity that is its unit."""
    of_signal: ClassVar[tuple[str, ...]] = ()
    """The maps of `signal_map`."""
    saved: ClassVar[tuple[str, ...]]
    shown: ClassVar[tuple[str, ...]]
    judged: ClassVar[tuple[str, ...]]
    """The maps that sum up a fit, and are compared with the truth."""
    errors: ClassVar[tuple[str, ...]]
    """The maps of `bootstrap`."""

    def __init__(self, b: Floats) -> None:
        self.b, self.scale = b, float(trace(b).max())

    @abstractmethod
    def fault(self) -> str | None:
        """Say why the b-matrices cannot give this model and what would, or return None if they can."""

    def caveat(self) -> str | None:
        """Say what these b-matrices leave open although they give the model, if anything."""
        return None

    def withheld(self) -> Mapping[str, str]:
        """For each map that these b-matrices do not determine, say why."""
        return {}

    @abstractmethod
    def design(self, b: Floats) -> Floats:
        """Make the design matrix (..., N, K) of b-matrices (..., N, 6). Its last column is of ones."""

    @abstractmethod
    def maps(self, parameters: Floats) -> Maps:
        """Return the maps of `parameters` (..., K). They are zero where all parameters are."""

    @abstractmethod
    def doubts(self, parameters: Floats) -> Array:
        """Return the sums of `Flag`, (V,), that the values of `parameters` (V, K) earn."""

    @property
    def unknowns(self) -> int:
        """K."""
        return int(self.design(mean_b(self.b)).shape[-1])

    def linearised(self, block: VoxelBlock, parameters: Floats) -> tuple[Floats, VoxelBlock]:
        """Return the model's ln S, (V, N), and the block with its slopes by the parameters as the design."""
        return block.predict(parameters), block

    def solver(self, method: str) -> Solver:
        """Return the function that fits a block by one of `methods`. Undetermined parameters are NaN."""
        if method == "nlls":
            return lambda block: refined(block, weighted(block), self.linearised)
        if method == "pairs":
            return partial(paired, groups=opposite_groups(self.b))
        return {"wls": weighted, "ols": ordinary}[method]

    def fit(self, signal: Array, method: str, mask: Array | None = None, name: str = "Fitting") -> Fitted:
        """Fit the model in every voxel. The arguments are as for `fit_tensor`."""
        require_matching(signal, self.b, mask)
        solver = self.solver(method)

        def work(block: VoxelBlock) -> tuple[Array, ...]:
            parameters = solver(block)
            failed = ~(np.isfinite(parameters).all(axis=1) & (np.abs(parameters[:, -1]) < MAX_LOG_S0))
            parameters[failed] = 0
            flags = np.where(failed, Flag.NOT_FITTED, self.doubts(parameters))
            return parameters, (flags + Flag.BAD_SAMPLE * ~block.valid.all(axis=1)).astype(np.uint8)

        values, flags = over_voxels(work, signal, self.b, mask, name, self.design)
        if mask is not None:
            flags[mask == 0] = Flag.OUTSIDE_MASK
        return ModelFit(self, values, flags)

    def signal_map(self, name: str, signal: Array, fit: Fitted, method: str) -> Floats:
        """Compute a map of `of_signal`, which needs more than the parameters, from a `fit` by `method`."""
        raise InputError(f"The model '{self.name}' has no map '{name}'.")

    def residuals(self, signal: Array, fit: Fitted) -> tuple[Floats, Floats]:
        """Return the measured less the fitted signal, (..., N), and the noise that this implies, (...)."""

        def work(block: VoxelBlock) -> tuple[Array, ...]:
            return block_residuals(*self.linearised(block, fit.parameters(block)))

        difference, noise = over_voxels(work, signal, self.b, fit.fitted, "Taking residuals", self.design)
        return difference, noise

    def bootstrap(
        self, signal: Array, fit: Fitted, *, method: str, kind: str, samples: int, seed: int
    ) -> dict[str, Floats]:
        """Estimate the standard errors in `errors`. The arguments are as for `bootstrap_errors`."""
        solver, names = self.solver(method), [name.removesuffix("_sd") for name in self.errors]

        def values(parameters: Floats) -> Floats:
            maps = self.maps(np.nan_to_num(parameters))
            return np.array([maps[name] for name in names])

        def work(block: VoxelBlock) -> tuple[Array, ...]:
            parameters = fit.parameters(block)
            draws = resampled(*self.linearised(block, parameters), self.b, kind, seed)
            centre = values(parameters)
            total, squares = np.zeros((2, *centre.shape))
            for _ in range(samples):
                change = values(solver(replace(block, log=next(draws) * block.valid))) - centre
                total, squares = total + change, squares + change**2
            return tuple(np.sqrt(np.maximum(squares - total**2 / samples, 0) / (samples - 1)))

        images = over_voxels(work, signal, self.b, fit.fitted, "Bootstrap", self.design)
        return dict(zip(self.errors, images, strict=True))


@dataclass(frozen=True, eq=False)
class ModelFit:
    """A model that is fitted to an image of shape (...).

    Attributes
    ----------
    model
        What was fitted.
    values
        (..., K) its parameters, and 0 where there is no fit.
    flags
        (...) sums of `Flag`.
    """

    model: Model
    values: Floats
    flags: Array

    @cached_property
    def maps(self) -> Maps:
        """The model's maps, by name."""
        return self.model.maps(self.values)

    @property
    def fitted(self) -> Bools:
        """The mask of the voxels that have a fit, (...)."""
        return np.asarray(self.flags & (Flag.NOT_FITTED | Flag.OUTSIDE_MASK) == 0)

    @property
    def s0(self) -> Floats:
        """The signal at b = 0, (...)."""
        return np.asarray(np.exp(self.values[..., -1]) * self.fitted)

    def parameters(self, block: VoxelBlock) -> Floats:
        """Return the parameters of a block of voxels, (V, K)."""
        return np.asarray(self.values[None][block.where])


def b_levels(b: Floats, gap: float, ratio: float = 1.0) -> list[float]:
    """List the b-values that differ enough to count, each by `gap` and by the factor `ratio` from the last.

    `b` is (..., N, 6), and `gap` and the result are in its unit.
    """
    levels: list[float] = []
    for value in np.sort(trace(mean_b(b))).tolist():
        if not levels or value > max(levels[-1] + gap, levels[-1] * ratio):
            levels.append(value)
    return levels
