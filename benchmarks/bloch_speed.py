"""The Bloch engine beside blochsimulator on one shot, and beside version 1 on an image.

For the shot, each has the same spins and all cores, warms up on a few spins, and is timed once. Every spin
lies in the slice, so that neither can skip any. Only ours has diffusion to simulate.
"""

import json
import math
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import seqsim
from benchmarks.bloch_image import simulated
from benchmarks.released import ROOT, fresh
from benchmarks.timing import Rows
from seqsim.core.signal import Signal
from seqsim.engines.bloch import simulate_bloch
from seqsim.engines.job import Job
from seqsim.formats.pulseq.write import seq_bytes
from seqsim.hardware.scanner import Scanner
from seqsim.phantom.voxels import Conditions, Voxels
from seqsim.timeline import ADC, RF, Block, Gradient, RFShape, Timeline

SLAB = {"shape": (96, 96, 8), "extent": (0.12, 0.12, 0.002), "t1": 1.0, "t2": 0.1}
SPINS, MATRIX, FOV = 96 * 96 * 8, 96, 0.24
WARM_UP = (32, 32, 8)
RAMP = 100_000  # ticks


def measure(peer_python: Path) -> Rows:
    return _beside_the_peer(peer_python) + _beside_version_1()


def _beside_version_1() -> Rows:
    """One 96 × 96 slice of the brain in seven volumes. An image's variance is in proportion to a sample's."""
    seven = {"geometry.slices": 1, "diffusion.scheme": "6v", "diffusion.b0_volumes": 1}
    with tempfile.TemporaryDirectory() as folder:
        seqsim.design("brain-dti", overrides=seven).save(folder)
        files = str(Path(folder, "sequence.seq")), str(ROOT / "phantoms" / "brain.toml")
        old_time, old_error, old = fresh(simulated, *files, 1, version_1=True)
        new_time, new_error, new = fresh(simulated, *files, 2)
    scatter = np.sqrt(((np.array(old) - new) ** 2).sum(axis=0).mean()) / math.hypot(old_error, new_error)
    quieter = (old_error / new_error) ** 2
    return [
        ("Bloch engine, a slice in seven volumes: version 1's time / ours", old_time / new_time, ""),
        ("Its time × variance / ours", old_time / new_time * quieter, ">= 3"),
        ("The difference of the two signals / their stated errors, RMS", float(scatter), "<= 1.1"),
    ]


def _beside_the_peer(peer_python: Path) -> Rows:
    timeline = _shot()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shot.seq")
        path.write_bytes(seq_bytes(timeline, Scanner(3.0, 0.08, 400)))
        script = Path(__file__).parent / "peers" / "run_blochsimulator.py"
        command = [str(peer_python), str(script), json.dumps(SLAB | {"seq": str(path), "warm_up": WARM_UP})]
        peer = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])
    _ours(timeline, math.prod(WARM_UP))
    seconds, peak = _ours(timeline, SPINS)
    if abs(peak / peer["peak"] - 1) > 0.01:
        raise RuntimeError("The two echoes disagree, so their times cannot be compared.")
    what = "Bloch engine, 96 × 96 EPI shot: our spin-samples a second / blochsimulator's"
    return [(what, peer["seconds"] / seconds, ">= 100")]


def _ours(timeline: Timeline, spins: int) -> tuple[float, float]:
    """Seconds, and the strongest sample over the slab's volume."""
    values = {
        "pd": 1,
        "r1": 1 / SLAB["t1"],
        "r2": 1 / SLAB["t2"],
        "b1": 1,
        "r2_prime": 0,
        "b0": 0,
        "shift": 0,
    }
    tissue = {name: np.array([value], float) for name, value in values.items()}
    tissue["tensor"] = np.array([[1.5, 0.5, 0.4, 0.2, 0, 0]]) * 1e-9
    slab = Voxels(
        np.zeros(3), np.array(SLAB["extent"]), np.zeros((1, 3), int), conditions=Conditions(), **tissue
    )
    signal, start = Signal(1, MATRIX**2), time.perf_counter()
    simulate_bloch(Job(timeline, slab), signal, spins)
    return time.perf_counter() - start, float(np.abs(signal.read()).max() / slab.box_mm3)


def _shot() -> Timeline:
    """Sinc pulses of 2 ms for a slice of 5 mm, and lines of 0.68 ms."""
    t = (np.arange(2000) + 0.5) / 2000 - 0.5
    shape = RFShape((np.sinc(4 * t) * np.cos(np.pi * t) ** 2).astype(complex), 1000, 1_000_000)
    select, flat = Gradient.trapezoid(4e5, RAMP, shape.duration, RAMP), MATRIX * 5000
    read = Gradient.trapezoid(1 / (FOV * 5e-6), RAMP, flat, RAMP)
    excite, refocus = (
        Block(select.end, RF(shape, turn / shape.area, RAMP), gz=select) for turn in (0.25, 0.5)
    )
    rewind = _lobe(read.area / 2 + 0.5 / FOV, 1_000_000), _lobe(MATRIX / 2 / FOV, 1_000_000)
    prepare = Block(1_200_000, None, *rewind, _lobe(-select.area / 2, 1_000_000))
    back = Gradient.trapezoid(-read.amplitude, RAMP, flat, RAMP)
    lines = [Block(read.end, gx=g, adc=ADC(MATRIX, 5000, RAMP)) for g in (read, back)]
    blocks = excite, prepare, Block(40_000_000), refocus, *lines, Block(2 * RAMP, gy=_lobe(1 / FOV, 0))
    return Timeline(blocks, np.array([0, 1, 2, 3, *[4, 6, 5, 6] * (MATRIX // 2)]))


def _lobe(area: float, flat: int) -> Gradient:
    return Gradient.trapezoid(area / Gradient.trapezoid(1, RAMP, flat, RAMP).area, RAMP, flat, RAMP)
