import numpy as np
import pytest
from engines.bench import (
    HEAD,
    MATRIX,
    RAMP,
    TENSOR,
    Analytic,
    b_matrix,
    boxes,
    hard,
    listen,
    lobe,
    point,
    samples,
    spin_echo,
    wait,
)
from numpy.testing import assert_allclose

from seqsim.hardware.coils import CoilArray

DIFFUSING = (2e6, -1.5e6, 1e6)  # Hz/m


def test_fid_follows_the_sign_convention(engine):
    blocks = [hard(90, phase=0.4), listen(600, 1e-4, phase=1.1, frequency=15.0)]
    t = (np.arange(600) + 0.5) * 1e-4
    expected = 0.8 * np.exp(-20 * t - 2j * np.pi * (40 - 15) * t + 1j * (1.1 - 0.4))
    engine.assert_close(engine.samples(blocks, boxes(pd=0.8, r2=20, b0=40)), expected, atol=3e-5)


def test_rows_that_share_a_box_add(engine):
    voxels = boxes(index=[(0, 0, 0)] * 3, pd=[0.3, 0, 0.6], r2=[100, 1, 10])
    t = (np.arange(10) + 0.5) * 5e-3
    expected = 0.3 * np.exp(-100 * t) + 0.6 * np.exp(-10 * t)
    engine.assert_close(engine.samples([hard(90), listen(10, 5e-3)], voxels, 8000), expected, atol=1e-3)


def test_a_readout_gives_the_transform_of_a_box_for_each_coil(engine):
    centre = (0.03, -0.02, 0)
    blocks = [hard(90), lobe((4e5, 2e5, 0), 6.4e-3 + RAMP, samples=64, frequency=7000.0)]
    k = np.outer((np.arange(64) + 0.5) * 1e-4 + RAMP / 2, (4e5, 2e5, 0))
    expected = np.sinc(k * 1e-3).prod(axis=1) * np.exp(-2j * np.pi * k @ centre)
    expected *= np.exp(2j * np.pi * 7000 * (np.arange(64) + 0.5) * 1e-4)
    weights = CoilArray(4, HEAD).sensitivities(np.array([centre]))
    signal = engine.signal(blocks, boxes(centre), 2**15, coils=4, bounds=HEAD)
    engine.assert_close(signal, weights * expected, atol=3e-3)


def test_inversion_recovery(engine):
    signal = engine.samples([hard(180), wait(0.3), hard(90), listen()], boxes(r1=1.25, r2=100))
    engine.assert_close(signal, 1 - 2 * np.exp(-0.3 * 1.25), atol=1e-5)


@pytest.mark.slow
def test_dummy_shots_reach_the_ernst_steady_state(engine):
    blocks = [hard(30), wait(0.05)] * 300 + [hard(30), listen()]
    e1, angle = np.exp(-0.05), np.radians(30)
    expected = np.sin(angle) * (1 - e1) / (1 - e1 * np.cos(angle))
    engine.assert_close(engine.samples(blocks, boxes(r1=1, r2=500)), expected, rtol=1e-4)


def test_t2_prime_decays_and_refocuses(engine):
    blocks = [hard(90), wait(0.02), hard(180), listen(40, 1e-3)]
    t = (np.arange(40) + 0.5) * 1e-3
    expected = -np.exp(-10 * (0.02 + t) - 60 * np.abs(t - 0.02))
    engine.assert_close(engine.samples(blocks, boxes(r2=10, r2_prime=60), 2**16), expected, atol=4e-3)


@pytest.mark.parametrize("amplitudes", [DIFFUSING, (0, 2e6, 2e6), (2e6, 0, -2e6)])
def test_spin_echo_decays_by_the_tensor(engine, amplitudes):
    blocks, b = spin_echo(amplitudes, 14e-3)
    expected = np.exp(-(b * MATRIX).sum())
    assert 0.1 < expected < 0.6
    engine.assert_close(
        engine.samples(blocks, boxes((0.1, 0.05, 0), tensor=TENSOR), 2**15), expected, rtol=3e-3
    )


