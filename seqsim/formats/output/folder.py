"""A folder as output. It may hold the results of several commands, and the user's own files."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from seqsim.core.errors import InputError, warn
from seqsim.core.parallel import cores
from seqsim.core.progress import working_on
from seqsim.core.version import __version__
from seqsim.formats.json_text import write_json
from seqsim.formats.output.record import RECORD, FolderRecord, digest, refusal
from seqsim.formats.output.stages import MAPS, SEQUENCE, aftermath
from seqsim.formats.output.staging import staging

_OUTDATED = "outdated"
_FIT_INTO_MAPS = "fit (maps)"


def require_writable(
    folder: Path, command: str, names: Iterable[str] | Mapping[str, str], overwrite: bool = False
) -> None:
    """Refuse before the work if the folder cannot be written, or if one of `names` may not be replaced.

    As a mapping, `names` gives the checksums of the new files. One that is there already is no obstacle.
    """
    with staging(folder):
        record, prefix = _record_for(folder, command, overwrite)
        known = names if isinstance(names, Mapping) else dict.fromkeys(names, "")
        _require_free(record, {prefix + name: known[name] for name in known}, overwrite)


@contextmanager
def output_folder(
    folder: Path,
    command: str,
    inputs: Mapping[str, Any],
    seed: int | None = None,
    *,
    overwrite: bool = False,
    sequence: str = "",
) -> Iterator[Path]:
    """Yield an empty staging folder. When the block ends without an error, its files move to `folder`.

    Parameters
    ----------
    folder, command, inputs, seed
        Where the files go, and what the record says of them.
    overwrite
        Replace files that seqsim did not write or that were edited, and delete outdated results.
    sequence
        The checksum of the `.seq` file that the result comes from, to be compared with the folder's.
    """
    with staging(folder) as stage:
        _record_for(folder, command, overwrite)  # a damaged one is refused before the files are made
        yield stage
        paths = [path for path in sorted(stage.rglob("*")) if path.is_file()]
        with working_on("Recording the files"), ThreadPoolExecutor(cores()) as threads:
            digests = zip(paths, threads.map(digest, paths), strict=True)
            files = {path.relative_to(stage).as_posix(): sha for path, sha in digests}
        entry = {"version": __version__, "inputs": inputs, "seed": seed, "complete": True, "files": files}
        if not folder.exists():
            write_json(stage / RECORD, {"commands": {command: entry}})
            folder.parent.mkdir(parents=True, exist_ok=True)
            stage.rename(folder)
            return
        record, prefix = _record_for(folder, command, overwrite)
        with working_on("Replacing earlier files") if record.entries else nullcontext():
            remarks = _remarks(record, command, prefix, files, sequence)
            remarks += _merge(stage, record, command, prefix, entry, overwrite)
    for remark in remarks:
        warn(remark)


def _record_for(folder: Path, command: str, overwrite: bool) -> tuple[FolderRecord, str]:
    """The record that covers a folder, and the folder's path within it. A run's covers its `maps`."""
    if command == "fit" and folder.resolve().name == Path(MAPS).name and not (folder / RECORD).exists():
        above = folder.parent if folder.name == Path(MAPS).name else folder.resolve().parent
        record = FolderRecord(above, strict=False)
        if any(name.startswith(MAPS) for _, name in record):
            return record, MAPS
    record = FolderRecord(folder, strict=not overwrite)
    if command == "run" and (fit := FolderRecord(folder / MAPS, strict=False).entries.get("fit")):
        files = fit["files"] | {RECORD: digest(folder / MAPS / RECORD)}
        record.entries[_FIT_INTO_MAPS] = fit | {"files": {MAPS + name: files[name] for name in files}}
    return record, ""


def _require_free(record: FolderRecord, files: Mapping[str, str], overwrite: bool) -> None:
    for name, sha in files.items():
        path = record.folder / name
        for above in Path(name).parents[:-1]:
            if (record.folder / above).is_file():
                raise InputError(f"{record.folder / above} is a file, and a folder must go there. Move it.")
        if path.is_symlink() or path.exists():
            allowed = overwrite or record.is_intact(name) or (sha and record.current(name) == sha)
            if not allowed or (path.is_dir() and not path.is_symlink()):
                raise refusal(path)


def _remarks(
    record: FolderRecord, command: str, prefix: str, files: Mapping[str, str], sequence: str
) -> list[str]:
    """Name what stays in the folder although it does not go with the new files."""
    folder = record.folder
    if prefix:
        return [f"{folder / 'report.html'} and run.json still show the fit that `run` made, not this one."]
    if sequence and record.digests(SEQUENCE) and record.current(SEQUENCE) not in ("", sequence):
        return [f"{folder / SEQUENCE} and its design are of another sequence than this result."]
    return [
        f"{folder / name} was of `{writer}`, whose other files stay. They do not go with the new one."
        for writer, name in record
        if command in ("optimize", "compare") and writer != command and name in files
    ]


def _merge(
    stage: Path, record: FolderRecord, command: str, prefix: str, entry: dict[str, Any], overwrite: bool
) -> list[str]:
    """Move the files in, and return what the user is to be told. Meanwhile the record is not `complete`."""
    folder, key = record.folder, _FIT_INTO_MAPS if prefix else command
    files = {prefix + name: sha for name, sha in entry["files"].items()}
    superseded, outdated = aftermath(record, command, files)
    if command == "design" and "run.json" in outdated and not overwrite:
        raise InputError(
            f"{folder} holds a run of another sequence, whose images would not go with this design. "
            "Choose another output with -o, or delete that run with --overwrite."
        )
    _require_free(record, files, overwrite)
    if SEQUENCE in files and not record.digests(SEQUENCE) and record.current(SEQUENCE) == files[SEQUENCE]:
        del files[SEQUENCE]  # the user's own file, which no later run may take for seqsim's
    removed = {name for name in superseded | (outdated if overwrite else set()) if record.is_intact(name)}
    aside = {name: f"{_OUTDATED}/{name}" for name in outdated - removed}
    removed |= {name for writer, name in record if aside and writer == _OUTDATED and record.is_intact(name)}
    _require_free(record, dict.fromkeys(aside.values(), ""), overwrite)

    gone, old = {*files, *removed, *aside}, record.entries
    final = {
        k: own | {"files": {n: d for n, d in own["files"].items() if n not in gone}} for k, own in old.items()
    }
    kept = final.pop(f"{key} (replaced)", {"files": {}})["files"] | final.get(key, {"files": {}})["files"]
    new = {key: entry | {"files": {n: d for n, d in kept.items() if record.is_intact(n)} | files}}
    if aside:
        new[_OUTDATED] = {"files": {to: min(record.digests(name)) for name, to in aside.items()}}
    earlier = {
        n: d for own in old.values() for n, d in own["files"].items() if n in gone and record.current(n) == d
    }
    moving = {f"{key} (replaced)": {"complete": False, "files": earlier}, key: new[key] | {"complete": False}}
    # Both records are written first, so that a full disk stops nothing halfway.
    first, last = stage.with_name("moving.json"), stage.with_name("moved.json")
    write_json(first, {"commands": old | new | moving})
    write_json(last, {"commands": {k: own for k, own in final.items() if own["files"]} | new})
    for name in (*files, *aside.values()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)

    first.replace(folder / RECORD)
    for name in removed:
        (folder / name).unlink()
    for name, to in aside.items():
        (folder / name).replace(folder / to)
    for name in files:
        (folder / name).unlink(missing_ok=True)
        shutil.move(stage / name.removeprefix(prefix), folder / name)
    last.replace(folder / RECORD)
    for emptied in sorted({above for name in gone for above in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / emptied).rmdir()
    told = [f"Moved {_listed(aside)} to {folder / _OUTDATED}"] * bool(aside)
    told += [f"Deleted {_listed(outdated & removed)} in {folder}"] * bool(outdated & removed)
    return [f"{words}: they were made from what this command has replaced." for words in told]


def _listed(names: Iterable[str]) -> str:
    return ", ".join(sorted({head + slash for head, slash, _ in (name.partition("/") for name in names)}))
