"""Climb to the highest b on one grid, by a series of convex programs.

b is a convex quadratic of the nodes' values, so its tangent lies below it, and maximising the tangent can
only raise b. The b-tensor's shape and the concomitant integral are quadratic equalities. Each step holds
their tangents, as Newton's method does. Half the present waveform meets those, so a step always exists.
"""

from collections.abc import Iterator
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from seqsim.core.arrays import Floats
from seqsim.optimizer.cones import ConeProgram
from seqsim.optimizer.nodes import NodeGrid, Shape
from seqsim.optimizer.problem import Demands, Headroom, Limits

_MOST_RESIDUE = 5e-4
"""Of the b-tensor's error over b, and of the concomitant integral over ∫ |g|² dt."""
_FREE_STEPS = 40
"""After these, the steps are damped ever more, so that a waveform that still drifts comes to rest."""
_MOST_STEPS = 70
_LEAST_DAMPING = 0.02


class Ascent:
    """The steps for one grid and one set of limits."""

    def __init__(
        self, grid: NodeGrid, demands: Demands, limits: Limits, headroom: Headroom | None = None
    ) -> None:
        self.grid, self.demands, self.limits = grid, demands, limits
        self.nulled = grid.nulled(demands)
        self.program = ConeProgram(grid, demands, limits, headroom or Headroom.full(len(grid.times)))
        self.rows, self.constants = self.program.matrices()
        self.target = np.diag(demands.shares[demands.axes])
        self.quadratic = demands.concomitant or len(self.target) > 1

    def summit(self, start: Shape, gain: float) -> Shape:
        """Climb from `start`, which lies on this grid, until a step gains less than this share of b.

        The result is 0 if no waveform meets the demands.
        """
        before = start.b
        for shape in self._steps(start):
            if abs(shape.b - before) <= gain * shape.b and self._residue(shape) <= _MOST_RESIDUE:
                return shape
            before = shape.b
        return Shape(self.grid, np.zeros_like(start.values))

    def _steps(self, start: Shape) -> Iterator[Shape]:
        values, damping = self._balanced(start.values), _LEAST_DAMPING * self.quadratic
        pull = np.zeros_like(self.target) if start.pull is None else start.pull
        for count in range(_MOST_STEPS):
            if np.abs(values).max(initial=0) < 1e-6:
                return
            values, pull = self._step(values, pull, damping * 1.5 ** max(count - _FREE_STEPS, 0))
            yield Shape(self.grid, values, pull)

    def _balanced(self, values: Floats) -> Floats:
        return np.asarray(values - self.nulled.T @ (self.nulled @ values))

    def _energy(self, values: Floats) -> float:
        return float(self.grid.node_weights[self.grid.free] @ (values**2).sum(axis=1))

    def _residue(self, shape: Shape) -> float:
        values = shape.values
        tensor = values.T @ self.grid.b_form @ values / shape.b - self.target
        maxwell = values.T @ self.grid.maxwell_form @ values / self._energy(values) * self.demands.concomitant
        return float(max(np.abs(tensor).max(), np.abs(maxwell).max()))

    def _step(self, values: Floats, pull: Floats, damping: float) -> tuple[Floats, Floats]:
        """The next values, and the multipliers of the concomitant integral as a matrix.

        One more variable is b over the present b. The program maximises it.
        """
        grid, count, upper = self.grid, self.program.count, np.triu_indices(len(self.target))
        energy = self._energy(values)
        tangents, constants = _tangents(grid.b_form / Shape(grid, values).b, values)
        column = -self.target[upper]
        if self.demands.concomitant:
            more, further = _tangents(grid.maxwell_form / energy, values)
            tangents, constants = np.vstack([tangents, more]), np.r_[constants, further]
            column = np.r_[column, np.zeros(len(more))]
        equalities = np.zeros((len(column), count + 1))
        equalities[:, : values.size], equalities[:, -1] = tangents, column
        self.rows.resize(self.rows.shape[0], count + 1)
        rows = sparse.vstack([sparse.csr_matrix(equalities), self.rows]).tocsc()
        curvature = self._curvature(pull, damping) * (2 / energy)
        linear = np.zeros(count + 1)
        linear[: values.size], linear[-1] = -curvature @ values.T.ravel(), -1
        curvature.resize(count + 1, count + 1)
        cones = [clarabel.ZeroConeT(len(column)), *self.program.cones]
        constants = np.r_[constants, self.constants]
        if (
            solution := _solution(sparse.triu(curvature, format="csc"), linear, rows, constants, cones)
        ) is None:
            return values / 2, pull
        if self.demands.concomitant:
            pull = np.zeros_like(pull)
            pull[upper] = solution.z[len(upper[0]) : len(column)]
        return self._balanced(np.reshape(solution.x[: values.size], values.T.shape).T), (pull + pull.T) / 2

    def _curvature(self, pull: Floats, damping: float) -> Any:
        """What the tangent of the concomitant integral leaves out, where that would lower b, and damping."""
        grid = self.grid
        sizes, axes = np.linalg.eigh(pull)
        plus, minus = (axes * ((sign * sizes).clip(0) + damping) @ axes.T for sign in (1, -1))
        blocks = np.where(grid.signs[grid.free, None, None] > 0, plus, minus)
        blocks *= grid.node_weights[grid.free, None, None]
        node, one, other = np.indices(blocks.shape).reshape(3, -1)
        return sparse.csr_matrix((blocks.ravel(), (one * len(blocks) + node, other * len(blocks) + node)))


def _tangents(form: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Rows and constants for which row · x − constant is the tangent of each element of xᵀ form x."""
    first, second = np.triu_indices(values.shape[1])
    slopes, rows = (form @ values).T, np.zeros((len(first), *values.T.shape))
    rows[np.arange(len(first)), first] += slopes[second]
    rows[np.arange(len(first)), second] += slopes[first]
    return rows.reshape(len(first), -1), (slopes @ values)[first, second]


def _solution(*program: Any) -> Any:
    """Clarabel's, or None. Most programs need no iterative refinement, which doubles the time."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"  # on one thread, so that every run gives the same bits
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-6
    settings.tol_feas = 1e-7
    for careful in (False, True):
        settings.iterative_refinement_enable = careful
        solution = clarabel.DefaultSolver(*program, settings).solve()
        if solution.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return solution
    return None
