import re
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from engines.bench import MATRIX, TENSOR, boxes, hard, listen, lobe, run, samples, spin_echo, timeline, wait
from numpy.testing import assert_allclose, assert_array_equal

from seqsim.core.errors import InputError, SeqsimWarning
from seqsim.engines.bloch import simulate_bloch
from seqsim.engines.bloch.budget import spin_count
from seqsim.engines.job import Job

CRUSHED, B = spin_echo((2e6, -1.5e6, 1e6), degrees=120)
ECHO = 0.75 * np.exp(-(B * MATRIX).sum())
TISSUE = boxes(tensor=TENSOR)


@pytest.mark.slow
def test_a_seed_fixes_every_bit_on_any_executor():
    blocks = [*CRUSHED, wait(0.1)] * 70
    voxels = boxes(tensor=TENSOR, r1=10, r2=10, r2_prime=5)
    signal, report = run(blocks, voxels, 8003, coils=2)
    for executor in (
        ThreadPoolExecutor(1),
        ThreadPoolExecutor(5),
        ProcessPoolExecutor(1, get_context("spawn")),
    ):
        with executor:
            again, same = run(blocks, voxels, 8003, coils=2, executor=executor)
        assert_array_equal(again, signal)
        assert same == report
    assert report.spins == 8003
    assert (run(blocks, voxels, 8003, coils=2, seed=1)[0] != signal).all()


@pytest.mark.slow
def test_the_mean_is_unbiased_and_the_stated_error_is_the_true_one():
    runs = [run(CRUSHED, TISSUE, 8192, seed=seed) for seed in range(100)]
    errors = np.array([signal.item() for signal, _ in runs]) - ECHO
    stated = np.sqrt(np.mean([report.error**2 for _, report in runs]))
    assert_allclose(np.sqrt(np.mean(abs(errors) ** 2)), stated, rtol=0.2)
    assert abs(errors.mean()) < 3 * stated / 10


def test_faint_spins_are_thinned_without_bias():
    voxels = boxes(index=[(0, 0, 0), (1, 0, 0)], b1=[0.002, 0.006])
    assert_allclose(samples([hard(90), listen()], voxels, 2**15), 0.008 * np.pi / 2, rtol=2e-3)


def test_too_few_spins_warn_and_name_a_count_that_does():
    with pytest.warns(SeqsimWarning, match="false echoes") as caught:
        run(CRUSHED, TISSUE, 200)
    enough = int(re.search(r"About ([\d,]+) spins", str(caught[0].message))[1].replace(",", ""))
    signal, report = run(CRUSHED, TISSUE, enough)
    assert report.relative_error < 0.015
    assert_allclose(signal, ECHO, rtol=0.03)


def test_a_spoiler_leaves_no_false_echo_at_the_default_count():
    assert abs(samples([hard(90), lobe((0, 0, 1e6), 8e-3), listen()], boxes(), None)) < 1e-4


def test_the_default_count_grows_with_the_gradient_moment():
    voxels = boxes(index=list(np.ndindex(100, 100, 1)))
    jobs = (Job(timeline(hard(90), lobe((g, 0, 0), 1e-2), listen()), voxels) for g in (1e3, 1e6, 4e6))
    assert [spin_count(job, None) for job in jobs] == [2**18, 40 * 10**4, 160 * 10**4]


@pytest.mark.parametrize(
    ("shots", "spins", "message"),
    [(1, 10**12, "GB of memory"), (10**5, 10**6, "hours"), (1, 3, "at least 8")],
)
def test_an_impossible_job_is_refused(shots, spins, message):
    job = Job(timeline(*[hard(90), listen(10**6)] * shots), boxes())
    with pytest.raises(InputError, match=message) as caught:
        simulate_bloch(job, None, spins)
    assert "--spins" in str(caught.value)


def test_sequences_without_samples_or_pulses_give_nothing():
    assert run([hard(90)], boxes())[0].size == 0
    signal, report = run([listen(4)], boxes())
    assert_array_equal(signal, np.zeros((1, 4)))
    assert report.relative_error == 0


@pytest.mark.slow
def test_memory_does_not_grow_with_the_sequence():
    class Discard:
        def add(self, start, data):
            pass

    def peak(shots):
        job = Job(timeline(*[hard(10), listen(2**10, 1e-6)] * shots), boxes(), coils=64)
        tracemalloc.start()
        with pytest.warns(SeqsimWarning, match="With 8 spins"):
            simulate_bloch(job, Discard(), 8)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(48) < 1.3 * peak(12)
