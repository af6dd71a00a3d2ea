"""A folder's `seqsim.json`: for each command that wrote there, the version, inputs, seed and files."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from seqsim.core.errors import InputError
from seqsim.formats.output.seal import is_sealed
from seqsim.formats.text import read_json

RECORD = "seqsim.json"
_DEEPEST = 3
"""A recorded file lies at most this many folders below its record."""


class FolderRecord:
    """What seqsim has written into a folder.

    Parameters
    ----------
    folder
        It need not exist.
    strict
        Whether to refuse a `seqsim.json` that is damaged or not seqsim's. Otherwise it counts as empty.

    Attributes
    ----------
    entries
        By the command's name. Each has "files": the SHA-256 of each, by its path within the folder.
    """

    def __init__(self, folder: Path, strict: bool = True) -> None:
        self.folder, self.entries = folder, dict[str, Any]()
        self._digests: dict[str, str] = {}
        try:
            if (folder / RECORD).exists():
                stored = read_json(folder / RECORD)["commands"]
                self.entries = {key: {**own, "files": _within(own["files"])} for key, own in stored.items()}
        except (ValueError, LookupError, TypeError, AttributeError, OSError) as error:
            if strict:
                cause = str(error) if isinstance(error, InputError | OSError) else ""
                raise InputError(
                    f"{cause or f'{folder / RECORD} is not a record of seqsim.'} "
                    "Replace it with --overwrite, or choose another output with -o."
                ) from None

    def __iter__(self) -> Iterator[tuple[str, str]]:
        """Yield the command and the name of each recorded file."""
        return ((key.partition(" ")[0], name) for key, own in self.entries.items() for name in own["files"])

    def digests(self, name: str) -> set[str]:
        """Return what a file's checksum was when it was written. An interrupted command leaves two."""
        return {own["files"][name] for own in self.entries.values() if name in own["files"]}

    def current(self, name: str) -> str:
        """Return what a file's checksum is now."""
        if name not in self._digests:
            self._digests[name] = digest(self.folder / name)
        return self._digests[name]

    def held(self, name: str) -> str:
        """As `current`, but nothing for a file that is not in the record."""
        return self.current(name) if self.digests(name) else ""

    def is_intact(self, name: str) -> bool:
        """Tell whether seqsim wrote a file, and it is still as it was written."""
        path = self.folder / name
        if not path.is_file() or not path.resolve().is_relative_to(self.folder.resolve()):
            return False
        return bool(self.digests(name) and self.current(name) in self.digests(name)) or is_sealed(path)


def _within(files: Any) -> dict[str, str]:
    """A record may come with a copied folder, so it has no say over files elsewhere."""
    return {n: str(d) for n, d in files.items() if not (Path(n).is_absolute() or ".." in Path(n).parts)}


def record_of(path: Path) -> tuple[FolderRecord, str] | None:
    """Find the nearest record that lists a file, and the file's name in it."""
    path = path.parent.resolve() / path.name
    for folder in path.parents[: _DEEPEST + 1]:
        record, name = FolderRecord(folder, strict=False), path.relative_to(folder).as_posix()
        if record.digests(name):
            return record, name
    return None


def refusal(path: Path) -> InputError:
    """Say why an existing file is not replaced."""
    if path.is_dir() and not path.is_symlink():
        return InputError(f"{path} is a folder. Move it, or choose another output.")
    if path.is_symlink():
        cause = "is a link"
    elif found := record_of(path):
        whose = f"belongs to the results in {found[0].folder}"
        cause = whose if found[0].is_intact(found[1]) else "has been edited since seqsim wrote it"
    else:
        cause = "seqsim has no record of writing it as it is"
    return InputError(f"{path} exists, and {cause}. Replace it with --overwrite, or choose another output.")


def checksum(content: bytes) -> str:
    """Return the SHA-256 that a file of this content has in a record."""
    return hashlib.sha256(content).hexdigest()


def digest(path: Path) -> str:
    """Return a file's SHA-256, or nothing if it is no file."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
