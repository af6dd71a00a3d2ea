"""The one way in which text files are read."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_JSON_BYTES, MAX_TEXT_BYTES, require_within
from seqsim.formats.recognise import what_it_is

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOK_ALIKES = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\x1a": "", "\u00a0": " ", "\u2212": "-"}
_CODE_FENCE = re.compile(r"^[ \t]*```\w*[ \t]*$", re.MULTILINE)
_PIECE = 1 << 24


def read_bytes(path: Path, most: int = MAX_TEXT_BYTES, kind: str = "a text file") -> bytes:
    """The content of a file of up to `most` bytes. A refusal calls such a file `kind`."""
    pieces, size = [], 0
    try:
        require_within(path.stat().st_size, most, f"{path}: bytes in {kind}")
        with path.open("rb") as file:
            while piece := file.read(min(_PIECE, most + 1)):  # a pipe states no size
                require_within(size := size + len(piece), most, f"{path}: bytes in {kind}")
                pieces.append(piece)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    return b"".join(pieces)


def read_text(path: Path, most: int = MAX_TEXT_BYTES, kind: str = "a text file") -> str:
    """The text of a file in any everyday encoding, with `\\n` line ends. The limit is as for `read_bytes`."""
    return decode(read_bytes(path, most, kind), str(path))


def read_json(path: Path) -> dict[str, Any]:
    """The keys of a JSON file, such as a BIDS sidecar."""
    text = filled(read_text(path, MAX_JSON_BYTES, "a JSON file"), str(path))
    try:
        keys = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON: {error.msg}.") from None
    except ValueError, RecursionError:
        raise InputError(f"{path}: its JSON is nested too deeply, or has too long a number.") from None
    if not isinstance(keys, dict):
        raise InputError(f"{path}: its JSON must be an object with keys, in curly brackets.")
    return keys


def filled(text: str, name: str) -> str:
    """Return the text of the file called `name`, or refuse it if it is blank."""
    if not text or text.isspace():
        raise InputError(f"{name}: the file is empty.")
    return text


def decode(data: bytes, name: str) -> str:
    """Decode by byte-order mark, else as UTF-16 if half the bytes are zero, else UTF-8, else Windows-1252.

    Every key and number of our formats is ASCII, so a wrong guess at a code page can only change
    comments and names.
    """
    if data and (found := what_it_is(data)):
        raise InputError(f"{name}: this is not plain text. {found}")
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), _unmarked(data))
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding.startswith(("utf-16", "utf-32")):
            raise InputError(f"{name}: broken {encoding.upper()} text at byte {error.start}.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{name}: this is a binary file, not text.")
    for odd, plain in _LOOK_ALIKES.items():
        text = text.replace(odd, plain)
    return _CODE_FENCE.sub("", text) if "```" in text else text


def _unmarked(data: bytes) -> str:
    head = data[:200]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[0::2])):
        if high_bytes and high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return "utf-8"


def split_fields(line: str) -> list[str]:
    """The fields of one row, parted by blanks, semicolons or commas.

    A comma between two digits is a decimal comma if blanks or semicolons alone part the row's fields
    and the row has no decimal point.
    """
    line = line.replace('"', "").strip(" \t;,")
    fields = re.split(r"[\s;]+", line) if line else []
    if "," not in line:
        return fields
    if len(fields) > 1 and "." not in line and all(re.fullmatch(r"[^,]*(\d,\d[^,]*)?", f) for f in fields):
        return [field.replace(",", ".") for field in fields]
    return re.split(r"[\s;,]+", line)


def is_ambiguous(field: str) -> bool:
    """Tell whether a number is written like 1,500, whose comma may mark decimals or thousands."""
    return bool(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", field))


def ambiguity(field: str) -> str:
    """The cause for refusing such a number in a file whose other decimals take a point."""
    return f"the comma in '{field}' may mark decimals or thousands. Write it with a point or with no mark."
