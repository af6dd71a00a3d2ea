"""`seqsim.Viewer`: a shot as a page that zooms."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from seqsim.api.arguments import checked
from seqsim.core.errors import InputError
from seqsim.formats.output import output_files
from seqsim.viewer.markup import notebook_frame, page

SUFFIXES = (".html", ".htm")


@dataclass(frozen=True, eq=False, repr=False)
class Viewer:
    """A shot's RF, gradients, k, b, PNS and signal, on a page that zooms and reads out values.

    `Design.viewer` and `Inspection.viewer` make it. It shows as a cell's result in Jupyter and marimo.
    """

    _shots: list[dict[str, Any]]
    _title: str

    @checked
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the viewer as one page of about 5 MB, which needs no network.

        Parameters
        ----------
        path
            It must end in .html.
        overwrite
            Replace any file of that name. Without it, only a viewer that nobody has edited is replaced.
        """
        if Path(path).suffix.lower() not in SUFFIXES:
            raise InputError(f"{Path(path).name}: a viewer's name must end in .html.")
        with output_files(Path(path), overwrite) as staged:
            self._write(staged)

    def _write(self, path: Path) -> None:
        path.write_text(page(self._shots, self._title), encoding="utf-8", errors="replace")

    def __repr__(self) -> str:
        return f"<Viewer of {self._title}>"

    def _repr_html_(self) -> str:
        return notebook_frame(self._shots, self._title)
