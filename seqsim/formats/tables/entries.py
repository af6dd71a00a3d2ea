"""A table as its file states it, before derived volumes are left out and the rest is checked."""

from dataclasses import dataclass, field, replace

import numpy as np

from seqsim.core.arrays import Bools, Floats, Ints
from seqsim.core.errors import warn
from seqsim.formats.tables.checks import (
    SCALING_OPTION,
    Place,
    checked_table,
    require_plausible_b,
    weighted_without_direction,
)
from seqsim.schemes.table import Table, unit

_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class TableEntries:
    """The unchecked vectors and b-values of N volumes.

    Attributes
    ----------
    vectors
        (N, 3) of any length, in the file's own axes.
    b
        (N,) in s/m², or None.
    place, b_place
        Name a vector in a message, and its b-value if that comes from another file.
    axes
        (3, 3) the file's axes in the world, as columns.
    console_b
        In s/m², if `b` follows from a value that is entered at the scanner, as in GE's and Siemens' files.
    deltas
        (N,) the b-deltas, if the file has a column of them.
    """

    vectors: Floats
    b: Floats | None
    place: Place
    b_place: Place | None = None
    axes: Floats = field(default_factory=lambda: np.eye(3))
    console_b: float | None = None
    deltas: Floats | None = None

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def derived(self) -> Bools:
        """The mask, (N,), of volumes with a b-value and no direction, as exports list a trace image."""
        if self.b is None:
            return np.zeros(len(self), bool)
        return weighted_without_direction(self.vectors, self.b)

    def take(self, rows: Ints) -> TableEntries:
        """Return the volumes with the indices `rows`. Messages still name their places in the file."""
        return replace(
            self,
            vectors=self.vectors[rows],
            b=None if self.b is None else self.b[rows],
            deltas=None if self.deltas is None else self.deltas[rows],
            place=lambda row: self.place(int(rows[row])),
            b_place=lambda row: (self.b_place or self.place)(int(rows[row])),
        )

    def scaled(self) -> TableEntries:
        """Apply GE's rule: each b is multiplied by its vector's squared length, so a zero vector is b = 0."""
        if self.b is None:
            return self
        require_plausible_b(self.b, self.b_place or self.place)
        finite = np.asarray(np.isfinite(self.vectors).all(axis=1))
        usable = np.where(finite[:, None], self.vectors, 0)
        return replace(
            self,
            vectors=np.where(finite[:, None], unit(usable), self.vectors),
            b=self.b * np.where(finite | self.derived, (usable**2).sum(axis=1), 1),
        )

    def table(self) -> Table:
        """Check the entries as `checked_table` does, and return them in world axes."""
        table = checked_table(self.vectors, self.b, self.place, self.b_place)
        return Table(table.directions @ self.axes.T, table.b)


def name_volumes(indices: Ints) -> str:
    """Name volumes for a message, counted from 1 and by their indices, such as "volume 8 (index 7)"."""
    counted, indexed = (
        ", ".join(map(str, indices[:_MOST_LISTED] + start)) + ", …" * (len(indices) > _MOST_LISTED)
        for start in (1, 0)
    )
    if len(indices) == 1:
        return f"volume {counted} (index {indexed})"
    return f"volumes {counted} (indices {indexed})"


def warn_of_derived(name: str, indices: Ints) -> None:
    """Say that the volumes with these indices in the table called `name` are left out as derived."""
    warn(
        f"{name}: left out {name_volumes(indices)}. A b-value without a direction marks a trace or ADC image "
        f"that the scanner derived. If zero vectors stand for b = 0, as on GE, give {SCALING_OPTION}."
    )
