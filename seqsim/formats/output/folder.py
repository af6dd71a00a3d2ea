"""A folder as output. It may hold the results of several commands, and the user's own files."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from seqsim.core.errors import warn
from seqsim.core.parallel import cores
from seqsim.core.progress import working_on
from seqsim.core.version import __version__
from seqsim.formats.json_text import write_json
from seqsim.formats.output.merging import FIT_INTO_MAPS, merge, require_free
from seqsim.formats.output.mismatches import fits_left_behind, mismatches
from seqsim.formats.output.record import RECORD, FolderRecord, digest
from seqsim.formats.output.stages import IMAGES, MAPS, may_be_of_images
from seqsim.formats.output.staging import staging


def require_writable(
    folder: Path, command: str, names: Iterable[str] | Mapping[str, str], overwrite: bool = False
) -> None:
    """Refuse before the work if the folder cannot be written, or if one of `names` may not be replaced.

    As a mapping, `names` gives the checksums of the new files. One that is there already is no obstacle.
    """
    with staging(folder):
        record, prefix = _record_for(folder, command, overwrite)
        known = names if isinstance(names, Mapping) else dict.fromkeys(names, "")
        require_free(record, {prefix + name: known[name] for name in known}, overwrite)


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
            remarks = mismatches(record, command, prefix, entry, sequence)
            earlier = record.held(IMAGES)
            remarks += merge(stage, record, command, prefix, entry, overwrite)
            if earlier and (files.get(IMAGES, earlier) != earlier or not (record.folder / IMAGES).exists()):
                remarks += fits_left_behind(folder)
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
    fit = FolderRecord(folder / MAPS, strict=False).entries.get("fit")
    if fit and (may_be_of_images(fit) or (command == "run" and overwrite)):
        files = fit["files"] | {RECORD: digest(folder / MAPS / RECORD)}
        record.entries[FIT_INTO_MAPS] = fit | {"files": {MAPS + name: files[name] for name in files}}
    return record, ""
