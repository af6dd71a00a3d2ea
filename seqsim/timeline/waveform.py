"""Piecewise-linear gradient waveforms, and the exact integrals that give k(t) and the b-matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Self

import numpy as np

from seqsim.core.arrays import Floats, compiled
from seqsim.core.units import TICK
from seqsim.timeline.events import Block


class Moments(NamedTuple):
    """The integrals of a waveform of c channels, from time 0 to each of n times.

    These are integrals of q, not the gradient moments ∫ G tⁿ dt. With no RF pulse in between, the b-matrix is
    (2π)² times `second`.

    Attributes
    ----------
    q
        (n, c) ∫ G dt, cycles/m: the k-space trajectory from k = 0.
    first
        (n, c) ∫ q dt, s · cycles/m.
    second
        (n, c, c) ∫ q qᵀ dt, s · cycles²/m².
    """

    q: Floats
    first: Floats
    second: Floats


@dataclass(frozen=True, eq=False)
class Waveform:
    """A waveform given by corners that are joined by straight lines.

    Attributes
    ----------
    times
        (n,) in s, never falling. A time that occurs twice is a step.
    values
        (n, channels). Gradients are γG/2π in Hz/m, with the channels x, y and z.
    """

    times: Floats
    values: Floats

    @classmethod
    def of(cls, blocks: Sequence[Block], origin: int = 0) -> Self:
        """Join the gradients of consecutive blocks into one waveform.

        Parameters
        ----------
        blocks
            At least one block, in the order played.
        origin
            The tick, from the first block's start, that becomes time 0.

        Returns
        -------
        Waveform
            The channels x, y and z, Hz/m.
        """
        starts = list(accumulate([block.duration for block in blocks[:-1]], initial=-origin))
        times, values = zip(*[block.corners() for block in blocks], strict=True)
        shifts = np.array(starts).repeat(list(map(len, times)))
        return cls((np.concatenate(times) + shifts) * TICK, np.concatenate(values))

    def at(self, times: Floats) -> Floats:
        """Sample the waveform. Before its start and after its end, the end values hold.

        Parameters
        ----------
        times
            (n,) in s.

        Returns
        -------
        Floats
            (n, channels) in the unit of `values`.
        """
        return np.stack([np.interp(times, self.times, channel) for channel in self.values.T], axis=-1)

    def moments(self, times: Floats) -> Moments:
        """Integrate the waveform exactly, from time 0 to each of `times`.

        Parameters
        ----------
        times
            (n,) in s, rising and not negative.

        Returns
        -------
        Moments
            q, ∫ q dt and ∫ q qᵀ dt at each time.
        """
        return self._integrated(times, len(times))

    def areas(self, times: Floats) -> Floats:
        """Return the q of `moments` alone, (n, channels), which is several times quicker."""
        return self._integrated(times, 0).q

    @cached_property
    def _at_start(self) -> Floats:
        return self.at(np.zeros(1))

    def _integrated(self, times: Floats, higher: int) -> Moments:
        later = self.times > 0
        corners = np.concatenate([[0.0], self.times[later], [np.inf]])
        values = np.concatenate([self._at_start, self.values[later], self.values[-1:]])
        n, c = len(times), values.shape[1]
        sums = Moments(np.zeros((n, c)), np.zeros((higher, c)), np.zeros((higher, c, c)))
        _integrate(corners, np.ascontiguousarray(values), np.array(times, float), *sums, *np.zeros((2, c)))
        return sums


@compiled(allocates=False, error_model="numpy")
def _integrate(
    corners: Floats,
    values: Floats,
    times: Floats,
    q: Floats,
    first: Floats,
    second: Floats,
    g: Floats,
    s: Floats,
) -> None:
    """Sum the integrals piece by piece, in closed form, into `q`, `first` and `second`, which hold zeros.

    The last two may be empty. On a straight piece of length h, q = q₀ + g u + s u² for u = t / h from 0 to 1.
    The fractions below are the integrals of the powers of u.
    """
    c, now, piece = values.shape[1], 0.0, 0
    higher = c if len(first) else 0
    for n in range(len(times)):
        for i in range(c if n else 0):
            q[n, i] = q[n - 1, i]
        for i in range(higher if n else 0):
            first[n, i] = first[n - 1, i]
            for j in range(c):
                second[n, i, j] = second[n - 1, i, j]
        while now < times[n]:
            while corners[piece + 1] <= now:
                piece += 1
            end = min(corners[piece + 1], times[n])
            h = end - now
            for i in range(c):
                slope = (values[piece + 1, i] - values[piece, i]) / (corners[piece + 1] - corners[piece])
                g[i] = (values[piece, i] + slope * (now - corners[piece])) * h
                s[i] = slope * h * h / 2
            for i in range(higher):
                first[n, i] += h * (q[n, i] + g[i] / 2 + s[i] / 3)
                for j in range(c):
                    second[n, i, j] += h * (
                        q[n, i] * (q[n, j] + g[j] / 2 + s[j] / 3)
                        + g[i] * (q[n, j] / 2 + g[j] / 3 + s[j] / 4)
                        + s[i] * (q[n, j] / 3 + g[j] / 4 + s[j] / 5)
                    )
            for i in range(c):
                q[n, i] += g[i] + s[i]
            now = end
