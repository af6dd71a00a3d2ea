"""The shortest TE on the raster at which the lobes reach every b within the limits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqsim.checks import pns
from seqsim.core.arrays import Floats, Ints
from seqsim.core.units import MS, TICK, ticks
from seqsim.designer.crushing import choose_variants
from seqsim.designer.encoding import Candidates, FixedTimes, Request
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.lobes import ShotTiming, peaks
from seqsim.designer.shot import Shot

LONGEST_TE = ticks(2.0)
PNS_MARGIN = 0.999
_RAMPS_TRIED = 20
_PNS_MEMORY = ticks(12 * MS)


def first_true(test: Callable[[int], bool], low: int, high: int) -> int:
    """The least n above `low` at which `test` holds, given that it holds at `high`."""
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if test(middle) else (middle, high)
    return high


@dataclass(frozen=True, eq=False)
class TESearch:
    """Fits the encoding's lobes into one shot. TE is in ticks."""

    shot: Shot
    weights: Floats
    """(volumes, 3): √b times the direction, so that a lobe's amplitude is this over √efficiency."""
    fixed: FixedTimes
    pinned: Ints | None = None
    """The crushers of each volume, where the weights were adjusted for them."""

    def variants(self, timing: ShotTiming) -> Ints:
        """(volumes,): the variant of the crushers that each plays."""
        return (
            choose_variants(self.shot, timing, self.amplitudes(timing))
            if self.pinned is None
            else self.pinned
        )

    @cached_property
    def request(self) -> Request:
        limits = GradientLimits.of(self.shot.protocol.scanner)
        return Request(self.weights, limits, self.fixed, self.pns_limited)

    @property
    def pns_limited(self) -> bool:
        return self.shot.protocol.scanner.pns is not None

    @property
    def closed_form_te(self) -> float | None:
        """In s, if the encoding knows one."""
        return self.shot.protocol.encoding._closed_form_te(self.shot.preparation, self.request)

    def candidates(self, te: int) -> tuple[Candidates | None, Floats]:
        """What the encoding offers at this TE, and the share of the wanted b that each can give."""
        if (pulses := self.shot.preparation.timing(te, self.fixed.mixing)) is None:
            return None, np.zeros(0)
        candidates = self.shot.protocol.encoding._candidates(pulses, self.request)
        return candidates, candidates.reach(self.request.limits)

    def reach(self, te: int) -> float:
        """The largest share of the wanted b that amplitude and slew rate allow. It is 0 if nothing fits."""
        return float(self.candidates(te)[1].max(initial=0))

    def at(self, te: int, thorough: bool = True) -> ShotTiming | None:
        """A timing that works. If thorough, the quickest of many ramps, and else the gentlest."""
        candidates, reach = self.candidates(te)
        able = np.flatnonzero(reach >= 1)
        if candidates is None or not len(able):
            return None
        if not self.pns_limited:
            return candidates.at(able[0])

        def passes(n: int) -> bool:
            return self.keeps_pns(candidates.at(able[n]))

        ranks = np.unique(np.geomspace(1, len(able), _RAMPS_TRIED if thorough else 1).astype(int)) - 1
        found = next(filter(passes, self._ramp_pns(candidates, able).argsort()[ranks].tolist()), None)
        if found is None:
            return None
        return candidates.at(able[first_true(passes, -1, found) if thorough else found])

    def shortest(self, thorough: bool = True) -> ShotTiming | None:
        """Start from the closed form, which no real sequence beats, then double and bisect."""
        if self.fixed.te is not None:
            return self.at(self.fixed.te, thorough)
        step = 2 * self.shot.raster

        def works(steps: int) -> bool:
            return self.at(steps * step, thorough=False) is not None

        low, jump = max(int((self.closed_form_te or 0) / TICK / step) - 1, 0), 64
        while not works(low + jump):
            low, jump = low + jump, 2 * jump
            if low * step > LONGEST_TE:
                return None
        steps = first_true(works, low, low + jump)
        if thorough and self.pns_limited:
            jump = 1
            while self.at((steps - jump) * step):
                jump *= 2
            steps = first_true(lambda n: self.at(n * step) is not None, steps - jump, steps - jump // 2)
        return self.at(steps * step, thorough)

    def allows(self, timing: ShotTiming) -> bool:
        """Whether these lobes keep all limits in every volume."""
        amplitude, slew = peaks(timing.lobes, self.amplitudes(timing))
        within = amplitude <= self.request.limits.grad and slew <= self.request.limits.slew
        return within and (not self.pns_limited or self.keeps_pns(timing))

    def amplitudes(self, timing: ShotTiming) -> Floats:
        """(volumes, 3) in Hz/m."""
        return np.asarray(self.weights / np.sqrt(timing.efficiency))

    def keeps_pns(self, timing: ShotTiming) -> bool:
        scanner, raster = self.shot.protocol.scanner, self.shot.raster
        model, limit = scanner.pns, scanner.max_pns * PNS_MARGIN
        assert model

        def sampled(amplitudes: Floats) -> Floats:
            return pns.sampled(self.shot.before_readout(timing, amplitudes), model, raster)[0]

        if timing.channels > 1:
            heads = map(sampled, np.unique(self.amplitudes(timing), axis=0))
            shots = (np.vstack([head, tail]) for head in heads for tail in self._readout_starts)
            return all(pns.peak(gradient, model, raster)[0] <= limit for gradient in shots)
        # Each axis is linear in its own amplitude, so two samplings serve all volumes.
        plus, minus = sampled(np.ones(3)), sampled(-np.ones(3))
        for tail in self._readout_starts:
            base, unit = np.vstack([(plus + minus) / 2, tail]), np.vstack([(plus - minus) / 2, 0 * tail])
            if pns.any_exceeds(base, unit, self.amplitudes(timing), model, raster, limit):
                return False
        return True

    @cached_property
    def _readout_starts(self) -> list[Floats]:
        """As much of the outermost readouts as still feels the last lobe."""
        model, raster = self.shot.protocol.scanner.pns, self.shot.raster
        assert model
        return [pns.sampled(b, model, raster)[0][: _PNS_MEMORY // raster] for b in self.shot.outermost]

    def _ramp_pns(self, candidates: Candidates, able: Ints) -> Floats:
        """The model's response to one ramp by itself, on an arbitrary scale."""
        model = self.shot.protocol.scanner.pns
        assert model
        ramps = candidates.rise_times[able]
        response = (model.weights * -np.expm1(-ramps[:, None, None] / model.time_constants)).sum(axis=2)
        return np.asarray(response.max(axis=1) / ramps / np.sqrt(candidates.efficiency[able]))
