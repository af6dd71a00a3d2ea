"""Group voxels into classes that share their EPG amplitudes, and sample slice profiles inside a voxel."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from seqsim.core.arrays import Array, Complexes, Floats, Ints
from seqsim.core.tensors import to_matrix
from seqsim.core.units import TICK
from seqsim.pathways.graph import SpinClasses
from seqsim.pathways.rotation import PulseResponse
from seqsim.phantom.voxels import Voxels

_OFFSET_STEP = 2e-3
"""Off-resonances share a pulse response if they differ by less than this many cycles over the longest pulse.
"""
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
        bits = (np.asarray(column, np.float32) + np.float32(0)).view(np.uint32)
        code = (code ^ (code >> np.uint64(29)) ^ bits) * np.uint64(0x9E3779B97F4A7C15)
    _, first, kinds = np.unique(code, return_index=True, return_inverse=True)
    return first, kinds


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


@dataclass(frozen=True, eq=False)
class VoxelClasses:
    """Voxels grouped so that the EPG is evaluated once for each class.

    A class has one T1, T2, tensor, B1 and rounded off-resonance, and one position along every axis on which a
    pulse's effect varies.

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
    def extent(self) -> Floats:
        """The size of the box around all voxels, (3,) in m."""
        return np.asarray((np.ptp(self.voxels.index, axis=0) + 1) * self.voxels.size)

    @cached_property
    def _placed(self) -> Array:
        """The axes along which some pulse's effect varies."""
        return np.asarray(np.any([r.k_extent > 0 for r in self.responses], axis=0))

    @cached_property
    def _rounded_offset(self) -> Floats:
        step = _OFFSET_STEP / (max(r.pulse.shape.duration for r in self.responses) * TICK)
        lowest = self.offset.min()
        return np.asarray(lowest + ((self.offset - lowest) / step).round() * step)

    @cached_property
    def kinds(self) -> tuple[Ints, Ints]:
        """The index of one voxel of each class, (classes,), and each voxel's class, (voxels,)."""
        v = self.voxels
        return distinct_rows([*v.index.T[self._placed], v.r1, v.r2, v.b1, self._rounded_offset, *v.tensor.T])

    def spins(self, rows: Ints) -> SpinClasses:
        """Return the voxels with the indices `rows` as isochromats, each at all its sample points."""
        v = self.voxels.take(rows)
        centres, offsets = v.centres, self._rounded_offset[rows]
        rotations = np.empty((len(self.responses), 2, *self.nodes, len(rows)), np.complex64)
        for response, rotation in zip(self.responses, rotations, strict=True):
            counts = np.where(response.k_extent > 0, self.nodes, 1).tolist()  # mostly one axis
            inside = np.array(list(itertools.product(*(_quadrature(count)[0] for count in counts))))
            points = (inside[:, None] * v.size / 2 + centres).reshape(-1, 3)
            offset, b1 = (np.tile(values, len(inside)) for values in (offsets, v.b1))
            rotation[:] = response.at(points, offset, b1).reshape(2, *counts, -1)
        return SpinClasses(rotations.reshape(len(rotations), 2, -1, len(rows)), v.r1, v.r2, v.tensor)

    def probes(self) -> SpinClasses:
        """Return the test isochromats from which the EPG is built.

        They are spread over position, off-resonance and B1. Each tissue diffuses at its least eigenvalue, so
        that no state is dropped which survives in some voxel. Many tissues are replaced by two, with the
        shortest and longest T1 and the longest T2.
        """
        v = self.voxels.take(self.kinds[0])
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
        ends = v.bounds
        low = np.r_[ends[0] * self._placed, self.offset.min(), v.b1.min()]
        high = np.r_[ends[1] * self._placed, self.offset.max(), v.b1.max()]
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
