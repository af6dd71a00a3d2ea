"""Diffusion kurtosis imaging (DKI): ln S = ln S0 − b:D + MD² (b ⊗ b):W / 6, with W fully symmetric."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from seqsim.core.arrays import Array, Floats
from seqsim.core.tensors import MULTIPLICITY, outer, trace
from seqsim.core.units import S_MM2
from seqsim.estimator.fit import Flag
from seqsim.estimator.indices import ratio
from seqsim.estimator.maps import MAPS, TensorMaps
from seqsim.estimator.model import Maps, Model, b_levels
from seqsim.estimator.shapes import is_linear, is_strong, shapes_of
from seqsim.estimator.voxels import design_matrix, mean_b

ELEMENTS = (
    *("xxxx", "yyyy", "zzzz", "xxxy", "xxxz", "xyyy", "yyyz", "xzzz", "yzzz"),
    *("xxyy", "xxzz", "yyzz", "xxyz", "xyyz", "xyzz"),
)
"""Of W, in DIPY's order."""
_PAIRS = ("xx", "yy", "zz", "xy", "xz", "yz")
_ELEMENT = np.array([[ELEMENTS.index("".join(sorted(one + other))) for other in _PAIRS] for one in _PAIRS])
_SUMS = np.eye(len(ELEMENTS))[_ELEMENT.ravel()] * np.outer(MULTIPLICITY, MULTIPLICITY).reshape(-1, 1)
_COUNTS = _SUMS.sum(axis=0)
"""How often each element stands in the full tensor."""
_KURTOSES = ("mk", "ak", "rk")
_LEAST, _MOST = -3 / 7, 10.0
"""Water in spheres has the least kurtosis. Above the most, noise has taken a diffusivity near zero."""
_STEP = 0.75
_NODES = np.exp(np.arange(-10, 20, _STEP))
_UNKNOWNS = 22


def symmetric_square(six: Floats) -> Floats:
    """Return the fully symmetric part of A ⊗ A, (..., 15) as in `ELEMENTS`, for tensors A, (..., 6)."""
    return np.asarray((six[..., None] * six[..., None, :]).reshape(*six.shape[:-1], 36) @ (_SUMS / _COUNTS))


class KurtosisMaps:
    """The mean, axial and radial kurtosis and W, beside every map of `TensorMaps`.

    Parameters
    ----------
    tensor
        (..., 6) D in any unit.
    moment
        (..., 15) MD² W in its square.
    """

    def __init__(self, tensor: Floats, moment: Floats) -> None:
        self._tensor, self._moment = TensorMaps(tensor), moment

    def __getitem__(self, name: str) -> Floats:
        if name == "kurtosis_tensor":
            return ratio(self._moment, self._tensor["md"][..., None] ** 2)
        if name in _KURTOSES:
            return np.asarray(self.unbounded[_KURTOSES.index(name)].clip(_LEAST, _MOST))
        return self._tensor[name]

    @cached_property
    def unbounded(self) -> Floats:
        """MK, AK and RK, (3, ...), before they are clipped. They are 0 unless D is positive definite."""
        definite = np.asarray(self._tensor["l3"] > 0)
        md = self._tensor["md"][definite]
        values = np.maximum(self._tensor.values[definite].T / md, 1e-12)
        axes = outer(np.stack([self._tensor.vector(n)[definite] for n in range(3)], axis=1)) * MULTIPLICITY
        # W_iijj on the tensor's own axes. No other element survives the means.
        w = np.ascontiguousarray((axes @ self._moment[definite][:, _ELEMENT] @ axes.mT).T) / md**2
        result = np.zeros((3, *definite.shape))
        result[:, definite] = _mean(values, w), w[0, 0] / values[0] ** 2, _radial(values, w)
        return result


