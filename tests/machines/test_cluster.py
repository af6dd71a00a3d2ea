"""A Dask cluster that loses its workers or its scheduler. Each is started here, on 127.0.0.1."""

import logging
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest

import seqsim
from seqsim.core.cluster import WAIT_VARIABLE, allowed_wait
from seqsim.core.parallel import map_units

PROTOCOL = """
kind = "se-epi"
phantom = "water"
scanner = {preset = "siemens-prisma"}
geometry = {fov_mm = [192, 192], matrix = [32, 32], slice_thickness_mm = 5}
diffusion = {b_s_mm2 = [500], scheme = "6v"}
timing = {tr_ms = 4000}
"""


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **options) as started:
        yield started


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster.scheduler_address, timeout=2, set_as_default=False) as connected:
        yield connected


@contextmanager
def when_it_says(words, action):
    """Act as a user who reads the messages. Gives the list of them."""
    lines = []

    class Reader(logging.Handler):
        def emit(self, record):
            lines.append(record.getMessage())
            if words in lines[-1]:
                action()

    logging.getLogger("seqsim").addHandler(reader := Reader())
    try:
        yield lines
    finally:
        logging.getLogger("seqsim").removeHandler(reader)


def magnitudes(executor, count=3):
    return map_units(abs, range(0, -count, -1), count, "", executor)


@pytest.mark.parametrize("text", ["soon", "-1", "nan", "10 min"])
def test_a_wait_that_is_no_time_is_refused(monkeypatch, text):
    monkeypatch.setenv(WAIT_VARIABLE, text)
    with pytest.raises(seqsim.InputError, match=f"{WAIT_VARIABLE} is '{text}'"):
        allowed_wait()


@pytest.mark.slow
def test_the_work_goes_on_when_workers_arrive(cluster, client):
    with when_it_says("no workers", lambda: cluster.scale(1)) as lines:
        assert list(magnitudes(client.get_executor())) == [0, 1, 2]
    assert "has no workers. Waiting for up to 120 s" in lines[0]
    assert len(lines) == 2 and "Going on" in lines[1]


@pytest.mark.slow
@pytest.mark.parametrize("given", ["executor", "client"])
def test_the_work_is_given_up_when_all_workers_have_left(cluster, client, monkeypatch, given):
    cluster.scale(1)
    client.wait_for_workers(1)
    monkeypatch.setenv(WAIT_VARIABLE, "1")
    results = magnitudes(client if given == "client" else client.get_executor(), 70)
    assert next(results) == 0
    cluster.scale(0)
    cluster.sync(cluster._correct_state)
    with pytest.raises(seqsim.SeqsimError, match="still has no workers after 1 s"):
        list(results)


@pytest.mark.slow
def test_an_error_of_the_work_stays_what_it_is(cluster, client):
    cluster.scale(1)
    with pytest.raises(ValueError, match="invalid literal"):
        list(map_units(int, ["x"], 1, "", client.get_executor()))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["no workers", "scheduler closes"])
def test_a_command_ends_with_one_line_and_writes_nothing(cluster, tmp_path, monkeypatch, fault):
    (tmp_path / "small.toml").write_text(PROTOCOL)
    monkeypatch.setenv(WAIT_VARIABLE, "1" if fault == "no workers" else "inf")
    command = [sys.executable, "-m", "seqsim", "run", "small.toml", "--scheduler", cluster.scheduler_address]
    lines = []
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        (guard := threading.Timer(600, process.kill)).start()
        for line in process.stderr:
            lines += [line] * (" ..." not in line)
            if "Waiting" in line and fault == "scheduler closes":
                cluster.close()
        guard.cancel()
    assert process.returncode == 1
    assert len(lines) == 2 and "has no workers. Waiting" in lines[0], lines
    assert lines[1].startswith("error: The Dask cluster at tcp://127.0.0.1")
    assert ("after 1 s" if fault == "no workers" else "is gone") in lines[1]
    assert [path.name for path in tmp_path.iterdir()] == ["small.toml"]
