"""The header and the voxels in a NIfTI file, whose content tells its version and its compression.

`nibabel.load` goes by the suffix, and stops before the checksum of a compressed file, so it returns damaged
voxels as if they were sound.
"""

import bz2
import gzip
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from seqsim.core.arrays import Array
from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_HEADER_BYTES, require_within
from seqsim.formats.finding import in_any_case, is_present
from seqsim.formats.recognise import what_it_is

_PAIR = re.compile(r"(?i)(.*)\.(hdr|img)(\.gz|\.bz2)?")
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
_MOST_COMPRESSION = {open: 1, gzip.open: 1032}
"""Deflate cannot compress by more than 1032 to 1."""
_LONGEST_HEADER = 540
_NO_EXTENSIONS = bytes(4)
_CIFTI_INTENTS = range(3000, 3100)


class NiftiFile(NamedTuple):
    """A file of which only the header has been read.

    Attributes
    ----------
    image
        A NiBabel image with that header, and without voxels.
    path
        The file that holds the voxels: NAME.img for NAME.hdr, and otherwise the file itself.
    offset
        The byte at which they start, after unpacking.
    """

    image: Any
    path: Path
    offset: int

    def require_room(self) -> None:
        """Refuse a file that is too small for the shape in its header."""
        shape = tuple(map(int, self.image.shape))
        size = self.offset + math.prod(shape) * self.image.get_data_dtype().itemsize
        if size > _MOST_COMPRESSION.get(_opener(self.path), math.inf) * self.path.stat().st_size:
            raise InputError(f"{self.path}: the file is cut short: it is too small for its shape {shape}.")

    def values(self, kind: type) -> Array:
        """Read the scaled voxels as this type. A compressed file is read on to its checksum."""
        stored = self.image.dataobj
        layout = stored.shape, stored.dtype, self.offset, stored.slope, stored.inter
        with _unpacked(self.path) as stream:
            values: Array = np.asarray(ArrayProxy(stream, layout, mmap=False), dtype=kind)
            rest = 0
            while _opener(self.path) is not open and (piece := stream.read(1 << 20)):
                require_within(
                    rest := rest + len(piece), MAX_HEADER_BYTES, f"{self.path}: bytes after its voxels"
                )
        return values


def open_nifti(path: Path) -> NiftiFile:
    """Read the header of a NIfTI-1 or NIfTI-2 file, or of a pair of NAME.hdr and NAME.img."""
    header, voxels = _files(path)
    with _unpacked(header) as stream:
        start = stream.read(_LONGEST_HEADER)
    kinds: tuple[Any, ...] = nibabel.Nifti1Image, nibabel.Nifti2Image
    kind = next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)
    if kind is None:
        raise InputError(f"{path}: this is not a NIfTI image. {_remedy(start)}")
    head = start[: kind.header_class.sizeof_hdr] + _NO_EXTENSIONS
    image = kind.from_bytes(head)
    if int(image.header["intent_code"]) in _CIFTI_INTENTS:
        raise InputError(f"{path}: this is CIFTI, not a NIfTI image. Give a volume.")
    least = len(head) if voxels == header else 0  # some writers leave the offset at 0
    offset = max(int(image.dataobj.offset), least)
    require_within(offset, MAX_HEADER_BYTES, f"{path}: bytes before its voxels")
    return NiftiFile(image, voxels, offset)


def _files(path: Path) -> tuple[Path, Path]:
    """The file of the header and that of the voxels."""
    if not is_present(path):
        raise InputError(f"{path}: {'this is a folder, not an image' if path.is_dir() else 'no such file'}.")
    if not (pair := _PAIR.fullmatch(path.name)):
        return path, path
    is_header = pair[2].lower() == "hdr"
    other = in_any_case(path.with_name(f"{pair[1]}.{'img' if is_header else 'hdr'}{pair[3] or ''}"))
    if not is_present(other):
        raise InputError(f"{path} is one half of an image, and the other, {other.name}, is missing.")
    return (path, other) if is_header else (other, path)


def _remedy(start: bytes) -> str:
    lengths = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    if any(len(start) < length for length in lengths & {348, _LONGEST_HEADER}):
        return "It is cut short within its header."
    return what_it_is(start) or "Convert it to .nii or .nii.gz."


def _opener(path: Path) -> Any:
    if path.suffix.lower() == ".img":  # bare voxels can start with any bytes
        return open
    with path.open("rb") as file:
        return _OPENERS.get(file.read(2), open)


def _unpacked(path: Path) -> Any:
    return _opener(path)(path, "rb")
