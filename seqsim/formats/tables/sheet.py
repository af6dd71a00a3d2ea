"""The parts of a text table: titles, headings, columns of notes, and the cells that should be numbers."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from seqsim.core.errors import InputError, warn
from seqsim.formats.tables.cells import BLANKS, CELL_ERROR, SheetRow, is_number, split_records
from seqsim.formats.tables.headings import INDEX, UNNAMED, counts_rows, is_quantity, meaning
from seqsim.formats.text import split_fields

_MOST_TITLES = 100
"""Numbers as headings are looked for in this many rows."""
_MISSING = re.compile(rf"n/?a|none|null|{CELL_ERROR}", re.IGNORECASE)
_NOTES = re.compile(r"(?:note|comment|remark|label|name|description)s?", re.IGNORECASE)
_SLICE_AXES = re.compile(
    r"g?_?(?:(?P<x>r|ro|read|readout|freq|frequency)|(?P<y>p|pe|phase)|(?P<z>s|ss|sl|slice))", re.IGNORECASE
)
_SLIP = re.compile(r"[-+]?[0-9]*\.[0-9].*|[0-9.,]+ ?s ?/ ?mm.*")
"""A cell that was meant as a number: a decimal with a typing error, or a b-value with its unit."""
_JOINED = re.compile(r"[-+]?[0-9]+[ ,;].*", re.DOTALL)
"""A number with a note in the same cell. To leave out a column of these could lose the b-values."""


def read_sheet(text: str, path: Path) -> tuple[list[str], list[SheetRow]]:
    """Return the headings and the rows of the file `path`, without its columns of notes.

    There is a heading for each column, or none at all. Titles may stand above the rows, but not among them.
    """
    records, separator = split_records(text)
    rows = [row for row in records if any(row.cells)]
    start = _first_row(rows, separator, path)
    titles, rows = rows[:start], rows[start:]
    comments = [row for row in records if not any(row.cells)]
    headings = _headings(titles, [row.comment for row in comments if row.line < rows[0].line], rows[-1])
    headings = _as_gradient_axes(headings, path)
    for row in rows if separator != BLANKS else ():
        if separator in row.comment and any(map(is_quantity, headings[len(row.cells) :])):
            raise InputError(
                f"{path}, line {row.line}: a comment hides the last cells. Put its note in quotes."
            )
    labels = [row.cells[0] for row in rows]
    if len(set(labels)) == len(labels) > 2 and all(map(is_quantity, labels)) and rows[0].numeric:
        return labels, _transposed(rows, path)
    if _is_ragged(rows, separator):
        rows = _without_words(rows, path)
        headings = [heading for heading in headings if not _NOTES.fullmatch(heading)]
        if len(headings) > len(rows[0].cells):
            headings = [heading for heading in headings if meaning(heading)]
    headings = _aligned(headings, rows, path)
    notes = _columns_of_notes(headings, rows)
    if worded := [n for n in sorted(notes) if any(any(row.cells[n : n + 1]) for row in rows)]:
        names = ", ".join(name_column(headings, n) for n in worded[:8])
        warn(f"{path}: left out the text in {names}.")
    if 0 in worded:
        _warn_of_hidden_rows(comments, rows[-1], separator, path)
    kept = [replace(row, cells=_without(row.cells, notes)) for row in rows] if notes else rows
    headings = _without(headings, notes)
    for row, numbers in zip(rows, kept, strict=True):
        if not any(numbers.cells):
            raise InputError(f"{path}, line {row.line}: this row has no numbers. Start it with # to skip it.")
    return headings, [_trimmed(row, len(headings)) for row in kept]


def name_column(headings: list[str], column: int) -> str:
    """Name a column for a message, by its heading or else by its number."""
    return (
        f"column {headings[column][:30]!r}" if any(headings[column : column + 1]) else f"column {column + 1}"
    )


def _first_row(rows: list[SheetRow], separator: str, path: Path) -> int:
    """Return the index of the first row of data."""
    patterns = Counter(filter(None, (row.numeric for row in rows[-200:])))
    usual = max(patterns, key=lambda columns: (patterns[columns], len(columns)), default=())
    headed = False
    for index, row in enumerate(rows):
        if not headed and index < _MOST_TITLES and _is_numbered_heading(rows, index, path):
            return index + 1
        if separator == BLANKS:
            complete = len(usual) > 2 and "1" * len(usual) in "".join("01"[is_number(c)] for c in row.cells)
        else:
            complete = bool(usual) and set(usual) <= set(row.numeric)
        figures = any(re.search(r"(?<![a-z^])[0-9]", cell, re.IGNORECASE) for cell in row.cells)
        if complete or (headed and figures) or not _is_title(row):
            return index
        quantities = sum(map(is_quantity, row.cells))
        headed |= quantities > 2 or (quantities > 0 and all(map(meaning, row.cells)))
    raise InputError(f"{path}: there are no numbers in this file.")


def _is_title(row: SheetRow) -> bool:
    """Tell whether a row is mostly words.

    A row of data with a typing error must not pass as a title, since dropping it would shift every volume.
    """
    cells = list(filter(None, row.cells))
    fields = split_fields(cells[0]) if len(cells) == 1 else cells
    numeric = [bool(is_number(f) or _SLIP.fullmatch(f) or _MISSING.fullmatch(f)) for f in fields]
    return 2 * sum(numeric) < len(fields) or numeric in ([], [True, False], [False, True])


def _is_numbered_heading(rows: list[SheetRow], index: int, path: Path) -> bool:
    """Tell whether a row is 0, 1, 2 and so on, as pandas heads columns that have no names."""
    row = rows[index]
    numbers = [row.cells[n] for n in row.numeric]
    if not numbers or numbers != list(map(str, range(len(numbers)))) or not (below := rows[index + 1 :]):
        return False
    indexed = 0 not in row.numeric and meaning(row.cells[0]) in (INDEX, UNNAMED)
    indexed |= all(len(other.cells) == len(row.cells) + 1 for other in below)
    if indexed and all(other.cells[0].isdecimal() or is_quantity(other.cells[0]) for other in below):
        return True
    if len(numbers) < 3:
        return False
    counted = len(below) > 1 and all(other.cells[0] == str(n) for n, other in enumerate(below, start=1))
    if counted or any(
        sorted(other.cells[n].lstrip("-") for n in other.numeric) == numbers for other in below
    ):
        raise InputError(
            f"{path}, line {row.line}: '{', '.join(numbers[:9])}' may be the numbers of the columns or a row "
            "of data. Put a row of names, such as 'x,y,z', in its place or above it."
        )
    if not any(map(is_quantity, row.cells)):
        warn(f"{path}, line {row.line}: this row numbers the columns, so it is taken as their headings.")
    return True


def _headings(titles: list[SheetRow], comments: list[str], row: SheetRow) -> list[str]:
    """Choose the last title that names quantities, else such a comment (NumPy's), else the last title."""
    for title in reversed(titles):
        cells = split_fields(title.cells[0]) if len(title.cells) == 1 else title.cells
        if sum(map(is_quantity, cells)) > 2:
            return cells
    for comment in reversed(comments):
        cells = split_fields(comment)
        if 2 < len(cells) <= len(row.cells) <= len(cells) + 1 and all(map(meaning, cells)):
            return cells
    return titles[-1].cells if titles else []


def _as_gradient_axes(headings: list[str], path: Path) -> list[str]:
    """Take columns that are headed read, phase and slice as x, y and z, unless others are so named."""
    found = [_SLICE_AXES.fullmatch(heading) for heading in headings]
    axes = [match.lastgroup if match else None for match in found]
    if sorted(filter(None, axes)) != list("xyz") or "x" in map(meaning, headings):
        return headings
    warn(f"{path}: read, phase and slice are taken as x, y and z, which holds for plain axial slices.")
    return [axis or heading for axis, heading in zip(axes, headings, strict=True)]


def _aligned(headings: list[str], rows: list[SheetRow], path: Path) -> list[str]:
    """Return one heading for each column, or none if the title is not made of headings."""
    if not any(headings) or [heading.lower() for heading in headings[:3]] == ["a", "b", "c"]:
        return []
    width = max(len(_trimmed(row, 0).cells) for row in rows)
    named = [heading for heading in headings if is_quantity(heading)]
    if len(named) == width > 2 and all(len(row.cells) != len(headings) for row in rows):
        return named
    labels = [row.cells[0] for row in rows]
    if len(headings) == width - 1 and all(label.isdecimal() and len(label) < 9 for label in labels):
        distinct = (len(named) > 2 or headings[0] == "0") and len(set(labels)) == len(labels)
        if distinct or counts_rows(np.array([int(label) for label in labels], float)):
            return ["", *headings]  # R gives its row names no heading
    if len(named) > max(2, *(len(row.numeric) for row in rows)) and any(map(is_quantity, headings[width:])):
        raise InputError(
            f"{path}, line {rows[0].line}: the title names {len(named)} columns, and this row has "
            f"{len(rows[0].numeric)} numbers."
        )
    if len(headings) == width or all(len(row.cells) == len(headings) for row in rows):
        return headings
    if len(named) > 2 and len(headings) > width and not any(map(is_quantity, headings[width:])):
        return headings[:width]
    if len(named) > 2 and len({len(row.numeric) for row in rows}) == 1:
        warn(f"{path}: the headings do not match the {width} columns below them, and are not used.")
    return []


def _is_ragged(rows: list[SheetRow], separator: str) -> bool:
    """Tell whether the cells form no columns: blanks part the words of notes, or tabs align numbers."""
    if separator == BLANKS:
        return len({len(row.cells) for row in rows}) > 1
    if separator != "\t":
        return False
    patterns = {row.numeric for row in rows}
    if len({len(row.cells) for row in rows}) > 1 and all(
        len(row.numeric) == sum(map(bool, row.cells)) for row in rows
    ):
        return True
    return len(patterns) > 1 and len(set(map(len, patterns))) == 1


def _without_words(rows: list[SheetRow], path: Path) -> list[SheetRow]:
    """Keep the numbers of each row. Words are notes only if every row then has as many as the others."""
    numbers = [
        row if len(row.numeric) == len(row.cells) else replace(row, cells=[row.cells[n] for n in row.numeric])
        for row in rows
    ]
    worded = [
        row for row, kept in zip(rows, numbers, strict=True) if sum(map(bool, row.cells)) > len(kept.cells)
    ]
    if len({len(row.cells) for row in numbers}) > 1:
        usual = Counter(len(row.cells) for row in numbers).most_common(1)[0][0]
        odd = next((row for row in worded if len(row.numeric) != usual), None)
        if odd and len(odd.numeric) > usual:
            raise InputError(
                f"{path}, line {odd.line}: this row's note cannot be told from its numbers. "
                "Put it in quotes, or after a #."
            )
        if odd:
            word = next(cell for cell in odd.cells if cell and not is_number(cell))
            raise InputError(f"{path}, line {odd.line}: {word[:30]!r} is not a usable number.")
        return numbers
    slips = [(row.line, cell) for row in worded for cell in row.cells if _is_slip(cell)]
    if 2 * len(slips) > len(rows):
        raise InputError(f"{path}, line {slips[0][0]}: {slips[0][1][:30]!r} is not a usable number.")
    if worded:
        warn(f"{path}: left out the words beside the numbers, first in line {worded[0].line}.")
    return numbers


def _is_slip(cell: str) -> bool:
    return bool(_SLIP.fullmatch(cell) or _JOINED.fullmatch(cell)) and not is_number(cell)


def _columns_of_notes(headings: list[str], rows: list[SheetRow]) -> set[int]:
    """Return the columns that hold text or nothing. One that is headed as a quantity is never among them."""
    words, numbers = Counter[int](), Counter(n for row in rows for n in row.numeric)
    for row in (row for row in rows if len(row.numeric) < len(row.cells)):
        for n in set(range(len(row.cells))) - set(row.numeric):
            cell = row.cells[n]
            if _is_slip(cell):
                numbers[n] += 1
            elif cell and not _MISSING.fullmatch(cell):
                words[n] += 1
    complete = sum(map(is_quantity, headings)) > 3
    notes = set()
    for n in range(max(len(row.cells) for row in rows)):
        heading = headings[n] if n < len(headings) else ""
        if is_quantity(heading) or (heading.isdecimal() and not words[n]):
            continue
        told = (complete and heading and words[n]) or (words[n] and _NOTES.fullmatch(heading))
        if told or not numbers[n] or words[n] > numbers[n]:
            notes.add(n)
    return notes if numbers else set()


def _warn_of_hidden_rows(comments: list[SheetRow], usual: SheetRow, separator: str, path: Path) -> None:
    """A note in the first column that starts with # hides its whole row."""
    for row in comments:
        if set(replace(row, cells=row.comment.split(separator)).numeric) >= set(usual.numeric):
            warn(
                f"{path}, line {row.line}: left out as a comment. If it is a volume, put its note in quotes."
            )


def _transposed(rows: list[SheetRow], path: Path) -> list[SheetRow]:
    """Turn rows that start with their headings into columns."""
    if odd := next((row for row in rows if len(row.cells) != len(rows[0].cells)), None):
        raise InputError(f"{path}, line {odd.line}: this row is not as long as the first.")
    columns = list(zip(*(row.cells for row in rows), strict=True))[1:]
    return [SheetRow(rows[0].line, list(cells), "") for cells in columns if any(cells)]


def _without(cells: list[str], columns: set[int]) -> list[str]:
    return [cell for n, cell in enumerate(cells) if n not in columns]


def _trimmed(row: SheetRow, width: int) -> SheetRow:
    """Drop the empty cells at the end of a row, but for the first `width`."""
    if any(row.cells[-1:]):
        return row
    last = max((n + 1 for n, cell in enumerate(row.cells) if cell), default=0)
    return replace(row, cells=row.cells[: max(last, width)])
