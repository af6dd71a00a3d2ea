"""The search for the shortest TE of optimized waveforms, in a shot whose imaging gradients are settled."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from seqsim.core.units import MS, S_MM2, TICK
from seqsim.designer.duty import allowed_energy, fixed_tr
from seqsim.designer.lobes import ShotTiming, peaks
from seqsim.designer.refusal import TimingError
from seqsim.designer.search import LONGEST_TE, TESearch
from seqsim.designer.solve import Solution
from seqsim.designer.surroundings import Surroundings, timing_with
from seqsim.optimizer.nodes import Shape
from seqsim.optimizer.problem import Demands
from seqsim.optimizer.shortest import Found

_PNS_SHARES = (0.999, 0.995, 0.98, 0.95, 0.85)
"""Tried in turn. The optimizer sees the PNS only at corners, and not with every interleave."""
_DUTY_ROUNDS = 8
_NUDGES = 20
"""Steps of TE by which a waveform may miss b, where another has set TE."""

Relaxation = tuple[str, str, "OptimizingSearch"]
"""A constraint, what stands in its place, and the search with that."""


@dataclass(frozen=True, eq=False)
class OptimizingSearch(TESearch):
    """Optimizes one waveform for each shape of b-tensor. The one that needs most time sets TE.

    Attributes
    ----------
    demands
        For each shape.
    plain
        An encoding's search that also meets the demands, such as that of trapezoids. TE is never longer.
    """

    demands: tuple[Demands, ...] = ()
    plain: TESearch | None = None
    _learnt: dict[str, float] = field(default_factory=dict)
    """The "energy" to which the duty cycle holds the lobes, once that is known."""

    def shortest(self, thorough: bool = True, below: int | None = None) -> ShotTiming:
        """Find the waveforms for the shortest TE, or for the fixed one.

        A fixed TE is judged by the shortest, so that it works exactly when it is not below that.

        Parameters
        ----------
        thorough, below
            They are not used.

        Returns
        -------
        The timing.

        Raises
        ------
        TimingError
            If there is none. It names the constraint that costs most.
        """
        with threadpool_limits(1):  # sums in one order, so that every run gives the same file
            free, te = self._within_duty(None), self.fixed.te
            if free and te in (None, free.te):
                return free
            if free and te and te > free.te and (found := self._within_duty(te)):
                return found
            raise self._refusal(free)

    def held_by_pns(self, timing: ShotTiming) -> bool:
        """As in `TESearch`, but judged by the amplitude and the slew rate that the lobes reach."""
        return self.limit(timing) == "nerve stimulation"

    def limit(self, timing: ShotTiming) -> str:
        """Return the limit that holds the lobes of the shortest TE most."""
        if self._learnt:
            return "gradient load"
        if not self.shot.preparation.timing(timing.te - 2 * self.shot.raster, self.fixed.mixing):
            return "readout and pulses"
        trimless = [lobe._replace(trim=None) for lobe in timing.lobes]
        if peaks(trimless, self.amplitudes(timing))[0] >= 0.9 * self.request.limits.grad:
            return "gradient amplitude"
        limits = [each.problem.limits for each in self._surroundings()]
        slowed = any(own.without_pns().rise_time > own.rise_time for own in limits)
        return "nerve stimulation" if slowed else "slew rate"

    def relaxations(self) -> list[Relaxation]:
        """Return the searches that each give up one of the demands, or the limit on gradient load."""

        def having(**changes: Any) -> OptimizingSearch:
            return replace(self, demands=tuple(each._replace(**changes) for each in self.demands))

        options, moments = [], self.demands[0].moments
        if moments:
            fewer = having(moments=moments - 1)
            options.append((f"null_moments = {moments}", f"null_moments = {moments - 1}", fewer))
        if self.demands[0].eddy:
            options.append(("null_eddy_ms", "no null_eddy_ms", having(eddy=())))
        if self.demands[0].concomitant:
            options.append(("null_concomitant", "null_concomitant = false", having(concomitant=False)))
        if any(each.b_delta != 1 for each in self.demands):
            options.append(("b_delta", "b_delta = 1", having(b_delta=1)))
        if self._learnt:
            options.append(("gradient load", "tr_ms left free", replace(self, _learnt={})))
        return options

    def gain_ms(self, other: OptimizingSearch) -> float:
        """Estimate how much shorter the TE of another search is, to 0.1 ms."""
        return round(max(self._estimate - other._estimate, 0) * TICK / MS, 1)

    def like(self, other: OptimizingSearch) -> OptimizingSearch:
        """Return the other search under the limit on gradient load that this one has found."""
        return replace(other, _learnt=self._learnt)

    @cached_property
    def _estimate(self) -> float:
        """About the shortest TE, in ticks."""
        with threadpool_limits(1):
            problems = [each.problem for each in self._surroundings()]
            steps = [
                problem.estimate(rough) if (rough := problem.rough()) else math.inf for problem in problems
            ]
        return min(2 * self.shot.raster * max(steps), LONGEST_TE)

    def _surroundings(self, pns_share: float = 1.0) -> list[Surroundings]:
        shapes, energy = self.request.shapes if len(self.demands) > 1 else 0, self._learnt.get("energy")
        volumes = (np.asarray(self.weights.any(axis=1) & (shapes == n)) for n in range(len(self.demands)))
        return [
            Surroundings(self, *own, energy, pns_share) for own in zip(volumes, self.demands, strict=True)
        ]

    def _within_duty(self, te: int | None) -> ShotTiming | None:
        """Where a fixed TR would overload the gradients, the lobes get less energy, and so more time."""
        first = timing = self._best(te)
        for _ in range(_DUTY_ROUNDS):
            if not timing or (energy := allowed_energy(Solution(self, timing))) is None:
                break
            self._learnt["energy"] = energy
            timing = self._best(te)
        if self._learnt and not (timing and fixed_tr(Solution(self, timing))):
            self._learnt.clear()
            return first  # TR is too short either way, and its own check says so
        return timing

    def _best(self, te: int | None) -> ShotTiming | None:
        plain = None
        if self.plain:
            like = replace(
                self.plain, weights=self.weights, pinned=self.pinned, fixed=self.fixed._replace(te=te)
            )
            if (plain := like.shortest()) and self._learnt and allowed_energy(Solution(self, plain)):
                plain = None
        for share in _PNS_SHARES:
            timing = self._optimized(self._surroundings(share), te)
            if timing is None or self.allows(timing):
                return plain if plain and not (timing and timing.te <= plain.te) else timing
        return plain

    def _optimized(self, surroundings: list[Surroundings], fixed: int | None) -> ShotTiming | None:
        problems = [each.problem for each in surroundings]
        roughs = [problem.rough() for problem in problems]
        hardest, found = max(range(len(roughs)), key=lambda n: (roughs[n] or [math.inf])[0]), list[Found]()
        if not (rough := roughs[hardest]) or not (first := problems[hardest].shortest(rough)):
            return None
        te = first.te if fixed is None else max(fixed // (2 * self.shot.raster), first.te)
        for number, problem in enumerate(problems):
            own = first.shape if (number, te) == (hardest, first.te) else problem.at(te)
            # The starts at this TE may find a lesser optimum than the shape's own search does.
            if own.b < problem.b and (rough := roughs[number]):
                found.append(first if number == hardest else problem.shortest(rough) or Found(te, own))
            else:
                found.append(Found(te, own))
        te = max(te, *(each.te for each in found))
        for steps in range(te, te + (_NUDGES if fixed is None else 1)):
            shapes: list[Shape] = [
                shape if own == steps else problem.polished(steps, shape)
                for problem, (own, shape) in zip(problems, found, strict=True)
            ]
            reached = all(shape.b >= problem.b for problem, shape in zip(problems, shapes, strict=True))
            if reached and (pulses := surroundings[0].pulses(steps)) and fixed in (None, pulses.te):
                return timing_with(pulses, shapes, self.demands)
        return None

    def _refusal(self, free: ShotTiming | None) -> TimingError:
        protocol, te = self.shot.protocol, self.fixed.te
        asked = f"te_ms = {te * TICK / MS:g}" if te else f"any TE up to {LONGEST_TE * TICK:g} s"
        cause = f"b = {protocol.diffusion.b.max() / S_MM2:g} s/mm² cannot be reached with {asked}"
        others = self.relaxations()
        if self.pns_limited:
            unlimited = replace(protocol, scanner=replace(protocol.scanner, pns=None))
            shot = replace(self.shot, protocol=unlimited)
            others.append(("nerve stimulation", "no limit on it", replace(self, shot=shot)))
        gains = [(self.gain_ms(other), limit, relaxed) for limit, relaxed, other in others]
        gain, limit, relaxed = max(gains, default=(0, "", ""))
        if gain:
            cause += f". The constraint that costs most is {limit}: "
            cause += f"with {relaxed}, TE would be about {gain:g} ms shorter."
        else:
            cause += f". TE is limited by {self.limit(free) if free else 'gradient amplitude'}."
        return TimingError(cause, f"The nearest that works: te_ms = {free.te * TICK / MS:g}." if free else "")
