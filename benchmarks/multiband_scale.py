"""Time and memory of the whole `uk-biobank` scan with 32 coils, beside `whole-brain` in version 1."""

from benchmarks.released import fresh
from benchmarks.scale import few_slices, run_and_save
from benchmarks.timing import Rows


def measure() -> Rows:
    for version_1 in (True, False):  # compiles what is not yet cached
        fresh(run_and_save, few_slices(2) | {"diffusion": {"scheme": "energy-6"}}, version_1=version_1)
    ours = fresh(run_and_save, {}, "uk-biobank", False)
    old = fresh(run_and_save, {}, version_1=True)
    return [
        ("`uk-biobank`, 72 slices × 108 volumes × 32 coils, without raw files: s", ours["seconds"], ""),
        ("The same / `whole-brain` in version 1", ours["seconds"] / old["seconds"], "<= 5"),
        ("Its peak memory, GB", ours["bytes"] / 1e9, "<= 8"),
    ]
