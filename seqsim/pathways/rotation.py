"""The rotation that an RF pulse makes at each position, off-resonance and B1, from its real shape.

A rotation is a pair of Cayley–Klein parameters α and β (Pauly et al. 1991), with |β| = sin(flip / 2). The
free precession before and after the pulse's centre is taken out, so that the pulse acts in an instant, at its
centre, with phase 0. The EPG counts that precession, and the slice rewinder, in the spans on either side.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from seqsim.core.arrays import Complexes, Floats, compiled
from seqsim.core.units import TICK
from seqsim.timeline import Pulse, RFShape

_NEGLIGIBLE = 5e-4
"""Half the flip angle, in rad, below which a pulse counts as absent."""
_POINTS_PER_WIDTH = 64
"""Table points for each 1 / duration of frequency. Linear interpolation is then good to 3e-4."""
_MOST_LOBES = 16
_NODE_ERROR, _MOST_NODES = 1e-5, 40
_POINTS_AT_ONCE = 256
_TABLE_BLOCK = 256
_B1_STEP = 0.01


@dataclass(frozen=True, eq=False)
class _SmallTipResponse:
    """A pulse's profile in the small-tip approximation, which is the Fourier transform of its envelope.

    Attributes
    ----------
    band
        (2,) Hz from the carrier, outside which the pulse is negligible. Infinite for a pulse with sharp ends.
    lobes
        (n, 2) the ranges, in Hz from the carrier, where the profile is above half its peak.
    reaches
        (n, 2) the part of `band` that goes with each lobe. Between the bands of a multiband pulse, there are
        gaps in which it is negligible too.
    samples
        (steps,) the envelope, averaged into as few steps as its band needs.
    edges
        (steps + 1,) the times that bound those steps, s from the centre.
    """

    band: Floats
    lobes: Floats
    reaches: Floats
    samples: Complexes
    edges: Floats


@lru_cache(maxsize=256)
def _spectrum(shape: RFShape, amplitude: float) -> _SmallTipResponse:
    count, dwell = len(shape.samples), shape.dwell * TICK
    frequency = fft.fftshift(
        fft.fftfreq(fft.next_fast_len(max(count * (32 if count < 50_000 else 2), 512)), dwell)
    )
    response = np.abs(fft.fftshift(fft.fft(shape.samples, len(frequency))) * np.sinc(frequency * dwell))
    felt = frequency[
        (np.pi * abs(amplitude) * dwell * response > _NEGLIGIBLE) | (response >= 0.01 * response.max())
    ]
    band = felt[[0, -1]] if np.abs(felt).max() < 0.4 / dwell else np.array([-np.inf, np.inf])
    turns = np.flatnonzero(np.diff(np.r_[False, response >= response.max() / 2, False])).reshape(-1, 2)
    steps = int(np.clip(24 * np.abs(band).max() * count * dwell, min(128, count), count))
    starts = np.linspace(0, count, steps + 1).round().astype(int)
    samples = np.asarray(np.add.reduceat(shape.samples, starts[:-1]) / np.diff(starts), dtype=complex)
    lobes = frequency[turns - [0, 1]] + np.array([-0.5, 0.5]) * (frequency[1] - frequency[0])
    reaches = _reaches(lobes, felt) if np.isfinite(band).all() and len(lobes) <= _MOST_LOBES else band
    lobes, edges = lobes[:_MOST_LOBES], starts * dwell - shape.centre * TICK
    return _SmallTipResponse(band, lobes, np.broadcast_to(reaches, lobes.shape), samples, edges)


def _reaches(lobes: Floats, felt: Floats) -> Floats:
    """Share the rising frequencies at which a pulse is `felt` among its lobes. Near lobes are one band."""
    apart = lobes[1:, 0] - lobes[:-1, 1] > np.ptp(lobes, axis=1).max()
    parts = np.split(felt, np.searchsorted(felt, (lobes[1:, 0] + lobes[:-1, 1])[apart] / 2))
    return np.array([part[[0, -1]] for part in parts])[np.r_[0, np.cumsum(apart)]]


@lru_cache(maxsize=4096)
def _table(shape: RFShape, amplitude: float, level: int, block: int) -> Complexes:
    """Tabulate α and β, (2, _TABLE_BLOCK), for one block of frequencies at B1 = `level` · _B1_STEP."""
    spectrum = _spectrum(shape, amplitude)
    offsets = (block * _TABLE_BLOCK + np.arange(_TABLE_BLOCK)) / (_POINTS_PER_WIDTH * shape.duration * TICK)
    # Equal steps, as in a hard pulse, turn about one axis and count as one.
    starts = np.flatnonzero(np.r_[True, np.diff(spectrum.samples) != 0])
    samples, edges = amplitude * spectrum.samples[starts], spectrum.edges[np.r_[starts, -1]]
    still, b1 = np.zeros((len(samples), 3)), np.full(_TABLE_BLOCK, level * _B1_STEP)
    return _rotate(samples, edges, still, still[:, 0].copy(), np.zeros((_TABLE_BLOCK, 3)), offsets, b1)


@lru_cache(maxsize=16)
def _joined_tables(shape: RFShape, amplitude: float, levels: range, blocks: range) -> Complexes:
    """Return `_table` for several levels and blocks, as (levels, 2, frequencies)."""
    return np.array([np.hstack([_table(shape, amplitude, level, b) for b in blocks]) for level in levels])


class _Verse(NamedTuple):
    """A pulse whose gradient changes only in strength. On resonance it acts as one under `gradient`."""

    spectrum: _SmallTipResponse
    """Of that equivalent pulse."""
    shares: tuple[float, float]
    """`gradient` over the strongest and the weakest one: how far off-resonance counts."""
    gradient: Floats
    position: Floats
    """(3,) the middle of what it selects, m."""
    centred: RFShape
    """The samples as spins there see them. They are smooth, so a few steps follow them."""


@lru_cache(maxsize=1024)
def _verse(pulse: Pulse) -> _Verse | None:
    """None if the gradient changes its direction or sign during the pulse, or comes near 0."""
    shape = pulse.shape
    times, centre = (np.arange(len(shape.samples)) + 0.5) * shape.dwell * TICK, shape.centre * TICK
    played, gradient = pulse.gradients.at(times), pulse.gradients.at(np.array([centre]))[0]
    speed = played @ gradient / max(gradient @ gradient, 1e-30)
    if speed.min() < 0.05 or np.abs(played - np.outer(speed, gradient)).max() > 1e-4 * np.abs(played).max():
        return None
    # The time at which a constant gradient would have reached the same k.
    elapsed = (np.cumsum(speed) - speed / 2) * shape.dwell * TICK
    elapsed -= np.interp(centre, times, elapsed)
    relative = shape.samples * np.exp(2j * np.pi * pulse.frequency * (times - centre - elapsed))
    even = np.arange(elapsed[0], elapsed[-1], shape.dwell * TICK)
    equivalent = RFShape(np.interp(even, elapsed, relative / speed), shape.dwell, round(-elapsed[0] / TICK))
    spectrum = _spectrum(equivalent, pulse.amplitude)
    middle = float(spectrum.lobes.mean())
    centred = replace(shape, samples=relative * np.exp(-2j * np.pi * middle * elapsed))
    position = (pulse.frequency + middle) * gradient / (gradient @ gradient)
    return _Verse(spectrum, (1 / speed.max(), 1 / speed.min()), gradient, position, centred)


class PulseResponse:
    """The effect of one RF pulse in space: its slice profile, and where it acts.

    Parameters
    ----------
    pulse
        The pulse, with its gradients.
    gain
        (3, 3): it turns a row of the sequence's gradients into the real ones. None leaves them.
    background
        (3,) a gradient that is added to them, Hz/m.

    Attributes
    ----------
    constant
        Whether the gradient is constant while the RF is on.
    selects
        (3,) true for the axes along which the sequence's own gradients make it selective.
    gradient
        (3,) at the RF's peak, with gain and background, Hz/m.
    """

    def __init__(self, pulse: Pulse, gain: Floats | None = None, background: Floats | float = 0.0) -> None:
        self.pulse, self._spectrum = pulse, _spectrum(pulse.shape, pulse.amplitude)
        nominal, size = self._under_steps(), np.abs(self._spectrum.samples)
        strong = size >= 1e-2 * size.max()
        played, peak = nominal[strong], nominal[size.argmax()]
        # Weight by |B₁|: old files pad their pulses, or let a tail run into the gradient's ramp.
        self.constant = bool(
            np.abs(played - peak).max(axis=1) @ size[strong] <= 2e-3 * np.abs(peak).max() * size.sum()
        )
        self.selects = np.abs(played).max(axis=0) > 1e-6 * np.abs(played).max()
        self._verse = None if self.constant else _verse(pulse)
        if self._verse:
            self._spectrum = _spectrum(self._verse.centred, pulse.amplitude)
            nominal, peak = self._under_steps(), self._verse.gradient
        gain = np.eye(3) if gain is None else gain
        self._steps, self.gradient = nominal @ gain + background, peak @ gain + background
        self._tuning = (
            nominal @ self._verse.position if self._verse else np.full(len(nominal), pulse.frequency)
        )

    def _under_steps(self) -> Floats:
        """The sequence's gradient in each step of the pulse, (steps, 3) in Hz/m."""
        edges = self._spectrum.edges
        return self.pulse.gradients.at((edges[:-1] + edges[1:]) / 2 - edges[0])

    @property
    def planar(self) -> bool:
        """Whether it selects planes: its gradient is constant, or changes only in strength (VERSE)."""
        return bool(self.selects.any()) and (self.constant or self._verse is not None)

    @cached_property
    def k_extent(self) -> Floats:
        """The width of excitation k-space, (3,) in cycles/m, which sets the profile's finest detail."""
        return np.asarray(
            np.ptp(np.cumsum(self._steps * np.diff(self._spectrum.edges)[:, None], axis=0), axis=0)
        )

    @property
    def lobes(self) -> Floats:
        """The bands that it excites, at half height: (bands, 2) ranges of G·r in Hz."""
        return self.pulse.frequency + (self._verse.spectrum if self._verse else self._spectrum).lobes

    def supports(self, offsets: tuple[float, float]) -> Floats:
        """Bound the regions in which the pulse does anything, one for each of its `lobes`.

        Parameters
        ----------
        offsets
            The least and the greatest off-resonance, Hz.

        Returns
        -------
        Floats
            (lobes, 2, 3) the lowest and highest corners of boxes, m. They are infinite on every axis, except
            for a pulse that selects planes along one axis.
        """
        boxes = np.tile([[-np.inf], [np.inf]], (len(self.lobes), 1, 3))
        if self.planar and self.selects.sum() == 1:
            spectrum, shares = self._verse[:2] if self._verse else (self._spectrum, (1, 1))
            shifts = np.outer(shares, offsets)
            bands = self.pulse.frequency + spectrum.reaches - [shifts.max(), shifts.min()]
            boxes[..., self.selects] = np.sort(bands / self.gradient[self.selects])[..., None]
        return boxes

    def at(self, points: Floats, offset: Floats, b1: Floats) -> Complexes:
        """Compute the pulse's rotation for n isochromats.

        Parameters
        ----------
        points
            (n, 3) their positions, m.
        offset
            (n,) their off-resonance, Hz.
        b1
            (n,) their factors on the RF amplitude.

        Returns
        -------
        Complexes
            (2, n) the Cayley–Klein parameters α and β.
        """
        detuning = offset - self.pulse.frequency + points @ self.gradient
        if self.constant and (found := self._looked_up(detuning, b1)) is not None:
            return found
        if (found := self._between_offsets(points, offset, b1)) is not None:
            return found
        return self._integrated(points, offset, b1)

    def _integrated(self, points: Floats, offset: Floats, b1: Floats) -> Complexes:
        samples, edges = self.pulse.amplitude * self._spectrum.samples, self._spectrum.edges
        return _rotate(
            samples, edges, self._steps, self._tuning, points, offset.astype(float), b1.astype(float)
        )

    def _between_offsets(self, points: Floats, offset: Floats, b1: Floats) -> Complexes | None:
        """Interpolate between a few off-resonances at each place and B1. Return None if that saves nothing.

        Over half their range, α and β turn by at most 2π · that half · the pulse's duration. Chebyshev nodes
        follow exp(i a x) to 2 (a / 2)ⁿ / n!.
        """
        middle, half = (offset.max() + offset.min()) / 2, max(float(np.ptp(offset)) / 2, 1e-9)
        turn, most = 2 * np.pi * half * self.pulse.shape.duration * TICK, min(len(offset) // 4, _MOST_NODES)
        errors = (2 * (turn / 2) ** n / math.factorial(n) for n in range(1, most))
        if (count := next((n for n, error in enumerate(errors, 1) if error < _NODE_ERROR), None)) is None:
            return None
        table = np.ascontiguousarray(np.c_[points * (self.k_extent > 0), b1])
        _, first, place = np.unique(table.view("V32")[:, 0], return_index=True, return_inverse=True)
        if 2 * len(first) * count > len(offset):
            return None
        nodes, rows = np.cos(np.pi * (np.arange(count) + 0.5) / count), np.repeat(first, count)
        exact = self._integrated(points[rows], np.tile(middle + half * nodes, len(first)), b1[rows])
        series = exact.reshape(2, -1, count) @ np.linalg.inv(_chebyshev(nodes, count)).T
        terms = _chebyshev((offset - middle) / half, count).astype(np.float32)
        return np.asarray(np.einsum("apn,pn->ap", series.astype(np.complex64)[:, place], terms))

    def _looked_up(self, detuning: Floats, b1: Floats) -> Complexes | None:
        """Interpolate α and β in frequency and B1. Return None if the tables cost more than they save."""
        shape, amplitude = self.pulse.shape, self.pulse.amplitude
        column, row = detuning * (_POINTS_PER_WIDTH * shape.duration * TICK), (b1 / _B1_STEP).round(3)
        blocks = range(int(column.min() // _TABLE_BLOCK), int((column.max() + 1) // _TABLE_BLOCK) + 1)
        levels = range(int(row.min()), int(np.ceil(row.max())) + 1)
        if len(blocks) * len(levels) * _TABLE_BLOCK > 32 * len(detuning):
            return None
        table = _joined_tables(shape, amplitude, levels, blocks)
        return _interpolate(table, (row - levels[0]).astype(float), column - blocks[0] * _TABLE_BLOCK)


def _chebyshev(x: Floats, count: int) -> Floats:
    """The first Chebyshev polynomials at `x` from −1 to 1, (len(x), count)."""
    return np.asarray(np.cos(np.outer(np.arccos(x.clip(-1, 1)), np.arange(count))))


@compiled(fastmath=True)
def _interpolate(table: Complexes, row: Floats, column: Floats) -> Complexes:
    result = np.empty((2, len(row)), np.complex64)
    for point in range(len(row)):
        i, j = int(row[point]), int(column[point])
        u, v, above = row[point] - i, column[point] - j, min(i + 1, len(table) - 1)
        for n in range(2):
            low = (1 - v) * table[i, n, j] + v * table[i, n, j + 1]
            high = (1 - v) * table[above, n, j] + v * table[above, n, j + 1]
            result[n, point] = (1 - u) * low + u * high
    return result


@compiled(fastmath=True)
def _rotate(
    samples: Complexes,
    edges: Floats,
    gradients: Floats,
    tuning: Floats,
    points: Floats,
    offset: Floats,
    b1: Floats,
) -> Complexes:
    """Multiply the exact rotations of the pulse's steps, and take out the free precession: (2, n).

    Each step turns right-handedly about (Re B1, Im B1, detuning), in a frame that turns at its `tuning`. The
    loops over points call no sine, so they vectorise: a series gives that of a small angle, which is doubled.
    """
    result = np.empty((2, len(offset)), np.complex64)
    for first in range(0, len(offset), _POINTS_AT_ONCE):
        count = min(len(offset) - first, _POINTS_AT_ONCE)
        x, y, z, own, gain = (
            np.empty(count),
            np.empty(count),
            np.empty(count),
            np.empty(count),
            np.empty(count),
        )
        # α is p + iq and β is r + is. `before` and `after` are half the free precession on each side.
        p, q, r, s = np.ones(count), np.zeros(count), np.zeros(count), np.zeros(count)
        before, after, detuning = np.zeros(count), np.zeros(count), np.empty(count)
        cosine, sinc = np.empty(count), np.empty(count)
        for n in range(count):
            x[n], y[n], z[n] = points[first + n, 0], points[first + n, 1], points[first + n, 2]
            own[n], gain[n] = offset[first + n], b1[first + n]
        for step in range(len(samples)):
            start, stop = edges[step], edges[step + 1]
            time, early = np.pi * (stop - start), np.pi * (min(stop, 0.0) - min(start, 0.0))
            real, imag = samples[step].real * time, samples[step].imag * time
            gx, gy, gz, tuned = gradients[step, 0], gradients[step, 1], gradients[step, 2], tuning[step]
            total = 0.0
            for n in range(count):
                rate = own[n] - tuned + gx * x[n] + gy * y[n] + gz * z[n]
                before[n] += rate * early
                after[n] += rate * (time - early)
                detuning[n] = rate * time
                sinc[n] = detuning[n] ** 2 + (real**2 + imag**2) * gain[n] ** 2
                total += sinc[n] ** 4
            doublings, scale = 0, 1.0
            while total * scale**4 > 1e-3:  # until every squared angle is below 0.18
                doublings, scale = doublings + 1, scale / 4
            for n in range(count):
                u = sinc[n] * scale
                tail = 1 - u / 56 * (1 - u / 90 * (1 - u / 132))
                cosine[n] = 1 - u / 2 * (1 - u / 12 * (1 - u / 30 * tail))
                sinc[n] = 1 - u / 6 * (1 - u / 20 * (1 - u / 42 * (1 - u / 72 * (1 - u / 110))))
            for _ in range(doublings):
                for n in range(count):
                    sinc[n], cosine[n] = sinc[n] * cosine[n], 2 * cosine[n] ** 2 - 1
            for n in range(count):
                a, b = cosine[n], -detuning[n] * sinc[n]
                c, d = imag * gain[n] * sinc[n], -real * gain[n] * sinc[n]
                p[n], q[n], r[n], s[n] = (
                    a * p[n] - b * q[n] - c * r[n] - d * s[n],
                    a * q[n] + b * p[n] - c * s[n] + d * r[n],
                    c * p[n] - d * q[n] + a * r[n] + b * s[n],
                    c * q[n] + d * p[n] + a * s[n] - b * r[n],
                )
        for n in range(count):
            result[0, first + n] = complex(p[n], q[n]) * np.exp(1j * (before[n] + after[n]))
            result[1, first + n] = complex(r[n], s[n]) * np.exp(1j * (before[n] - after[n]))
    return result
