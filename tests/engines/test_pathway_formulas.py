"""Closed forms with many pathways, on files without role tags, through the public functions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from peer import Builder
from samples import phantom, protocol

import seqsim
from seqsim.pathways import survey

SIZE, VOLUME = (10, 10, 10), 1000.0
PULSE = Builder.PULSE


def three_pulses(angles, first=10e-3, second=30e-3):
    """A gradient in proportion to time, so that every echo stands alone, and one sample at each."""
    builder, rate = Builder().pulse(angles[0]), 2e5
    builder.gradient("x", rate * first, first - PULSE).pulse(angles[1])
    builder.gradient("x", rate * first, first - PULSE).listen()
    builder.gradient("x", rate * (second - first), second - first - PULSE).pulse(angles[2])
    for step in (first, second - 2 * first, first, first):
        builder.gradient("x", rate * step, step - PULSE).listen()
    return builder


@settings(max_examples=10)
@given(st.lists(st.integers(10, 170), min_size=3, max_size=3))
def test_the_five_echoes_of_three_pulses(tmp_path_factory, degrees):
    """Hahn's amplitudes, with relaxation, at 20, 50, 60, 70 and 80 ms."""
    path = three_pulses(degrees).write(tmp_path_factory.mktemp("hahn") / "three.seq")
    a, b, c = np.radians(degrees)
    t1, t2 = 0.2, 0.1
    regrown = 1 - (1 - np.cos(a)) * np.exp(-0.01 / t1)
    expected = [
        np.sin(a) * np.sin(b / 2) ** 2 * np.exp(-0.02 / t2),
        np.sin(a) * np.sin(b) * np.sin(c) / 2 * np.exp(-0.02 / t2 - 0.03 / t1),
        np.sin(a) * np.sin(b / 2) ** 2 * np.sin(c / 2) ** 2 * np.exp(-0.06 / t2),
        regrown * np.sin(b) * np.sin(c / 2) ** 2 * np.exp(-0.06 / t2),
        np.sin(a) * np.cos(b / 2) ** 2 * np.sin(c / 2) ** 2 * np.exp(-0.08 / t2),
    ]
    signal = seqsim.simulate(path, phantom(SIZE, t1_ms=200, t2_ms=100, tensor_mm2_s=0)).signal[0]
    assert np.abs(signal) / VOLUME == pytest.approx(np.abs(expected), abs=3e-4)


def test_inspect_lists_each_pathway_with_amplitude_time_and_b(tmp_path):
    with pytest.warns(seqsim.SeqsimWarning, match="unwanted"):
        found = seqsim.inspect(three_pulses([70, 50, 110]).write(tmp_path / "three.seq"))
    a, b, c = np.radians([70, 50, 110])
    listed = {(p["kind"], *p["pulses"]): p for echo in found.echoes for p in echo["pathways"]}
    stimulated, late = listed["stimulated echo", 1, 2, 3], listed["spin echo", 1, 3]
    assert stimulated["flip_factor"] == pytest.approx(np.sin(a) * np.sin(b) * np.sin(c) / 2, rel=1e-3)
    assert stimulated["amplitude"] == pytest.approx(stimulated["flip_factor"] * np.exp(-0.2 - 0.03), rel=1e-3)
    assert (stimulated["te_ms"], stimulated["stored_ms"]) == pytest.approx((50, 30))
    assert stimulated["b_true"] == pytest.approx((2 * np.pi * 2000) ** 2 * (0.04 - 0.01 / 3) / 1e6, rel=5e-3)
    assert late["flip_factor"] == pytest.approx(np.sin(a) * np.cos(b / 2) ** 2 * np.sin(c / 2) ** 2, rel=1e-3)
    assert late["te_ms"] == pytest.approx(80)


@pytest.mark.parametrize(("crusher", "warned"), [(0, True), (3000, False)])
def test_an_uncrushed_refocusing_pulse_is_warned_of(cli, tmp_path, crusher, warned):
    builder = (
        Builder()
        .pulse(90)
        .gradient("z", crusher, 5e-3)
        .pulse(140, 90)
        .gradient("z", crusher, 4e-3)
        .listen(100)
    )
    result = cli("inspect", builder.write(tmp_path / "echo.seq"))
    assert result.status == 0
    assert ("unwanted pathway" in result.err) == warned


def cpmg(degrees, echoes, area=25_000.0, half=5e-3):
    builder = Builder().pulse(90)
    for _ in range(echoes):
        builder.gradient("y", area, half).pulse(degrees, 90).gradient("y", area, half).listen()
    return builder


