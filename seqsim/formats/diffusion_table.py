"""The [diffusion] table of a protocol, and the volumes that it describes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, WrapValidator, model_validator

from seqsim import schemes
from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.keys import AnyCase, KeyTable, Listed, Number, Whole, one_of, plausible, repeated
from seqsim.core.limits import MAX_VOLUMES, require_within
from seqsim.core.units import S_MM2
from seqsim.formats.finding import is_present
from seqsim.formats.tables import read_entries
from seqsim.formats.waveform_keys import ShellWaveform, WaveformKeys, one_or_each
from seqsim.formats.waveform_meaning import FileWaveform
from seqsim.parts import EXCITATIONS
from seqsim.schemes.table import unit

_B = Annotated[Number, plausible(0, 200_000, "s/mm²", {1e-6: "s/m²"})]
_LEAST_TOP_SHELL = 10.0
"""s/mm². Below it, the highest b is surely in ms/µm²."""
_LOBES_HZ = 10.0
"""About the frequency at which an oscillating waveform loads the gradients as plain lobes do."""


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


class DiffusionTable(WaveformKeys):
    b_s_mm2: Annotated[list[_B], Listed] = Field(default=[], max_length=1000)
    """The nominal b of each shell. It is needed unless a table or a waveform file has its own."""
    scheme: Annotated[
        list[Annotated[str | SchemeTable, WrapValidator(_or_text), BeforeValidator(_as_table)]], Listed
    ] = Field(default=[])
    """The directions: a scheme's name or a table's file, or one for each shell. A `Scheme` from Python is
    saved here as a table with `directions`, and with a `b_s_mm2` for each if it has them."""
    directions: list[Annotated[list[Number], repeated(3)]] = Field(default=[])
    """In place of `scheme`: a list of [x, y, z]."""
    table_directions: Annotated[Whole, Field(ge=1)] | None = None
    """From a file with several sets of directions, take the set of this size."""
    b0_volumes: Annotated[Whole, Field(ge=0, le=MAX_VOLUMES)] | None = None
    """The unweighted volumes that are added. By default 1 if there is none."""
    b0_position: Annotated[Literal["first", "last", "spread"], AnyCase] = "first"
    """Where they go among the others."""
    repeats: Annotated[int | list[int], one_or_each(_Count)] = 1
    """How often each shell is played: one number, or one for each shell. The repeats play in rounds, and
    `b0_volumes` is not repeated."""
    opposite_pairs: bool = False
    """Play each direction with both signs, which lets the cross terms cancel."""
    rotate: bool = False
    """Turn the whole scheme so that no direction lies near an axis. Each axis has its own gradient limit, so
    TE gets shorter."""
    order: Annotated[Literal["given", "uniform", "load"], AnyCase] = "given"
    """"uniform" orders the volumes so that an interrupted scan still covers the sphere, and "load" spreads
    the heating of the gradients."""
    preparation: Annotated[str, one_of(EXCITATIONS)] = "spin-echo"
    """The pulses around the diffusion lobes: "spin-echo", "stimulated-echo" or "twice-refocused"."""
    cross_terms: Annotated[list[Annotated[Literal["report", "refocus", "adjust"], AnyCase]], Listed] = Field(
        default=["report"]
    )
    """What to do about the cross terms between the diffusion and the imaging gradients. "report" leaves them
    in the b-matrix. "refocus" rewinds the slice gradients at once, so that they make almost none. "adjust"
    changes each volume's lobes until its true b and direction are the nominal ones. A list may hold the last
    two."""


class Volumes(NamedTuple):
    """Every volume of a protocol, in the order played."""

    table: schemes.Table
    """With b in s/m²."""
    added: int
    """The number of unweighted volumes that were added."""
    shapes: Ints
    """(volumes,): the place in `waveforms` of what each plays. It is 0 for an unweighted one."""
    waveforms: list[ShellWaveform]


class _Shells(NamedTuple):
    """The shells that a list with one value for each refers to."""

    b: Floats
    """(shells,) in s/m². Unweighted shells are among them, and a list may leave those out."""
    of_row: Ints
    """The shell of each row of the table, or −1 for an unweighted row that belongs to none."""

    def places(self, count: int, key: str) -> Ints:
        """Each row's place in a list of `count` values, or −1 if it has none. `key` starts a message."""
        if count == 1:
            return np.zeros_like(self.of_row)
        listed = (self.b > 0) | (count == len(self.b))
        if count != listed.sum():
            raise InputError(
                f"{key}: give one {'number' if key.endswith('repeats') else 'value'}, or one for each shell "
                f"({', '.join(f'{b / S_MM2:.0f}' for b in self.b[listed])} s/mm²), not {count}."
            )
        return np.asarray(np.r_[np.where(listed, listed.cumsum() - 1, -1), -1][self.of_row])


