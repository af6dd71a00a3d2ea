"""`seqsim list` and `seqsim new`."""

import tomllib
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from seqsim.cli.assignments import SetOption, overrides_of
from seqsim.cli.console import say
from seqsim.cli.options import JsonOption, OverwriteOption
from seqsim.cli.output import show


def list_(*, json: JsonOption = False) -> None:
    """List the built-in protocols, phantoms and scanners."""
    from seqsim.api.catalogue import list as catalogue

    lines, kinds = [], catalogue()
    for kind, entries in kinds.items():
        lines += [kind.capitalize(), *(f"  {name:<28} {words}" for name, words in entries.items())]
    show(kinds, lines, json)


def new(
    name: str,
    /,
    *,
    set_: SetOption = None,
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
) -> None:
    """Print a commented copy of a built-in protocol or phantom, to edit. With --set it has no comments.

    Parameters
    ----------
    name
        The built-in.
    output
        Write it to this file instead.
    """
    from seqsim.api.catalogue import new as copy
    from seqsim.formats.output import output_files

    text = copy(name, overrides=overrides_of(set_))
    if output is not None:
        with output_files(output, overwrite) as staged:
            staged.write_text(text, encoding="utf-8")
        say(f"Wrote {output}")
    show(tomllib.loads(text), text.splitlines() if output is None else (), json)
