"""The analytic engine beside MRzeroCore and a direct sum. Both are timed warm, as the best of three."""

import json
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import seqsim
from benchmarks.timing import Rows, best_of
from seqsim.core.signal import Signal
from seqsim.designer.gradients import GradientLimits, pause
from seqsim.designer.pulses import hard_pulse
from seqsim.engines.analytic import simulate_analytic
from seqsim.engines.job import Job
from seqsim.formats.pulseq.read import parse_seq
from seqsim.formats.pulseq.write import seq_bytes
from seqsim.phantom.voxels import Voxels
from seqsim.timeline import Timeline

PEER = Path(__file__).parent / "peers" / "run_mrzero.py"
SCAN, FEW = 65, 3
"""Shots."""
PROTOCOL = {
    "kind": "se-epi",
    "scanner": {"preset": "siemens-prisma", "pulseq_version": "1.4.1"},
    "geometry": {"fov_mm": 240, "matrix": 96, "slice_thickness_mm": 2.5},
    "diffusion": {"b_s_mm2": 1000, "scheme": f"energy-{SCAN - 1}"},
    "readout": {"echo_spacing_ms": 0.8, "fat_saturation": False, "reference_lines": False},
    "timing": {"tr_ms": 6000},
}


def measure(peer_python: Path) -> Rows:
    design, voxels = seqsim.design(PROTOCOL), _disc()
    scan, few = _hard_pulse_file(design, SCAN), _hard_pulse_file(design, FEW)
    whole, signal = best_of(lambda: _simulated(scan, voxels), warm=True)
    short, _ = best_of(lambda: _simulated(few, voxels), warm=True)
    theirs, their_signal = _peer(peer_python, few, voxels)
    shots = signal.reshape(SCAN, -1)
    exact = _direct_sum(parse_seq(few, "benchmark").timeline, voxels)
    difference = np.abs(np.abs(their_signal) - np.abs(shots[:FEW].ravel()))
    error = np.linalg.norm(shots[0] - exact) / np.linalg.norm(exact)
    return [
        ("Analytic engine, a 96 × 96 shot of a 65-volume scan with a field map: ms", 1e3 * whole / SCAN, ""),
        ("MRzeroCore's time for a shot / ours in that scan", (theirs / FEW) / (whole / SCAN), ">= 1500"),
        ("The same at equal shots, three each", theirs / short, ">= 400"),
        ("Our error against the direct sum, RMS", error, "<= 1e-3"),
        (
            "Largest difference from MRzeroCore, of the peak",
            difference.max() / np.abs(signal).max(),
            "<= 0.01",
        ),
    ]


def _disc() -> Voxels:
    """5,025 isotropic voxels in a field of ±50 Hz."""
    index = np.argwhere(np.hypot(*(np.indices((96, 96)) - 48)) <= 40)
    x, y = (index.T - 48) / 40
    ones = np.ones(len(index))
    return Voxels(
        np.array([-0.12, -0.12, 0]),
        np.full(3, 2.5e-3),
        np.c_[index, 0 * index[:, 0]],
        pd=0.8 + 0.2 * np.cos(5 * x),
        r1=ones,
        r2=1 / (0.09 + 0.02 * y),
        r2_prime=0 * ones,
        b0=50 * np.sin(2 * x + 1.5 * y),
        b1=ones,
        shift=0 * ones,
        tensor=np.outer(1e-9 + 0.2e-9 * x, [1, 1, 1, 0, 0, 0]),
    )


def _hard_pulse_file(design: seqsim.Design, shots: int) -> bytes:
    """The design's shots with short hard pulses, which MRzeroCore plays as we do. They start relaxed."""
    # The preset's B1 limit would stretch the pulses, and both references take them as instants.
    solution, scanner = design._solution, replace(design._source.scanner, max_b1=None)
    blocks = []
    for amplitudes in solution.amplitudes[:shots]:
        for block in solution.shot.timeline(solution.timing, amplitudes).blocks:
            if block.rf:
                flip = np.pi if block.rf.use == "refocusing" else np.pi / 2
                hard = hard_pulse(GradientLimits.of(scanner), flip, 20e-6, block.rf.use).block.rf
                block = replace(block, rf=replace(hard, delay=block.rf.centre - hard.shape.centre))
            blocks.append(replace(block, gz=None) if block.gx is None else replace(block, labels=()))
        blocks += pause(20_000_000_000)
    unique = list(dict.fromkeys(blocks))
    order = np.array([unique.index(block) for block in blocks])
    return seq_bytes(Timeline(tuple(unique), order, version="1.4.1"), scanner)


def _simulated(file: bytes, voxels: Voxels) -> np.ndarray:
    """From the file's text, so that reading and all set-up count."""
    timeline = parse_seq(file, "benchmark").timeline
    signal = Signal(1, int(timeline.adcs.offsets[-1]))
    simulate_analytic(Job(timeline, voxels), signal)
    return signal.read()[0]


def _peer(python: Path, file: bytes, voxels: Voxels) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "shots.seq").write_bytes(file)
        keys = {name: getattr(voxels, name) for name in ("pd", "r1", "r2", "b0", "size")}
        np.savez(Path(folder, "voxels.npz"), centres=voxels.centres, diffusivity=voxels.tensor[:, 0], **keys)
        done = subprocess.run([python, PEER, folder], capture_output=True, text=True, check=True)
        return json.loads(done.stdout.splitlines()[-1])["seconds"], np.load(
            Path(folder, "signal.npy")
        ) * voxels.box_mm3


def _direct_sum(timeline: Timeline, voxels: Voxels) -> np.ndarray:
    """The unweighted shot, whose b is that of the crushers and the echo train."""
    before, after = (timeline.spans.items[n] for n in timeline.spans.ids[1:3])
    half, t = before.duration * 1e-9, after.sample_times
    early, late = before.gradients.moments(np.array([half])), after.gradients.moments(t)
    k, undone = late.q - early.q, early.q[0]
    rate = voxels.r2 + 2j * np.pi * voxels.b0
    start = voxels.pd * voxels.box_mm3 * np.exp(-rate.conj() * half)
    squares = np.trace(early.second + late.second, axis1=1, axis2=2)
    b = (2 * np.pi) ** 2 * (squares - 2 * late.first @ undone + undone @ undone * t)
    parts = []
    for rows in np.array_split(np.arange(len(t)), 20):
        decay = np.outer(t[rows], rate) + np.outer(b[rows], voxels.tensor[:, 0])
        parts.append(np.exp(-2j * np.pi * k[rows] @ voxels.centres.T - decay) @ start)
    return np.concatenate(parts) * np.sinc(k * voxels.size).prod(axis=1)
