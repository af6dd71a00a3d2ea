"""Siemens and GE files. Each holds sets of vectors whose squared lengths are relative b-values."""

import re
from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.units import S_MM2
from seqsim.formats.tables.checks import checked_table, first
from seqsim.formats.tables.rows import Rows, content_lines, parse_numbers
from seqsim.schemes.table import Table, unit

SIEMENS_SET = re.compile(r"\[\s*directions\s*=\s*([0-9]{1,9})\s*\]", re.IGNORECASE)

_VECTOR = re.compile(r"vector\s*\[\s*([0-9]{1,9})\s*\]\s*=\s*\(([^()]*)\)", re.IGNORECASE)
_SETTINGS = {"normalisation": ("none", "maximum", "unity"), "coordinatesystem": ("xyz", "prs")}
_STATED_B = re.compile(
    r"\bb-value: *([0-9]{1,7}(?:\.[0-9]+)?)(?: ?s/mm.{1,2})? *$", re.IGNORECASE | re.MULTILINE
)
_STATED_COUNT = re.compile(r"number of directions[^:\n]{0,20}: *([0-9]{1,9})", re.IGNORECASE)
_ROUNDING = 2e-3
"""Lengths that differ by less are one shell, written with few decimals."""


def siemens_vectors(text: str, path: Path, count: int | None) -> Rows:
    """Read one set of vectors from a Siemens `.dvs` file.

    Parameters
    ----------
    text, path
        The file's content, and its path for messages.
    count
        Picks the set by its number of directions. None takes the only one, or the one that comments name.

    Returns
    -------
    Rows
        The vectors in the axes read, phase, slice, normalised as the file says.
    """
    lines = content_lines(text)
    heads = [(i, int(match[1])) for i, (_, line) in enumerate(lines) if (match := SIEMENS_SET.match(line))]
    if not heads:
        raise InputError(f"{path}: no line starts with '[directions=N]'.")
    chosen = _choose([size for _, size in heads], count, text, path)
    (start, size), stop = heads[chosen], [*(i for i, _ in heads), len(lines)][chosen + 1]
    rows, settings = _siemens_set(lines[start + 1 : stop], path)
    if len(rows.lines) != size or not size:
        raise InputError(
            f"{path}, line {lines[start][0]}: {size} directions are declared, and {len(rows.lines)} follow."
        )
    vectors = rows.array(3)[:, [1, 0, 2] if settings.get("coordinatesystem") == "prs" else [0, 1, 2]]
    return Rows(
        path,
        rows.lines,
        (unit(vectors) if settings.get("normalisation") == "unity" else vectors).tolist(),
        [],
    )


def _siemens_set(lines: list[tuple[int, str]], path: Path) -> tuple[Rows, dict[str, str]]:
    rows, settings = Rows(path, [], [], []), {}
    for number, line in lines:
        place = f"{path}, line {number}"
        key, _, value = (part.strip() for part in line.lower().replace("lization", "lisation").partition("="))
        if match := _VECTOR.fullmatch(line):
            if int(match[1]) != len(rows.lines):
                raise InputError(f"{place}: vector[{len(rows.lines)}] was expected, not vector[{match[1]}].")
            rows.lines.append(number)
            rows.numbers.append(parse_numbers(match[2], place))
        elif value in _SETTINGS.get(key, ()):
            settings[key] = value
        elif key in _SETTINGS:
            raise InputError(f"{place}: {key} must be one of {', '.join(_SETTINGS[key])}.")
        elif key != "comment":
            raise InputError(f"{place}: {line[:40]!r} is neither a setting nor 'vector[n] = (x, y, z)'.")
    return rows, settings


def ge_vectors(rows: Rows, text: str, count: int | None) -> Rows:
    """Pick one set from the rows of a GE `tensor.dat` file, where each follows a line with its size.

    `text` and `count` are as for `siemens_vectors`.
    """
    starts = [row for row, numbers in enumerate(rows.numbers) if len(numbers) == 1]
    sizes = np.diff([*starts, len(rows.lines)]) - 1
    for start, size in zip(starts, sizes, strict=True):
        if rows.numbers[start][0] != size or not size:
            raise InputError(
                f"{rows.path}, line {rows.lines[start]}: {rows.numbers[start][0]:g} directions are "
                f"declared, and {size} follow."
            )
    chosen = _choose(sizes.tolist(), count, text, rows.path)
    return rows.part(starts[chosen] + 1, starts[chosen] + 1 + sizes[chosen])


def _choose(sizes: list[int], count: int | None, text: str, path: Path) -> int:
    """Return the index of the set that was asked for, the only one, or the one that the comments name."""
    if count is None and len(sizes) == 1:
        return 0
    if count is None and (stated := _STATED_COUNT.search(text)):
        count = int(stated[1])
    if count is None or sizes.count(count) != 1:
        held = ", ".join(map(str, sizes)) if len(sizes) < 12 else f"{min(sizes)} to {max(sizes)}"
        problem = "Choose one by its count" if count is None else f"{sizes.count(count)} of them have {count}"
        raise InputError(f"{path} holds sets of {held} directions. {problem}.")
    return sizes.index(count)


def scaled_table(rows: Rows, text: str, b_max: float | None, assumed_b_max: float | None) -> Table:
    """Make a Table from vectors whose squared lengths are relative b-values.

    Parameters
    ----------
    rows
        The vectors.
    text
        The file's content, whose comments may state the largest b.
    b_max
        The b of the longest vector, s/m². It overrides the comments.
    assumed_b_max
        See `read_table`.

    Returns
    -------
    Table
        Plain directions if there is one shell and no b is known.
    """
    vectors = rows.array(3)
    if (row := first(np.isnan(vectors).any(axis=1))) is not None:
        raise InputError(f"{rows.place(row)}: the vector holds NaN.")
    relative = _relative_b(np.linalg.norm(vectors, axis=1))
    if b_max is None and (stated := _STATED_B.search(text)):
        b_max = float(stated[1]) * S_MM2
    if b_max is None and (row := first((relative > 0) & (relative < 1))) is not None:
        problem = f"{rows.place(row)}: a shorter vector makes a lower shell, but the file states no b-value"
        if assumed_b_max is None:
            raise InputError(f"{problem}. Give the largest b.")
        warn(f"{problem}. The largest is taken as {assumed_b_max / S_MM2:g} s/mm²; give it with --b.")
        b_max = assumed_b_max
    return checked_table(unit(vectors), None if b_max is None else b_max * relative, rows.place)


def _relative_b(length: Floats) -> Floats:
    """Return each vector's b over the largest, (N,). Lengths that differ only by rounding get the same b."""
    levels = np.unique(length)
    shell = np.searchsorted(levels[1:][np.diff(levels) > _ROUNDING * levels[-1]], length, side="right")
    squares = np.bincount(shell, length**2) / np.bincount(shell)
    return np.asarray(squares[shell] / (squares[-1] or 1) * (length > 0))
