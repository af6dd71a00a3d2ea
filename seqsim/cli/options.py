"""Options that several commands share."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from seqsim.core.errors import InputError

OutputOption = Annotated[Path, Parameter(alias="-o", help="The output folder.")]
EngineOption = Annotated[
    Literal["analytic", "bloch"],
    Parameter(help="Extended phase graph (EPG), or isochromats under the Bloch equations."),
]
ModelOption = Annotated[
    Literal["tensor", "adc", "ivim", "dki", "qti"] | None,
    Parameter(
        help="What is fitted. By default the tensor; qti for b-tensors of several shapes, or adc if the "
        "directions give no tensor."
    ),
]
SeedOption = Annotated[int, Parameter(help="Seed of everything that is random.")]
SpinsOption = Annotated[
    int | None, Parameter(help="The number of isochromats for the Bloch engine. By default it chooses.")
]
SchedulerOption = Annotated[str | None, Parameter(help="The address of a Dask scheduler that does the work.")]
DiffusivityOption = Annotated[
    float | None,
    Parameter(
        name="--md-mm2-s",
        alias="--md",
        help="The diffusivity of the tissue for which an effective b holds. By default 1e-3.",
    ),
]
T1Option = Annotated[
    float | None, Parameter(name="--t1-ms", alias="--t1", help="That tissue's T1. By default 1000.")
]
T2Option = Annotated[
    float | None, Parameter(name="--t2-ms", alias="--t2", help="That tissue's T2. By default 100.")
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
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            raise InputError(f"--scheduler: the cluster at {address} has no workers.")
        yield client.get_executor(pure=False)
