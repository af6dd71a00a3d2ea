"""Oscillating gradients (OGSE): a cosine-like train of trapezoids on each side of the refocusing pulse.

A train has whole periods, and begins and ends with a lobe of half the area (Van, Holdsworth and Bammer 2014).
The second starts a whole number of half periods after the first, with the sign that continues its oscillation
(Baron and Beaulieu 2014). Times are ticks from the excitation's centre.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqsim.checks.acoustics import inside
from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InfeasibleError, InputError
from seqsim.core.units import MS, TICK, ticks
from seqsim.designer.encoding import Candidates, Encoding, FixedTimes, Request, Window
from seqsim.designer.excitation import Preparation, PulseTiming
from seqsim.designer.lobes import Annotation, Lobe, ShotTiming, side_by_side
from seqsim.designer.protocol import Protocol
from seqsim.parts.trapezoids import Trapezoids, at_full_slew
from seqsim.parts.two_parts import place_across, require_one_refocusing

_SLOWEST_RAMP = ticks(10 * MS)
_RAMP_STEP = 1.03
"""The ratio of neighbours among the ramps that are offered under a PNS limit."""
_LINEAR = np.ones((1, 1))


@dataclass(frozen=True)
class Oscillating(Encoding):
    """Each shell plays as many periods as its windows hold."""

    frequencies: tuple[float, ...]
    """In Hz, one for each shape. 0 stands for plain lobes."""

    name = "oscillating"

    def waveform(self, windows: Sequence[Window], system: Any) -> tuple[Floats, Floats] | None:
        """The trains of the highest frequency that ramp to full amplitude. The solver takes `_candidates`."""
        highest = max(self.frequencies)
        return at_full_slew(
            windows, system, lambda pulses, ramp, raster: _trains(pulses, highest, ramp, raster)
        )

    def _candidates(self, pulses: PulseTiming, request: Request) -> Candidates:
        """In one candidate, all shells have the same ramp, as far as their periods allow."""
        ramps, loads = self._ramps(request), (request.weights**2).max(axis=1)
        shells = [
            _trains(pulses, frequency, ramps, request.limits.raster)
            if frequency
            else _plain_lobes(pulses, ramps, request)
            for frequency in self.frequencies
        ]
        fit = np.flatnonzero(np.all([shell.efficiency > 0 for shell in shells], axis=0))
        shapes = request.shapes if len(shells) > 1 else np.zeros(len(loads))
        demands = np.array([[loads[shapes == n].max(initial=1e-60)] for n in range(len(shells))])
        amplitudes = np.sqrt(demands / [shell.efficiency[fit] for shell in shells])
        slew = (amplitudes / [shell.rise_times[fit] for shell in shells]).max(axis=0)
        amplitude, efficiency = amplitudes.max(axis=0), shells[0].efficiency[fit]
        return Candidates(
            efficiency,
            amplitude / slew,
            amplitude**2 * efficiency,
            lambda n: side_by_side([shell.at(fit[n]) for shell in shells]),
        )

    def _ramps(self, request: Request) -> Ints:
        limits, lowest = request.limits, min(self.frequencies)
        ramps = np.arange(limits.raster, limits.ramp(limits.grad) + 1, limits.raster)
        slowest = min(ticks(1 / 6 / lowest), _SLOWEST_RAMP) if lowest else _SLOWEST_RAMP
        if request.slow_ramps:
            count = np.ceil(np.log(slowest / ramps[-1]) / np.log(_RAMP_STEP))
            slower = ramps[-1] / limits.raster * _RAMP_STEP ** np.arange(1, count + 1)
            ramps = np.union1d(ramps, np.ceil(slower).astype(int) * limits.raster)
        return np.asarray(ramps[: np.searchsorted(ramps, slowest) + 1])

    def _require_suited(self, protocol: Protocol, preparation: Preparation) -> None:
        super()._require_suited(protocol, preparation)
        require_one_refocusing(preparation, "an oscillating waveform")
        if preparation.storage is not None:
            raise InputError(
                "an oscillating waveform gains nothing from a stimulated echo: it leaves no q to store, and "
                "the mixing time would split its spectrum. Use preparation = 'spin-echo'."
            )
        bands = protocol.scanner.acoustic_bands
        for frequency in filter(None, self.frequencies):
            both = np.array([frequency, played_frequency(frequency, preparation.raster)])
            if band := next((band for band in bands if inside(both, band).any()), None):
                free = " or ".join(
                    f"{each:g}" for each in _nearest_free(frequency, bands, preparation.raster)
                )
                raise InfeasibleError(
                    f"frequency_Hz = {frequency:g} lies in the forbidden acoustic band of {band[0]:g} to "
                    f"{band[1]:g} Hz. The nearest that works: frequency_Hz = {free}."
                )


def played_frequency(frequency: float, raster: int) -> float:
    """The nearest frequency in Hz whose half period lies on a raster of this many ticks."""
    return 0.5 / (_half_period(frequency, raster) * TICK)


def _half_period(frequency: float, raster: int) -> int:
    return round(0.5 / frequency / TICK / raster) * raster


def _nearest_free(frequency: float, bands: Sequence[tuple[float, float]], raster: int) -> list[int]:
    """The nearest whole numbers of Hz below and above that play outside all bands."""

    def free(each: int) -> bool:
        both = np.array([each, played_frequency(each, raster)])
        return not any(inside(both, band).any() for band in bands)

    sides = range(int(frequency), 0, -1), range(int(frequency) + 1, 2001)
    return [found for side in sides if (found := next(filter(free, side), None))]


def _plain_lobes(pulses: PulseTiming, ramps: Ints, request: Request) -> Candidates:
    """Trapezoids with the ramps nearest to these."""
    every = Trapezoids()._candidates(pulses, request._replace(fixed=FixedTimes()))
    own = np.searchsorted(every.rise_times, (ramps - 1) * TICK).clip(max=len(every.rise_times) - 1)
    return Candidates(every.efficiency[own], every.rise_times[own], 0, lambda n: every.at(own[n]))


def _trains(pulses: PulseTiming, frequency: float, ramps: Ints, raster: int) -> Candidates:
    """For each ramp, the two longest equal trains that fit, as close together as their phase allows."""
    (one, two), half = pulses.gaps, _half_period(frequency, raster)
    # An end lobe lasts (half + ramp) / 2. That must lie on the raster, and hold two ramps.
    slowest = half - 2 * raster * -(-half // (3 * raster))
    ramp = np.minimum(ramps + (half + ramps) % (2 * raster), slowest)
    between = -(-(two.start - one.stop + ramp) // half)  # half periods from one oscillation to the other
    room = np.minimum(min(one.length, two.length) - ramp, (two.stop - one.start - between * half - ramp) // 2)
    periods = np.maximum(room // (2 * half), 0)
    efficiency = (periods > 0) * 2 * _train_efficiency(periods, half * TICK, ramp * TICK)

    def at(n: int) -> ShotTiming:
        rise, count, odd = int(ramp[n]), int(periods[n]), int(between[n]) % 2
        length, apart = 2 * count * half + rise, (2 * count + int(between[n])) * half
        first = place_across(one, two, length, apart - length, length, raster)
        assert first is not None
        crossings = (half + rise) // 2 + half * np.arange(2 * count)
        times = np.r_[0, rise, (crossings[:, None] + [-rise, rise]).ravel(), length - rise, length]
        values = np.r_[0, np.repeat((-1.0) ** np.arange(2 * count + 1), 2), 0]
        times, distinct = np.unique(times, return_index=True)  # an end lobe may have no plateau
        train = Lobe(first, tuple(times.tolist()), values[distinct, None])
        # The pulse reverses the second train's effect, and so does an odd number of half periods.
        lobes = train, train._replace(start=first + apart, sign=1 if odd else -1)
        mark = Annotation(f"{count} period{'s' * (count > 1)}", first + rise // 2, 2 * count * half, 1)
        return ShotTiming(pulses, lobes, float(efficiency[n]), _LINEAR, rise, annotations=(mark,))

    return Candidates(efficiency, ramp * TICK, 0, at)


def _train_efficiency(periods: Ints, half: float, ramp: Floats) -> Floats:
    """The b of one train over the square of its amplitude in Hz/m. Times are in s.

    In each quarter period, q is a straight line and then the top of a parabola. Each end adds a ramp.
    """
    top = (half - ramp) / 2
    quarter = (half / 2 - ramp) ** 3 / 3 + top**2 * ramp - top * ramp**2 / 3 + ramp**3 / 20
    return np.asarray((2 * np.pi) ** 2 * (4 * periods * quarter + ramp**3 / 60))
