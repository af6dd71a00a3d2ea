"""A table of directions and b-values, and what is derived from directions alone."""

from dataclasses import dataclass

import numpy as np

from seqsim.core.arrays import Bools, Floats, Ints
from seqsim.core.tensors import MULTIPLICITY, outer
from seqsim.core.units import S_MM2

UNWEIGHTED_B = 10 * S_MM2
"""Up to this b, a volume is a reference image whatever direction its table gives it."""

_SHELL_GAP = 0.05
"""Sorted b-values start a new shell where they rise by more than this fraction."""


@dataclass(frozen=True, eq=False)
class Table:
    """A gradient table: the direction and the b-value of each of N volumes.

    Attributes
    ----------
    directions
        (N, 3) unit rows, or zero rows for unweighted volumes.
    b
        (N,) in s/m², or None for plain directions.
    origin
        (N,) a number that stays with each volume when the rows are ordered, paired or repeated, or None.
    """

    directions: Floats
    b: Floats | None = None
    origin: Ints | None = None

    def __len__(self) -> int:
        return len(self.directions)

    @property
    def weighted(self) -> Bools:
        """The mask of the diffusion-weighted volumes, (N,): those with a direction and b above 10 s/mm²."""
        has_direction = np.asarray(self.directions.any(axis=1))
        return has_direction if self.b is None else has_direction & (self.b > UNWEIGHTED_B)

    @property
    def shell(self) -> Ints:
        """Each volume's shell, (N,): 0 for unweighted volumes, then 1, 2, ... by rising b."""
        if self.b is None:
            return self.weighted.astype(int)
        b = np.where(self.weighted, self.b, 0.0)
        levels = np.unique(np.r_[0.0, b])
        starts = levels[1:][np.diff(levels) > _SHELL_GAP * levels[1:]]
        return np.searchsorted(starts, b, side="right")

    def take(self, rows: Ints) -> Table:
        """Return the volumes with the indices `rows`, in that order."""
        b, origin = self.b, self.origin
        return Table(
            self.directions[rows], None if b is None else b[rows], None if origin is None else origin[rows]
        )


def unit(vectors: Floats) -> Floats:
    """Scale vectors (..., 3) to length 1. Zero vectors stay zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.asarray(vectors / np.where(length > 0, length, 1))


def encoding_matrix(directions: Floats) -> Floats:
    """Return H, (N, 6), for which H · D is the ADC along each of (N, 3) directions (Hasan 2002, Eq. 6)."""
    return np.asarray(outer(directions) * MULTIPLICITY)
