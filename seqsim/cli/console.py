"""What the command line prints: results on stdout; messages, warnings and progress on stderr."""

import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache

from seqsim.core.errors import SeqsimWarning
from seqsim.core.progress import COMPILING, listening, listening_to_compiler

LIBRARIES = "Loading the libraries"
"""The stage in which a command imports what it needs."""
_REMINDER = 5.0
"""Seconds without a line, after which a log is told what is still going on."""


def say(message: str) -> None:
    """Print a message. Text from users' files stays text: nothing is read as markup."""
    print(message, file=sys.stderr)


class _Display:
    """Shows the stages of work that are under way. Any thread may report to it.

    Attributes
    ----------
    stages
        The steps done and the steps in all of each, the outermost first.
    """

    def __init__(self) -> None:
        self.stages: dict[str, tuple[int, int]] = {}
        self._lock = threading.Lock()

    def __call__(self, name: str, done: int, total: int) -> None:
        with self._lock:
            begins = name not in self.stages
            self.stages[name] = done, total
            if done == total:
                # Stages within it end too, though an error may have kept them from saying so.
                names = list(self.stages)
                for ended in [name] if name == COMPILING else names[names.index(name) :]:
                    del self.stages[ended]
            self._show(name if begins and done == 0 else None)

    def _show(self, begun: str | None) -> None:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError


class _PipeDisplay(_Display):
    """For a log or a pipe: a line as each stage begins, and another whenever it has been silent for long."""

    def __init__(self) -> None:
        super().__init__()
        self._start = self._said = time.monotonic()
        self._compiled, self._closed = False, threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def _show(self, begun: str | None) -> None:
        if begun and not (begun == COMPILING and self._compiled):
            self._compiled |= begun == COMPILING
            self._say(f"{begun} ...")

    def _say(self, line: str) -> None:
        self._said = time.monotonic()
        sys.stderr.write(f"{line}\n")  # in one piece, since another thread may print too

    def _watch(self) -> None:
        while not self._closed.wait(_REMINDER / 10):
            if time.monotonic() - self._said >= _REMINDER:
                self.remind()

    def remind(self) -> None:
        """Name the innermost stage again, with its progress."""
        with self._lock:
            if self.stages:
                name, (done, total) = next(reversed(self.stages.items()))
                share = f"{done / total:.0%}, " * (total > 1)
                self._say(f"{name} ... {share}{time.monotonic() - self._start:.0f} s so far")

    def close(self) -> None:
        self._closed.set()
        self._watcher.join()


class _TerminalDisplay(_Display):
    """For a terminal: a bar and a running clock for each stage, which vanish at its end."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__()
        self._bars = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._tasks: dict[str, progress.TaskID] = {}
        self.usable = self._bars.console.is_interactive

    def _show(self, begun: str | None) -> None:
        for name in self._tasks.keys() - self.stages.keys():
            self._bars.remove_task(self._tasks.pop(name))
        for name, (done, total) in self.stages.items():
            if name not in self._tasks:
                self._tasks[name] = self._bars.add_task(name, total=total if total > 1 else None)
            self._bars.update(self._tasks[name], completed=done)
        if self.stages:
            self._bars.start()
        else:
            self.close()

    def close(self) -> None:
        if self._bars.live.is_started:
            self._bars.stop()


@contextmanager
def reporting() -> Iterator[None]:
    """Show warnings as plain lines, and long work as bars on a terminal or as lines elsewhere."""
    display = bars if sys.stderr.isatty() and (bars := _TerminalDisplay()).usable else _PipeDisplay()
    with closing(display), warnings.catch_warnings(), listening(display), listening_to_compiler(display):
        warnings.simplefilter("default", SeqsimWarning)
        once = cache(say)
        warnings.showwarning = lambda message, *_, **__: once(f"warning: {message}")
        yield
