"""Spins: where they are put, what they carry, and their state."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.tensors import to_matrix, to_six
from seqsim.core.units import TICK
from seqsim.engines.bloch import strata
from seqsim.engines.bloch.pulses import off_resonance, spectrum
from seqsim.engines.job import Job
from seqsim.hardware.coils import sensitivities

_CELLS = 4096
_LEAST_DENSITY = 0.1
_LORENTZ_TAIL = 1e-5


class Isochromats(NamedTuple):
    """What never changes. Spins that are neighbours here are neighbours in space."""

    home: Floats
    """(4, n): x, y, z and the off-resonance in Hz."""
    b1: Floats
    r1: Floats
    losses: Floats
    """(7, n): R2, then the tensor."""
    root: Floats
    """(6, n): the tensor's square root."""
    weights: Complexes
    """(coils, n): the signal of unit magnetisation, mm³."""


class IsochromatState(NamedTuple):
    m: Floats
    """(3, n), 1 along z at rest. It turns anticlockwise, so the signal is that of mx − i my."""
    walked: Floats  # (3, n), m

    @classmethod
    def at_rest(cls, count: int) -> "IsochromatState":
        m = np.zeros((3, count), np.float32)
        m[2] = 1
        return cls(m, np.zeros((3, count), np.float32))


class IsochromatPlacer:
    """Puts one spin at random in each of many strata of equal importance, which follow a space-filling curve.

    Importance is the proton density times a density along z that favours the slices. The weights undo it.
    """

    def __init__(self, job: Job) -> None:
        self._job, voxels = job, job.voxels
        self._centres, self._offsets = voxels.centres, off_resonance(job)
        faces = self._centres[:, 2] + np.array([[-0.5], [0.5]]) * voxels.size[2]
        self._z = np.linspace(faces.min(), faces.max(), _CELLS + 1)
        self._density = _slice_density(job, (self._z[1:] + self._z[:-1]) / 2)
        self._below = np.r_[0, np.cumsum(self._density * np.diff(self._z))]
        self._floor, ceiling = np.interp(faces, self._z, self._below)
        self._order = _morton_order(voxels.index)
        self._order = self._order[voxels.pd[self._order] > 0]
        self._mass = np.r_[0, np.cumsum((voxels.pd * (ceiling - self._floor))[self._order])]
        values, vectors = np.linalg.eigh(to_matrix(voxels.tensor))
        self._root = to_six(vectors * np.sqrt(values.clip(0))[:, None] @ vectors.transpose(0, 2, 1))

    def batch(self, count: int, rng: np.random.Generator) -> Iterator[Isochromats]:
        """`count` spins that stand for the whole object, in groups."""
        for first in range(0, count, strata.GROUP):
            numbers = np.arange(first, min(first + strata.GROUP, count))
            yield self._group((numbers + rng.random(len(numbers))) / count, count, rng)

    def _group(self, shares: Floats, count: int, rng: np.random.Generator) -> Isochromats:
        voxels, mass = self._job.voxels, shares * self._mass[-1]
        place = np.searchsorted(self._mass[1:-1], mass, side="right")
        rows = self._order[place]
        z = np.interp(self._floor[rows] + (mass - self._mass[place]) / voxels.pd[rows], self._below, self._z)
        u = strata.uniform(len(rows), rng) - 0.5
        x, y = self._centres[rows, :2].T + u[:2] * voxels.size[:2, None]
        lorentz = np.tan(np.pi * (1 - _LORENTZ_TAIL) * u[2]) * voxels.r2_prime[rows] / (2 * np.pi)
        volume = self._mass[-1] / count * voxels.box_mm3 / voxels.size[2]
        weights = volume / self._density[np.searchsorted(self._z[1:-1], z)]
        tissue = voxels.b1[rows], voxels.r1[rows], np.c_[voxels.r2[rows], voxels.tensor[rows]].T
        b1, r1, losses, root = (np.ascontiguousarray(a, np.float32) for a in (*tissue, self._root[rows].T))
        received = np.ascontiguousarray(weights * sensitivities(self._job.coils, x, y), np.complex64)
        return Isochromats(np.array([x, y, z, self._offsets[rows] + lorentz]), b1, r1, losses, root, received)


def _slice_density(job: Job, z: Floats) -> Floats:
    """The largest tip of any pulse that selects along z alone, over a floor that keeps all weights finite."""
    density = np.full(len(z), _LEAST_DENSITY)
    for pulse in job.timeline.pulses.items:
        gx, gy, gz = pulse.gradients.at(np.array([pulse.shape.centre * TICK]))[0]
        frequencies, tips, _ = spectrum(pulse.shape)
        if gz and not (gx or gy) and tips.any():
            density = np.maximum(density, np.interp(gz * z - pulse.frequency, frequencies, tips / tips.max()))
    return density


def _morton_order(index: Ints) -> Ints:
    """Rows in Morton order."""
    code = np.zeros(len(index), np.int64)
    for bit in range(min(int(index.max()).bit_length(), 21)):
        code |= ((index.astype(np.int64) >> bit) & 1) @ (2, 4, 1) << (3 * bit)
    return np.argsort(code, kind="stable")
