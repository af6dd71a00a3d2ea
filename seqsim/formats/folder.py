"""Output that appears whole or not at all, and never replaces a file that seqsim did not write."""

import fnmatch
import hashlib
import json
import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from seqsim.core.errors import InputError
from seqsim.core.parallel import cores
from seqsim.core.progress import working_on
from seqsim.core.version import FORMAT_VERSION, __version__

RECORD = "seqsim.json"
"""Lists, for each command that wrote into a folder, the version, inputs, seed and files."""
_COMPANIONS = {"design.json": "FWF_*.txt"}
"""Files whose names change with their content. They go with the file that lists them, whoever wrote them."""


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON with the format version: arrays become lists, and NaN and infinity become null."""
    return json.dumps(_plain({"format_version": FORMAT_VERSION, **content}), indent=1) + "\n"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(to_json(content), encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value


def require_writable(folder: Path, names: Iterable[str]) -> None:
    """Refuse if writing `names` into `folder` would replace a file that is not ours, or was edited."""
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another output folder with -o.")
    records = _records(folder)
    for name in names:
        path = folder / name
        if (path.exists() or path.is_symlink()) and not _is_ours(folder, name, records):
            raise InputError(
                f"{path} exists, and seqsim did not write it or it has changed since. "
                "Move it, or choose another output with -o."
            )


@contextmanager
def output_folder(
    folder: Path, command: str, inputs: Mapping[str, Any], seed: int | None = None
) -> Iterator[Path]:
    """Yield an empty staging folder. When the block ends without an error, its files move to `folder`."""
    require_writable(folder, ())
    with _staging(folder) as stage:
        yield stage
        paths = [path for path in sorted(stage.rglob("*")) if path.is_file()]
        with working_on("Recording the files"), ThreadPoolExecutor(cores()) as threads:
            digests = zip(paths, threads.map(_digest, paths), strict=True)
            files = {path.relative_to(stage).as_posix(): digest for path, digest in digests}
        record = {"version": __version__, "inputs": inputs, "seed": seed, "complete": True, "files": files}
        if folder.exists():
            with working_on("Replacing earlier files") if (folder / RECORD).exists() else nullcontext():
                _merge(stage, folder, command, record)
        else:
            write_json(stage / RECORD, {"commands": {command: record}})
            folder.parent.mkdir(parents=True, exist_ok=True)
            stage.rename(folder)


@contextmanager
def output_files(path: Path) -> Iterator[Path]:
    """Yield a staging path for one file and any companions beside it. They move to `path`'s folder.

    Loose files have no record, so an existing one is kept unless it already has the new content.
    """
    with _staging(path.parent) as stage:
        yield stage / path.name
        moves = {file: path.parent / file.name for file in stage.iterdir()}
        for file, target in moves.items():
            if target.is_symlink() or (target.exists() and _digest(target) != _digest(file)):
                raise InputError(f"{target} exists already. Move it, or choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        for file, target in moves.items():
            file.replace(target)


@contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    """A scratch folder on the file system of `folder`, so that a move is a rename."""
    home = next(path for path in (folder, *folder.resolve().parents) if path.is_dir())
    try:
        with tempfile.TemporaryDirectory(prefix=".seqsim-incomplete-", dir=home) as scratch:
            stage = Path(scratch, "files")
            stage.mkdir()
            yield stage
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror or error}.") from None


def _merge(stage: Path, folder: Path, command: str, record: dict[str, Any]) -> None:
    """Replace this command's earlier files. The record says `complete: false` while files move."""
    require_writable(folder, record["files"])
    records = _records(folder)
    earlier = records.get(command, {"files": {}})
    known = {name for name in record["files"] if (folder / name).exists()}  # just found to be ours
    superseded = set(earlier["files"])
    for owner, pattern in _COMPANIONS.items():
        if owner in record["files"]:
            superseded.update(*(fnmatch.filter(other["files"], pattern) for other in records.values()))
    stale = [name for name in superseded if name in known or _is_ours(folder, name, records)]
    replaced = {f"{command} (replaced)": {**earlier, "complete": False}}
    _store(stage, folder, records | replaced | {command: {**record, "complete": False}})
    for name in stale:
        (folder / name).unlink()
    for name in record["files"]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(stage / name, folder / name)
    _store(stage, folder, {k: v for k, v in records.items() if k not in replaced} | {command: record})


def _store(stage: Path, folder: Path, records: Mapping[str, Any]) -> None:
    write_json(stage / RECORD, {"commands": records})
    (stage / RECORD).replace(folder / RECORD)


def _records(folder: Path) -> dict[str, Any]:
    path = folder / RECORD
    if not path.exists():
        return {}
    try:
        records = json.loads(path.read_text(encoding="utf-8"))["commands"]
        return {command: {**record, "files": dict(record["files"])} for command, record in records.items()}
    except (ValueError, LookupError, TypeError, AttributeError, OSError):
        raise InputError(f"{path} is not seqsim's record. Choose another output folder with -o.") from None


def _is_ours(folder: Path, name: str, records: Mapping[str, Any]) -> bool:
    path = folder / name
    if not path.is_file() or not path.resolve().is_relative_to(folder.resolve()):
        return False
    return _digest(path) in {record["files"].get(name) for record in records.values()}


def _digest(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
