"""The cells of a text table, whichever separator, quotes and decimal mark it has."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, count
from pathlib import Path
from statistics import median_high

import numpy as np

from seqsim.core.errors import InputError
from seqsim.formats.tables.headings import counts_rows
from seqsim.formats.text import split_fields

CELL_ERROR = r"#(?:N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!)"
"""What a spreadsheet leaves in place of a number. It starts like a comment."""
COMMENT = rf"(?:(?!{CELL_ERROR})#|%|//)"
BLANKS = " "
"""The separator that stands for any run of spaces and tabs."""

_GROUPED = r"[1-9][0-9]{0,2}[ '\u2019\u2009\u202f][0-9]{3}(?:[.,][0-9]+)?"
_NUMBER = re.compile(
    rf"[-+]?(?:(?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf|{_GROUPED})"
    r"|[1-9][0-9]{0,2}(?:,[0-9]{3}\.|\.[0-9]{3},)[0-9]+",
    re.IGNORECASE,
)
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUP_MARK = re.compile(r"[ '\u2019\u2009\u202f]|[.,](?=[0-9]{3}[.,])")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
"""The forms of ASCII that East Asian keyboards type."""
_SIMPLE_LINE = re.compile(r'[^"#%/\n]*+\n')
"""One without quotes or a comment."""
_LARGEST = 1e30
_SAMPLED_LINES = 50
_SAMPLED_WIDTH = 2000


@dataclass
class SheetRow:
    """One row of a file. A quoted cell may carry it over several lines."""

    line: int
    """Where it starts, counted from 1."""
    cells: list[str]
    comment: str

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        """The indices of the cells that hold numbers."""
        return tuple(compress(count(), map(_NUMBER.fullmatch, self.cells)))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def split_records(text: str) -> tuple[list[SheetRow], str]:
    """Return the rows of a text that hold cells or a comment, and the separator of the cells."""
    text = text.translate(_FULL_WIDTH)
    separator = _separator([line for line in text.split("\n") if not re.match(rf"\s*(?:{COMMENT}|$)", line)])
    return [_unmixed(row) for row in _records(text, separator) if any(row.cells) or row.comment], separator


def _separator(lines: list[str]) -> str:
    """Choose the one that gives a typical row the most numbers. Blanks come last, as notes hold them too."""
    sample = "\n".join(
        [line[:_SAMPLED_WIDTH] for line in lines if re.search("[0-9]", line)][-_SAMPLED_LINES:]
    )
    counts = {
        mark: median_high(len(row.numeric) for row in _records(sample, mark))
        for mark in ("\t", ";", ",", BLANKS)
    }
    if counts["\t"] > 2 or counts[";"] > 2:
        counts[BLANKS] = 0
    if len(lines) > 2 and all(is_number(line.strip()) for line in lines if "," in line):
        fronts = [line.partition(",")[0].strip() for line in lines if is_number(line.strip())]
        if not (all(map(str.isdecimal, fronts)) and counts_rows(np.array(fronts, float))):
            counts[","] = 0  # one column with decimal commas
    return max(counts, key=lambda mark: counts[mark])


def _records(text: str, separator: str) -> Iterator[SheetRow]:
    """Python's csv module knows no comments, and loses the rest of a file after a stray quote."""
    pad, mark = rf"[^\S\n{separator}]*+", separator
    plain = rf"(?={COMMENT})|[-+.0-9eE]++(?=#|//| +{COMMENT})|[^\n{separator}]*+"
    if separator == BLANKS:
        pad, mark, plain = r"[^\S\n]*+", r"(?<=\s)", rf"(?:(?!{COMMENT})\S)*+"
    cell = re.compile(rf'{pad}(?:"((?:[^"]|"")*+)"|({plain})){pad}(?:{COMMENT}([^\n]*+)\n|\n|{mark})')
    text, at, line = text + "\n", 0, 1
    while at < len(text):
        start = at
        if simple := _SIMPLE_LINE.match(text, at):
            at, comment = simple.end(), ""
            cells = simple[0].split(None if separator == BLANKS else separator)
        else:
            cells = []
            for match in cell.finditer(text, at):
                cells.append(match[1] or match[2] or "")
                at, comment = match.end(), match[3] or ""
                if match[0].endswith("\n"):
                    break
        yield SheetRow(line, list(map(str.strip, cells)), comment)
        line += text.count("\n", start, at)


def _unmixed(row: SheetRow) -> SheetRow:
    """Split a row of numbers further if it mixes separators, or stands in one cell of a spreadsheet."""
    if len(row.numeric) + row.cells.count("") == len(row.cells):
        return row
    fields = [field for cell in row.cells for field in ([cell] if is_number(cell) else split_fields(cell))]
    return replace(row, cells=fields) if all(map(is_number, fields)) else row


def to_numbers(rows: list[SheetRow], path: Path) -> list[list[float]]:
    """Convert all cells. An empty one becomes NaN, and any other that is no number is refused."""
    grouping, known = _grouping_mark(rows, path), dict[str, float]()
    for row in rows:
        for cell in row.cells:
            if cell not in known:
                known[cell] = to_number(cell, f"{path}, line {row.line}", grouping)
    return [[known[cell] for cell in row.cells] for row in rows]


def to_number(cell: str, place: str, grouping: str = "") -> float:
    """Convert one cell, where `grouping` marks thousands, or raise an InputError that starts with `place`."""
    if not cell:
        return float("nan")
    if is_number(cell):
        digits = cell.replace(grouping, "") if grouping and _THOUSANDS.fullmatch(cell) else cell
        if not abs(value := float(_GROUP_MARK.sub("", digits).replace(",", "."))) > _LARGEST:
            return value
    raise InputError(f"{place}: {cell[:30]!r} is not a usable number.")


def _grouping_mark(rows: list[SheetRow], path: Path) -> str:
    """Return the mark of thousands, or "". 1,000 is one or a thousand, unless other numbers show which."""
    marked = [
        (row.line, n, cell)
        for row in rows
        for n in row.numeric
        if "," in (cell := row.cells[n]) or "." in cell
    ]
    decimal = {
        max(".,", key=cell.rfind) for cell in {cell for *_, cell in marked} if not _THOUSANDS.fullmatch(cell)
    }
    if len(decimal) == 1:
        return "," if "." in decimal else "."
    # A point is doubtful only in a column of large whole numbers, such as 250 and 1.000.
    large = {n for row in rows for n, cell in enumerate(row.cells) if cell.isdecimal() and len(cell) > 1}
    for line, n, cell in marked:
        if _THOUSANDS.fullmatch(cell) and ("," in cell or n in large or (large and len(rows) == 1)):
            raise InputError(
                f"{path}, line {line}: '{cell}' is ambiguous: its {'comma' if ',' in cell else 'point'} may "
                "mark decimals or thousands. Write it with no mark, or with another number of decimals."
            )
    return ""
