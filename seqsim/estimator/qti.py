"""Q-space trajectory imaging (QTI): ln S = ln S0 − b:D + (b ⊗ b):C / 2 (Westin et al. 2016).

D is the mean of a voxel's diffusion tensors, and C their covariance. C has two isotropic parts, the bulk
variance and the shear variance, from which every scalar map follows. Its other 19 parts are anisotropic.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from seqsim.core.arrays import Array, Floats
from seqsim.core.tensors import MULTIPLICITY, trace
from seqsim.core.units import S_MM2
from seqsim.estimator.fit import Flag
from seqsim.estimator.indices import ratio
from seqsim.estimator.maps import MAPS, TensorMaps
from seqsim.estimator.model import Maps, Model, b_levels
from seqsim.estimator.shapes import anisotropy, idealised, is_strong, shape_name, shape_names, shapes_of
from seqsim.estimator.voxels import design_matrix, mean_b, repeats

COVARIANCE_ELEMENTS = (
    *("xxxx", "yyyy", "zzzz", "yyzz", "xxzz", "xxyy", "xxyz", "xxxz", "xxxy", "yyyz", "yyxz", "yyxy"),
    *("zzyz", "zzxz", "zzxy", "yzyz", "xzxz", "xyxy", "yzxz", "xzxy", "yzxy"),
)
"""Of C, in DIPY's order."""
_PAIRS = ("xx", "yy", "zz", "xy", "xz", "yz")
_ONE, _OTHER = np.array([[_PAIRS.index(name[:2]), _PAIRS.index(name[2:])] for name in COVARIANCE_ELEMENTS]).T
_ROOTS = np.sqrt(MULTIPLICITY[_ONE] * MULTIPLICITY[_OTHER] * (1 + (_ONE != _OTHER)))
"""The root of how often each element stands in C. Times these, the elements are on orthonormal axes."""
_BULK = _ROOTS * (np.maximum(_ONE, _OTHER) < 3) / 9
_SHEAR = (_ONE == _OTHER) / 3 - _BULK
_ISOTROPIC = np.array([_BULK / (_BULK @ _BULK), _SHEAR / (_SHEAR @ _SHEAR)])
"""(2, 21): the C of a bulk variance of 1, and that of a shear variance of 1."""
_ANISOTROPIC = np.linalg.svd(_ISOTROPIC).Vh[2:]
_UNKNOWNS = 28
_ROUNDING = 1e-9

_LEAST_SEEN = 0.01
"""The least singular value of an anisotropic part of C that is fitted, over the norm of the squared b."""
_CROSSING = 1.7
"""The norm of C over MD² where two fibres cross, with 1.7e-3 mm²/s along each and 0.3e-3 across."""
_ERROR = 0.1, 0.5
"""Parts of C that are not fitted may shift a kurtosis there by the first without a warning, and by the second
without a refusal."""
_NOISE = 3.0, 20.0
"""The same for the noise in a kurtosis, over that of a usual protocol with as many volumes."""
_USUAL_NOISE = 145.0
"""That of linear and spherical b-tensors on two shells, at an SNR of 1, times the root of their number."""
_DECAY = 1.5
"""The usual MD times the highest b."""
_WORKS = "Linear and spherical b-tensors at 700, 1400 and 2000 s/mm² work, with 15 or more directions."


def _square(six: Floats) -> Floats:
    """A ⊗ A on orthonormal axes, (..., 21), for tensors A, (..., 6)."""
    return np.asarray(six[..., _ONE] * six[..., _OTHER] * _ROOTS)


def variances(tensor: Floats) -> tuple[Floats, Floats]:
    """Return the squared mean of the eigenvalues of tensors (..., 6), and the variance of the eigenvalues."""
    bulk = (trace(tensor) / 3) ** 2
    return bulk, np.maximum(tensor**2 @ MULTIPLICITY / 3 - bulk, 0)


