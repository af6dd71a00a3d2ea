"""The sum over voxels for one segment of a readout, as a batch of NUFFTs on the phantom's own grid."""

import math
from functools import partial

import finufft
import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints, compiled
from seqsim.engines.analytic.basis import Basis
from seqsim.phantom.voxels import Voxels

_ACCURACY = 1e-4
STILL = 1e-2
"""Cycles/m. An axis along which k moves less than this needs no transform."""
_DENSE = 2048, 1024
"""Up to this many cells × terms, and samples, as in one line of k-space, a matrix is quicker than a NUFFT."""


class Transform:
    """Computes Σ amplitude · time curve · exp(2πi q·r) over the voxels, with one plan for many shots.

    Parameters
    ----------
    voxels
        Their grid gives r.
    q
        (samples, 3) the trajectory from the first sample, cycles/m.
    basis
        Each voxel's time curve, from `expand`.
    samples
        (n,) the indices of the samples to compute.
    """

    def __init__(self, voxels: Voxels, q: Floats, basis: Basis, samples: Ints) -> None:
        self._basis = basis
        axes = np.flatnonzero(np.ptp(q, axis=0) > STILL)
        q, in_time = q[samples], basis.in_time.take(samples, axis=1)
        corner = voxels.index.min(axis=0)
        counts = voxels.index.max(axis=0) - corner + 1
        self._shape = tuple(np.maximum(counts[axes], 2).tolist())
        self._cells = np.zeros(len(voxels), np.int64)
        for axis, count in zip(axes, self._shape, strict=True):
            self._cells = self._cells * count + voxels.index[:, axis] - corner[axis]
        self._size = math.prod(self._shape)
        middle = voxels.origin[axes] + (corner[axes] + np.array(self._shape) // 2) * voxels.size[axes]
        self._in_time = in_time * np.exp(2j * np.pi * q[:, axes] @ middle).astype(np.complex64)
        angles = 2 * np.pi * ((q[:, axes] * voxels.size[axes] + 0.5) % 1 - 0.5)
        self._plan = None
        if len(axes) and (self._size * len(self._in_time) > _DENSE[0] or len(q) > _DENSE[1]):
            self._plan = finufft.Plan(
                2, self._shape, len(basis.in_time), _ACCURACY, 1, "complex64", nthreads=1, upsampfac=2.0
            )
            self._plan.setpts(*np.ascontiguousarray(angles.T, dtype=np.float32))
        else:
            modes = np.indices(self._shape).reshape(len(axes), self._size).T - np.array(self._shape) // 2
            turned = (modes @ angles.T).astype(np.float32)[:, None]
            self._matrix = ((np.cos(turned) + 1j * np.sin(turned)) * self._in_time).reshape(-1, len(q))

    def __call__(self, amplitudes: Complexes, classes: Ints, weights: Complexes) -> Complexes:
        """Sum over the voxels. In shot n, voxel v has the amplitude `amplitudes[n, classes[v]] * weights[v]`.

        Parameters
        ----------
        amplitudes
            (shots, classes).
        classes
            (voxels,) the class of each voxel.
        weights
            (voxels,).

        Returns
        -------
        Complexes
            (shots, n) in the unit of `weights`.
        """
        gather = partial(_gather, classes, weights, self._basis.in_space, self._cells, self._size)
        if self._plan is None:
            return np.asarray(gather(amplitudes).reshape(len(amplitudes), -1) @ self._matrix)
        terms, signals = len(self._in_time), []
        for shot in amplitudes:
            grid = np.ascontiguousarray(gather(shot[None])[0].T).reshape(terms, *self._shape)
            signals.append(np.einsum("ts,ts->s", self._plan.execute(grid).reshape(terms, -1), self._in_time))
        return np.array(signals)


@compiled(fastmath=True)
def _gather(
    classes: Ints, weights: Complexes, in_space: Complexes, cells: Ints, size: int, amplitudes: Complexes
) -> Complexes:
    """Add up the voxels in each cell of the NUFFT's grid, for each basis term: (shots, cells, terms)."""
    grids = np.zeros((len(amplitudes), size, in_space.shape[1]), np.complex128)  # a cell may take 10⁶ voxels
    for shot in range(len(amplitudes)):
        grid, of_class = grids[shot], amplitudes[shot]
        for voxel in range(len(classes)):
            if of_class[classes[voxel]] != 0:
                amplitude, cell = of_class[classes[voxel]] * weights[voxel], cells[voxel]
                for term in range(in_space.shape[1]):
                    grid[cell, term] += amplitude * in_space[voxel, term]
    return grids.astype(np.complex64)
