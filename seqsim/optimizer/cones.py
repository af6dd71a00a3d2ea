"""The convex constraints on a waveform, as the rows and cones that Clarabel takes."""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from seqsim.core.arrays import Floats, Ints
from seqsim.optimizer.nodes import NodeGrid
from seqsim.optimizer.problem import Demands, Headroom, Limits, NerveFilters

Terms = list[tuple[Ints, Floats | float]]
"""One linear expression in each of n rows: pairs of (n,) variables and their factors. −1 is no variable."""
_SPARE = 2e-5
"""Of the limits on amplitude and slew rate, for the solver's tolerance."""


class ConeProgram:
    """Gathers constraints of the form b − A x ∈ cone.

    The first variables are the free nodes' values, channel after channel.

    Attributes
    ----------
    cones
        Clarabel's, in the order of the rows.
    count
        The number of variables.
    """

    def __init__(self, grid: NodeGrid, demands: Demands, limits: Limits, headroom: Headroom) -> None:
        self.cones: list[Any] = []
        self.count = self._rows = 0
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._constants: list[Floats] = []
        values = self._variables(len(demands.axes), len(grid.free))
        nodes = np.full((len(values), len(grid.times)), -1)
        nodes[:, grid.free] = values
        rate = limits.rise_time / grid.lengths
        slews: list[Terms] = [[(own[1:], rate), (own[:-1], -rate)] for own in nodes]
        self._null(grid.nulled(demands), values)
        self._keep(limits.rows, [[(own, 1.0)] for own in values], headroom.amplitude[grid.free])
        self._keep(limits.slew_rows, slews, headroom.slew)
        if limits.pns:
            self._keep_pns(limits.pns, grid, slews, limits.rise_time, headroom.pns[1:])
        if limits.energy:
            # The trapezoid rule never gives too little for the square of a straight piece.
            roots = np.tile(np.sqrt(grid.node_weights[grid.free] / limits.energy), len(values))
            self._add([clarabel.SecondOrderConeT(1 + values.size)], np.eye(1, 1 + values.size)[0])
            self._entries.append((self._rows - values.size + values.ravel(), values.ravel(), roots))

    def matrices(self) -> tuple[Any, Floats]:
        """Return the sparse A, and b."""
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        used = columns >= 0
        matrix = sparse.csr_matrix((factors[used], (rows[used], columns[used])), (self._rows, self.count))
        return matrix, np.concatenate(self._constants)

    def _variables(self, *shape: int) -> Ints:
        numbers = self.count + np.arange(np.prod(shape)).reshape(shape)
        self.count += numbers.size
        return numbers

    def _add(self, cones: list[Any], constants: Floats, *parts: Terms) -> None:
        """Add rows of constant + terms. The rows of several parts alternate."""
        for place, terms in enumerate(parts):
            rows = self._rows + np.arange(place, len(constants), len(parts))
            self._entries += [(rows, columns, -factor * np.ones(len(rows))) for columns, factor in terms]
        self.cones += cones
        self._constants.append(constants)
        self._rows += len(constants)

    def _null(self, rows: Floats, values: Ints) -> None:
        for own in values:
            numbers = self._rows + np.arange(len(rows)).repeat(len(own))
            self._entries.append((numbers, np.tile(own, len(rows)), rows.ravel()))
            self._add([clarabel.ZeroConeT(len(rows))], np.zeros(len(rows)))

    def _bound(self, vector: list[Terms], most: Floats, plus: Terms) -> None:
        """In each row, hold a vector's length to `most` plus these terms."""
        if len(vector) == 1:
            sides = (plus + _times(vector[0], sign) for sign in (1, -1))
            self._add([clarabel.NonnegativeConeT(2 * len(most))], most.repeat(2), *sides)
        else:
            constants = np.outer(most, np.eye(1, 1 + len(vector))).ravel()
            self._add([clarabel.SecondOrderConeT(1 + len(vector))] * len(most), constants, plus, *vector)

    def _keep(self, rows: Floats | None, vector: list[Terms], most: Floats) -> None:
        most = most * (1 - _SPARE)
        if rows is None:
            return self._bound(vector, most, [])
        for row in rows.tolist():
            mixed = [
                term
                for terms, share in zip(vector, row, strict=True)
                if share
                for term in _times(terms, share)
            ]
            self._bound([mixed], most, [])

    def _keep_pns(
        self, filters: NerveFilters, grid: NodeGrid, slews: list[Terms], unit: float, most: Floats
    ) -> None:
        """Each filter's output at each node is a variable, which keeps the rows sparse."""
        zeros = np.zeros(len(most))

        def filtered(tau: float, weight: float, signal: Terms) -> tuple[Ints, Floats | float]:
            outputs, decay = self._variables(len(most)), np.exp(-grid.lengths / tau)
            terms: Terms = [(outputs, -1.0), (np.r_[-1, outputs[:-1]], decay), *_times(signal, 1 - decay)]
            self._add([clarabel.ZeroConeT(len(most))], zeros, terms)
            return outputs, weight / unit

        def length(vector: list[Terms]) -> Terms:
            bound: Terms = [(self._variables(len(most)), 1.0)]
            self._bound(vector, zeros, bound)
            return bound

        first, *others = (
            [[filtered(*one, slew) for one in group] for slew in slews] for group in filters.groups
        )
        rest: Terms = [term for vector in others for term in length(vector)]
        rest += [filtered(*one, length(slews)) for one in filters.rectified]
        self._bound(first, most, _times(rest, -1))


def _times(terms: Terms, factor: Floats | float) -> Terms:
    return [(columns, factor * own) for columns, own in terms]