class QTIMaps:
    """Microscopic anisotropy and the variances of a voxel's tensors, beside every map of `TensorMaps`.

    Parameters
    ----------
    tensor
        (..., 6) D in any unit.
    v_md, v_shear
        (...) the bulk and the shear variance, in its square.
    covariance
        Computes the elements of C, (..., 21), if they are known.
    """

    def __init__(
        self, tensor: Floats, v_md: Floats, v_shear: Floats, covariance: Callable[[], Floats] | None = None
    ) -> None:
        self._tensor = TensorMaps(tensor)
        square, ordered = variances(tensor)
        micro = v_shear + ordered  # the variance of a tensor's eigenvalues, averaged over the tensors
        self._own: dict[str, Callable[[], Floats]] = {
            "v_md": lambda: v_md,
            "v_shear": lambda: v_shear,
            "c_md": lambda: ratio(v_md, v_md + square),
            "c_mu": lambda: 1.5 * ratio(micro, micro + v_md + square),
            "ufa": lambda: np.sqrt(self["c_mu"].clip(0, 1)),
            "c_c": lambda: ratio(self["fa"] ** 2, self["ufa"] ** 2 - _ROUNDING).clip(0, 1),
            "op": lambda: np.sqrt(ratio(ordered, micro - _ROUNDING * square).clip(0, 1)),
            "k_bulk": lambda: 3 * ratio(v_md, square),
            "k_shear": lambda: 1.2 * ratio(v_shear, square),
            "k_mu": lambda: 1.2 * ratio(micro, square),
        } | ({"covariance_tensor": covariance} if covariance else {})

    def __getitem__(self, name: str) -> Floats:
        return np.asarray(self._own[name]()) if name in self._own else self._tensor[name]


