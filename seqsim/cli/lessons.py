"""`seqsim lessons`."""

from importlib.util import find_spec
from pathlib import Path

from seqsim.cli.console import say
from seqsim.cli.options import JsonOption, OutputOption, OverwriteOption
from seqsim.cli.output import show


def lessons(
    *,
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: OutputOption = Path("seqsim-lessons"),
) -> None:
    """Write the lessons, as pages to read and as notebooks to change."""
    from seqsim.api.lessons import lessons as write

    index = write(output, overwrite=overwrite)
    show({"index": index}, (), json)
    say(f"Wrote {output}. To read the lessons, open {index} in a browser.")
    say(f"To change one: marimo edit {output / '1_spin_echo_and_b.py'}")
    if find_spec("marimo") is None:
        say("That needs marimo, which is missing. Install seqsim with its extra 'explore'.")
