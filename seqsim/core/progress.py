"""Progress of long work. It is silent unless a front end listens."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Listener = Callable[[str, int, int], None]
"""Called with the name of the work, the steps done and the steps in all."""

COMPILING = "Compiling (once on a machine)"
"""The name of the work while Numba compiles a kernel that is not in its cache."""

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)
_compiler_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def listening_to_compiler(listener: Listener) -> Iterator[None]:
    """Tell `listener` of compilation in any thread of this process. It is called in that thread."""
    _compiler_listeners.append(listener)
    try:
        yield
    finally:
        _compiler_listeners.remove(listener)


def report_compiling(finished: bool) -> None:
    for listener in _compiler_listeners[:]:
        listener(COMPILING, int(finished), 1)


def track[Item](items: Iterable[Item], name: str, total: int) -> Iterator[Item]:
    """Yield `items`, and tell the listener about each one."""
    listener = _listener.get() or (lambda *_: None)
    listener(name, 0, total)
    for done, item in enumerate(items, start=1):
        yield item
        listener(name, done, total)


@contextmanager
def working_on(name: str) -> Iterator[None]:
    """Show a piece of work that has no steps to count."""
    for _ in track([None], name, 1):
        yield
