"""The apparent diffusion coefficient (ADC), and the images that are made with it."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from seqsim.core.arrays import Array, Floats
from seqsim.core.tensors import MULTIPLICITY, to_six, trace
from seqsim.core.units import S_MM2
from seqsim.estimator.fit import Flag
from seqsim.estimator.linear import determines_s0
from seqsim.estimator.model import Fitted, Maps, Model
from seqsim.estimator.voxels import VoxelBlock, mean_b, over_voxels, repeats

_IDENTITY = to_six(np.eye(3))
_LEAST_SEEN = 0.05
"""The least singular value of a part of the anisotropy that is fitted, over the norm of the b-values. An even
scheme has 0.37. Cross terms stay below it."""
_WHITE_MATTER = 1.49
"""The norm of its anisotropy over its mean diffusivity, with 1.7e-3 mm²/s along it and 0.3e-3 across."""
_MOST_ERROR = 0.02
_NO_TRACE = 0.25
"""The share of the anisotropy that reaches the ADC. One direction has 0.82."""
_ONE_SHELL = 0.85
"""True b-values above this share of the largest are the highest shell."""


class TraceModel(Model):
    """The base of models with one diffusivity: a third of the trace of D in ln S = ln S0 − b:D.

    Those parts of D's anisotropy that the directions see are fitted too, and then dropped. So the result is
    the mean diffusivity even if directions are repeated unevenly, weighted unevenly, or lose a sample.
    """

    def design(self, b: Floats) -> Floats:
        """The columns are for the diffusivity, the anisotropy that is seen, and ln S0."""
        strength = trace(b)[..., None] / self.scale
        return np.concatenate([-strength, -self._anisotropy(b) @ self._seen, np.ones_like(strength)], axis=-1)

    def caveat(self) -> str | None:
        b = mean_b(self.b)
        leak = float(np.linalg.norm(np.linalg.pinv(self.design(b))[0] @ self._anisotropy(b)))
        if leak * _WHITE_MATTER < _MOST_ERROR:
            return None
        if leak < _NO_TRACE:
            return (
                "the true b-matrices only nearly give the trace, so in white matter the diffusivity may be "
                f"{leak * _WHITE_MATTER:.0%} off the mean. Skewed directions do that, and so do cross "
                "terms with the imaging gradients. Six directions cure both, and opposite pairs the second."
            )
        return (
            "these directions do not give the trace, so in anisotropic tissue the diffusivity is that along "
            "them, and not the mean. Three perpendicular directions give it, as in the scheme '3x'."
        )

    def _anisotropy(self, b: Floats) -> Floats:
        """The traceless part of b over `scale`, (..., 6), on orthonormal axes."""
        return np.asarray((b - trace(b)[..., None] / 3 * _IDENTITY) * np.sqrt(MULTIPLICITY) / self.scale)

    @cached_property
    def _seen(self) -> Floats:
        """(6, up to 5): the parts of the anisotropy that can be told from the diffusivity and S0."""
        b = mean_b(self.b).copy()
        for group in repeats(b):  # cross terms that cancel between opposite directions are no anisotropy
            b[group] = b[group].mean(axis=0)
        strength, anisotropy = trace(b) / self.scale, self._anisotropy(b)
        known = np.column_stack([strength, np.ones(len(b))])
        rest = anisotropy - known @ np.linalg.lstsq(known, anisotropy)[0]
        _, sizes, axes = np.linalg.svd(rest, full_matrices=False)
        return np.asarray(axes[sizes > _LEAST_SEEN * np.linalg.norm(strength)].T)


class ADCModel(TraceModel):
    """S = S0 exp(−b ADC).

    Parameters
    ----------
    b
        As for `Model`.
    computed_b
        The b of the computed image, s/m². By default twice that of the highest shell, to two digits.
    """

    name = "adc"
    powers: ClassVar = {"adc": 1}
    of_signal = ("trace_weighted", "computed_dwi")
    saved = ("s0", "adc", "trace_weighted", "computed_dwi", "flags")
    shown = ("trace_weighted", "computed_dwi", "adc")
    judged = ("adc",)
    errors = ("adc_sd",)

    def __init__(self, b: Floats, computed_b: float | None = None) -> None:
        super().__init__(b)
        strength = trace(mean_b(b))
        self._highest = strength >= _ONE_SHELL * strength.max()
        self.shell_b = float(strength[self._highest].mean())
        self.computed_b = float(f"{2 * self.shell_b:.2g}") if computed_b is None else computed_b

    def fault(self) -> str | None:
        b = mean_b(self.b)
        if len(b) > 1 and self.scale > 0 and determines_s0(self.design(b)):
            return None
        return (
            f"an ADC needs two b-values, and all are near {self.shell_b / S_MM2:.0f} s/mm². "
            f"Add a volume with a {'low' if self.shell_b > 100 * S_MM2 else 'high'} b."
        )

    def maps(self, parameters: Floats) -> Maps:
        return {"adc": parameters[..., 0] / self.scale}

    def doubts(self, parameters: Floats) -> Array:
        return np.asarray(Flag.NOT_POSITIVE_DEFINITE * (parameters[:, 0] <= 0))

    def signal_map(self, name: str, signal: Array, fit: Fitted, method: str) -> Floats:
        """The trace-weighted image is the geometric mean of the highest shell, brought to one true b."""
        if name == "computed_dwi":
            return np.asarray(fit.s0 * np.exp(-self.computed_b * np.maximum(fit.maps["adc"], 0)))

        def work(block: VoxelBlock) -> tuple[Array, ...]:
            parameters, used = fit.parameters(block), block.valid & self._highest
            excess = ((block.log - block.predict(parameters)) * used).sum(axis=1) / used.sum(axis=1).clip(1)
            log = parameters[:, -1] - parameters[:, 0] * self.shell_b / self.scale + excess
            return (np.exp(np.minimum(log, 80)),)

        return over_voxels(work, signal, self.b, fit.fitted, "Averaging directions", self.design)[0]
