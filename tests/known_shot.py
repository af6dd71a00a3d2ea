"""A spin echo by PyPulseq alone, with known δ, Δ and TE, on an oblique direction. It reads four lines."""

import numpy as np
import pypulseq as pp

SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=200, slew_unit="T/m/s", B0=3)
GRADIENT = np.array([31.0, -52.0, 17.0])  # mT/m
DELTA, BIG_DELTA, RAMP, TE = 9.3, 24.1, 0.7, 47.0  # ms
START = 2.6
"""Of the first lobe, ms from the excitation."""
GAMMA = 2.6752218708e8
B = (
    (GAMMA * np.linalg.norm(GRADIENT) * 1e-3) ** 2
    * 1e-15
    * (DELTA**2 * (BIG_DELTA - DELTA / 3) + RAMP**3 / 30 - DELTA * RAMP**2 / 6)
)
"""s/mm², for trapezoids (Mattiello, Basser and Le Bihan)."""


def known_shot(flips=(70, 150), sine=False):
    """Its pulses are hard and untagged, after a fat saturation. With `sine`, the lobes are no trapezoids."""
    seq, hz = pp.Sequence(SYSTEM), GAMMA / (2 * np.pi) * 1e-3

    def pulse(degrees, ms, **options):
        seq.add_block(pp.make_block_pulse(np.radians(degrees), duration=ms * 1e-3, system=SYSTEM, **options))

    def wait(ms):
        seq.add_block(pp.make_delay(round(ms * 1e-3, 6)))

    def trapezoid(axis, mT_m, flat, ramp):
        return pp.make_trapezoid(
            axis, amplitude=mT_m * hz, flat_time=flat * 1e-3, rise_time=ramp * 1e-3, system=SYSTEM
        )

    def lobe(axis, mT_m):
        if not sine:
            return trapezoid(axis, mT_m, DELTA - RAMP, RAMP)
        shape = np.sin(np.pi * np.arange(0.5, 1000) / 1000)
        return pp.make_arbitrary_grad(axis, mT_m * hz * shape, first=0, last=0, system=SYSTEM)

    seq.add_block(pp.make_gauss_pulse(np.radians(110), duration=8e-3, bandwidth=300, freq_offset=-430))
    seq.add_block(trapezoid("z", 30, 2, 0.5))
    pulse(flips[0], 0.4)
    wait(START - 0.2)
    seq.add_block(*map(lobe, "xyz", GRADIENT, strict=True))
    wait(TE / 2 - 0.3 - START - DELTA - RAMP)
    pulse(flips[1], 0.6)
    wait(START + BIG_DELTA - TE / 2 - 0.3)
    seq.add_block(*map(lobe, "xyz", GRADIENT, strict=True))
    wait(TE - 0.6 - 2 * 1.4 - 0.6 - START - BIG_DELTA - DELTA - RAMP)
    seq.add_block(trapezoid("x", -10, 0.4, 0.1), trapezoid("y", -1, 0.3, 0.1), pp.make_delay(0.6e-3))
    for sign in (1, -1, 1, -1):  # The middle of the third line is the echo.
        seq.add_block(trapezoid("x", 10 * sign, 0.8, 0.2), pp.make_adc(40, dwell=30e-6))
        seq.add_block(pp.make_trapezoid("y", area=0.2 * hz * 1e-3, duration=0.2e-3, system=SYSTEM))
    return seq
