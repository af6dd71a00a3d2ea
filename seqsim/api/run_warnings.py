"""Keep the warnings of a run for its report, while they still reach the user as they arise."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from seqsim.core.errors import SeqsimWarning


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Give a list that gathers the text of each distinct `SeqsimWarning`, even one that the user has hidden.

    Each then meets the user's own filters, which may show it, hide it or raise it.
    """
    heard: list[str] = []
    filters, show = warnings.filters, warnings.showwarning

    def hear(message: Warning | str, category: type[Warning], file: str, line: int, *rest: Any) -> None:
        if not issubclass(category, SeqsimWarning):
            show(message, category, file, line, *rest)
        elif str(message) not in heard:
            heard.append(str(message))
            with warnings.catch_warnings():
                warnings.filters, warnings.showwarning = filters, show
                warnings.warn_explicit(message, category, file, line)

    with warnings.catch_warnings(action="always", category=SeqsimWarning):
        warnings.showwarning = hear  # type: ignore[assignment]
        yield heard
