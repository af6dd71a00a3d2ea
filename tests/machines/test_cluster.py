"""A Dask cluster that loses its workers or its scheduler. Each is started here, on 127.0.0.1."""

import asyncio
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pytest
from local_cluster import ON_FREE_PORTS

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

    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **ON_FREE_PORTS) as started:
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


def leave_while_fetching(cluster, client, monkeypatch, fetched):
    """Have the only worker leave just before its first result is fetched, or just after."""
    gather = client._gather

    async def interrupted(tasks, **options):
        monkeypatch.setattr(client, "_gather", gather)
        results = await gather(tasks, **options) if fetched else None
        await asyncio.to_thread(cluster.scale, 0)
        while tasks[0].status != "lost":
            await asyncio.sleep(0.01)
        return results if fetched else await gather(tasks, **options)

    cluster.scale(1)
    monkeypatch.setattr(client, "_gather", interrupted)


@pytest.mark.slow
def test_a_result_counts_although_its_worker_has_just_left(cluster, client, monkeypatch):
    leave_while_fetching(cluster, client, monkeypatch, fetched=True)
    assert list(map_units(abs, [-7], 1, "", client.get_executor())) == [7]


@pytest.mark.slow
def test_a_lost_result_is_computed_again_and_may_then_fail(cluster, client, monkeypatch, tmp_path):
    leave_while_fetching(cluster, client, monkeypatch, fetched=False)
    with when_it_says("no workers", lambda: cluster.scale(1)), pytest.raises(FileExistsError):
        list(map_units(os.mkdir, [tmp_path / "once"], 1, "", client.get_executor()))


@pytest.mark.slow
def test_work_that_kills_its_workers_is_given_up():
    import dask
    from distributed import Client, LocalCluster

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=1, threads_per_worker=1, **ON_FREE_PORTS) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(seqsim.SeqsimError, match="lost several workers in turn"),
    ):
        list(map_units(os._exit, [1], 1, "", client))


def is_emptied(cluster):
    for _ in range(600):
        if not cluster.scheduler.tasks:
            return True
        time.sleep(0.1)
    return False


@pytest.mark.slow
def test_the_cluster_keeps_no_work_that_is_given_up_or_done(cluster, client, monkeypatch):
    monkeypatch.setenv(WAIT_VARIABLE, "1")
    with pytest.raises(seqsim.SeqsimError) as kept:  # its traceback holds on to the work
        list(magnitudes(client))
    assert "no workers" in str(kept.value) and is_emptied(cluster)
    monkeypatch.delenv(WAIT_VARIABLE)
    cluster.scale(1)
    results = magnitudes(client)
    assert next(results) == 0 and is_emptied(cluster)
    assert list(results) == [1, 2]


@pytest.mark.slow
def test_an_executors_options_choose_the_workers(cluster, client):
    from distributed import get_worker

    cluster.scale(2)
    client.wait_for_workers(2)
    chosen = max(client.nthreads())
    executor = client.get_executor(workers=[chosen])
    assert set(map_units(lambda _: get_worker().address, range(12), 12, "", executor)) == {chosen}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"resources": {"GPU": 1}}, {"workers": ["absent"]}])
def test_workers_that_may_not_take_the_work_do_not_count(cluster, client, monkeypatch, options):
    cluster.scale(1)
    client.wait_for_workers(1)
    monkeypatch.setenv(WAIT_VARIABLE, "1")
    with pytest.raises(seqsim.SeqsimError, match="still has no workers that fit the executor's options"):
        list(magnitudes(client.get_executor(**options)))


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
