"""Shinnar–Le Roux (SLR) pulses and their slice profiles, after Pauly et al., IEEE Trans Med Imaging 10:53.

A sinc pulse has the profile of its Fourier transform only at small flip angles. An SLR pulse has it at any.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats

_STEPS, _STEPS_PER_CYCLE = 128, 32
"""The least number of hard pulses. A sharper pulse needs more, so that each still turns by a small angle."""
_OVERSAMPLING = 32
_CYCLES = np.linspace(0, 12, 1201)
"""Where profiles are tabulated: the phase that the gradient winds during the pulse, in cycles."""
_WIDEST = 1.35
"""An excitation is widened at most to this many slice thicknesses."""


class SLR(NamedTuple):
    """A pulse whose β polynomial is a Hann-windowed sinc. It has no ripple, and its ends are smooth."""

    flip: float  # rad
    time_bandwidth: float
    refocusing: bool = False
    kaiser: float = 0.0
    """If it is not 0, the parameter of a Kaiser window in place of Hann's, for a wide and flat band."""

    def envelope(self, share: Floats) -> Floats:
        """The flip angle per share of the duration, in rad, at these shares from 0 to 1."""
        return np.asarray(_spline(self._replace(refocusing=False))(share))

    def profile(self, cycles: Floats) -> Floats:
        """What it passes of an echo, over that at the centre: sin²(flip/2) if refocusing, else sin(flip)."""
        return np.interp(np.abs(cycles), _CYCLES, _profile(self), right=0)

    @property
    def width(self) -> float:
        """The full width of `profile` at half height, in cycles."""
        return full_width(_CYCLES, _profile(self))


def full_width(distance: Floats, profile: Floats) -> float:
    """At half height, of a symmetric profile that is given from its centre outwards."""
    half = profile.max() / 2
    last = int(np.flatnonzero(profile >= half)[-1])
    ends = slice(last, last + 2)
    return 2 * float(np.interp(-half, -profile[ends], distance[ends]))


@lru_cache(maxsize=256)
def excitation_cycles(excitation: SLR, later: tuple[SLR, ...], width: float) -> float:
    """The cycles across the slice at which the echo's profile is one slice thick at half height.

    The profiles of all pulses multiply. Each of `later` is `width` slices wide, and the excitation is
    widened to make up for what they take.
    """
    distance = np.linspace(0, 1.5, 601)
    passed = math.prod((pulse.profile(distance * pulse.width / width) for pulse in later), start=1.0)
    cycles = excitation.width / np.linspace(1, _WIDEST, 36)
    widths = [full_width(distance, excitation.profile(distance * n) * passed) for n in cycles.tolist()]
    return float(np.interp(1, widths, cycles))


def _places(time_bandwidth: float) -> Floats:
    """Of the hard pulses, from −0.5 to 0.5."""
    steps = max(_STEPS, 2 * round(_STEPS_PER_CYCLE * time_bandwidth / 2))
    return (np.arange(steps) + 0.5) / steps - 0.5


def _beta(pulse: SLR) -> Floats:
    """The coefficients of β, whose Fourier transform is the sine of half the flip angle."""
    x = _places(pulse.time_bandwidth)
    window = np.kaiser(len(x), pulse.kaiser) if pulse.kaiser else np.cos(np.pi * x) ** 2
    taps = np.sinc(pulse.time_bandwidth * x) * window
    peak = np.abs(np.fft.rfft(taps, len(x) * _OVERSAMPLING)).max()
    return np.asarray(taps * math.sin(pulse.flip / 2) * (1 - 1e-5) / peak)


@lru_cache(maxsize=64)
def _profile(pulse: SLR) -> Floats:
    x = _places(pulse.time_bandwidth)
    beta = np.cos(2 * np.pi * np.outer(_CYCLES, x)) @ _beta(pulse)
    passed = beta**2 if pulse.refocusing else np.abs(beta) * np.sqrt(1 - beta**2)
    return np.asarray(passed / passed[0])


@lru_cache(maxsize=64)
def _spline(pulse: SLR) -> Any:
    """The inverse SLR transform, with the α of minimum phase, which gives the pulse of least energy."""
    from scipy.interpolate import CubicSpline

    beta = _beta(pulse)
    steps, count = len(beta), len(beta) * _OVERSAMPLING
    cepstrum = np.fft.ifft(np.log(1 - np.abs(np.fft.fft(beta, count)) ** 2) / 2)
    cepstrum[1 : count // 2] *= 2
    cepstrum[count // 2 + 1 :] = 0
    alpha, angles = np.fft.ifft(np.exp(np.fft.fft(cepstrum)))[:steps].real, np.zeros(steps)
    for step in reversed(range(steps)):
        half = math.atan2(beta[0], alpha[0])
        cosine, sine, angles[step] = math.cos(half), math.sin(half), 2 * half
        alpha, beta = (cosine * alpha + sine * beta)[:-1], (cosine * beta - sine * alpha)[1:]
    angles = (angles + angles[::-1]) / 2
    # The ripple leaves the centre a little under the flip angle. Making that up would bend a wide band.
    scale = 1.0 if pulse.kaiser else pulse.flip / angles.sum()
    return CubicSpline((np.arange(steps) + 0.5) / steps, angles * scale * steps)
