"""Echoes are found whatever the slice and the readout, and reference lines are told from imaging echoes."""

import numpy as np
import pypulseq as pp
import pytest
from scipy.spatial.transform import Rotation

from seqsim.api.sequences import load_sequence
from seqsim.pathways import find_echoes

SYSTEM = pp.Opts(max_grad=2e7, max_slew=1e12)
STEP, WIDTH, RAMP = 5.0, 160.0, 20e-6
"""The phase-encoding step and the length of a line, cycles/m, and every ramp's time."""


class Scan:
    """A sequence whose read, phase and slice directions are the columns of `axes`."""

    def __init__(self, axes=None):
        self.axes, self.sequence = np.eye(3) if axes is None else axes, pp.Sequence(SYSTEM)

    def move(self, area, *events, flat=960e-6):
        keys = {"rise_time": RAMP, "flat_time": flat, "system": SYSTEM}
        amplitudes = zip("xyz", self.axes @ area / (flat + RAMP), strict=True)
        lobes = [pp.make_trapezoid(axis, amplitude=a, **keys) for axis, a in amplitudes if abs(a) > 1e-6]
        self.sequence.add_block(pp.make_delay(flat + 2 * RAMP), *lobes, *events)
        return self

    def pulse(self, degrees, phase=0.0, place=0.0):
        """A slice of 5 mm, which leaves 408 cycles/m to rewind."""
        keys = {"duration": 960e-6, "delay": RAMP, "apodization": 0.5, "system": SYSTEM}
        offsets = {"phase_offset": np.radians(phase), "freq_offset": place * 816 / 980e-6}
        return self.move([0, 0, 816], pp.make_sinc_pulse(np.radians(degrees), **keys, **offsets))

    def lines(self, count, blip=0.0):
        """Back and forth, from the start of the first line."""
        for n in range(count):
            self.move([(-1) ** n * WIDTH, 0, 0], pp.make_adc(32, dwell=30e-6, delay=RAMP, system=SYSTEM))
            self.move([0, blip * (n < count - 1), 0], flat=60e-6)
        return self

    def wait(self, seconds):
        self.sequence.add_block(pp.make_delay(round(seconds, 5)))
        return self

    def echoes(self, **keys):
        return find_echoes(load_sequence(self.sequence, None)[0].timeline, **keys)


@pytest.mark.parametrize(
    "axes",
    [np.eye(3)[:, [1, 2, 0]], np.eye(3)[:, [2, 0, 1]], Rotation.from_rotvec([0.09, 0, 0]).as_matrix(),
     Rotation.from_rotvec([0.5, -0.4, 0.35]).as_matrix()],
    ids=["read y", "read z", "tilted", "oblique"],
)  # fmt: skip
@pytest.mark.parametrize("count", [1, 3], ids=["TSE", "GRASE"])
def test_the_lines_of_a_low_angle_train_in_any_plane(axes, count):
    scan, rows = Scan(axes), STEP * np.arange(-16, 16, 3)
    scan.pulse(90, place=0.01).move([WIDTH / 2 + 100, 0, -408]).wait(count * 0.55e-3 - 0.5e-3)
    scan.move([0, 0, 1500], flat=960e-6).wait(0.01e-3)
    for ky in rows:
        scan.pulse(70, 90, 0.01).move([100, 0, 1500]).move([0, ky, 0]).lines(count, STEP).wait(0.02e-3)
        scan.move([0, -ky - (count - 1) * STEP, 0]).move([100, 0, 1500])
    echoes = scan.echoes(all_pathways=True)
    assert [(e.main.route[0][0], e.main.refocused, e.navigator) for e in echoes] == [(0, True, False)] * 11
    for echo in echoes:
        assert echo.main.k @ axes == pytest.approx([-WIDTH / 2 - 100, 0, -1908], abs=0.5)
        assert echo.main.position == pytest.approx(0.01 * axes[:, 2], abs=2e-5)
        assert not any(pathway.unwanted for pathway in echo.pathways)


def roles(scan):
    return [(len(echo.adcs), echo.navigator) for echo in scan.echoes()]


def with_spin_echo(scan, ky, count):
    """After an odd number of lines at `ky`: a spin echo of `count` lines, and a long pause."""
    scan.move([0, -ky, 1500]).wait(20e-3).pulse(180, 90).move([0, ky - count // 2 * STEP, 1500]).wait(15e-3)
    return scan.lines(count, STEP).wait(5.0)


@pytest.mark.parametrize("count", [4, 16])
def test_reference_lines_before_the_refocusing_pulse(count):
    scan = Scan()
    for _ in range(2):
        with_spin_echo(scan.pulse(90).move([-WIDTH / 2, 0, -408]).lines(3), 0, count)
    assert roles(scan) == [(3, True), (count, False)] * 2


@pytest.mark.parametrize(("rows", "blip"), [([-STEP, 0, STEP], 0), ([-STEP], STEP)])
def test_the_gradient_echoes_of_a_mixed_scan_are_images(rows, blip):
    scan = Scan()
    for ky in rows:
        with_spin_echo(scan.pulse(90).move([-WIDTH / 2, ky, -408]).lines(3, blip), ky + 2 * blip, 4)
    assert roles(scan) == [(3, False), (4, False)] * len(rows)


@pytest.mark.parametrize("first", [-8, 0])
def test_reference_lines_in_the_span_of_their_train(first):
    scan = Scan().pulse(60).move([WIDTH / 2, 0, -408])
    scan.axes = np.diag([-1.0, 1, 1])
    scan.lines(3).axes = np.eye(3)
    scan.move([0, first * STEP, 0]).lines(16, STEP)
    assert roles(scan) == [(16, False), (3, True)]


def test_the_echoes_of_a_multi_echo_scan_are_images():
    scan = Scan()
    for ky in (-STEP, 0, STEP):
        scan.pulse(30).move([-WIDTH / 2, ky, -408]).lines(6).wait(2.0)
    assert roles(scan) == [(6, False)] * 3
