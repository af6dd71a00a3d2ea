import numpy as np
import pytest
from engines.bench import MATRIX, RAMP, TENSOR, boxes, hard, listen, lobe, point, spin_echo, timeline, wait

from seqsim.core.units import GAMMA, GAMMA_BAR
from seqsim.hardware.imperfections import EddyCurrent, Imperfections
from seqsim.phantom.voxels import Conditions, Motion

PLACE = np.array([0.03, -0.05, 0.04])


def turned(cycles):
    return np.exp(-2j * np.pi * np.asarray(cycles))


def test_b1_scales_the_flip_angle(engine):
    engine.assert_close(
        engine.samples([hard(90), listen()], boxes(b1=0.7)), np.sin(0.7 * np.pi / 2), atol=1e-5
    )


def test_chemical_shift_follows_the_field(engine):
    signal = engine.samples([hard(90), wait(3e-3), listen()], boxes(shift=-3.4e-6))
    engine.assert_close(signal, turned(-3.4e-6 * GAMMA_BAR * 3 * 3e-3), atol=2e-5)


def test_gain_and_delay_move_each_axis_through_k_space(engine):
    gain, delay = np.array([1.02, 0.97, 1]), np.array([4e-6, -7e-6, 0])
    amplitudes, t = np.array([2e5, 1e5, -1e5]), (np.arange(10) + 0.5) * 1e-4 + RAMP / 2
    blocks = [hard(90), wait(1e-4), lobe(amplitudes, 1e-3 + RAMP, samples=10)]
    signal = engine.samples(blocks, point(PLACE), imperfections=Imperfections(tuple(gain), tuple(delay)))
    engine.assert_close(signal, turned((t[:, None] - delay) * gain * amplitudes @ PLACE), atol=1e-4)


def test_gain_scales_b_by_its_square(engine):
    blocks, b = spin_echo((3e6, 0, 0))
    signal = engine.samples(
        blocks, boxes(tensor=TENSOR), 2**14, imperfections=Imperfections(gain=(1.1, 1, 1))
    )
    engine.assert_close(signal, np.exp(-1.21 * (b * MATRIX).sum()), rtol=2e-3)


@pytest.mark.parametrize("target", range(4))
@pytest.mark.parametrize("pulses_between", [0, 200])
@pytest.mark.slow
def test_an_eddy_current_outlives_its_lobe(engine, target, pulses_between):
    amplitude, tau, width, gradient = 2e-3, 0.03, 0.01, 2e6
    blocks = [
        lobe((0, gradient, 0), width),
        *[hard(0), wait(1e-4)] * pulses_between,
        hard(90),
        listen(20, 1e-3),
    ]
    ramps = tau / RAMP * -np.expm1(-RAMP / tau) * -np.expm1(-width / tau)
    field = amplitude * gradient * ramps * np.exp(-pulses_between * (1e-4 + 2e-9) / tau)
    area = field * tau * -np.expm1(-(np.arange(20) + 0.5) * 1e-3 / tau)
    eddy = Imperfections(eddy_currents=(EddyCurrent(1, target, amplitude, tau),))
    engine.assert_close(
        engine.samples(blocks, point(PLACE), imperfections=eddy),
        turned(area * [*PLACE, 1][target]),
        atol=2e-3,
    )


def test_concomitant_fields_survive_a_bipolar_pair(engine):
    (gx, gy, gz), (x, y, z) = (g := np.array([2e6, -1e6, 1.5e6])), PLACE
    field = ((gx**2 + gy**2) * z**2 + gz**2 * (x**2 + y**2) / 4 - gx * gz * x * z - gy * gz * y * z) / (
        2 * 3 * GAMMA_BAR
    )
    blocks = [hard(90), lobe(g, 5e-3), hard(0), lobe(-g, 5e-3, samples=7, frequency=-g @ PLACE), listen()]
    t = (np.arange(7) + 0.5) * 7e-4
    squared = 5e-3 - RAMP / 3 + np.r_[RAMP / 3 + t, 5e-3 - RAMP / 3]
    linear = np.r_[np.full(7, 5e-3 - RAMP / 2), 0] * (g @ PLACE)  # the receiver follows the second lobe
    signal = engine.samples(blocks, point(PLACE), imperfections=Imperfections(concomitant=True))
    engine.assert_close(signal, turned(field * squared + linear), atol=1e-3)


def test_a_background_gradient_gives_hahns_cubic_decay(engine):
    background = np.array([0.01, 0.005, -0.004])
    blocks = [hard(90), wait(0.04), hard(180, np.pi / 2), wait(0.04), listen()]
    voxels = boxes(PLACE, tensor=TENSOR, conditions=Conditions(tuple(background)))
    expected = np.exp(-(GAMMA**2) * background @ MATRIX @ background * 0.08**3 / 12)
    engine.assert_close(engine.samples(blocks, voxels, 2**14), expected, rtol=2e-3)


def test_opposite_lobes_cancel_the_cross_term_of_a_background_gradient(engine):
    voxels = boxes(tensor=TENSOR, conditions=Conditions((0.005, 0, 0)))
    plus, minus, none = (
        abs(engine.samples(spin_echo((g, 0, 0))[0], voxels, 2**14)[0]) for g in (3e6, -3e6, 0)
    )
    assert minus / plus > 1.2
    engine.assert_close(
        np.sqrt(plus * minus) / none, np.exp(-spin_echo((3e6, 0, 0))[1][0, 0] * TENSOR[0]), rtol=3e-3
    )


def test_motion_gives_each_shot_its_own_phase(engine):
    motion, amplitudes = Motion(1e-3, 0.02), np.array([2e6, -1e6, 5e5])
    shot = [*spin_echo(amplitudes)[0], wait(1.0)]
    velocity, turning = (values[1::2] for values in motion.draw(timeline(*shot * 3), seed=5)[1:])
    moved = (velocity + np.cross(turning, PLACE)) * (20e-3 + RAMP)
    voxels = point(PLACE, r1=20, r2=20, conditions=Conditions(motion=motion))
    expected = np.exp(-20 * 2 * (15e-3 + RAMP)) * turned(moved @ amplitudes * 10e-3)
    engine.assert_close(engine.samples(shot * 3, voxels, seed=5), expected, atol=1e-4)
