"""Group voxels into classes that share their EPG amplitudes, and sample slice profiles inside a voxel."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from seqsim.core.arrays import Array, Complexes, Floats, Ints, compiled
from seqsim.core.tensors import to_matrix
from seqsim.core.units import TICK
from seqsim.pathways.graph import SpinClasses
from seqsim.pathways.rotation import PulseResponse
from seqsim.phantom.voxels import Voxels

_OFFSET_STEP = 0.02
"""Cycles over the longest pulse. Amplitudes are interpolated between off-resonances this far apart."""
_SAME_OFFSET = 2e-3
"""A class that needs no interpolation has its off-resonance rounded to this many cycles."""
_MOST_NODES = 48
_LEAST_NODES, _NODES_PER_CYCLE = 2, 1.6
_MOST_TISSUES = 6
_PROBES = (16, 24, 48, 96)
"""The number of probes of each tissue, for 0 to 3 selective axes."""
_LATTICE = np.sqrt([2.0, 3, 5, 7, 11]) % 1
"""Irrational steps that spread the probes evenly over x, y, z, off-resonance and B1."""


def distinct_rows(columns: Sequence[Array]) -> tuple[Ints, Ints]:
    """Find the distinct rows of a table. Rows are compared in single precision, by a 64-bit hash.

    Parameters
    ----------
    columns
        The table's columns, each (n,).

    Returns
    -------
    first
        (distinct,) the index of one row of each kind.
    kinds
        (n,) the kind of each row.
    """
    code = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        code ^= code >> np.uint64(29)
        code ^= (np.asarray(column, np.float32) + np.float32(0)).view(np.uint32)
        code *= np.uint64(0x9E3779B97F4A7C15)
    first, kinds = np.empty(len(code), np.int64), np.empty(len(code), np.int64)
    bits = len(code).bit_length() + 1
    return first[: _number(code, np.uint64(64 - bits), np.full(2**bits, -1, np.int32), first, kinds)], kinds


@compiled()
def _number(codes: Array, shift: np.uint64, table: Ints, first: Ints, kinds: Ints) -> int:
    """Fill `first` and `kinds` through a hash table, which is quicker than sorting. Return the count."""
    count = 0
    for row in range(len(codes)):
        place = np.int64(codes[row] >> shift)
        while table[place] >= 0 and codes[first[table[place]]] != codes[row]:
            place = (place + 1) % len(table)
        if table[place] < 0:
            table[place], first[count] = count, row
            count += 1
        kinds[row] = table[place]
    return count


@cache
def _quadrature(count: int) -> tuple[Floats, Complexes]:
    """Return Gauss nodes on −1 to 1, and the matrix from spherical Bessel functions to Filon weights."""
    nodes, weights = legendre.leggauss(count)
    order = np.arange(count)
    series = (2 * order + 1) * 1j**order * legendre.legvander(nodes, count - 1) * weights[:, None] / 2
    return nodes, np.asarray(series.T, dtype=complex)


def box_weights(k: Floats, size: float, count: int) -> Complexes:
    """Compute quadrature weights for the mean of profile(x) · exp(2πi k x) across a voxel.

    The profile is taken as the polynomial through its samples, and the oscillating integral is done exactly
    (Filon's method). So no crusher, however strong, aliases into a false echo. One sample gives sinc(k ·
    size).

    Parameters
    ----------
    k
        (n,) along one axis, cycles/m.
    size
        The voxel's edge along that axis, m.
    count
        The number of samples, which lie at the Gauss–Legendre nodes.

    Returns
    -------
    Complexes
        (n, count) the factors on the profile's samples.
    """
    if count == 1:
        return np.asarray(np.sinc(k * size)[:, None], dtype=complex)
    order = np.arange(count)
    bessel = spherical_jn(order, np.pi * np.abs(k)[:, None] * size) * np.where(
        k[:, None] < 0, (-1.0) ** order, 1
    )
    return np.asarray(bessel @ _quadrature(count)[1])


def largest_voxel(responses: Sequence[PulseResponse]) -> Floats:
    """Return the edges of the largest voxel across which the pulses' profiles can be sampled, (3,) in m."""
    extent = np.max([np.full(3, 1e-9), *(r.k_extent * r.selects for r in responses)], axis=0)
    return np.asarray((_MOST_NODES - _LEAST_NODES) / _NODES_PER_CYCLE / extent)


