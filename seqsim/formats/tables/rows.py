"""Rows of numbers in text, each with the line that it came from."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.limits import require_within
from seqsim.formats.tables.cells import COMMENT, to_number, to_numbers
from seqsim.formats.tables.headings import INDEX, UNNAMED, counts_rows, is_whole, meaning
from seqsim.formats.tables.sheet import name_column, read_sheet
from seqsim.formats.text import read_text, split_fields

MAX_TABLE_BYTES = 5_000_000
MAX_TABLE_LINES = 200_000
MAX_TABLE_CELLS = 500_000


@dataclass(frozen=True)
class Rows:
    """The numbers of a text file, row by row.

    Attributes
    ----------
    path
        The file.
    lines
        Each row's line in it, counted from 1.
    numbers
        Each row's numbers. Rows may differ in length.
    title
        The heading of each column, or none at all.
    """

    path: Path
    lines: list[int]
    numbers: list[list[float]]
    title: list[str]

    def place(self, row: int) -> str:
        """Name the file, row and line for a message. `row` is counted from 0."""
        return f"{self.path}, row {row + 1} (line {self.lines[row]})"

    def part(self, start: int, stop: int) -> Rows:
        """Return the rows from `start` up to `stop`."""
        return Rows(self.path, self.lines[start:stop], self.numbers[start:stop], self.title)

    def array(self, width: int | None = None) -> Floats:
        """Return the numbers as (rows, width), or raise an InputError at a row of another width.

        By default, `width` is that of the first row.
        """
        width = width or len(self.title) or len(self.numbers[0])
        for row, numbers in enumerate(self.numbers):
            if len(numbers) != width:
                raise InputError(f"{self.place(row)}: {width} numbers were expected, not {len(numbers)}.")
        return np.array(self.numbers)

    @property
    def meanings(self) -> list[str]:
        """What each heading stands for, as `headings.meaning` names it."""
        return [meaning(heading) for heading in self.title]

    def column(self, name: str) -> int | None:
        """Return the index of the column whose heading means `name`, or None."""
        found = [n for n, each in enumerate(self.meanings) if each == name]
        if len(found) > 1:
            both = " and ".join(name_column(self.title, n) for n in found[:2])
            raise InputError(f"{self.path}: {both} both stand for {name}. Remove or rename one.")
        return found[0] if found else None

    def named(self, *names: str) -> Floats | None:
        """Return the columns whose headings mean `names`, (rows, names), or None if one is absent."""
        columns = [n for name in names if (n := self.column(name)) is not None]
        return self.array()[:, columns] if len(columns) == len(names) else None

    def warn_of_unread(self, *read: str) -> None:
        """Name the columns whose headings mean none of `read`."""
        if unread := [n for n, name in enumerate(self.meanings) if name not in (*read, INDEX, UNNAMED)]:
            warn(f"{self.path}: left out {', '.join(name_column(self.title, n) for n in unread[:8])}.")

    def warn_of_order(self, *columns: int) -> None:
        """Say that these columns are taken as x, y and z, if their headings may mean another order."""
        title = [self.title[n] for n in columns] if self.title else []
        if any(
            each and not re.search("[0-9]", each) and meaning(each) != axis
            for each, axis in zip(title, "xyz", strict=False)
        ):
            warn(
                f"{self.path}: the columns {', '.join(repr(each[:30]) for each in title)} are taken as x, y "
                "and z, in this order. Head them x, y and z to give their order."
            )

    def without(self, column: int) -> Rows:
        """Return the rows without the column of this index."""
        numbers = [row[:column] + row[column + 1 :] for row in self.numbers]
        return replace(self, numbers=numbers, title=self.title[:column] + self.title[column + 1 :])

    def without_counter(self, column: int = 0) -> Rows:
        """Leave out a column, with a warning, if its values are row numbers."""
        if not counts_rows(self.array()[:, column]):
            return self
        warn(f"{self.path}: {name_column(self.title, column)} numbers the rows, and is left out.")
        return self.without(column)

    def narrowed(self, *widths: int) -> Rows:
        """Leave out a first column of row numbers, if the rows are one wider than one of `widths`."""
        if len(self.numbers[0]) - 1 not in widths:
            return self
        if self.meanings[:1] in ([UNNAMED], [INDEX]) and is_whole(self.array()[:, 0]):
            warn(f"{self.path}: the first column is left out as the names of the rows.")
            return self.without(0)
        return self.without_counter()


def table_text(path: Path) -> str:
    """Read a table's text, and refuse a file that is too large to be one."""
    text = read_text(path, MAX_TABLE_BYTES, "a table")
    require_within(text.count("\n"), MAX_TABLE_LINES, f"{path}: lines in a table")
    cells = max(len(text.split()), sum(map(text.count, ",;\t")))
    require_within(cells, MAX_TABLE_CELLS, f"{path}: cells in a table")
    return text


def content_lines(text: str) -> list[tuple[int, str]]:
    """Return each line that is not empty without its comment, after its number counted from 1."""
    lines = (re.split(COMMENT, line, maxsplit=1)[0].strip(' \t;,"') for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, start=1) if line.strip()]


def parse_rows(text: str, path: Path) -> Rows:
    """Parse the text of the file `path`, without its notes and any columns that are headed as row numbers."""
    headings, records = read_sheet(text, path)
    if "b" in map(meaning, headings):  # without b, a direction that R misses would pass for b = 0
        records = [
            replace(row, cells=["" if cell == "NA" else cell for cell in row.cells]) for row in records
        ]
    rows = Rows(path, [record.line for record in records], to_numbers(records, path), headings)
    while len(rows.title) > 1 and rows.meanings[0] in (INDEX, UNNAMED):
        values = np.array([numbers[0] for numbers in rows.numbers])
        if not (counts_rows(values) or values.tolist() in ([0], [1], [0, 1], [1, 2])):
            break
        rows = rows.without(0)
    return rows


def read_values(path: Path, name: str, what: str) -> Floats:
    """Read `what` from one row or one column, or from the column whose heading means `name`."""
    rows = parse_rows(table_text(path), path)
    if (values := rows.named(name)) is None:
        values = (rows.narrowed(1) if len(rows.lines) > 1 else rows).array()
    if min(values.shape) > 1:
        raise InputError(
            f"{path}: {what} need one row or one column, or a column headed '{name}', and these are "
            f"{values.shape[0]} × {values.shape[1]}."
        )
    return values.ravel()


def parse_numbers(line: str, place: str) -> list[float]:
    """Parse the numbers of one line, or raise an InputError that starts with `place`."""
    return [to_number(field, place) for field in split_fields(line)]


def format_rows(values: Floats, style: str = ".8f") -> str:
    """Format (rows, columns) as lines of numbers between spaces, with the format specification `style`."""
    return "".join(" ".join(f"{value:z{style}}" for value in row) + "\n" for row in values)