class QTIModel(Model):
    """The parameters are D, the bulk and shear variances, the other parts of C that are seen, and ln S0.

    Linear and spherical b-tensors see 14 of the 19 other parts. Cross terms with the imaging gradients let
    the rest through so faintly that fitting them would only add noise. So what is seen is decided on
    b-tensors without those terms. The fit itself uses the true ones.
    """

    name = "qti"
    flags = ~Flag(0)
    powers: ClassVar = (
        {name: entry.power for name, entry in MAPS.items()}
        | dict.fromkeys(("ufa", "op", "k_bulk", "k_mu", "k_shear", "c_mu", "c_c", "c_md"), 0)
        | dict.fromkeys(("v_md", "v_shear", "covariance_tensor"), 2)
    )
    saved = (
        *("tensor", "covariance_tensor", "s0", "md", "ad", "rd", "fa", "v1", "color_fa"),
        *("ufa", "k_bulk", "k_mu", "op", "flags"),
    )
    shown = ("md", "fa", "color_fa", "ufa", "k_bulk", "k_mu")
    judged = ("md", "fa", "v1", "ufa", "k_bulk", "k_mu")
    errors = ("md_sd", "ad_sd", "rd_sd", "fa_sd", "ufa_sd", "k_bulk_sd", "k_mu_sd")

    def fault(self) -> str | None:
        b, levels = mean_b(self.b), b_levels(self.b, 0.15 * self.scale)
        shapes = shapes_of(b)
        if len(shapes) == 1:
            cure = "Add linear ones."
            if shapes[0] > 0.7:
                cure = "Add spherical or planar ones. If the scan has some, give its b-deltas (--bdelta)."
            return (
                f"QTI needs b-tensors of two shapes, and all of these are {shape_name(shapes[0])}. One shape "
                f"cannot tell microscopic anisotropy from a spread of diffusivities. {cure}"
            )
        if np.ptp(anisotropy(b[is_strong(b)])) < 0.15:
            return (
                f"b-tensors that are {shape_names(shapes)} are equally anisotropic, and "
                "QTI needs a difference. Add linear ones."
            )
        if len(levels) < 3:
            return (
                "QTI needs three b-values that lie well apart, and there "
                f"{'is' if len(levels) == 1 else 'are'} {' and '.join(f'{v / S_MM2:.0f}' for v in levels)}. "
                f"{_WORKS}"
            )
        if np.linalg.matrix_rank(self._ideal, rtol=1e-3) < 6:
            return f"the axes of these b-tensors are too few to give the mean tensor of QTI. {_WORKS}"
        if self._noise > _NOISE[1]:
            return (
                "these volumes cannot tell the two variances of QTI from each other and from the mean "
                f"diffusivity. Give both shapes the same two b-values or more, beside a low one. {_WORKS}"
            )
        if self._leak(self._ideal) > _ERROR[1]:
            return (
                "with these volumes QTI would depend on how the fibres lie. A shape that is not spherical "
                f"needs axes all over the sphere, at two b-values or more. {_WORKS}"
            )
        return None

    def caveat(self) -> str | None:
        said = []
        if self._noise > _NOISE[0]:
            said.append(
                f"the shapes or b-values differ so little that QTI has {self._noise:.0f} times the noise of "
                "a usual protocol with as many volumes."
            )
        if (leak := self._leak(mean_b(self.b))) > _ERROR[0]:
            said.append(
                f"the b-tensors give only {self.unknowns} of the {_UNKNOWNS} unknowns of QTI, and where "
                f"fibres cross the others may shift a kurtosis by {leak:.2f}. More directions on each "
                "shell cure that, and so does less of a cross term with the imaging gradients."
            )
        return " Also, ".join(said) or None

    def withheld(self) -> Mapping[str, str]:
        if self.unknowns == _UNKNOWNS:
            return {}
        return {
            "covariance_tensor": f"these b-tensors determine {self.unknowns} of the {_UNKNOWNS} unknowns of "
            "QTI, which is enough for every other map. It needs linear and planar ones in 15 directions."
        }

    def design(self, b: Floats) -> Floats:
        return self._design(b, self._parts)

    def maps(self, parameters: Floats) -> Maps:
        def covariance() -> Floats:
            return np.asarray(parameters[..., 6:-1] @ self._parts / _ROOTS / self.scale**2)

        v_md, v_shear = np.moveaxis(parameters[..., 6:8], -1, 0) / self.scale**2
        known = None if self.withheld() else covariance
        return QTIMaps(parameters[..., :6] / self.scale, v_md, v_shear, known)

    def doubts(self, parameters: Floats) -> Array:
        maps = QTIMaps(parameters[:, :6], parameters[:, 6], parameters[:, 7])
        square = (parameters[:, :6] ** 2) @ MULTIPLICITY / 3 + parameters[:, 6] + parameters[:, 7]
        outside = (np.abs(maps["c_mu"] - 0.5) > 0.5 + _ROUNDING) | (square <= 0)
        return np.asarray(Flag.NOT_POSITIVE_DEFINITE * (maps["l3"] <= 0) + Flag.OUT_OF_RANGE * outside)

    def _design(self, b: Floats, parts: Floats) -> Floats:
        linear = design_matrix(b, self.scale)
        return np.concatenate([linear[..., :6], _square(b / self.scale) @ parts.T / 2, linear[..., 6:]], -1)

    @cached_property
    def _ideal(self) -> Floats:
        """(N, 6): the b-tensors without what cross terms add to their shapes and between their repeats."""
        b = mean_b(self.b).copy()
        for group in repeats(b):
            b[group] = b[group].mean(axis=0)
        return idealised(b)

    @cached_property
    def _parts(self) -> Floats:
        """(up to 21, 21): the parts of C that are fitted. The first two are `_ISOTROPIC`."""
        known, others = self._design(self._ideal, _ISOTROPIC), _square(self._ideal / self.scale)
        others = others @ _ANISOTROPIC.T
        _, sizes, axes = np.linalg.svd(
            others - known @ np.linalg.lstsq(known, others)[0], full_matrices=False
        )
        seen = sizes > _LEAST_SEEN * np.linalg.norm((trace(self._ideal) / self.scale) ** 2)
        return np.vstack([_ISOTROPIC, axes[seen] @ _ANISOTROPIC])

    @cached_property
    def _noise(self) -> float:
        """The noise in the kurtoses over that of a usual protocol with as many volumes."""
        design = self.design(self._ideal) * np.exp(-_DECAY * trace(self._ideal) / self.scale)[:, None]
        ridged = design.T @ design / len(design) + 1e-12 * np.eye(design.shape[1])
        return float((np.sqrt(np.linalg.inv(ridged).diagonal()[6:8]) * [3, 1.2]).max() / _USUAL_NOISE)

    def _leak(self, b: Floats) -> float:
        """The most by which the parts of C that are not fitted can shift a kurtosis where fibres cross.

        `b` is (N, 6). A shift of D counts too: twice, as it does in MD², and at a highest b of 1 / MD.
        """
        unseen = np.linalg.svd(self._parts).Vh[len(self._parts) :]
        shifts = np.linalg.pinv(self.design(b))[:8] @ _square(b / self.scale) @ unseen.T / 2
        return float(_CROSSING * (np.linalg.norm(shifts, axis=1) * [*[2] * 6, 3, 1.2]).max())
