"""The shortest TE on the raster at which the lobes reach every b within the limits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.units import TICK, ticks
from seqsim.designer.crushing import choose_variants
from seqsim.designer.encoding import Candidates, FixedTimes, Request
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.lobes import ShotTiming, peaks, vector_peaks
from seqsim.designer.shot import Shot
from seqsim.designer.shot_pns import NO_VOLUME, ShotPNS, Suspects, VolumeGroup, Worst

LONGEST_TE = ticks(2.0)


def first_true(test: Callable[[int], bool], low: int, high: int) -> int:
    """Find by bisection where a test starts to hold.

    Parameters
    ----------
    test
        False up to some number, and true from there on.
    low, high
        It is taken to fail at `low` and to hold at `high`, and is called for neither.

    Returns
    -------
    The least number above `low` at which it holds.
    """
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if test(middle) else (middle, high)
    return high


@dataclass(frozen=True, eq=False)
class TESearch:
    """Fits the encoding's lobes into one shot. TE is in ticks.

    Attributes
    ----------
    shot
        The pulses and the readout.
    weights
        (volumes, 3): √b times the direction, so that a lobe's amplitude is this over √efficiency.
    fixed
        The times that the protocol fixes.
    suspects
        The cases that have broken the PNS limit so far. Searches for the same volumes share them.
    pinned
        (volumes,): the crushers of each, where the weights were adjusted for them.
    """

    shot: Shot
    weights: Floats
    fixed: FixedTimes
    suspects: Suspects = field(default_factory=Suspects)
    pinned: Ints | None = None

    def variants(self, timing: ShotTiming, volumes: list[int] | slice = slice(None)) -> Ints:
        """(volumes,): the variant of the crushers that each plays."""
        if self.pinned is not None:
            return self.pinned[volumes]
        return choose_variants(self.shot, timing, self._scaled(timing)[volumes])

    @cached_property
    def request(self) -> Request:
        """What the encoding is asked for at every TE."""
        limits = GradientLimits.of(self.shot.protocol.scanner)
        return Request(
            self.weights, limits, self.fixed, self.pns_limited, self.shot.protocol.diffusion.shapes
        )

    @property
    def pns_limited(self) -> bool:
        """Whether the scanner has a PNS model."""
        return self.shot.protocol.scanner.pns is not None

    @cached_property
    def pns(self) -> ShotPNS:
        """Computes the shot's PNS. It needs a model."""
        return ShotPNS(self.shot)

    @property
    def closed_form_te(self) -> float | None:
        """A TE in s that no real shot can beat, if the encoding knows one."""
        return self.shot.protocol.encoding._closed_form_te(self.shot.preparation, self.request)

    def candidates(self, te: int) -> tuple[Candidates | None, Floats]:
        """Ask the encoding for its waveforms.

        Parameters
        ----------
        te
            In ticks.

        Returns
        -------
        candidates
            What the encoding offers, or None if the pulses do not fit.
        reach
            (candidates,): the share of the wanted b that each can give within amplitude and slew rate.
        """
        if (pulses := self.shot.preparation.timing(te, self.fixed.mixing)) is None:
            return None, np.zeros(0)
        candidates = self.shot.protocol.encoding._candidates(pulses, self.request)
        return candidates, candidates.reach(self.request.limits)

    def reach(self, te: int) -> float:
        """Find how much b the amplitude and the slew rate allow.

        Parameters
        ----------
        te
            In ticks.

        Returns
        -------
        The largest share of the wanted b. It is 0 if nothing fits.
        """
        return float(self.candidates(te)[1].max(initial=0))

    def at(self, te: int, thorough: bool = True) -> ShotTiming | None:
        """Find lobes that keep all limits in every volume at one TE.

        Parameters
        ----------
        te
            In ticks.
        thorough
            Take the quickest ramp that keeps the PNS limit, which needs the least amplitude. Otherwise any.

        Returns
        -------
        The timing, or None if there is none.
        """
        while (timing := self._unconfirmed(te, thorough)) and not self._confirmed(timing):
            pass
        return timing

    def shortest(self, thorough: bool = True, below: int | None = None) -> ShotTiming | None:
        """Find the shortest TE that works, or try the fixed one.

        Parameters
        ----------
        thorough
            As for `at`.
        below
            Look only below this TE in ticks. That is quick if there is nothing, or if it is near.

        Returns
        -------
        The timing, or None if there is none.
        """
        if self.fixed.te is not None:
            return self.at(self.fixed.te, thorough)
        step = 2 * self.shot.raster

        passed: dict[int, ShotTiming | None] = {}

        def works(steps: int) -> bool:
            passed[steps] = self._unconfirmed(steps * step)
            return passed[steps] is not None

        low = 0 if below else max(int((self.closed_form_te or 0) / TICK / step) - 1, 0)
        while True:
            if below:
                steps = _first_below(works, low, below // step)
            else:
                steps = _first_above(works, low, LONGEST_TE // step)
            if steps is None:
                return None
            if not thorough and (timing := passed[steps]) and self._confirmed(timing):
                return timing
            if timing := self.at(steps * step, thorough):
                return timing
            low = steps  # a new suspect rules this TE out

    def allows(self, timing: ShotTiming) -> bool:
        """Test lobes against amplitude, slew rate and PNS.

        Parameters
        ----------
        timing
            The places of the pulses and lobes.

        Returns
        -------
        Whether every volume keeps all limits.
        """
        amplitudes, played = self.amplitudes(timing), []
        for variant, volumes in self._volume_groups(timing, None):
            own = amplitudes[volumes] if volumes[0] >= 0 else 0 * amplitudes[:1]
            played.append(self.shot.with_trim(timing, own, volumes[0] >= 0, variant))
        within = self.gradient_load(timing, np.concatenate(played)) <= 1
        return within and (not self.pns_limited or self.keeps_pns(timing))

    def gradient_load(self, timing: ShotTiming, matrices: Floats) -> float:
        """Compare the lobes with the limits on amplitude and slew rate.

        Parameters
        ----------
        timing
            The places of the pulses and lobes.
        matrices
            (n, 3, columns) in Hz/m.

        Returns
        -------
        The highest share of either limit in any volume: on an axis, or in length if any angle must hold.
        """
        limits = self.request.limits
        measure = vector_peaks if self.shot.protocol.geometry.any_angle else peaks
        amplitude, slew = measure(timing.lobes, matrices)
        return max(amplitude / limits.grad, slew / limits.slew)

    def amplitudes(self, timing: ShotTiming) -> Floats:
        """Scale the lobes to each volume's b.

        Parameters
        ----------
        timing
            The places of the pulses and lobes.

        Returns
        -------
        (volumes, 3, channels) in Hz/m: what each axis plays of each channel.
        """
        if timing.cancels_cross_terms:
            return self.shot.without_cross_terms(timing, self._scaled(timing), self.variants(timing))
        return self._scaled(timing)

    def _scaled(self, timing: ShotTiming) -> Floats:
        return timing.matrices(self.weights / np.sqrt(timing.efficiency), self.request.shapes)

    def keeps_pns(self, timing: ShotTiming) -> bool:
        """Test lobes against the PNS limit.

        Parameters
        ----------
        timing
            The places of the pulses and lobes.

        Returns
        -------
        Whether every volume keeps it, with every interleave and at any TR.
        """
        return self._worst(timing, None).load <= 1

    def held_by_pns(self, timing: ShotTiming) -> bool:
        """Tell whether PNS is what keeps the lobes from a shorter TE.

        Parameters
        ----------
        timing
            At the shortest TE.

        Returns
        -------
        Whether amplitude and slew rate would allow one.
        """
        return self.pns_limited and self.reach(timing.te - 2 * self.shot.raster) >= 1

    def most_stimulating(self, timing: ShotTiming) -> int:
        """Find the volume that comes nearest to the PNS limit. The scanner must have a model.

        Parameters
        ----------
        timing
            The places of the pulses and lobes.

        Returns
        -------
        Its number. Only weighted volumes are compared.
        """
        banks, volumes = range(len(self.shot.protocol.scanner.pns_banks)), range(len(self.weights))
        every = Suspects(set(banks), self.suspects.readouts, set(volumes))
        return self.pns.worst(
            timing, self.amplitudes(timing), self._volume_groups(timing, every), every, 0
        ).volume

    def _volume_groups(self, timing: ShotTiming, only: Suspects | None) -> Iterator[VolumeGroup]:
        """All volumes or the suspects, by the blocks that they play around the pulses."""
        volumes = [n for n in self._weighted if only is None or n in only.volumes]
        groups: dict[int, list[int]] = {}
        if volumes:
            for volume, variant in zip(volumes, self.variants(timing, volumes).tolist(), strict=True):
                groups.setdefault(variant, []).append(volume)
        yield from sorted(groups.items())
        if self.shot.readout.reference or len(self._weighted) < len(self.weights):
            for variant in self.shot.unweighted_variants:
                if only is None or NO_VOLUME - variant in only.volumes:
                    yield variant, [NO_VOLUME - variant]

    @cached_property
    def _weighted(self) -> list[int]:
        return list(np.flatnonzero(self.weights.any(axis=1)).tolist())

    def _worst(self, timing: ShotTiming, only: Suspects | None) -> Worst:
        return self.pns.worst(timing, self.amplitudes(timing), self._volume_groups(timing, only), only)

    def _confirmed(self, timing: ShotTiming) -> bool:
        """Whether all cases keep the PNS limit. If not, the worst becomes a suspect."""
        if not self.pns_limited or (worst := self._worst(timing, None)).load <= 1:
            return True
        self.suspects.add(worst, len(self.pns.readouts))
        return False

    def _unconfirmed(self, te: int, thorough: bool = False) -> ShotTiming | None:
        """As `at`, but only the suspects are tested for PNS."""
        candidates, reach = self.candidates(te)
        able = np.flatnonzero(reach >= 1)
        if candidates is None or not len(able):
            return None
        if not self.pns_limited:
            return candidates.at(able[0])

        @cache
        def load(n: int) -> float:
            return self._worst(candidates.at(able[n]), self.suspects).load

        found = _descend(load, self._gentlest(candidates, able), len(able))
        if found is None:
            return None
        if thorough:
            found = 0 if load(0) <= 1 else first_true(lambda n: load(n) <= 1, 0, found)
        return candidates.at(able[found])

    def _gentlest(self, candidates: Candidates, able: Ints) -> int:
        """The place in `able` of the waveform whose ramp would stimulate least by itself."""
        bank, sampled = self.shot.protocol.scanner.pns_banks[0], np.arange(32) * (len(able) - 1) // 31
        steps = candidates.rise_times[able[sampled]] / (self.shot.raster * TICK)
        response = (bank.weights * -np.expm1(-steps[:, None, None] * bank.rates)).sum(axis=2).max(axis=1)
        amplitude = np.sqrt((candidates.demand / candidates.efficiency.clip(1e-100))[able[sampled]])
        return int(sampled[np.argmin(response * amplitude / steps)])


def _descend(load: Callable[[int], float], start: int, count: int) -> int | None:
    """A number below `count` with a load of at most 1, going downhill from `start`, or None.

    The load is taken to be convex. So the search ends once a line through two points cannot come down to 1.
    """
    best, stride = start, max(count // 16, 1)
    if start == count - 1 and start and 1 < load(start) < load(start - 1):
        return None  # the slowest ramp is the best, and it fails
    while load(best) > 1:
        sides = [n for n in (max(best - stride, 0), min(best + stride, count - 1)) if n != best]
        if (lower := next((n for n in sides if load(n) < load(best) - 1e-6), None)) is not None:
            best = lower
        elif stride == 1 or (len(sides) == 2 and 2 * load(best) - max(map(load, sides)) > 1):
            return None
        else:
            stride = max(stride // 4, 1) if len(sides) == 2 else 1
    return best


def _first_above(test: Callable[[int], bool], low: int, most: int) -> int | None:
    """The least number above `low` at which `test` holds, in growing jumps. It gives up past `most`."""
    jump = 64
    while not test(low + jump):
        low, jump = low + jump, 2 * jump
        if low > most:
            return None
    return first_true(test, low, low + jump)


def _first_below(test: Callable[[int], bool], low: int, high: int) -> int | None:
    """The least number between `low` and `high` at which `test` holds, in growing jumps down from `high`."""
    high, jump = high - 1, 2
    if high <= low or not test(high):
        return None
    while high - jump > low and test(high - jump):
        high, jump = high - jump, 3 * jump
    return first_true(test, max(high - jump, low), high)
