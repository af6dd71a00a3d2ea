"""What the viewer is given, against closed forms, PyPulseq and public files."""

import json
import re
from contextlib import nullcontext

import numpy as np
import pytest
from known_shot import BIG_DELTA, DELTA, GAMMA, GRADIENT, START, TE, B, known_shot
from pypulseq.utils.safe_pns_prediction import safe_example_hw

import seqsim
from seqsim.viewer import ShownTissue, designed_shot, fragment
from seqsim.viewer.curves import curve

SMALL = {
    "kind": "se-epi",
    "scanner": {"field_T": 3, "max_grad_mT_m": 40, "max_slew_T_m_s": 150},
    "geometry": {"fov_mm": [240, 240], "matrix": [16, 16], "slice_thickness_mm": 5},
    "diffusion": {"b_s_mm2": [1000], "scheme": ["6v"]},
    "timing": {"tr_ms": 8000},
}


def at(row, time):
    return np.interp(time, row["t"], row["v"])


def marks(shot):
    return [(mark["label"].rsplit(" ", 2)[0], *np.round(mark["span"], 4)) for mark in shot["marks"]]


@pytest.fixture(scope="module")
def inspection():
    return seqsim.inspect(known_shot(), scanner="brain-dti", md_mm2_s=0.7e-3, t2_ms=60)


@pytest.fixture(scope="module")
def shot(inspection):
    return inspection.viewer()._shots[0]


def test_a_foreign_file_has_its_times_marked(shot):
    second = START + BIG_DELTA
    assert [name for name, *_ in marks(shot)] == ["TE", "Δ", "δ", "δ"]
    np.testing.assert_allclose(
        [span for _, *span in marks(shot)],
        [(0, TE), (START, second), (START, START + DELTA), (second, second + DELTA)],
        atol=1e-3,
    )
    assert shot["m1"] is None


def test_other_shapes_get_moments_in_place_of_delta():
    shot = seqsim.inspect(known_shot(sine=True)).viewer()._shots[0]
    assert [name for name, *_ in marks(shot)] == ["TE"]
    areas = GRADIENT * 10 * 2 / np.pi
    assert [at(axis, 40) for axis in shot["m1"]] == pytest.approx(-areas * BIG_DELTA, rel=1e-3)
    assert shot["pns"] is None and "PNS is not shown" in " ".join(shot["notes"])


def test_untagged_pulses_are_named(shot):
    assert [(pulse["role"], pulse["flip"]) for pulse in shot["pulses"]] == [
        ("fat", 110),
        ("excitation", 70),
        ("refocusing", 150),
    ]
    assert at(shot["rf"], 0) == pytest.approx(np.radians(70) / (GAMMA * 0.4e-3) * 1e6, rel=1e-3)
    assert not at(shot["rf"], [-1, 10, 40]).any()


def test_k_b_and_the_signal_have_their_closed_forms(shot):
    q = GAMMA / (2 * np.pi) * GRADIENT * DELTA * 1e-6
    for time, sign in ((20, 1), (25, -1)):
        assert [np.interp(time, shot["k"]["t"], k) for k in shot["k"]["v"]] == pytest.approx(
            sign * q, rel=1e-4
        )
    assert at(shot["b"], TE) == pytest.approx(B, rel=1e-4)
    excited, refocused = 100 * np.sin(np.radians(70)), np.sin(np.radians(75)) ** 2
    assert at(shot["signal"], -1) == 0
    assert at(shot["signal"], 2) == pytest.approx(excited * np.exp(-2 / 60 - 2 / 100), rel=1e-3)
    for time in (TE - 6, TE, TE + 1):
        expected = excited * refocused * np.exp(-time / 60 - B * 0.7e-3)
        assert at(shot["refocused"], time) == pytest.approx(expected, rel=1e-3)
        assert at(shot["signal"], time) == pytest.approx(expected * np.exp(-abs(time - TE) / 100), rel=1e-3)


def test_pns_is_that_of_pypulseq(shot):
    _, levels, _, times = known_shot().calculate_pns(safe_example_hw(), do_plots=False)
    times = times * 1e3 + shot["span"][0]
    assert levels.max() > 0.5
    np.testing.assert_allclose(at(shot["pns"], times), 100 * levels, atol=0.3)


def test_pns_of_a_ge_coil_is_the_convolution():
    scanner = {"scanner": {"preset": "ge-mr750"}}
    found = seqsim.inspect(known_shot(), scanner=scanner)
    pns, chronaxie, times = found.viewer()._shots[0]["pns"], 0.334, np.linspace(0.05, 3, 30)
    # Up to the first lobe's end, one ramp acts, and the integral of the kernel has a closed form.
    since_end = (times - 0.7).clip(0)
    kernel = chronaxie / (chronaxie + since_end) - chronaxie / (chronaxie + times)
    expected = 100 * np.linalg.norm(GRADIENT) / 0.7 * 0.333 / 23.4 * kernel
    np.testing.assert_allclose(at(pns, START + times), expected, atol=1)
    assert pns["limit"] == 80


