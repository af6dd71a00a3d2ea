"""RF pulses cut into as few steps as their spins allow, and the band of frequencies that each one touches."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.engines.bloch.field import CONCOMITANT, TIME, UNIFORM, Field
from seqsim.engines.job import Job
from seqsim.timeline import RF, Pulse, RFShape

_STEP_ANGLE = 0.5  # rad
_LEAST_STEPS = 4
_NO_TIP = 5e-4  # rad
_MAIN_LOBE = 0.1
_LEAST_BAND = 8
"""In units of the peak B₁, so that the small-angle spectrum holds outside the band."""
_LORENTZ_WIDTHS = 100
_PADDING, _LONGEST_PADDED = 8, 2**20


class Extremes(NamedTuple):
    """Bounds over all spins, from which the step sizes follow."""

    box: Floats  # (2, 4): the least and the greatest x, y, z and off-resonance
    b1: float
    rate: float  # 1/s, of relaxation
    diffusivity: float  # m²/s

    @classmethod
    def of(cls, job: Job) -> "Extremes":
        voxels, offsets = job.voxels, off_resonance(job)
        index = np.array([voxels.index.min(axis=0) - 0.5, voxels.index.max(axis=0) + 0.5])
        tail = _LORENTZ_WIDTHS * voxels.r2_prime.max() / (2 * np.pi)
        box = np.c_[voxels.origin + index * voxels.size, [offsets.min() - tail, offsets.max() + tail]]
        rate = max(voxels.r1.max(), voxels.r2.max())
        return cls(box, float(voxels.b1.max()), float(rate), float(voxels.tensor[:, :3].max()))

    def largest(self, channels: Floats) -> Floats:
        """The most that each row of `channels` (n, 5) turns any spin."""
        centre, half = self.box.mean(axis=0), (self.box[1] - self.box[0]) / 2
        linear = channels[:, :UNIFORM]
        return np.asarray(np.abs(linear @ centre + channels[:, UNIFORM]) + np.abs(linear) @ half)


def off_resonance(job: Job) -> Floats:
    """Hz, for each row of the voxels."""
    larmor = GAMMA_BAR * job.timeline.field_strength
    return np.asarray(job.voxels.b0 + larmor * job.voxels.shift.astype(float))


class Nutation(NamedTuple):
    """A pulse in the frame of its own frequency and phase."""

    duration: float
    halves: Floats
    """(steps, 2, 7), rad, for each half of a step: the linear channels, then the RF's x and y."""
    channels: Floats
    """(9,), over the whole pulse."""
    frame: tuple[float, float]
    """The frame's angle at the start and at the end, in cycles."""
    band: float
    """A spin that turns by more cycles than this is not tipped."""
    bloch_siegert: float
    """Such a spin turns by a further push · b1² / cycles: the Bloch–Siegert shift."""


class TipSpectrum(NamedTuple):
    frequencies: Floats  # Hz, rising
    tips: Floats
    """The small-angle tip, in rad for each Hz of amplitude."""
    spread: float
    """The rate at which the envelope changes, Hz."""


@lru_cache(maxsize=64)
def spectrum(shape: RFShape) -> TipSpectrum:
    samples, dwell = np.repeat(shape.samples, 2), shape.dwell * TICK / 2
    count = max(len(samples), min(_PADDING * max(len(samples), 64), _LONGEST_PADDED))
    frequencies = np.fft.fftshift(np.fft.fftfreq(count, dwell))
    tips = 2 * np.pi * dwell * np.abs(np.fft.fftshift(np.fft.fft(samples, count)))
    change = np.linalg.norm(np.diff(shape.samples)) / (np.linalg.norm(shape.samples) or 1)
    return TipSpectrum(frequencies, tips, float(change / (2 * np.pi * shape.dwell * TICK)))


def plan_pulse(rf: RF, start: float, field: Field, extremes: Extremes) -> Nutation:
    """`start` is the time of the pulse's first sample."""
    duration = rf.shape.duration * TICK

    def turns(pieces: int) -> Floats:
        channels = np.diff(field.channels(np.linspace(start, start + duration, pieces + 1)), axis=0)
        channels[:, UNIFORM] -= rf.frequency * channels[:, TIME]
        return channels

    probe = turns(256)
    rates = probe[:, :CONCOMITANT] * (len(probe) / duration)
    detuning, wobble = extremes.largest(rates).max(), extremes.largest(rates - rates.mean(axis=0)).max()
    band = band_edge(rf, detuning, extremes.b1, wobble)
    steps = step_count(rf, min(band, detuning), extremes)
    envelope = _envelope(rf, 2 * steps)
    halves = 2 * np.pi * np.c_[turns(2 * steps)[:, :CONCOMITANT], -envelope[1], envelope[0]]
    frame = rf.phase / (2 * np.pi)
    return Nutation(
        duration,
        halves.reshape(steps, 2, -1).astype(np.float32),
        probe.sum(axis=0),
        (frame % 1, (frame + rf.frequency * duration) % 1),
        min(band * duration, 1e30),
        rf.amplitude**2 * rf.shape.energy * duration / 2,
    )


def step_count(rf: RF | Pulse, detuning: float, extremes: Extremes) -> int:
    """Steps in which no spin within `detuning` Hz turns by more than `_STEP_ANGLE`."""
    nutation = abs(rf.amplitude) * rf.shape.peak * extremes.b1
    rate = detuning + nutation + spectrum(rf.shape).spread + 2 * extremes.rate
    return _LEAST_STEPS + int(2 * np.pi * rate * rf.shape.duration * TICK / _STEP_ANGLE)


def band_edge(rf: RF | Pulse, detuning: float, b1: float, wobble: float = 0.0) -> float:
    """Hz from resonance beyond which no spin is tipped, or infinity.

    No spin is further off than `detuning`, which keeps out the far side bands of the sample raster.
    `wobble` is the most that a spin's frequency strays from its mean. If that is large, there is no edge.
    """
    frequencies, tips, _ = spectrum(rf.shape)
    amplitude, distance = abs(rf.amplitude) * b1, np.abs(frequencies)
    limit = min(detuning, frequencies[-1] / 2)
    felt = (tips * amplitude > _NO_TIP) & ((distance <= 2 * limit) | (tips > _MAIN_LOBE * tips.max()))
    reach = distance[felt].max(initial=0)
    edge = max(reach, _LEAST_BAND * amplitude * rf.shape.peak, 1 / (rf.shape.duration * TICK))
    return float(edge + wobble) if wobble < edge / 4 and edge < limit else np.inf


def _envelope(rf: RF, pieces: int) -> Floats:
    """(2, pieces): the real and imaginary part of ∫ B₁ dt over equal pieces, in cycles."""
    area = np.r_[0, np.cumsum(rf.shape.samples, dtype=complex)] * (rf.amplitude * rf.shape.dwell * TICK)
    parts = np.diff(np.interp(np.linspace(0, len(area) - 1, pieces + 1), np.arange(len(area)), area))
    return np.stack([parts.real, parts.imag])
