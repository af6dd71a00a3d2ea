"""A shot's arrays against closed forms and against PyPulseq."""

from dataclasses import replace

import numpy as np
import peer
import pytest
from samples import protocol

import seqsim
from seqsim.api.waveforms import shot_waveforms
from seqsim.formats.pulseq.write import seq_bytes
from seqsim.pathways import find_echoes

HZ_PER_MT = peer.GAMMA / (2 * np.pi) * 1e-3


def at(shot, time_ms):
    (index,) = np.flatnonzero(np.abs(shot.time_ms - time_ms) < 1e-7)
    return index


def stejskal_tanner(area, small, big, ramp):
    """s/mm², for trapezoids of `area` cycles/m whose width at half height is `small` (s)."""
    return (
        (2 * np.pi * area) ** 2 * (big - small / 3 + ramp**3 / (30 * small**2) - ramp**2 / (6 * small)) / 1e6
    )


def flip_deg(shot, start_ms, stop_ms):
    """Complex: its angle is the pulse's phase."""
    during = (shot.time_ms >= start_ms) & (shot.time_ms <= stop_ms)
    return np.trapezoid(shot.rf_uT[during], shot.time_ms[during]) * 1e-9 * np.degrees(peer.GAMMA)


def test_a_spin_echo_follows_stejskal_and_tanner():
    builder = peer.Builder().wait(3e-3).pulse(90, 20).wait(1e-3).gradient("y", 2e4, 10e-3).wait(4e-3)
    builder.pulse(180, 70).wait(2e-3).gradient("y", 2e4, 10e-3).wait(2.5e-3).listen(50)
    shot = seqsim.inspect(builder.sequence).waveforms()
    assert (np.diff(shot.time_ms) > 0).all()
    assert shot.time_ms[0] == -0.01
    assert shot.time_ms[shot.adc] == pytest.approx(29.53 + 0.02 * (np.arange(50) + 0.5), abs=1e-9)
    corners = [at(shot, time) for time in (1.01, 1.11, 10.91, 11.01)]
    assert shot.gradient_mT_m[corners, 1] * HZ_PER_MT == pytest.approx(
        np.array([0, 1, 1, 0]) * 2e4 / 9.9e-3, rel=1e-5
    )
    k = shot.k_per_m[[at(shot, time) for time in (0, 6.01, 15.01, 15.02, 30.04)], 1]
    assert k == pytest.approx([0, 1e4, 2e4, -2e4, 0], abs=0.1)
    assert shot.b_s_mm2[at(shot, 30.04)] == pytest.approx(
        stejskal_tanner(2e4, 9.9e-3, 16.02e-3, 1e-4), rel=1e-5
    )
    assert flip_deg(shot, -1, 1) == pytest.approx(90 * np.exp(1j * np.radians(20)), rel=1e-4)
    assert flip_deg(shot, 1, 31) == pytest.approx(180 * np.exp(1j * np.radians(70)), rel=1e-4)


def test_a_stimulated_echo_holds_k_and_gathers_b_while_stored():
    builder = peer.Builder().pulse(90).gradient("x", 1e4, 5e-3).wait(1e-3).pulse(90).gradient("z", 3e4, 20e-3)
    builder.pulse(90).gradient("x", 1e4, 5e-3).wait(0.5e-3).listen(50)
    shot = seqsim.inspect(builder.sequence).waveforms(0)
    stored = (shot.time_ms >= 6.02) & (shot.time_ms < 26.04)
    assert np.abs(shot.k_per_m[stored] - [1e4, 0, 0]).max() < 0.1
    assert np.abs(shot.k_per_m[shot.adc]).max() < 0.1
    assert shot.b_s_mm2[-1] == pytest.approx(stejskal_tanner(1e4, 4.9e-3, 26.04e-3, 1e-4), rel=1e-5)


def one_shot(kind, **tables):
    """The first weighted shot of a design, which ends at the pause after its last readout."""
    design = seqsim.design(protocol(kind, timing={"dummy_scans": 0}, **tables))
    timeline = design.timeline
    pauses = np.flatnonzero(np.diff(timeline.starts) > 1e9)
    return replace(timeline, order=timeline.order[pauses[0] + 1 : pauses[1]], definitions={"B0": "3"})


def test_a_whole_shot_equals_pypulseqs(tmp_path):
    timeline = one_shot("se-epi", geometry={"center_mm": [10, -20, 15]})
    (tmp_path / "a.seq").write_bytes(seq_bytes(timeline))
    sequence, shot = peer.read(tmp_path / "a.seq"), shot_waveforms(timeline, find_echoes(timeline))
    k, _, (excitation,), _, sample_times = sequence.calculate_kspace()
    seconds = shot.time_ms * 1e-3 + excitation
    assert seconds[[0, -1]] == pytest.approx([0, sequence.duration()[0]], abs=1e-10)
    assert seconds[shot.adc] == pytest.approx(sample_times, abs=1e-10)
    assert np.abs(shot.k_per_m[shot.adc] - k.T).max() < 0.01
    *gradients, (rf_times, rf) = sequence.waveforms(append_RF=True)
    for ours, (times, values) in zip(shot.gradient_mT_m.T * HZ_PER_MT, gradients, strict=True):
        assert np.abs(np.interp(times, seconds, ours) - values).max() < 1e-5 * np.abs(values).max()
    played = np.interp(rf_times.real, seconds, shot.rf_uT) * HZ_PER_MT * 1e-3
    assert np.abs(played - rf)[rf != 0].max() < 1e-3 * np.abs(rf).max()
    before = shot.time_ms <= 0
    assert np.abs(shot.gradient_mT_m[before]).max() > 10  # the spoiler of the fat saturation
    assert not shot.k_per_m[before].any()
    assert not shot.b_s_mm2[before].any()
    (_, _), (centre, _), (refocusing, _) = peer.pulse_centres(sequence)
    echo = 2 * refocusing - centre
    b = peer.b_matrix(gradients, [(centre, refocusing, -1), (refocusing, echo, 1)])
    assert shot.b_s_mm2[at(shot, (echo - centre) * 1e3)] == pytest.approx(np.trace(b), rel=1e-4)


def test_a_line_scan_follows_each_line_to_its_own_echo():
    timeline = one_shot("line-scan")
    echoes = find_echoes(timeline)
    shot = shot_waveforms(timeline, echoes)
    lines = shot.k_per_m[shot.adc].reshape(16, -1, 3)
    assert np.ptp(lines[..., 0], axis=1) == pytest.approx(1 / 3e-3, rel=0.05)
    assert np.abs(lines.mean(axis=1)).max() < 10
    for echo in echoes:
        index = at(shot, (echo.main.echo - echo.main.excitation) * 1e3)
        assert shot.b_s_mm2[index] == pytest.approx(echo.b[:3].sum() / 1e6, rel=1e-6)


def test_one_echo_of_a_train_marks_its_own_samples(field):
    path = field / "seq" / "tse_pypulseq.seq"
    shot = seqsim.inspect(path).waveforms(18)
    expected = peer.read(path, "none").calculate_kspace()[0].T.reshape(64, -1, 3)[18]
    assert np.abs(shot.k_per_m[shot.adc] - expected).max() < 0.01


def test_a_missing_echo_is_refused():
    inspection = seqsim.inspect(peer.Builder().pulse(90).listen().sequence)
    with pytest.raises(seqsim.InputError, match="no echo 1"):
        inspection.waveforms(1)
