"""Plan RF pulses for the Bloch equations: their time steps, and the band of frequencies that each tips."""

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
"""The band reaches at least this many times the peak B₁ in Hz, so that the small-tip spectrum holds beyond.
"""
_LORENTZ_WIDTHS = 100
"""Step sizes allow for T2′ frequencies up to this many half-widths from the line's centre."""
_PADDING, _LONGEST_PADDED = 8, 2**20


class Extremes(NamedTuple):
    """Bounds over all isochromats, from which the step sizes follow.

    Attributes
    ----------
    box
        (2, 4) the least and the greatest x, y, z in m, and off-resonance in Hz.
    b1
        The largest factor on the RF amplitude.
    rate
        The largest R1 or R2, 1/s.
    tensor
        (6,) the largest magnitude of each element of the diffusion tensors, m²/s.
    """

    box: Floats
    b1: float
    rate: float
    tensor: Floats

    @classmethod
    def of(cls, job: Job) -> Extremes:
        """Find the bounds for a job's voxels."""
        voxels, offsets = job.voxels, off_resonance(job)
        tail = _LORENTZ_WIDTHS * voxels.r2_prime.max() / (2 * np.pi)
        box = np.c_[voxels.bounds, [offsets.min() - tail, offsets.max() + tail]]
        rate = max(voxels.r1.max(), voxels.r2.max())
        return cls(box, float(voxels.b1.max()), float(rate), np.abs(voxels.tensor).max(axis=0))

    def largest(self, channels: Floats) -> Floats:
        """Return the largest phase of any isochromat, (n,), for rows of the first five channels (n, 5)."""
        centre, half = self.box.mean(axis=0), (self.box[1] - self.box[0]) / 2
        linear = channels[:, :UNIFORM]
        return np.asarray(np.abs(linear @ centre + channels[:, UNIFORM]) + np.abs(linear) @ half)


def off_resonance(job: Job) -> Floats:
    """Return each voxel's off-resonance with its chemical shift, (voxels,) in Hz."""
    larmor = GAMMA_BAR * job.timeline.field_strength
    return np.asarray(job.voxels.b0 + larmor * job.voxels.shift.astype(float))


class Nutation(NamedTuple):
    """An RF pulse as time steps, in the frame that rotates with its own frequency and phase.

    Attributes
    ----------
    duration
        In s.
    halves
        (steps, 2, 7) for each half of a step: 2π times the first five channels of `Field`, then the RF's
        rotation about x and y in rad.
    channels
        (9,) what each channel gains over the whole pulse.
    frame
        The frame's angle at the start and at the end, cycles.
    band
        An isochromat that precesses by more cycles than this during the pulse is not tipped.
    bloch_siegert
        Such an isochromat gains a further `bloch_siegert` · b1² / cycles. That is the Bloch–Siegert shift ∫
        B₁² dt / (2 Δf), with B₁ and the offset Δf in Hz.
    """

    duration: float
    halves: Floats
    channels: Floats
    frame: tuple[float, float]
    band: float
    bloch_siegert: float


class TipSpectrum(NamedTuple):
    """The flip angle of a pulse against frequency, in the small-tip approximation.

    Attributes
    ----------
    frequencies
        (n,) in Hz from the carrier, rising.
    tips
        (n,) in rad for each Hz of RF amplitude.
    spread
        The envelope's root-mean-square bandwidth, Hz: the rate at which it changes.
    """

    frequencies: Floats
    tips: Floats
    spread: float


@lru_cache(maxsize=64)
def spectrum(shape: RFShape) -> TipSpectrum:
    """Compute the small-tip spectrum of an RF envelope, by a Fourier transform."""
    samples, dwell = np.repeat(shape.samples, 2), shape.dwell * TICK / 2
    count = max(len(samples), min(_PADDING * max(len(samples), 64), _LONGEST_PADDED))
    frequencies = np.fft.fftshift(np.fft.fftfreq(count, dwell))
    tips = 2 * np.pi * dwell * np.abs(np.fft.fftshift(np.fft.fft(samples, count)))
    change = np.linalg.norm(np.diff(shape.samples)) / (np.linalg.norm(shape.samples) or 1)
    return TipSpectrum(frequencies, tips, float(change / (2 * np.pi * shape.dwell * TICK)))


def plan_pulse(rf: RF, start: float, field: Field, extremes: Extremes) -> Nutation:
    """Cut one RF event into time steps.

    Parameters
    ----------
    rf
        The event.
    start
        The time in `field` at which its envelope begins, s.
    field
        The fields that act during it.
    extremes
        Bounds over the isochromats.

    Returns
    -------
    Nutation
        The input of `evolve.nutate`.
    """
    duration = rf.shape.duration * TICK

    def turns(pieces: int) -> Floats:
        channels = np.diff(field.channels(np.linspace(start, start + duration, pieces + 1)), axis=0)
        channels[:, UNIFORM] -= rf.frequency * channels[:, TIME]
        return channels

    probe = turns(256)
    rates = probe[:, :CONCOMITANT] * (len(probe) / duration)
    detuning = float(extremes.largest(rates).max())
    wobble = float(extremes.largest(rates - rates.mean(axis=0)).max())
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
    """Return enough steps that no isochromat within `detuning` Hz turns by more than `_STEP_ANGLE` in one."""
    nutation = abs(rf.amplitude) * rf.shape.peak * extremes.b1
    rate = detuning + nutation + spectrum(rf.shape).spread + 2 * extremes.rate
    return _LEAST_STEPS + int(2 * np.pi * rate * rf.shape.duration * TICK / _STEP_ANGLE)


def band_edge(rf: RF | Pulse, detuning: float, b1: float, wobble: float = 0.0) -> float:
    """Find the offset from a pulse's frequency beyond which no isochromat is tipped.

    Parameters
    ----------
    rf
        The pulse.
    detuning
        The largest offset of any isochromat, Hz. Side bands of the RF raster far beyond it are ignored.
    b1
        The largest factor on the RF amplitude.
    wobble
        The most that an isochromat's frequency departs from its mean during the pulse, Hz.

    Returns
    -------
    float
        In Hz. It is infinite if all isochromats must be integrated, as when `wobble` is large.
    """
    frequencies, tips, _ = spectrum(rf.shape)
    amplitude, distance = abs(rf.amplitude) * b1, np.abs(frequencies)
    limit = min(detuning, frequencies[-1] / 2)
    felt = (tips * amplitude > _NO_TIP) & ((distance <= 2 * limit) | (tips > _MAIN_LOBE * tips.max()))
    reach = distance[felt].max(initial=0)
    edge = max(reach, _LEAST_BAND * amplitude * rf.shape.peak, 1 / (rf.shape.duration * TICK))
    return float(edge + wobble) if wobble < edge / 4 and edge < limit else np.inf


def _envelope(rf: RF, pieces: int) -> Floats:
    """Integrate B₁ over equal pieces of the pulse: real and imaginary parts, (2, pieces) in cycles."""
    area = np.r_[0, np.cumsum(rf.shape.samples, dtype=complex)] * (rf.amplitude * rf.shape.dwell * TICK)
    parts = np.diff(np.interp(np.linspace(0, len(area) - 1, pieces + 1), np.arange(len(area)), area))
    return np.stack([parts.real, parts.imag])