def _mean(values: Floats, w: Floats) -> Floats:
    """The mean of W(n) / D(n)² over the sphere, from eigenvalues over MD, (3, V), and W_iijj, (3, 3, V).

    With 1 / D² = ∫ t exp(−t D) dt and n Gaussian, it is 3 ∫ t √(a₁ a₂ a₃) Σ W_iijj a_i a_j dt, where
    a_i = 1 / (1 + 2 t λ_i). Unlike the elliptic integrals that this equals, it needs no case for equal λ.
    """
    total = np.zeros(values.shape[1])
    for t in _NODES:
        a = 1 / (1 + 2 * t * values)
        total += t * t * np.sqrt(a[0] * a[1] * a[2]) * np.einsum("iv,ijv,jv->v", a, w, a)
    return 3 * _STEP * total


def _radial(values: Floats, w: Floats) -> Floats:
    """The same mean over the circle across the first eigenvector."""
    p, q = np.sqrt(values[1:])
    total = w[1, 1] * (2 * p + q) / p**3 + w[2, 2] * (2 * q + p) / q**3 + 6 * w[1, 2] / (p * q)
    return np.asarray(total / (2 * (p + q) ** 2))


class KurtosisModel(Model):
    """The parameters are D, then MD² W, then ln S0."""

    name = "dki"
    flags = ~Flag(0)
    powers: ClassVar = {name: entry.power for name, entry in MAPS.items()} | dict.fromkeys(
        (*_KURTOSES, "kurtosis_tensor"), 0
    )
    saved = ("tensor", "kurtosis_tensor", "s0", "md", "ad", "rd", "fa", "v1", "color_fa", *_KURTOSES, "flags")
    shown = ("md", "fa", "color_fa", *_KURTOSES)
    judged = ("md", "fa", "v1", *_KURTOSES)
    errors = ("md_sd", "ad_sd", "rd_sd", "fa_sd", "mk_sd", "ak_sd", "rk_sd")

    def fault(self) -> str | None:
        b, levels = mean_b(self.b), b_levels(self.b, 0.15 * self.scale)
        if count := np.count_nonzero(is_strong(b) & ~is_linear(b)):
            return (
                f"DKI holds only for linear encoding, and {count} of these b-tensors are planar, spherical "
                "or in between." + " Leave them out with `fit --exclude`." * (shapes_of(b)[0] > 0.9)
            )
        if len(levels) < 3:
            return (
                "DKI needs three b-values that lie well apart, such as 0, 1000 and 2000 s/mm², and there "
                f"{'is' if len(levels) == 1 else 'are'} {' and '.join(f'{v / S_MM2:.0f}' for v in levels)}."
            )
        strong = b[trace(b) >= levels[1]]
        shapes = strong / trace(strong)[:, None]
        seen = int(np.linalg.matrix_rank(symmetric_square(shapes) * np.sqrt(_COUNTS), rtol=0.02))
        if seen < len(ELEMENTS):
            return (
                f"DKI needs 15 directions that are spread over the sphere, and these count as {seen}. "
                "The scheme 'energy-30' on each shell works."
            )
        if np.linalg.matrix_rank(self.design(b), rtol=1e-4) < _UNKNOWNS:
            return (
                f"these {len(b)} volumes do not determine the {_UNKNOWNS} unknowns of DKI. "
                "Give each of two shells 15 or more directions."
            )
        return None

    def design(self, b: Floats) -> Floats:
        linear = design_matrix(b, self.scale)
        square = symmetric_square(b / self.scale) * (_COUNTS / 6)
        return np.concatenate([linear[..., :6], square, linear[..., 6:]], axis=-1)

    def maps(self, parameters: Floats) -> Maps:
        return KurtosisMaps(parameters[..., :6] / self.scale, parameters[..., 6:-1] / self.scale**2)

    def doubts(self, parameters: Floats) -> Array:
        maps = KurtosisMaps(parameters[:, :6], parameters[:, 6:-1])
        outside = ((maps.unbounded < _LEAST) | (maps.unbounded > _MOST)).any(axis=0)
        return np.asarray(Flag.NOT_POSITIVE_DEFINITE * (maps["l3"] <= 0) + Flag.OUT_OF_RANGE * outside)
