"""`seqsim design` and `seqsim inspect`."""

from pathlib import Path

from seqsim.cli import summary
from seqsim.cli.console import LIBRARIES, say
from seqsim.cli.options import DiffusivityOption, OutputOption, T1Option, T2Option
from seqsim.core.errors import InputError
from seqsim.core.progress import working_on


def design(
    protocol: str,
    /,
    *,
    force: bool = False,
    viewer: bool = False,
    output: OutputOption = Path("seqsim-design"),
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
    """
    with working_on(LIBRARIES):
        from seqsim.api.design import FILES, VIEWER_FILE
        from seqsim.api.design import design as solve
        from seqsim.formats.folder import require_writable

    require_writable(output, [*FILES, *[VIEWER_FILE] * viewer])
    with working_on("Designing"):
        result = solve(protocol, force=force)
    with working_on("Writing"):
        result.save(output, viewer=viewer)
        facts = result.to_dict()
    say("\n".join([*summary.design_lines(facts), *summary.check_lines(facts["checks"]), f"Wrote {output}"]))
    return int(any(check.status == "failed" for check in result.checks))


def inspect(
    file: Path,
    /,
    *,
    json: bool = False,
    scanner: str | None = None,
    md_mm2_s: DiffusivityOption = None,
    t1_ms: T1Option = None,
    t2_ms: T2Option = None,
    diagram: Path | None = None,
    pathways: Path | None = None,
    animation: Path | None = None,
    window: tuple[float, float] | None = None,
    echo: int | None = None,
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
        from seqsim.formats.folder import to_json

    if (window or echo is not None) and not (diagram or pathways or animation):
        raise InputError("--window and --echo go with --diagram, --pathways or --animation.")
    with working_on("Inspecting"):
        result = examine(file, scanner=scanner, md_mm2_s=md_mm2_s, t1_ms=t1_ms, t2_ms=t2_ms)
        for kind, path in (("diagram", diagram), ("pathways", pathways), ("animation", animation)):
            if path is not None:
                with working_on(f"Drawing the {kind}"):
                    result.save_figure(path, kind, window_ms=window, echo=echo)
                say(f"Wrote {path}")
        facts = result.to_dict()
    print(to_json(facts) if json else "\n".join(summary.inspection_lines(facts)) + "\n", end="")
    return int(any(check.status == "failed" for check in result.checks))
