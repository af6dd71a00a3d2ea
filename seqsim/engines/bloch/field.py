"""The field that an imperfect scanner makes during part of a sequence, as exact integrals over time.

The integrals are nine *channels*. The phase, in cycles, of an isochromat at (x, y, z) with off-resonance f is
their dot product with (x, y, z, f, 1, z², x² + y², xz, yz). So they are k (cycles/m), the time (s), the phase
from a uniform field (cycles), and the four moments of the concomitant field (cycles/m²).
"""

from typing import Self

import numpy as np
from scipy.interpolate import PPoly

from seqsim.core.arrays import Floats, Ints, compiled
from seqsim.core.tensors import outer
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.engines.job import Job
from seqsim.timeline import Waveform

CHANNELS = 9
TIME, UNIFORM, CONCOMITANT = 3, 4, 5

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def phases(channels: Floats, place: Floats) -> Floats:
    """Return the cycles, (..., n), that `channels` (..., 9), bar the uniform one, give at `place` (4, n)."""
    cycles = channels[..., :UNIFORM] @ place
    if channels[..., CONCOMITANT:].any():
        x, y, z, _ = place
        cycles += channels[..., CONCOMITANT:] @ np.array([z * z, x * x + y * y, x * z, y * z])
    return np.asarray(cycles)


