"""The nodes of a piecewise-linear waveform, and its exact integrals as matrices on their values."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.quadrature import SHARES, gauss_points
from seqsim.core.units import MS
from seqsim.optimizer.problem import Demands, NerveFilters, Windows

_FADING = np.array([0.3, 1.0, 3.0]) * MS
"""After each window, nodes at these times let a PNS limit see what the waveform leaves in the nerves."""
_FEWEST_PIECES = 4
_LOST_AREA = 5e-5
"""A piece is split if a bend within it could gain this share of the waveform's area for each channel."""
_MOST_PARTS = 4


@dataclass(frozen=True, eq=False)
class NodeGrid:
    """Nodes on the raster, in and between the windows.

    Attributes
    ----------
    windows
        Where the waveform may play.
    times
        (nodes,) in s, rising. They hold the ends of each window.
    raster
        In s.
    """

    windows: Windows
    times: Floats
    raster: float

    @classmethod
    def through(cls, windows: Windows, wanted: Floats, raster: float) -> NodeGrid:
        """With those of the `wanted` times that lie in a window."""
        nodes: list[Floats] = []
        for (start, stop, _), following in zip(windows, [*windows[1:], (np.inf,)], strict=True):
            own = wanted[(wanted > start + raster / 2) & (wanted < stop - raster / 2)]
            if len(own) < _FEWEST_PIECES - 1:
                own = np.linspace(start, stop, _FEWEST_PIECES + 1)
            nodes += [np.array([start, stop]), own, stop + _FADING[stop + _FADING < following[0]]]
        return cls(windows, np.unique(np.rint(np.concatenate(nodes) / raster)) * raster, raster)

    @classmethod
    def even(cls, windows: Windows, pieces: int, rise_time: float, raster: float) -> NodeGrid:
        """With about so many equal pieces, and one for a full ramp at each end of a window."""
        spacing, nodes = sum(stop - start for start, stop, _ in windows) / pieces or raster, []
        for start, stop, _ in windows:
            ramp = min(np.ceil(rise_time / raster) * raster, spacing, (stop - start) / _FEWEST_PIECES)
            count = max(round((stop - start - 2 * ramp) / spacing), _FEWEST_PIECES - 2)
            nodes.append(np.linspace(start + ramp, stop - ramp, count + 1))
        return cls.through(windows, np.concatenate(nodes), raster)

    @cached_property
    def lengths(self) -> Floats:
        """(pieces,) in s."""
        return np.diff(self.times)

    @cached_property
    def signs(self) -> Floats:
        """(pieces,): the sign of each piece's window, or 0 outside them."""
        middles = self.times[1:] - self.lengths / 2
        return np.asarray(sum(sign * ((middles > a) & (middles < b)) for a, b, sign in self.windows), float)

    @cached_property
    def free(self) -> Ints:
        """The nodes within a window. At all others the waveform is 0."""
        return np.flatnonzero(self.signs[1:] * self.signs[:-1] > 0) + 1

    @cached_property
    def node_weights(self) -> Floats:
        """(nodes,) in s: those of the trapezoid rule."""
        return np.convolve(self.lengths, [0.5, 0.5])

    @cached_property
    def b_form(self) -> Floats:
        """(free, free): ∫ q qᵀ dt is `values.T @ b_form @ values`, for q = ∫ s g dt."""
        first, second = self._ends
        areas = (self.signs * self.lengths)[:, None, None]
        whole = areas[:, 0] * (first + second) / 2
        rising = SHARES[:, None] ** 2 / 2
        within = areas * ((SHARES[:, None] - rising) * first[:, None] + rising * second[:, None])
        q = ((np.cumsum(whole, axis=0) - whole)[:, None] + within).reshape(3 * len(whole), -1)
        return np.asarray(q.T * gauss_points(self.times)[1] @ q)

    @cached_property
    def maxwell_form(self) -> Floats:
        """(free, free): ∫ s g gᵀ dt is `values.T @ maxwell_form @ values`."""
        return np.asarray(self._samples.T * self._signed_weights @ self._samples)

    @cached_property
    def slopes(self) -> Floats:
        """(pieces, free): the slope of each piece, per s."""
        first, second = self._ends
        return np.asarray((second - first) / self.lengths[:, None])

    def moment_rows(self, highest: int, origin: float = 0.0) -> Floats:
        """(highest + 1, free): ∫ s g (t − origin)ⁿ dt for n from 0 on."""
        powers = (gauss_points(self.times)[0] - origin) ** np.arange(highest + 1)[:, None]
        return np.asarray(powers * self._signed_weights @ self._samples)

    def eddy_rows(self, time_constants: tuple[float, ...]) -> Floats:
        """(time constants, free): ∫ ġ exp(−(T − t) / τ) dt, with T at the last node."""
        tau = np.array(time_constants).reshape(-1, 1)
        return np.asarray(tau * np.diff(np.exp((self.times - self.times[-1]) / tau)) @ self.slopes)

    def nulled(self, demands: Demands) -> Floats:
        """(n, free): orthonormal rows that are 0 for a waveform whose moments and eddy currents are."""
        middle = float(self.times.mean())
        rows = np.vstack([self.moment_rows(demands.moments, middle), self.eddy_rows(demands.eddy)])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        _, sizes, basis = np.linalg.svd(rows, full_matrices=False)
        return np.asarray(basis[sizes > 1e-9])

    def trim(self, highest: int) -> Floats:
        """(free, highest): the smoothest waveforms with one of M1, M2, … equal to 1 and the others 0.

        They have no area in any window, so they leave the crushing as it is.
        """
        rows, times = self.moment_rows(highest), self.times[self.free]
        rows = np.vstack([rows[1:], *(rows[0] * ((times > a) & (times < b)) for a, b, _ in self.windows)])
        sizes = np.linalg.norm(rows, axis=1).clip(1e-300)
        rows /= sizes[:, None]
        smooth = np.linalg.solve(self.slopes.T * self.lengths @ self.slopes, rows.T)
        return np.asarray(smooth @ np.linalg.pinv(rows @ smooth)[:, :highest] / sizes[:highest])

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        """Each (pieces, free): picks the value at the start of a piece, and at its end."""
        picks = np.eye(len(self.times))[:, self.free]
        return picks[:-1], picks[1:]

    @cached_property
    def _samples(self) -> Floats:
        """(Gauss points, free): the waveform at each."""
        first, second = (end[:, None] for end in self._ends)
        return np.asarray(first + SHARES[:, None] * (second - first)).reshape(3 * len(first), -1)

    @cached_property
    def _signed_weights(self) -> Floats:
        return np.asarray(gauss_points(self.times)[1] * self.signs.repeat(3))


