"""The command line tells what is going on, in a log and on a terminal."""

import os
import pty
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from seqsim.cli import console
from seqsim.core.arrays import compiled
from seqsim.core.progress import COMPILING, listening, track, working_on


def test_loading_is_announced_before_any_library_loads():
    command = [sys.executable, "-X", "importtime", "-m", "seqsim", "list"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    before, mark, after = done.stderr.partition("Loading ...\n")
    assert mark and "Loading" not in done.stdout
    assert "cyclopts" in after
    assert not any(name in before for name in ("cyclopts", "numpy", "rich"))


def test_compiling_in_a_worker_thread_is_announced_once(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def successor(x):
        return x + 1

    kernel = compiled()(successor)
    with console.reporting(), ThreadPoolExecutor(1) as pool:
        assert list(pool.map(kernel, [1, 1.5])) == [2, 2.5]
    assert capsys.readouterr().err.splitlines().count(f"{COMPILING} ...") == 1
    with console.reporting():
        compiled()(successor)(1)  # from the cache
    assert capsys.readouterr().err == ""


def test_a_log_is_reminded_of_the_innermost_stage_that_still_runs(capsys, monkeypatch):
    monkeypatch.setattr(console, "_REMINDER", 1e4)  # only when asked
    with closing(console._PipeDisplay()) as lines, listening(lines), working_on("Running"):
        with working_on("Designing"), suppress(KeyError), working_on("Failing"):
            raise KeyError
        lines.remind()
        for step in track(range(4), "Simulating", 4):
            if step == 3:
                lines.remind()
    assert not lines.stages
    said = [line.split(",")[0] for line in capsys.readouterr().err.splitlines()]
    assert said[:3] == ["Running ...", "Designing ...", "Failing ..."]
    assert said[3].startswith("Running ... ")
    assert said[4:] == ["Simulating ...", "Simulating ... 75%"]


@pytest.mark.slow
def test_design_and_inspect_name_their_stages(cli):
    said = cli("design", "epi-2t", "-o", "out").err
    assert said.index("Designing ...") < said.index("Writing ...") < said.index("Wrote")
    result = cli("inspect", "out/sequence.seq")
    assert "Inspecting ..." in result.err and "Inspecting" not in result.out


@pytest.mark.parametrize("terminal", ["xterm", "dumb"])
@pytest.mark.slow
def test_a_terminal_shows_the_stage_and_then_the_result(terminal):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "seqsim", "scheme", "icosahedral-6"]
    shown = b""
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": terminal}
    ) as child:
        os.close(theirs)
        with suppress(OSError), os.fdopen(ours, "rb", 0) as screen:  # Linux ends it with an error
            while chunk := screen.read(4096):
                shown += chunk
    assert child.returncode == 0, shown
    assert shown.startswith(b"Loading ...")
    assert 0 < shown.rindex(b"Making the scheme") < shown.index(b"unweighted")
    assert (b"\x1b[" in shown) == (terminal == "xterm")
