"""The wait for a command: on a new machine, where Numba compiles, and afterwards. Both beside version 1."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.released import fresh
from benchmarks.timing import Rows, best_of


def measure() -> Rows:
    old, new = _waits(version_1=True), _waits(version_1=False)
    rows: Rows = []
    for name, seconds in new.items():
        rows += [(f"{name}: s", seconds, ""), ("The same / version 1's", seconds / old[name], "")]
    return rows


def _waits(version_1: bool) -> dict[str, float]:
    """Seconds from the start of each command's process to its end. The first finds Numba's cache empty."""
    with tempfile.TemporaryDirectory() as folder:
        out, cache = Path(folder, "out"), str(Path(folder, "cache"))

        def wait(*words: str, repeats: int = 1) -> float:
            work = partial(fresh, command, *words, version_1=version_1, NUMBA_CACHE_DIR=cache)
            return best_of(work, repeats)[0]

        wait("list")  # unpacks version 1
        return {
            "The first `seqsim run epi-2t` on a machine": wait("run", "epi-2t", "-o", str(out)),
            "A later `seqsim run epi-2t`": wait("run", "epi-2t", "-o", str(out)),
            "`seqsim inspect` of its file": wait("inspect", str(out / "sequence.seq"), repeats=2),
            "`seqsim scheme icosahedral-6`": wait("scheme", "icosahedral-6", repeats=2),
        }


def command(*words: str) -> None:
    """Run the `seqsim` program as its script does, and show its messages only if it fails."""
    import contextlib
    import io
    import sys

    from seqsim.cli import main

    sys.argv[1:] = words
    with contextlib.redirect_stderr(io.StringIO()) as messages:
        status = main()
    if status:
        raise RuntimeError(messages.getvalue())
