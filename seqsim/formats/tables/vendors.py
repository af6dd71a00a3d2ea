"""Siemens and GE files. Each holds sets of vectors whose squared lengths are relative b-values.

The b-value that is entered at the scanner belongs to a vector of length 1 on GE, whether the set has one or
not. In a Siemens set it is taken to belong to the longest vector.
"""

import re
from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.units import S_MM2
from seqsim.formats.tables.checks import first
from seqsim.formats.tables.entries import TableEntries
from seqsim.formats.tables.rows import Rows, content_lines, parse_numbers
from seqsim.schemes.table import unit

SIEMENS_SET = re.compile(r"\[\s*directions\s*=\s*([0-9]{1,9})\s*\]", re.IGNORECASE)

_VECTOR = re.compile(r"vector\s*\[\s*([0-9]{1,9})\s*\]\s*=\s*\(([^()]*)\)", re.IGNORECASE)
_SETTINGS = {"normalisation": ("none", "maximum", "unity"), "coordinatesystem": ("xyz", "prs")}
_STATED_B = re.compile(
    r"\bb-value: *([0-9]{1,7}(?:\.[0-9]+)?)(?: ?s/mm.{1,2})? *$", re.IGNORECASE | re.MULTILINE
)
_STATED_COUNT = re.compile(r"number of directions[^:\n]{0,20}: *([0-9]{1,9})", re.IGNORECASE)
_ROUNDING = 2e-3
"""Lengths that differ by less are one shell, written with few decimals."""
_UNIT_ROUNDING = 5e-3
"""A longest vector that is this near to length 1 is meant to have it."""


def siemens_entries(
    text: str, path: Path, count: int | None, b_max: float | None, assumed_b_max: float | None
) -> TableEntries:
    """Read one set from the `text` of a Siemens `.dvs` file, in the axes read, phase, slice.

    The other arguments are those of `read_entries`.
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
    normalisation = settings.get("normalisation", "none")
    vectors = unit(vectors) if normalisation == "unity" else vectors
    longest = _longest(vectors, rows)
    if b_max is not None and longest != 1 and normalisation == "none":
        warn(
            f"{path}: the vectors are not normalised, and the longest has length {longest:.4g}. It is taken "
            f"to have b = {b_max / S_MM2:g} s/mm². Check that against the b-values of the scanner's images."
        )
    return _scaled(vectors, 1.0, rows, text, b_max, assumed_b_max)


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


def is_marked_as_ge(text: str, path: Path) -> bool:
    """Tell whether a file has the name of GE's tables, or a comment that states their b-value."""
    return bool(re.fullmatch(r"tensor\d*\.dat", path.name, re.IGNORECASE) or _STATED_B.search(text))


def ge_entries(
    rows: Rows, text: str, count: int | None, b_max: float | None, assumed_b_max: float | None
) -> TableEntries:
    """Read one set from the `rows` and `text` of a GE `tensor.dat`, where each follows a line with its size.

    The other arguments are those of `read_entries`.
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
    rows = rows.part(starts[chosen] + 1, starts[chosen] + 1 + sizes[chosen])
    longest = _longest(rows.array(3), rows)
    if b_max is not None and longest != 1:
        warn(
            f"{rows.path}: on GE, b = {b_max / S_MM2:g} s/mm² belongs to a vector of length 1. The longest "
            f"here has {longest:.4g}, so the largest b is {b_max * longest**2 / S_MM2:.4g} s/mm²."
        )
    return _scaled(rows.array(3), longest**2, rows, text, b_max, assumed_b_max)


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


def _longest(vectors: Floats, rows: Rows) -> float:
    """Return the largest length of (N, 3) vectors, or exactly 1 if it is that but for rounding, or is 0."""
    if (row := first(np.isnan(vectors).any(axis=1))) is not None:
        raise InputError(f"{rows.place(row)}: the vector holds NaN.")
    longest = float(np.linalg.norm(vectors, axis=1).max())
    return longest if longest and abs(longest - 1) > _UNIT_ROUNDING else 1.0


def _scaled(
    vectors: Floats, top: float, rows: Rows, text: str, b_max: float | None, assumed_b_max: float | None
) -> TableEntries:
    """Give vectors b-values by their squared lengths. The longest gets `top` times the scanner's b.

    That is `b_max`, or else what a comment in `text` states. Unit vectors with neither stay plain directions.
    """
    relative = top * _relative_b(np.linalg.norm(vectors, axis=1))
    if b_max is None and (stated := _STATED_B.search(text)):
        b_max = float(stated[1]) * S_MM2
    if b_max is None and (row := first((relative > 0) & (relative != 1))) is not None:
        problem = f"{rows.place(row)}: this vector's length scales its b, but the file states no b-value"
        if assumed_b_max is None:
            raise InputError(f"{problem}. Give the b that is entered at the scanner.")
        which = "The largest" if top == 1 else "That of length 1"
        warn(f"{problem}. {which} is taken as {assumed_b_max / S_MM2:g} s/mm²; give it with --b.")
        b_max = assumed_b_max
    return TableEntries(
        unit(vectors), None if b_max is None else b_max * relative, rows.place, console_b=b_max
    )


def _relative_b(length: Floats) -> Floats:
    """Return each vector's b over the largest, (N,). Lengths that differ only by rounding get the same b."""
    levels = np.unique(length)
    shell = np.searchsorted(levels[1:][np.diff(levels) > _ROUNDING * levels[-1]], length, side="right")
    squares = np.bincount(shell, length**2) / np.bincount(shell)
    return np.asarray(squares[shell] / (squares[-1] or 1) * (length > 0))
