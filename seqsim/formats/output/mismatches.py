"""Sentences on what stays in a folder although it does not go with a new result."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from seqsim.formats.output.record import RECORD, FolderRecord, digest
from seqsim.formats.output.stages import IMAGES, SEQUENCE, may_be_of_images

_PROTOCOL = "protocol.toml"
_INPUT = {"recon": ("raw", "raw.h5"), "fit": ("image", IMAGES)}
"""A command's key for its input in the record, and the folder's own file of that kind."""


def mismatches(
    record: FolderRecord, command: str, prefix: str, entry: Mapping[str, Any], sequence: str
) -> list[str]:
    """Judge the `entry` that a command is about to add. `sequence` is the checksum of its `.seq` file."""
    folder, files, held = record.folder, entry["files"], record.held
    if prefix:
        return [f"{folder / 'report.html'} and run.json still show the fit that `run` made, not this one."]
    if sequence and held(SEQUENCE) not in ("", sequence):
        return [f"{folder / SEQUENCE} and its design are of another sequence than this result."]
    key, own = _INPUT.get(command, ("", ""))
    source = Path(str(entry["inputs"].get(key, "")))
    if own and source.is_file() and source.resolve() != (folder / own).resolve():
        other = held(own) and held(own) != digest(source)
        return [f"This result is of {source}, and not of {folder / own} beside it."] * bool(other)
    if SEQUENCE in files and held(SEQUENCE) == files[SEQUENCE] and held(_PROTOCOL):
        if _PROTOCOL not in files:
            return [f"{folder / _PROTOCOL} stays with its sequence. This run did not read it."]
        if command == "design" and held(_PROTOCOL) != files[_PROTOCOL] and held("simulation.json"):
            return [
                f"The sequence is the same, but the simulation in {folder} was made before this {_PROTOCOL}."
            ]
    return [
        f"{folder / name} was of `{writer}`, whose other files stay. They do not go with the new one."
        for writer, name in record
        if command in ("optimize", "compare") and writer != command and name in files
    ]


def fits_left_behind(folder: Path) -> list[str]:
    """Name the folders within one whose images were replaced, if they hold a fit of those."""
    return [
        f"{path.parent} holds a fit of the images that this command has replaced."
        for path in sorted(folder.glob(f"*/{RECORD}"))
        if may_be_of_images(
            FolderRecord(path.parent, strict=False).entries.get("fit", {}), folder.resolve().name
        )
    ]
