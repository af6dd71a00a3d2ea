"""Small sequences and objects, in SI units, for the tests of both engines."""

import numpy as np
from numpy.testing import assert_allclose

from seqsim.core.signal import Signal
from seqsim.core.units import TICK, ticks
from seqsim.engines.analytic import simulate_analytic
from seqsim.engines.bloch import simulate_bloch
from seqsim.engines.job import Job
from seqsim.engines.shot_clock import with_clocks
from seqsim.phantom.voxels import Conditions, Voxels
from seqsim.timeline import ADC, RF, Block, Gradient, RFShape, Timeline

RAMP = 100e-6
TENSOR = np.array([1.5, 0.6, 0.4, 0.3, -0.2, 0.1]) * 1e-9
MATRIX = TENSOR[[[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
HEAD = np.array([[-0.08, -0.1, -0.07], [0.08, 0.1, 0.09]])
"""The box that coils are fitted to, where a test's voxels stand for part of a larger object."""


def boxes(centre=(0, 0, 0), size=(1e-3,) * 3, index=((0, 0, 0),), conditions=None, **tissue):
    """Boxes of 1 mm³ that neither relax nor diffuse, unless told to."""
    values = {"pd": 1, "r1": 0, "r2": 0, "r2_prime": 0, "b0": 0, "b1": 1, "shift": 0} | tissue
    tensor = np.broadcast_to(values.pop("tensor", 0.0), (len(index), 6))
    rows = {name: np.broadcast_to(value, len(index)).astype(float) for name, value in values.items()}
    grid = np.array(centre, float), np.array(size), np.array(index)
    return Voxels(*grid, tensor=tensor, conditions=conditions or Conditions(), **rows)


def point(centre=(0, 0, 0), **tissue):
    """A box too small to dephase, whose whole signal is 1."""
    return boxes(centre, (1e-9,) * 3, pd=1e18, **tissue)


def hard(degrees, phase=0.0, duration=2e-9, frequency=0.0):
    shape = RFShape(np.ones(1, complex), ticks(duration), ticks(duration / 2))
    return Block(shape.duration, RF(shape, degrees / 360 / duration, 0, frequency, phase))


def sinc(degrees, gradient, centre=0.0, phase=0.0):
    """2 ms of 1 µs samples with a bandwidth of 2 kHz, under a z gradient. `phase` holds at its centre."""
    t = (np.arange(2000) + 0.5) / 2000 - 0.5
    shape = RFShape((np.sinc(4 * t) * np.cos(np.pi * t) ** 2).astype(complex), 1000, 1_000_000)
    frequency = gradient * centre
    rf = RF(shape, degrees / 360 / shape.area, ticks(RAMP), frequency, phase - 2 * np.pi * frequency * 1e-3)
    slab = lobe((0, 0, gradient), 2e-3 + RAMP)
    return Block(slab.duration, rf, gz=slab.gz)


def lobe(amplitudes, width, samples=0, **receiver):
    """A trapezoid in Hz/m with area amplitude · width, and samples on its flat top."""
    ramp, flat = ticks(RAMP), ticks(width - RAMP)
    gx, gy, gz = (Gradient.trapezoid(a, ramp, flat, ramp) if a else None for a in amplitudes)
    return Block(
        flat + 2 * ramp,
        None,
        gx,
        gy,
        gz,
        ADC(samples, flat // samples, ramp, **receiver) if samples else None,
    )


def wait(seconds):
    return Block(ticks(seconds))


def listen(count=1, dwell=2e-9, **receiver):
    return Block(count * ticks(dwell), adc=ADC(count, ticks(dwell), 0, **receiver))


def timeline(*blocks):
    return Timeline(blocks, np.arange(len(blocks)))


def run(blocks, voxels, spins=64, **options):
    """The signal (coils, samples), and the report."""
    job = with_clocks(Job(timeline(*blocks), voxels, **options))
    signal = Signal(job.coils, int(job.timeline.adcs.offsets[-1]))
    report = simulate_bloch(job, signal, spins)
    return signal.read(), report


def samples(*arguments, **options):
    return run(*arguments, **options)[0][0]


class Bloch:
    assert_close = staticmethod(assert_allclose)

    def signal(self, *arguments, **options):
        return run(*arguments, **options)[0]

    def samples(self, *arguments, **options):
        return self.signal(*arguments, **options)[0]


class Analytic(Bloch):
    ACCURACY = 5e-4
    """What its tables of rotations and its terms in time allow, as a share of the fully tipped signal."""

    def signal(self, blocks, voxels, spins=None, **options):
        job = with_clocks(Job(timeline(*blocks), voxels, **options))
        signal = Signal(job.coils, int(job.timeline.adcs.offsets[-1]))
        simulate_analytic(job, signal)
        return signal.read()

    def assert_close(self, actual, expected, **_monte_carlo_tolerances):
        assert_allclose(actual, expected, rtol=0, atol=self.ACCURACY * max(np.abs(expected).max(), 1))


def spin_echo(amplitudes, width=10e-3, gap=5e-3, degrees=180):
    """The blocks, and Stejskal and Tanner's b-matrix for trapezoids."""
    pulse = lobe(amplitudes, width)
    blocks = [hard(90), pulse, wait(gap), hard(degrees, np.pi / 2), wait(gap), pulse, listen()]
    return blocks, b_matrix(amplitudes, width, pulse.duration * TICK + 2 * gap)


def b_matrix(amplitudes, width, separation):
    time = width**2 * (separation - width / 3) + RAMP**3 / 30 - width * RAMP**2 / 6
    return 4 * np.pi**2 * np.outer(amplitudes, amplitudes) * time
