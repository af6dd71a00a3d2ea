"""The errors that a user can cause. The command line prints them without a traceback."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SeqsimError(Exception):
    """The base of every error whose message is meant for the user.

    Attributes
    ----------
    exit_status
        What the command line exits with: 2 for an `InputError`, and else 1.
    """

    exit_status = 1


class InputError(SeqsimError, ValueError):
    """Unusable input. The message names the place and the cause."""

    exit_status = 2


class InfeasibleError(SeqsimError):
    """A protocol that cannot be met. The message names the limit and the nearest value that works."""


class SeqsimWarning(UserWarning):
    """A warning about something that was assumed, mended or skipped. The work goes on."""


def warn(message: str) -> None:
    """Issue a `SeqsimWarning` that points at the line of the user's program which called seqsim."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "seqsim":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SeqsimWarning, stacklevel=level)


@contextmanager
def temporary_space(what: str) -> Iterator[None]:
    """Turn a failure to keep `what` in a temporary file into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{what} cannot be kept in the temporary folder: {error.strerror or error}. "
            "Point TMPDIR to a writable folder with free space."
        ) from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to `word`, or lists them if none is near."""
    names = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.55)
    return f"Did you mean '{names[near[0]]}'?" if near else f"Known: {', '.join(names.values())}."
