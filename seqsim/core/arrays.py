"""Array type names, and a typed door to Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[_Function], _Function]:
    """Make a decorator that compiles a function with Numba, with a disk cache and without the GIL.

    Parameters
    ----------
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

    options.setdefault("forceinline", bool(options.get("fastmath")))
    return cast(Callable[[_Function], _Function], numba.njit(cache=True, nogil=True, **options))


def inlined(function: _Function) -> _Function:
    """Compile a small kernel that others call in their inner loops, with no check for division by zero."""
    return compiled(fastmath=True, error_model="numpy")(function)
