"""Free waveforms on three axes, in Pulseq files and as FWF text."""

import json
import re
from dataclasses import dataclass

import lossy
import numpy as np
import peer
import pytest
from own_parts import Pairs
from samples import protocol

import seqsim


@dataclass
class Wiggles(seqsim.Encoding):
    """Three unlike channels with 120 uneven corners in each window, at the slew limit."""

    def waveform(self, windows, system):
        raster, times, values = system.grad_raster_time, [], []
        for number, window in enumerate(windows):
            if (steps := round((window.stop - window.start) / raster)) < 1000:
                return None
            u = np.round(np.linspace(0, 1, 120) ** 1.2 * steps) / steps
            g = np.tanh(3 * np.sin(np.pi * np.outer(u, [1, 2 + number, 5 - 2 * number]))) * [1, 0.8, 0.6]
            g[-1] = 0
            times.append(window.start + u * steps * raster)
            values.append(g)
        areas = [w.sign * np.trapezoid(g, t, axis=0) for w, t, g in zip(windows, times, values, strict=True)]
        bump = values[0][:, :1].copy()
        values[0] -= bump * sum(areas) / np.trapezoid(bump[:, 0], times[0])
        return np.concatenate(times), np.concatenate(values)


def read_fwf(path):
    """Times in s and gradients in T/m, from the rows and the name alone."""
    peak, durations = re.search(r"gMax-([\d.]+)_dur-([\d._]+)_[AB]+\.txt", path.name).groups()
    durations, rows = np.array(durations.split("_"), float) / 1e3, np.loadtxt(path, skiprows=1)
    assert len(rows) == int(path.read_text().split()[0])
    assert np.abs(rows).max() <= 1
    assert not rows[[0, -1]].any()
    ends = {"A": (0, durations[0]), "B": (durations[:2].sum(), durations.sum()), "AB": (0, durations.sum())}
    return np.linspace(*ends[path.stem.rsplit("_")[-1]], len(rows)), rows * float(peak) / 1e3


@pytest.mark.parametrize(
    ("preparation", "encoding"),
    [("spin-echo", Wiggles()), ("stimulated-echo", Pairs()), ("twice-refocused", Pairs())],
)
@pytest.mark.slow
def test_the_text_files_hold_the_waveform_of_the_strongest_volume(preparation, encoding, tmp_path):
    design = lossy.design(protocol(diffusion={"preparation": preparation}), encoding=encoding)
    design._write_waveforms(tmp_path)
    (facts,) = design.to_dict()["waveform_files"]
    assert (facts["volumes"], facts["b_s_mm2"]) == ([1, 2, 3, 4, 5, 6], pytest.approx(1000))
    *played, effective = (read_fwf(tmp_path / name) for name in facts["files"])
    forms = [effective]
    if preparation != "twice-refocused":
        (t_a, a), (t_b, b) = played
        forms.append((np.r_[t_a, t_b], np.r_[a, -b]))
    assert len(forms) + len(played) // 2 == len(list(tmp_path.iterdir()))
    shot, wanted = design.waveforms(1), design.volumes[1]["b_matrix_diffusion"]
    slew = np.linalg.norm(np.diff(shot.gradient_mT_m, axis=0), axis=1) / np.diff(shot.time_ms)
    for t, g in forms:
        b = peer.b_matrix([np.array([t, axis * peer.GAMMA / (2 * np.pi)]) for axis in g.T], [(0, t[-1], 1)])
        assert np.linalg.eigvalsh(b) == pytest.approx(np.linalg.eigvalsh(wanted), abs=0.5)
        assert np.abs(np.trapezoid(g, t, axis=0)).max() < 1e-6 * np.trapezoid(np.abs(g), t, axis=0).max()
        assert np.abs(np.diff(g, axis=0) / np.diff(t)[:, None]).max() <= slew.max()


@pytest.mark.slow
@pytest.mark.parametrize("part", ["A", "AB"])
def test_a_written_file_is_played_again(part, tmp_path):
    content = protocol(diffusion={"b_s_mm2": 300})
    first = seqsim.design(content, encoding=Wiggles())
    first._write_waveforms(tmp_path)
    (path,) = tmp_path.glob(f"*_{part}.txt")
    with pytest.warns(seqsim.SeqsimWarning, match="no symmetry axis|taken as the effective"):
        again = lossy.design(
            content, overrides={"diffusion": {"waveform": str(path), "null_concomitant": False}}
        )
    before, after = (design.to_dict()["waveform_files"][0] for design in (first, again))
    assert after["b_delta"] == pytest.approx(before["b_delta"], abs=1e-3)
    assert after["durations_ms"] == pytest.approx(before["durations_ms"], abs=0.02)
    lengths = (np.linalg.norm(design.waveforms(1).k_per_m, axis=1).max() for design in (first, again))
    assert next(lengths) == pytest.approx(next(lengths), rel=0.01)


@pytest.mark.slow
def test_a_second_design_leaves_no_waveform_of_the_first(tmp_path):
    for b, encoding in (1000, Pairs()), (500, Pairs()), (500, None):
        seqsim.design(protocol(diffusion={"b_s_mm2": b}), encoding=encoding).save(tmp_path)
        listed = json.loads((tmp_path / "design.json").read_bytes())["waveform_files"]
        assert {path.name for path in tmp_path.glob("*.txt")} == {n for one in listed for n in one["files"]}
        assert len(listed) == bool(encoding)
        record = tmp_path / "seqsim.json"
        if b == 1000:  # as if `run` had written them
            record.write_text(record.read_text().replace('"design": {', '"run": {'))


@pytest.mark.slow
@pytest.mark.parametrize(("vendor", "version"), [("siemens", "1.4.1"), ("ge", "1.5.0"), ("ge", "1.4.1")])
def test_the_pulseq_file_keeps_balance_b_and_limits(vendor, version, tmp_path):
    scanner = {"vendor": vendor, "pulseq_version": version, "max_slew_T_m_s": 40}
    content = protocol(scanner=scanner, geometry={"matrix": 16}, timing={"dummy_scans": 0})
    design = lossy.design(content, encoding=Wiggles())
    assert design.limited_by == "slew rate"
    (tmp_path / "a.seq").write_bytes(design.seq)
    found, file = lossy.inspect(tmp_path / "a.seq", scanner=content), peer.read(tmp_path / "a.seq", vendor)
    assert [check.name for check in found.checks if check.faults] == []
    rules = next(check.detail for check in found.checks if check.name == "interpreter rules")
    assert vendor != "ge" or "segments: 7," in rules  # one for each direction, and one without
    assert file.check_timing()[0]
    waveforms = file.waveforms()
    steepest = max(np.abs(np.diff(g) / np.diff(t)).max() for t, g in waveforms) * 2 * np.pi / peer.GAMMA
    assert 39 < steepest <= 40
    left = []
    for volume, echo in zip(design.volumes, found.echoes, strict=True):
        start, middle, stop = np.linspace(echo["excitation_s"], echo["echo_s"], 3)
        b = peer.b_matrix(waveforms, [(start, middle, 1), (middle, stop, -1)])
        assert b == pytest.approx(volume["b_matrix"], abs=0.05)
        t = np.arange(start + 5e-7, stop, 1e-6)
        left.append([np.interp(t, *axis) @ np.sign(middle - t) * 1e-6 for axis in waveforms])
    assert np.ptp(left, axis=0).max() < 0.2  # cycles/m, where a line is 7.8
