"""What a line scan does, found from its waveforms alone."""

import json
import math
import re

import numpy as np
import pytest
from samples import assert_recovers, centroid, phantom, protocol, region
from scipy.spatial.transform import Rotation

import seqsim

WIDE = (60, 70, 60)


def clean(scanned=None, **tables):
    return seqsim.run(protocol("line-scan", **tables), scanned or phantom(WIDE), snr=math.inf)


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {"readout": {"line_order": "interleaved", "interpolation": 2, "readout_ms": None}},
        {"geometry": {"slices": 3, "matrix": [33, 15], "center_mm": [0, 6, -5]}, "scanner": {"vendor": "ge"}},
        {"diffusion": {"preparation": "stimulated-echo"}, "timing": {"mixing_ms": 50}},
        {"diffusion": {"preparation": "twice-refocused"}, "readout": {"fat_saturation": True, "averages": 2}},
    ],
    ids=str,
)
def test_tensors_come_back(tables):
    assert_recovers(clean(**tables))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cerebrum", "brainstem"])
def test_the_papers_settings_recover_tensors(name):
    assert_recovers(seqsim.run(f"finsterbusch-2000-{name}", phantom((45, 130, 30)), snr=math.inf))


def test_slices_that_saturate_each_other_are_warned_of_with_a_tr_that_works():
    def signal(tr):
        design = seqsim.design(protocol("line-scan", geometry={"slices": 2}, timing={"tr_ms": tr}))
        return np.abs(seqsim.simulate(design, phantom((6, 6, 30), t1_ms=830)).signal).max()

    with pytest.warns(seqsim.SeqsimWarning, match="Line pulses cross all 2 slices") as caught:
        weak = signal(1200)
    percent, advised = map(int, re.search(r"(\d+)% of its.* = (\d+)", str(caught[0].message)).groups())
    assert weak / signal(advised) == pytest.approx(percent / 90, rel=0.05)


def profile_width(block, axis):
    """∫ Mxy across what a 90° pulse selects, in mm, by stepping a rotation through its samples."""
    places = np.linspace(-15e-3, 15e-3, 601)
    offsets, m = block.gradients[axis].amplitude * places, np.tile([0.0, 0, 1], (601, 1))
    for field in block.rf.amplitude * block.rf.shape.samples.real.reshape(-1, 10).mean(axis=1):
        m = Rotation.from_rotvec(2e-5 * np.pi * np.c_[field + 0 * places, 0 * places, offsets]).apply(m)
    rephased = (m[:, 0] + 1j * m[:, 1]) * np.exp(-1j * np.pi * offsets * block.rf.shape.duration * 1e-9)
    return abs(np.trapezoid(rephased, places)) * 1e3


