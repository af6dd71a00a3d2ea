"""What b costs in TE and TR, and how many volumes a time holds."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from seqsim import schemes
from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError
from seqsim.core.parallel import map_units
from seqsim.core.units import TICK, ticks
from seqsim.designer.protocol import Protocol
from seqsim.designer.repetition import scan_from
from seqsim.designer.scan import preparing_trs, shortest_tr, turns
from seqsim.designer.solve import Solution, solve_shot
from seqsim.designer.steady_state import dummy_scans

_NODES = 6
_PROBE = "7c"
"""The axes, which ask most of one gradient, and the diagonals, which stimulate most."""


@dataclass(frozen=True, eq=False)
class Times:
    """The solver's shortest TE and TR at a few values of the b that one axis has to give."""

    demands: Floats
    seconds: Floats
    """(nodes, 3): TE, the shortest TR within all limits, and the time that the slices' shots take."""

    def at(self, demands: Floats) -> Floats:
        """Interpolate the three times, (demands, 3) in s, at values of b on one axis in s/m².

        They are nearly linear in the cube root of b. Outside the nodes they are NaN.
        """
        curves = PchipInterpolator(np.cbrt(self.demands), self.seconds, extrapolate=False)
        return np.asarray(curves(np.cbrt(demands)))


def solved_times(protocol: Protocol, least: float, most: float, executor: Executor | None) -> Times:
    """Solve the timing of a protocol at a few values of b.

    Parameters
    ----------
    protocol
        Its TE is free. A fixed TR is not looked at.
    least, most
        The range of b, s/m².
    executor
        Where the work runs.

    Returns
    -------
    Times
        Without the values of b that no timing reaches.
    """
    demands = np.linspace(np.cbrt(least), np.cbrt(most), _NODES) ** 3
    units = [probed(protocol, b) for b in demands]
    seconds = np.array(list(map_units(_solved, units, len(units), "Solving the timing", executor)))
    reached = np.isfinite(seconds[:, 0])
    if reached.sum() < 2:
        raise InfeasibleError("the gradients cannot reach a b that weights this tissue. Is its MD right?")
    return Times(demands[reached], seconds[reached])


def probed(protocol: Protocol, b: float) -> Protocol:
    """Return the protocol with one shell, s/m², of the directions that are hardest to play."""
    directions = schemes.named(_PROBE)
    diffusion = replace(
        protocol.diffusion, directions=directions, b=np.full(len(directions), b), adjust=False
    )
    return replace(protocol, diffusion=diffusion)


def times_of(solution: Solution) -> tuple[float, float, float]:
    """Return the three `Times` of a solved shot."""
    tr = scan_from(solution).tr
    return solution.timing.te * TICK, tr * TICK, shortest_tr(solution.shot, solution.timing) * TICK


def _solved(protocol: Protocol) -> tuple[float, float, float]:
    try:
        return times_of(solve_shot(protocol))
    except InfeasibleError:
        return math.nan, math.nan, math.nan


def volume_time(solution: Solution, tr: float) -> float:
    """Return the s that one volume of all slices takes, at a TR in s."""
    protocol = solution.protocol
    return tr * len(solution.shot.readout.interleaves) * protocol.averages * turns(protocol)


def overhead(solution: Solution, tr: float, busy: float) -> float:
    """Add up the scan time that no fitted volume takes.

    Parameters
    ----------
    solution
        The shot and its protocol.
    tr, busy
        The repetition time, and the part of it that its shots take, in s.

    Returns
    -------
    float
        The s of dummy, reference and reversed scans, less the rest that a line scan omits at its end.
    """
    protocol, passes = solution.protocol, preparing_trs(solution.shot, dummy_scans(solution, ticks(tr)))
    rest = tr - busy if protocol.readout._scans_lines else 0
    return passes * tr + protocol.diffusion.reversed_b0 * volume_time(solution, tr) - rest
