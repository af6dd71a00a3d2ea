"""Independent units of work on any `concurrent.futures` executor."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache, partial

from threadpoolctl import ThreadpoolController

from seqsim.core.cluster import watched
from seqsim.core.progress import track

_AHEAD_ELSEWHERE = 64
"""Units in flight on an executor of the caller's, whose size is unknown."""


@lru_cache(maxsize=1)
def _libraries(_modules: int) -> ThreadpoolController:
    """Find the thread pools of the loaded libraries. That takes milliseconds, so only after an import."""
    return ThreadpoolController()


class _OneBlasThread:
    """Holds BLAS to one thread while any thread of this process is inside the context.

    BLAS divides a sum among its threads, so their number changes the rounding. Units already fill the cores.
    The limit is the whole process's, so the first thread to enter sets it and the last to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_libraries(len(sys.modules)).limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def _run[Unit, Result](work: Callable[[Unit], Result], unit: Unit) -> Result:
    with _ONE_BLAS_THREAD:
        return work(unit)


def cores() -> int:
    """Return the number of cores that this process may use."""
    return os.process_cpu_count() or 1


def map_units[Unit, Result](
    work: Callable[[Unit], Result], units: Iterable[Unit], total: int, name: str, executor: Executor | None
) -> Iterator[Result]:
    """Yield `work(unit)` for each unit, in order. On one machine, any executor gives the same bits.

    Only a few units are in flight, which bounds memory.

    Parameters
    ----------
    work, units
        For processes and clusters, both must pickle.
    total, name
        The number of units and the label, for the progress bar.
    executor
        With None, the units run on one thread for each core, so `work` should spend its time outside the GIL.
        A Dask cluster is watched, so that the wait ends if it loses its workers.
    """
    with ExitStack() as stack:
        stack.enter_context(_ONE_BLAS_THREAD)
        ahead = _AHEAD_ELSEWHERE
        if executor is None:
            executor, ahead = stack.enter_context(ThreadPoolExecutor(cores())), cores() + 1
        cluster = watched(executor)
        submit = cluster.submit if cluster else executor.submit
        pending: deque[Future[Result]] = deque()
        stack.callback(lambda: [future.cancel() for future in pending])

        def oldest() -> Result:
            result = cluster.result(pending[0]) if cluster else pending[0].result()
            pending.popleft()  # only now, so that it is cancelled too if the wait fails
            return result

        def results() -> Iterator[Result]:
            for unit in units:
                pending.append(submit(partial(_run, work), unit))
                if len(pending) >= ahead:
                    yield oldest()
            while pending:
                yield oldest()

        yield from track(results(), name, total)
