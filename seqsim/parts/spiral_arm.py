"""One arm of an Archimedean spiral, k = pitch · θ · exp(iθ), paced by the gradient limits and the bands."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from seqsim.core.arrays import Complexes, Floats

_NODES_PER_RADIAN = 16
_FEWEST_NODES = 1000
_BEYOND = 1.2
"""The pace is known this far past the arm's end, since whole ADC segments may last a little longer."""
_SAME_DURATION = 1.001
_CLEARANCE = 0.05
"""The share by which the frequency keeps away from the edges of a band. A brief tone has a wide spectrum."""


@dataclass(frozen=True)
class Arm:
    """The path from the centre of k-space outwards, and how fast it can be travelled.

    Attributes
    ----------
    reach
        The radius at its end, cycles/m.
    turns
        How often it circles the centre on the way.
    grad, slew
        The limits on the length of the gradient vector and of its rate of change, in Hz/m and Hz/m/s.
    bands
        Ranges (low, high) in Hz, at which the gradient vector may not keep turning.
    """

    reach: float
    turns: float
    grad: float
    slew: float
    bands: tuple[tuple[float, float], ...] = ()

    @property
    def duration(self) -> float:
        """Seconds to the end."""
        angles, _, times = self._pace
        return float(np.interp(self._end, angles, times))

    @property
    def peak(self) -> float:
        """The strongest gradient, Hz/m."""
        angles, rates, _ = self._pace
        return float((self._pitch * np.hypot(1, angles) * rates)[angles <= 1.01 * self._end].max())

    def frequency(self, time: float) -> float:
        """Return the Hz at which the gradient vector turns, this many seconds after the start."""
        angles, rates, times = self._pace
        return float(np.interp(time, times, rates * _turning(angles))) / (2 * np.pi)

    def lasting(self, duration: float) -> Arm:
        """Return the arm slowed down to these seconds. Where a band sets the pace, it comes close to them."""
        share = self.duration / duration
        while share < 1:
            slower = replace(self, grad=self.grad * share, slew=self.slew * share**2)
            if slower.duration <= _SAME_DURATION * duration:
                return slower
            share *= slower.duration / duration  # it has slowed into a band, which holds it back further
        return self

    def k(self, times: Floats) -> Complexes:
        """Return kx + i ky in cycles/m, at (n,) seconds after the start."""
        angles, rates, nodes = self._pace
        node = (np.searchsorted(nodes, times, side="right") - 1).clip(0, len(nodes) - 2)
        since, change = times - nodes[node], (np.diff(rates) / np.diff(nodes))[node]
        angle = angles[node] + since * (rates[node] + change * since / 2)
        return np.asarray(self._pitch * angle * np.exp(1j * angle))

    @property
    def _end(self) -> float:
        return 2 * np.pi * self.turns

    @property
    def _pitch(self) -> float:
        return self.reach / self._end

    @cached_property
    def _pace(self) -> tuple[Floats, Floats, Floats]:
        """θ, its rate in rad/s, and the time in s, at nodes between which that rate changes evenly.

        A squared rate of (slew / pitch) · θ / (θ² + 2) starts from rest at a quarter of the slew limit, uses
        98% of it after the first turn, and never passes it.
        """
        count = max(math.ceil(_NODES_PER_RADIAN * self._end), _FEWEST_NODES)
        angles = _BEYOND * self._end * np.linspace(0, 1, count) ** 1.5
        squares = np.minimum(
            self.slew / self._pitch * angles / (angles**2 + 2),
            (self.grad / self._pitch) ** 2 / (1 + angles**2),
        )
        for band in sorted(self.bands, key=lambda band: -band[1]):
            squares = _around(band, angles, squares)
        rates = np.sqrt(squares)
        return angles, rates, np.r_[0, np.cumsum(2 * np.diff(angles) / (rates[1:] + rates[:-1]))]


def _turning(angles: Floats) -> Floats:
    """How much faster the gradient vector turns than k does."""
    return (angles**2 + 2) / (angles**2 + 1)


def _around(band: tuple[float, float], angles: Floats, squares: Floats) -> Floats:
    """The squared rates of θ, changed so that the falling frequency leaps over a band.

    At the upper edge the arm brakes, within a quarter of a turn, and then holds the frequency of the lower
    edge until the limits alone would take it below that. Braking along a cosine needs no more slew rate than
    the slower turning frees.
    """
    low, high = (
        (2 * np.pi * edge * share / _turning(angles)) ** 2
        for edge, share in zip(band, (1 - _CLEARANCE, 1 + _CLEARANCE), strict=True)
    )
    above = np.flatnonzero(squares > high)
    braked = (angles - (angles[above[-1]] if len(above) else -np.inf)).clip(0, np.pi / 2)
    return np.asarray(np.minimum(squares, np.maximum(low, squares * np.cos(braked))))
