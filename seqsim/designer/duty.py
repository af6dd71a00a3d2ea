"""How much the diffusion lobes may heat the gradient coils at a fixed TR."""

import numpy as np

from seqsim.checks import load
from seqsim.checks.any_angle import vector_rms
from seqsim.core.arrays import Floats
from seqsim.core.units import TICK
from seqsim.designer.scan import assemble, shortest_tr
from seqsim.designer.solve import Solution
from seqsim.designer.steady_state import dummy_scans

_MARGIN = 0.995
_FAINT = 1e-9
"""Lobes of this share add no load, and their shots still count as weighted."""


def fixed_tr(solution: Solution) -> int | None:
    """Return the protocol's TR in ticks, if it fixes one that holds the shots."""
    wanted, raster = solution.protocol.timing.tr, solution.shot.raster
    tr = round((wanted or 0) / TICK / raster) * raster
    return tr if tr >= shortest_tr(solution.shot, solution.timing) else None


def allowed_energy(solution: Solution) -> float | None:
    """Return the ∫ |g|² dt, in (Hz/m)² s, to which a shot's lobes must fall for the limit on gradient load.

    It is None if they need not, or if that would not help.
    """
    protocol, timing = solution.protocol, solution.timing
    if not (limit := protocol.scanner.max_grad_rms) or not (tr := fixed_tr(solution)):
        return None

    def loads(share: float) -> Floats:
        lobes = share * solution.amplitudes
        timeline = assemble(solution.shot, timing, lobes, solution.variants, tr, dummy_scans(solution, tr))
        peaks = (vector_rms if protocol.geometry.any_angle else load.gradient_rms)(timeline, limit)
        return np.array([(peak.value / peak.limit) ** 2 for peak in peaks])

    if not (over := (played := loads(1)) > 1).any() or ((bare := loads(_FAINT)) >= 1).any():
        return None
    energies = sum(
        np.trapezoid(((solution.amplitudes @ lobe.values.T) ** 2).sum(axis=1), np.array(lobe.times) * TICK)
        for lobe in timing.lobes
    )
    return float(np.max(energies) * _MARGIN * ((1 - bare[over]) / (played - bare)[over]).min())
