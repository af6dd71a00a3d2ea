"""The command line. Commands import their libraries when they run, so that `--help` is quick."""

import gc
import io
import os
import sys
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command of the `seqsim` program.

    Parameters
    ----------
    arguments
        The words after `seqsim`. By default those of the command line.

    Returns
    -------
    int
        The exit status: 0 when done, 1 for a failed check or a protocol that cannot be met, 2 for unusable
        input or a file that cannot be written, 130 when interrupted, and 141 if nobody reads stdout any more.
    """
    if arguments is None:  # the process is ours, and has loaded nothing yet
        if sys.argv[1:] and not {"-h", "--help", "-V", "--version"} & set(sys.argv[1:]):
            print("Loading ...", file=sys.stderr, flush=True)
        gc.set_threshold(50_000)  # libraries make many objects as they load, and none is garbage
        if isinstance(sys.stdout, io.TextIOWrapper):  # a locale may lack δ and ²
            sys.stdout.reconfigure(errors="backslashreplace")
    from seqsim.cli.app import execute

    status = execute(arguments)
    if arguments is None:
        _flush()
        gc.freeze()  # spares the exit a search through all objects
    return status


def _flush() -> None:
    """Drop what stdout cannot take, which Python would try again at its exit, and complain."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
