"""Trapezoidal diffusion lobes, whose b is known in closed form for all ramp times at once.

Times are ticks from the excitation's centre.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.units import GAMMA_BAR, MS, TICK, ticks
from seqsim.designer.encoding import Candidates, Encoding, FixedTimes, Request, Window
from seqsim.designer.excitation import Gap, Preparation, PulseTiming
from seqsim.designer.formulas import stejskal_tanner_b, te_min
from seqsim.designer.lobes import Annotation, Lobe, ShotTiming
from seqsim.designer.protocol import Protocol

_SLOWEST_RAMP = ticks(10 * MS)
_TRAPEZOID = np.array([[0.0], [1], [1], [0]])
_LINEAR = np.ones((1, 1))


@dataclass(frozen=True)
class Trapezoids(Encoding):
    """Two equal lobes around one refocusing (PGSE or STEAM), or four around two."""

    name = "trapezoid"

    def waveform(self, windows: Sequence[Window], system: Any) -> tuple[Floats, Floats] | None:
        """The longest lobes that ramp to full amplitude. The solver takes `_candidates` instead."""
        return at_full_slew(
            windows, system, lambda pulses, ramp, raster: _lobes(pulses, ramp, FixedTimes(), raster, 1.0)
        )

    def _candidates(self, pulses: PulseTiming, request: Request) -> Candidates:
        limits = request.limits
        longest = max(limits.ramp(limits.grad), _SLOWEST_RAMP * request.slow_ramps)
        ramps = np.arange(limits.raster, longest + 1, limits.raster)
        return _lobes(pulses, ramps, request.fixed, limits.raster, _demand(request))

    def _closed_form_te(self, preparation: Preparation, request: Request) -> float | None:
        """Kingsley's cubic holds for one refocusing pulse."""
        if preparation.refocusings != 1 or preparation.storage is not None:
            return None
        return te_min(_demand(request), request.limits.scanner.max_grad, preparation.intervals)

    def _require_suited(self, protocol: Protocol, preparation: Preparation) -> None:
        name, count = preparation.excitation.name, preparation.refocusings
        if count not in (1, 2):
            raise InputError(f"trapezoids need one or two refocusing pulses, and {name} has {count}.")
        if count == 2 and (protocol.timing.small_delta or protocol.timing.big_delta):
            raise InputError(f"the four lobes of '{name}' follow from TE, so δ and Δ cannot be fixed.")
        if count == 2 and protocol.diffusion.refocus:
            raise InputError(f"the lobes of '{name}' add up to 0 and cannot crush, so 'refocus' is out.")


def at_full_slew(
    windows: Sequence[Window], system: Any, offer: Callable[[PulseTiming, Ints, int], Candidates]
) -> tuple[Floats, Floats] | None:
    """What `Encoding.waveform` returns, from a closed form that takes the pulses, ramps and the raster."""
    raster = ticks(system.grad_raster_time)
    gaps = tuple(Gap(ticks(start), ticks(stop), sign) for start, stop, sign in windows)
    ramp = np.ceil([system.max_grad / system.max_slew / system.grad_raster_time]).astype(int) * raster
    found = offer(PulseTiming(0, 0, (), gaps, None), ramp, raster)
    if not found.efficiency[0]:
        return None
    lobes = found.at(0).lobes
    times = np.concatenate([np.add(lobe.start, lobe.times) for lobe in lobes]) * TICK
    return times, np.concatenate([lobe.sign * lobe.values[:, 0] for lobe in lobes])


def _demand(request: Request) -> float:
    """The most b that one axis has to give. Limits are per axis, so oblique directions ask for less."""
    return float((request.weights**2).max())


def _lobes(pulses: PulseTiming, ramp: Ints, fixed: FixedTimes, raster: int, demand: float) -> Candidates:
    if len(pulses.gaps) == 2:
        return _two_lobes(pulses, ramp, fixed, raster, demand)
    return _four_lobes(pulses, ramp, raster, demand)


