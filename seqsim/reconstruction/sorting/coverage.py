"""How the shots of one image cover k-space."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from seqsim.core.arrays import Floats
from seqsim.reconstruction.grid import Grid
from seqsim.reconstruction.sorting.shots import AcquiredShot

CALIBRATING = 3
"""Steps of 1 / FOV. Coil sensitivity maps need k-space filled at least this far around its centre."""
_NEAR = 0.75
"""Steps. A point of the grid is filled if a sample is this near. Sampling at Nyquist's rate gives 0.71."""
_FEW_GAPS = 0.02


class Coverage(NamedTuple):
    """Distances are in steps of 1 / FOV.

    Attributes
    ----------
    reach
        From the centre of k-space to the farthest line or sample.
    filled
        From the centre to the nearest gap, or `reach` if there is none.
    acceleration
        The spacing of most lines, or an estimate of it for arms. It is above 1 if there is any gap.
    hole
        Whether the centre lies in a gap that is wider than that spacing, or beyond all samples.
    """

    reach: float
    filled: float
    acceleration: float
    hole: bool

    @property
    def full(self) -> bool:
        """Whether there is no gap."""
        return self.acceleration == 1


class Surveyor:
    """Measures the coverage of images on a grid, once for each distinct pattern. Arms are `curved`."""

    def __init__(self, grid: Grid, curved: bool) -> None:
        self._grid, self._curved = grid, curved
        self._known: dict[bytes, Coverage] = {}

    def __call__(self, shots: list[AcquiredShot]) -> Coverage:
        rows = np.concatenate([shot.rows for shot in shots])
        if (key := (np.unique(rows) if self._curved else rows).tobytes()) not in self._known:
            if self._curved:
                k = np.concatenate([s.lines.k(n)[:, :2] for s in shots for n in range(s.lines.size)])
                self._known[key] = _of_samples(k * self._grid.fov)
            else:
                self._known[key] = _of_rows(np.unique(rows) - self._grid.matrix[1] // 2)
        return self._known[key]


def _of_rows(rows: Floats) -> Coverage:
    """`rows` are distinct, rising, and counted from the centre."""
    gaps, reach = np.diff(rows), float(np.abs(rows).max())
    if not len(gaps) or rows[0] > 1 or rows[-1] < -1:
        return Coverage(reach, 0, 1, bool(np.abs(rows).min() > 1))
    if gaps.max() == 1:
        return Coverage(reach, reach, 1, False)
    missing = np.setdiff1d(np.arange(rows[0], rows[-1]), rows)
    central = gaps[min(max(int(np.searchsorted(rows, 0)) - 1, 0), len(gaps) - 1)] if 0 not in rows else 1
    usual = float(np.median(gaps[gaps > 1]) if (gaps > 1).sum() > 2 else np.median(gaps))
    acceleration = max(usual, float(np.ptp(rows) + 1) / len(rows) if usual == 1 else 1)
    return Coverage(reach, max(float(np.abs(missing).min()) - 1, 0), acceleration, bool(central > usual))


def _of_samples(k: Floats) -> Coverage:
    """`k` is (samples, 2). Gaps are looked for in the ellipse that the samples span."""
    half = np.abs(k).max(axis=0).clip(1)
    half = np.where(half > 0.5 * half.max(), half, half.max())
    points = np.stack(np.meshgrid(*(np.arange(-int(n), int(n) + 1) for n in half)), axis=-1).reshape(-1, 2)
    points = points[np.linalg.norm(points / np.maximum(half - 1, 1), axis=1) <= 1]
    radius, distance = np.linalg.norm(points, axis=1), KDTree(k).query(points)[0]
    reach, gaps = float(half.max()), distance > _NEAR
    if gaps.mean() < _FEW_GAPS:
        return Coverage(reach, reach, 1, bool(distance[radius.argmin()] > 1))
    # Between parallel arms the mean distance to the nearest is a quarter of their spacing.
    spacing = max(4 * float(distance.mean()), 1.1)
    return Coverage(
        reach, float(radius[gaps].min()) - 1, spacing, bool(distance[radius.argmin()] > spacing / 2)
    )
