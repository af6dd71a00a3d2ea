"""What the gradients along one pathway encode besides b: moments, concomitant integral, spectrum and time.

The spins feel s(t) G(t). The sign s is +1 after the excitation, changes at each refocusing, and is 0 while
the magnetization is stored. Times count from the excitation's centre, and each pulse acts at its centre.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from seqsim.core.arrays import Floats, Ints
from seqsim.core.tensors import outer, to_matrix
from seqsim.core.units import GAMMA_BAR, MS, MT_M, TICK
from seqsim.pathways.echoes import Pathway
from seqsim.pathways.transfer import REFOCUS, STORE, STORE_MIRRORED, TIP_MIRRORED
from seqsim.timeline import Timeline, Waveform

M1_UNIT, M2_UNIT = GAMMA_BAR * MT_M * MS**2, GAMMA_BAR * MT_M * MS**3
MAXWELL_UNIT = (GAMMA_BAR * MT_M) ** 2 * MS
"""One mT/m·ms², one mT/m·ms³ and one (mT/m)²·ms, in the units of `GradientIntegrals`."""

_STEP = 2e-4
"""The longest step of q(t) on an even grid, s. The spectrum then reaches 2.5 kHz or more."""
_FEWEST_STEPS, _MOST_STEPS = 256, 16_384
_PADDING = 8
"""Points of the spectrum in each 1 / TE."""
_WEAK = 1 / 3
"""A gradient that moves q by less than this share of its peak does not count for the diffusion time."""


class GradientIntegrals(NamedTuple):
    """Integrals from the excitation to each of n times, with G in Hz/m.

    Attributes
    ----------
    m1, m2
        (n, 3) ∫ s G t dt and ∫ s G t² dt.
    maxwell
        (n, 3, 3) ∫ s G Gᵀ dt. Its Frobenius norm is the Maxwell index.
    """

    m1: Floats
    m2: Floats
    maxwell: Floats


class EncodingSpectrum(NamedTuple):
    """The trace of the encoding spectrum, with Q(f) the Fourier transform of q(t) = γ ∫ s G dt.

    Attributes
    ----------
    frequencies
        (n,) in Hz, evenly spaced from 0.
    power
        (n,) 2 |Q(f)|² in s/m² per Hz. Its integral is b.
    """

    frequencies: Floats
    power: Floats

    @property
    def peak(self) -> float:
        """The frequency of the highest power, Hz, from a parabola through its neighbours."""
        n = int(self.power[:-1].argmax())
        low, top, high = self.power[[abs(n - 1), n, n + 1]]
        return float((n + (high - low) / (2 * (2 * top - low - high) or 1)) * self.frequencies[1])

    @property
    def centroid(self) -> float:
        """The mean frequency, weighted by the power, Hz."""
        kink = self.frequencies[1] * self.power[0] / 12  # what the trapezoidal rule misses at 0
        return float((self.frequencies @ self.power + kink) / (self.power.sum() - self.power[0] / 2))


@dataclass(frozen=True, eq=False)
class EffectiveGradient:
    """The gradients from a pathway's excitation on, with the sign that it gives them.

    Attributes
    ----------
    times
        (n,) the corners in s. The centre of each pulse that changes the sign occurs twice.
    played
        (n, 3) in Hz/m.
    signs
        (n,) s at each corner.
    """

    times: Floats
    played: Floats
    signs: Floats

    @classmethod
    def along(cls, timeline: Timeline, pathway: Pathway, until: float | None = None) -> Self:
        """Follow a pathway to its echo, or `until` a time in s from the sequence's start.

        The pathway may come from another Timeline whose pulses lie at the same times.
        """
        pulses, starts = [pulse for pulse, _ in pathway.route], timeline.starts
        centres = timeline.span_edges[np.add(pulses, 1)]
        end = (pathway.echo if until is None else until) / TICK
        first = int(timeline.pulse_positions[pulses[0]])
        stop = min(max(int(starts.searchsorted(end)), first + 1), len(timeline.order))
        whole = Waveform.of(timeline.played(first, stop), int(centres[0] - starts[first]))
        edges = (np.append(centres, end).clip(centres[0], max(end, centres[0])) - centres[0]) * TICK
        inner = (whole.times > 0) & (whole.times < edges[-1])
        inner[1:] &= (np.diff(whole.times) > 0) | (whole.values[1:] != whole.values[:-1]).any(axis=1)
        signs, ends = _signs(pathway), edges.repeat(2)[1:-1]
        times = np.concatenate([ends, whole.times[inner]])
        part = np.concatenate([np.arange(len(ends)) // 2, edges.searchsorted(times[len(ends) :]) - 1])
        order = np.lexsort((times, part))
        return cls(
            times[order], np.concatenate([whole.at(ends), whole.values[inner]])[order], signs[part[order]]
        )

    def integrals(self, times: Floats) -> GradientIntegrals:
        """Integrate exactly from the excitation to each of `times`, (n,) in s."""
        t, g, count = self.times, self.played, len(self.times) - 1
        times = times.clip(0, t[-1])
        n = np.minimum(t.searchsorted(times, side="right"), count) - 1
        share = (times - t[n]) / np.maximum(t[n + 1] - t[n], TICK)
        # Every whole piece, and then the part of a piece that leads up to each time.
        first = np.concatenate([np.arange(count), n])
        starts, stops = t[first], np.concatenate([t[1:], times])
        begin, end = g[first], np.concatenate([g[1:], g[n] + share[:, None] * (g[n + 1] - g[n])])
        at = np.array([starts, (starts + stops) / 2, stops])[..., None]
        value = np.array([begin, (begin + end) / 2, end])
        terms = np.concatenate([value * at, value * at**2, outer(value)], axis=-1)
        # Simpson's rule is exact for these cubics.
        gains = (terms[0] + 4 * terms[1] + terms[2]) * (self.signs[first] * (stops - starts) / 6)[:, None]
        sums = gains[:count].cumsum(axis=0)[n] - gains[n] + gains[count:]
        return GradientIntegrals(sums[:, :3], sums[:, 3:6], to_matrix(sums[:, 6:]))

    def areas(self, times: Floats) -> Floats:
        """Return ∫ s G dt up to rising `times`, (n, 3) in cycles/m."""
        return self._felt.areas(times)

    def spectrum(self) -> EncodingSpectrum:
        """Compute the spectrum of q(t), with the imaging gradients."""
        times, q = self._on_grid
        step, length = 2 * times[0], _PADDING * len(times)
        parts = fft.rfft(np.ascontiguousarray(q.T), length)
        power = (parts.real**2 + parts.imag**2).sum(axis=0)
        return EncodingSpectrum(fft.rfftfreq(length, step), 2 * (2 * np.pi * step) ** 2 * power)

    @cached_property
    def frequencies(self) -> tuple[float, float]:
        """The peak and the centroid of the spectrum, Hz."""
        spectrum = self.spectrum()
        return spectrum.peak, spectrum.centroid

    @cached_property
    def diffusion_time(self) -> float:
        """The effective diffusion time in s: ∫ |q|² dt over half of all rises and falls of |q|².

        With one hump in |q| that is the usual b / |q|²max, which is Δ − δ/3 for a pair of lobes. With
        several, their peaks add up, which gives 1 / (4 f) for a cosine. q is taken straight across crushers
        and other weak gradients, whose brief peaks would shorten it by a tenth.
        """
        times, q = self._on_grid
        spans = np.concatenate([[0], self.times[self.strong_lobes].ravel(), self.times[-1:]])
        weak = spans.searchsorted(times) % 2 == 1
        bridged = np.where(weak[:, None], Waveform(spans, self.areas(spans)).at(times), q)
        square = np.concatenate([[0], (bridged**2).sum(axis=1), [0]])
        return float(4 * times[0] * square.sum() / (np.abs(np.diff(square)).sum() or 1))

    @cached_property
    def strong_lobes(self) -> Ints:
        """(lobes, 2): the first and last corner of each gradient that moves q by a third of its peak.

        A lobe lasts until all three axes are 0 together.
        """
        q, quiet = self.areas(self.times), np.abs(self._felt.values).sum(axis=1) == 0
        quiet[[0, -1]] = True
        edges = np.flatnonzero(quiet)
        since = edges[np.maximum(quiet.cumsum() - 1 - quiet, 0)]
        moved = np.maximum.reduceat(((q - q[since]) ** 2).sum(axis=1)[1:], edges[:-1])
        peak = (q**2).sum(axis=1).max()
        return np.asarray(np.column_stack([edges[:-1], edges[1:]])[moved > _WEAK**2 * peak])

    @cached_property
    def _felt(self) -> Waveform:
        return Waveform(self.times, self.played * self.signs[:, None])

    @property
    def _on_grid(self) -> tuple[Floats, Floats]:
        """The middles of even steps, and q there."""
        wanted = min(max(int(self.times[-1] / _STEP) + 1, _FEWEST_STEPS), _MOST_STEPS)
        steps = fft.next_fast_len(wanted, real=True)
        times = np.arange(0.5, steps) * (max(self.times[-1], TICK) / steps)
        return times, self.areas(times)


def _signs(pathway: Pathway) -> Floats:
    """s after each pulse of the route."""
    sign, signs = 1.0, [1.0]
    for _, kind in pathway.route[1:]:
        sign *= -1 if kind in (REFOCUS, STORE_MIRRORED, TIP_MIRRORED) else 1
        signs.append(0.0 if kind in (STORE, STORE_MIRRORED) else sign)
    return np.array(signs)
