"""The encoding of Cartesian lines by coils, bands, each shot's phase and the field (Pruessmann et al. 1999).

After the transform along the readout, each column of pixels is a small problem of its own, which is solved
directly. With regular sampling it falls apart further, into the sets of pixels that fold onto each other.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from seqsim.core.arrays import Array, Complexes, Floats, Ints
from seqsim.core.limits import require_memory
from seqsim.reconstruction.coils import CoilMaps

_UNCOUPLED = 2e-3
"""Pixels whose overlap in the folded image is below this do not fold onto each other."""
_FIELD_DAMPING = 0.07
"""Added to the damping with a field map, which can pile pixels up. It is for full sampling."""


class Sampling(NamedTuple):
    """The lines of one shot, or of several that share a phase.

    Attributes
    ----------
    rows
        (lines,), counted from the centre of k-space. Those after the measured ones continue the pattern
        where partial Fourier left it out, and count as zeros.
    kz
        (lines,) in cycles/m.
    times
        (lines,) in s from the reading of the centre.
    """

    rows: Ints
    kz: Floats
    times: Floats

    def key(self) -> bytes:
        """Return bytes that are equal for equal samplings."""
        steps = np.r_[self.rows, self.kz * 50, self.times * 1e6] + 0.0123
        return bytes(np.rint(steps).astype(int))


class ColumnOperator:
    """The operator from the pixels of all bands to the lines of each shot.

    Its vectors are (x, sets, pixels of a set), and its matrices have the last axis twice.

    Parameters
    ----------
    bands
        The coil maps of each slice that is read at once.
    z
        (bands,): their positions in m.
    shots
        What each shot reads.
    field
        (bands, y, x) off-resonance in Hz, or None.

    Attributes
    ----------
    normals
        Each shot's normal matrix. For a fully sampled image they add up to the identity.
    damping
        The weight of the Tikhonov regularisation, as a vector.
    """

    def __init__(
        self, bands: Sequence[CoilMaps], z: Floats, shots: Sequence[Sampling], field: Floats | None
    ) -> None:
        self._shape = count, rows, columns = len(bands), *bands[0].level.shape
        y, self._field = (np.arange(rows) - rows // 2) / rows, field is not None
        self._fouriers = []
        for shot in shots:
            cycles = (shot.rows[:, None, None] * y + shot.kz[:, None, None] * z[:, None]).reshape(
                1, -1, count * rows
            )
            if field is not None:
                cycles = cycles + shot.times[:, None] * field.reshape(-1, columns).T[:, None]
            self._fouriers.append(np.exp(-2j * np.pi * cycles).astype(np.complex64))
        self._sets = self._folding_sets()
        size = columns * self._sets.size * self._sets.shape[1] * 8.0
        require_memory(size * (len(shots) + 4), "Unfolding one slice", "Leave out the field map.")
        maps = np.concatenate([band.maps for band in bands], axis=1).T
        self._maps = np.ascontiguousarray(maps)
        overlap = maps[:, self._sets].conj() @ maps[:, self._sets].mT
        in_sets = [fourier[..., self._sets].swapaxes(1, 2) for fourier in self._fouriers]
        self.normals = [fourier.conj().mT @ fourier / rows * overlap for fourier in in_sets]
        self._extra = _FIELD_DAMPING * self._field * sum(len(shot.rows) for shot in shots) / rows
        damping = self.vector(np.array([band.damping for band in bands])) + self._extra
        self.damping = damping.astype(np.float32)

    def vector(self, images: Array) -> Array:
        """Arrange (..., bands, y, x) as (..., x, sets, pixels of a set)."""
        return np.asarray(images.reshape(*images.shape[:-3], -1, images.shape[-1]).mT[..., self._sets])

    def images(self, vector: Array) -> Array:
        """Undo `vector` for one vector."""
        return np.asarray(
            vector.reshape(len(vector), -1).T[self._sets.argsort(axis=None)].reshape(self._shape)
        )

    def adjoint(self, shot: int, profiles: Complexes) -> Complexes:
        """Take one shot's measured (coils, lines, x) back to the pixels, as a vector."""
        folded = self._fouriers[shot][:, : profiles.shape[1]].conj().mT @ profiles.T
        return np.asarray(np.einsum("xnc,xnc->xn", self._maps.conj(), folded)[:, self._sets])

    def inverse(self, normal: Complexes) -> Complexes:
        """Invert a normal matrix with damping."""
        diagonal = self.damping[..., None] * np.eye(self.damping.shape[-1], dtype=np.float32)
        inverse = np.linalg.inv(normal + diagonal)
        # One step of iterated Tikhonov takes out the bias that the field's stronger damping would leave.
        return np.asarray(inverse + self._extra * inverse @ inverse if self._field else inverse)

    @cached_property
    def unfolding(self) -> Complexes:
        """The inverse for shots that all have the same phase."""
        return self.inverse(np.sum(self.normals, axis=0))

    def g_factor(self) -> Floats:
        """Return (bands, y, x): how unfolding raises the noise, beyond the root of the acceleration."""
        normal = np.sum(self.normals, axis=0)
        response = self.unfolding @ normal
        variance = np.einsum("...ij,...ij->...i", response, self.unfolding.conj()).real
        gain, own = (np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)) for matrix in (response, normal))
        return self.images(np.sqrt(variance.clip(0) * own) / gain.clip(1e-9))

    def _folding_sets(self) -> Ints:
        """(sets, pixels of a set): indices into the bands' rows, of pixels that fold onto each other."""
        count = self._fouriers[0].shape[-1]
        if not self._field:
            overlap = sum(np.abs(fourier[0].conj().T @ fourier[0]) for fourier in self._fouriers)
            sets, labels = connected_components(overlap / self._shape[1] > _UNCOUPLED, directed=False)
            if not np.ptp(np.bincount(labels)):
                return np.asarray(np.argsort(labels, kind="stable").reshape(sets, -1))
        return np.arange(count)[None]


def times(matrix: Complexes, vector: Complexes) -> Complexes:
    """Multiply a vector of a `ColumnOperator` by one of its matrices."""
    return np.asarray((matrix @ vector[..., None])[..., 0])
