"""The receiver's filter as a weight on each voxel, for groups of samples that pass the same voxels."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.engines.passband import EDGE, Passband, bounds_of
from seqsim.phantom.voxels import Voxels

_SAME_EDGE = 2e-3
"""Samples share a group if no voxel's frequency differs between them by more than this many half bands."""
_MOST_GROUPS = 64
"""Each group costs one transform. With more gradients, as in a spiral, a sample takes the nearest."""


class SampleGroup(NamedTuple):
    """Samples of a readout at which the filter passes the same voxels.

    Attributes
    ----------
    samples
        (n,) their indices.
    row
        (5,) the row of `Passband` that stands for them all. None if every voxel passes.
    """

    samples: Ints
    row: Floats | None


class VoxelFilter:
    """Applies passbands to one set of voxels.

    Parameters
    ----------
    voxels
        The voxels.
    offset
        (voxels,) off-resonance with chemical shift, Hz.
    """

    def __init__(self, voxels: Voxels, offset: Floats) -> None:
        self._voxels, self._offset = voxels, offset

    def groups(self, band: Passband | None, count: int) -> list[SampleGroup]:
        """Sort the `count` samples of a passband into groups. Those at which no voxel passes are left out."""
        whole, groups = np.ones(count, bool), []
        if band is not None:
            bounds = bounds_of(self._voxels, self._offset)
            cut = np.flatnonzero(band.cuts(bounds))
            for members, row in _clusters(band.rows[cut], bounds):
                shares = self.shares(row)
                whole[cut[members]] = shares.min() == 1
                if shares.min() < 1 and shares.any():
                    groups.append(SampleGroup(cut[members], row))
        return [SampleGroup(np.flatnonzero(whole), None)] * bool(whole.any()) + groups

    def shares(self, row: Floats) -> Floats:
        """Return the share of each voxel that is in band for one row of a `Passband`, (voxels,).

        The frequencies within a voxel are taken as evenly spread, which is exact for a gradient on one axis.
        """
        voxels = self._voxels
        steps = row[:3] * voxels.size
        middle = voxels.index @ steps + self._offset * row[3] + (voxels.origin @ row[:3] + row[4])
        width = max(float(np.linalg.norm(steps)), 1e-12)
        above, below = (((side * middle - EDGE) / width + 0.5).clip(0, 1) for side in (1, -1))
        return np.asarray(1 - above - below, dtype=np.float32)


def _clusters(rows: Floats, bounds: Floats) -> list[tuple[Ints, Floats]]:
    """Group rows that give about the same frequencies within `bounds`. Return each group's indices and row.

    The first group is that of the commonest row, which is a trapezoid's plateau. Each next one is that of the
    row that is farthest from all so far. Opposite rows pass the same voxels, so they count as equal.
    """
    if not len(rows):
        return []
    points = np.c_[rows[:, :4] * np.ptp(bounds, axis=0) / 2, rows @ np.r_[bounds.mean(axis=0), 1]]
    _, firsts, kind, counts = np.unique(
        points.round(6) + 0.0, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    points, chosen = points[firsts], [int(counts.argmax())]
    nearest, owner = np.full(len(points), np.inf), np.zeros(len(points), int)
    while True:
        apart = np.min([np.abs(points - sign * points[chosen[-1]]).sum(axis=1) for sign in (1, -1)], axis=0)
        owner[apart < nearest], nearest = chosen[-1], np.minimum(nearest, apart)
        if nearest.max() <= _SAME_EDGE or len(chosen) == _MOST_GROUPS:
            return [(np.flatnonzero(owner[kind] == n), rows[firsts[n]]) for n in chosen]
        chosen.append(int(nearest.argmax()))