def volumes(
    table: DiffusionTable, folder: Path, name: str, files: Mapping[ShellWaveform, FileWaveform] | None = None
) -> Volumes:
    """Order, pair and repeat the directions of each shell, and add the unweighted volumes.

    Waveform `files` give a shell its b and its direction where the keys do not.
    """
    place, asked, files = f"{name}: diffusion", table.shell_waveforms(), files or {}
    own = [files[keys] for keys in asked] if files.keys() >= set(asked) else []
    if unturned := own and not (table.scheme or table.directions):
        table = table.model_copy(update={"directions": [[1.0, 0, 0]]})
    given, shells = _given(table, folder, place, [file.b for file in own])
    of_row = shells.places(len(asked), f"{place}.{table.shell_key}")
    if unturned:
        given = replace(given, directions=np.array([own[n].axis for n in of_row]))
    assert given.b is not None
    b = np.where(given.directions.any(axis=1), given.b, 0)
    directions = given.directions * (b > 0)[:, None]
    if table.rotate and b.any():
        directions = unit(schemes.rotate_for_merit(np.sqrt(b)[:, None] * directions))
    waveforms = list(dict.fromkeys(asked[n] for n in np.unique(of_row[b > 0]))) or asked[-1:]
    shapes = np.array([waveforms.index(asked[n]) if on else 0 for n, on in zip(of_row, b > 0, strict=True)])
    repeats = np.atleast_1d(table.repeats)
    counts = np.r_[repeats, 1][shells.places(len(repeats), f"{place}.repeats")]
    rows = schemes.Table(directions, b, np.arange(len(b)))
    if table.order == "load":
        known = [each._replace(b_delta=files[each].b_delta) if each in files else each for each in waveforms]
        rows = rows.take(schemes.load_order(_amplitudes(rows, [known[n] for n in shapes])))
    elif table.order == "uniform":
        rows = rows.take(
            schemes.uniform_order(directions, rows.shell * len(waveforms) + shapes * rows.weighted)
        )
    if table.opposite_pairs:
        rows = schemes.with_opposites(rows)
    extra = int(b.all()) if table.b0_volumes is None else table.b0_volumes
    counts = counts[rows.origin]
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
    played = schemes.Table(np.insert(rows.directions, where, 0, axis=0) + 0.0, np.insert(rows.b, where, 0))
    return Volumes(played, extra, np.insert(shapes[rows.origin], where, 0), waveforms)


def _amplitudes(rows: schemes.Table, waveforms: Sequence[ShellWaveform]) -> Floats:
    """(rows, 3), without unit: about the RMS gradient on each axis.

    An axis's load follows its element on the b-tensor's diagonal, and the square of the frequency.
    """
    assert rows.b is not None
    b_delta = np.array([[1 if each.b_delta is None else each.b_delta] for each in waveforms])
    quickness = np.array([[max((each.frequency_Hz or 0) / _LOBES_HZ, 1)] for each in waveforms])
    share = (b_delta * rows.directions**2 + (1 - b_delta) / 3).clip(0)
    return np.asarray(np.sqrt(rows.b)[:, None] * np.sqrt(share) * quickness)


