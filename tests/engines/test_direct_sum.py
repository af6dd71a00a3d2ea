"""The matrix products and the NUFFT against a plain sum over voxels and samples."""

from dataclasses import replace

import numpy as np
import pytest
from engines.bench import HEAD, Analytic, b_matrix, boxes, hard, listen, lobe, sinc, wait
from samples import protocol

import seqsim
from seqsim.engines.analytic import basis, transform
from seqsim.hardware.coils import CoilArray
from seqsim.timeline import ADC, Block, Gradient, Waveform


def scattered(shape, seed=0, spread=60.0, **tissue):
    """Voxels of 2 mm that all differ."""
    random, count = np.random.default_rng(seed), int(np.prod(shape))
    values = {
        "pd": random.uniform(0.5, 1, count),
        "r2": random.uniform(1, 30, count),
        "b0": random.uniform(-spread, spread, count),
    }
    index = np.indices(shape).reshape(3, -1).T
    return boxes((-0.021, -0.017, -0.003), (2e-3,) * 3, index, **values | tissue)


def direct(blocks, voxels, coils=1, refocused=0.0):
    """After a 90° pulse at time 0, for static dephasing that is undone at `refocused`."""
    starts = np.cumsum([0, *(block.duration for block in blocks)]) * 1e-9
    t = np.concatenate(
        [s + b.adc.delay * 1e-9 + b.adc.offsets() for s, b in zip(starts, blocks, strict=False) if b.adc]
    )
    waveform = Waveform.of(blocks)
    fine = np.union1d(waveform.times, t)
    g = waveform.at(fine)
    k = np.cumsum(np.vstack([np.zeros(3), (g[1:] + g[:-1]) / 2 * np.diff(fine)[:, None]]), axis=0)[
        np.searchsorted(fine, t)
    ]
    tau = (t - refocused)[:, None]
    each = np.exp(
        -2j * np.pi * (k @ voxels.centres.T + tau * voxels.b0)
        - t[:, None] * voxels.r2
        - np.abs(tau) * voxels.r2_prime
    )
    weights = CoilArray(coils, HEAD).sensitivities(voxels.centres) * voxels.pd * voxels.box_mm3
    return weights @ each.T * np.sinc(k * voxels.size).prod(axis=1)


def assert_within_a_thousandth(actual, expected):
    assert np.linalg.norm(actual - expected) < 1e-3 * np.linalg.norm(expected)
    assert np.abs(actual - expected).max() < 1e-3 * np.abs(expected).max()


@pytest.fixture(scope="module")
def train():
    shot = seqsim.design(protocol(readout={"echo_spacing_ms": 1.5}, geometry={"fov_mm": 64}))._solution.shot
    return list(shot.readout.interleaves[0])


@pytest.mark.parametrize(("spread", "coils"), [(0, 1), (60, 3), (900, 1)])
def test_an_epi_train_with_a_field_map(train, spread, coils):
    voxels = scattered((21, 18, 2), spread=spread)
    assert_within_a_thousandth(
        Analytic().signal([hard(90), *train], voxels, coils=coils, bounds=HEAD), direct(train, voxels, coils)
    )


def test_t2_prime_has_its_kink_at_the_spin_echo(train):
    voxels = scattered((12, 13, 1), r2_prime=np.linspace(0, 60, 156))
    pause = lobe((0, 0, 0), 0.0199)
    signal = Analytic().signal([hard(90), pause, hard(180, np.pi / 2), *train], voxels)
    assert_within_a_thousandth(signal, direct([pause, *train], voxels, refocused=0.04))


@pytest.mark.parametrize("amplitudes", [(0, 0, 0), (0, 5e4, 0), (3e4, 0, -4e4), (3e4, 2e4, -4e4)])
def test_readouts_along_no_one_two_and_three_axes(amplitudes):
    blocks, voxels = [lobe(amplitudes, 6.5e-3, samples=64), listen(10, 1e-3)], scattered((7, 6, 5))
    assert_within_a_thousandth(Analytic().signal([hard(90), *blocks], voxels), direct(blocks, voxels))


@pytest.fixture
def nuffts(monkeypatch):
    """The NUFFT plans that are made."""
    made, plan = [], transform._Nufft
    monkeypatch.setattr(transform, "_Nufft", lambda *arguments: made.append(arguments) or plan(*arguments))
    return made


def one_event(gradients, dwell=10e-6):
    """One block that samples all through three gradients, whose corners (Hz/m) are 50 µs apart."""
    times = np.arange(len(gradients[0])) * 50_000
    waveforms = [
        Gradient.through(tuple(times.tolist()), tuple(g.tolist()), 1.0) if np.any(g) else None
        for g in gradients
    ]
    return [
        Block(int(times[-1]), None, *waveforms, ADC(round(times[-1] * 1e-9 / dwell), round(dwell * 1e9), 0))
    ]


ZIGZAG = np.r_[np.tile([0, 1, 1, 1, 1, 1, 1, 1, 0, -1, -1, -1, -1, -1, -1, -1], 9), 0] * 4e5
FLYBACK = np.r_[np.tile([0, 1, 1, 1, 1, 1, 1, 0, -2, -2, -2], 12), 0] * 2e5
BLIPS = np.r_[np.tile([1, 0, 0, 0, 0, 0, 0, 0], 18), 0] * (np.arange(145) > 0)
TURNS = (
    np.linspace(0, 1, 400) * np.sin(np.linspace(0, np.pi, 400)) * np.exp(60j * np.linspace(0, 1, 400) ** 0.6)
)
NONE = 0 * ZIGZAG


