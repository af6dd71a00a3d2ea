"""Where a command's result goes: onto stdout, and into a folder."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from seqsim.core.errors import warn

_OF_FILES = {".seq", ".h5", ".nii", ".gz", ".npy", ".json", ".toml", ".html", ".png"}


def show(facts: Mapping[str, Any], lines: Iterable[str], json: bool) -> None:
    """Print a result on stdout, as JSON or as lines of text."""
    from seqsim.formats.json_text import to_json

    print(to_json(facts) if json else "".join(f"{line}\n" for line in lines), end="", flush=True)


def require_folder(output: Path, command: str, names: Iterable[str], overwrite: bool) -> None:
    """Refuse an output folder before the work. Warn if its name looks as if a file was meant."""
    from seqsim.formats.output import require_writable

    require_writable(output, command, names, overwrite)
    if output.suffix.lower() in _OF_FILES and not output.exists():
        warn(f"`{command}` writes several files, so {output} will be a folder.")
