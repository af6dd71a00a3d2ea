"""Multiband (simultaneous multi-slice) pulses, which are sums of shifted copies of a pulse for one slice.

A shot is designed for one slice, and its pulses get their bands when it is played. So the single-band
reference has the very gradients and slice profiles of the scan, and any excitation can be multiband.
"""

import math
from dataclasses import replace
from functools import cache, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.units import MM, TICK
from seqsim.designer import pulses
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.protocol import Protocol
from seqsim.pathways.rotation import PulseResponse
from seqsim.timeline import Block, RFShape, Timeline, Waveform

if TYPE_CHECKING:
    from seqsim.designer.shot import Shot

PHASES = {
    1: (0.0,),
    2: (0.0, 0.0),
    3: (0.0, 0.730, 4.602),
    4: (0.0, 3.875, 5.940, 6.197),
    5: (0.0, 3.778, 5.335, 0.872, 0.471),
    6: (0.0, 2.005, 1.674, 5.012, 5.736, 4.123),
    7: (0.0, 3.002, 5.998, 5.909, 2.624, 2.528, 2.440),
    8: (0.0, 1.036, 3.414, 3.778, 3.215, 1.756, 4.555, 2.467),
}
"""In rad, for each count of bands: those that give the lowest peak B1 (Wong, Proc ISMRM 2012, 2209)."""
_LEAST_DISTANCE = 2.2
"""In widths of a pulse's spectrum. Closer bands overlap, and their pulses no longer just add up."""
_LEAD = 1 + 3e-5
_MOST_CYCLES = 0.15
"""Of a band's frequency in one step of the RF raster. The steps then cost it 4% of its flip angle."""


@cache
def _phases(bands: int) -> Floats:
    """`PHASES`, plus a slope that moves the peak of their sum to the pulse's centre, at the same height."""
    steps = 2**14
    turn = np.abs(np.fft.fft(np.exp(1j * np.array(PHASES[bands])), steps)).argmax() / steps
    return np.asarray(PHASES[bands] - 2 * np.pi * turn * np.arange(bands))


def peak_factor(bands: int) -> float:
    """Return the peak B1 of a multiband pulse over that of one band. Equal phases would give `bands`."""
    return float(abs(np.exp(1j * _phases(bands)).sum()))


def limits_for_one_band(limits: GradientLimits, bands: int) -> GradientLimits:
    """Return the limits with the share of peak B1 that one band may take."""
    if bands == 1 or not limits.scanner.max_b1:
        return limits
    return replace(limits, scanner=replace(limits.scanner, max_b1=limits.scanner.max_b1 / peak_factor(bands)))


def tuned(block: Block, positions: Floats) -> Block:
    """Give a block's pulse a band in the plane through each of `positions`, (bands, 3) in m.

    A pulse that does not select between those planes, such as a fat saturation, keeps its one band.
    """
    centre = positions.mean(axis=0)
    if block.rf and len(positions) > 1:
        offsets = tuple(map(tuple, (positions - centre).round(9).tolist()))
        plain = replace(block, rf=replace(block.rf, phase=0.0), labels=())
        block = replace(block, rf=replace(block.rf, shape=_with_bands(plain, offsets)))
    return pulses.moved(block, centre)


def as_played(shot: Timeline, protocol: Protocol) -> Timeline:
    """Return the Timeline of one shot with all its bands, which lie around the origin."""
    if protocol.geometry.bands == 1:
        return shot
    positions = np.outer(protocol.geometry.band_offsets, protocol.frame._axes[:, 2])
    return replace(shot, blocks=tuple(tuned(block, positions) for block in shot.blocks))


