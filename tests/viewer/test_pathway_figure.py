"""The pathway figure obeys a window and leaves out idle time."""

import numpy as np
import pypulseq as pp
import pytest

import seqsim


@pytest.fixture(scope="module")
def inspection():
    """A stimulated echo with TE 10 ms, which is stored for 700 ms."""
    seq = pp.Sequence()
    pulse = pp.make_block_pulse(np.pi / 2, duration=1e-3)
    for event in (
        *(pulse, pp.make_trapezoid("x", area=900, duration=4e-3), pulse),
        *(pp.make_trapezoid("z", area=3000, duration=9e-3), pp.make_delay(0.69), pulse),
        *(pp.make_trapezoid("x", area=900, duration=4e-3), pp.make_adc(10, duration=1e-3)),
    ):
        seq.add_block(event)
    return seqsim.inspect(seq)


def test_the_mixing_time_takes_little_room(inspection):
    axes = inspection.pathway_figure().axes
    start, stop = axes[-1].get_xlim()
    assert start < 0 and stop > 710
    left, stored, recalled, right = axes[-1].xaxis.get_transform().transform([start, 5, 705, stop])
    assert (recalled - stored) / (right - left) < 0.2
    assert any("ms left out" in text.get_text() for panel in axes for text in panel.texts)


def test_a_window_is_obeyed(inspection):
    axes = inspection.pathway_figure(window_ms=(704, 711)).axes[-1]
    assert axes.get_xlim() == pytest.approx((704, 711))
    assert axes.get_xscale() == "linear"
    assert np.nanmax(axes.lines[0].get_ydata()) == pytest.approx(0.9, rel=1e-3)