def _placed(responses: Sequence[PulseResponse]) -> Array:
    """Mark the axes along which some pulse's effect varies, (3,)."""
    return np.asarray(np.any([r.k_extent > 0 for r in responses], axis=0))


def kinds_of(voxels: Voxels, responses: Sequence[PulseResponse]) -> tuple[Ints, Ints]:
    """Find the voxels whose amplitudes would be equal at one off-resonance, as `distinct_rows` does."""
    v = voxels
    return distinct_rows([*v.index.T[_placed(responses)], v.r1, v.r2, v.b1, *v.tensor.T])


class _Grouping(NamedTuple):
    """A voxel and an off-resonance in Hz for each class, and `VoxelClasses.members`."""

    examples: Voxels
    offset: Floats
    below: Ints
    share: Floats


@dataclass(frozen=True, eq=False)
class VoxelClasses:
    """Voxels grouped so that the EPG is evaluated once for each class.

    A class has one T1, T2, tensor, B1 and off-resonance, and one position along every axis on which a pulse's
    effect varies. A voxel's amplitudes are interpolated between two classes that differ in off-resonance.

    Attributes
    ----------
    voxels
        The voxels to group.
    offset
        (voxels,) off-resonance with chemical shift, Hz.
    responses
        The pulses that act on them.
    """

    voxels: Voxels
    offset: Floats
    responses: Sequence[PulseResponse]

    @cached_property
    def nodes(self) -> Ints:
        """The number of points at which slice profiles are sampled across a voxel, (3,)."""
        extent = np.max([r.k_extent * r.selects for r in self.responses], axis=0)
        needed = np.ceil(_LEAST_NODES + _NODES_PER_CYCLE * extent * self.voxels.size)
        return np.where(extent > 0, needed.clip(1, _MOST_NODES), 1).astype(int)

    @cached_property
    def index(self) -> Ints:
        """Each voxel's place on the grid, as (3, voxels), whose rows are quicker to go through."""
        return np.ascontiguousarray(self.voxels.index.T)

    @cached_property
    def corners(self) -> Ints:
        """The least and the greatest index, (2, 3)."""
        return np.array([self.index.min(axis=1), self.index.max(axis=1)])

    @cached_property
    def extent(self) -> Floats:
        """The size of the box around all voxels, (3,) in m."""
        return np.asarray((np.ptp(self.corners, axis=0) + 1) * self.voxels.size)

    @cached_property
    def _grouping(self) -> _Grouping:
        v, offset = self.voxels, self.offset
        first, group = kinds_of(v, self.responses)
        low, high = offset[first].astype(float), offset[first].astype(float)
        np.minimum.at(low, group, offset)
        np.maximum.at(high, group, offset)
        longest = max(r.pulse.shape.duration for r in self.responses) * TICK
        cycles, fine = (high - low) * longest, _SAME_OFFSET / longest
        gaps = np.ceil(cycles / _OFFSET_STEP).astype(int) * (cycles > _SAME_OFFSET / 2)
        step = np.where(gaps, (high - low) / gaps.clip(1), np.inf)
        # A lone class is rounded, so that it shares its rotations with those of other tensors.
        low = np.where(gaps, low, low.min() + np.rint(((low + high) / 2 - low.min()) / fine) * fine)
        starts = np.cumsum(gaps + 1) - gaps - 1
        place = ((offset - low[group]) / step[group]).round(4)
        below, share = starts[group] + place.astype(int), (place % 1).astype(np.float32)
        used = np.zeros(starts[-1] + gaps[-1] + 1, bool)
        used[below] = used[below[share > 0] + 1] = True
        owner = np.repeat(np.arange(len(first)), gaps + 1)[used]
        offsets = low[owner] + (np.flatnonzero(used) - starts[owner]) * np.where(gaps, step, 0)[owner]
        return _Grouping(v.take(first[owner]), offsets, (np.cumsum(used) - 1)[below], share)

    @property
    def examples(self) -> Voxels:
        """One voxel for each class."""
        return self._grouping.examples

    @property
    def members(self) -> tuple[Ints, Floats]:
        """Each voxel's class, and the share that it takes from the next class instead: both (voxels,)."""
        return self._grouping.below, self._grouping.share

    @cached_property
    def pd(self) -> Floats:
        """The proton density of each class, summed over its voxels, (classes,)."""
        (below, share), count = self.members, len(self.examples)
        moved = np.bincount(below, self.voxels.pd * share, count)
        return np.asarray(np.bincount(below, self.voxels.pd, count) - moved + np.roll(moved, 1), np.float32)

    def spins(self, rows: Ints) -> tuple[SpinClasses, Ints]:
        """Return the classes `rows` as isochromats at all their sample points, and `evaluate`'s columns."""
        tissues, offsets = self.examples.take(rows), self._grouping.offset[rows]
        rows, columns = distinct_rows([*tissues.index.T[_placed(self.responses)], tissues.b1, offsets])
        v, offsets = tissues.take(rows), offsets[rows]
        centres = v.centres
        rotations = np.empty((len(self.responses), 2, *self.nodes, len(rows)), np.complex64)
        for response, rotation in zip(self.responses, rotations, strict=True):
            counts = np.where(response.k_extent > 0, self.nodes, 1).tolist()  # mostly one axis
            inside = np.array(list(itertools.product(*(_quadrature(count)[0] for count in counts))))
            points = (inside[:, None] * v.size / 2 + centres).reshape(-1, 3)
            offset, b1 = (np.tile(values, len(inside)) for values in (offsets, v.b1))
            rotation[:] = response.at(points, offset, b1).reshape(2, *counts, -1)
        rotations = rotations.reshape(len(rotations), 2, -1, len(rows))
        return SpinClasses(rotations, tissues.r1, tissues.r2, tissues.tensor), columns

    def probes(self) -> SpinClasses:
        """Return the test isochromats from which the EPG is built.

        They are spread over position, off-resonance and B1. Each tissue diffuses at its least eigenvalue, so
        that no state is dropped which survives in some voxel. Many tissues are replaced by two, with the
        shortest and longest T1 and the longest T2.
        """
        v = self.examples
        slowest = np.linalg.eigvalsh(to_matrix(v.tensor))[:, 0].clip(0)
        first, tissue = distinct_rows([v.r1, v.r2])
        if len(first) <= _MOST_TISSUES:
            r1, r2, diffusivity = (
                v.r1[first],
                v.r2[first],
                [slowest[tissue == n].min() for n in range(len(first))],
            )
        else:
            r1, r2, diffusivity = (
                np.array([v.r1.min(), v.r1.max()]),
                np.full(2, v.r2.min()),
                [slowest.min()] * 2,
            )
        ends = v.origin + (self.corners + np.array([[-0.5], [0.5]])) * v.size
        placed = _placed(self.responses)
        low = np.r_[ends[0] * placed, self.offset.min(), v.b1.min()]
        high = np.r_[ends[1] * placed, self.offset.max(), v.b1.max()]
        count = _PROBES[np.count_nonzero(self.nodes > 1)] if (high > low).any() else 1
        lattice = (np.arange(count)[:, None] * _LATTICE + 0.5) % 1
        lattice[:, self.nodes.argmax()] = (np.arange(count) + 0.5) / count
        lattice[:2, 3:] = np.array([[0], [1]])[:count]
        spread = low + lattice * (high - low)
        rotations = np.array(
            [r.at(spread[:, :3].copy(), spread[:, 3].copy(), spread[:, 4].copy()) for r in self.responses]
        )
        return SpinClasses(
            np.repeat(rotations[..., None], len(r1), axis=-1), r1, r2, np.outer(diffusivity, np.ones(6))
        )
