"""Every map that follows from tensors alone, by name."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.errors import InputError, suggest
from seqsim.core.tensors import to_matrix, trace
from seqsim.estimator import indices, intervoxel
from seqsim.estimator.eigen import eigensystem


class TensorMaps:
    """The maps of some tensors, looked up by a name in `MAPS`: `TensorMaps(tensor)["fa"]`.

    The tensors are diagonalised once, when first needed. Diffusivities are those of the tensor as it is.
    Anisotropy indices take a negative eigenvalue as 0, which keeps them in their range.

    Parameters
    ----------
    tensor
        (..., 6) as xx, yy, zz, xy, xz, yz, in any unit. The maps are in that unit.
    """

    def __init__(self, tensor: Floats) -> None:
        self.tensor = tensor

    def __getitem__(self, name: str) -> Floats:
        if name not in MAPS:
            raise InputError(f"There is no map '{name}'. {suggest(name, MAPS)}")
        return MAPS[name].compute(self)

    @cached_property
    def _eigensystem(self) -> tuple[Floats, Floats]:
        return eigensystem(self.tensor)

    @property
    def values(self) -> Floats:
        """The eigenvalues, (..., 3), from the largest to the least."""
        return self._eigensystem[0]

    def vector(self, index: int) -> Floats:
        """Return the unit eigenvector, (..., 3), of eigenvalue 0, 1 or 2. It is zero for a zero tensor."""
        return np.asarray(self._eigensystem[1][..., index, :] * self.tensor.any(axis=-1, keepdims=True))

    def clipped_values(self, dimensions: int) -> Floats:
        """Return the eigenvalues with negative ones as 0, (..., dimensions). For 2, those of the xy block."""
        if dimensions == 3:
            return np.maximum(self.values, 0)
        xx, yy, _, xy, _, _ = np.moveaxis(self.tensor, -1, 0)
        gap = np.hypot(xx - yy, 2 * xy)
        return np.asarray(np.maximum(np.stack([xx + yy + gap, xx + yy - gap], axis=-1) / 2, 0))

    def clipped_matrices(self, dimensions: int) -> Floats:
        """Return the tensors with negative eigenvalues as 0, (..., 3, 3), or for 2 their xy blocks."""
        vectors = self._eigensystem[1]
        matrices = to_matrix(self.tensor) - (vectors.mT * np.minimum(self.values, 0)[..., None, :]) @ vectors
        return np.asarray(matrices[..., :dimensions, :dimensions])


class Map(NamedTuple):
    """The definition of one map.

    Attributes
    ----------
    compute
        Computes it from the tensors.
    power
        Its unit is a diffusivity to this power.
    """

    compute: Callable[[TensorMaps], Floats]
    power: int = 0


def _index(formula: Callable[[Floats], Floats], dimensions: int = 3, power: int = 0) -> Map:
    return Map(lambda maps: formula(maps.clipped_values(dimensions)), power)


def _ratio(top: int, bottom: int) -> Map:
    return _index(lambda values: indices.ratio(values[..., top], values[..., bottom]))


def _neighbours(formula: Callable[[Floats, Floats], Floats], dimensions: int = 3) -> Map:
    return Map(lambda maps: intervoxel.with_neighbours(formula, maps.clipped_matrices(dimensions)))


MAPS: dict[str, Map] = {
    "tensor": Map(lambda maps: maps.tensor, 1),
    "l1": Map(lambda maps: maps.values[..., 0], 1),
    "l2": Map(lambda maps: maps.values[..., 1], 1),
    "l3": Map(lambda maps: maps.values[..., 2], 1),
    "v1": Map(lambda maps: maps.vector(0)),
    "v2": Map(lambda maps: maps.vector(1)),
    "v3": Map(lambda maps: maps.vector(2)),
    "trace": Map(lambda maps: trace(maps.tensor), 1),
    "i1": Map(lambda maps: maps["trace"], 1),
    "i2": Map(lambda maps: indices.second_invariant(maps.values), 2),
    "i3": Map(lambda maps: maps.values.prod(axis=-1), 3),
    "i4": Map(lambda maps: (maps.values**2).sum(axis=-1), 2),
    "l1_l2": _ratio(0, 1),
    "l1_l3": _ratio(0, 2),
    "l2_l3": _ratio(1, 2),
    "md": Map(lambda maps: maps["trace"] / 3, 1),
    "ad": Map(lambda maps: maps["l1"], 1),
    "rd": Map(lambda maps: maps.values[..., 1:].mean(axis=-1), 1),
    "fa": _index(indices.fractional),
    "ra": _index(indices.relative),
    "sra": _index(indices.scaled_relative),
    "vr": _index(indices.volume_ratio),
    "vf": _index(indices.volume_fraction),
    "ua_surf": _index(indices.ultimate_surface),
    "ua_vol": _index(indices.ultimate_volume),
    "ua_vol_surf": _index(indices.ultimate_volume_surface),
    "gv": _index(indices.gamma_variate),
    "aa": Map(lambda maps: indices.absolute(maps.values), 1),
    "cl": _index(indices.linear),
    "cp": _index(indices.planar),
    "cs": _index(indices.spherical),
    "ca": Map(lambda maps: maps["cl"] + maps["cp"]),
    "li": _neighbours(intervoxel.lattice_element),
    "dsra": _neighbours(intervoxel.correlated_relative),
    "dfa": _neighbours(intervoxel.correlated_fractional),
    "md_2d": Map(lambda maps: maps.tensor[..., :2].mean(axis=-1), 1),
    "fa_2d": _index(indices.fractional, 2),
    "sra_2d": _index(indices.scaled_relative, 2),
    "vf_2d": _index(indices.volume_fraction, 2),
    "ua_2d": _index(indices.ultimate_surface, 2),
    "li_2d": _neighbours(intervoxel.lattice_element, 2),
    "dsra_2d": _neighbours(intervoxel.correlated_relative, 2),
    "dfa_2d": _neighbours(intervoxel.correlated_fractional, 2),
    "color_fa": Map(lambda maps: np.abs(maps["v1"]) * maps["fa"][..., None]),
}


def tensor_map(tensor: Floats, name: str) -> Floats:
    """Compute one map. For several, `TensorMaps` saves work.

    Parameters
    ----------
    tensor
        (..., 6) in any unit.
    name
        A key of `MAPS`.

    Returns
    -------
    Floats
        (...), or (..., 3) for a vector or colour and (..., 6) for "tensor", in the tensors' unit.
    """
    return TensorMaps(tensor)[name]


def contrast_to_noise(image: Floats, first: Bools, second: Bools) -> float:
    """Compute the contrast-to-noise ratio between two regions of a map.

    This is Eq. 89 of Kingsley 2006, without its scale factor A₂ − A₁.

    Parameters
    ----------
    image
        A scalar map.
    first, second
        Masks of the same shape, with two voxels or more each.

    Returns
    -------
    float
        (mean₂ − mean₁) / √(variance₁ + variance₂), or NaN if neither region varies.
    """
    a, b = image[first], image[second]
    if min(len(a), len(b)) < 2:
        raise InputError(f"Each region needs two fitted voxels or more, and they have {len(a)} and {len(b)}.")
    noise = math.sqrt(a.var(ddof=1, dtype=float) + b.var(ddof=1, dtype=float))
    return float(b.mean(dtype=float) - a.mean(dtype=float)) / noise if noise else math.nan
