"""The real numeric arrays of a MATLAB file of level 5, which MATLAB writes up to its option -v7.

SciPy's reader trusts the type codes in a file, so one damaged byte can end the process. This one checks them.
"""

import struct
import zlib
from collections.abc import Iterator

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.limits import require_within

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_CLASSES, _OBJECT_CLASS, _COMPLEX_FLAG = range(6, 16), 17, 0x800


def read_arrays(content: bytes, name: str, most_bytes: int) -> dict[str, Floats | None]:
    """Read every variable of a file.

    Parameters
    ----------
    content
        The file's bytes.
    name
        What messages call it.
    most_bytes
        The most that its variables may take together, once they are decompressed.

    Returns
    -------
    Each variable by its name. One that is no real numeric array is None.
    """
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name}: version 7.3 of MATLAB's format is not read. Save it with -v7.")
    if not (order := _BYTE_ORDERS.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])):
        raise InputError(f"{name}: it is no MATLAB file of versions 5 to 7. Save it with -v7.")
    arrays, size = dict[str, Floats | None](), 0
    try:
        for kind, data in _elements(content[_HEADER_BYTES:], order):
            if kind == _COMPRESSED:
                stream = zlib.decompressobj()
                data = stream.decompress(data, most_bytes - size + 1)
                require_within(size := size + len(data), most_bytes, f"{name}: bytes when decompressed")
                if not stream.eof:
                    raise ValueError("a compressed variable is cut short")
                kind, data = next(_elements(data, order))
            if kind == _MATRIX and data:
                arrays.update([_matrix(data, order)])
    except InputError:
        raise
    except ValueError, KeyError, StopIteration, struct.error, zlib.error:
        raise InputError(f"{name}: this MATLAB file is damaged or cut short.") from None
    return arrays


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """The type and the bytes of each. Up to four bytes may lie within the tag."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start, end = at + 8, at + 8 + size + -size % 8 * (kind != _COMPRESSED)
        if kind >> 16:
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if start + size > min(end, len(data)):
            raise ValueError("an element is longer than its place")
        yield kind, data[start : start + size]
        at = end


def _matrix(data: bytes, order: str) -> tuple[str, Floats | None]:
    """Its flags, its dimensions and its name come first. An object has no dimensions."""
    elements = _elements(data, order)
    (flags,) = struct.unpack_from(f"{order}I", next(elements)[1])
    shape = [] if flags & 0xFF == _OBJECT_CLASS else np.frombuffer(next(elements)[1], f"{order}u4").tolist()
    name = next(elements)[1].decode("ascii", errors="replace")
    if flags & 0xFF not in _NUMERIC_CLASSES or flags & _COMPLEX_FLAG:
        return name, None
    kind, values = next(elements)
    with np.errstate(invalid="ignore"):
        return name, np.frombuffer(values, order + _NUMBERS[kind]).astype(float).reshape(shape, order="F")