def _lobe(start: int, length: int, ramp: int, sign: int = 1) -> Lobe:
    return Lobe(start, (0, ramp, length - ramp, length), _TRAPEZOID, sign)


def _pair(length: Any, separation: Any, ramp: Ints) -> Any:
    """The efficiency of two equal lobes."""
    return stejskal_tanner_b(1 / GAMMA_BAR, (length - ramp) * TICK, separation * TICK, ramp * TICK)


def _two_lobes(pulses: PulseTiming, ramp: Ints, fixed: FixedTimes, raster: int, demand: float) -> Candidates:
    """Free lobes are as long as the shorter window, and as far apart as they can be.

    A fixed Δ is centred on the pulses. It lengthens a free mixing time if it must, which costs no TE.
    """
    one, two = pulses.gaps
    window, between, zeros = min(one.length, two.length), two.start - one.stop, np.zeros_like(ramp)
    if fixed.big_delta is not None:
        window = min(window, fixed.big_delta - between)
    length = window + zeros if fixed.small_delta is None else fixed.small_delta + ramp
    widest, extra = two.stop - one.start - length, zeros
    if pulses.storage is not None and fixed.mixing is None and fixed.big_delta is not None:
        extra = np.maximum(fixed.big_delta - widest, 0)
    separation = widest if fixed.big_delta is None else fixed.big_delta + zeros
    slack = widest + extra - separation
    centred = one.stop - length - (separation - length - between - extra) // (2 * raster) * raster
    first = np.clip(centred, one.start, one.start + slack)
    efficiency = ((length <= window) & (length >= 2 * ramp) & (slack >= 0)) * _pair(length, separation, ramp)

    def at(n: int) -> ShotTiming:
        start, whole, rise, big, more = (int(array[n]) for array in (first, length, ramp, separation, extra))
        lobes, small = (_lobe(start, whole, rise), _lobe(start + big, whole, rise)), whole - rise
        marks = Annotation("Δ", start, big, 1), *(Annotation("δ", lobe.start, small, 2) for lobe in lobes)
        return ShotTiming(
            pulses.stretched(more), lobes, float(efficiency[n]), _LINEAR, rise, small, big, marks
        )

    return Candidates(efficiency, ramp * TICK, demand, at)


def _four_lobes(pulses: PulseTiming, ramp: Ints, raster: int, demand: float) -> Candidates:
    """Two equal outer and two equal inner lobes, after Reese et al. 2003.

    As played they add up to no area, which cancels slow eddy currents. δ is the sum of an outer and an
    inner lobe, and Δ lies between the centres of area of the two pairs.
    """
    one, two, three = pulses.gaps
    outer, inner = min(one.length, three.length), two.length // (2 * raster) * raster
    starts = one.start, two.start, two.stop - inner, three.stop - outer
    wide, narrow = starts[3] - starts[0], starts[2] - starts[1]
    cross = 2 * (2 * np.pi) ** 2 * ((outer - ramp) * TICK) * ((inner - ramp) * TICK) * narrow * TICK
    efficiency = (min(outer, inner) >= 2 * ramp) * (
        _pair(outer, wide, ramp) + _pair(inner, narrow, ramp) + cross
    )

    def at(n: int) -> ShotTiming:
        rise = int(ramp[n])
        lobes = tuple(
            map(_lobe, starts, (outer, inner, inner, outer), [rise] * 4, (1, -1, 1, -1), strict=True)
        )
        small = outer + inner - 2 * rise
        big = round((outer - rise) / small * wide + (inner - rise) / small * narrow)
        marks = tuple(
            Annotation(f"δ{'₁₂₃₄'[k]}", lobe.start, lobe.length - rise, 1 + k % 2)
            for k, lobe in enumerate(lobes)
        )
        return ShotTiming(pulses, lobes, float(efficiency[n]), _LINEAR, rise, small, big, marks)

    return Candidates(efficiency, ramp * TICK, demand, at)
