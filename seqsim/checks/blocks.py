"""Checks that look at one block, or at the joint between two.

`number` is a block's number in the file, from 1. A `limit` of None is not known.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from seqsim.checks.findings import Fault
from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, MT_M, TICK, US, ticks
from seqsim.hardware.scanner import Profile
from seqsim.timeline import Block, Timeline

_PER_US = TICK / US
_ADC_DELAY_RASTER = ticks(US)
"""That of the file format, which both vendors can play."""
_HZ_PER_MT = GAMMA_BAR * MT_M
_USUAL_STEP = 200 * 10 * US * GAMMA_BAR
"""Hz/m: the step that counts as a jump when no scanner is given, one raster step at 200 T/m/s."""


def first_played(timeline: Timeline) -> list[tuple[int, Block]]:
    """List the blocks that differ in more than their labels, each with the number where it first plays."""
    indices, positions = np.unique(timeline.order, return_index=True)
    firsts: dict[object, tuple[int, Block]] = {}
    for position, index in sorted(zip(positions.tolist(), indices.tolist(), strict=True)):
        block = timeline.blocks[index]
        firsts.setdefault((block.duration, block.rf, block.gradients, block.adc), (position + 1, block))
    return list(firsts.values())


def raster_faults(number: int, block: Block, profile: Profile) -> Iterator[Fault]:
    """Find the times of a block that are not on the profile's rasters, with the nearest that are."""
    times = [("the duration", block.duration, profile.raster)]
    if block.rf:
        times += [("the RF delay", block.rf.delay, profile.rf_raster)]
        times += [("the RF dwell", block.rf.shape.dwell, profile.rf_raster)]
    if block.adc:
        times += [("the ADC delay", block.adc.delay, _ADC_DELAY_RASTER)]
        times += [("the ADC dwell", block.adc.dwell, profile.dwell_raster)]
    for axis, gradient in zip("xyz", block.gradients, strict=True):
        if gradient:
            corners = gradient.shape.times[[0, -1]] if gradient.shape.sampled else gradient.shape.times
            times += [
                (f"a corner of G{axis}", t, profile.raster) for t in (corners + gradient.delay).tolist()
            ]
    for what, time, raster in times:
        if time % raster:
            yield Fault(number, what, time * _PER_US, round(time / raster) * raster * _PER_US, "µs")


def dead_time_faults(number: int, block: Block, profile: Profile) -> Iterator[Fault]:
    """Find a pulse or an ADC event that is too near the ends of its block, as Pulseq's timing check does."""
    gaps = []
    if block.rf:
        gaps += [("the time before the RF pulse", block.rf.delay, profile.rf_dead_time)]
        gaps += [("the time after the RF pulse", block.duration - block.rf.end, profile.rf_ringdown)]
    if block.adc:
        gaps += [("the time before the ADC", block.adc.delay, profile.adc_dead_time)]
        gaps += [("the time after the ADC", block.duration - block.adc.end, profile.adc_dead_time)]
    for what, gap, least in gaps:
        if gap < least:
            yield Fault(number, what, gap * _PER_US, least * _PER_US, "µs")


def gradient_peaks(number: int, block: Block, limit: float | None) -> Iterator[Fault]:
    """Measure the highest gradient on each axis, in mT/m. `limit` is in T/m."""
    for axis, peak in zip("xyz", np.abs(block.corners()[1]).max(axis=0).tolist(), strict=True):
        yield Fault(number, f"G{axis}", peak / _HZ_PER_MT, (limit or math.nan) / MT_M, "mT/m")


def slew_peaks(number: int, block: Block, limit: float | None) -> Iterator[Fault]:
    """Measure the highest slew rate on each axis, in T/m/s like `limit`."""
    times, values = block.corners()
    slews = np.abs(np.diff(values, axis=0) / (np.diff(times)[:, None] * TICK)).max(axis=0, initial=0)
    for axis, peak in zip("xyz", slews.tolist(), strict=True):
        yield Fault(number, f"the slew rate of G{axis}", peak / GAMMA_BAR, limit or math.nan, "T/m/s")


def b1_peaks(number: int, block: Block, limit: float | None) -> Iterator[Fault]:
    """Measure the peak of a block's pulse, in µT. `limit` is in T."""
    if block.rf:
        peak = abs(block.rf.amplitude) * block.rf.shape.peak / GAMMA_BAR
        yield Fault(number, "peak B1", peak * 1e6, (limit or math.nan) * 1e6, "µT")


def gradient_ends(blocks: Sequence[Block]) -> Floats:
    """Return the gradient at the start and at the end of each block, (blocks, 2, 3) in Hz/m."""
    return np.array([block.corners()[1][[0, -1]] for block in blocks])


def continuity_faults(timeline: Timeline, step: float | None) -> Iterator[Fault]:
    """Find gradients that jump by more than `step` Hz/m between two blocks, or at the sequence's ends."""
    blocks, ids = timeline.structure
    positions = np.flatnonzero(np.diff(timeline.starts))
    ends = np.concatenate([gradient_ends(blocks), np.zeros((1, 2, 3))])
    chain = np.concatenate([[len(blocks)], ids[positions], [len(blocks)]]).astype(np.int64)
    _, joints = np.unique(chain[:-1] * len(ends) + chain[1:], return_index=True)
    jumps = np.abs(ends[chain[joints + 1], 0] - ends[chain[joints], 1])
    step = step or _USUAL_STEP
    for joint, axis in np.argwhere(jumps > step * (1 + 1e-6)).tolist():
        at_end = joints[joint] == len(positions)
        number = int(positions[joints[joint] - at_end]) + 1
        what = f"the jump of G{'xyz'[axis]} at its {'end' if at_end else 'start'}"
        yield Fault(number, what, float(jumps[joint, axis]) / _HZ_PER_MT, step / _HZ_PER_MT, "mT/m")
