"""The hidden folder in which output is made, and those that a killed run has left behind."""

import errno
import re
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from seqsim.core.errors import InputError, warn

_PREFIX = ".seqsim-incomplete-"
_OWN_PREFIX = _PREFIX + "on-" + re.sub(r"\W", "_", socket.gethostname())[:60] + "-"
"""It names the machine, since a cluster's file system may not share locks between machines."""
_LOCK, _FILES = "lock", "files"
_AT_WORK = 3600
"""Seconds. A younger folder of another machine is taken to be in use."""


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """Yield an empty folder on the file system of `folder`, so that a move is a rename.

    A failure to write, there or in the block, becomes an `InputError`.
    """
    try:
        home = _nearest(folder)
        for place in {home.resolve(), _nearest(folder.resolve().parent)}:
            _clear_leftovers(place)
        with (
            tempfile.TemporaryDirectory(prefix=_OWN_PREFIX, dir=home, ignore_cleanup_errors=True) as scratch,
            Path(scratch, _LOCK).open("wb") as lock,
        ):
            with suppress(OSError):
                _take(lock)
            Path(scratch, _FILES).mkdir()
            try:
                yield Path(scratch, _FILES)
            finally:  # under the lock, or another run could take it for abandoned
                shutil.rmtree(Path(scratch, _FILES), ignore_errors=True)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        raise InputError(
            f"{folder}: cannot be written: {error.strerror or error}. "
            f"{'Free some space, or choose' if full else 'Choose'} another output with -o."
        ) from None


def require_space(folder: Path, size: float, remedy: str = "") -> None:
    """Refuse an output of at least `size` bytes if the disk of `folder` cannot hold it."""
    if size > (free := shutil.disk_usage(_nearest(folder)).free):
        raise InputError(
            f"{folder}: the output needs over {size / 1e6:,.1f} MB, and {free / 1e6:,.1f} MB is free. "
            f"Free some space, or choose another output with -o. {remedy}".strip()
        )


def _nearest(folder: Path) -> Path:
    """The folder itself, or the first above it that exists."""
    for path in (folder, *folder.parents):
        if path.is_symlink() and not path.exists():
            raise InputError(
                f"{path} is a link to {path.readlink()}, which is missing. Choose another output with -o."
            )
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another output with -o.")
    return nearest


def _take(lock: IO[bytes]) -> None:
    """Lock a file until it is closed or the process dies. `BlockingIOError` means that another holds it."""
    if sys.platform == "win32":
        raise OSError("no locks")
    import fcntl

    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _clear_leftovers(place: Path) -> None:
    """Remove the staging folders whose process is surely dead, and name those that may be."""
    for path in sorted(place.glob(f"{_PREFIX}*")):
        with suppress(BlockingIOError, FileNotFoundError):  # its run is at work, starting, or just done
            if path.name.startswith(_OWN_PREFIX) and _cleared(path):
                warn(f"Removed {path}, the unfinished output of a run that was killed.")
            elif not path.name.startswith(f"{_PREFIX}on-") or time.time() - path.stat().st_mtime > _AT_WORK:
                warn(f"{path} is the unfinished output of another run. Delete it, unless that still works.")


def _cleared(path: Path) -> bool:
    try:
        (path / _FILES).stat()  # it exists only while its run holds the lock, or is dead
        with (path / _LOCK).open("r+b") as lock:
            _take(lock)
            (path / _FILES).stat()
        shutil.rmtree(path)
    except BlockingIOError, FileNotFoundError:
        raise
    except OSError:  # another user's, or on a file system without locks
        return False
    return True
