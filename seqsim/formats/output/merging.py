"""Moving finished files into a folder that holds others."""

import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from seqsim.core.errors import InputError
from seqsim.formats.json_text import write_json
from seqsim.formats.output.record import RECORD, FolderRecord, refusal
from seqsim.formats.output.stages import MAPS, SEQUENCE, aftermath, is_principal

FIT_INTO_MAPS = "fit (maps)"
"""The record's name for a fit that has replaced a run's maps."""
_OUTDATED = "outdated"


class _Changes(NamedTuple):
    """The checksums of the files that come, those that are deleted, and those that move to `outdated/`."""

    files: dict[str, str]
    removed: set[str]
    aside: set[str]

    @property
    def gone(self) -> set[str]:
        return {*self.files, *self.removed, *self.aside}


def require_free(record: FolderRecord, files: Mapping[str, str], overwrite: bool) -> None:
    """Refuse if one of `files` may not be replaced. Each has its new checksum, if that is known."""
    for name, sha in files.items():
        path = record.folder / name
        for above in Path(name).parents[:-1]:
            if (record.folder / above).is_file():
                raise InputError(f"{record.folder / above} is a file, and a folder must go there. Move it.")
        if path.is_symlink() or path.exists():
            allowed = overwrite or record.is_intact(name) or (sha and record.current(name) == sha)
            if not allowed or (path.is_dir() and not path.is_symlink()):
                raise refusal(path)


def merge(
    stage: Path, record: FolderRecord, command: str, prefix: str, entry: dict[str, Any], overwrite: bool
) -> list[str]:
    """Move the files of `stage` to `prefix` in the record's folder, and return what the user is to be told.

    `entry` is what the record will say of the command. While files move, it is not `complete`.
    """
    folder = record.folder
    files = {prefix + name: sha for name, sha in entry["files"].items()}
    superseded, outdated = aftermath(record, command, files)
    if command == "design" and "run.json" in outdated and not overwrite:
        raise InputError(
            f"{folder} holds a run of another sequence, whose images would not go with this design. "
            "Choose another output with -o, or delete that run with --overwrite."
        )
    require_free(record, files, overwrite)
    if SEQUENCE in files and not record.digests(SEQUENCE) and record.current(SEQUENCE) == files[SEQUENCE]:
        del files[SEQUENCE]  # the user's own file, which no later run may take for seqsim's
    removed = {name for name in superseded | (outdated if overwrite else set()) if record.is_intact(name)}
    if aside := outdated - removed:
        require_free(record, {f"{_OUTDATED}/{name}": "" for name in aside}, overwrite)
        removed |= {name for writer, name in record if writer == _OUTDATED and record.is_intact(name)}
    changes = _Changes(files, removed, aside)
    _apply(
        stage,
        folder,
        prefix,
        changes,
        *_records(record, FIT_INTO_MAPS if prefix else command, entry, changes),
    )
    told = [f"Moved {_listed(aside)} to {folder / _OUTDATED}"] * bool(aside)
    told += [f"Deleted {_listed(outdated & removed)} in {folder}"] * bool(outdated & removed)
    return [f"{words}: they were made from what this command has replaced." for words in told]


def _records(
    record: FolderRecord, key: str, entry: dict[str, Any], changes: _Changes
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The record's entries while files move, which know each by its old and its new checksum, and after."""
    old, gone, replaced = record.entries, changes.gone, f"{key} (replaced)"
    staying = {k: {n: sha for n, sha in own["files"].items() if n not in gone} for k, own in old.items()}
    if MAPS + RECORD in staying.get(FIT_INTO_MAPS, ()):
        del staying[FIT_INTO_MAPS]  # it keeps a record of its own
    mine = staying.pop(replaced, {}) | staying.pop(key, {})
    new = {key: entry | {"files": {n: sha for n, sha in mine.items() if record.is_intact(n)} | changes.files}}
    if changes.aside:
        new[_OUTDATED] = {"files": {f"{_OUTDATED}/{n}": min(record.digests(n)) for n in changes.aside}}
    earlier = {n: record.current(n) for n in sorted(gone) if record.digests(n) and record.is_intact(n)}
    moving = {replaced: {"complete": False, "files": earlier}, key: new[key] | {"complete": False}}
    return old | new | moving, {k: old[k] | {"files": files} for k, files in staying.items() if files} | new


def _apply(
    stage: Path, folder: Path, prefix: str, changes: _Changes, during: dict[str, Any], after: dict[str, Any]
) -> None:
    # All that takes space is made first, so that a full disk stops nothing halfway.
    first, last = stage.with_name("during.json"), stage.with_name("after.json")
    write_json(first, {"commands": during})
    write_json(last, {"commands": after})
    for path in (*(folder / n for n in changes.files), *(folder / _OUTDATED / n for n in changes.aside)):
        path.parent.mkdir(parents=True, exist_ok=True)
    first.replace(folder / RECORD)
    # Even if the process is killed, no old file lies beside a new one, and no image lacks its tables.
    for name in sorted(changes.removed | set(changes.files), key=is_principal, reverse=True):
        (folder / name).unlink(missing_ok=True)
    for name in sorted(changes.aside, key=is_principal, reverse=True):
        (folder / name).replace(folder / _OUTDATED / name)
    for name in sorted(changes.files, key=is_principal):
        shutil.move(stage / name.removeprefix(prefix), folder / name)
    last.replace(folder / RECORD)
    for emptied in sorted(
        {above for name in changes.gone for above in Path(name).parents[:-1]}, reverse=True
    ):
        with suppress(OSError):
            (folder / emptied).rmdir()


def _listed(names: Iterable[str]) -> str:
    return ", ".join(sorted({head + slash for head, slash, _ in (name.partition("/") for name in names)}))