@pytest.mark.parametrize(
    ("gradients", "lines"),
    [
        pytest.param((ZIGZAG, 1.5e5 * BLIPS, NONE), True, id="blips during the samples"),
        pytest.param((-1e5 * BLIPS, NONE, ZIGZAG), True, id="lines along z"),
        pytest.param((ZIGZAG, 1e5 * BLIPS, -7e4 * BLIPS), True, id="blips on two axes"),
        pytest.param(
            (ZIGZAG, 1e4 * (np.arange(145) % 144 > 0), NONE), True, id="no blips but a constant gradient"
        ),
        pytest.param((4e3 * (np.arange(133) % 132 > 0), FLYBACK, 0 * FLYBACK), True, id="flyback"),
        pytest.param((4e5 * TURNS.real, 4e5 * TURNS.imag, 0 * TURNS.real), False, id="spiral"),
        pytest.param((0.8 * ZIGZAG, 0.6 * ZIGZAG, 1e5 * BLIPS), False, id="oblique lines"),
    ],
)
def test_lines_are_found_from_the_trajectory_alone(gradients, lines, nuffts):
    blocks, voxels = one_event(gradients, 2e-6), scattered((19, 14, 6))
    signal = Analytic().signal([hard(90), *blocks], voxels, coils=2, bounds=HEAD)
    assert_within_a_thousandth(signal, direct(blocks, voxels, coils=2))
    assert bool(nuffts) != lines


def test_one_voxel_under_many_readouts():
    blocks, voxel = [listen(n % 20 + 1, 1e-5) for n in range(40) for _ in range(2)], scattered((1, 1, 1))
    blocks[1::2] = [wait(1e-4)] * 40
    assert_within_a_thousandth(Analytic().signal([hard(90), *blocks], voxel), direct(blocks, voxel))


@pytest.mark.parametrize("coils", [1, 5])
def test_volumes_are_summed_together_and_each_keeps_its_own_weighting(train, coils):
    """Forty directions on tensors that all differ, so the volumes are mixtures of many patterns."""
    random = np.random.default_rng(3)
    roots = random.normal(size=(11 * 9, 3, 3))
    tensors = roots @ roots.mT * 3e-10
    six = tensors[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    voxels = scattered((11, 9, 1), r1=5.0, tensor=six)
    voxels = replace(voxels, r2=voxels.r2 + 5)
    blocks, expected = [], []
    for amplitudes in random.normal(scale=1.3e6, size=(40, 3)):
        pulse = lobe(amplitudes, 10e-3)
        blocks += [hard(90), pulse, hard(180, np.pi / 2), pulse, *train, wait(6)]
        left = np.exp(-np.einsum("ij,vij->v", b_matrix(amplitudes, 10e-3, 10.1e-3), tensors))
        arrived = replace(voxels, pd=voxels.pd * left * np.exp(-voxels.r2 * 20.2e-3))
        expected.append(direct(train, arrived, coils))
    signal = Analytic().signal(blocks, voxels, coils=coils, bounds=HEAD)
    for shot, own in zip(np.split(signal, 40, axis=1), expected, strict=True):
        # The direct sum leaves out the train's own b.
        assert np.linalg.norm(shot - own) < 2e-3 * np.linalg.norm(own)


def test_a_slice_profile_is_interpolated_over_off_resonance():
    """One tissue in a wide field, against each voxel alone, which needs no interpolation."""
    blocks = [sinc(80, 4e5, 0.001), lobe((0, 0, -4.2e5), 1e-3), lobe((3e4, 0, 0), 3e-3, samples=20)]
    voxels = scattered((5, 3, 1), spread=500, r2=10.0)
    voxels = replace(voxels, origin=np.array([-0.004, 0, 0.003]))
    alone = sum(Analytic().signal(blocks, voxels.take([n])) for n in range(len(voxels)))
    assert_within_a_thousandth(Analytic().signal(blocks, voxels), alone)


def test_each_species_remembers_pulses_for_its_own_t1():
    """Unread 40° pulses saturate water (T1 2 s) and fat (50 ms). T2 is too short for any echo."""
    voxels = boxes(index=[(0, 0, 0), (1, 0, 0)], r1=[0.5, 20], r2=2000, shift=[0, -3.4e-6], pd=[1, 0.7])
    shot = [hard(40), wait(0.02)] * 60 + [hard(90), listen(), wait(0.02)]
    mz, left, expected = np.ones(2), np.exp(-0.02 * voxels.r1), []
    for _ in range(3):
        for _ in range(60):
            mz = 1 + (mz * np.cos(np.radians(40)) - 1) * left
        expected.append(mz @ voxels.pd)
        mz = 1 - left
    Analytic().assert_close(Analytic().samples(shot * 3, voxels), np.array(expected))


def test_voxels_that_share_a_row_of_the_basis_keep_their_own_off_resonance():
    offset, times = np.random.default_rng(1).uniform(-20, 70, 9000), np.linspace(0, 0.05, 200)
    table = basis.tabulate(basis.Rates(offset, np.full(9000, 12.0), np.zeros(9000)), times[-1])
    assert len(table.rates.offset) < len(offset) / 3
    found = basis.expand(table, times, 0.0)
    value, slope = found.in_space[found.kinds].swapaxes(0, 1)
    curves = (value + found.detuning[:, None] * slope) @ found.in_time
    assert np.abs(curves - np.exp(np.outer(2j * np.pi * offset - 12, times))).max() < 4e-4
