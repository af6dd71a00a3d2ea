"""The option that sends the work to a Dask cluster."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Annotated

from cyclopts import Parameter

from seqsim.core.errors import InputError

SchedulerOption = Annotated[str | None, Parameter(help="The address of a Dask scheduler that does the work.")]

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
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            raise InputError(f"--scheduler: the cluster at {address} has no workers.")
        yield client.get_executor(pure=False)
