"""Intravoxel incoherent motion (IVIM): tissue, and a share f of blood that seems to diffuse fast."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from seqsim.core.arrays import Array, Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM2_S, S_MM2
from seqsim.estimator.adc import TraceModel
from seqsim.estimator.fit import Flag
from seqsim.estimator.linear import log_weights, ordinary
from seqsim.estimator.marquardt import refined
from seqsim.estimator.model import Maps, Solver, b_levels
from seqsim.estimator.voxels import VoxelBlock, mean_b

LEAST_D_STAR = 5e-3 * MM2_S
"""It parts the two compartments. Free water at 37 °C has 3e-3 mm²/s."""
_MOST_D_STAR = 0.5 * MM2_S
_MOST_F = 0.99
_LOW_B, _HIGH_B = 30 * S_MM2, 180 * S_MM2
"""Blood is mostly there below the first, and mostly gone above the second."""
_STARTS = np.geomspace(7e-3, 0.2, 7) * MM2_S
_F, _D_STAR = -3, -2


class IVIMModel(TraceModel):
    """S = S0 (f exp(−b D*) + (1 − f) exp(−b D)), with all unknowns fitted together.

    The parameters are those of `TraceModel` for the tissue, with f and ln(D* · scale) before ln S0.
    """

    name = "ivim"
    methods = ("wls", "ols", "nlls")
    flags = ~Flag(0)
    powers: ClassVar = {"f": 0, "d": 1, "d_star": 1}
    saved = ("s0", "f", "d", "d_star", "flags")
    shown = judged = ("f", "d", "d_star")
    errors = ("f_sd", "d_sd", "d_star_sd")

    @property
    def unknowns(self) -> int:
        return super().unknowns + 2

    def fault(self) -> str | None:
        levels = np.array(b_levels(self.b, 4 * S_MM2, 1.25))
        low, high = np.count_nonzero(levels < _HIGH_B), np.count_nonzero(levels >= _HIGH_B)
        if min(low, high) < 2 or levels[0] > _LOW_B:
            return (
                f"IVIM needs two b-values below 180 s/mm², one of them below 30, and two above. There "
                f"{'is' if len(levels) == 1 else 'are'} {', '.join(f'{b / S_MM2:.0f}' for b in levels)}. "
                "One set that works is 0, 10, 20, 50, 100, 200, 400 and 800."
            )
        if (volumes := self.b.shape[-2]) < self.unknowns:
            return (
                f"with these directions IVIM has {self.unknowns} unknowns, and there are {volumes} volumes. "
                "Use the same directions at each b."
            )
        return None

    def maps(self, parameters: Floats) -> Maps:
        f = parameters[..., _F]
        d_star = np.exp(parameters[..., _D_STAR]) * (f > 0) / self.scale
        return {"f": f, "d": parameters[..., 0] / self.scale, "d_star": d_star}

    def doubts(self, parameters: Floats) -> Array:
        least, most = self._bounds(parameters.shape[1])
        bound = ((parameters <= least) | (parameters >= most)).any(axis=1)
        return np.asarray(Flag.OUT_OF_RANGE * bound + Flag.NOT_POSITIVE_DEFINITE * (parameters[:, 0] <= 0))

    def linearised(self, block: VoxelBlock, parameters: Floats) -> tuple[Floats, VoxelBlock]:
        f, rate = parameters[:, _F, None], np.exp(parameters[:, _D_STAR, None]) * block.design[..., 0]
        slow = np.exp(block.predict(np.pad(parameters[:, :_F], ((0, 0), (0, 1)))).clip(-50, 50))
        fast = np.exp(rate.clip(-50))
        total = f * fast + (1 - f) * slow
        slopes = np.ones((*total.shape, parameters.shape[1]))
        slopes[..., :_F] = ((1 - f) * slow / total)[..., None] * block.design[..., :-1]
        slopes[..., _F], slopes[..., _D_STAR] = (fast - slow) / total, f * fast * rate / total
        return np.log(total) + parameters[:, -1:], replace(block, design=slopes)

    def solver(self, method: str) -> Solver:
        return partial(self._solved, method=method)

    def _solved(self, block: VoxelBlock, method: str) -> Floats:
        start = self._start(block)
        bounds, weights = self._bounds(start.shape[1]), None if method == "nlls" else block.valid * 1.0
        if method == "wls":
            weights = log_weights(2 * self.linearised(block, np.nan_to_num(start))[0], block.valid)
        return refined(block, start, self.linearised, weights, bounds)

    def _start(self, block: VoxelBlock) -> Floats:
        """The segmented fit: the tissue from the high b-values, then the blood from what it leaves."""
        high = trace(mean_b(self.b)) >= _HIGH_B
        weights = np.where(high, 1, 1e-4) * block.valid.astype(float)
        enough = ((block.valid & high).sum(axis=1) > 1) & ((block.valid & ~high).sum(axis=1) > 1)
        enough &= np.isfinite(ordinary(block)).all(axis=1) & (block.valid.sum(axis=1) >= self.unknowns)
        normal = block.normal(weights) + 1e-9 * np.eye(block.design.shape[-1])
        tissue = np.linalg.solve(normal, block.project(weights * block.log)[..., None])[..., 0]
        signal, slow = (
            np.exp((log - tissue[:, -1:]).clip(-50, 50)) for log in (block.log, block.predict(tissue))
        )
        fast = np.exp(_STARTS[:, None, None] * self.scale * block.design[..., 0]) * block.valid
        overlap, power = (fast * (signal - slow)).sum(axis=-1), (fast**2).sum(axis=-1) + 1e-30
        best = (overlap * np.abs(overlap) / power).argmax(axis=0)
        blood = np.take_along_axis(overlap / power, best[None], axis=0)[0].clip(0, 10)
        rest = blood / (1 + blood), np.log(_STARTS[best] * self.scale), tissue[:, -1] + np.log1p(blood)
        start = np.column_stack([tissue[:, :-1], *rest]).clip(*self._bounds(tissue.shape[1] + 2))
        return np.where(enough[:, None], start, np.nan)

    def _bounds(self, count: int) -> tuple[Floats, Floats]:
        least, most = np.full(count, -np.inf), np.full(count, np.inf)
        least[[0, _F, _D_STAR]] = 0, 0, np.log(LEAST_D_STAR * self.scale)
        most[[0, _F, _D_STAR]] = LEAST_D_STAR * self.scale, _MOST_F, np.log(_MOST_D_STAR * self.scale)
        return least, most
