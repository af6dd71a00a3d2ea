"""The shortest TE at which an optimized waveform reaches a b."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.optimizer.ascent import Ascent
from seqsim.optimizer.nodes import NodeGrid, Shape
from seqsim.optimizer.problem import Demands, Headroom, Limits, Windows

_ROUGH_GAIN, _FINE_GAIN = 2e-3, 2e-4
_ROUGH_B = 0.02
"""A rough search ends when b is this near."""
_SPARE_B = 1.5e-3
"""The share of b that is not worth another round. It is about 0.02 ms of TE."""
_REFINEMENTS = 3
_ROUNDS = 7
"""Of optimizing and asking the surroundings, at one TE."""
_MOST_TRIALS = 30


class Verdict(NamedTuple):
    """What the true limits say of a waveform in its shot.

    Attributes
    ----------
    scale
        The factor, at most 1, with which it keeps them.
    headroom
        The limits with which a waveform near to it would just keep them.
    """

    scale: float
    headroom: Headroom


class Found(NamedTuple):
    """A waveform, and its TE in steps."""

    te: int
    shape: Shape


@dataclass(frozen=True, eq=False)
class WaveformSearch:
    """Finds the waveform with the highest b for a TE, or the shortest TE for a b. TE counts in steps.

    Attributes
    ----------
    windows
        The free times at a TE.
    tes
        The TEs that may be tried.
    demands, limits
        What the waveform must meet.
    b
        The ∫ |q|² dt that it must reach, in s³.
    surroundings
        Judges a waveform at a TE by the true limits, where `limits` only come near them.
    """

    windows: Callable[[int], Windows]
    tes: range
    demands: Demands
    limits: Limits
    b: float
    surroundings: Callable[[int, Shape], Verdict] | None = None

    def rough(self) -> Found | None:
        """Return about the shortest TE, from few nodes and without the surroundings, if there is one."""
        span = (12 * self.demands.cost * self.b) ** (1 / 3)  # two lobes that fill the time T give T³ / 12
        te = min(self.tes.start + round(span / self._step), self.tes[-1])
        near = self._solved(Found(te, self._rough_at(te, every_start=False)), self._followed, 10 * _ROUGH_B)
        te = near.te if near else self.tes[-1]
        return self._solved(Found(te, self._rough_at(te)), self._followed, _ROUGH_B)

    def estimate(self, rough: Found) -> float:
        """Return a better estimate of the shortest TE than that of `rough`, still without surroundings."""
        shape = self._climbed(rough.shape.refined(), self.limits, _ROUGH_GAIN)
        root = (shape.b / self.b) ** (1 / 3) or 1.0
        return max(rough.te + (1 / root - 1) * self._span(shape), self.tes.start)

    def shortest(self, rough: Found) -> Found | None:
        """Return the shortest TE, given that of `rough`. None if there is none."""
        return self._solved(Found(rough.te, self._refined(rough.te, rough.shape)), self.polished, 0)

    def at(self, te: int) -> Shape:
        """Return the waveform with the highest b at one TE. It is 0 if none meets the demands."""
        return self._refined(te, self._rough_at(te))

    def polished(self, te: int, shape: Shape) -> Shape:
        """Return the best waveform at a TE that is near to that of `shape`, with the same nodes."""
        shape = shape.stretched(self.windows(te))
        if self.surroundings is None or not shape.values.any():
            return self._climbed(shape, self.limits, _FINE_GAIN)
        best, headroom = shape._replace(values=0 * shape.values), self.surroundings(te, shape).headroom
        for _ in range(_ROUNDS):
            before, shape = shape.b, self._climbed(shape, self.limits, _FINE_GAIN, headroom)
            if not shape.b:
                break
            scale, left = self.surroundings(te, shape)
            best = max(best, shape._replace(values=scale * shape.values), key=lambda one: one.b)
            settled = abs(shape.b / before - 1) < _ROUGH_B
            if settled and scale**2 > 1 - _SPARE_B:
                break
            # Once the waveform has settled the limits only tighten, so that they cannot swing.
            headroom = Headroom(*map(np.minimum, headroom, left, strict=True)) if settled else left
        return best

    @property
    def _step(self) -> float:
        return 2 * self.limits.raster

    def _span(self, shape: Shape) -> float:
        """The windows' time in steps of TE. b grows about as its cube."""
        return max(sum(stop - start for start, stop, _ in shape.grid.windows) / self._step, 1)

    def _climbed(self, shape: Shape, limits: Limits, gain: float, headroom: Headroom | None = None) -> Shape:
        if not shape.values.any():
            return shape
        return Ascent(shape.grid, self.demands, limits, headroom).summit(shape, gain)

    def _rough_grid(self, te: int) -> NodeGrid:
        lobes = (self.demands.moments + len(self.demands.eddy) + 2) * len(self.demands.axes)
        return NodeGrid.even(
            self.windows(te), 24 + 2 * lobes, self.limits.without_pns().rise_time, self.limits.raster
        )

    def _rough_at(self, te: int, every_start: bool = True) -> Shape:
        """The best of several starts, since there are local optima. Its first lobe is positive."""
        grid = self._rough_grid(te)
        best = Shape(grid, np.zeros((len(grid.free), len(self.demands.axes))))
        if len(grid.free):
            ascent = Ascent(grid, self.demands, self.limits.without_pns())
            for start in _starts(grid, self.demands, self.limits):
                # A later start must be clearly better, so that rounding never chooses between equals.
                if (shape := ascent.summit(Shape(grid, start), _ROUGH_GAIN)).b > best.b * (1 + _FINE_GAIN):
                    best = shape
                if best.b and not every_start:
                    break
        first = best.values[np.abs(best.values[:, 0]) > np.abs(best.values[:, 0]).max(initial=0) / 2, 0][:1]
        return best._replace(values=-best.values) if (first < 0).any() else best

    def _followed(self, te: int, shape: Shape) -> Shape:
        shape = self._climbed(shape.on(self._rough_grid(te)), self.limits.without_pns(), _ROUGH_GAIN)
        return shape if shape.b else self._rough_at(te, every_start=False)

    def _refined(self, te: int, shape: Shape) -> Shape:
        for _ in range(_REFINEMENTS - 1):
            shape = self._climbed(shape.refined(), self.limits, _ROUGH_GAIN)
        return self.polished(te, shape.refined())

    def _solved(self, start: Found, moved: Callable[[int, Shape], Shape], tolerance: float) -> Found | None:
        """The TE at which b is reached, by secants on its cube root, which grows about linearly."""
        (te, shape), last = start, None
        low, high = self.tes.start - 1, None
        for _ in range(_MOST_TRIALS):
            root = (shape.b / self.b) ** (1 / 3)
            if abs(root**3 - 1) < tolerance:
                return Found(te, shape)
            low, high = (low, Found(te, shape)) if root >= 1 else (te, high)
            slope = root / self._span(shape)
            if last and slope / 4 < (secant := (root - last[1]) / (te - last[0])) < 4 * slope:
                slope = secant
            length = te - self.tes.start + 1 + round(1e-3 / self._step)
            wanted = math.ceil(te + min((1 + _SPARE_B / 12 - root) / slope if root else length, 2 * length))
            if high and (high.te == low + 1 or (root >= 1 and (wanted >= te or root**3 < 1 + _SPARE_B))):
                return high
            if low >= self.tes[-1]:
                return None
            if wanted <= low:
                wanted = max((low + te) // 2, low + 1)
            last, te = (te, root), min(wanted, high.te - 1 if high else self.tes[-1])
            shape = moved(te, shape if shape.b or not high else high.shape)
        return high


def _starts(grid: NodeGrid, demands: Demands, limits: Limits) -> Iterator[Floats]:
    """Felt cosines. Each channel has its own number of half periods, and the strongest the fewest."""
    times, signs = grid.times[grid.free, None], grid.signs[grid.free, None]
    phase = np.pi * (times - times[0]) / max(times[-1, 0] - times[0, 0], grid.raster)
    least, channels = demands.moments + 1, len(demands.axes)
    ranks = np.argsort(np.argsort(-demands.shares[demands.axes], kind="stable"))
    for halves in combinations(range(least, least + max(channels + 1, 3 + len(demands.eddy))), channels):
        yield np.asarray(signs * np.cos(phase * np.array(halves)[ranks]) / np.sqrt(channels))
    if channels > 1 and not (limits.rows is None and limits.slew_rows is None):
        # Limits on each axis favour some orientations, and a climb turns a waveform only slowly.
        first = signs * np.cos(phase * (least + ranks)) / np.sqrt(channels)
        for angle in (np.pi / 8, np.pi / 4, 3 * np.pi / 8):
            turn = np.eye(channels)
            turn[-2:, -2:] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            yield first @ turn