def test_a_stick_does_not_diffuse_across_itself(engine):
    stick = np.array([1, 1, 0, 1, 0, 0]) * 1e-9
    engine.assert_close(engine.samples(spin_echo((3e6, -3e6, 3e6))[0], boxes(tensor=stick)), 1, atol=1e-4)


def test_crushers_leave_only_the_echo_of_an_imperfect_pulse(engine):
    blocks, b = spin_echo(DIFFUSING, degrees=120)
    signal = engine.samples(blocks, boxes(tensor=TENSOR), 2**17)
    engine.assert_close(signal, np.sin(np.radians(60)) ** 2 * np.exp(-(b * MATRIX).sum()), rtol=0.01)


def test_stimulated_echo_diffuses_while_it_is_stored(engine):
    pulse, mixing = lobe(DIFFUSING, 3e-3), 0.2
    blocks = [hard(90), pulse, hard(90), wait(mixing), hard(90), pulse, listen()]
    b = b_matrix(DIFFUSING, 3e-3, mixing + 3e-3 + RAMP)
    expected = -0.5 * np.exp(-(b * MATRIX).sum() - mixing - 50 * 2 * (3e-3 + RAMP))
    engine.assert_close(engine.samples(blocks, boxes(r1=1, r2=50, tensor=TENSOR), 2**18), expected, rtol=0.01)


def test_a_pathway_diffuses_during_a_readout():
    """By ∫q², where q is the area so far. Two tensors make the engine cut the readout into stretches."""
    blocks = [hard(90), lobe((3e6, 0, 0), 0.02 + RAMP, samples=200)]
    t = (np.arange(200) + 0.5) * 1e-4 + RAMP / 2
    b = (2 * np.pi * 3e6) ** 2 * (t**3 / 3 + RAMP**3 / 120)
    voxels = point(index=[(0, 0, 0)] * 2, tensor=np.array([TENSOR, TENSOR / 5]))
    expected = np.exp(-b * TENSOR[0]) + np.exp(-b * TENSOR[0] / 5)
    assert_allclose(Analytic().samples(blocks, voxels), expected, atol=2e-3)


def test_spins_from_a_point_diffuse_during_a_readout():
    blocks = [hard(90), lobe((3e6, 0, 0), 0.02 + RAMP, samples=200)]
    t = (np.arange(200) + 0.5) * 1e-4 + RAMP / 2
    flat, ramp = (t - RAMP / 2) ** 3 / 3, t**2 * RAMP - t * RAMP**2 / 3 + RAMP**3 / 20
    expected = np.exp(-((2 * np.pi * 3e6) ** 2) * TENSOR[0] * (flat + ramp))
    assert_allclose(samples(blocks, point(tensor=TENSOR)), expected, atol=3e-4)


def test_echo_trains_of_a_long_scan_keep_their_coherence(engine):
    crusher = lobe((0, 0, 1e6), 1e-3)
    train = [hard(90), *[crusher, hard(180, np.pi / 2), crusher, listen()] * 3, wait(5.0)]
    signal = engine.samples(train * 20, boxes(r1=5, r2=20, tensor=TENSOR), 1024).reshape(20, 3)
    engine.assert_close(signal, np.tile(np.exp(-20 * 2.2e-3 * np.arange(1, 4)), (20, 1)), rtol=2e-3)


def test_a_long_scan_does_not_dissolve_the_object():
    shot = [hard(90), lobe((1e5, 0, 0), 1e-3), listen(), wait(5.0)]
    signal = samples(shot * 100, boxes(r1=5, r2=20, tensor=np.array([3, 3, 3, 0, 0, 0]) * 1e-9), 4096)
    # Free to wander for 500 s, the spins would lose 45% at this k.
    assert_allclose(signal, np.sinc(0.1) * np.exp(-20 * 1.1e-3), rtol=0.02)
