"""A phantom as its file describes it, and its voxels for one acquisition."""

import itertools
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_VOXELS, require_memory, require_within
from seqsim.core.parallel import map_units
from seqsim.core.units import MM
from seqsim.phantom.distribution import Compartment
from seqsim.phantom.regions import Region
from seqsim.phantom.voxels import Conditions, Voxels, box_along

_LEAST_ACROSS = 24
"""The least number of voxels across the phantom by default, so that a small round one keeps its volume."""
_LEAST_SHARE = 1e-4
_SUBDIVISION = np.array(list(itertools.product((-1 / 3, 0, 1 / 3), repeat=3)))
_BYTES_PER_VOXEL = 250
_CHUNK = 150_000  # boxes


@dataclass(frozen=True, eq=False)
class Blob:
    """A Gaussian bump in the B0 and B1 maps.

    Attributes
    ----------
    centre
        (3,) in m.
    width
        (3,) the full width at half height, m.
    b0
        The off-resonance that it adds at its centre, Hz.
    b1
        What it adds to the factor on the RF amplitude at its centre.
    """

    centre: Floats
    width: Floats
    b0: float = 0.0
    b1: float = 0.0

    def height(self, points: Floats) -> Floats:
        """Return the bump's height, (n,) from 0 to 1, at `points` (n, 3) in m."""
        return np.asarray(0.5 ** ((2 * (points - self.centre) / self.width) ** 2).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Phantom:
    """The object to simulate, made either of regions or of voxels from maps.

    Attributes
    ----------
    name
        Names it in messages.
    regions
        Later regions cover earlier ones.
    maps
        Ready voxels, in place of regions.
    voxel_size
        (3,) the voxel edges for regions, m. None lets the sequence's resolution decide.
    blobs
        Bumps in B0 and B1.
    b0
        An off-resonance that is added everywhere, Hz.
    conditions
        The background gradient and the motion.
    """

    name: str
    regions: tuple[Region, ...] = ()
    maps: Voxels | None = None
    voxel_size: Floats | None = None
    blobs: tuple[Blob, ...] = ()
    b0: float = 0.0
    conditions: Conditions = field(default_factory=Conditions)

    @property
    def bounds(self) -> Floats:
        """The lowest and the highest corner of the box around it, (2, 3) in m."""
        return self.bounds_along(np.eye(3))

    def bounds_along(self, axes: Floats) -> Floats:
        """Return `bounds` along the columns of `axes`, (3, 3)."""
        if self.maps is not None:
            return box_along(self.maps.bounds, axes)
        corners = np.array([region.bounds_along(axes) for region in self.regions])
        return np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)])

    @property
    def filled_bounds(self) -> Floats:
        """Like `bounds`, but without regions that hold no protons, such as the air around an object."""
        filled = tuple(region for region in self.regions if region.tissue.pd > 0)
        return replace(self, regions=filled or self.regions).bounds

    def offsets(self, larmor: float) -> tuple[float, float]:
        """Return a lower and an upper bound on the off-resonance with chemical shift, Hz, at `larmor` Hz."""
        parts = [self.maps] if self.maps is not None else [region.tissue for region in self.regions]
        own = np.hstack([part.b0 + part.shift * larmor for part in parts]) + self.b0
        bumps = np.array([blob.b0 for blob in self.blobs])
        return float(own.min() + bumps.clip(max=0).sum()), float(own.max() + bumps.clip(min=0).sum())

    def voxels(self, largest: Floats, within: Floats, axes: Floats | None = None, b: float = 0.0) -> Voxels:
        """Sample the phantom on a grid.

        Parameters
        ----------
        largest
            (3,) the largest voxel edges, m. Maps and a given `voxel_size` override it.
        within
            (2, 3) the lowest and highest corner of the box that is needed, m.
        axes
            (3, 3): its columns are the directions of the grid, along which the other two are given. By
            default they are x, y and z. Maps are sampled anew for others, each voxel at its centre.
        b
            The highest b, s/m², up to which a distribution of tensors must give the right signal.

        Returns
        -------
        Voxels
            The voxels that touch the box, with blobs and `b0` added. An InputError is raised if there are
            none.
        """
        axes = np.eye(3) if axes is None else axes
        if self.maps is not None and np.array_equal(axes, np.eye(3)):
            centres, reach = self.maps.centres, self.maps.size / 2
            voxels = self.maps.take(
                ((centres + reach > within[0]) & (centres - reach < within[1])).all(axis=1)
            )
        else:
            voxels = self._sampled(largest, within, axes, b)
        if not len(voxels):
            raise InputError(f"{self.name}: it holds no protons where the sequence excites them.")
        b0, b1 = voxels.b0 + self.b0, voxels.b1.copy()
        for blob in self.blobs:
            height = blob.height(voxels.centres)
            b0 += blob.b0 * height
            b1 += blob.b1 * height
        conditions = replace(self.conditions, flows=voxels.conditions.flows)
        return replace(voxels, b0=b0, b1=b1.clip(0), conditions=conditions)

    def _compartments(self, b: float) -> list[list[Compartment]]:
        try:
            return [region.compartments(b) for region in self.regions]
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def _sampled(self, largest: Floats, within: Floats, axes: Floats, b: float) -> Voxels:
        """Choose a grid, and rasterise the regions or look up the maps on its part that lies `within`."""
        (low, high), maps = self.bounds_along(axes), self.maps
        largest = np.minimum(largest, (high - low) / _LEAST_ACROSS)
        given = self.voxel_size if maps is None else maps.size
        given = None if given is None else given @ axes**2
        if maps is not None and np.count_nonzero(axes) > 3:
            given = np.minimum(largest, maps.size.min()).clip(maps.size.min() / 2)
        counts = np.ceil((high - low) / (largest if given is None else given) - 1e-6).clip(1)
        size = (high - low) / counts if given is None else given
        corner = (low + high - counts * size) / 2
        first = np.floor((within[0] - corner) / size).clip(0, counts - 1)
        shape = np.ceil((within[1] - corner) / size).clip(first + 1, counts) - first
        remedy = (
            f"Its voxels are {' × '.join(f'{edge / MM:.3g}' for edge in size)} mm: set a larger voxel_mm."
        )
        compartments = self._compartments(b)
        rows = shape.prod() + sum(
            (len(parts) - 1) * np.minimum(np.ptp(region.bounds_along(axes), axis=0) / size + 1, shape).prod()
            for region, parts in zip(self.regions, compartments, strict=True)
        )
        require_within(rows, MAX_VOXELS, f"{self.name}: voxels", remedy)
        require_memory(rows * _BYTES_PER_VOXEL, f"{self.name}: the phantom", remedy)
        origin, total = corner + (first + 0.5) * size, int(shape.prod())

        def paint(start: int) -> list[Voxels]:
            flat = np.arange(start, min(start + _CHUNK, total))
            index = np.stack(np.unravel_index(flat, shape.astype(int), order="F"), axis=1)
            return fill(_Lattice(origin, size, axes), index.astype(np.int32))

        fill = partial(_paint, self.regions, compartments) if maps is None else _MapSampler(maps)
        starts = range(0, total, _CHUNK)
        chunks = map_units(paint, starts, len(starts), "Painting its regions", None)
        return Voxels.joined([part for parts in chunks for part in parts])


