"""The receiver passes ±1 / (2 dwell) around its own frequency, and removes the rest."""

import numpy as np
import pytest
from engines.bench import RAMP, boxes, hard, listen, lobe, point

from seqsim.timeline import ADC, Block, Gradient

TIMES = (np.arange(64) + 0.5) * 1e-4


@pytest.mark.parametrize(
    ("b0", "receiver", "passed"), [(490, 0, 1), (510, 0, 0), (-510, 0, 0), (1190, 700, 1), (-700, 700, 0)]
)
def test_the_band_lies_around_the_receivers_frequency(engine, b0, receiver, passed):
    signal = engine.samples([hard(90), listen(8, 1e-3, frequency=receiver)], point(b0=b0))
    expected = passed * np.exp(-2j * np.pi * (b0 - receiver) * (np.arange(8) + 0.5) * 1e-3)
    engine.assert_close(signal, expected, atol=1e-4)


@pytest.mark.parametrize(("sign", "receiver", "b0"), [(1, 0, 0), (-1, 0, 0), (1, 3000, 0), (-1, 3000, 1000)])
def test_a_wide_bar_gives_the_transform_of_its_part_in_band(engine, sign, receiver, b0):
    """The bar spans −7 to 113 mm. The band is 50 mm wide, and its edges lie on the faces of voxels."""
    gradient = sign * 2e5
    bar = boxes((-0.0065, 0.01, 0), index=[(n, 0, 0) for n in range(120)], b0=b0, pd=1 / 50)
    read = lobe((gradient, 0, 0), 6.4e-3 + RAMP, 64, frequency=receiver)
    signal = engine.samples([hard(90), lobe((-gradient, 0, 0), 3.2e-3), read], bar, 2**17)
    low, high = np.clip((receiver - b0) / gradient + np.array([-0.025, 0.025]), -0.007, 0.113)
    k = gradient * (TIMES + RAMP / 2 - 3.2e-3)
    cycles = k * (low + high) / 2 + b0 * (TIMES + 3.2e-3 + 2 * RAMP) - receiver * TIMES
    expected = (high - low) / 0.05 * np.sinc(k * (high - low)) * np.exp(-2j * np.pi * cycles)
    engine.assert_close(signal, expected, atol=3e-3)


def test_a_voxel_on_the_edge_gives_its_share(engine):
    """0.7 of the box lies below 25 mm. At k = 0 its signal is that volume."""
    blocks = [hard(90), lobe((-2e5, 0, 0), 2e-4), lobe((2e5, 0, 0), 3e-4 + RAMP, 3)]
    engine.assert_close(engine.samples(blocks, boxes((0.0248, 0, 0)), 2**14)[1], 0.7, atol=5e-3)


def test_the_slope_of_a_phase_modulation_tunes_the_receiver(engine):
    """On a ramp the spin's frequency rises to 1.8 half bands. Wrapped, the modulation means the same."""
    ramp = Gradient.through((0, 6_400_000, 6_500_000), (0, 1, 0), 3e5)
    phases = 2 * np.pi * 0.03 * 3e5 * TIMES**2 / (2 * 6.4e-3)

    def received(**receiver):
        blocks = [hard(90), Block(6_500_000, gx=ramp, adc=ADC(64, 100_000, 0, **receiver))]
        return engine.samples(blocks, point((0.03, -0.02, 0)))

    engine.assert_close(received(), np.exp(-1j * phases) * (9000 * TIMES / 6.4e-3 < 5000), atol=2e-4)
    for modulation in (phases, phases % (2 * np.pi)):
        engine.assert_close(received(modulation=tuple(modulation)), np.ones(64), atol=2e-4)


def test_a_turning_gradient_passes_each_point_at_its_own_times(engine):
    """The gradient goes round a polygon. One point is always in band, and the other half the time."""
    corners, angles = tuple(range(0, 6_400_001, 200_000)), np.linspace(0, 1.7 * np.pi, 33)
    values = 2e5 * np.array([np.cos(angles), np.sin(angles)]) * (np.arange(33) % 32 > 0)
    gx, gy = (Gradient.through(corners, tuple(axis), 1.0) for axis in values)
    places, pd = np.array([[0.004, -0.011], [0.031, 0.019]]), np.array([0.4, 0.6])
    index = np.c_[np.rint((places - places[0]) / 1e-3).astype(int), [0, 0]]
    voxels = boxes((*places[0], 0), index=index, pd=pd)
    signal = engine.samples(
        [hard(90), Block(6_400_000, None, gx, gy, adc=ADC(64, 100_000, 0))], voxels, 2**15
    )
    fine = (np.arange(6400) + 0.5) * 1e-6
    k = np.array(
        [np.interp(fine, np.array(corners) * 1e-9, axis).cumsum()[49::100] * 1e-6 for axis in values]
    ).T
    frequency = np.array([np.interp(TIMES, np.array(corners) * 1e-9, axis) for axis in values]).T @ places.T
    passed, clear = np.abs(frequency) < 5000, np.abs(np.abs(frequency[:, 1]) - 5000) > 150
    assert passed[:, 0].all() and 20 < passed[:, 1].sum() < 44 and clear.sum() > 56
    expected = (passed * np.exp(-2j * np.pi * k @ places.T)) @ pd * np.sinc(k * 1e-3).prod(axis=1)
    engine.assert_close(signal[clear], expected[clear], atol=3e-3)
