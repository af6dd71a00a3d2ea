"""A checksum within a figure, by which seqsim knows a figure of its own that nobody has edited.

It is a comment, which viewers ignore. A folder's files need none, since the folder has a record.
"""

import hashlib
import re
import struct
import zlib
from collections.abc import Callable
from pathlib import Path

_WORDS = b"seqsim figure, sha256 "
_SEAL = re.compile(re.escape(_WORDS) + rb"[0-9a-f]{64}")
_LARGEST = 200_000_000  # bytes


def _png_chunk(text: bytes) -> bytes:
    chunk = b"tEXtComment\0" + text
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))


def _markup(text: bytes) -> bytes:
    return b"<!-- " + text + b" -->\n"


_FORMATS: dict[str, tuple[Callable[[bytes], bytes], bytes]] = {
    ".png": (_png_chunk, b"\0\0\0\0IEND"),
    ".gif": (lambda text: b"\x21\xfe" + bytes([len(text)]) + text + b"\0", b";"),
    ".pdf": (lambda text: b"% " + text + b"\n", b"startxref"),
    **dict.fromkeys((".svg", ".html", ".htm"), (_markup, b"")),
}
"""By suffix: how the format holds a comment, and the last part of a file, which the comment goes before."""


def is_figure(path: Path) -> bool:
    """Tell by the suffix whether a file can be sealed."""
    return path.suffix.lower() in _FORMATS


def seal(path: Path) -> None:
    """Put the checksum into a figure."""
    path.write_bytes(_sealed(path.read_bytes(), path.suffix.lower()))


def is_sealed(path: Path) -> bool:
    """Tell whether a file is a figure that is still as it was sealed."""
    if not is_figure(path) or path.is_symlink() or not path.is_file() or path.stat().st_size > _LARGEST:
        return False
    data, suffix = path.read_bytes(), path.suffix.lower()
    found = _SEAL.search(data)
    return bool(found and _sealed(data.replace(_FORMATS[suffix][0](found[0]), b""), suffix) == data)


def _sealed(data: bytes, suffix: str) -> bytes:
    comment, end = _FORMATS[suffix]
    place = data.rfind(end)
    return data[:place] + comment(_WORDS + hashlib.sha256(data).hexdigest().encode()) + data[place:]