def test_each_line_has_half_the_spin_echo():
    design = seqsim.design(protocol("line-scan", timing={"dummy_scans": 0}))
    facts, (*_, flip_back, line) = (
        design.to_dict()["readout"],
        [b for b in design.timeline.played(0, 20) if b.rf][:4],
    )
    column = phantom((0.5, 80, 60), t1_ms=3000, t2_ms=300, tensor_mm2_s=0)
    first_line = np.abs(seqsim.simulate(design, column).signal[0, : facts["samples_per_echo"]])
    spin_echo = (
        0.5
        * profile_width(line, 1)
        * profile_width(flip_back, 2)
        * np.exp(-(design.te_ms + facts["te_ste_ms"]) / 300)
    )
    assert first_line[len(first_line) // 2] == pytest.approx(spin_echo / 2, rel=0.01)


def test_lines_decay_with_t1_in_the_order_read():
    run = clean(phantom(WIDE, t1_ms=400, tensor_mm2_s=0), readout={"line_spacing_ms": 12})
    profile = run.images.data[16, 3:, 0, 0]
    assert -12 / np.polyfit(np.arange(13), np.log(profile), 1)[0] == pytest.approx(400, rel=0.01)
    assert (np.diff(profile) < 0).all()


def test_an_inner_volume_does_not_fold():
    """Bright blocks lie outside the field of view along the lines and along the readout."""
    outside = [region((30, 20, 60), center_mm=centre, pd=5) for centre in ([0, 45, 0], [70, 0, 0])]
    alone, beside = (
        clean({"region": [region((30, 24, 60)), *extra], "voxel_mm": 1}).images.data
        for extra in ([], outside)
    )
    assert np.abs(beside - alone)[2:-2].max() < 0.01 * alone.max()


def test_unwanted_pathways_stay_under_one_per_cent():
    """With wrong flip angles and a short T1, signal that is not diffusion-weighted would show at high b."""
    run = clean(phantom(WIDE, b1=0.8, t1_ms=300, tensor_mm2_s=3e-3), diffusion={"b_s_mm2": [4000]})
    assert run.images.data[..., 1:].max() < 0.01 * run.images.data[..., 0].max()


def change_by_motion(**tables):
    """For each line, the largest relative change of a uniform voxel when the object moves at 0.5 mm/s."""
    moving, still = clean(phantom(WIDE) | {"motion": {"speed_mm_s": 0.5}}, **tables), clean(**tables)
    assert not np.allclose(moving.simulation.signal, still.simulation.signal, rtol=0.1, atol=1)
    inside = still.truth["uniform"][..., None] > 0
    assert inside.any(axis=(0, 2, 3))[2:-2].all()
    return np.abs(inside * (moving.images.data / still.images.data - 1)).max(axis=(0, 2, 3))


def test_motion_changes_a_line_only_by_turning_it_against_a_spoiled_echo():
    """Motion gives each pathway a phase, so a magnitude changes by at most twice its second pathway.

    There is one in the third and fourth lines: magnetisation that was never stored, refocused by an earlier
    line pulse. It is dephased by n_y cycles across the line and n_z across the slice, so only edges give
    signal, 1 / (2π n) each. The analytic engine makes such edges where it crops the object to the line that
    is read: one through the earlier line, and two along z. A 90° pulse refocuses half, and a stimulated echo
    is half too, so the share is 1 / (2π n_y) · 2 / (2π n_z).
    """
    n_y, n_z = 2, 9 + 2  # the spoiler after the storing pulse, and half of that pulse's slice gradient
    change = change_by_motion()
    assert change[2:4].max() < 2 / (2 * np.pi**2 * n_y * n_z)
    assert change[4:].max() < 2e-4


def test_motion_leaves_a_well_spoiled_line_scan_unchanged():
    """Four times the spoiler leaves under a third of that echo."""
    assert change_by_motion(pulses={"crusher_cycles": 12}).max() < 2e-3


def test_a_field_offset_shifts_along_the_readout_alone():
    images = clean(phantom((30, 24, 60), b0_hz=100, t1_ms=1e5), timing={"dummy_scans": 0}).images
    x, y = centroid(images.data[:, :, 0, 0], images.affine)
    assert x == pytest.approx(100 * 7.3e-3 * 3, abs=0.1)
    assert abs(y) < 0.5


def test_b_differs_from_line_to_line_and_fit_finds_it(cli, tmp_path):
    run = clean()
    run.save(tmp_path / "run")
    b = run.images.b_matrices_s_mm2[0, :, 0, 0, :3].sum(axis=1)
    assert (np.diff(b) > 0.1).all()
    assert cli("fit", "run/dwi.nii.gz", "-o", "again").status == 0
    assert json.loads((tmp_path / "again/fit.json").read_text())["bmatrix"].endswith("_bmatrix.nii.gz")


@pytest.mark.slow
def test_compare_shows_the_distortion_of_epi_and_the_snr_that_a_line_scan_pays(cli, tmp_path):
    assert cli("compare", "epi-2t", "finsterbusch-2000-cerebrum", "-o", "out").status == 0
    epi, lines = json.loads((tmp_path / "out/compare.json").read_text())["protocols"]
    spacing = seqsim.design("epi-2t").to_dict()["readout"]["echo_spacing_ms"]
    assert epi["shift_mm"] == pytest.approx([0, 100 * spacing * 1e-3 * 40 * 3], abs=0.3)
    assert lines["shift_mm"] == pytest.approx([100 * 7.3e-3 * 3, 0], abs=0.5)
    assert 2 < epi["snr"] / lines["snr"] < 6
    assert lines["predicted_fa_sd"] > 2 * epi["predicted_fa_sd"]
    assert (tmp_path / "out/report.html").read_text().count("data:image/png") == 2