def test_a_window_counts_from_the_start_of_the_sequence(inspection):
    shot = inspection.viewer(window_ms=(30, 40))._shots[0]
    assert shot["span"] == [30, 40]
    assert [pulse["t"] for pulse in shot["pulses"]] == pytest.approx([11.2 + TE / 2])
    whole = inspection.viewer()._shots[0]
    for row in ("b", "signal", "pns"):
        assert at(shot[row], [31, 39]) == pytest.approx(at(whole[row], [19.8, 27.8]), abs=0.4)
    assert "No echo is excited" in inspection.viewer(window_ms=(0, 5))._shots[0]["notes"][-1]
    with pytest.raises(seqsim.InputError, match=r"nothing of echo 0, which is excited at 11\.2 ms"):
        inspection.viewer(0, window_ms=(0, 5))


@pytest.mark.slow
@pytest.mark.parametrize("preparation", ["spin-echo", "twice-refocused", "stimulated-echo"])
def test_a_design_and_its_file_agree(preparation):
    changes = {"diffusion.preparation": preparation, "diffusion.b_s_mm2": [600]}
    changes |= {"timing.mixing_ms": 80} if preparation == "stimulated-echo" else {}
    design = seqsim.design(SMALL, overrides=changes)
    own, read = design.viewer(3)._shots[0], seqsim.inspect(design.seq).viewer(3)._shots[0]
    assert [(m["label"], m["row"]) for m in read["marks"]] == [(m["label"], m["row"]) for m in own["marks"]]
    assert [(p["role"], p["flip"]) for p in read["pulses"]] == [(p["role"], p["flip"]) for p in own["pulses"]]
    tissue = ShownTissue(0.9, 0.07, (1.5e-9, 0.4e-9, 0.2e-9))
    shot, stored = designed_shot(design._solution, 3, tissue), design.to_dict()["mixing_ms"]
    weighting = np.diag(design.b_matrices[3]) @ [1.5e-3, 0.4e-3, 0.2e-3]
    expected = (50 if stored else 100) * np.exp(-design.te_ms / 70 - stored / 900 - weighting)
    assert at(shot["signal"], shot["echo"]) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_multiband_pulses_off_centre_have_the_flip_angle_of_one_band():
    changes = {"geometry.slices": 4, "readout.multiband": 2, "geometry.slice_gap_mm": 10}
    design = seqsim.design(SMALL, overrides=changes)
    for shot in (design.viewer(1)._shots[0], seqsim.inspect(design.seq).viewer(2)._shots[0]):
        assert [pulse["flip"] for pulse in shot["pulses"][-2:]] == pytest.approx([90, 180], abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "nominal"), [("dwi_epi_demo_matlab", 1000), ("dwi_epi_multib_18slices", 3090)]
)
def test_the_marks_of_public_files_give_their_b(field, name, nominal):
    """By Stejskal and Tanner's formula, which leaves out the imaging gradients."""
    with pytest.warns(seqsim.SeqsimWarning, match="unwanted pathway") if "demo" in name else nullcontext():
        shot = seqsim.inspect(field / "seq" / f"{name}.seq").viewer()._shots[0]
    _, (_, start, second), (_, _, end), _ = marks(shot)
    size = np.linalg.norm([at(axis, (start + end) / 2) for axis in shot["gradients"]])
    b = (GAMMA * size * (end - start)) ** 2 * (second - start - (end - start) / 3) * 1e-21
    assert b == pytest.approx(nominal, rel=0.01)
    assert [pulse["role"] for pulse in shot["pulses"]] == ["fat", "excitation", "refocusing"]


def test_a_curve_keeps_its_tolerance_with_few_points():
    times = np.linspace(0, 0.01, 5001)
    values = np.sin(900 * times) * np.exp(-200 * times)
    few = curve(times, values, 1e-3)
    assert len(few["t"]) < 100
    np.testing.assert_allclose(at(few, times * 1e3), values, atol=1.1e-3)


def test_no_name_can_end_the_script(shot):
    named = shot | {"title": "</script><!--<b>"}
    (data,) = re.findall(r'application/json">([^<]*)</script>', fragment([named]))
    assert json.loads(data) == [named]


def test_inspect_writes_a_viewer(cli, tmp_path):
    known_shot().write(str(tmp_path / "a.seq"))
    assert cli("inspect", "a.seq", "--diagram", "a.html", "--window", 30, 40).status == 0
    assert '"span":[30.0,40.0]' in (tmp_path / "a.html").read_text("utf-8")
    with pytest.raises(seqsim.InputError, match=r"must end in \.html"):
        seqsim.inspect("a.seq").viewer().save("a.png")


@pytest.mark.slow
def test_design_writes_a_viewer_with_its_flag(cli, tmp_path):
    assert cli("design", "epi-2t", "--viewer", "-o", "out").status == 0
    assert '"title":"Volume 0: b 0 s/mm' in (tmp_path / "out/viewer.html").read_text("utf-8")
    assert cli("design", "epi-2t", "-o", "out").status == 0
    assert not (tmp_path / "out/viewer.html").exists()
