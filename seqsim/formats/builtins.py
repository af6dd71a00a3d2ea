"""The built-in protocols, phantoms and lessons: where they lie, and how a name or a path finds one."""

import os
from collections.abc import Iterable
from pathlib import Path

from seqsim.core.errors import InputError, suggest
from seqsim.formats.finding import is_present

_PACKAGE = Path(__file__).parent.parent
_FOLDERS = {"protocol": "sequences", "phantom": "phantoms"}


def _home() -> Path:
    """A wheel holds the folders inside the package, and a checkout beside it."""
    return _PACKAGE / "_builtin" if (_PACKAGE / "_builtin").is_dir() else _PACKAGE.parent


def builtins(kind: str) -> dict[str, Path]:
    """The file of each built-in "protocol" or "phantom", by its name."""
    return {path.stem: path for path in sorted((_home() / _FOLDERS[kind]).glob("*.toml"))}


def lesson_files() -> list[Path]:
    """The notebooks, their pages, and marimo's settings."""
    return sorted(
        path for path in (_home() / "lessons").iterdir() if path.suffix in (".py", ".html", ".toml")
    )


def locate(source: str | os.PathLike[str], kind: str, also: Iterable[str] = ()) -> Path:
    """An existing file comes before a built-in of the same name. `also` are further names to suggest."""
    path, known = Path(source), builtins(kind)
    if str(source).lower() in known and not path.is_file():
        return known[str(source).lower()]
    if is_present(path):
        return path
    if path.suffix or len(path.parts) > 1:
        raise InputError(f"{source}: no such {kind} file.")
    raise InputError(
        f"'{source}' is neither a file nor a built-in {kind}. {suggest(str(source), [*known, *also])}"
    )
