"""The command line. Commands import their libraries when they run, so that `--help` is quick."""

import gc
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
        input, and 130 when interrupted.
    """
    if arguments is None:  # the process is ours, and has loaded nothing yet
        if sys.argv[1:] and not {"-h", "--help", "--version"} & set(sys.argv[1:]):
            print("Loading ...", file=sys.stderr, flush=True)
        gc.set_threshold(50_000)  # libraries make many objects as they load, and none is garbage
    from seqsim.cli.app import execute

    status = execute(arguments)
    if arguments is None:
        gc.freeze()  # spares the exit a search through all objects
    return status