def test_a_cpmg_train_with_diffusion(tmp_path):
    """Each period attenuates by the Stejskal–Tanner b of its two lobes."""
    signal = seqsim.simulate(cpmg(180, 12).write(tmp_path / "t.seq"), phantom(SIZE, t2_ms=200)).signal[0]
    small, big, ramp = 4.9e-3, 5e-3 + PULSE, 1e-4
    b = (2 * np.pi * 25_000 / small) ** 2 * (
        small**2 * (big - small / 3) + ramp**3 / 30 - small * ramp**2 / 6
    )
    period = np.exp(-b * 0.7e-9 - (10e-3 + 2 * PULSE) / 0.2)
    assert np.abs(signal) / VOLUME == pytest.approx(period ** np.arange(1, 13), rel=1e-3)


def test_a_cpmg_train_at_a_low_angle_settles_at_hennigs_amplitude(tmp_path):
    still = phantom(SIZE, t1_ms=1e9, t2_ms=1e9, tensor_mm2_s=0)
    signal = np.abs(seqsim.simulate(cpmg(100, 120).write(tmp_path / "t.seq"), still).signal[0]) / VOLUME
    half = np.radians(50)
    assert signal[:2] == pytest.approx(
        [np.sin(half) ** 2, np.sin(half) ** 4 + np.sin(2 * half) ** 2 / 2], abs=3e-4
    )
    assert signal[60:].mean() == pytest.approx(np.sin(half), abs=2e-3)


def steady_state(path, degrees, increment, tr=0.02, count=250):
    builder = Builder()
    for n in range(count):
        phase = increment * n * (n + 1) / 2
        builder.pulse(degrees, phase).listen(phase=phase).gradient("z", 4000, tr - 2 * PULSE)
    return builder.write(path)


def test_a_gradient_spoiled_steady_state(tmp_path):
    """The FID of unbalanced SSFP, after Kaiser, Bartholdi and Ernst 1974."""
    path = steady_state(tmp_path / "fisp.seq", 40, 0)
    signal = seqsim.simulate(path, phantom(SIZE, t1_ms=300, t2_ms=100, tensor_mm2_s=0)).signal[0]
    e1, e2, cos = np.exp(-0.02 / 0.3), np.exp(-0.02 / 0.1), np.cos(np.radians(40))
    p, q = 1 - e1 * cos - e2**2 * (e1 - cos), e2 * (1 - e1) * (1 + cos)
    expected = np.tan(np.radians(20)) * (1 - (e1 - cos) * (1 - e2**2) / np.sqrt(p**2 - q**2))
    assert abs(signal[-1]) / VOLUME == pytest.approx(expected, rel=3e-3)


def test_an_rf_spoiled_steady_state_is_ernsts(tmp_path):
    path = steady_state(tmp_path / "flash.seq", 25, 117)
    signal = seqsim.simulate(path, phantom(SIZE, t1_ms=500, t2_ms=10)).signal[0]
    e1, angle = np.exp(-0.02 / 0.5), np.radians(25)
    expected = np.sin(angle) * (1 - e1) / (1 - e1 * np.cos(angle)) * np.exp(-PULSE / 0.01)
    assert signal[-1] / VOLUME == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize(("shape", "volume"), [("box", 1), ("cylinder", np.pi / 4), ("ellipsoid", np.pi / 6)])
@pytest.mark.parametrize("voxel", [{}, {"voxel_mm": [0.7, 1.1, 0.9]}], ids=["default", "given"])
def test_a_tipped_object_gives_its_volume(tmp_path, shape, volume, voxel):
    path = Builder().pulse(90).listen().write(tmp_path / "fid.seq")
    signal = seqsim.simulate(path, phantom((20.3, 31, 17), shape=shape, center_mm=[5, 0, -9]) | voxel).signal
    assert signal[0, 0] == pytest.approx(volume * 20.3 * 31 * 17, rel=3e-3)


def test_a_spoiler_of_whole_cycles_for_each_voxel_makes_no_false_echo(tmp_path):
    path = Builder().pulse(90).gradient("x", 1000, 1e-3).listen().write(tmp_path / "spoilt.seq")
    assert abs(seqsim.simulate(path, phantom(SIZE) | {"voxel_mm": 1}).signal[0, 0]) < 1e-3


@pytest.mark.parametrize("kind", ["se-epi", "line-scan"])
@pytest.mark.slow
def test_a_long_sequence_gives_the_same_echoes_in_parts(kind, monkeypatch):
    design = seqsim.design(protocol(kind, geometry={"slices": 2}, timing={"tr_ms": 4000}))
    whole = seqsim.inspect(design).echoes
    monkeypatch.setattr(survey, "_LEAST_PART", 8)
    monkeypatch.setattr(survey, "_LEAD_IN", 4)
    assert len(survey._parts(design.timeline)) > 2
    for one, other in zip(whole, seqsim.inspect(design).echoes, strict=True):
        assert other["echo_s"] == one["echo_s"]
        assert np.allclose(other["b_matrix"], one["b_matrix"], rtol=1e-9)
        assert other["pathways"][0]["pulses"] == one["pathways"][0]["pulses"]
        assert other["pathways"][0]["amplitude"] == pytest.approx(one["pathways"][0]["amplitude"], rel=1e-3)