class Field:
    """The gradients with gains, delays, eddy currents, background and concomitant terms, over an interval.

    Parameters
    ----------
    job
        The sequence and the scanner.
    start, stop
        The interval, in ticks of the sequence. The methods count time in s from `start`.
    before
        The Field of an earlier interval that contains `start`. Its eddy currents carry over.
    """

    def __init__(self, job: Job, start: int, stop: int, before: Self | None = None) -> None:
        self.start, self._imperfections = start, job.imperfections
        self._background = GAMMA_BAR * np.array(job.voxels.conditions.background)
        self._file = _file_gradients(job, start, stop)
        self._area = self._file.antiderivative()
        self._axes = [PPoly(self._area.c[..., axis], self._area.x) for axis in range(3)]
        self._corners = np.unique(np.add.outer(self._file.x, (0, *self._imperfections.delay)))
        larmor = GAMMA_BAR * job.timeline.field_strength
        self._concomitant = _concomitant(self._file, larmor) if self._imperfections.concomitant else None
        self._lags = [self._lags_at_corners(n, before) for n in range(len(self._imperfections.eddy_currents))]

    def seconds(self, tick: int) -> float:
        """Convert a tick of the sequence to this Field's time, s."""
        return float((tick - self.start) * TICK)

    def channels(self, times: Floats) -> Floats:
        """Return the channels at `times` (n,) in s, as (n, 9). Only differences of rows have meaning."""
        out = np.zeros((len(times), CHANNELS))
        for axis, (gain, delay) in enumerate(
            zip(self._imperfections.gain, self._imperfections.delay, strict=True)
        ):
            out[:, axis] = gain * self._axes[axis](times - delay) + self._background[axis] * times
        out[:, TIME] = times
        for n, eddy in enumerate(self._imperfections.eddy_currents):
            channel = UNIFORM if eddy.target == 3 else eddy.target
            out[:, channel] -= eddy.amplitude * eddy.time_constant * self._lag(n, times)
        if self._concomitant is not None:
            out[:, CONCOMITANT:] = self._concomitant(times)
        return out

    def history(self, start: float, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Integrate the trajectory q = ∫ G dt, for the diffusion weighting.

        Between the gradients' corners q is a parabola, for which three Gauss points are exact.

        Parameters
        ----------
        start
            The time at which q is 0 and the integrals begin, s.
        times
            (n,) where they end, s.

        Returns
        -------
        q
            (n, 3) in cycles/m.
        first
            (n, 3) ∫ q dt.
        second
            (n, 6) ∫ q qᵀ dt.
        """
        q, rows, _, half, inner = self._trajectory(start, times)
        sums = _running(half, np.concatenate([inner, outer(inner)], axis=2))[rows]
        return q[rows], sums[:, :3], sums[:, 3:]

    def moments(self, start: float, times: Floats, origin: float) -> tuple[Floats, Floats]:
        """Return ∫ q dt and ∫ q (t − `origin`) dt, each (n, 3), with the other arguments of `history`."""
        _, rows, nodes, half, inner = self._trajectory(start, times)
        return _running(half, inner)[rows], _running(half, inner * (nodes - origin)[..., None])[rows]

    def _trajectory(self, start: float, times: Floats) -> tuple[Floats, Ints, Floats, Floats, Floats]:
        """Cut the interval at the corners and at `times`.

        Return q at the cuts, the place of `times` among them, and for each piece its Gauss points, its half
        length, and q at those points.
        """
        first, last = np.searchsorted(self._corners, (start, float(times.max())))
        grid = np.unique(np.concatenate([[start], self._corners[first:last], times]))
        half = np.diff(grid)[:, None] / 2
        nodes = grid[:-1, None] + half * (1 + _NODES)
        q = self.channels(np.concatenate([grid, nodes.ravel()]))[:, :3]
        q = q - q[0]
        return q, np.searchsorted(grid, times), nodes, half, q[len(grid) :].reshape(-1, 3, 3)

    def _lag(self, n: int, times: Floats) -> Floats:
        """Low-pass filter the gradient that drives eddy current n.

        The time integral of the eddy current's field is −amplitude · time constant times the result.
        """
        eddy, corners = self._imperfections.eddy_currents[n], self._file.x
        piece = np.searchsorted(corners[1:-1], times, side="right")
        slope, level = self._file.c[:, piece, eddy.source]
        return _filtered(self._lags[n][piece], level, slope, times - corners[piece], eddy.time_constant)

    def _lags_at_corners(self, n: int, before: Self | None) -> Floats:
        eddy, corners = self._imperfections.eddy_currents[n], self._file.x
        slope, level = self._file.c[..., eddy.source]
        lengths = np.diff(corners)
        first = before._lag(n, corners[:1] + before.seconds(self.start))[0] if before else 0.0
        gained = _filtered(np.zeros(1), level, slope, lengths, eddy.time_constant)
        return _recur(first, np.exp(-lengths / eddy.time_constant), gained)


def _running(half: Floats, values: Floats) -> Floats:
    """Integrate `values` (pieces, 3, columns) at the Gauss points up to each cut: (pieces + 1, columns)."""
    return np.cumsum(np.vstack([np.zeros(values.shape[2]), half * (_WEIGHTS @ values)]), axis=0)


def _file_gradients(job: Job, start: int, stop: int) -> PPoly:
    """Return the sequence's own gradients, Hz/m, with a margin for delays. Beyond its ends they are 0."""
    starts, margin = job.timeline.starts, max(map(abs, job.imperfections.delay)) + TICK
    first = max(int(np.searchsorted(starts, start - margin / TICK, side="right")) - 1, 0)
    last = int(np.searchsorted(starts, stop + margin / TICK))
    wave = Waveform.of(job.timeline.played(first, last), start - int(starts[first]))
    times = np.r_[min(wave.times[0], -margin), wave.times[0], wave.times, wave.times[-1] + [0, margin]]
    values = np.pad(wave.values, ((2, 2), (0, 0)))
    keep = np.flatnonzero(np.diff(times) > 0)
    slopes = np.diff(values, axis=0)[keep] / np.diff(times)[keep, None]
    return PPoly(np.stack([slopes, values[keep]]), np.r_[times[keep], times[-1]])


def _concomitant(gradients: PPoly, larmor: float) -> PPoly:
    """Integrate the concomitant (Maxwell) field's four coefficients over time (Bernstein et al. 1998)."""

    def product(i: int, j: int) -> Floats:
        (a, b), (c, d) = gradients.c[..., i], gradients.c[..., j]
        return np.stack([a * c, a * d + b * c, b * d])

    terms = [product(0, 0) + product(1, 1), product(2, 2) / 4, -product(0, 2), -product(1, 2)]
    return PPoly(np.stack(terms, axis=-1) / (2 * larmor), gradients.x).antiderivative()


def _filtered(first: Floats, level: Floats, slope: Floats, elapsed: Floats, tau: float) -> Floats:
    """The solution of τ y′ = level + slope · t − y that starts at `first`."""
    risen = -np.expm1(-elapsed / tau)
    return np.asarray(first + (level - first) * risen + slope * (elapsed - tau * risen))


@compiled()
def _recur(first: float, kept: Floats, gained: Floats) -> Floats:
    values = np.full(len(kept) + 1, first)
    for n in range(len(kept)):
        values[n + 1] = values[n] * kept[n] + gained[n]
    return values
