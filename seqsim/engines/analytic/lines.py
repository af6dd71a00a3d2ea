"""The sum over a grid of voxels for a readout made of lines, as two matrix products.

Within a line k moves along one axis of the grid, and hardly across it. So the first product sums across that
axis once for each line. Off-resonance, decay and what k does move across change little within a line, and are
expanded in a few terms. The second product sums along the axis at the real k of each sample, ramps included.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.phasors import phasors

ACCURACY = 1e-4
"""Of the sum, as a share of a voxel's signal. The NUFFT is asked for the same."""
_MOST_ROWS = 600
"""Of the first product. With more, the NUFFT is quicker."""
_MOST_SHAPES = 12
"""Lines of different shapes each need their own second product."""
_MOST_ELEMENTS = 5_000_000
"""Of the matrices of those products."""
_BLOCK = 300_000
"""Elements of the grid that are filled and summed at a time: few enough to stay in the processor's cache."""


class GridLines(NamedTuple):
    """The lines of a trajectory.

    Attributes
    ----------
    axis
        The axis along which they run.
    shapes
        For each group of lines that trace the same k along that axis, their sample numbers (lines, samples).
    centres
        (samples, 3) the k across the axis at the middle of each sample's line, cycles/m.
    nodes
        (n, 3) offsets from there, between which the k of a sample is interpolated.
    weights
        (samples, n) the weight of each node.
    """

    axis: int
    shapes: list[Ints]
    centres: Floats
    nodes: Floats
    weights: Floats


