"""Rows of numbers in text, each with the line that it came from."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.limits import require_within
from seqsim.formats.text import read_text, split_fields

MAX_TABLE_BYTES = 5_000_000
MAX_TABLE_LINES = 200_000

_CELL_ERROR = r"#(?:N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!)"
"""What a spreadsheet leaves in place of a number. It starts like a comment."""
_COMMENT = re.compile(rf"(?!{_CELL_ERROR})#|%|//")
_SLIP = re.compile(rf"[-+]?[0-9]*\.[0-9].*|n/?a|none|null|{_CELL_ERROR}", re.IGNORECASE)
"""A field that was meant as a number: a decimal with a typing error, or a mark for a missing value."""
_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]+)?|nan|inf)", re.IGNORECASE)
_WITH_COMMA = re.compile(r"(?<![^\s;\"])[-+]?([0-9]+,[0-9]+)(?![^\s;\"])")
_LARGEST = 1e30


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
        The lower-case fields of the last line of words above the numbers.
    """

    path: Path
    lines: list[int]
    numbers: list[list[float]]
    title: list[str]

    def place(self, row: int) -> str:
        """Name the file, row and line for a message. `row` is counted from 0."""
        return f"{self.path}, row {row + 1} (line {self.lines[row]})"

    def part(self, start: int, stop: int) -> "Rows":
        """Return the rows from `start` up to `stop`."""
        return Rows(self.path, self.lines[start:stop], self.numbers[start:stop], self.title)

    def array(self, width: int | None = None) -> Floats:
        """Return the numbers as (rows, width), or raise an InputError at a row of another width.

        By default, `width` is that of the first row.
        """
        width = width or len(self.numbers[0])
        for row, numbers in enumerate(self.numbers):
            if len(numbers) != width:
                raise InputError(f"{self.place(row)}: {width} numbers were expected, not {len(numbers)}.")
        return np.array(self.numbers)


def table_text(path: Path) -> str:
    """Read a table's text, and refuse a file that is too large to be one."""
    if path.is_file():
        require_within(path.stat().st_size, MAX_TABLE_BYTES, f"{path}: bytes in a table")
    text = read_text(path)
    require_within(text.count("\n"), MAX_TABLE_LINES, f"{path}: lines in a table")
    return text


def content_lines(text: str) -> list[tuple[int, str]]:
    """Return each line that is not empty without its comment, after its number counted from 1."""
    lines = (_COMMENT.split(line, maxsplit=1)[0].strip(' \t;,"') for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, start=1) if line.strip()]


def parse_rows(text: str, path: Path) -> Rows:
    """Parse the text of the file `path`. Title lines may stand above the numbers, but not among them."""
    content = content_lines(text)
    titles = list(itertools.takewhile(_is_title, (split_fields(line) for _, line in content)))
    content, title = content[len(titles) :], [field.lower() for field in titles[-1]] if titles else []
    if not content:
        raise InputError(f"{path}: there are no numbers in this file.")
    _require_plain_commas(content, path)
    numbers = [parse_numbers(line, f"{path}, line {number}") for number, line in content]
    return Rows(path, [number for number, _ in content], numbers, title)


def parse_numbers(line: str, place: str) -> list[float]:
    """Parse the numbers of one line, or raise an InputError that starts with `place`."""
    fields = split_fields(line)
    for field in fields:
        if not _NUMBER.fullmatch(field) or abs(float(field)) > _LARGEST:
            raise InputError(f"{place}: {field[:30]!r} is not a usable number.")
    return [float(field) for field in fields]


def format_rows(values: Floats, style: str = ".8f") -> str:
    """Format (rows, columns) as lines of numbers between spaces, with the format specification `style`."""
    return "".join(" ".join(f"{value:z{style}}" for value in row) + "\n" for row in values)


def _is_title(fields: list[str]) -> bool:
    """Tell whether a line is mostly words.

    A row of data with a typing error must not pass as a title, since dropping it would shift every volume.
    """
    numeric = [bool(_NUMBER.fullmatch(field) or _SLIP.fullmatch(field)) for field in fields]
    return 2 * sum(numeric) < len(fields) or numeric in ([True, False], [False, True])


def _require_plain_commas(content: list[tuple[int, str]], path: Path) -> None:
    """Refuse numbers like 1,000, which is one or a thousand, unless another shows a decimal comma."""
    found = [(number, word) for number, line in content for word in _WITH_COMMA.findall(line)]
    if found and all(re.fullmatch("[1-9][0-9]{0,2},[0-9]{3}", word) for _, word in found):
        number, word = found[0]
        raise InputError(
            f"{path}, line {number}: '{word}' is ambiguous: its comma may mark decimals or thousands. "
            "Write it with a point or with no mark."
        )
