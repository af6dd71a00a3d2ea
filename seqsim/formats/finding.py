"""Whether an input file is there."""

import os
import stat
from pathlib import Path

from seqsim.core.errors import InputError


def is_present(path: Path) -> bool:
    """Tell whether a file is there, and refuse one that is only out of reach.

    `Path.is_file` says no to a broken link, and to a file in a locked folder. A table or sidecar that is
    looked for would then be left out in silence. Data sets of DataLad and git-annex are full of such links.
    """
    try:
        return stat.S_ISREG(path.stat().st_mode)
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except OSError, ValueError:
        if path.is_symlink():
            raise InputError(
                f"{path} is a link to {path.readlink()}, which is missing. Fetch that, or remove the link."
            ) from None
        return False


def in_any_case(path: Path) -> Path:
    """Find a file in any letter case of its name, as Windows would. Without one, return `path`."""
    if os.path.lexists(path):
        return path
    try:
        return min(other for other in path.parent.iterdir() if other.name.lower() == path.name.lower())
    except OSError, ValueError:
        return path
