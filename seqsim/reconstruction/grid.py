"""Where the pixels of a scan lie."""

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import make_interp_spline

from seqsim.core.arrays import Array, Floats, Ints
from seqsim.core.units import MM


@dataclass(frozen=True, eq=False)
class Grid:
    """Pixels along the read and phase axes, and slices along the normal. In reconstruction these are x, y, z.

    Along x and y, pixel n of N is at centre + (n − N // 2) · fov / N.

    Attributes
    ----------
    fov, centre
        (2,) in m: the size and the centre of the field of view along x and y.
    matrix
        (2,): the acquired matrix.
    interpolation
        The image has this many pixels for each acquired one, along x and along y.
    slices
        The z of each slice in m, rising.
    thickness
        The slice thickness in m.
    axes
        (3, 3): its columns are the read, phase and slice directions on the gradient axes.
    """

    fov: Floats
    matrix: Ints
    interpolation: int
    centre: Floats
    slices: Floats
    thickness: float
    axes: Floats = field(default_factory=lambda: np.eye(3))

    def positions(self, axis: int, interpolated: bool = True) -> Floats:
        """Return the pixel centres in m along x (0) or y (1), of the image or of the acquired matrix."""
        count = self.matrix[axis] * (self.interpolation if interpolated else 1)
        return np.asarray(self.centre[axis] + (np.arange(count) - count // 2) * self.fov[axis] / count)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of pixels along x and y, and of slices."""
        x, y = self.matrix.tolist()
        return x * self.interpolation, y * self.interpolation, len(self.slices)

    @property
    def affine(self) -> Floats:
        """The (4, 4) matrix from voxel indices to mm on the gradient axes."""
        spacing = np.ptp(self.slices) / (len(self.slices) - 1) if len(self.slices) > 1 else self.thickness
        affine = np.eye(4)
        affine[:3, :3] = self.axes * [*(self.fov / self.shape[:2] / MM), spacing / MM]
        affine[:3, 3] = self.axes @ [self.positions(0)[0], self.positions(1)[0], self.slices[0]] / MM
        return affine + 0.0

    @property
    def names(self) -> list[str]:
        """Of the three axes: the gradient axis that each lies along, or else its role."""
        roles = "read", "phase", "slice"
        return [
            "xyz"[axis.argmax()] if axis.max() > 0.9999 else role
            for axis, role in zip(self.axes.T, roles, strict=True)
        ]

    def along_lines(self, values: Array) -> Array:
        """Interpolate linearly, along axis 0, from the acquired rows to the image's. The ends are held."""
        if self.interpolation == 1 or len(values) == 1:
            return np.repeat(values, self.interpolation, axis=0)
        lines = self.positions(1, interpolated=False)
        return np.asarray(make_interp_spline(lines, values, k=1)(self.positions(1).clip(lines[0], lines[-1])))

    def along_lines_by_size(self, values: Array) -> Array:
        """Do as `along_lines` with magnitude and phase apart, so that opposite phases do not cancel."""
        if self.interpolation == 1:
            return values
        return np.asarray(self.along_lines(np.abs(values)) * np.exp(1j * np.angle(self.along_lines(values))))

    def rows_at(self, steps: Floats) -> Ints:
        """Round places along y, counted in rows from the centre, to the indices of the nearest acquired rows.

        Halves go down, so that lines half a step off the grid keep their spacing.
        """
        return np.asarray(np.floor(steps + 0.45).astype(int) + self.matrix[1] // 2)


def resampled(values: Array, count: int) -> Array:
    """Interpolate (..., rows, x) linearly to `count` rows over the same field of view. The ends are held."""
    have = values.shape[-2]
    if count == have:
        return values
    place = ((np.arange(count) - count // 2) * have / count + have // 2).clip(0, have - 1)
    below = place.astype(int)
    share = (place - below)[:, None].astype(np.float32)
    return np.asarray((1 - share) * values[..., below, :] + share * values[..., (below + 1) % have, :])


def middle_slice(volume: Floats) -> int:
    """Return the index of the middle one of the slices of (x, y, z) with at least half the most signal."""
    totals = volume.sum(axis=(0, 1))
    filled = np.flatnonzero(totals >= totals.max() / 2)
    return int(filled[len(filled) // 2])