def find_lines(times: Floats, q: Floats, counts: Ints, size: Floats, terms: int) -> GridLines | None:
    """Cut a trajectory where it turns back or pauses, and check that the pieces are lines.

    Parameters
    ----------
    times, q
        (samples,) in s, and (samples, 3) in cycles/m.
    counts, size
        (3,) the cells of the grid along each axis, and their edges in m.
    terms
        The number of terms in time over the whole trajectory.

    Returns
    -------
    GridLines or None
        None if it is not made of lines along an axis of the grid, or if the NUFFT would be quicker.
    """
    steps, gaps, reach = np.diff(q, axis=0), np.diff(times), 2 * np.pi * (counts - 1) * size / 2
    axis = int((np.abs(steps).sum(axis=0) * reach).argmax())
    cuts = np.zeros(len(gaps), bool)
    if len(gaps):
        cuts = gaps > 1.5 * np.median(gaps)
        direction = np.sign(steps[:, axis].round(6)) * ~cuts
        moves = np.flatnonzero(direction)
        turns = (direction[moves[1:]] != direction[moves[:-1]]) & (np.diff(np.cumsum(cuts)[moves]) == 0)
        cuts[moves[1:][turns]] = True
    starts = np.r_[0, np.flatnonzero(cuts) + 1]
    lengths = np.diff(starts, append=len(q))
    across = q * (np.arange(3) != axis)
    centres = (
        np.repeat(np.minimum.reduceat(across, starts) + np.maximum.reduceat(across, starts), lengths, 0) / 2
    )
    interpolation = _interpolation(across - centres, reach, _MOST_ROWS // len(starts))
    if interpolation is None:
        return None
    shapes: list[Ints] = []
    for length in np.unique(lengths).tolist():
        samples = starts[lengths == length, None] + np.arange(length)
        while len(samples) and len(shapes) <= _MOST_SHAPES:
            along = q[samples, axis] - q[samples[:, :1], axis]
            same = np.abs(along - along[0]).max(axis=1) * reach[axis] <= ACCURACY / 4
            shapes.append(samples[same])
            samples = samples[~same]
    elements = sum(each.shape[1] for each in shapes) * counts[axis] * (3 + terms / len(starts))
    if len(shapes) > _MOST_SHAPES or elements > _MOST_ELEMENTS:
        return None
    return GridLines(axis, shapes, centres, *interpolation)


def _interpolation(offsets: Floats, reach: Floats, most: int) -> tuple[Floats, Floats] | None:
    """Return Chebyshev nodes among `offsets` (samples, 3), which must be parallel, and Lagrange weights.

    `reach` (3,) turns an offset into the phase at the grid's edge. With n nodes, exp(i a x) on −1 to 1 is
    interpolated to 2 (a / 2)ⁿ / n!. None if that takes more than `most` nodes.
    """
    phases = np.abs(offsets) @ reach
    farthest, largest = offsets[phases.argmax()], float(phases.max())
    shares = offsets @ farthest / max(farthest @ farthest, 1e-30)
    if (np.abs(offsets - np.outer(shares, farthest)) @ reach).max() > ACCURACY / 4:
        return None
    counts = (
        n for n in range(1, min(most, 8) + 1) if 2 * (largest / 2) ** n / math.factorial(n) < ACCURACY / 4
    )
    if (count := next(counts, None)) is None:
        return None
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    weights = np.vander(shares, count) @ np.linalg.inv(np.vander(nodes, count))
    return np.outer(nodes, farthest), weights


class _LineMatrices(NamedTuple):
    """The matrices for the lines of one shape.

    Attributes
    ----------
    samples
        (lines, samples) their sample numbers.
    mixing
        (lines, short terms, nodes, terms) from the terms of the whole readout to those within a line.
    start
        (lines, 1, cells along) the phase at each line's first sample.
    along
        (short terms × cells along, samples) the second product.
    """

    samples: Ints
    mixing: Complexes
    start: Complexes
    along: Complexes


class LineTransform:
    """Sums grid · time term · exp(2πi q·r) over a grid's cells and terms.

    Parameters
    ----------
    lines
        From `find_lines`.
    q
        (samples, 3) the trajectory, cycles/m.
    in_time
        (terms, samples).
    sizes
        (terms,) the largest coefficient of each term in any voxel.
    along, across
        The positions of the cells along the lines, (n,), and across them, (m, 3), in m from the middle.
    """

    def __init__(
        self, lines: GridLines, q: Floats, in_time: Complexes, sizes: Floats, along: Floats, across: Floats
    ) -> None:
        first = np.concatenate([samples[:, 0] for samples in lines.shapes])
        self._across = phasors((lines.centres[first, None] + lines.nodes).reshape(-1, 3) @ across.T)
        self._counts, self._shapes = (len(first), len(along), len(q)), []
        weights = lines.weights.T.astype(np.float32)
        for samples in lines.shapes:
            curves = (
                weights[:, samples].swapaxes(0, 1)[:, :, None] * in_time[:, samples].swapaxes(0, 1)[:, None]
            )
            short = _short_terms((curves * sizes[:, None]).reshape(-1, samples.shape[1]))
            mixing = (curves.reshape(len(samples), -1, samples.shape[1]) @ short).swapaxes(1, 2)
            k = q[samples, lines.axis]
            matrix = short.conj().T[:, None] * phasors(np.outer(along, k[0] - k[0, 0]))
            self._shapes.append(
                _LineMatrices(
                    samples,
                    mixing.reshape(*mixing.shape[:2], -1, len(in_time)),
                    phasors(np.outer(k[:, 0], along))[:, None],
                    matrix.reshape(-1, samples.shape[1]),
                )
            )

    def __call__(self, fill: Callable[[int, int], Complexes], terms: int, batch: int) -> Complexes:
        """Return the sums of a batch of grids over the first `terms` terms, (batch, samples).

        `fill(start, stop)` gives the cells from `start` up to `stop` along the lines, as (cells across,
        terms, stop − start, batch).
        """
        lines, cells, count = self._counts
        width = max(_BLOCK // (self._across.shape[1] * terms * batch), 1)
        profiles = [np.empty((*shape.mixing.shape[:2], cells, batch), np.complex64) for shape in self._shapes]
        mixings = [shape.mixing[..., :terms].reshape(*shape.mixing.shape[:2], -1) for shape in self._shapes]
        for start in range(0, cells, width):
            grid = fill(start, stop := min(start + width, cells))
            summed = (self._across @ grid.reshape(len(grid), -1)).reshape(lines, -1, (stop - start) * batch)
            for mixing, profile in zip(mixings, profiles, strict=True):
                mine, summed = summed[: len(profile)], summed[len(profile) :]
                profile[:, :, start:stop] = (mixing @ mine).reshape(*profile.shape[:2], -1, batch)
        signal = np.empty((batch, count), np.complex64)
        for shape, profile in zip(self._shapes, profiles, strict=True):
            turned = np.multiply(profile.transpose(3, 0, 1, 2), shape.start, order="C")
            signal[:, shape.samples.ravel()] = (turned.reshape(-1, len(shape.along)) @ shape.along).reshape(
                batch, -1
            )
        return signal


def _short_terms(curves: Complexes) -> Complexes:
    """Return orthonormal (samples, short terms) that hold each of `curves` (n, samples) within a line."""
    # Gram–Schmidt from the worst curve on. The terms are few, so this is quicker than a decomposition.
    left = np.array(curves, np.complex64)
    vectors: list[Complexes] = []
    while not vectors or np.abs(left).max() > ACCURACY / 4:
        vector = left[np.vecdot(left, left).real.argmax()].conj()
        vectors.append(vector / np.linalg.norm(vector))
        left -= (left @ vectors[-1])[:, None] * vectors[-1].conj()
    return np.asarray(np.linalg.qr(np.array(vectors, complex).T)[0], np.complex64)