class Shape(NamedTuple):
    """A waveform as played.

    Attributes
    ----------
    grid
        Its nodes.
    values
        (free nodes, channels).
    pull
        (channels, channels): the multipliers of its concomitant integral. They speed up a climb from it.
    """

    grid: NodeGrid
    values: Floats
    pull: Floats | None = None

    @property
    def b(self) -> float:
        """∫ |q|² dt in s³. Times (γG)² it is the b-value."""
        return float((self.values * (self.grid.b_form @ self.values)).sum())

    @property
    def corners(self) -> Floats:
        """(nodes, channels): the values at all nodes."""
        corners = np.zeros((len(self.grid.times), self.values.shape[1]))
        corners[self.grid.free] = self.values
        return corners

    def on(self, grid: NodeGrid) -> Shape:
        """Stretched into the windows of another grid, and sampled at its nodes."""
        times = _stretched(grid.times[grid.free], grid.windows, self.grid.windows)
        return Shape(
            grid, np.array([np.interp(times, self.grid.times, g) for g in self.corners.T]).T, self.pull
        )

    def stretched(self, windows: Windows) -> Shape:
        """In other windows, with the same nodes."""
        grid = self.grid
        return self.on(
            NodeGrid.through(windows, _stretched(grid.times[grid.free], grid.windows, windows), grid.raster)
        )

    def refined(self) -> Shape:
        """The same waveform, with more nodes beside its bends."""
        grid = self.grid
        bends = np.pad(np.linalg.norm(np.diff(grid.slopes @ self.values, axis=0), axis=1), 1)
        area = grid.node_weights @ np.linalg.norm(self.corners, axis=1) or 1.0
        lost = np.maximum(bends[1:], bends[:-1]) * grid.lengths**2 / (8 * area) * np.abs(grid.signs)
        parts = np.ceil(np.sqrt(lost / (_LOST_AREA * self.values.shape[1]))).clip(1, _MOST_PARTS).astype(int)
        nodes = np.interp(np.arange(parts.sum()), np.r_[0, parts.cumsum()], grid.times)
        return self.on(NodeGrid.through(grid.windows, nodes, grid.raster))

    def pns(self, filters: NerveFilters) -> Floats:
        """(nodes,): the level that the waveform gives by itself."""
        slews = self.grid.slopes @ self.values

        def output(tau: float, weight: float, signal: Floats) -> Floats:
            ages = (self.grid.times[:, None] - self.grid.times).clip(0)
            return np.asarray(weight * np.diff(np.exp(-ages / tau)) @ signal)

        sums = [sum(output(*one, slews) for one in group) for group in filters.groups]
        sums += [output(*one, np.linalg.norm(slews, axis=1, keepdims=True)) for one in filters.rectified]
        return np.asarray(sum(np.linalg.norm(each, axis=1) for each in sums))


def _stretched(times: Floats, old: Windows, new: Windows) -> Floats:
    return np.asarray(np.interp(times, np.array(old)[:, :2].ravel(), np.array(new)[:, :2].ravel()))
