"""The NUFFT path against a plain sum over voxels and samples."""

import numpy as np
import pytest
from engines.bench import HEAD, Analytic, boxes, hard, listen, lobe
from samples import protocol

import seqsim
from seqsim.hardware.coils import CoilArray
from seqsim.timeline import Waveform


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
    wait = lobe((0, 0, 0), 0.0199)
    signal = Analytic().signal([hard(90), wait, hard(180, np.pi / 2), *train], voxels)
    assert_within_a_thousandth(signal, direct([wait, *train], voxels, refocused=0.04))


@pytest.mark.parametrize("amplitudes", [(0, 0, 0), (0, 5e4, 0), (3e4, 0, -4e4), (3e4, 2e4, -4e4)])
def test_readouts_along_no_one_two_and_three_axes(amplitudes):
    blocks, voxels = [lobe(amplitudes, 6.5e-3, samples=64), listen(10, 1e-3)], scattered((7, 6, 5))
    assert_within_a_thousandth(Analytic().signal([hard(90), *blocks], voxels), direct(blocks, voxels))
