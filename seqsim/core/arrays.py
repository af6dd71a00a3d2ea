"""Array type names, and a typed door to Numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from seqsim.core.progress import report_compiling

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Array = NDArray[Any]


def compiled[Function: Callable[..., Any]](
    allocates: bool = True, **options: Any
) -> Callable[[Function], Function]:
    """Make a decorator that compiles a function with Numba, with a disk cache and without the GIL.

    Parameters
    ----------
    allocates
        False for a kernel that makes no array and returns none. Numba then counts no references, which
        shortens the compilation, and the run too if the kernel takes many slices.
    options
        Passed on to `numba.njit`.

    Returns
    -------
    Callable
        The decorator. It keeps the function's signature for mypy.

    Notes
    -----
    A `fastmath` kernel is always inlined into the kernels that call it. Numba otherwise optimises it twice,
    alone and again with its caller, and the two copies may round differently. The process that compiled
    them runs the first, and a process that loads the caller from the cache runs the second, so the last
    bit of a result would depend on where it was computed.
    """
    import numba

    _watch_compiler()
    options.setdefault("forceinline", bool(options.get("fastmath")))

    def decorate(function: Function) -> Function:
        kernel = numba.njit(nogil=True, no_cfunc_wrapper=True, _nrt=allocates, **options)(function)
        try:
            from seqsim.core.kernel_cache import KernelCache

            kernel._cache = KernelCache(function)  # where cache=True would put Numba's own
        except AttributeError, ImportError, TypeError:  # a later Numba, with other classes to build on
            with suppress(RuntimeError):  # it finds no folder to write
                kernel.enable_caching()
        return cast(Function, kernel)

    return decorate


@cache
def _watch_compiler() -> None:
    """Report when Numba compiles. Its events nest, and a lock keeps those of different threads apart."""
    from numba.core import event

    class Watcher(event.Listener):  # type: ignore[misc]
        depth = 0

        def on_start(self, _: object) -> None:
            self.depth += 1
            if self.depth == 1:
                report_compiling(finished=False)

        def on_end(self, _: object) -> None:
            self.depth -= 1
            if self.depth == 0:
                report_compiling(finished=True)

    event.register("numba:compile", Watcher())


def inlined[Function: Callable[..., Any]](function: Function, fastmath: bool = True) -> Function:
    """Make a function part of the kernels that call it, with no check for division by zero.

    It gets no entry point of its own, and no further copy for each constant argument. Called from Python, it
    runs as Python.
    """
    from numba.extending import register_jitable

    register_jitable(fastmath=fastmath, error_model="numpy", forceinline=True)(function)
    return function


def inlined_exactly[Function: Callable[..., Any]](function: Function) -> Function:
    """As `inlined`, but the arithmetic is done as it is written."""
    return inlined(function, fastmath=False)
