"""What a line scan does, found from its waveforms alone."""

import json
import math
import re

import numpy as np
import pytest
from samples import OBLIQUE, assert_recovers, centroid, matrix, phantom, protocol, region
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


def tensors_by_slice(count):
    """`OBLIQUE`, turned and scaled differently for each slice."""
    turns = Rotation.random(count, rng=5).as_matrix()
    full = np.linspace(0.7, 1.4, count)[:, None, None] * turns @ matrix(OBLIQUE) @ turns.mT
    return full[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


@pytest.mark.parametrize(
    ("count", "tables"),
    [
        pytest.param(12, {"timing": {"tr_ms": None}}, marks=pytest.mark.slow),
        (2, {"timing": {"tr_ms": None}, "scanner": {"vendor": "ge"}}),
        pytest.param(2, {"timing": {"tr_ms": 1000}, "pulses": {"selective": True}}, marks=pytest.mark.slow),
    ],
    ids=["twelve", "GE", "selective"],
)
@pytest.mark.slow
def test_each_slice_has_its_own_tensor_and_the_signal_of_a_single_slice(count, tables):
    tensors, places = tensors_by_slice(count), 18 * (np.arange(count) - (count - 1) / 2)
    slabs = [
        region((60, 70, 18), center_mm=[0, 0, z], tensor_mm2_s=tensor.tolist())
        for z, tensor in zip(places.tolist(), tensors, strict=True)
    ]
    run = clean({"region": slabs}, geometry={"slices": count, "slice_gap_mm": 12}, **tables)
    for number, tensor in enumerate(tensors):
        inside = (run.truth["uniform"] > 0) & (np.arange(count) == number)
        assert_recovers(run, tensor, inside)
        assert np.abs(run.fit["tensor"][inside] - tensor).max() < 0.01 * tensor.max()
    alone = clean({"region": [slabs[-1] | {"center_mm": [0, 0, 0]}]}, **tables)
    assert run.design.tr_ms == alone.design.tr_ms
    assert run.images.data[12:20, :, -1] == pytest.approx(alone.images.data[12:20, :, 0], rel=0.01)
    if "pulses" not in tables:
        assert run.design.duration_s <= count * alone.design.duration_s


@pytest.mark.parametrize(("selective", "dummies"), [(None, 2), (True, 6)])
@pytest.mark.slow
def test_slices_are_scanned_in_turn(selective, dummies):
    """Read from the labels and times that PyPulseq sees."""
    tables = {"geometry": {"slices": 3}, "pulses": {"selective": selective}}
    design = seqsim.design(protocol("line-scan", timing={"tr_ms": 2000}, **tables))
    sequence = design.to_pypulseq()
    labels = sequence.evaluate_labels(evolution="adc")
    assert labels["SLC"].tolist() == np.repeat([0, 2, 1], 7 * 16).tolist()
    assert labels["REP"].tolist() == np.tile(np.repeat(range(7), 16), 3).tolist()
    shots = sequence.adc_times()[0].reshape(3, 7, -1)[..., 0]
    assert np.diff(shots) == pytest.approx(2)
    assert design.duration_s == pytest.approx(2 * (21 + dummies - 1) + design.to_dict()["shot_ms"] / 1e3)


def test_five_slices_of_the_brain_stem_take_nine_minutes():
    """Finsterbusch and Frahm 2000, Fig. 6."""
    design = seqsim.design("finsterbusch-2000-brainstem", overrides={"geometry.slices": 5})
    assert design.duration_s == pytest.approx(9 * 60, abs=1)


@pytest.mark.slow
def test_the_first_of_several_slices_is_never_the_only_one_that_starts_relaxed():
    tables = {"diffusion": {"b0_position": "last"}, "timing": {"tr_ms": 2500, "dummy_scans": 0}}
    with pytest.warns(seqsim.SeqsimWarning, match="first slice would start relaxed.*dummy_scans = 1"):
        run = clean(phantom(WIDE, tensor_mm2_s=0.8e-3), geometry={"slices": 3}, **tables)
    inside = run.truth["uniform"] > 0
    assert inside.any(axis=(0, 1)).all()
    assert run.fit["fa"][inside].max() < 0.01
    assert run.fit["md"][inside] == pytest.approx(0.8e-3, rel=0.01)
    assert run.design.to_dict()["dummy_scans"] == 1


def test_the_sidecar_of_slices_in_turn_keeps_slice_timing_within_tr():
    """BIDS requires that."""
    keys = clean(geometry={"slices": 3, "matrix": [32, 4], "fov_mm": [96, 12]}).images.to_dict()
    assert keys["RepetitionTime"] == 6
    assert list(keys["SliceTiming"]) == [0, 0, 0]
    assert keys["SliceStartTimes"] == pytest.approx([0, 84, 42])


def line_peaks(tr_ms):
    """The simulated echo of each line in an unweighted volume of the default tissue."""
    content = protocol("line-scan", timing={"tr_ms": float(tr_ms)}, diffusion={"b0_position": "last"})
    signal = seqsim.simulate(seqsim.design(content), phantom((3, 70, 30), t1_ms=830)).signal.reshape(
        7, 16, -1
    )
    return np.abs(signal[-1, :, signal.shape[2] // 2])


@pytest.mark.parametrize("t1_ms", [400, 830, 3000])
@pytest.mark.slow
def test_a_free_tr_maximises_the_recovered_signal_over_the_root_of_tr(t1_ms):
    design = seqsim.design(protocol("line-scan", timing={"tr_ms": None}, tissue={"t1_ms": t1_ms}))
    facts, trs = design.to_dict(), np.arange(200.0, 6000)
    saturated = design.te_ms + facts["readout"]["te_ste_ms"] / 2 + 8 * facts["readout"]["line_spacing_ms"]
    assert design.tr_ms == pytest.approx(
        trs[(-np.expm1((saturated - trs) / t1_ms) / trs**0.5).argmax()], rel=0.02
    )
    assert facts["tr_limited_by"] == f"the best SNR for its time at a T1 of {t1_ms} ms"


@pytest.mark.slow
def test_a_free_tr_gives_the_best_simulated_snr_for_its_time():
    best = seqsim.design(protocol("line-scan", timing={"tr_ms": None})).tr_ms
    shorter, own, longer = (line_peaks(tr)[8] / tr**0.5 for tr in np.round(best * np.array([0.8, 1, 1.25])))
    assert own > max(shorter, longer)


@pytest.mark.slow
def test_the_duty_cycle_lengthens_a_free_tr_alike_for_any_number_of_slices():
    def designed(slices, **scanner):
        tables = {"geometry": {"slices": slices}, "scanner": scanner, "timing": {"tr_ms": None}}
        return seqsim.design(protocol("line-scan", **tables))

    limited = designed(3, max_grad_rms_mT_m=3)
    assert limited.to_dict()["tr_limited_by"] == "the limit on gradient load"
    assert limited.tr_ms > designed(3).tr_ms
    assert limited.tr_ms == pytest.approx(designed(1, max_grad_rms_mT_m=3).tr_ms, rel=0.02)


@pytest.mark.slow
def test_a_tr_that_leaves_the_last_line_no_time_to_recover_is_warned_of():
    with pytest.warns(seqsim.SeqsimWarning, match="the last line has|hold echoes") as caught:
        weak = line_peaks(400)[-1]
    percent = int(re.search(r"last line has.* (\d+)% of its", str(caught[0].message))[1])
    assert 100 * weak / line_peaks(9000)[-1] == pytest.approx(percent, rel=0.05)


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
    with pytest.warns(seqsim.SeqsimWarning, match="no pixel reaches"):
        run = clean(phantom(WIDE, b1=0.8, t1_ms=300, tensor_mm2_s=3e-3), diffusion={"b_s_mm2": [4000]})
    assert run.images.data[..., 1:].max() < 0.01 * run.images.data[..., 0].max()


def change_by_motion(**tables):
    """For each line, the largest relative change of a uniform voxel when the object moves at 0.5 mm/s."""
    moving, still = clean(phantom(WIDE) | {"motion": {"speed_mm_s": 0.5}}, **tables), clean(**tables)
    assert not np.allclose(moving.simulation.signal, still.simulation.signal, rtol=0.1, atol=1)
    inside = still.truth["uniform"][..., None] > 0
    assert inside.any(axis=(0, 2, 3))[2:-2].all()
    return np.abs(inside * (moving.images.data / still.images.data - 1)).max(axis=(0, 2, 3))


@pytest.mark.slow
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


@pytest.mark.slow
def test_motion_leaves_a_well_spoiled_line_scan_unchanged():
    """Four times the spoiler leaves under a third of that echo."""
    assert change_by_motion(pulses={"crusher_cycles": 12}).max() < 2e-3


def test_a_field_offset_shifts_along_the_readout_alone():
    images = clean(phantom((30, 24, 60), b0_hz=100, t1_ms=1e5), timing={"dummy_scans": 0}).images
    x, y = centroid(images.data[:, :, 0, 0], images.affine)
    assert x == pytest.approx(100 * 7.3e-3 * 3, abs=0.1)
    assert abs(y) < 0.5


@pytest.mark.slow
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
    assert (tmp_path / "out/report.html").read_text("utf-8").count('<div class="seqsim-viewer">') == 2
