"""The true maps of each model: what a phantom's compartments give on an image's grid."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from seqsim.core.arrays import Bools, Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM2_S
from seqsim.estimator import TensorMaps
from seqsim.estimator.indices import ratio
from seqsim.estimator.ivim import LEAST_D_STAR
from seqsim.estimator.kurtosis import KurtosisMaps, symmetric_square
from seqsim.estimator.model import Maps
from seqsim.estimator.models import MODELS
from seqsim.estimator.qti import QTIMaps, variances
from seqsim.phantom.truth import Truth, truth_on_grid
from seqsim.phantom.voxels import Voxels
from seqsim.reconstruction.grid import Grid

_UNIFORM_SPREAD = 0.02
_UNIFORM_MARGIN = 2  # pixels

_Average = Callable[[Voxels], Truth]


class ModelTruth(NamedTuple):
    """The phantom's mean properties, the true maps of a model in SI units, and where those are uniform."""

    mean: Truth
    maps: Maps
    uniform: Bools


def truth_names(model: str) -> list[str]:
    """Name the true maps of a run that fits this model."""
    return list(dict.fromkeys(["pd", "tensor", "md", "fa", "v1", *MODELS[model].judged, "b0_hz", "uniform"]))


def model_truth(model: str, voxels: Voxels, grid: Grid) -> ModelTruth:
    """Average a phantom over the voxels of an image, with each compartment weighted by its proton density."""
    centres = grid.positions(0), grid.positions(1), grid.slices
    extent = np.array([*(grid.fov / grid.matrix), grid.thickness])

    def average(some: Voxels) -> Truth:
        return truth_on_grid(some, centres, extent, grid.interpolation, grid.axes)

    mean = average(voxels)
    if model == "tensor":
        return ModelTruth(mean, TensorMaps(mean.tensor), mean.uniform)
    if model == "adc":
        return ModelTruth(mean, {"adc": trace(mean.tensor) / 3}, mean.uniform)
    # These models are of mixtures, so a voxel may hold several tensors if its neighbours hold the same.
    maps, even = {"ivim": _ivim, "dki": _kurtosis, "qti": _qti}[model](voxels, mean, average)
    alike = [_is_even(image, grid.interpolation) for image in (mean.pd[..., None], *even)]
    return ModelTruth(mean, maps, np.all(alike, axis=0) & (mean.pd > 0.05 * mean.pd.max()))


def _ivim(voxels: Voxels, mean: Truth, average: _Average) -> tuple[Maps, list[Floats]]:
    """Whatever diffuses faster than the fit's least D* is blood."""
    fast = trace(voxels.tensor) / 3 >= LEAST_D_STAR
    blood, tissue = (average(replace(voxels, pd=voxels.pd * part)) for part in (fast, ~fast))
    maps = {"f": ratio(blood.pd, mean.pd), "d": trace(tissue.tensor) / 3, "d_star": trace(blood.tensor) / 3}
    return maps, [maps["f"][..., None], tissue.tensor / MM2_S, blood.tensor / MM2_S]


def _kurtosis(voxels: Voxels, mean: Truth, average: _Average) -> tuple[Maps, list[Floats]]:
    """For Gaussian compartments, MD² W is three times the covariance of their tensors."""
    squares = np.pad(symmetric_square(voxels.tensor.astype(float)), ((0, 0), (0, 3)))
    means = [average(replace(voxels, tensor=six)).tensor for six in np.split(squares, 3, axis=1)]
    square = np.concatenate(means, axis=-1)[..., :15]
    maps = KurtosisMaps(mean.tensor, 3 * (square - symmetric_square(mean.tensor)))
    return maps, [mean.tensor / MM2_S, square / MM2_S**2]


def _qti(voxels: Voxels, mean: Truth, average: _Average) -> tuple[Maps, list[Floats]]:
    """Each variance is the mean over the compartments, less the value of the mean tensor."""
    each = np.stack(variances(voxels.tensor.astype(float) / MM2_S), axis=-1)
    means = average(replace(voxels, tensor=np.pad(each, ((0, 0), (0, 4))))).tensor[..., :2]
    v_md, v_shear = np.maximum(np.moveaxis(means, -1, 0) * MM2_S**2 - variances(mean.tensor), 0)
    return QTIMaps(mean.tensor, v_md, v_shear), [mean.tensor / MM2_S, means]


def _is_even(image: Floats, interpolation: int) -> Bools:
    """Where (x, y, z, n) values hardly change among the neighbours in the slice."""
    size = 2 * _UNIFORM_MARGIN * interpolation + 1
    mean, square = (ndimage.uniform_filter(a, size, mode="constant", axes=(0, 1)) for a in (image, image**2))
    rounding = 1e-12 * square.max()
    return np.asarray(square.sum(axis=-1) <= (1 + _UNIFORM_SPREAD**2) * (mean**2).sum(axis=-1) + rounding)
