"""RF pulses in their blocks: sinc, hard, and for fat saturation; and their tuning to a slice."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, MS, TICK
from seqsim.designer.gradients import GradientLimits
from seqsim.timeline import RF, Block, Gradient, RFShape, Waveform

TIME_BANDWIDTH = 4.0
SELECTIVE_DURATION = 3 * MS
_HARD_DURATION = 0.4 * MS
"""Of a 90° pulse, which gives 14.7 µT."""
_FAT_PPM = -3.4
_FAT_FLIP = math.radians(92)
"""A little over 90°, because fat recovers before the excitation."""


class Selection(NamedTuple):
    """A pulse and the plateau under it."""

    rf: RF
    gradient: float  # Hz/m


class PulseBlock(NamedTuple):
    block: Block
    centre: int
    half_area: float
    """Of the slice gradient, on each side of the centre, with its sign."""


@lru_cache(maxsize=64)
def _shape(duration: int, dwell: int, time_bandwidth: float | None) -> RFShape:
    """A Hann-windowed sinc. With a time-bandwidth product of 0 it is the window alone, with None a block."""
    x = (np.arange(duration // dwell) + 0.5) * dwell / duration - 0.5
    samples = (
        np.ones_like(x) if time_bandwidth is None else np.sinc(time_bandwidth * x) * np.cos(np.pi * x) ** 2
    )
    return RFShape((samples / samples.max()).astype(complex), dwell, duration // 2)


def b1_limit(limits: GradientLimits) -> float:
    """The highest amplitude that a pulse may have, Hz. The margin covers a file's six digits."""
    return GAMMA_BAR * (limits.scanner.max_b1 or math.inf) * (1 - 1e-4)


def rf_event(shape: RFShape, amplitude: float, use: str) -> RF:
    """A refocusing pulse turns about the axis on which the spins lie, as in a CPMG train."""
    return RF(shape, amplitude, 0, phase=np.pi / 2 * (use == "refocusing"), use=use)


def _pulse(
    limits: GradientLimits, flip: float, duration: float, time_bandwidth: float | None, use: str
) -> RF:
    """As short as `duration`, or as peak B1 allows."""
    ticks = limits.ceil(duration, 2)
    while True:
        shape = _shape(ticks, limits.profile.rf_raster, time_bandwidth)
        amplitude = flip / (2 * np.pi * shape.area)
        if (excess := amplitude / b1_limit(limits)) <= 1:
            return rf_event(shape, amplitude, use)
        ticks = limits.ceil(ticks * TICK * excess, 2)


def selection(
    limits: GradientLimits, flip: float, width: float, duration: float, time_bandwidth: float, use: str
) -> Selection:
    """A thin slice that needs more gradient than there is gets a longer pulse."""
    rf = _pulse(limits, flip, max(duration, time_bandwidth / (width * limits.grad)), time_bandwidth, use)
    return Selection(rf, time_bandwidth / (rf.shape.duration * TICK * width))


def slice_pulse(limits: GradientLimits, chosen: Selection) -> PulseBlock:
    ramp, flat = limits.ramp(chosen.gradient), chosen.rf.shape.duration
    plain = rf_block(limits, chosen.rf, ramp)
    gz = Gradient.trapezoid(chosen.gradient, ramp, flat, ramp, plain.centre - flat // 2 - ramp)
    return PulseBlock(replace(plain.block, gz=gz), plain.centre, gz.area / 2)


def hard_pulse(limits: GradientLimits, flip: float, duration: float | None, use: str) -> PulseBlock:
    return rf_block(limits, _pulse(limits, flip, duration or _HARD_DURATION * flip / (np.pi / 2), None, use))


def fat_saturation(limits: GradientLimits, brief: bool = False) -> Block:
    """A pulse on the fat line, tuned in ppm so that it follows the scanner's own field.

    Its band is flat to about a fifth of the way to water, and ends before it. The brief one is a Hann window
    alone, with water near the second null of its spectrum, and has no flat top.
    """
    offset = _FAT_PPM * 1e-6 * GAMMA_BAR * limits.scanner.field_strength
    cycles, time_bandwidth = (2.85, 0.0) if brief else (4.3, 4.2)
    block = rf_block(
        limits, _pulse(limits, _FAT_FLIP, cycles / abs(offset), time_bandwidth, "saturation")
    ).block
    tuned = _tuned(block, offset)
    assert tuned.rf
    return replace(tuned, rf=replace(tuned.rf, ppm=_FAT_PPM * limits.profile.ppm_offsets))


def moved(block: Block, position: Floats) -> Block:
    """The block, with its pulse tuned to the plane through `position`, (3,) in m, if it is selective.

    Under a constant gradient that is a frequency. Under a changing one, as with VERSE, the frequency must
    follow the gradient, so the pulse gets a phase of its own at each sample.
    """
    if (rf := block.rf) is None:
        return block
    times, values = block.corners()
    detuning, shape = values @ position, rf.shape
    central = float(np.interp(rf.centre, times, detuning))
    if np.abs(detuning[(times > rf.delay) & (times < rf.end)] - central).max(initial=0) > 1e-9 * abs(central):
        instants = np.r_[shape.centre, (np.arange(len(shape.samples)) + 0.5) * shape.dwell] + rf.delay
        order = instants.argsort()
        rest = Waveform(times * TICK, detuning[:, None] - central)
        cycles = rest.moments(instants[order] * TICK).q[order.argsort(), 0]
        if np.ptp(cycles) > 1e-4:
            turned = shape.samples * np.exp(2j * np.pi * (cycles[1:] - cycles[0]))
            block = replace(block, rf=replace(rf, shape=replace(shape, samples=turned)))
    return _tuned(block, central)


def _tuned(block: Block, offset: float) -> Block:
    """Shift the frequency and keep the phase at the pulse's centre."""
    if block.rf is None or not offset:
        return block
    phase = (block.rf.phase - 2 * np.pi * offset * block.rf.shape.centre * TICK) % (2 * np.pi)
    return replace(
        block, rf=replace(block.rf, frequency=block.rf.frequency + float(offset), phase=float(phase))
    )


def rf_block(limits: GradientLimits, rf: RF, ramp: int = 0) -> PulseBlock:
    """The pulse alone, with room on each side for the dead times, or for a gradient's ramp."""
    rf = replace(rf, delay=max(limits.ceil(limits.profile.rf_dead_time * TICK), ramp))
    return PulseBlock(
        Block(rf.end + max(limits.ceil(limits.profile.rf_ringdown * TICK), ramp), rf), rf.centre, 0.0
    )
