"""The `seqsim` program: its commands and its exit status."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from cyclopts import App, CycloptsError, Parameter

from seqsim.cli.catalogue import list_, new
from seqsim.cli.compare import compare
from seqsim.cli.console import reporting, say
from seqsim.cli.explore import explore
from seqsim.cli.fit import fit
from seqsim.cli.lessons import lessons
from seqsim.cli.optimize import optimize
from seqsim.cli.scan import recon, run, simulate
from seqsim.cli.scheme import scheme
from seqsim.cli.sequence import design, inspect
from seqsim.core.errors import SeqsimError
from seqsim.core.version import __version__

app = App(
    name="seqsim",
    help="Design, export and simulate diffusion MRI sequences, and fit their tensors.",
    version=__version__,
    version_flags=("--version", "-V"),
    default_parameter=Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
_COMMANDS: list[Callable[..., int | None]] = [
    *(run, design, inspect, simulate, recon, fit),
    *(scheme, optimize, compare, explore, lessons, list_, new),
]
for order, command in enumerate(_COMMANDS):
    app.command(command, sort_key=order)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Clean up after SIGTERM, which batch systems send, as after Ctrl+C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def execute(arguments: Sequence[str] | None) -> int:
    """Run the command that `arguments` name, and return the exit status. See `main`."""
    try:
        with _interruptible(), reporting():
            return int(app(arguments, exit_on_error=False) or 0)
    except CycloptsError:
        return 2
    except SeqsimError as error:
        say(f"error: {error}")
        return error.exit_status
    except MemoryError:
        say("error: out of memory. Use fewer slices or volumes, or a coarser phantom (voxel_mm).")
        return 2
    except BrokenPipeError:  # as after `| head`
        return 141
    except OSError as error:
        say(f"error: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}.")
        return 2
    except KeyboardInterrupt:
        say("Interrupted.")
        return 130
