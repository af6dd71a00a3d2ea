"""Choose the few samples of a line from which the others follow, for the isochromats of one thin strip.

Along a line, the signal of a strip that is a few pixels wide is smooth, once the phase of the strip's centre
is taken off. An interpolative decomposition finds which samples fix it. That needs no regular grid, so it
holds for samples on ramps too.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.engines.bloch.field import CHANNELS, phases

_PIXELS = 5
"""The width of a strip, in cycles of phase over the line."""
_PROBES = 192
_ERROR = 2e-6
"""What the probes may lose, RMS. The worst isochromat loses about ten times as much."""
_MOST_KEPT = 64


class Skeleton(NamedTuple):
    """The samples of a line that are computed, and how they give the rest.

    Attributes
    ----------
    kept
        (kept,) their indices in the line.
    spread
        (kept, samples) gives the whole line from them, in the strip through the origin.
    across
        (3,) its dot product with a position in m, rounded, is the number of the strip.
    shift
        (samples,) the phase from one strip to the next, cycles.
    offsets
        The least and the greatest off-resonance for which this holds, Hz.
    """

    kept: Ints
    spread: Complexes
    across: Floats
    shift: Floats
    offsets: tuple[float, float]

    def whole(self, sums: Complexes, strips: Ints) -> Complexes:
        """Return the line's signal, (..., samples), from the `sums` (strips, ..., kept) of these `strips`."""
        turns = np.exp(2j * np.pi * np.outer(strips, self.shift))
        centred = sums.reshape(len(strips), -1, len(self.kept)) * turns[:, None, self.kept].conj()
        spreads = (self.spread * turns[:, None]).reshape(-1, len(self.shift))
        return np.asarray(np.hstack(list(centred)) @ spreads).reshape(*sums.shape[1:-1], -1)


def find_skeleton(shape: Floats, bounds: Floats) -> Skeleton | None:
    """Decompose the signals of probes, which are isochromats spread over all that a strip can hold.

    Parameters
    ----------
    shape
        (samples, 16) the channels, time and b-matrix along the line.
    bounds
        (2, 11) the least and the greatest x, y, z, off-resonance and `Isochromats.losses`.

    Returns
    -------
    Skeleton | None
        None if it would save less than half of the samples, as on a spiral.
    """
    k, decay = shape[:, :CHANNELS], shape[:, CHANNELS:]
    axis = np.linalg.eigh(k[:, :3].T @ k[:, :3]).eigenvectors[:, -1]
    width = _PIXELS / max(np.ptp(k[:, :3] @ axis), 1.0)
    # Errors peak at the ends of each range, so the probes crowd there as Chebyshev's points do.
    spots = np.cos(np.pi * np.random.default_rng(0).random((12, _PROBES))) / 2
    probes = bounds.mean(axis=0)[:, None] + np.ptp(bounds, axis=0)[:, None] * spots[:11]
    linear = k.copy()
    linear[:, :3] -= np.outer(k[:, :3] @ axis, axis)
    cycles = phases(linear, probes[:4]) + np.outer(k[:, :3] @ axis, width * spots[11])
    exponents = decay @ probes[4:]
    signals = np.exp(2j * np.pi * cycles - (exponents - exponents.min(axis=0)))
    triangle, order = qr(signals.T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _ERROR * np.sqrt(_PROBES))
    if rank > min(len(shape) / 2, _MOST_KEPT):
        return None
    spread = solve_triangular(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)]
    return Skeleton(order[:rank], spread, axis / width, width * k[:, :3] @ axis, (bounds[0, 3], bounds[1, 3]))
