"""From the sweep's estimates to a protocol that has been solved in full and fits the budget."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError
from seqsim.core.limits import MAX_VOLUMES
from seqsim.core.units import TICK
from seqsim.designer.solve import Solution
from seqsim.planning.precision import Precision, first_order_deviation, predicted_precision
from seqsim.planning.snr import relaxation
from seqsim.planning.sweep import Choice, Option, Problem, round_down
from seqsim.planning.timing import volume_time

_WORTH_FEWER_DIRECTIONS = 0.98
"""A small set must lower the deviation to this share, since it favours some fibre orientations."""


class Plan(NamedTuple):
    """A protocol that the designer has solved in full, with its TR and its scan time in s."""

    solution: Solution
    tr: float
    duration: float
    choice: Choice | None = None
    """None for the protocol as it was given."""

    @property
    def b(self) -> Floats:
        """(N, 6) true b-matrices of the fitted volumes, s/m². For a line scan, of the middle line.

        They count from that of an unweighted shot, as `snr` does.
        """
        total = self.solution.b_matrices.total
        fitted = total[: len(total) - self.solution.protocol.diffusion.reversed_b0, total.shape[1] // 2]
        return fitted - self.solution.middle_pathway.b

    def snr(self, problem: Problem) -> float:
        """Return the SNR of an unweighted image of the problem's tissue."""
        te = self.solution.timing.te * TICK
        return problem.relaxed_snr * relaxation(self.solution, te, self.tr, problem.tissue)

    def precision(self, problem: Problem) -> Precision:
        """Return the predicted scatter of the fit in the problem's tissue."""
        arguments = self.b, self.snr(problem), problem.tissue.md, problem.tissue.fa
        if problem.goal == "adc":
            return Precision(first_order_deviation("adc", *arguments), math.inf, math.inf)
        return predicted_precision(*arguments)

    def deviation(self, problem: Problem) -> float:
        """Return the goal's standard deviation to first order. It is infinite if the scan takes too long."""
        if self.duration > problem.budget:
            return math.inf
        tissue = problem.tissue
        return first_order_deviation(problem.goal, self.b, self.snr(problem), tissue.md, tissue.fa)


Play = Callable[[Choice], Plan]
"""Raises InfeasibleError for a choice that the designer refuses."""


def best_protocol(
    problem: Problem, options: Mapping[str, Sequence[Option]], given: Plan | None, play: Play
) -> Plan:
    """Choose the most precise protocol that the designer confirms within the time budget.

    Parameters
    ----------
    problem
        The tissue, the goal and the budget.
    options
        The sweep's estimates for each family of directions.
    given
        The user's protocol, which wins if it fits and nothing beats it. None if it has another readout.
    play
        Solves a choice in full.

    Returns
    -------
    Plan
        The winner.
    """

    def deviation(played: Plan | None) -> float:
        return math.inf if played is None else played.deviation(problem)

    usual = problem.families[0]
    even = _first_that_fits(problem, options[usual], play)
    bar = _WORTH_FEWER_DIRECTIONS * deviation(even)
    rivals = [o for family in options if family != usual for o in options[family] if o.deviation < bar]
    small = _first_that_fits(problem, rivals, play)
    best = min(small if deviation(small) < bar else even, given, key=deviation)
    if best is None or math.isinf(deviation(best)):
        return _quickest(problem, [option for family in options.values() for option in family], play)
    return best


def _first_that_fits(problem: Problem, options: Iterable[Option], play: Play) -> Plan | None:
    for option in sorted((o for o in options if math.isfinite(o.deviation)), key=lambda o: o.deviation):
        try:
            if played := _filled(problem, option, play):
                return played
        except InfeasibleError:
            continue
    return None


def _filled(problem: Problem, option: Option, play: Play) -> Plan | None:
    """The real TR may differ from the estimate. The count of volumes grows once at most, so this ends."""
    may_grow = True
    while option.capacity >= option.least_volumes:
        played = play(option.choice())
        spare = round_down((problem.budget - played.duration) / volume_time(played.solution, played.tr))
        spare = min(spare, -1) if played.duration > problem.budget else spare
        capacity = min(option.capacity + spare, MAX_VOLUMES - 1)
        if capacity == option.capacity or (spare > 0 and not may_grow):
            return played
        option, may_grow = option._replace(capacity=capacity), False
    return None


def _quickest(problem: Problem, options: Sequence[Option], play: Play) -> Plan:
    """The shortest scan that gives the goal, if even that fits."""
    refusal = InfeasibleError("tr_ms is too short for any b that weights this tissue. Leave it out.")
    for option in sorted(options, key=lambda o: (o.least_time, -o.b)):
        try:
            played = play(option._replace(capacity=option.least_volumes).choice())
        except InfeasibleError as error:
            refusal = error
            continue
        if played.duration <= problem.budget:
            return played
        what = "an ADC" if problem.goal == "adc" else "a tensor"
        minutes = f" Is it in minutes? Then write {60 * problem.budget:g}."
        raise InfeasibleError(
            f"{problem.budget:g} s cannot hold the {option.least_volumes} volumes that {what} needs. "
            f"The least that works is {math.ceil(round(100 * played.duration, 7)) / 100:g} s."
            + minutes
            * (problem.budget <= 30 and 60 * problem.budget >= played.duration)
        )
    raise refusal
