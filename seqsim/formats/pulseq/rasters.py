"""The four raster times that a `.seq` file declares."""

import math
from typing import NamedTuple

from seqsim.core.errors import warn
from seqsim.core.units import TICK, ticks
from seqsim.formats.pulseq.gradients import MICROSECOND, is_trapezoid, with_whole_delay
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Timeline


class Rasters(NamedTuple):
    """The time steps of RF samples, gradient samples, block durations and ADC dwells, in ticks."""

    rf: int
    gradient: int
    block: int
    adc: int


RASTER_KEYS = ("RadiofrequencyRasterTime", "GradientRasterTime", "BlockDurationRaster", "AdcRasterTime")
"""The definitions that give `Rasters`, in its order and in seconds."""
DEFAULT_RASTERS = Rasters(rf=1_000, gradient=10_000, block=10_000, adc=100)
"""Files before format 1.4 declare none. These are the defaults of the Pulseq toolboxes."""


def scanner_rasters(scanner: Scanner) -> Rasters:
    """Return the rasters of a scanner's Pulseq interpreter."""
    profile = scanner.profile
    return Rasters(profile.rf_raster, profile.raster, profile.raster, profile.dwell_raster)


def choose_rasters(timeline: Timeline, scanner: Scanner | None) -> Rasters:
    """Choose rasters on which a sequence can be written without moving any event.

    Each is the one that the timeline defines, else the scanner's, else the default. Where the file could
    not express a time on it, it is made finer, with a warning.
    """
    fallback = scanner_rasters(scanner) if scanner else DEFAULT_RASTERS
    wanted = Rasters(
        *(_defined(timeline, key) or raster for key, raster in zip(RASTER_KEYS, fallback, strict=True))
    )
    timings = {(g.shape, g.delay): g for block in timeline.blocks for g in block.gradients if g}
    shaped = (with_whole_delay(g) for g in timings.values() if not is_trapezoid(g))
    chosen = wanted._replace(
        rf=math.gcd(wanted.rf, *{block.rf.delay for block in timeline.blocks if block.rf}),
        gradient=math.gcd(wanted.gradient, *(int(g.shape.times[-1]) for g in shaped)),
        block=math.gcd(wanted.block, *{block.duration for block in timeline.blocks}),
    )
    for key, before, after in zip(RASTER_KEYS, wanted, chosen, strict=True):
        if after != before:
            warn(
                f"Some events lie off the {key} of {before / MICROSECOND:g} µs. To keep their times, it is "
                f"written as {after / MICROSECOND:g} µs, which a scanner may refuse."
            )
    return chosen


def _defined(timeline: Timeline, key: str) -> int | None:
    seconds = timeline.numbers(key)
    return ticks(seconds[0]) if seconds is not None and TICK / 2 < seconds[0] < 1 else None
