"""Input past a limit is refused by a process that may not take 3 GB."""

import json
import os
import re
import subprocess
import sys

import pytest
from samples import phantom, protocol, write

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")

CAPPED = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30,) * 2)
from seqsim.cli import main
for arguments in json.load(sys.stdin):
    with contextlib.redirect_stderr(io.StringIO()) as message:
        status = main(arguments)
    print(json.dumps([status, " ".join(message.getvalue().split())]))
"""
HEAD = "[VERSION]\nmajor 1\nminor 4\n[BLOCKS]\n1 100 1 0 0 0 0 0\n2 100000 0 0 0 0 1 0\n"
PULSE = "[RF]\n1 2500 1 0 0 0 0 0\n"


def shape(number, samples):
    return f"shape_id {number}\nnum_samples {samples}\n1\n0\n0\n{samples - 3}\n"


def sequence(samples=10, shapes=(100,), more_blocks=""):
    listed = "".join(shape(number + 1, count) for number, count in enumerate(shapes))
    return f"{HEAD}{more_blocks}{PULSE}[ADC]\n1 {samples} 100 0 0 0\n[SHAPES]\n{listed}"


def aperiodic_train(pulses=40):
    """No two pathways merge, since no two gradients are alike."""
    blocks = "".join(f"1 100 1 0 0 0 0 0\n1 5 0 {n + 1} 0 0 1 0\n" for n in range(pulses))
    lobes = "".join(f"{n + 1} {1e5 * (n + 2) ** 0.5:.6g} 10 20 10 0\n" for n in range(pulses))
    return sequence().replace("1 100 1 0 0 0 0 0\n", blocks) + f"[TRAP]\n{lobes}"


SEQUENCES = {
    "shape": (sequence(shapes=[10**11]), r"line \d+: samples in one shape: 100,000,000,000 is more than"),
    "shapes": (sequence(shapes=[9 * 10**6] * 100), "samples in all shapes"),
    "adc": (sequence(samples=10**10), "samples in one ADC event"),
    "samples": (
        sequence(10**7, more_blocks="1 100 1 0 0 0 0 0\n1 100000 0 0 0 0 1 0\n" * 500),
        "amples.*limit",
    ),
    "blocks": (sequence(more_blocks="\n" * 20_000_001), r"lines in \[BLOCKS\].*limit of 20,000,000"),
    "pathways": (aperiodic_train(), "pathway states pass the limit|Kept: down to"),
}
RUNS = {
    "voxels": (protocol(), phantom() | {"voxel_mm": 0.01}, "voxels.*limit.*voxel_mm"),
    "memory": (protocol(), phantom() | {"voxel_mm": 0.115}, r"about [\d.]+ GB of memory.*voxel_mm"),
    "volumes": (protocol(diffusion={"repeats": 10_000}), phantom(), "volumes: 60,001 is more than"),
    "scan": (
        protocol(
            geometry={"slices": 1000},
            diffusion={"repeats": 1000},
            readout={"averages": 100},
            timing={"tr_ms": None},
        ),
        phantom(),
        r"about [\d.]+ GB of memory.*fewer slices",
    ),
}


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    small, commands = write(folder / "small.toml", phantom(t2_ms=1e4, t1_ms=1e4, tensor_mm2_s=0)).name, {}
    for name, (text, _) in SEQUENCES.items():
        (folder / f"{name}.seq").write_text(text)
        commands[name] = ["simulate", f"{name}.seq", "--phantom", small, "-o", name]
    for name, (scan, tissue, _) in RUNS.items():
        paths = write(folder / f"{name}.toml", scan), write(folder / f"{name}-phantom.toml", tissue)
        commands[name] = ["run", paths[0].name, "--phantom", paths[1].name, "-o", name]
    done = subprocess.run(
        [sys.executable, "-c", CAPPED],
        input=json.dumps([*commands.values()]),
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"},
        cwd=folder,
        capture_output=True,
        text=True,
        check=True,
        timeout=300,
    )
    return folder, dict(zip(commands, map(json.loads, done.stdout.splitlines()), strict=True))


@pytest.mark.slow
def test_each_limit_is_refused_by_name(answers):
    folder, said = answers
    for name, (*_, expected) in (SEQUENCES | RUNS).items():
        status, message = said[name]
        assert status == 2, (name, message)
        assert re.search(expected, message), (name, message)
        assert not (folder / name).exists()