@lru_cache(maxsize=64)
def _with_bands(block: Block, offsets: tuple[tuple[float, ...], ...]) -> RFShape:
    """Each band's phase is that of its spins, from the pulse's centre. It follows a gradient that changes."""
    assert block.rf
    shape, gradients = block.rf.shape, Waveform.of([block])
    times = (block.rf.delay + (np.arange(len(shape.samples)) + 0.5) * shape.dwell) * TICK
    k = gradients.moments(times).q - gradients.moments(np.array([block.rf.centre * TICK])).q
    cycles = k @ np.array(offsets).T
    if np.abs(cycles).max() < 1e-3:
        return shape
    frequencies = gradients.at(times) @ np.array(offsets).T
    cycles += _bloch_siegert(np.abs(block.rf.amplitude * shape.samples), frequencies, shape)
    samples = shape.samples * np.exp(1j * (2 * np.pi * cycles + _phases(len(offsets)))).sum(axis=1)
    samples /= np.maximum(np.abs(samples) / (shape.peak * peak_factor(len(offsets))), 1)
    central = [(shape.centre - 1) // shape.dwell, min(shape.centre // shape.dwell, len(samples) - 1)]
    if np.abs(shape.samples[central]).min() > 0.999 * shape.peak:
        # Format 1.4.1 takes the highest sample for the centre, and the raster may just miss the central peak.
        samples[central] *= _LEAD * np.abs(samples).max() / np.abs(samples[central])
    return replace(shape, samples=samples)


def _bloch_siegert(b1: Floats, frequencies: Floats, shape: RFShape) -> Floats:
    """The cycles (samples, bands) that the other bands add to each band's spins, from the pulse's centre.

    A band that is Δf away shifts them by B1² / (2 Δf), all in Hz. Unless each band follows that, the outer
    slices move inwards. `b1` (samples,) is that of one band, and `frequencies` are those of all.
    """
    apart = frequencies[:, :, None] - frequencies[:, None]
    far = np.abs(apart) > 2 * b1[:, None, None]  # false for a band itself, and where the gradient passes 0
    shifts = b1[:, None] ** 2 / 2 * np.divide(1, apart, out=np.zeros_like(apart), where=far).sum(axis=2)
    edges = np.vstack([np.zeros(shifts.shape[1]), np.cumsum(shifts, axis=0)]) * shape.dwell * TICK
    return np.asarray((edges[:-1] + edges[1:]) / 2 - edges[shape.centre // shape.dwell])


def require_separate_bands(shot: Shot) -> None:
    """Raise an InputError if the bands lie too close for the pulses' profiles, or too far for the raster."""
    geometry, normal = shot.protocol.geometry, shot.protocol.frame._axes[:, 2]
    if geometry.bands == 1:
        return
    blocks = tuple(block for group in shot.preparation.groups for block in group.blocks)
    opening = f"the {geometry.bands} bands lie {geometry.band_distance / MM:.4g} mm apart"
    least = cycles = 0.0
    for pulse in Timeline(blocks, np.arange(len(blocks))).pulses.items:
        if (response := PulseResponse(pulse)).planar and (along := abs(response.gradient @ normal)) > 1:
            least = max(least, _LEAST_DISTANCE * float(np.ptp(response.lobes[0]) / along))
            strongest = float(np.abs(pulse.gradients.values @ normal).max())
            cycles = max(cycles, strongest * geometry.band_offsets[-1] * pulse.shape.dwell * TICK)
    if least > geometry.band_distance:
        slices = geometry.bands * math.ceil(least / (geometry.thickness + geometry.gap))
        gap = math.ceil(10 * (least / geometry.groups - geometry.thickness) / MM) / 10
        raise InputError(
            f"{opening}, and their pulses overlap below {least / MM:.3g} mm. "
            f"Use geometry.slices = {slices}, or slice_gap_mm = {gap:g}."
        )
    if cycles > _MOST_CYCLES:
        raise InputError(
            f"{opening}, which for these thin slices takes a frequency that the RF raster cannot play. Use "
            f"slices that are {cycles / _MOST_CYCLES:.2g} times as thick, or pulses that are as much longer."
        )
