"""The solver: the timing of one shot, then TR, then the scan. It knows the parts' interfaces only."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from seqsim.checks import load
from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError, InputError
from seqsim.core.tensors import to_six
from seqsim.core.units import MS, TICK, ticks
from seqsim.designer.encoding import FixedTimes
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.lobes import ShotTiming, channel_matrices
from seqsim.designer.protocol import Protocol
from seqsim.designer.refusal import refusal
from seqsim.designer.scan import assemble, shortest_tr, shot_length
from seqsim.designer.search import TESearch, first_true
from seqsim.designer.shot import Shot
from seqsim.designer.tuning import best_search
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

    def shared_recovery(self, te: float, tr: float) -> float | None:
        """Seconds of recovery where each shot saturates all slices, if the shot had this TE and TR."""
        slices = self.protocol.geometry.slices
        if not self.protocol.readout._scans_lines or slices == 1:
            return None
        last_pulse = self.unweighted.span_edges[-2] - self.shot.preparation.before[0]
        return float(tr / slices - te - (last_pulse - self.timing.te) * TICK)


@dataclass(frozen=True, eq=False)
class Scan:
    timeline: Timeline
    tr: int
    tr_limited_by: str


def solve_shot(protocol: Protocol) -> Solution:
    """The shortest shot that reaches every b and keeps the fixed times, or an InfeasibleError."""
    diffusion, timing, limits = protocol.diffusion, protocol.timing, GradientLimits.of(protocol.scanner)
    weights = np.sqrt(diffusion.b)[:, None] * diffusion.directions
    times = ((timing.te, 2), (timing.small_delta, 1), (timing.big_delta, 1), (timing.mixing, 1))
    fixed = FixedTimes(*(None if time is None else limits.round(time, steps) for time, steps in times))
    fallbacks = protocol.excitation._fallbacks() if timing.big_delta and timing.small_delta else ()
    usual = None
    for excitation in (protocol.excitation, *fallbacks):
        search = best_search(protocol, weights, fixed, excitation)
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


def solve_scan(solution: Solution) -> Scan:
    """A free TR is the shortest that holds all slices and keeps the duty cycle of RF and gradients."""
    shot, timing, protocol = solution.shot, solution.timing, solution.protocol
    scanner, raster = protocol.scanner, shot.raster

    @lru_cache(maxsize=1)
    def assembled(steps: int) -> Timeline:
        return assemble(shot, timing, solution.amplitudes, steps * raster)

    def overloads(steps: int) -> list[str]:
        timeline = assembled(steps)
        loads = {
            "B1 RMS": scanner.max_b1_rms and load.b1_rms(timeline, scanner.max_b1_rms),
            "gradient load": scanner.max_grad_rms and load.gradient_rms(timeline, scanner.max_grad_rms),
        }
        return [name for name, peaks in loads.items() if peaks and any(p.value > p.limit for p in peaks)]

    asked = None if protocol.timing.tr is None else round(protocol.timing.tr / TICK / raster)
    steps = max(shortest_tr(shot, timing) // raster, asked or 0)
    cause = f"{protocol.geometry.slices} × {shot_length(shot, timing) * TICK / MS:g} ms for the slices' shots"
    if (scanner.max_b1_rms or scanner.max_grad_rms) and (over := overloads(steps)):
        cause = f"the limit on {' and '.join(over)}"
        longest = max(steps, ticks(load.WINDOW) // raster) * 2 * protocol.geometry.slices
        if overloads(longest):
            raise InfeasibleError(f"No TR meets {cause}: one shot in {load.WINDOW:g} s exceeds it already.")
        steps = first_true(lambda n: not overloads(n), steps, longest)
    if asked is not None and steps > asked:
        raise InfeasibleError(
            f"tr_ms = {asked * raster * TICK / MS:g} is too short for {cause}. "
            f"The shortest that works is tr_ms = {steps * raster * TICK / MS:.9g}."
        )
    return Scan(assembled(steps), steps * raster, cause if asked is None else "tr_ms")
