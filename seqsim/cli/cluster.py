"""The option that sends the work to a Dask cluster."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated

from cyclopts import Parameter

from seqsim.core.cluster import DEFAULT_WAIT, WAIT_VARIABLE, allowed_wait
from seqsim.core.errors import InputError

SchedulerOption = Annotated[
    str | None,
    Parameter(
        help="The address of a Dask scheduler that does the work. Without workers it is given up after "
        f"{DEFAULT_WAIT:g} s, or as the variable {WAIT_VARIABLE} says."
    ),
]

_CONNECT_SECONDS = 10


@contextmanager
def executor_at(address: str | None) -> Iterator[Executor | None]:
    """Connect to the Dask scheduler at `address` and give its executor, or give None for no address.

    The cluster's workers must have this version of seqsim.
    """
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install seqsim with its extra 'cluster'.") from None
    allowed_wait()  # a wrong value is refused before the work
    with ExitStack() as stack:
        # Dask logs tracebacks when a connection breaks, and seqsim says the same in a line.
        for log in map(logging.getLogger, ("distributed", "distributed.client")):
            stack.callback(log.setLevel, log.level)
            log.setLevel(logging.CRITICAL)
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from None
        try:
            yield client.get_executor()
        finally:
            with suppress(OSError):  # a silent scheduler must not hide the result, or the true error
                client.close(timeout=_CONNECT_SECONDS)
