"""The slope of the concomitant phase, which dephases a voxel as k does, and differs from voxel to voxel.

The amplitudes of a class are averaged across its voxels for one k. Through the slice they are therefore found
for a few slopes, and each voxel interpolates between those. In the plane, the sum over the voxels holds each
one's slope already, and only the filter of a box is set for the mean slope, which a factor undoes.
"""

from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.engines.analytic.played import concomitant_shapes
from seqsim.phantom.voxels import Voxels

_ERROR = 1e-3
"""Of the interpolation, as a share of the signal without dephasing."""
_MOST_SLOPES = 12
_LEAST_CYCLES = 2e-4
"""Across a voxel. Smaller differences of slope are left out."""


class Tilt(NamedTuple):
    """One part of a state. The default is a whole state whose voxels all take the mean slope.

    Attributes
    ----------
    moments
        The state's four concomitant moments, cycles/m².
    slopes
        The number of slopes through the slice. If k moves along z it is 0, and z is treated like x.
    number
        Which of them this is.
    """

    moments: tuple[float, ...] = ()
    slopes: int = 0
    number: int = 0


class ConcomitantSlopes:
    """The slopes at some `voxels`, whose `centres` are (n, 3) in m. `axes` are as in `Job`."""

    def __init__(self, centres: Floats, voxels: Voxels, axes: Floats) -> None:
        self._centres, self._voxels, self._axes = centres, voxels, axes

    def mean(self, moments: Floats) -> Floats:
        """Return the slope at the centroid, (..., 3) in cycles/m, for `moments` (..., 4) in cycles/m²."""
        if not moments.any():
            return np.zeros((*moments.shape[:-1], 3))
        return np.asarray(moments @ (self._curvature @ self._centroid))

    def parts(self, moments: Floats, moving: bool) -> list[tuple[Tilt, float]]:
        """Split a state with `moments` (4,). `moving` tells whether k moves along z during its readout.

        Return each part with what its slope along z adds to the mean, cycles/m.
        """
        if not moments.any():
            return [(Tilt(), 0.0)]
        rounded = tuple(moments.round(2).tolist())
        reach = self._reach(rounded)
        cycles = reach * self._voxels.size
        if cycles.max() < _LEAST_CYCLES:
            return [(Tilt(), 0.0)]
        if moving:
            return [(Tilt(rounded), 0.0)]
        counts = range(1, _MOST_SLOPES)
        enough = (n for n in counts if 2 * (np.pi * cycles[2] / 2) ** n / factorial(n + 1) <= _ERROR)
        nodes = _chebyshev(count := next(enough, _MOST_SLOPES))
        return [(Tilt(rounded, count, n), float(reach[2] * nodes[n])) for n in range(count)]

    def weights(self, tilt: Tilt) -> Floats | float:
        """Return each voxel's factor in one part of a state, (n,)."""
        if not tilt.moments:
            return 1.0
        further = (self._centres - self._centroid) @ self._hessian(tilt.moments)
        cycles = (further * self._voxels.size)[:, : 2 if tilt.slopes else 3]
        weights = 1 / np.sinc(cycles.clip(-0.5, 0.5)).prod(axis=1)
        if tilt.slopes > 1:
            nodes = _chebyshev(tilt.slopes) * self._reach(tilt.moments)[2]
            for other in np.delete(nodes, tilt.number):
                weights *= (further[:, 2] - other) / (nodes[tilt.number] - other)
        return np.asarray(weights, np.float32)

    def _hessian(self, moments: tuple[float, ...]) -> Floats:
        return np.tensordot(moments, self._curvature, 1)

    def _reach(self, moments: tuple[float, ...]) -> Floats:
        """Bound how far a voxel's slope lies from the mean, (3,) in cycles/m."""
        return np.asarray(np.abs(self._hessian(moments)) @ self._farthest)

    @cached_property
    def _curvature(self) -> Floats:
        """(4, 3, 3) the second derivatives of the four spatial terms, along the grid's axes."""
        steps = self._axes.T
        plus, minus = (concomitant_shapes((steps[:, None] + s * steps).reshape(9, 3)) for s in (1, -1))
        return np.asarray(((plus - minus) / 2).T.reshape(4, 3, 3))

    @cached_property
    def _centroid(self) -> Floats:
        return np.asarray(np.average(self._centres, axis=0, weights=self._voxels.pd + 1e-30))

    @cached_property
    def _farthest(self) -> Floats:
        return np.asarray(np.abs(self._centres - self._centroid).max(axis=0))


def _chebyshev(count: int) -> Floats:
    return np.cos(np.pi * (np.arange(count) + 0.5) / count).round(15)
