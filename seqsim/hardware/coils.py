"""An array of receive coils: wire loops on a shell around the object, and their sensitivities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqsim.core.arrays import Complexes, Floats, compiled

_SQUARENESS = 12
"""The shell is |x|ⁿ + |y|ⁿ + |z|ⁿ = 1 with this n, scaled along each axis: a box with rounded edges."""
_SHELL = 1.2
"""The shell's size over that of the box within it. At 3^(1/12) = 1.1 it would touch the box's corners."""
_FLATTEST = 0.5
"""A flat object's box is thickened to this share of its middle edge, or the wires would lie on its faces."""
_RADII = (8, 32), (1.0, 0.75)
"""Counts of coils, and a loop's radius over that of a circle with its share of the shell. Loops that overlap
differ less, so dense arrays have gaps. With these, 8 and 32 loops have the g-factors of a helmet's."""
_NARROWEST, _WIDEST = 0.26, 1.0
"""The angle between a loop's centre and its wire, rad. Under smaller loops, sensitivities turn sharply."""
_MOST_IN_A_RING = 8
_STAGGER = (3, 5, 7, 8), (0.25, 0.5, 0.5, 0.6)
"""Counts of coils, and the sine of a ring's elevation. Loops lie above and below in turn, to encode z.
Any higher, a few loops would share a null near a corner of the box."""
_SIDES = 16
_STEPS_ACROSS = 24
_POINTS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class CoilArray:
    """Receive loops, spread evenly over a closed shell that is sized to an object and centred on it.

    The fields are quasi-static, for B0 along z. The loops do not couple, and the object does not load them.

    Attributes
    ----------
    count
        The number of coils. A single one is ideal: it is uniform, and has no wire.
    bounds
        (2, 3) the lowest and the highest corner of the box around the whole object, m.
    """

    count: int
    bounds: Floats

    @cached_property
    def _box(self) -> Floats:
        """The edges of the box that the shell is fitted to, (3,) in m."""
        edges = np.ptp(self.bounds, axis=0)
        return np.asarray(np.maximum(edges, _FLATTEST * np.median(edges)))

    @cached_property
    def wires(self) -> Floats:
        """The corners of each loop, (coils, corners, 3) in m. The last is joined to the first."""
        on_sphere = _circles(self.count)
        on_shell = on_sphere / np.linalg.norm(on_sphere, _SQUARENESS, axis=-1, keepdims=True)
        return np.asarray(self.bounds.mean(axis=0) + on_shell * _SHELL * self._box / 2)

    @property
    def step(self) -> Floats:
        """The edges of the largest voxel that the sensitivities at its centre can stand for, (3,) in m."""
        if self.count == 1:
            return np.full(3, np.inf)
        return np.asarray(np.minimum(self._box, 2 * np.median(self._box)) / _STEPS_ACROSS)

    def sensitivities(self, points: Floats) -> Complexes:
        """Compute each coil's weight on the signal from some points in the object.

        It is the loop's B1⁻ over the root sum of squares of all loops', so combined images stay in units of
        proton density. The channels are phased to agree at the object's centre.

        Parameters
        ----------
        points
            (n, 3) in m.

        Returns
        -------
        Complexes
            (coils, n), with a root sum of squares of 1 at every point.
        """
        if self.count == 1:
            return np.ones((1, len(points)), np.complex64)
        fields = b1_minus(self.wires, points)
        fields *= np.exp(-1j * np.angle(b1_minus(self.wires, self.bounds.mean(axis=0)[None])))
        fields *= sum(field.real**2 + field.imag**2 for field in fields) ** -0.5
        return fields


def _circles(count: int) -> Floats:
    """Spread `count` circles over the unit sphere, the first towards +y. Return (count, corners, 3).

    A few form a ring around z, since a loop that faces along B0 receives little. More lie on a Fibonacci
    lattice.
    """
    n = np.arange(count)
    if count <= _MOST_IN_A_RING:
        z, azimuth = np.interp(count, *_STAGGER) * (-1.0) ** n, 2 * np.pi * n / count
    else:
        n = np.roll(n, -(count // 2))
        z, azimuth = 1 - (2 * n + 1) / count, np.pi * (3 - np.sqrt(5)) * (n - n[0])
    east = np.stack([np.cos(azimuth), -np.sin(azimuth), np.zeros(count)], axis=1)
    centre = np.sqrt(1 - z**2)[:, None] * np.cross([0, 0, 1], east) + np.outer(z, [0, 0, 1])
    radius = np.clip(np.interp(count, *_RADII) * np.arccos(1 - 2 / count), _NARROWEST, _WIDEST)
    sides = _SIDES * (2 if radius > _WIDEST / 2 else 1)  # or long sides would cut the shell's edges
    turn = 2 * np.pi * np.arange(sides)[:, None] / sides
    rim = np.cos(turn) * east[:, None] + np.sin(turn) * np.cross(centre, east)[:, None]
    return np.asarray(np.cos(radius) * centre[:, None] + np.sin(radius) * rim)


def b1_minus(wires: Floats, points: Floats) -> Complexes:
    """Compute the receive field Bx − i By of closed polygons of wire, by the law of Biot and Savart.

    By reciprocity it is the weight of Mx + i My in a loop's signal, for B0 along z.

    Parameters
    ----------
    wires
        (loops, corners, 3) in m. The current runs from each corner to the next.
    points
        (n, 3) in m, none on a wire.

    Returns
    -------
    Complexes
        (loops, n) in units of μ₀ I / 4π, which leaves 1/m.
    """
    fields = np.empty((len(wires), len(points)), np.complex64)
    centre, size = wires.mean(axis=(0, 1)), np.ptp(wires, axis=(0, 1)).max()  # for single precision
    corners, columns = (wires - centre) / size, (points - centre).T / size
    _sum_segments(np.array(corners, np.float32, order="C"), np.array(columns, np.float32, order="C"), fields)
    fields /= np.float32(size)
    return fields


@compiled(fastmath=True, error_model="numpy")
def _sum_segments(wires: Floats, points: Floats, fields: Complexes) -> None:
    """Fill `fields` (loops, n) for `points` (3, n).

    A straight wire whose ends lie at a and b from a point gives (a × b)(|a| + |b|) / (|a||b|(|a||b| + a·b)).
    """
    for first in range(0, points.shape[1], _POINTS_AT_ONCE):
        last = first + _POINTS_AT_ONCE
        x, y, z = points[0][first:last], points[1][first:last], points[2][first:last]
        for loop in range(len(wires)):
            along_x, along_y = np.zeros_like(x), np.zeros_like(x)
            for corner in range(wires.shape[1]):
                start, end = wires[loop, corner - 1], wires[loop, corner]
                x0, y0, z0, x1, y1, z1 = start[0], start[1], start[2], end[0], end[1], end[2]
                for n in range(len(x)):
                    ax, ay, az, bx, by, bz = x0 - x[n], y0 - y[n], z0 - z[n], x1 - x[n], y1 - y[n], z1 - z[n]
                    a, b = np.sqrt(ax * ax + ay * ay + az * az), np.sqrt(bx * bx + by * by + bz * bz)
                    factor = (a + b) / (a * b * (a * b + ax * bx + ay * by + az * bz))
                    along_x[n] += (ay * bz - az * by) * factor
                    along_y[n] += (az * bx - ax * bz) * factor
            for n in range(len(x)):
                fields[loop, first + n] = complex(along_x[n], -along_y[n])
