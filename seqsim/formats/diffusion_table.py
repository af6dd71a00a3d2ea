"""The [diffusion] table of a protocol, and the volumes that it describes."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, WrapValidator, model_validator

from seqsim import schemes
from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.keys import AnyCase, KeyTable, Listed, Number, Whole, one_of, plausible, repeated
from seqsim.core.limits import MAX_VOLUMES, require_within
from seqsim.core.units import S_MM2
from seqsim.formats.tables import read_entries
from seqsim.parts import EXCITATIONS
from seqsim.schemes.table import unit

_B = Annotated[Number, plausible(0, 200_000, "s/mm²", {1e-6: "s/m²"})]
_LEAST_TOP_SHELL = 10.0
"""s/mm². Below it, the highest b is surely in ms/µm²."""


class SchemeTable(KeyTable):
    """A scheme that stands in the protocol itself. A `seqsim.Scheme` becomes one."""

    directions: list[Annotated[list[Number], repeated(3)]] = Field(min_length=1, max_length=MAX_VOLUMES)
    b_s_mm2: list[_B] | None = None

    @model_validator(mode="after")
    def _one_b_each(self) -> Self:
        if self.b_s_mm2 is not None and len(self.b_s_mm2) != len(self.directions):
            raise ValueError("b_s_mm2 needs one value for each direction.")
        return self

    def table(self) -> schemes.Table:
        b = None if self.b_s_mm2 is None else np.array(self.b_s_mm2) * S_MM2
        return schemes.Table(unit(np.array(self.directions)), b)


def _as_table(value: Any) -> Any:
    """A `seqsim.Scheme` as the keys of a SchemeTable, and a path as text."""
    if hasattr(value, "directions") and hasattr(value, "b_s_mm2"):
        return {"directions": value.directions, "b_s_mm2": value.b_s_mm2}
    if isinstance(value, str | PathLike | Mapping):
        return str(value) if isinstance(value, PathLike) else value
    raise ValueError("a name, a file or a seqsim.Scheme is needed. Vectors belong under 'directions'.")


def _or_text(value: Any, check: Callable[[Any], Any]) -> Any:
    """Check a table as a SchemeTable alone, so that an error does not also say that it is no text."""
    return value if isinstance(value, str) else check(SchemeTable.model_validate(value))


_Count = Annotated[Whole, Field(ge=1, le=MAX_VOLUMES)]


def _count_or_counts(value: Any) -> Any:
    """Check a list as a list alone, so that an error does not also say that it is no number."""
    several = isinstance(value, list | tuple) or np.ndim(value) > 0
    return TypeAdapter(Annotated[list[_Count], Listed] if several else _Count).validate_python(value)


class DiffusionTable(KeyTable):
    b_s_mm2: Annotated[list[_B], Listed] = Field(default=[], max_length=1000)
    scheme: Annotated[
        list[Annotated[str | SchemeTable, WrapValidator(_or_text), BeforeValidator(_as_table)]], Listed
    ] = Field(default=[])
    directions: list[Annotated[list[Number], repeated(3)]] = Field(default=[])
    table_directions: Annotated[Whole, Field(ge=1)] | None = None
    b0_volumes: Annotated[Whole, Field(ge=0, le=MAX_VOLUMES)] | None = None
    b0_position: Annotated[Literal["first", "last", "spread"], AnyCase] = "first"
    repeats: Annotated[int | list[int], PlainValidator(_count_or_counts)] = 1
    opposite_pairs: bool = False
    rotate: bool = False
    order: Annotated[Literal["given", "uniform", "load"], AnyCase] = "given"
    preparation: Annotated[str, one_of(EXCITATIONS)] = "spin-echo"
    cross_terms: Annotated[list[Annotated[Literal["report", "refocus", "adjust"], AnyCase]], Listed] = Field(
        default=["report"]
    )


def volumes(table: DiffusionTable, folder: Path, name: str) -> tuple[schemes.Table, int]:
    """Every volume in the order played, with b in s/m², and the number of unweighted ones that were added."""
    place = f"{name}: diffusion"
    given = _given(table, folder, place)
    assert given.b is not None
    b = np.where(given.directions.any(axis=1), given.b, 0)
    directions = given.directions * (b > 0)[:, None]
    if table.rotate and b.any():
        directions = unit(schemes.rotate_for_merit(np.sqrt(b)[:, None] * directions))
    rows = schemes.Table(directions, b)
    if table.order != "given":
        vectors = np.sqrt(b)[:, None] * directions
        rows = rows.take(
            schemes.load_order(vectors)
            if table.order == "load"
            else schemes.uniform_order(directions, rows.shell)
        )
    if table.opposite_pairs:
        rows = schemes.with_opposites(rows)
    extra = int(b.all()) if table.b0_volumes is None else table.b0_volumes
    counts = _repeats(table, rows, place)
    require_within(int(counts.sum()) + extra, MAX_VOLUMES, f"{place}: volumes")
    rows = rows.take(np.concatenate([np.flatnonzero(counts > done) for done in range(counts.max())]))
    assert rows.b is not None
    count = len(rows)
    places = {
        "first": [0] * extra,
        "last": [count] * extra,
        "spread": [n * count // extra for n in range(extra)],
    }
    where = np.array(places[table.b0_position], dtype=int)
    directions = np.insert(rows.directions, where, 0, axis=0) + 0.0
    return schemes.Table(directions, np.insert(rows.b, where, 0)), extra


def _repeats(table: DiffusionTable, rows: schemes.Table, place: str) -> Ints:
    """How often each row is played. A list follows b_s_mm2, or the rising shells of a table's own b."""
    counts, b = np.atleast_1d(table.repeats), rows.b
    assert b is not None
    if len(counts) == 1:
        return np.full(len(rows), counts[0])
    shells: Floats = np.array(table.b_s_mm2) * S_MM2
    if not len(shells) or set(b[b > 0]) != set(shells[shells > 0]):
        number = rows.shell
        means = {n: b[number == n].mean() * (n > 0) for n in np.unique(number).tolist()}
        shells, b = np.array(list(means.values())), np.array([means[n] for n in number.tolist()])
    if len(counts) != len(shells):
        shells = shells[shells > 0]
    if len(counts) != len(shells):
        raise InputError(
            f"{place}.repeats: give one number, or one for each shell "
            f"({', '.join(f'{shell / S_MM2:.0f}' for shell in shells)} s/mm²), not {len(counts)}."
        )
    if len(set(zip(shells, counts, strict=True))) > len(set(shells)):
        raise InputError(
            f"{place}.repeats: a b that stands twice in b_s_mm2 needs the same number each time."
        )
    by_shell = dict(zip(shells.tolist(), counts.tolist(), strict=True))
    return np.array([by_shell.get(value, 1) for value in b.tolist()])


