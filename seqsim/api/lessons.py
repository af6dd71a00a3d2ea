"""`seqsim.lessons`: copies of the lessons, to read and to change."""

import shutil
from os import PathLike
from pathlib import Path

from seqsim.api.arguments import checked
from seqsim.formats.builtins import lesson_files
from seqsim.formats.output import output_folder


@checked
def lessons(folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Write the lessons: each as a page that shows it already run, and as a marimo notebook to change.

    A `pyproject.toml` goes with them, which tells marimo to run a notebook of this folder when it is opened.

    Parameters
    ----------
    folder
        It is made if needed.
    overwrite
        Also replace files that seqsim did not write, or that have been edited. Without it, nothing is
        written if one of those is in the way.

    Returns
    -------
    Path
        The file `index.html`, which links to all the pages.
    """
    with output_folder(Path(folder), "lessons", {}, overwrite=overwrite) as stage:
        for file in lesson_files():
            shutil.copyfile(file, stage / file.name)
    return Path(folder, "index.html")
