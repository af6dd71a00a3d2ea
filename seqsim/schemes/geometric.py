"""Schemes that have a formula, as (N, 3) unit directions. Tables and equations are those of Kingsley 2006."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.schemes.signs import balanced
from seqsim.schemes.table import unit

TAU = (1 + math.sqrt(5)) / 2
"""The golden ratio, which gives the icosahedron's coordinates."""
U_FAMILY_SIZES = (6, 9, 10, 12, 13)

_AXES = np.eye(3)
_TETRAHEDRON = unit(np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]))


def _six(u: float, signs: Sequence[int] = (1,) * 6) -> Floats:
    """Return the six directions (1, ±u, 0) and their cyclic permutations, times `signs` (Table 6)."""
    rows = np.array([[1, u, 0], [1, -u, 0], [0, 1, u], [0, 1, -u], [u, 0, 1], [-u, 0, 1]])
    return unit(rows * np.array(signs)[:, None])


def u_family(size: int, u: float) -> Floats:
    """Build a scheme around the six directions (1, ±u, 0) and their cyclic permutations (Table 6).

    Parameters
    ----------
    size
        6 for those alone. 9 adds the axes, 10 the tetrahedron, and 13 both. 12 adds a copy turned by 90°.
    u
        The ratio of the two components.

    Returns
    -------
    Floats
        (size, 3) unit directions, with balanced signs.
    """
    turned = _six(u)[:, [1, 0, 2]] * [-1, 1, 1]
    others: dict[int, list[Floats]]
    others = {6: [], 9: [_AXES], 10: [_TETRAHEDRON], 12: [turned], 13: [_AXES, _TETRAHEDRON]}
    return _combined(*others[size], _six(u))


def _vertices() -> Floats:
    """Return the 6 axes through an icosahedron's vertices (Table 12)."""
    return _six(TAU, (1, 1, -1, 1, 1, 1))


def _faces() -> Floats:
    """Return the 10 axes through an icosahedron's faces (Table 13, whose eighth vector is misprinted)."""
    corners = unit(np.vstack([np.ones(3), 1 - 2 * _AXES]))
    return np.vstack([corners, _six(TAU / (1 + 2 * TAU), (-1, 1, -1, 1, -1, 1))])


def _edges() -> Floats:
    """Return the 15 axes through an icosahedron's edges (Table 14)."""
    c, d, h = (TAU - 1) / 2, TAU / 2, 0.5
    x = [-1, 0, 0, c, c, c, c, -h, h, -h, h, -d, -d, d, d]
    y = [0, 1, 0, d, d, -d, -d, -c, -c, -c, -c, -h, h, -h, h]
    z = [0, 0, 1, h, -h, h, -h, -d, -d, d, d, -c, -c, -c, -c]
    return np.column_stack([x, y, z])


def _suboptimal(*more: Sequence[float]) -> Floats:
    """Return x, y, z, three face diagonals of the cube, and `more`: the uneven schemes of Table 16."""
    return unit(np.array([*_AXES, [1, 1, 0], [0, 1, 1], [1, 0, 1], *more]))


def _combined(*sets: Floats) -> Floats:
    return balanced(np.vstack(sets))


POLYHEDRAL: dict[str, Callable[[], Floats]] = {
    "3x": _AXES.copy,
    "3a": lambda: unit(1 - 1.5 * _AXES),
    "4t": _TETRAHEDRON.copy,
    "6p": lambda: _six(1, (1, 1, 1, 1, -1, 1)),
    "6v": _vertices,
    "6x": _suboptimal,
    "7c": lambda: _combined(_AXES, _TETRAHEDRON),
    "7x": lambda: _suboptimal([1, 1, 1]),
    "7y": lambda: _suboptimal([1, 1, -1]),
    "9p": lambda: u_family(9, 1),
    "9v": lambda: u_family(9, TAU),
    "10f": _faces,
    "10p": lambda: u_family(10, 1),
    "10v": lambda: u_family(10, TAU),
    "12e": lambda: _combined(_edges()[3:]),
    "12u": lambda: u_family(12, 0.5),
    "13e": lambda: u_family(13, 1),
    "13o": lambda: u_family(13, math.sqrt(3) - 1),
    "15e": _edges,
    "16c": lambda: _combined(_vertices(), _faces()),
    "21c": lambda: _combined(_vertices(), _edges()),
    "25c": lambda: _combined(_faces(), _edges()),
    "31c": lambda: _combined(_vertices(), _faces(), _edges()),
}


def subdivided_icosahedron(parts: int) -> Floats:
    """Return the 5 n² + 1 axes of an icosahedron whose edges are each cut into n `parts`."""
    corners = np.vstack([_vertices(), -_vertices()])
    adjacent = corners @ corners.T > 0.4
    faces = [face for face in itertools.combinations(range(12), 3) if adjacent[np.ix_(face, face)].all()]
    shares = np.array([(i, j, parts - i - j) for i in range(parts + 1) for j in range(parts + 1 - i)])
    points = unit(shares @ corners[np.array(faces)]).reshape(-1, 3)
    points = points[points @ [1, math.e, math.pi] > 0]  # no point lies in this plane
    _, first = np.unique(points.round(8), axis=0, return_index=True)
    return balanced(points[first])


def spiral(count: int) -> Floats:
    """Return (count, 3) unit directions at equal steps along a spiral from pole to pole (Eqs. 186 to 188)."""
    z = (2 * np.arange(1, count + 1) - count - 1) / count
    azimuth, radius = math.sqrt(count * math.pi) * np.arcsin(z), np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def half_spiral(count: int) -> Floats:
    """Return (count, 3) axes from one hemisphere of a spiral, which avoids nearly opposite directions."""
    return balanced(spiral(2 * count)[count:])
