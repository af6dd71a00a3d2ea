"""Waiting for work on a Dask cluster, which by itself would wait for ever when it has no workers."""

import logging
import math
import os
import sys
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent import futures
from typing import Any
from weakref import WeakKeyDictionary

from seqsim.core.errors import InputError, SeqsimError

WAIT_VARIABLE = "SEQSIM_CLUSTER_WAIT_S"
DEFAULT_WAIT = 120.0
"""Seconds for which a cluster may be without workers."""
_RESUMED = "has workers now. Going on."
_LOOK_EVERY = 0.5
_ANSWER_WITHIN = 10.0
"""Seconds after which a scheduler counts as silent."""


def allowed_wait() -> float:
    """Return the seconds for which a cluster may be without workers."""
    text = os.environ.get(WAIT_VARIABLE)
    try:
        seconds = float(text) if text else DEFAULT_WAIT
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(f"{WAIT_VARIABLE} is '{text}'. Give seconds, such as 600, or inf for no limit.")
    return seconds


def watched(executor: futures.Executor) -> WatchedCluster | None:
    """Put a Dask client, or the executor of one, under watch. Return None for any other executor."""
    if (dask := sys.modules.get("distributed")) is None:
        return None
    given: Any = executor
    if isinstance(given, dask.Client):
        return WatchedCluster(given, {})
    if isinstance(given, dask.cfexecutor.ClientExecutor):
        return WatchedCluster(given._client, given._kwargs)
    return None


async def _fetched[Result](task: Awaitable[Result]) -> Result:
    return await task


class WatchedCluster:
    """Gives work to a Dask cluster and takes the results. A cluster that fails raises a `SeqsimError`.

    Dask's own executor is not used. If a worker leaves while its result is fetched, that executor takes the
    result for an error, or never answers. `options` are those of `Client.submit`, such as `resources`.
    """

    def __init__(self, client: Any, options: Mapping[str, Any]) -> None:
        self._client, self._options, self._wait = client, {"pure": False, **options}, allowed_wait()
        self._keys = WeakKeyDictionary[futures.Future[Any], str]()
        self._name = "The Dask cluster" + (f" at {client.scheduler.address}" if client.scheduler else "")

    def submit[Result](self, work: Callable[..., Result], /, *arguments: Any) -> futures.Future[Result]:
        """Start `work(*arguments)`. Its result is fetched as soon as it is ready."""
        import asyncio  # only here, since every command loads this module

        try:
            task = self._client.submit(work, *arguments, **self._options)
        except Exception:
            self._require_scheduler()
            raise
        future = asyncio.run_coroutine_threadsafe(_fetched(task), self._client.loop.asyncio_loop)
        future.add_done_callback(lambda _: task.release())  # Dask then frees the result, or drops the work
        self._keys[future] = task.key
        return future

    def result[Result](self, future: futures.Future[Result]) -> Result:
        """Wait for a result, as long as the cluster has workers or may still get some."""
        from distributed import KilledWorker

        since = None
        while not futures.wait([future], _LOOK_EVERY).done:
            now, fault = time.monotonic(), self._fault(self._keys[future])
            if fault and since is None:
                since = now
                limit = f"for up to {self._wait:g} s" if self._wait < math.inf else "without a limit"
                self._say(f"{fault}. Waiting {limit}; {WAIT_VARIABLE} sets that time.")
            elif not fault and since is not None:
                since = None
                self._say(_RESUMED)
            if since is not None and time.monotonic() - since >= self._wait:
                raise SeqsimError(
                    f"{self._name} still {fault} after {self._wait:g} s, so the work is given up. "
                    f"Set {WAIT_VARIABLE} to wait longer."
                )
        try:
            result = future.result()
        except KilledWorker:
            raise SeqsimError(
                f"{self._name} lost several workers in turn to one piece of the work, which is given up. "
                "They may have too little memory, or have been stopped from outside: see their logs."
            ) from None
        except Exception as error:
            self._require_scheduler()
            if isinstance(error, futures.CancelledError):
                raise SeqsimError(f"{self._name} was closed or restarted, and dropped the work.") from None
            raise
        if since is not None:
            self._say(_RESUMED)
        return result

    def _say(self, words: str) -> None:
        """Log a line, which by default goes to stderr. A warning would be shown only the first time."""
        logging.getLogger("seqsim").warning("%s %s", self._name, words)

    def _fault(self, key: str) -> str | None:
        """Ask the scheduler for its workers, and return what keeps the cluster from the task `key`."""
        self._require_scheduler()
        try:
            if not self._client.nthreads(callback_timeout=_ANSWER_WITHIN):
                return "has no workers"
            if self._options.get("resources") or self._options.get("workers"):
                ask = self._client.scheduler.get_task_status
                if self._client.sync(ask, keys=[key], callback_timeout=_ANSWER_WITHIN)[key] == "no-worker":
                    return "has no workers that fit the executor's options"
            return None
        except Exception:  # Dask has many errors for a connection that breaks
            self._require_scheduler()
            return "gives no answer"

    def _require_scheduler(self) -> None:
        """A scheduler forgets the work of a client that it has lost, so there is nothing to wait for."""
        if self._client.status != "running":
            raise SeqsimError(
                f"{self._name} is gone: the connection to its scheduler has closed, so the work is given up."
            ) from None
