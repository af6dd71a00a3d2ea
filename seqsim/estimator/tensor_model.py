"""The diffusion tensor as a `Model`. Its fit and its bootstrap have paths of their own."""

from typing import ClassVar

import numpy as np

from seqsim.core.arrays import Array, Floats
from seqsim.estimator.bootstrap import bootstrap_errors
from seqsim.estimator.direct import direct_maps
from seqsim.estimator.fit import METHODS, Flag, TensorFit, fit_tensor, solver_for, undetermined
from seqsim.estimator.maps import MAPS, TensorMaps
from seqsim.estimator.model import Fitted, Maps, Model, Solver
from seqsim.estimator.shapes import idealised, is_spherical, is_strong
from seqsim.estimator.uncertainty import estimated_covariance
from seqsim.estimator.voxels import design_matrix, mean_b

_WORST_CONDITION = 30
"""Usual schemes have under 4. Three directions have far more, where cross terms alone give them rank 6."""


class TensorModel(Model):
    """ln S = ln S0 − b:D."""

    name = "tensor"
    methods = METHODS
    powers: ClassVar = {name: entry.power for name, entry in MAPS.items()}
    of_signal = ("isotropic", "covariance", "md_direct", "sra_direct", "fa_direct")
    saved = ("tensor", "s0", "md", "ad", "rd", "fa", "v1", "color_fa", "flags")
    shown = ("md", "fa", "color_fa")
    judged = ("md", "fa", "v1")
    errors = ("md_sd", "ad_sd", "rd_sd", "fa_sd", "cone")

    def fault(self) -> str | None:
        b = mean_b(self.b)
        spherical = is_spherical(b) & is_strong(b)
        if spherical.any() and np.linalg.matrix_rank(idealised(b[is_strong(b)]), rtol=1e-3) < 6:
            return (
                f"a tensor needs six directions, and {spherical.sum()} of these b-tensors are spherical, so "
                "they have none."
            )
        return undetermined(b)

    def caveat(self) -> str | None:
        if (condition := np.linalg.cond(mean_b(self.b))) < _WORST_CONDITION:
            return None
        return (
            f"the b-matrices barely give a tensor: their condition number is {condition:.0f}, so noise will "
            "rule FA and the direction. For a trace scan, use the model 'adc'."
        )

    def design(self, b: Floats) -> Floats:
        return design_matrix(b, self.scale)

    def maps(self, parameters: Floats) -> Maps:
        return TensorMaps(parameters[..., :6] / self.scale)

    def doubts(self, parameters: Floats) -> Array:
        return np.asarray(Flag.NOT_POSITIVE_DEFINITE * (self.maps(parameters)["l3"] <= 0))

    def solver(self, method: str) -> Solver:
        return solver_for(method, self.b)

    def fit(self, signal: Array, method: str, mask: Array | None = None, name: str = "Fitting") -> Fitted:
        return fit_tensor(signal, self.b, method, mask, name)

    def signal_map(self, name: str, signal: Array, fit: Fitted, method: str) -> Floats:
        assert isinstance(fit, TensorFit)
        if name == "isotropic":
            return np.asarray(fit.s0 * np.exp(-self.scale * np.maximum(fit.md, 0)))
        if name == "covariance":
            rows, columns = np.triu_indices(6)
            return estimated_covariance(signal, self.b, fit, method == "ols")[..., rows, columns]
        return direct_maps(signal, self.b, fit.fitted)[name]

    def bootstrap(
        self, signal: Array, fit: Fitted, *, method: str, kind: str, samples: int, seed: int
    ) -> dict[str, Floats]:
        assert isinstance(fit, TensorFit)
        return bootstrap_errors(signal, self.b, fit, method=method, kind=kind, samples=samples, seed=seed)
