"""Importing ismrmrd and twixtools, which describe the headers of raw data as packed ctypes structures."""

import ctypes
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_ONE_AT_A_TIME = threading.RLock()


class _NamesItsLayout:
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if getattr(cls, "_pack_", 0) and not hasattr(cls, "_layout_"):
            cls._layout_ = "ms"  # type: ignore[attr-defined]


@contextmanager
def importing_packed_headers() -> Iterator[None]:
    """Give each packed structure that is defined in this context the layout that it has by default.

    Python asks a packed structure to name its layout, and will refuse one without from 3.19 on. ismrmrd 1.15
    and twixtools 0.24 name none, so they cannot be imported by a program that makes warnings errors. No byte
    of a header moves.

    The program's warning filters are also put back, because ismrmrd overrides them.
    """
    with _ONE_AT_A_TIME, warnings.catch_warnings(), ExitStack() as restore:
        for name in ("Structure", "LittleEndianStructure"):
            base = getattr(ctypes, name)
            restore.callback(setattr, ctypes, name, base)
            setattr(ctypes, name, type(base)(name, (_NamesItsLayout, base), {}))
        yield
