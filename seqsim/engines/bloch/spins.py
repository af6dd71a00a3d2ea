"""The isochromats of the Bloch engine: their properties, their state, and their placing in a phantom."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints
from seqsim.core.tensors import to_matrix
from seqsim.core.units import TICK
from seqsim.engines.bloch import strata
from seqsim.engines.bloch.pulses import off_resonance, spectrum
from seqsim.engines.job import Job

_CELLS = 4096
_LEAST_DENSITY = 0.1
"""The density of isochromats outside the slices, over that at a slice's centre."""
_TIPPED_DENSITY = 0.8
"""The same for tissue that is tipped outside the slices too. Its spoiled signal cancels only on average."""
_LORENTZ_TAIL = 1e-5
"""The share of the Lorentzian's far tails that is left out, which keeps T2′ frequencies finite."""


class Isochromats(NamedTuple):
    """The fixed properties of n isochromats, in an order that keeps neighbours in space together.

    Attributes
    ----------
    home
        (4, n) the starting x, y, z in m, and the off-resonance in Hz.
    tissue_offset
        (n,) that off-resonance without the isochromat's own T2′ frequency, Hz.
    b1
        (n,) the factor on the RF amplitude.
    r1
        (n,) 1/T1, 1/s.
    losses
        (7, n) 1/T2 in 1/s, then the diffusion tensor in m²/s.
    root
        (3, 3, n) the tensor's matrix square root, m/√s.
    weights
        (coils, n) the signal that each gives with unit transverse magnetisation, mm³.
    velocity
        (3, n) each one's own, beyond the tissue's flow, m/s. None if they have none.
    """

    home: Floats
    tissue_offset: Floats
    b1: Floats
    r1: Floats
    losses: Floats
    root: Floats
    weights: Complexes
    velocity: Floats | None = None


class IsochromatState(NamedTuple):
    """What changes as n isochromats go through a sequence.

    Attributes
    ----------
    m
        (3, n) the magnetisation over M₀. It precesses anticlockwise, so the signal is that of Mx − i My.
    walked
        (3, n) the displacement by diffusion, m.
    """

    m: Floats
    walked: Floats

    @classmethod
    def at_rest(cls, count: int) -> IsochromatState:
        """Return `count` isochromats in equilibrium, at their starting positions."""
        m = np.zeros((3, count), np.float32)
        m[2] = 1
        return cls(m, np.zeros((3, count), np.float32))


class IsochromatPlacer:
    """Places isochromats in a job's voxels by stratified importance sampling.

    Importance is the proton density times a density along z that favours the slices. The voxels are lined up
    along a space-filling curve and cut into strata of equal importance, and each stratum gets one isochromat
    at random. The weights undo the density along z, so the signal has no bias. Here z is the last axis of
    the voxels' grid, which lies along the slices' normal.

    There are two densities: for most tissue, and for that which is tipped everywhere, as fat is by its
    saturation. They lie end to end in one table, whose second half repeats the object's range of z.
    """

    def __init__(self, job: Job) -> None:
        self._job, voxels = job, job.voxels
        self._centres, self._offsets = voxels.origin + voxels.index * voxels.size, off_resonance(job)
        faces = self._centres[:, 2] + np.array([[-0.5], [0.5]]) * voxels.size[2]
        z, tipped = np.linspace(faces.min(), faces.max(), _CELLS + 1), _tipped_everywhere(job, self._offsets)
        density = _slice_density(job, (z[1:] + z[:-1]) / 2)
        self._z, self._lift = np.r_[z, z[1:] + np.ptp(z)], tipped * np.ptp(z)
        self._density = np.r_[density, density.clip(_TIPPED_DENSITY)]
        self._below = np.r_[0, np.cumsum(self._density * np.diff(self._z))]
        self._floor, ceiling = np.interp(faces + self._lift, self._z, self._below)
        self._order = _morton_order(voxels.index)
        self._order = self._order[voxels.pd[self._order] > 0]
        self._mass = np.r_[0, np.cumsum((voxels.pd * (ceiling - self._floor))[self._order])]
        values, vectors = np.linalg.eigh(to_matrix(voxels.tensor))
        self._root = (vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT).astype(np.float32)

    def batch(self, count: int, rng: np.random.Generator) -> Iterator[Isochromats]:
        """Yield `count` isochromats that together stand for the whole object, in groups of `strata.GROUP`."""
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
        x, y, z = voxels.axes @ [x, y, z - self._lift[rows]]
        tissue = voxels.b1[rows], voxels.r1[rows], np.c_[voxels.r2[rows], voxels.tensor[rows]].T
        b1, r1, losses, root = (np.ascontiguousarray(a, np.float32) for a in (*tissue, self._root[rows].T))
        received = self._job.coil_array.sensitivities(np.c_[x, y, z]) * weights.astype(np.float32)
        offset = self._offsets[rows]
        home = np.array([x, y, z, offset + lorentz])
        spread = voxels.conditions.flow.spread
        velocity = spread * strata.normal(len(rows), rng) if spread else None
        return Isochromats(home, offset.astype(np.float32), b1, r1, losses, root, received, velocity)


def _slice_density(job: Job, z: Floats) -> Floats:
    """Return the relative density of isochromats at each `z` in m: the highest slice profile there.

    Only pulses that select along z alone count. A floor keeps every weight finite.
    """
    density = np.full(len(z), _LEAST_DENSITY)
    for pulse in job.timeline.pulses.items:
        gx, gy, gz = pulse.gradients.at(np.array([pulse.shape.centre * TICK]))[0] @ job.voxels.axes
        frequencies, tips, _ = spectrum(pulse.shape)
        if abs(gx) + abs(gy) < 1e-4 * abs(gz) and tips.any():
            density = np.maximum(density, np.interp(gz * z - pulse.frequency, frequencies, tips / tips.max()))
    return density


def _tipped_everywhere(job: Job, offsets: Floats) -> Bools:
    """Mark the voxels, of off-resonance `offsets` in Hz, that a pulse with no gradient tips far from z."""
    tipped = np.zeros(len(offsets), bool)
    for pulse in job.timeline.pulses.items:
        if not pulse.gradients.at(np.array([pulse.shape.centre * TICK])).any():
            frequencies, tips, _ = spectrum(pulse.shape)
            angles = pulse.amplitude * np.interp(offsets - pulse.frequency, frequencies, tips)
            tipped |= np.abs(np.sin(angles)) > 0.5
    return tipped


def _morton_order(index: Ints) -> Ints:
    """Sort voxel indices (n, 3) along the Morton (Z-order) space-filling curve. Return the order."""
    code = np.zeros(len(index), np.int64)
    for bit in range(min(int(index.max()).bit_length(), 21)):
        code |= ((index.astype(np.int64) >> bit) & 1) @ (2, 4, 1) << (3 * bit)
    return np.argsort(code, kind="stable")
