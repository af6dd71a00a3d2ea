"""From numbers to a `Table`: unit rows and plausible b-values, or a message with the row and the cause."""

from collections.abc import Callable

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.limits import MAX_VOLUMES, require_within
from seqsim.core.units import S_MM2
from seqsim.formats.tables.lengths import why_directions
from seqsim.schemes.table import UNWEIGHTED_B, Table, unit

Place = Callable[[int], str]
"""Names a row, counted from 0, for a message."""

SCALING_OPTION = "--bvalue-scaling (bvalue_scaling=True)"

_UNIT_TOLERANCE = 0.01
_NO_B = 0.5 * S_MM2
"""A volume below this b loses its direction. Philips tells its reference volumes apart by b-values of a few
thousandths."""
_MOST_B_WITHOUT_DIRECTION = 50 * S_MM2
_MOST_B = 1e6 * S_MM2
_LEAST_B_IN_OTHER_UNIT = UNWEIGHTED_B / 1000
"""A smaller number would be no weighting even in ms/µm²."""
_UNWEIGHTED_ALONE = "this is a table of b = 0 alone: no volume is diffusion-weighted"


def checked_table(vectors: Floats, b: Floats | None, place: Place, b_place: Place | None = None) -> Table:
    """Check directions and b-values, and make a Table of them.

    Parameters
    ----------
    vectors
        (N, 3) of length 1 to within 1%, or of lengths that clearly mean nothing, which is warned of. A row of
        zeros or of NaN is a volume without a direction.
    b
        (N,) in s/m², or None.
    place
        Names a row in the InputError.
    b_place
        Names a b-value likewise, if those come from another file.

    Returns
    -------
    Table
        Exact unit rows. Volumes without a direction have zero rows and b = 0.
    """
    require_within(len(vectors), MAX_VOLUMES, f"{place(len(vectors) - 1)}: volumes")
    missing = _without_direction(vectors)
    if missing.all() and (b is None or (b <= _MOST_B_WITHOUT_DIRECTION).all()):
        raise InputError(f"{place(0)}: {_UNWEIGHTED_ALONE}.")
    if b is not None:
        require_plausible_b(b, b_place or place)
        if missing.all():
            raise InputError(
                f"{place(0)}: neither this nor any later volume has a direction. Trace images have none."
            )
        if (row := first(weighted_without_direction(vectors, b))) is not None:
            raise InputError(
                f"{place(row)}: b is {b[row] / S_MM2:g} s/mm², but there is no direction. If it is a trace "
                "image that the scanner computed, remove that volume. If it is unweighted, write b = 0."
            )
        missing |= b < _NO_B
    if (row := first(~missing & ~np.isfinite(vectors).all(axis=1))) is not None:
        raise InputError(f"{place(row)}: {_spelled(vectors[row])} is not a unit vector: a number is missing.")
    if (row := first(~missing & ~is_unit(vectors))) is not None:
        found = (
            f"{place(row)}: {_spelled(vectors[row])} is not a unit vector: "
            f"its length is {np.linalg.norm(vectors[row]):.4g}."
        )
        scaling = f"`fit` and `scheme` read that with {SCALING_OPTION}."
        if not (reason := why_directions(vectors[~missing], None if b is None else b[~missing])):
            raise InputError(
                f"{found} If only its direction counts, normalise it. If its length stands for a shell, "
                f"b × length², {scaling}"
            )
        warn(
            f"{found} {reason}, so they are taken as directions, and their lengths do not change b. "
            f"If b × length² is meant, {scaling}"
        )
    return Table(unit(np.where(missing[:, None], 0, vectors)), None if b is None else np.where(missing, 0, b))


def weighted_without_direction(vectors: Floats, b: Floats) -> Bools:
    """Tell which of (N, 3) vectors are zero or NaN although their b, (N,) in s/m², is a weighting."""
    return _without_direction(vectors) & (b > _MOST_B_WITHOUT_DIRECTION) & (b < _MOST_B)


def _spelled(vector: Floats) -> str:
    return f"({', '.join(f'{value:g}' for value in vector)})"


def _without_direction(vectors: Floats) -> Bools:
    return np.asarray(np.isnan(vectors).all(axis=1) | ~vectors.any(axis=1))


def is_unit(vectors: Floats) -> Bools:
    """Tell which of (N, 3) vectors have length 1 to within 1%."""
    return np.asarray(np.abs(np.linalg.norm(vectors, axis=1) - 1) <= _UNIT_TOLERANCE)


def require_plausible_b(b: Floats, place: Place) -> None:
    """Raise an InputError if b-values, (N,) in s/m², are negative, NaN or seem to be in a wrong unit."""
    if (row := first(np.isnan(b))) is not None:
        raise InputError(f"{place(row)}: b is empty or NaN, and it must be zero or more.")
    if (row := first(b < 0)) is not None:
        raise InputError(f"{place(row)}: b is {b[row] / S_MM2:g}, and it must be zero or more.")
    largest = f"{place(int(b.argmax()))}: the largest b is {b.max() / S_MM2:g} s/mm²"
    if b.max() >= _MOST_B:
        raise InputError(f"{largest}. If that is in s/m², divide by 1e6.")
    if b.max() <= _LEAST_B_IN_OTHER_UNIT:
        raise InputError(f"{largest}, so {_UNWEIGHTED_ALONE}.")
    if b.max() <= UNWEIGHTED_B:
        raise InputError(
            f"{largest}, which counts as b = 0. If it is in ms/µm², multiply by 1000. "
            "Otherwise the scan has no diffusion weighting."
        )


def first(wrong: Bools | np.bool_) -> int | None:
    """Return the index of the first true element, or None if there is none."""
    return int(wrong.argmax()) if wrong.any() else None
