"""The text of a `.seq` file as numbered rows in named sections."""

import hashlib
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.limits import MAX_ALL_SHAPE_SAMPLES, MAX_BLOCKS, require_memory, require_within
from seqsim.formats.text import ambiguity, is_ambiguous, split_fields

_SECTIONS = (
    *("VERSION", "DEFINITIONS", "BLOCKS", "RF", "GRADIENTS", "TRAP"),
    *("ADC", "DELAYS", "EXTENSIONS", "SHAPES", "SIGNATURE"),
)
_HEADER = re.compile(r'^[ \t"]*\[[ \t]*(\w+)[ \t]*\][^\n]*', re.MULTILINE)
_DECIMAL_POINT = re.compile(r"^[ \t]*-?\d[^#\n.]*\.\d", re.MULTILINE)
_LARGEST = 1e12
_BYTES_PER_LINE = {"BLOCKS": 100, "SHAPES": 100}
_BYTES_PER_EVENT = 500
"""Of memory while the file is read. A line of any other section is kept as an object of its own."""
_CUT_SHORT = " Is the file cut short?"


class Row(NamedTuple):
    """One line of a file, split into fields."""

    place: str
    """The file and line, for messages."""
    fields: list[str]
    ends_file: bool = False
    """Whether nothing follows this row."""
    unsigned: bool = False
    """Whether the file lacks the [SIGNATURE] which would show that its end is there."""

    def lacking(self, cause: str) -> InputError:
        """Return an error for something that this row lacks. Only the last row can have been cut short."""
        return self.error(cause + _CUT_SHORT * self.ends_file)

    def dangling(self, cause: str, key: int, known: Iterable[int]) -> InputError:
        """Return an error for an id that is not `known`. A cut can only have removed a table's last ids."""
        return self.error(cause + _CUT_SHORT * (self.unsigned and key > max(known, default=0)))

    def error(self, cause: str) -> InputError:
        """Return an error that gives this row's place and the `cause`."""
        return InputError(f"{self.place}: {cause}")

    def number(self, column: int, what: str = "") -> float:
        """Return a column, counted from 0, as a finite number. Messages call it `what`."""
        what = what or f"column {column + 1}"
        if column >= len(self.fields):
            raise self.lacking(f"{what} is missing.")
        try:
            value = float(self.fields[column])
        except ValueError:
            value = math.nan
        if not abs(value) < _LARGEST:
            raise self.error(f"{what} must be a number of ordinary size, not '{self.fields[column][:40]}'.")
        return value

    def whole(self, column: int, what: str = "", least: int = 0) -> int:
        """Return a column as a whole number, which must be `least` or more."""
        value = self.number(column, what)
        if value != int(value) or value < least:
            raise self.error(
                f"{what or f'column {column + 1}'} must be a whole number from {least}, not {value:g}."
            )
        return int(value)


@dataclass
class Section:
    """The text below one [HEADER], which stands on the line `first_line`."""

    name: str
    """The name of the file, for messages."""
    first_line: int = 0
    text: str = ""
    file_lines: int = 0
    """The number of the file's last line that is not blank."""
    unsigned: bool = False
    has_points: bool = False
    """Whether the file writes decimals with a point."""

    def lines(self) -> Iterator[tuple[int, str]]:
        """The number and the text of each line that is not blank or a comment."""
        for number, line in enumerate(self.text.split("\n"), start=self.first_line):
            if line := line.partition("#")[0].strip(' \t;,"'):
                yield number, line

    def row(self, number: int, line: str) -> Row:
        """Split the line with this number into fields."""
        row = Row(f"{self.name}, line {number}", split_fields(line), number == self.file_lines, self.unsigned)
        if self.has_points and "," in line and "." not in line and not line[0].isalpha():
            for word in filter(is_ambiguous, re.split(r"[\s;]+", line)):
                raise row.error(ambiguity(word))
        return row

    def rows(self) -> Iterator[Row]:
        """Yield every row that has fields."""
        return (row for number, line in self.lines() if (row := self.row(number, line)).fields)


@dataclass
class Sections:
    """The sections of the file called `name`, by title. One that is absent reads as empty."""

    name: str
    found: dict[str, Section] = field(default_factory=dict)

    def __getitem__(self, title: str) -> Section:
        return self.found.get(title) or Section(self.name)


def split_sections(text: str, name: str) -> Sections:
    """Split the text of the file called `name` at its headers. What stands above the first is skipped."""
    sections = Sections(name)
    headers = list(_HEADER.finditer(text))
    line, position = 1, 0
    file_lines = text.rstrip().count("\n") + 1
    unsigned = all(header[1].upper() != "SIGNATURE" for header in headers)
    has_points = "," in text and bool(_DECIMAL_POINT.search(text))
    for header, following in zip(headers, [*headers[1:], None], strict=False):
        line, position = line + text.count("\n", position, header.start()), header.start()
        title = header[1].upper()
        if title not in _SECTIONS:
            raise InputError(
                f"{name}, line {line}: unknown section [{header[1]}]. {suggest(title, _SECTIONS)}"
            )
        if title in sections.found:
            raise InputError(f"{name}, line {line}: a second [{title}] section.")
        body = text[header.end() : following.start() if following else None]
        sections.found[title] = Section(name, line, body, file_lines, unsigned, has_points)
    for title in ("VERSION", "BLOCKS"):
        if title not in sections.found:
            raise InputError(f"{name}: no [{title}] section. It is cut short, or is not a Pulseq file.")
    _require_size(sections)
    return sections


def _require_size(sections: Sections) -> None:
    needed = 0
    for title, section in sections.found.items():
        lines = section.text.count("\n")
        most = 2 * MAX_ALL_SHAPE_SAMPLES if title == "SHAPES" else MAX_BLOCKS
        require_within(lines, most, f"{sections.name}: lines in [{title}]")
        needed += lines * _BYTES_PER_LINE.get(title, _BYTES_PER_EVENT)
    require_memory(needed, f"Reading {sections.name}", "Use a shorter sequence.")


def check_signature(data: bytes, sections: Sections) -> str:
    """Check a file's hash, and return "valid", "broken" or "absent". A broken one only gets a warning."""
    entries = {row.fields[0].lower(): row.fields[-1].lower() for row in sections["SIGNATURE"].rows()}
    if "SIGNATURE" not in sections.found:
        return "absent"
    if entries.get("type") in ("md5", "sha1", "sha256"):
        signed = data.rpartition(b"\n[SIGNATURE]")[0]
        for body in (signed, signed.removesuffix(b"\r"), signed + b"\n"):
            if hashlib.new(entries["type"], body, usedforsecurity=False).hexdigest() == entries.get("hash"):
                return "valid"
    warn(
        f"{sections.name}: the signature does not match. The file was edited, or its line ends or its "
        "encoding were changed. Going on; a scanner may refuse it."
    )
    return "broken"