class _Lattice(NamedTuple):
    """A grid, as `Voxels` has it."""

    origin: Floats
    size: Floats
    axes: Floats

    def points(self, index: Ints) -> Floats:
        return np.asarray((self.origin + index * self.size) @ self.axes.T)


class _MapSampler:
    """Gives each voxel of another grid the tissues of the maps' voxel in which its centre lies."""

    def __init__(self, maps: Voxels) -> None:
        self._maps, self._shape = maps, maps.index.max(axis=0) + 1
        cells = np.ravel_multi_index(tuple(maps.index.T), self._shape)
        self._order = np.argsort(cells, kind="stable")
        self._cells = cells[self._order]

    def __call__(self, grid: _Lattice, index: Ints) -> list[Voxels]:
        own = np.rint((grid.points(index) - self._maps.origin) / self._maps.size).astype(int)
        inside = ((own >= 0) & (own < self._shape)).all(axis=1)
        cells = np.ravel_multi_index(tuple(own[inside].T), self._shape)
        first, stop = np.searchsorted(self._cells, [cells, cells + 1])
        counts = stop - first
        rows = self._order[np.arange(counts.sum()) + np.repeat(stop - np.cumsum(counts), counts)]
        index = np.repeat(index[inside], counts, axis=0)
        return [replace(self._maps.take(rows), index=index, **grid._asdict())]


def _paint(
    regions: tuple[Region, ...], compartments: list[list[Compartment]], grid: _Lattice, index: Ints
) -> list[Voxels]:
    """Rasterise the regions at the grid positions `index`: one Voxels for each compartment of each region.

    A voxel that two surfaces cut is subdivided, since its two shares alone do not tell how they overlap.
    """
    points, box = grid.points(index), np.sqrt(grid.axes**2 @ grid.size**2)
    shares, cuts = _shares(regions, points, box)
    if len(unclear := np.flatnonzero(cuts > 1)):
        finer = (points[unclear, None] + _SUBDIVISION * grid.size @ grid.axes.T).reshape(-1, 3)
        parts = _shares(regions, finer, box / 3)[0]
        shares[:, unclear] = parts.reshape(len(regions), len(unclear), -1).mean(axis=2)
    rows, flows = [], [region.flow for region in regions]
    for number, (region, members, share) in enumerate(zip(regions, compartments, shares, strict=True)):
        mine = np.flatnonzero(share * (region.tissue.pd > 0) > _LEAST_SHARE)
        values: dict[str, Any] = {
            name: np.full(len(mine), value, np.float32) for name, value in asdict(region.tissue).items()
        }
        pd = (values["pd"] * share[mine]).astype(np.float32)
        for member, tensor in zip(members, region.tensors(points[mine], members), strict=True):
            values |= {"pd": pd * member.share, "tensor": tensor.astype(np.float32)}
            rows.append(Voxels(index=index[mine], **grid._asdict(), **values).flowing(flows, number))
    return rows


def _shares(regions: tuple[Region, ...], points: Floats, box: Floats) -> tuple[Floats, Ints]:
    """Return the share of each voxel that each region fills, (regions, n), and the surfaces in each voxel.

    Regions take their shares from the last to the first, each from what is still free.
    """
    shares = np.zeros((len(regions), len(points)), np.float32)
    free, cuts = np.ones(len(points)), np.zeros(len(points), dtype=int)
    columns = np.ascontiguousarray(points.T)
    for number, region in reversed(list(enumerate(regions))):
        near = free > 0
        for column, low, high in zip(columns, region.bounds[0] - box, region.bounds[1] + box, strict=True):
            near &= (column > low) & (column < high)
        rows = np.flatnonzero(near)
        covered = region.coverage(points[rows], box).round(9)
        cuts[rows] += (covered > 0) & (covered < 1)
        shares[number, rows] = covered * region.fraction * free[rows]
        free[rows] *= 1 - covered * region.fraction
    return shares, cuts
