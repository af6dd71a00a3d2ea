"""`seqsim design` and `seqsim inspect`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from seqsim.cli import summary
from seqsim.cli.assignments import ScannerSetOption, SetOption, overrides_of
from seqsim.cli.console import LIBRARIES, say
from seqsim.cli.options import (
    WHOLE,
    DiffusivityOption,
    JsonOption,
    OverwriteOption,
    T1Option,
    T2Option,
)
from seqsim.cli.output import require_folder, show
from seqsim.core.errors import InputError
from seqsim.core.progress import working_on


def design(
    protocol: str,
    /,
    *,
    set_: SetOption = None,
    force: bool = False,
    viewer: bool = False,
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: Annotated[Path, Parameter(alias="-o")] = Path("seqsim-design"),
) -> int:
    """Solve a protocol's timing, check it, and write the Pulseq file.

    Parameters
    ----------
    protocol
        A built-in's name or a TOML file.
    force
        Write the file even if it breaks a limit of the site, such as PNS. The exit status is then 1.
    viewer
        Also write viewer.html (5 MB), which zooms into a shot and reads out values.
    output
        The output folder, or a name that ends in .seq for the Pulseq file alone.
    """
    with working_on(LIBRARIES):
        from seqsim.api.design import FILES, VIEWER_FILE, is_lone_file
        from seqsim.api.design import design as solve
        from seqsim.formats.output import require_replaceable

    if lone := is_lone_file(output):
        for path in (output, *[output.with_suffix(".html")] * viewer):
            require_replaceable(path, overwrite)
    else:
        require_folder(output, "design", [*FILES, *[VIEWER_FILE] * viewer], overwrite)
    with working_on("Designing"):
        result = solve(protocol, overrides=overrides_of(set_), force=force)
    with working_on("Writing"):
        result.save(output, viewer=viewer, overwrite=overwrite)
        facts = result.to_dict()
    show(facts, [*summary.design_lines(facts, not lone), *summary.check_lines(facts["checks"])], json)
    say(f"Wrote {output}" + f" and {output.with_suffix('.html')}" * (lone and viewer))
    return _status(facts["checks"])


def inspect(
    file: Path,
    /,
    *,
    json: bool = False,
    scanner: str | None = None,
    set_: ScannerSetOption = None,
    md_mm2_s: DiffusivityOption = None,
    t1_ms: T1Option = None,
    t2_ms: T2Option = None,
    diagram: Path | None = None,
    pathways: Path | None = None,
    animation: Path | None = None,
    window: tuple[float, float] | None = None,
    echo: Annotated[int | None, WHOLE] = None,
    overwrite: OverwriteOption = False,
) -> int:
    """Show what a Pulseq file really plays: TE, b-matrices, pathways and limits.

    Parameters
    ----------
    file
        A .seq file of format 1.2 to 1.5.1.
    json
        Print everything as JSON.
    scanner
        The limits to check against: a preset, a protocol, or a file with a [scanner] table.
    diagram
        Write the timing diagram to this .png, .svg or .pdf file, or a viewer that zooms to this .html file.
    pathways
        Write the diagram of coherence pathways to this .png, .svg or .pdf file.
    animation
        Write a .gif of spins that dephase, diffuse and refocus.
    window
        Start and end of what is drawn, in ms from the start of the sequence.
    echo
        The echo to draw, counted from 0. By default one with the highest b.
    """
    with working_on(LIBRARIES):
        from seqsim.api.inspect import inspect as examine
        from seqsim.api.inspect import require_figure

    named = {"diagram": diagram, "pathways": pathways, "animation": animation}
    figures = {kind: path for kind, path in named.items() if path is not None}
    if (window or echo is not None) and not figures:
        raise InputError("--window and --echo go with --diagram, --pathways or --animation.")
    if len({path.resolve() for path in figures.values()}) < len(figures):
        raise InputError("Two figures have the same name, so one would replace the other.")
    for kind, path in figures.items():
        require_figure(path, kind, overwrite)
    with working_on("Inspecting"):
        overrides = overrides_of(set_)
        result = examine(
            file, scanner=scanner, overrides=overrides, md_mm2_s=md_mm2_s, t1_ms=t1_ms, t2_ms=t2_ms
        )
        for kind, path in figures.items():
            with working_on(f"Drawing the {kind}"):
                result.save_figure(path, kind, window_ms=window, echo=echo, overwrite=overwrite)
            say(f"Wrote {path}")
        facts = result.to_dict()
    show(facts, summary.inspection_lines(facts), json)
    return _status(facts["checks"])


def _status(checks: Sequence[Mapping[str, Any]]) -> int:
    """The exit status. Its cause goes to stderr too, since stdout may go to a program."""
    if failed := [check["name"] for check in checks if check["status"] == "failed"]:
        say(f"Checks that failed: {', '.join(failed)}.")
    return int(bool(failed))
