"""The spiral readout: interleaves that run outwards from the echo, each under one ADC event."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.errors import InfeasibleError, InputError
from seqsim.core.units import GAMMA_BAR, MS, MT_M, TICK, US, ticks
from seqsim.designer.context import Context
from seqsim.designer.readout import ReadoutBlocks
from seqsim.hardware.scanner import Profile, Scanner
from seqsim.parts.keyed import ImageKeys, KeyedReadout
from seqsim.parts.spiral_arm import Arm
from seqsim.timeline import ADC, Block, Gradient, GradientShape

_SEGMENT = 500
"""The samples in one segment of a Siemens ADC event. At any dwell, they last whole gradient raster steps."""
_SHORTEST_DWELL = ticks(1 * US)
_LONGEST_ARM = 0.5  # s
_SLEW_MARGIN = 0.999
"""For the rounding of a shape's samples in the file."""


@dataclass(frozen=True)
class Spiral(KeyedReadout):
    keys: ImageKeys
    pulse_keys: Any
    oversampling: float

    name = "se-spiral"
    table = ImageKeys
    usual_oversampling = 1.25
    usual_fat_saturation = True

    def blocks(self, context: Context) -> ReadoutBlocks:
        """Shots × acceleration arms fill k-space. The reference plays all, and an image every so many."""
        protocol, limits, skip = context._protocol, context._limits, self.keys.acceleration
        scanner, pixel, count = limits.scanner, np.array(protocol.geometry.pixel), self.keys.shots * skip
        if count > (most := max(context.matrix) // 2) or min(context.matrix) < 2:
            raise InputError(
                f"{protocol.name}: a spiral needs at least 2 pixels along both axes, and 2 along the longer "
                f"one for each arm. Shots × acceleration is {count}, and this matrix allows {most}."
            )
        # The limits hold for the length of the gradient vector, so a turned frame need not lower them.
        slew = limits.slew * scanner.grad_limit / limits.grad
        spaced = ((0.5 / high, 0.5 / low) for low, high in scanner.forbidden_spacings)
        bands = (*scanner.acoustic_bands, *spaced)
        arm = Arm(0.5 / pixel.min(), max(context.matrix) / 2 / count, scanner.grad_limit, slew, bands)
        # The receiver's band holds the field of view where it lies, so the ADC needs no phase modulation.
        shares = pixel.min() / pixel
        width = float(max(shares * context.fov) + 2 * np.linalg.norm(protocol.frame._in_plane_centre))
        played = _played(arm, count, tuple(shares.tolist()), width * self.oversampling, scanner.profile)
        return ReadoutBlocks(
            played.arms[::skip],
            played.start * TICK,
            reference=played.arms if skip > 1 else (),
            facts=played.facts,
        )

    def _definitions(self, scanner: Scanner) -> dict[str, str]:
        return {"MaxAdcSegmentLength": str(_SEGMENT)} if scanner.profile.segment_samples else {}


class _Played(NamedTuple):
    """The blocks of each arm, the tick at which they leave the centre, and the numbers for reports."""

    arms: list[tuple[Block]]
    start: int
    facts: dict[str, float]


@lru_cache(maxsize=128)
def _played(arm: Arm, count: int, shares: tuple[float, ...], width: float, profile: Profile) -> _Played:
    """Put `count` turned copies of an arm on the raster, with x and y scaled by their `shares`.

    Neighbouring samples lie at most 1 / `width` apart, with `width` in m.
    """
    raster, shortest = profile.raster, max(_SHORTEST_DWELL, profile.dwell_raster)
    start, step = -(-profile.adc_dead_time // raster) * raster, raster * TICK
    grad, slew = min(arm.grad, 1 / (width * shortest * TICK)), _SLEW_MARGIN * arm.slew
    arm = replace(arm, grad=grad, slew=slew)
    _require_brief(arm)
    adc = _adc(arm, max(int(1 / (width * arm.peak * TICK)), shortest), shortest, start, profile)
    steps = -(-adc.count * adc.dwell // raster)
    arm = arm.lasting(steps * step)
    while True:
        gradient = np.diff(arm.k(np.arange(steps + 1) * step)) / step
        excess = float(np.abs(np.diff(gradient, prepend=-gradient[0])).max()) / (slew * step)
        if excess <= 1:
            break
        arm = replace(arm, slew=_SLEW_MARGIN * arm.slew / excess)
    falling = max(math.ceil(abs(gradient[-1]) / (slew * step)), start // raster)
    ramp = gradient[-1] * np.arange(falling - 0.5, 0, -1) / (falling + 0.5)
    whole = np.concatenate([np.zeros(start // raster), gradient, ramp])
    facts = {
        "readout_ms": adc.count * adc.dwell * TICK / MS,
        "turns": arm.turns,
        "samples_per_shot": adc.count,
        "dwell_us": adc.dwell / 1e3,
        "peak_gradient_mT_m": float(np.abs(gradient).max()) / GAMMA_BAR / MT_M,
        "peak_slew_T_m_s": excess * slew / GAMMA_BAR,
        "last_frequency_Hz": arm.frequency(steps * step),
    }
    turned = (whole * np.exp(2j * np.pi * n / count) for n in range(count))
    return _Played(
        [(_block(each, shares, raster, adc),) for each in turned],
        start,
        {key: round(value, 6) for key, value in facts.items()},
    )


def _require_brief(arm: Arm) -> None:
    if arm.duration > _LONGEST_ARM:
        banded = replace(arm, bands=()).duration <= _LONGEST_ARM
        cause = "below the forbidden bands" if banded else "within the gradient limits"
        raise InfeasibleError(
            f"A spiral arm would last {arm.duration / MS:.0f} ms {cause}, and the most is "
            f"{_LONGEST_ARM / MS:g} ms. Use {math.ceil(arm.duration / _LONGEST_ARM)} times as many shots, "
            "or a smaller matrix."
        )


def _adc(arm: Arm, longest: int, shortest: int, delay: int, profile: Profile) -> ADC:
    """An event that just outlasts the arm, with a dwell from `shortest` to `longest` ticks."""
    duration, unit = arm.duration / TICK, profile.dwell_raster
    longest = longest // unit * unit
    if not profile.segment_samples:
        return ADC(
            math.ceil(duration / longest / profile.sample_divisor) * profile.sample_divisor, longest, delay
        )
    fewest = math.ceil(duration / longest / _SEGMENT)
    if fewest > profile.most_segments:
        raise InfeasibleError(
            f"A spiral arm would take {fewest * _SEGMENT} samples, and an ADC event holds "
            f"{profile.most_segments} segments of {_SEGMENT}. "
            f"Use {math.ceil(fewest / profile.most_segments)} times as many shots, or less oversampling."
        )
    counts = (n * _SEGMENT for n in range(fewest, min(fewest + fewest // 4, profile.most_segments) + 1))
    events = (ADC(n, max(math.ceil(duration / n / unit) * unit, shortest), delay) for n in counts)
    return min(events, key=lambda adc: adc.end)


def _block(gradient: Complexes, shares: tuple[float, ...], raster: int, adc: ADC) -> Block:
    """`gradient` is Gx + i Gy in Hz/m, at the middle of each raster step of the block."""
    duration = len(gradient) * raster
    times = np.r_[0, np.arange(raster // 2, duration, raster), duration]

    def axis(values: Floats) -> Gradient:
        peak = float(np.abs(values).max())
        return Gradient(GradientShape(times, np.r_[0, values / peak, 0], sampled=True), peak)

    return Block(duration, None, axis(shares[0] * gradient.real), axis(shares[1] * gradient.imag), None, adc)