def _given(table: DiffusionTable, folder: Path, place: str) -> schemes.Table:
    shells = np.array(table.b_s_mm2) * S_MM2
    if 0 < (top := max(table.b_s_mm2, default=0)) < _LEAST_TOP_SHELL:
        warn(
            f"{place}.b_s_mm2: {top:g} s/mm² weights almost nothing. "
            f"Is it in ms/µm²? Then write {top * 1e3:g}."
        )
    if bool(table.scheme) == bool(table.directions):
        raise InputError(f"{place}: give either scheme or directions.")
    if table.directions:
        sources, scaled = [schemes.Table(unit(np.array(table.directions)))], False
    else:
        read = [_scheme(text, table, folder, f"{place}.scheme") for text in table.scheme]
        sources, scaled = [source for source, _ in read], read[0][1]
    if len(sources) == 1 and (own := sources[0].b) is not None:
        if len(shells) and not scaled and not np.isclose(shells.max(), own.max(), rtol=0.05):
            warn(
                f"{place}: the table brings its own b-values, up to {own.max() / S_MM2:g} s/mm². "
                "b_s_mm2 is not used."
            )
        return sources[0]
    if not len(shells):
        raise InputError(f"{place}.b_s_mm2: is missing, and the scheme brings no b-values.")
    weighted = shells[shells > 0]
    if len(sources) not in (1, len(weighted)):
        raise InputError(f"{place}.scheme: give one scheme, or one for each of the {len(weighted)} shells.")
    sets = [source.directions for source in sources] * (len(weighted) if len(sources) == 1 else 1)
    require_within(sum(map(len, sets)), MAX_VOLUMES, f"{place}: volumes")
    if (
        len(sets) > 1
        and table.scheme
        and all(str(text).strip().lower().startswith("energy-") for text in table.scheme)
    ):
        sets = schemes.multi_shell([len(directions) for directions in sets])
    zeros = np.count_nonzero(shells == 0)
    b = np.concatenate([np.zeros(zeros), np.repeat(weighted, [len(directions) for directions in sets])])
    return schemes.Table(np.concatenate([np.zeros((zeros, 3)), *sets]), b)


def _scheme(
    text: str | SchemeTable, table: DiffusionTable, folder: Path, place: str
) -> tuple[schemes.Table, bool]:
    """One scheme, and whether its b-values follow from the protocol's, as those of a vendor's file do."""
    if isinstance(text, SchemeTable):
        return text.table(), False
    path = folder / text.replace("\\", "/")
    try:
        if schemes.is_name(text):
            return schemes.Table(schemes.named(text)), False
        if len(text) < 1000 and "\0" not in text and path.is_file():
            entries = read_entries(
                path, max(table.b_s_mm2, default=0) * S_MM2 or None, table.table_directions
            )
            return entries.table(), entries.console_b is not None
    except (InputError, OSError) as error:
        raise InputError(f"{place}: {error}") from None
    raise InputError(
        f"{place}: '{text[:200]}' is neither a scheme's name nor a file. {suggest(text, schemes.names())}"
    )
