"""Single files as output: a figure, a table, a sequence. They have no record."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from seqsim.core.errors import InputError
from seqsim.formats.output.record import digest, record_of, refusal
from seqsim.formats.output.seal import is_figure, is_sealed, seal
from seqsim.formats.output.staging import staging

_DIAGRAMS = ("diagram.png", "viewer.html")
"""Of a folder's files, only these are quickly drawn again."""


def require_replaceable(path: Path, overwrite: bool = False) -> None:
    """Refuse at once what `output_files` would refuse whatever the content."""
    with staging(path.parent):
        if is_figure(path) or path.is_dir() or path.is_symlink():
            _require_free(path, overwrite)


@contextmanager
def output_files(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a staging path for one file and any companions beside it. They move to `path`'s folder.

    Without `overwrite` an existing file is replaced only by the same content, or if it is a figure that
    seqsim drew and nobody has edited.
    """
    require_replaceable(path, overwrite)
    with staging(path.parent) as stage:
        yield stage / path.name
        moves = {file: path.parent / file.name for file in stage.iterdir()}
        for file, target in moves.items():
            if is_figure(file):
                seal(file)
            if target.is_symlink() or digest(target) != digest(file):
                _require_free(target, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        for file, target in moves.items():
            file.replace(target)


def _require_free(path: Path, overwrite: bool) -> None:
    if not path.is_symlink() and not path.exists():
        return
    found = record_of(path)
    if found and path.suffix.lower() == ".seq":
        raise InputError(
            f"{path} belongs to the results in {found[0].folder}, which would no longer go with it. "
            "Give that folder as the output, or choose another name."
        )
    own = is_sealed(path) or bool(found and path.name in _DIAGRAMS and found[0].is_intact(found[1]))
    if (path.is_dir() and not path.is_symlink()) or not (overwrite or own):
        raise refusal(path)
