"""Which of a folder's files a new result replaces, and which were made from those and are now out of date."""

from collections import defaultdict
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from seqsim.formats.output.record import FolderRecord

MAPS = "maps/"
SEQUENCE, IMAGES = "sequence.seq", "dwi.nii.gz"
_CHAIN = {"design": SEQUENCE, "simulate": "signal.npy", "recon": IMAGES}
"""The stages that build on each other, and the file by which each counts as changed."""
_OF_RUN = {
    "design": (SEQUENCE, "design.json", "diagram.png", "protocol.toml", "FWF_*"),
    "simulate": ("raw.h5", "signal.npy", "simulation.json"),
    "recon": ("dwi*", "reversed*", "g_factor.nii.gz"),
}
"""The files of `run` that a stage's own command writes too. Its others are the "maps" and the "report"."""


class Aftermath(NamedTuple):
    """The recorded files that a new result does not write again, and that cannot stay beside it.

    Attributes
    ----------
    superseded
        Of a stage that is done anew, such as the maps of another model.
    outdated
        Of later stages, which were made from what is replaced.
    """

    superseded: set[str]
    outdated: set[str]


def stage_of(command: str, name: str) -> str:
    """Name the stage that a command's file belongs to."""
    if name.startswith(MAPS):
        return "maps"
    if command != "run":
        return command
    return next((stage for stage, own in _OF_RUN.items() if any(fnmatchcase(name, p) for p in own)), "report")


def is_principal(name: str) -> bool:
    """Tell whether a file is one by which a reader finds the others of its stage."""
    return name.endswith((IMAGES, "fit.json"))


def aftermath(record: FolderRecord, command: str, files: Mapping[str, str]) -> Aftermath:
    """Find what follows from a command's new `files`, which are checksums by name."""
    held = defaultdict[str, set[str]](set)
    for writer, name in record:
        if (record.folder / name).is_file():
            held[stage_of(writer, name)].add(name)
    written = {stage_of(command, name) for name in files}
    changed = {s for s, key in _CHAIN.items() if held[s] and {files.get(key)} != record.digests(key)}
    superseded = {name for writer, name in record if stage_of(writer, name) == "maps" and "maps" in written}
    superseded |= {name for writer, name in record if writer == command and not name.startswith(MAPS)} - (
        held["fit"] if "maps" in written else set()
    )
    superseded.update(*(held[stage] for stage in changed & written))
    if "design" not in changed and "design.json" not in files:
        superseded -= held["design"]  # the folder's own sequence is run again, and its design still holds
    outdated, stale = set[str](), False
    for stage in _CHAIN:
        if stage in written:
            stale = stage in changed
        elif stale:
            outdated |= held[stage]
    if stale and held["recon"]:
        fits = ["fit"] * may_be_of_images(record.entries.get("fit", {}))
        outdated.update(*(held[stage] for stage in ("maps", "report", *fits) if stage not in written))
    return Aftermath(superseded - set(files), outdated - set(files))


def may_be_of_images(fit: Mapping[str, Any], folder: str | None = None) -> bool:
    """Tell whether a fit's entry may be of a `dwi.nii.gz`, in a folder of this name if one is given.

    A fit of arrays in memory names no image, and counts unless a folder is given.
    """
    inputs = fit.get("inputs")
    if not isinstance(inputs, Mapping) or "image" not in inputs:
        return folder is None
    image = PureWindowsPath(str(inputs["image"]))  # it parts at either kind of slash
    return image.name == IMAGES and (folder is None or image.parent.name in (folder, "", ".."))
