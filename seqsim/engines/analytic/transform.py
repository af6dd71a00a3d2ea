"""The sum over voxels for one segment of a readout: matrix products for lines, and NUFFTs for the rest."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints, compiled, inlined
from seqsim.core.phasors import phasors
from seqsim.engines.analytic.basis import Basis
from seqsim.engines.analytic.classes import VoxelClasses
from seqsim.engines.analytic.lines import ACCURACY, LineTransform, find_lines
from seqsim.engines.analytic.readout import STILL

_BATCH = 64
"""Grids that are summed together."""
_NUFFT_ELEMENTS = 4_000_000
"""Of the grids that wait for the NUFFT."""
_PARTIAL_SUM = 1024
"""Voxels that are added up apart. A cell may take 10⁶, which one sum in single precision would lose."""


class Cells(NamedTuple):
    """The voxels sorted into a table of cells. Voxels share a cell if they differ only where k is still.

    Attributes
    ----------
    order
        (voxels,) the voxels column by column, and in each column row by row.
    starts
        (columns × rows + 1,) where each cell's voxels start in `order`.
    rows
        (rows, 3) the index of each row on the grid.
    """

    order: Ints
    starts: Ints
    rows: Ints


class VoxelGrid:
    """The box around some voxels on the phantom's own grid.

    Attributes
    ----------
    counts
        (3,) its cells along each axis.
    middle
        (3,) the centre of its middle cell, m.
    places
        (3, voxels) each voxel's distance from there, in cells.
    """

    def __init__(self, classes: VoxelClasses) -> None:
        self.classes, self.size = classes, classes.voxels.size
        corner, last = classes.corners
        self.counts, self._index = last - corner + 1, classes.index - corner[:, None]
        self.middle = classes.voxels.origin + (corner + self.counts // 2) * self.size
        self.places = (self._index - self.counts[:, None] // 2).astype(np.float32)
        self._cells: dict[object, Cells] = {}

    def cells(self, column: int | None, across: tuple[int, ...], whole: bool) -> Cells:
        """Sort the voxels by their index along `column` and `across`. Only if `whole` may rows be empty."""
        if (key := (column, across, whole)) not in self._cells:
            shape, row = self.counts[list(across)], np.zeros(self._index.shape[1], np.int64)
            for axis, count in zip(across, shape, strict=True):
                row = row * count + self._index[axis]
            used = (np.bincount(row, minlength=shape.prod()) > 0) | whole
            rows = np.zeros((used.sum(), 3), int)
            rows[:, list(across)] = np.argwhere(used.reshape(shape))
            cell, columns = (np.cumsum(used) - 1)[row], 1
            if column is not None:
                cell, columns = cell + self._index[column] * len(rows), self.counts[column]
            starts = np.r_[0, np.cumsum(np.bincount(cell, minlength=columns * len(rows)))]
            self._cells[key] = Cells(np.argsort(cell, kind="stable"), starts, rows)
        return self._cells[key]


class Transform:
    """Computes Σ amplitude · weight · coil · time curve · exp(2πi q·r) over the voxels.

    One plan serves all shots and coils.

    Parameters
    ----------
    grid
        The voxels.
    trajectory
        (samples, 4) time and k from the first sample, s and cycles/m.
    basis
        Each voxel's time curve, from `expand`.
    """

    def __init__(self, grid: VoxelGrid, trajectory: Floats, basis: Basis) -> None:
        self._classes, self._basis = grid.classes, basis
        moving = np.ptp(trajectory[:, 1:].T, axis=1) > STILL
        q, counts = trajectory[:, 1:] * moving, np.where(moving, grid.counts, 1)
        self._shift = phasors(q @ grid.middle)
        axes, self._batch = tuple(np.flatnonzero(counts > 1).tolist()), _BATCH
        self._sum: LineTransform | _Nufft
        if lines := find_lines(trajectory[:, 0], q * (counts > 1), counts, grid.size, len(basis.in_time)):
            column = lines.axis if lines.axis in axes else None
            self._cells = grid.cells(column, tuple(axis for axis in axes if axis != column), False)
            along = (np.arange(counts[lines.axis]) - counts[lines.axis] // 2) * grid.size[lines.axis]
            across = (self._cells.rows - counts // 2) * grid.size
            sizes = np.abs(basis.in_space[:, 0]).max(axis=0)
            self._sum = LineTransform(lines, q, basis.in_time, sizes, along, across)
        else:
            self._cells, axes = grid.cells(None, axes, True), axes or (0,)
            shape = counts[list(axes)]
            self._sum = _Nufft(tuple(shape.tolist()), (q * grid.size)[:, axes], basis.in_time)
            self._batch = max(_NUFFT_ELEMENTS // (int(shape.prod()) * len(basis.in_time)), 1)

    def __call__(
        self, amplitudes: Complexes, weights: Complexes, coils: Complexes, tolerance: float
    ) -> Complexes:
        """Sum over the voxels.

        Parameters
        ----------
        amplitudes
            (classes, n).
        weights
            (voxels,).
        coils
            (voxels, coils) sensitivities.
        tolerance
            The error allowed in a time curve. Terms of the basis that are not needed for it are left out.

        Returns
        -------
        Complexes
            (n, coils, samples) in the unit of `weights`.
        """
        signal = np.empty((amplitudes.shape[1], coils.shape[1], len(self._shift)), np.complex64)
        terms = self._basis.terms_for(tolerance)
        # The longer of the two runs through the innermost loop, and a batch takes as much of it as it can.
        by_coil = coils.shape[1] > amplitudes.shape[1]
        inner = min(max(signal.shape[:2]), self._batch)
        step, at_once = (self._batch // inner, inner) if by_coil else (inner, self._batch // inner)
        for first in range(0, len(signal), step):
            part = np.ascontiguousarray(amplitudes[:, first : first + step], np.complex64)
            lit = np.asarray(part.any(axis=1))
            for coil in range(0, coils.shape[1], at_once):
                into = signal[first : first + step, coil : coil + at_once]
                fill = partial(self._fill, terms, part, lit, weights, coils, coil, into.shape[1], by_coil)
                into = into if by_coil else into.swapaxes(0, 1)
                sums = self._sum(fill, terms, into.shape[0] * into.shape[1]) * self._shift
                into[:] = sums.reshape(into.shape)
        return signal

    def _fill(
        self,
        terms: int,
        amplitudes: Complexes,
        lit: Bools,
        weights: Complexes,
        coils: Complexes,
        coil: int,
        count: int,
        by_coil: bool,
        start: int,
        stop: int,
    ) -> Complexes:
        """Return the columns of cells from `start` up to `stop`, for `count` coils from `coil` on."""
        order, starts, rows = self._cells
        basis, batch = self._basis, count * amplitudes.shape[1]
        grid = np.zeros((len(rows), terms, stop - start, batch), np.complex64)
        _gather(
            order,
            starts[start * len(rows) :],
            *self._classes.members,
            amplitudes,
            lit,
            weights,
            coils,
            coil,
            by_coil,
            basis.kinds,
            basis.detuning,
            basis.in_space,
            grid.view(np.float32),
        )
        return grid


class _Nufft:
    """The same sum as `LineTransform`, for any trajectory, as one NUFFT for each term and grid."""

    def __init__(self, shape: tuple[int, ...], cycles: Floats, in_time: Complexes) -> None:
        import finufft

        self._shape, self._in_time = shape, in_time
        self._plan = finufft.Plan(2, shape, 1, ACCURACY, 1, "complex64", nthreads=1, upsampfac=2.0)
        self._plan.setpts(*np.ascontiguousarray(2 * np.pi * ((cycles.T + 0.5) % 1 - 0.5), dtype=np.float32))

    def __call__(self, fill: Callable[[int, int], Complexes], terms: int, batch: int) -> Complexes:
        signal = np.zeros((batch, self._in_time.shape[1]), np.complex64)
        for grids, total in zip(fill(0, 1)[:, :, 0].T, signal, strict=True):
            for grid, in_time in zip(grids, self._in_time[:terms], strict=True):
                total += self._plan.execute(np.ascontiguousarray(grid).reshape(self._shape)) * in_time
        return signal


@compiled(fastmath=True)
def _gather(
    order: Ints,
    starts: Ints,
    classes: Ints,
    shares: Floats,
    amplitudes: Complexes,
    lit: Bools,
    weights: Complexes,
    coils: Complexes,
    first_coil: int,
    by_coil: bool,
    kinds: Ints,
    detuning: Floats,
    in_space: Complexes,
    grid: Floats,
) -> None:
    """Add up the voxels of each cell into `grid`, which is (rows, terms, columns, coils × n × 2).

    With `by_coil` it is n × coils × 2. Its last axis holds real and imaginary parts in turn. The inner loop
    is over real numbers, and vectorises.
    """
    rows, terms, columns, size = grid.shape
    count = amplitudes.shape[1]
    receivers = size // (2 * count)
    outer, width = (count, 2 * receivers) if by_coil else (receivers, 2 * count)
    plain, turned = np.empty(width, np.float32), np.empty(width, np.float32)
    factors, total = np.empty(outer, np.complex64), np.zeros((terms, size), np.float32)
    for cell in range(columns * rows):
        row, column, added = cell % rows, cell // rows, 0
        for place in range(starts[cell], starts[cell + 1]):
            voxel = order[place]
            below, share = classes[voxel], shares[voxel]
            above = below + (share > 0)
            if not (lit[below] or lit[above]):
                continue
            added += 1
            if by_coil:
                for n in range(receivers):
                    value = coils[voxel, np.uint64(first_coil + n)]
                    _spread(value.real, value.imag, n, plain, turned)
                for n in range(count):
                    factors[n] = amplitudes[below, n] + share * (amplitudes[above, n] - amplitudes[below, n])
            else:
                for n in range(count):
                    low, high = amplitudes[below, n], amplitudes[above, n]
                    x, y = (
                        low.real + share * (high.real - low.real),
                        low.imag + share * (high.imag - low.imag),
                    )
                    _spread(x, y, n, plain, turned)
                for n in range(receivers):
                    factors[n] = coils[voxel, first_coil + n]
            kind, off = kinds[voxel], detuning[voxel]
            for other in range(outer):
                factor, first = factors[other] * weights[voxel], np.uint64(other * width)
                for term in range(terms):
                    value, slope = in_space[kind, 0, term], in_space[kind, 1, term]
                    u, v = value.real + off * slope.real, value.imag + off * slope.imag
                    x, y = u * factor.real - v * factor.imag, u * factor.imag + v * factor.real
                    if size == 2:  # a loop this short would cost more than its body
                        total[term, 0] += x * plain[0] - y * plain[1]
                        total[term, 1] += x * plain[1] + y * plain[0]
                    elif width == 4:
                        for n in range(4):
                            total[term, first + np.uint64(n)] += x * plain[n] + y * turned[n]
                    else:
                        for n in range(width):
                            total[term, first + np.uint64(n)] += x * plain[n] + y * turned[n]
            if added % _PARTIAL_SUM == 0:
                _move(total, grid, row, column)
        if added:
            _move(total, grid, row, column)


@inlined
def _spread(real: float, imag: float, n: int, plain: Floats, turned: Floats) -> None:
    """Write a complex number, and i times it, as the n-th pair of two arrays of real numbers."""
    at = np.uint64(2 * n)
    plain[at], plain[at + np.uint64(1)] = real, imag
    turned[at], turned[at + np.uint64(1)] = -imag, real


@inlined
def _move(total: Floats, grid: Floats, row: int, column: int) -> None:
    """Add `total` to a cell of `grid`, and clear it."""
    for term in range(total.shape[0]):
        for n in range(total.shape[1]):
            grid[row, term, column, n] += total[term, n]
            total[term, n] = 0
