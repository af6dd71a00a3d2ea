"""The line-scan readout: dephase the echo, store one slice, and recall it line by line.

This is the single-shot STEAM readout of Finsterbusch and Frahm 2000. The line gradient has no rewinder:
the echo is dephased by the same area before it is stored, so the line gradient itself rephases it. That
area also spoils the line pulse's own FID, and saves the rewinder's time in every line.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from seqsim.core.errors import InfeasibleError
from seqsim.core.keys import AnyCase, KeyTable, Number, milliseconds
from seqsim.core.units import MS, TICK
from seqsim.designer import pulses
from seqsim.designer.context import Context
from seqsim.designer.formulas import best_line_readout
from seqsim.designer.gradients import GradientLimits, pause
from seqsim.designer.protocol import Geometry, Order, played_order
from seqsim.designer.readout import ReadoutBlocks
from seqsim.parts.groups import flip_back_pulse
from seqsim.parts.keyed import KeyedReadout
from seqsim.timeline import ADC, Block, Gradient, Label

_LINE_PULSE = 1.6 * MS
_SPOILING_CYCLES = 2.0
"""Across the slice, on each side of a line pulse."""
_LEAST_SPOILING = 0.6
"""Of a readout's width in k. Less than half of it would leave the FID's centre in the window."""


class LineScanKeys(KeyTable):
    """The keys of a line scan under [readout]."""

    readout_ms: Annotated[Number, milliseconds(0.2, 200)] | None = None
    """Line scans only: the time for which a line is read. By default that with the best SNR in the last
    line."""
    line_spacing_ms: Annotated[Number, milliseconds(0.5, 2000)] | None = None
    """Line scans only: the time from one line to the next. By default the shortest."""
    line_order: Annotated[Order, AnyCase] = "sequential"
    """Line scans only: the order in which the lines are read."""


class LinePulseKeys(KeyTable):
    """The keys of a line scan under [pulses]."""

    line_ms: Annotated[Number, milliseconds(0.05, 50)] | None = None
    """Line scans only: the length of the pulse that selects each line. By default the solver chooses it."""


@dataclass(frozen=True)
class LineScan(KeyedReadout):
    """The readout of `kind = "line-scan"`: one stimulated echo for each row of the image."""

    keys: LineScanKeys
    pulse_keys: LinePulseKeys
    oversampling: float

    name = "line-scan"
    table = LineScanKeys
    usual_oversampling = 2
    usual_fat_saturation = False
    _spoiler_signs = (1, -1, -1)
    _scans_lines = True

    def blocks(self, context: Context) -> ReadoutBlocks:
        """Make the blocks that store the slice, and then recall and read each line."""
        return _blocks(self, context)


def _blocks(readout: LineScan, context: Context) -> ReadoutBlocks:
    protocol, train_limits, limits = context._protocol, context._limits, context._other_limits
    geometry, lines = protocol.geometry, protocol.geometry.matrix[1]
    duration = readout.pulse_keys.line_ms * MS if readout.pulse_keys.line_ms else _LINE_PULSE
    line = pulses.selection(
        train_limits, np.pi / 2, geometry.pixel[1], duration, pulses.TIME_BANDWIDTH, "excitation"
    )
    best = best_line_readout(lines, protocol.target.t1, protocol.target.t2)
    read, gap = _fit_line(readout, geometry, train_limits, line, best)
    selects, stored = _line_blocks(geometry, train_limits, line, gap)
    spacing = selects[0].duration + read.duration
    assert read.gx and read.adc
    stored[0] += read.gx.area / 2
    flip_back = flip_back_pulse(protocol, limits)
    dephase = limits.trapezoids([stored[0], stored[1], stored[2] - flip_back.half_area])
    recall = spacing // 2
    wait = recall - dephase.duration - flip_back.centre
    # Along z the spoiler outweighs a selective pulse's crushers, or the one after a stimulated echo's recall.
    recalled = protocol.pulse_design.slr and "recall" in getattr(protocol.excitation, "later", ())
    blocks = [
        dephase,
        *pause(max(wait, 0)),
        flip_back.block,
        context._spoiler((1, 1, 1 + (protocol.selective or recalled)), hurried=True),
    ]
    for turn, number in enumerate(played_order(lines, readout.keys.line_order)):
        y = (number - lines // 2) * geometry.pixel[1]
        blocks += [
            pulses.moved(selects[turn % 2], np.array([0, y, 0])),
            replace(read, labels=(Label("LIN", number),)),
        ]
    sampling = read.adc.count * read.adc.dwell * TICK
    facts = {
        "readout_ms": sampling / MS,
        "best_readout_ms": best / MS,
        "line_spacing_ms": spacing * TICK / MS,
        "te_ste_ms": 2 * recall * TICK / MS,
        "samples_per_echo": read.adc.count,
        "dwell_us": read.adc.dwell / 1e3,
    }
    # With very short lines the dephasing has to begin before the spin echo.
    return ReadoutBlocks([blocks], max(-wait, 0) * TICK, facts=facts)


def _fit_line(
    readout: LineScan, geometry: Geometry, limits: GradientLimits, line: pulses.Selection, best: float
) -> tuple[Block, int]:
    """The readout block, and the gap on each side of the line pulse."""
    keys, width = readout.keys, 1 / geometry.pixel[0]
    asked = keys.readout_ms and keys.readout_ms * MS

    def gap_for(area: float) -> int:
        ramp, flat = limits.shortest_trapezoid(area)
        dead = max(limits.profile.rf_dead_time, limits.profile.rf_ringdown)
        return max(2 * ramp + flat, limits.ramp(line.gradient), limits.ceil(dead * TICK))

    if keys.line_spacing_ms is None:
        read = _read_block(readout, geometry, limits, asked or best)
        return read, gap_for(max(width, _SPOILING_CYCLES / geometry.thickness))
    spacing = limits.round(keys.line_spacing_ms * MS, 2)
    overhead = line.rf.shape.duration + 2 * gap_for(_LEAST_SPOILING * width)
    read = _read_block(readout, geometry, limits, asked or best)
    while asked is None and read.duration + overhead > spacing and best > 1 * MS:
        best *= 0.98
        read = _read_block(readout, geometry, limits, best)
    if read.duration + overhead > spacing:
        raise InfeasibleError(
            f"line_spacing_ms = {spacing * TICK / MS:g} cannot hold a readout of "
            f"{read.duration * TICK / MS:g} ms with ramps, and the {overhead * TICK / MS:g} ms that the line "
            "pulse and its spoilers need at this slew rate. The shortest that works is "
            f"line_spacing_ms = {(read.duration + overhead) * TICK / MS:g}."
        )
    return read, (spacing - read.duration - line.rf.shape.duration) // 2


def _read_block(readout: LineScan, geometry: Geometry, limits: GradientLimits, duration: float) -> Block:
    """The sample count and dwell whose product comes nearest to `duration`."""
    profile = limits.profile
    divisor = math.lcm(profile.sample_divisor, 2)
    least = math.ceil(geometry.matrix[0] * readout.oversampling / divisor)
    counts = divisor * np.arange(least, least + least // 4 + 8)
    dwells = (
        np.rint(duration / TICK / counts / profile.dwell_raster).clip(1).astype(int) * profile.dwell_raster
    )
    error = np.abs(counts * dwells * TICK / duration - 1).clip(5e-4) + (
        counts * dwells % (2 * profile.rf_raster) > 0
    )
    count, dwell = int(counts[error.argmin()]), int(dwells[error.argmin()])
    amplitude = 1 / (geometry.pixel[0] * count * dwell * TICK)
    if amplitude > limits.grad:
        shortest = 1.01 / (geometry.pixel[0] * limits.grad)
        raise InfeasibleError(
            f"A readout of {duration / MS:g} ms needs more than the gradient limit. "
            f"The shortest that works is readout_ms = {math.ceil(shortest / MS * 100) / 100:g}."
        )
    ramp, flat = (
        max(limits.ramp(amplitude), limits.ceil(profile.adc_dead_time * TICK)),
        limits.ceil(count * dwell * TICK, 2),
    )
    adc = ADC(count, dwell, ramp + (flat - count * dwell) // 2 // profile.rf_raster * profile.rf_raster)
    return Block(2 * ramp + flat, gx=Gradient.trapezoid(amplitude, ramp, flat, ramp), adc=adc)


def _line_blocks(
    geometry: Geometry, limits: GradientLimits, line: pulses.Selection, gap: int
) -> tuple[list[Block], list[float]]:
    """The line pulse between its spoilers, and the areas that follow its centre.

    Along z the two spoilers have opposite signs, so that a pulse cannot refocus its neighbour's echo. Along x
    the first one alternates between the two blocks, so that no later pulse can either.
    """
    pulse = line.rf.shape.duration
    ramp, flat, most = limits.largest_trapezoid(gap)
    x, z = min(most, 1 / geometry.pixel[0]), min(most, _SPOILING_CYCLES / geometry.thickness)
    corners = (0, ramp, ramp + flat, gap) if flat else (0, ramp, gap)
    lobe = (0, 1, 1, 0) if flat else (0, 1, 0)
    times = (*corners, *(gap + pulse + time for time in corners))
    alike, opposed = lobe * 2, (*(-value for value in lobe), *lobe)
    gz = Gradient.through(times, opposed, z / ((ramp + flat) * TICK))
    rise = limits.ramp(line.gradient)
    hold = min(gap - rise, pulse // (2 * limits.raster) * limits.raster)
    gy = Gradient.trapezoid(line.gradient, rise, pulse + hold, rise, gap - rise)
    y = line.gradient * (pulse / 2 + hold + rise / 2) * TICK
    spoilers = (Gradient.through(times, shape, x / ((ramp + flat) * TICK)) for shape in (alike, opposed))
    return [Block(pulse + 2 * gap, replace(line.rf, delay=gap), gx, gy, gz) for gx in spoilers], [x, y, z]
