"""The solver: the timing of one shot. It knows the parts' interfaces only."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.tensors import to_six
from seqsim.designer.encoding import FixedTimes
from seqsim.designer.excitation import Excitation
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.lobes import ShotTiming, channel_matrices
from seqsim.designer.protocol import Protocol
from seqsim.designer.refusal import refusal
from seqsim.designer.search import TESearch
from seqsim.designer.shot import Shot, Tuning, build_shot
from seqsim.designer.suitability import require_suited
from seqsim.designer.tuning import tuned_shots
from seqsim.designer.weighting import BMatrixTerms, imaging_echoes, measure_weighting, played_b
from seqsim.pathways import Pathway
from seqsim.timeline import Timeline

_ADJUSTING_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Solution:
    """One shot with its timing."""

    search: TESearch
    timing: ShotTiming

    @property
    def shot(self) -> Shot:
        return self.search.shot

    @property
    def protocol(self) -> Protocol:
        return self.shot.protocol

    @property
    def amplitudes(self) -> Floats:
        """Of each volume's lobes, (volumes, 3) in Hz/m."""
        return self.search.amplitudes(self.timing)

    @cached_property
    def b_matrices(self) -> BMatrixTerms:
        terms = measure_weighting(self.shot, self.timing).terms(self.search.weights)
        if self.protocol.diffusion.reversed_b0:
            terms.imaging[-1] = played_b(self.shot, self.timing, np.zeros(3), reversed_=True)
        return terms

    @cached_property
    def unweighted(self) -> Timeline:
        """One shot without lobes."""
        return self.shot.timeline(self.timing, np.zeros(3))

    @cached_property
    def middle_pathway(self) -> Pathway:
        """In `unweighted`, of the echo that is read in the middle of the shot."""
        echoes = imaging_echoes(self.shot, self.timing, np.zeros(3))
        return echoes[len(echoes) // 2].main

    def gradient(self, volume: int) -> Floats:
        """(3,) in Hz/m: the lobes' vector, or for a b-tensor the highest amplitude on each axis."""
        matrix = channel_matrices(self.amplitudes[volume], self.timing.channels)
        if self.timing.channels == 1:
            return matrix[:, 0]
        return np.asarray(
            np.max([np.abs(lobe.values @ matrix.T).max(axis=0) for lobe in self.timing.lobes], 0)
        )

    @property
    def nominal_b(self) -> Floats:
        """(volumes, 6) in s/m²: the b-tensors that the protocol asks for."""
        diffusion = self.protocol.diffusion
        turns = channel_matrices(diffusion.directions, self.timing.channels)
        return np.asarray(diffusion.b[:, None] * to_six(turns @ self.timing.tensor @ turns.mT))

    def chosen_volume(self, volume: int | None) -> int:
        """By default the volume that works the three axes hardest together."""
        count = len(self.amplitudes)
        if volume is None:
            return int(np.argmax(np.abs(self.amplitudes).sum(axis=1)))
        if not 0 <= volume < count:
            raise InputError(f"There is no volume {volume}: they are counted from 0 to {count - 1}.")
        return volume

    def volume_timeline(self, volume: int) -> Timeline:
        """One shot of this volume."""
        mirrored = self.protocol.diffusion.reversed_b0 and volume == len(self.amplitudes) - 1
        return self.shot.timeline(self.timing, self.amplitudes[volume], mirrored)


def solve_shot(protocol: Protocol) -> Solution:
    """The shortest shot that reaches every b and keeps the fixed times, or an InfeasibleError."""
    diffusion, timing, limits = protocol.diffusion, protocol.timing, GradientLimits.of(protocol.scanner)
    weights = np.sqrt(diffusion.b)[:, None] * diffusion.directions
    times = ((timing.te, 2), (timing.small_delta, 1), (timing.big_delta, 1), (timing.mixing, 1))
    fixed = FixedTimes(*(None if time is None else limits.round(time, steps) for time, steps in times))
    fallbacks = protocol.excitation._fallbacks() if timing.big_delta and timing.small_delta else ()
    usual = None
    for excitation in (protocol.excitation, *fallbacks):
        search = _best_search(protocol, weights, fixed, excitation)
        usual = usual or search
        free = replace(search, fixed=fixed._replace(te=None))
        if diffusion.adjust and fixed.te and (found := free.shortest()):
            # Judge a fixed TE by the adjusted lobes, so that the shortest TE can be asked for.
            shortest = _adjusted(Solution(free, found))
            search = replace(shortest.search, fixed=fixed)
            if shortest.timing.te == fixed.te:
                return Solution(search, shortest.timing)
        if found := search.shortest():
            solution = Solution(search, found)
            return _adjusted(solution) if diffusion.adjust else solution
    raise refusal(search, usual)


def _best_search(protocol: Protocol, weights: Floats, fixed: FixedTimes, excitation: Excitation) -> TESearch:
    """Slower imaging gradients take longer, but let the lobes beside them ramp faster.

    The choice is made with TE free, so that a fixed TE works exactly when it is not below the shortest.
    """

    def tried(shot: Shot) -> tuple[float, TESearch]:
        search = TESearch(shot, weights, fixed._replace(te=None))
        timing = search.shortest(thorough=False) if search.pns_limited else None
        return timing.te if timing else np.inf, search

    full = build_shot(protocol, Tuning(excitation))
    require_suited(full)
    _, best = _lowest(_lowest(map(tried, shots)) for shots in tuned_shots(full))
    return replace(best, fixed=fixed)


def _lowest(tries: Iterator[tuple[float, TESearch]]) -> tuple[float, TESearch]:
    """The last try before TE stops falling."""
    best = next(tries)
    for other in tries:
        if other[0] >= best[0]:
            break
        best = other
    return best


def _adjusted(solution: Solution) -> Solution:
    """Cross terms depend on the timing, and the timing on the adjusted lobes. Repeat until both hold."""
    diffusion, search, timing = solution.protocol.diffusion, solution.search, solution.timing
    for attempt in range(_ADJUSTING_ROUNDS):
        weights = measure_weighting(search.shot, timing).adjusted(diffusion.b, diffusion.directions)
        search = replace(search, weights=weights)
        if search.allows(timing) and (attempt or search.fixed.te):
            return Solution(search, timing)
        found = replace(search, weights=weights * (1 + 1e-4 * attempt)).shortest()
        if found is None:
            break
        timing = found
    raise refusal(search)
