import numpy as np
import pytest
from engines.bench import RAMP, boxes, hard, listen, lobe, point, samples, sinc, timeline
from numpy.testing import assert_allclose
from scipy.linalg import expm

from seqsim.core.units import TICK
from seqsim.engines.bloch.plan import Planner
from seqsim.engines.job import Job
from seqsim.timeline import RF, Block, Gradient, RFShape

GRADIENT = 4e5  # Hz/m, for slices of 5 mm
REWIND = lobe((0, 0, -GRADIENT), 1e-3 + RAMP / 2)


def exact(blocks, z, b0=0.0, r1=0.0, r2=0.0):
    """The signal of one spin after `blocks`, by a matrix exponential for each microsecond."""
    m = np.array([0, 0, 1, 1.0])
    for block in blocks:
        t = np.arange(500, block.duration, 1000)
        corners, values = block.corners()
        w = 2 * np.pi * (np.interp(t, corners, values[:, 2]) * z + b0)
        b = np.zeros(len(t), complex)
        if rf := block.rf:
            on = (t > rf.delay) & (t < rf.end)
            w[on] -= 2 * np.pi * rf.frequency
            w[-1] += 2 * np.pi * (rf.frequency * rf.shape.duration * TICK) / 1e-6  # out of the pulse's frame
            envelope = rf.shape.samples[(t[on] - rf.delay) // rf.shape.dwell]
            b[on] = 2 * np.pi * rf.amplitude * envelope * np.exp(1j * rf.phase)
        o = np.zeros(len(t))
        rows = [[o - r2, -w, b.real, o], [w, o - r2, b.imag, o], [-b.real, -b.imag, o - r1, o + r1], [o] * 4]
        for step in expm(np.transpose(rows, (2, 0, 1)) * 1e-6):
            m = step @ m
    return m[0] - 1j * m[1]


def test_a_hard_pulse_off_resonance_follows_rabi(engine):
    nutation, offset = 250.0, 300.0
    effective = np.hypot(nutation, offset)
    mz = 1 - 2 * (nutation / effective * np.sin(np.pi * effective * 1e-3)) ** 2
    signal = engine.samples([hard(90, duration=1e-3), listen()], boxes(b0=offset))
    engine.assert_close(abs(signal), np.sqrt(1 - mz**2), atol=1e-5)


def test_a_pulse_acts_on_spins_at_its_own_frequency(engine):
    blocks = [hard(90, duration=4e-3, frequency=-420), listen()]
    engine.assert_close(abs(engine.samples(blocks, boxes(b0=-420))), 1, atol=1e-5)
    assert abs(engine.samples(blocks, boxes(b0=420))) < 0.15


@pytest.mark.parametrize("z", [0.02, 0.0215, 0.0175, 0.024])
@pytest.mark.slow
def test_shaped_pulses_with_relaxation_match_an_exact_solution(z):
    blocks = [sinc(90, GRADIENT, 0.02, 0.3), REWIND, sinc(180, GRADIENT, 0.02, 1.0)]
    tissue = {"b0": 70.0, "r1": 20.0, "r2": 60.0}
    assert_allclose(
        samples([*blocks, listen()], point((0, 0, z), **tissue)), exact(blocks, z, **tissue), atol=2e-4
    )


@pytest.mark.parametrize("z", [-0.04, 0.03, 0.1])
def test_spins_outside_the_band_get_the_bloch_siegert_shift(z):
    blocks = [hard(90, duration=2e-6), sinc(180, GRADIENT, 0.0031)]
    pulse = [*Planner(Job(timeline(*blocks), point((0, 0, z)))).steps(range(2))][1].nutation
    assert pulse.band < abs(z - 0.0031) * GRADIENT * 2e-3
    assert_allclose(samples([*blocks, listen()], point((0, 0, z))), exact(blocks, z), atol=1e-3)


@pytest.mark.parametrize("z", [0.0, 0.002, 0.03])
def test_a_swept_pulse_under_a_changing_gradient_matches_an_exact_solution(engine, z):
    t = (np.arange(2000) + 0.5) / 1000 - 1
    shape = RFShape(np.cos(np.pi * t / 2) * np.exp(12j * t**2), 1000, 1_000_000)
    gradient = Gradient.through((0, 500_000, 1_500_000, 2_000_000), (0, 1, -1, 0), GRADIENT)
    blocks = [Block(2_000_000, RF(shape, 600, 0), gz=gradient)]
    engine.assert_close(engine.samples([*blocks, listen()], point((0, 0, z))), exact(blocks, z), atol=5e-4)


@pytest.mark.parametrize("centre", [0.0, 0.031, -0.052])
def test_a_slice_holds_its_thickness_on_and_off_centre(engine, centre):
    """At a small angle, the profile's area is the envelope's peak over the gradient."""
    pulse = sinc(2, GRADIENT, centre)
    column = boxes((0, 0, -0.0795), index=[(0, 0, n) for n in range(160)])
    expected = 2 * np.pi * pulse.rf.amplitude / GRADIENT * 1e3
    engine.assert_close(engine.samples([pulse, REWIND, listen()], column, 2**14), expected, rtol=2e-3)
