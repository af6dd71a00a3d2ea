"""A line scan of twelve slices beside one of a single slice."""

import math
from functools import partial

import seqsim
from benchmarks.timing import Rows, best_of

SLICES = 12
PROTOCOL = "finsterbusch-2000-cerebrum"
"""40 lines and 31 volumes. It is played with the default dummy scans."""
PHANTOM = {
    "region": [
        {"shape": "cylinder", "size_mm": [110, 110, 100], "t1_ms": 830, "t2_ms": 80, "tensor_mm2_s": 0.7e-3}
    ]
}
"""The same in every slice, so that each is as much work."""


def measure() -> Rows:
    """Return the ratios of scan time, and of the time to compute `inspect` and `run`."""
    one, many = _seconds(1), _seconds(SLICES)
    return [
        (f"A line scan of {SLICES} slices / of one: {name}", many[name] / one[name], f"<= {SLICES}")
        for name in one
    ]


def _seconds(slices: int) -> dict[str, float]:
    overrides = {"geometry.slices": slices, "timing.dummy_scans": None}
    design = seqsim.design(PROTOCOL, overrides=overrides)
    inspect = partial(seqsim.inspect, design.seq)
    run = partial(seqsim.run, PROTOCOL, PHANTOM, overrides=overrides, snr=math.inf)
    return {
        "scan time": design.duration_s,
        "time for `inspect`": best_of(inspect)[0],
        "time for `run`": best_of(run)[0],
    }
