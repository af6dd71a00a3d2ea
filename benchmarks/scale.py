"""Time and memory of `whole-brain` from protocol to files, as it is, with 32 coils, and with more volumes.

Each run is a process of its own, which finds Numba's cache warm. Imports are not timed.
`python -m benchmarks.scale SLICES` tries the same with fewer slices.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.released import fresh
from benchmarks.timing import Rows

_COIL_SLICES = 6
_VOLUME_MB = 96 * 96 * 4 / 1e6
"""Of one slice."""


def measure(slices: int | None = None) -> Rows:
    for version_1 in (True, False):  # compiles what is not yet cached
        fresh(run_and_save, few_slices(2) | {"diffusion": {"scheme": "energy-6"}}, version_1=version_1)
    changes = few_slices(slices) if slices else {}
    old, ours = (fresh(run_and_save, changes, version_1=version_1) for version_1 in (True, False))
    some = min(slices or _COIL_SLICES, _COIL_SLICES)
    one, many = (fresh(run_and_save, few_slices(some) | {"scanner": {"coils": coils}}) for coils in (1, 32))
    short, long = (
        fresh(run_and_save, few_slices(1) | {"diffusion": {"repeats": n, "b0_volumes": 5 * n}})
        for n in (10, 25)
    )
    return [
        (
            f"`whole-brain`, {slices or 60} slices × 65 volumes, protocol to files: s",
            ours["seconds"],
            "",
        ),
        ("Version 1's time / ours", old["seconds"] / ours["seconds"], ">= 3.5"),
        ("Our peak memory, GB", ours["bytes"] / 1e9, "<= 2"),
        ("Our time / the scan's own duration", ours["seconds"] / ours["scan_seconds"], ""),
        (f"Time with 32 coils / with one, on {some} slices", many["seconds"] / one["seconds"], "<= 10"),
        (
            "Memory added from 650 to 1,625 volumes, one slice: MB",
            (long["bytes"] - short["bytes"]) / 1e6,
            "",
        ),
        ("Their images, MB", 15 * 65 * _VOLUME_MB, ""),
    ]


def few_slices(slices: int) -> dict[str, Any]:
    """Fewer slices at about the TR of all, so that the tissue relaxes as far."""
    return {"geometry": {"slices": slices}, "timing": {"tr_ms": 6000}}


def run_and_save(changes: dict[str, Any], name: str = "whole-brain", raw: bool = True) -> dict[str, float]:
    """Run a built-in with some keys changed, and write its files."""
    from seqsim import run
    from seqsim.formats.protocol_file import load_protocol

    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = run(load_protocol(name).changed(changes))
        result.save(folder, **({} if raw else {"raw": False}))  # version 1 has no such argument
        seconds = time.perf_counter() - start
    return {"seconds": seconds, "bytes": _peak_bytes(), "scan_seconds": result.design.duration_s}


def _peak_bytes() -> int:
    """On Linux, `ru_maxrss` would count the peak of the process that started this one."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    from benchmarks import scale  # so that a fresh process finds the function under this module's name

    for what, value, target in scale.measure(*map(int, sys.argv[1:])):
        print(f"| {what} | {value:.3g} | {target} |")
