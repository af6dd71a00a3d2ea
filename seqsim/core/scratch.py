"""Where the libraries keep their caches when the home cannot be written, as in a container."""

import atexit
import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path

from seqsim.core.errors import InputError

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def private_folder() -> Path:
    """Make or find this user's own folder within the temporary one.

    Whoever can change a cache can run code as its user, and anyone can guess this folder's name.

    Raises
    ------
    OSError
        If it cannot be made, or if another user could change it or put another in its place.
    """
    if sys.platform == "win32":
        raise OSError("the owner of a temporary folder cannot be checked on Windows")
    user = os.geteuid()
    folder = Path(tempfile.gettempdir()).resolve() / f"seqsim-cache-{user}"
    for parent in folder.parents:
        found = parent.stat()
        if found.st_uid not in (0, user) or (
            found.st_mode & _OTHERS_WRITE and not found.st_mode & stat.S_ISVTX
        ):
            raise PermissionError(f"another user can replace what is in {parent}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != user or found.st_mode & _OTHERS_WRITE:
        raise PermissionError(f"{folder} is not this user's alone")
    return folder


def _can_write(folder: Path) -> bool:
    """Whether a folder can be written, or else be made."""
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _matplotlib_has_a_home() -> bool:
    try:
        if sys.platform == "linux":
            return _can_write(
                Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "matplotlib")
            )
        return _can_write(Path.home() / ".matplotlib")
    except RuntimeError:  # the user has no home
        return False


def place_matplotlib() -> None:
    """Give Matplotlib a folder before it loads, if its own cannot be written.

    It would else list the fonts again in every process, with warnings, and old versions fail without a home.
    """
    if os.environ.get("MPLCONFIGDIR") or "matplotlib" in sys.modules or _matplotlib_has_a_home():
        return
    try:
        folder = private_folder() / "matplotlib"
        folder.mkdir(exist_ok=True)
    except OSError:
        try:
            folder = Path(tempfile.mkdtemp(prefix="seqsim-"))
        except OSError:
            raise InputError(
                "Neither the home nor a temporary folder can be written. Set TMPDIR to a folder that can."
            ) from None
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["MPLCONFIGDIR"] = str(folder)
