"""Gradients that oscillate at a forbidden frequency, and echo trains with a forbidden spacing."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from seqsim.checks.blocks import first_played
from seqsim.checks.findings import Fault
from seqsim.checks.stretches import stretches
from seqsim.core.arrays import Bools, Floats, Ints
from seqsim.core.units import MS, TICK
from seqsim.timeline import Timeline, Waveform

SUSTAINED = 6
"""Half-periods in a row that make a train. A shorter burst cannot build up a resonance."""

Bands = Sequence[tuple[float, float]]


def inside(values: Floats, band: tuple[float, float]) -> Bools:
    """Mark the `values` that lie within a band (low, high). Its two edges count as outside."""
    return np.asarray((values > band[0] * (1 + 1e-9)) & (values < band[1] * (1 - 1e-9)))


def band_faults(timeline: Timeline, bands: Bands) -> Iterator[Fault]:
    """Find gradients that keep oscillating inside one of `bands`, each (low, high) in Hz.

    The frequency is that of the zero crossings, so it covers EPI trains, sinusoids and spirals.
    """
    for start, stop, _ in {stretch.key: stretch for stretch in reversed(stretches(timeline))}.values():
        waveform = Waveform.of(timeline.played(start, stop))
        for axis, values in zip("xyz", waveform.values.T, strict=True):
            crossings = _zero_crossings(waveform.times, values)
            frequency = 0.5 / np.diff(crossings).clip(TICK)
            for band in bands:
                for first in _sustained(inside(frequency, band))[:1]:
                    time = timeline.starts[start] + crossings[first] / TICK
                    number = int(np.searchsorted(timeline.starts, time + 1, side="right"))
                    yield _fault(number, f"the frequency of G{axis}", frequency[first], band, "Hz")


def spacing_faults(timeline: Timeline, bands: Bands) -> Iterator[Fault]:
    """Find echo trains whose spacing lies inside one of `bands`, each (low, high) in s.

    Within one ADC event, such as a spiral's, the half-periods of each gradient count as the spacing.
    """
    yield from _half_period_faults(timeline, bands)
    positions = timeline.adcs.position
    middles = timeline.per_block(lambda b: (b.adc.delay + b.adc.end) / 2 if b.adc else 0, float)
    spacing = np.diff(timeline.starts[positions] + middles[positions]) * TICK
    same_train = np.diff(timeline.adcs.span) == 0
    for low, high in bands:
        for first in _sustained(inside(spacing, (low, high)) & same_train)[:1]:
            yield _fault(
                positions[first] + 1, "the echo spacing", spacing[first] / MS, (low / MS, high / MS), "ms"
            )


def _half_period_faults(timeline: Timeline, bands: Bands) -> Iterator[Fault]:
    for number, block in first_played(timeline):
        if not block.adc:
            continue
        times, gradients = block.corners()
        for axis, values in zip("xyz", gradients.T, strict=True):
            crossings = _zero_crossings(times.astype(float), values)
            halves = np.diff(crossings[(crossings >= block.adc.delay) & (crossings <= block.adc.end)]) * TICK
            for low, high in bands:
                for first in _sustained(inside(halves, (low, high)))[:1]:
                    what = f"the half-period of G{axis}"
                    yield _fault(number, what, halves[first] / MS, (low / MS, high / MS), "ms")


def _fault(number: int, what: str, value: float, band: tuple[float, float], unit: str) -> Fault:
    nearest = min(band, key=lambda edge: abs(edge - value))
    return Fault(int(number), f"{what} (band {band[0]:g} to {band[1]:g})", float(value), nearest, unit)


def _zero_crossings(times: Floats, values: Floats) -> Floats:
    """Where the sign changes. Across a pause at 0, that is the middle of the pause."""
    live = np.flatnonzero(values)
    flips = np.flatnonzero(np.diff(np.sign(values[live])))
    before, after = live[flips], live[flips + 1]
    direct = times[before] + (times[after] - times[before]) * values[before] / (
        values[before] - values[after]
    )
    return np.asarray(np.where(after == before + 1, direct, (times[before + 1] + times[after - 1]) / 2))


def _sustained(flags: Bools) -> Ints:
    """The indices at which `SUSTAINED` flags in a row begin."""
    if len(flags) < SUSTAINED:
        return np.zeros(0, dtype=int)
    return np.flatnonzero(sliding_window_view(flags, SUSTAINED).all(axis=1))
