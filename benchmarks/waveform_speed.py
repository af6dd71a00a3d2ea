"""The optimizer between ideal pulses: its TE and time beside GrOpt's, and its b beside NOW's waveforms."""

import json
import subprocess
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.timing import Rows, best_of
from seqsim.core.units import GAMMA, MS, MT_M, S_MM2
from seqsim.optimizer.problem import Demands, Limits, NerveFilters
from seqsim.optimizer.shortest import WaveformSearch

PEER = Path(__file__).parent / "peers" / "run_gropt.py"
RASTER, GRADIENT, B = 1e-5, 80 * MT_M, 1000
EXCITATION, REFOCUSING, READOUT = 3 * MS, 5 * MS, 16 * MS
SAFE = {"tau1": 1.5 * MS, "tau2": 2.5 * MS, "tau3": 0.15 * MS, "a1": 0.55, "a2": 0.15, "a3": 0.30}
SAFE |= {"g_scale": 0.31, "stim_limit": 15.0}
EDDY = 60 * MS


class Case(NamedTuple):
    slew: float = 200
    pns: bool = False
    eddy: bool = False
    concomitant: bool = False


CASES = {
    "plain": Case(),
    "slew 100": Case(slew=100),
    "PNS": Case(pns=True),
    "eddy": Case(eddy=True),
    "PNS + eddy": Case(pns=True, eddy=True),
    "concomitant": Case(concomitant=True),
}

# Name: b-delta, the two parts and their pause in ms, mT/m, T/m/s, whether each axis has the amplitude, and b.
# NOW limits the slew rate on each axis. The first four are from Szczepankiewicz, Westin and Nilsson 2019,
# and the others from version 1.16 of the FWF sequence, whose spherical waveform reaches 81.1 mT/m.
PUBLISHED = {
    "linear": (1, (19.90, 7.65, 14.54), 80, 100, False, 1999.5),
    "planar": (-0.5, (28.32, 8.20, 23.10), 80, 100, False, 1999.2),
    "spherical": (0, (34.36, 8.14, 29.84), 80, 100, False, 1998.3),
    "spherical, each axis at its limit": (0, (26.65, 7.77, 21.10), 80, 100, True, 1998.8),
    "planar, FWF": (-0.5, (36.48, 8.36, 31.16), 80, 40, False, 4401.8),
    "spherical, FWF": (0, (36.48, 8.36, 31.16), 81.1, 40, False, 2306),
}


def measure(peer_python: Path) -> Rows:
    problems = list(product(CASES, range(3)))
    tasks = [_for_the_peer(CASES[name], moments) for name, moments in problems]
    done = subprocess.run([peer_python, PEER, json.dumps(tasks)], capture_output=True, text=True, check=True)
    rows: Rows = []
    for (name, moments), theirs in zip(problems, json.loads(done.stdout.splitlines()[-1]), strict=True):
        seconds, te = best_of(partial(shortest_te, CASES[name], moments), 1, warm=not rows)
        what = f"{name}, M{moments} null"
        rows.append((f"{what}: GrOpt's TE less our {te / MS:.2f} ms", (theirs["te"] - te) / MS, ">= 0"))
        rows.append((f"{what}: GrOpt's time / ours", theirs["seconds"] / seconds, ">= 5" * CASES[name].pns))
    for name, (*problem, published) in PUBLISHED.items():
        rows.append((f"Our b / NOW's: {name}", highest_b(*problem) / published, ">= 0.99"))
    return rows


def shortest_te(case: Case, moments: int) -> float:
    def windows(steps: int) -> list[tuple[float, float, int]]:
        half = steps * RASTER
        return [(EXCITATION, half - REFOCUSING / 2, 1), (half + REFOCUSING / 2, 2 * half - READOUT, -1)]

    scale = SAFE["g_scale"] / SAFE["stim_limit"] * GRADIENT
    first, second, third = ((SAFE[f"tau{n}"], SAFE[f"a{n}"] * scale) for n in (1, 2, 3))
    filters = NerveFilters(((first,), (third,)), (second,)) if case.pns else None
    search = WaveformSearch(
        windows,
        range(round((READOUT + REFOCUSING / 2) / RASTER), 100_000),
        Demands(1, moments, (EDDY,) * case.eddy, case.concomitant),
        Limits(GRADIENT / case.slew, RASTER, pns=filters),
        B * S_MM2 / (GAMMA * GRADIENT) ** 2,
    )
    return 2 * RASTER * search.shortest(search.rough()).te


def highest_b(b_delta: float, times: tuple[float, ...], mT_m: float, slew: float, each_axis: bool) -> float:
    first, paused, end = np.cumsum(times) * MS
    demands = Demands(b_delta, concomitant=True)
    axes = np.eye(len(demands.axes))
    limits = Limits(mT_m * MT_M / slew, RASTER, axes if each_axis else None, axes)
    search = WaveformSearch(lambda _: [(0, first, 1), (paused, end, -1)], range(1), demands, limits, 1.0)
    return search.at(0).b * (GAMMA * mT_m * MT_M) ** 2 / S_MM2


def _for_the_peer(case: Case, moments: int) -> dict:
    return {
        "TE": 60 * MS,
        "T_90": EXCITATION,
        "T_180": REFOCUSING,
        "T_readout": READOUT,
        "dt": 0.1 * MS,
        "gmax": GRADIENT,
        "smax": case.slew,
        "MMT": moments,
        "bvalue": B,
        "concomitant": case.concomitant,
        "eddy_lam": EDDY if case.eddy else None,
        "safe": SAFE if case.pns else None,
    }
