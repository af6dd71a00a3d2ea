"""Time blochsimulator on a Pulseq file and a uniform slab. Run this in the peers' own environment.

Its one argument is a JSON object with the file and the slab. It prints its time and its strongest sample.
"""

import json
import sys
import time

import numpy as np
from blochsimulator import BlochSimulator, load_pulseq
from blochsimulator.phantom import Phantom

task = json.loads(sys.argv[1])
program = load_pulseq(task["seq"])


def timed(shape: tuple[int, ...]) -> dict[str, float]:
    t1, t2 = np.full(shape, task["t1"]), np.full(shape, task["t2"])
    phantom, start = Phantom(shape, tuple(task["extent"]), t1, t2), time.perf_counter()
    result = BlochSimulator().simulate_sequence(program, phantom, spoiler_mode="gradient")
    return {"seconds": time.perf_counter() - start, "peak": float(np.abs(result.signal).max() / t1.size)}


timed(tuple(task["warm_up"]))
print(json.dumps(timed(tuple(task["shape"]))))
