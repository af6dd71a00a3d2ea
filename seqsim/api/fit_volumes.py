"""Which volumes `seqsim.fit` uses: neither those that are excluded, nor those that the scanner derived."""

from collections.abc import Sequence

import numpy as np

from seqsim.core.arrays import Array, Floats, Ints
from seqsim.core.errors import InputError, warn
from seqsim.formats.tables.checks import SCALING_OPTION
from seqsim.formats.tables.entries import TableEntries, name_volumes, warn_of_derived
from seqsim.schemes import Table

_ONE_SHELL = 0.95
"""b-values within this ratio of each other are one shell."""
_MOST_DRIFT = 1.5
"""Unweighted volumes whose mean signals differ by a larger factor are not repeats of one image."""
_FEWEST_VOXELS = 16
"""In fewer, noise alone can make the mean signals differ that much."""


def included(count: int, exclude: Sequence[int]) -> Ints:
    """Return the indices of those of `count` volumes that are not in `exclude`."""
    for index in exclude:
        if not -count <= index < count:
            raise InputError(f"exclude: there is no index {index}. The volumes have 0 to {count - 1}.")
    kept = np.delete(np.arange(count), list(exclude))
    if not len(kept):
        raise InputError("exclude: no volume is left.")
    return kept


def rows_for(kept: Ints, rows: int, shape: tuple[int, ...], name: str, place: str) -> Ints:
    """Return the rows of a table for the `kept` volumes. It may list all volumes, or those alone.

    The images have the `shape`, and messages call them `name` and the table `place`.
    """
    if rows in (shape[-1], len(kept)):
        return kept if rows == shape[-1] else np.arange(rows)
    hint = ""
    if rows in shape:
        hint = " The volumes must lie along the last axis."
    elif rows < len(kept):
        hint = " If the scanner added derived images, such as a trace or an ADC, name them with --exclude."
    raise InputError(f"{name} has {shape[-1]} volumes, but {place} has {rows} entries.{hint}")


def measured(entries: TableEntries, data: Array, kept: Ints, scaling: bool, place: str) -> tuple[Table, Ints]:
    """Leave out derived volumes, with a warning, and check the table of the others.

    Parameters
    ----------
    entries
        One for each of the volumes `kept`.
    data
        (..., N) all volumes.
    kept
        Indices into them.
    scaling
        Whether b is scaled by each vector's squared length. A zero vector is then b = 0, unless its image is
        as dark as a weighted one.
    place
        What messages call the table.

    Returns
    -------
    Table, Ints
        The table in world axes, and the indices of its volumes.
    """
    derived, stated = entries.derived, entries.b
    assert stated is not None
    if scaling:
        entries = entries.scaled()
        assert entries.b is not None
        for row in np.flatnonzero(derived):
            shell = kept[entries.b >= _ONE_SHELL * min(stated[row], entries.b.max())]
            derived[row] = _mean_signals(data, kept[[row]])[0] <= 1.01 * _mean_signals(data, shell).max()
    if derived.all() or not derived.any():
        table = entries.table()
    else:
        table = entries.take(np.flatnonzero(~derived)).table()
        if scaling:
            warn(
                f"{place}: left out {name_volumes(kept[derived])}. A volume without a direction that is as "
                "dark as the weighted ones is a derived image, such as the trace, and not b = 0."
            )
        elif table.weighted.all() and table.shell.max() == 1:
            raise InputError(
                f"{place}: there is a b-value but no direction for {name_volumes(kept[derived])}, and no "
                "other volume is unweighted. If zero vectors stand for b = 0, as on GE, "
                f"give {SCALING_OPTION}."
            )
        else:
            warn_of_derived(place, kept[derived])
        kept = kept[~derived]
    _warn_of_unlike_references(data, kept[~table.weighted], place)
    return table, kept


def _warn_of_unlike_references(data: Array, references: Ints, place: str) -> None:
    """Some exports list a derived image with b = 0, where only its brightness gives it away."""
    if len(references) < 2 or data[..., 0].size < _FEWEST_VOXELS:
        return
    means = _mean_signals(data, references)
    if (unlike := (means > _MOST_DRIFT * means[0]) | (_MOST_DRIFT * means < means[0])).any():
        warn(
            f"{place}: the mean signal of the unweighted {name_volumes(references[:1])} is {means[0]:.4g}, "
            f"but {means[unlike][0]:.4g} in the unweighted {name_volumes(references[unlike][:1])}. Both are "
            "fitted. If one is a derived image, such as a trace or an ADC, leave it out with --exclude."
        )


def _mean_signals(data: Array, volumes: Ints) -> Floats:
    magnitudes = (np.abs(data[..., volume]) for volume in volumes)
    return np.array([np.where(np.isfinite(image), image, 0).mean(dtype=float) for image in magnitudes])
