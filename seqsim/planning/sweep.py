"""The best split of a time budget, for each kind of scheme and each b."""

import math
import sys
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from seqsim import schemes
from seqsim.core.arrays import Floats
from seqsim.core.limits import MAX_VOLUMES
from seqsim.core.parallel import map_units
from seqsim.core.tensors import outer
from seqsim.designer.protocol import Protocol
from seqsim.designer.solve import Solution
from seqsim.planning.precision import Goal, first_order_deviation
from seqsim.planning.snr import PlannedTissue, relaxation
from seqsim.planning.timing import Times, overhead, solved_times, volume_time

ENERGY = "energy-N"
"""As many directions of least energy as there is time for."""
FAMILIES = (ENERGY, "6v", "6p", "10f", "12u")
"""The others avoid the axes, so that two or three gradients share the work and TE is shorter."""
TRACE_FAMILIES = ("3x", "3a", "4t")
"""For an ADC: the axes, and two sets that share the work likewise."""

_STAND_IN = "21c"
"""For `ENERGY` in the sweep: as even, as hard on one axis, and quick to make."""
_MOST_DIRECTIONS = 100
_B_TIMES_MD = np.geomspace(0.1, 2.5, 56)
_TR_OVER_T1 = np.geomspace(0.25, 2.5, 13)
_LONGEST_TR = 600.0


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be optimised: a shot, a tissue, a goal, and a budget of scan time in s."""

    solution: Solution
    """Of the protocol whose geometry and readout stay."""
    tissue: PlannedTissue
    goal: Goal
    budget: float
    relaxed_snr: float
    paired: bool
    """Each direction is also played reversed."""

    @property
    def families(self) -> tuple[str, ...]:
        """The sets of directions to try. The first is the usual one."""
        return TRACE_FAMILIES if self.goal == "adc" else FAMILIES

    def snr(self, te: float, tr: float) -> float:
        """Return the SNR of an unweighted image at a TE and a TR in s."""
        return self.relaxed_snr * relaxation(self.solution, te, tr, self.tissue)


class Choice(NamedTuple):
    """The keys that the optimiser sets: b in s/m², the directions, the counts of volumes, and TR in s."""

    b: float
    scheme: str
    repeats: int
    unweighted: int
    tr: float | None
    """None leaves it free."""


class Option(NamedTuple):
    """One family of directions at one b, with TE and TR as the sweep estimates them, in SI units.

    The variance of the goal is `weighted_cost` over the number of weighted volumes, plus `unweighted_cost`
    over the number of unweighted ones.
    """

    family: str
    b: float
    te: float
    tr: float | None
    copies: int
    """Volumes for each direction and repeat."""
    capacity: int
    """The volumes that the budget holds."""
    least_time: float
    weighted_cost: float
    unweighted_cost: float

    @property
    def least_volumes(self) -> int:
        """The fewest volumes that give the goal."""
        return self.copies * _least_directions(self.family) + 1

    @property
    def deviation(self) -> float:
        """The goal's standard deviation at the best split of the volumes. It is infinite if too few fit."""
        return self._split()[2] if self.capacity >= self.least_volumes else math.inf

    def choice(self) -> Choice:
        """Return the protocol keys for the best split of the volumes."""
        directions, repeats, _ = self._split()
        scheme = self.family.replace("N", str(directions))
        return Choice(self.b, scheme, repeats, self.capacity - self.copies * directions * repeats, self.tr)

    def _split(self) -> tuple[int, int, float]:
        """The best directions and repeats, and their standard deviation."""
        counts = np.arange(_least_directions(self.family), (self.capacity - 1) // self.copies + 1)
        if self.family == ENERGY:
            repeats = -(-counts // _MOST_DIRECTIONS)
            directions = counts // repeats
        else:
            directions, repeats = np.full_like(counts, counts[0]), counts // counts[0]
        weighted = self.copies * directions * repeats
        variances = self.weighted_cost / weighted + self.unweighted_cost / (self.capacity - weighted)
        best = variances.argmin()
        return int(directions[best]), int(repeats[best]), math.sqrt(variances[best])


class _Shell(NamedTuple):
    """What does not depend on TR. The costs are at SNR 1."""

    family: str
    b: float
    te: float
    shortest_tr: float
    busy: float
    weighted_cost: float
    unweighted_cost: float


def sweep(problem: Problem, freed: Protocol, executor: Executor | None) -> dict[str, list[Option]]:
    """Estimate the precision of every family of directions over a range of b.

    Parameters
    ----------
    problem
        The tissue, the goal and the budget.
    freed
        The protocol with TE left to the solver.
    executor
        Where the work runs.

    Returns
    -------
    dict[str, list[Option]]
        Each family's options by rising b, which is rounded to two digits.
    """
    b = _two_digits(_B_TIMES_MD / problem.tissue.md)
    times = solved_times(freed, (0.33 if problem.goal == "adc" else 0.49) * b[0], 1.01 * b[-1], executor)
    work = partial(_options, problem, times, b)
    families = problem.families
    return dict(zip(families, map_units(work, families, len(families), "Sweeping b", executor), strict=True))


def best_at(problem: Problem, b: float, times: Sequence[float]) -> Option | None:
    """Estimate the usual family at one b, s/m², with the three `Times` there. None if TR is too short."""
    return _best_tr(problem, problem.families[0], b, times)


def _least_directions(family: str) -> int:
    return 6 if family == ENERGY else len(schemes.named(family))


def _directions(family: str) -> Floats:
    return schemes.named(_STAND_IN if family == ENERGY else family)


def _options(problem: Problem, times: Times, shells: Floats, family: str) -> list[Option]:
    rows = times.at(shells * (_directions(family) ** 2).max()).tolist()
    options = (_best_tr(problem, family, b, row) for b, row in zip(shells.tolist(), rows, strict=True))
    return [option for option in options if option]


def _best_tr(problem: Problem, family: str, b: float, times: Sequence[float]) -> Option | None:
    te, shortest, busy = times
    if not (trs := _repetition_times(problem, shortest)):
        return None
    shell = _Shell(family, b, te, shortest, busy, *_costs(problem, b * outer(_directions(family))))
    return min((_option(problem, shell, tr) for tr in trs), key=lambda o: o.deviation)


def _repetition_times(problem: Problem, shortest: float) -> list[float | None]:
    """The TRs to try: a fixed one, or else the shortest (None) and those that let the tissue recover."""
    if math.isnan(shortest):
        return []
    if fixed := problem.solution.protocol.timing.tr:
        return [fixed] * (fixed >= shortest)
    trs = _TR_OVER_T1 * problem.tissue.t1
    if problem.solution.protocol.readout._scans_lines:
        # Lines recover after the shot. A free TR would suit the protocol's tissue, so the TR is always named.
        return [tr for tr in _two_digits(shortest + trs).tolist() if shortest + trs[0] <= tr <= _LONGEST_TR]
    return [None, *(tr for tr in _two_digits(trs).tolist() if shortest < tr <= _LONGEST_TR)]


def _option(problem: Problem, shell: _Shell, tr: float | None) -> Option:
    played, copies = tr or shell.shortest_tr, 1 + problem.paired
    fixed, each = overhead(problem.solution, played, shell.busy), volume_time(problem.solution, played)
    capacity = min(round_down((problem.budget - fixed) / each), MAX_VOLUMES - 1)
    least_time = fixed + each * (copies * _least_directions(shell.family) + 1)
    power = max(problem.snr(shell.te, played) ** 2, sys.float_info.epsilon)
    costs = shell.weighted_cost / power, shell.unweighted_cost / power
    return Option(shell.family, shell.b, shell.te, tr, copies, capacity, least_time, *costs)


def _two_digits(values: Floats) -> Floats:
    return np.unique([float(f"{value:.2g}") for value in values])


def round_down(volumes: float) -> int:
    """Round a count of volumes down, with slack: on GE a TR is up to half a raster step below nominal."""
    return math.floor(volumes + 1e-3)


def _costs(problem: Problem, shell: Floats) -> tuple[float, float]:
    """With one shell, an error of S0 only adds an isotropic tensor. So its variance adds to the shell's."""
    md, fa = problem.tissue.md, problem.tissue.fa
    one, two = (
        first_order_deviation(problem.goal, np.pad(shell, ((zeros, 0), (0, 0))), 1, md, fa) ** 2
        for zeros in (1, 2)
    )
    return (2 * two - one) * len(shell), max(2 * (one - two), 0)