def _given(
    table: DiffusionTable, folder: Path, place: str, own_b: Sequence[float | None]
) -> tuple[schemes.Table, _Shells]:
    """The rows that the keys name. `own_b` holds the b of each shell's waveform file, in s/m²."""
    shells = np.array(table.b_s_mm2) * S_MM2 if table.b_s_mm2 or None in own_b else np.array(own_b, float)
    if 0 < (top := max(table.b_s_mm2, default=0)) < _LEAST_TOP_SHELL:
        warn(
            f"{place}.b_s_mm2: {top:g} s/mm² weights almost nothing. "
            f"Is it in ms/µm²? Then write {top * 1e3:g}."
        )
    if bool(table.scheme) == bool(table.directions):
        raise InputError(f"{place}: give either scheme or directions.")
    weighted, by_shell = shells[shells > 0], len(table.shell_waveforms()) > 1
    tops = [float(shells.max(initial=0))] * len(table.scheme)
    if by_shell and len(weighted) == len(tops):
        tops = weighted.tolist()
    read = [_scheme(*each, table, folder, f"{place}.scheme") for each in zip(table.scheme, tops, strict=True)]
    sources = [source for source, _ in read] or [schemes.Table(unit(np.array(table.directions)))]
    if (len(sources) == 1 or by_shell) and all(source.b is not None for source in sources):
        for (source, scaled), wanted in zip(read, tops, strict=True):
            if table.b_s_mm2 and not scaled and not np.isclose(wanted, _top(source), rtol=0.05):
                warn(
                    f"{place}: the table brings its own b-values, up to {_top(source) / S_MM2:g} s/mm². "
                    "b_s_mm2 is not used."
                )
        return _joined(sources) if len(sources) > 1 else (sources[0], _own_shells(table, sources[0], place))
    if not len(shells):
        peak = (
            " A waveform file plays at its own amplitude only if waveform_peak_mT_m or its name gives that."
        )
        raise InputError(
            f"{place}.b_s_mm2: is missing, and the scheme brings no b-values.{peak * bool(own_b)}"
        )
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
    zeros = np.flatnonzero(shells == 0)
    of_row = np.r_[zeros, np.repeat(np.flatnonzero(shells), [len(directions) for directions in sets])]
    rows = schemes.Table(np.concatenate([np.zeros((len(zeros), 3)), *sets]), shells[of_row])
    of_row[~rows.directions.any(axis=1) & (shells[of_row] > 0)] = zeros[0] if len(zeros) else -1
    return rows, _Shells(shells, of_row)


def _top(source: schemes.Table) -> float:
    assert source.b is not None
    return float(source.b.max())


def _joined(sources: Sequence[schemes.Table]) -> tuple[schemes.Table, _Shells]:
    """Tables with their own b, one for each waveform. Each counts as one shell."""
    b = np.concatenate([source.b for source in sources if source.b is not None])
    rows = schemes.Table(np.concatenate([source.directions for source in sources]), b)
    of_row = np.repeat(np.arange(len(sources)), list(map(len, sources)))
    return rows, _Shells(np.array(list(map(_top, sources))), of_row)


def _own_shells(table: DiffusionTable, source: schemes.Table, place: str) -> _Shells:
    """Those of b_s_mm2 if it names the b-values of a table that has its own, and else the table's, rising."""
    assert source.b is not None
    b, shells = source.b * source.directions.any(axis=1), np.array(table.b_s_mm2) * S_MM2
    weighted, listed = shells[shells > 0], max(len(table.shell_waveforms()), np.size(table.repeats))
    if listed > 1 and len(set(weighted)) < len(weighted):
        raise InputError(
            f"{place}: a b stands twice in b_s_mm2, and the one table brings its own b-values. "
            "Name a table in scheme for each shell of b_s_mm2. The same one may stand twice."
        )
    if len(shells) and set(b[b > 0]) == set(weighted):
        number = {value: n for n, value in enumerate(shells.tolist())}
        return _Shells(shells, np.array([number.get(value, -1) for value in b.tolist()]))
    rising, of_row = np.unique(source.shell, return_inverse=True)
    return _Shells(np.array([b[of_row == n].mean() * (shell > 0) for n, shell in enumerate(rising)]), of_row)


def _scheme(
    text: str | SchemeTable, top: float, table: DiffusionTable, folder: Path, place: str
) -> tuple[schemes.Table, bool]:
    """One scheme, and whether its b-values follow from `top`, in s/m², as those of a vendor's file do."""
    if isinstance(text, SchemeTable):
        return text.table(), False
    path = folder / text.replace("\\", "/")
    try:
        if schemes.is_name(text):
            return schemes.Table(schemes.named(text)), False
        if is_present(path):
            entries = read_entries(path, top or None, table.table_directions)
            return entries.table(), entries.console_b is not None
    except (InputError, OSError) as error:
        raise InputError(f"{place}: {error}") from None
    raise InputError(
        f"{place}: '{text[:200]}' is neither a scheme's name nor a file. {suggest(text, schemes.names())}"
    )
