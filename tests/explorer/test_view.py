"""The explorer's logic, with no server."""

import itertools
import json
import math
import tomllib

import numpy as np
import pytest

import seqsim
from seqsim.core.tensors import trace
from seqsim.core.units import GAMMA, MS, S_MM2, TICK
from seqsim.explorer import panels, scan
from seqsim.explorer.controls import TIMES, as_text, read_settings
from seqsim.explorer.settings import applied, values_of
from seqsim.explorer.view import solve, solve_provisionally
from seqsim.formats.protocol_file import load_protocol
from seqsim.pathways import history

FREE = dict.fromkeys(TIMES)
NO_PNS = {"pns": math.inf}
SHOTS = list(itertools.product(("se-epi", "line-scan"), ("spin-echo", "stimulated-echo", "twice-refocused")))


def changed(protocol="brain-dti", **settings):
    return applied(load_protocol(protocol), settings)


def moved(protocol="brain-dti", **settings):
    return solve(changed(protocol, **settings))


def with_few_directions(name):
    """A large table of directions takes seconds to compute."""
    source = load_protocol(name)
    return source.changed({"diffusion": {"scheme": "6v"}}) if source.file.diffusion.scheme else source


def te_ms(view):
    return view.solution.timing.te * TICK / MS


@pytest.mark.parametrize("name", seqsim.list()["protocols"])
def test_controls_at_the_protocols_values_leave_it_as_it_is(name):
    source = with_few_directions(name)
    settings = read_settings({key: as_text(value) for key, value in values_of(source).items()})
    result = applied(source, settings)
    assert (result.source.content(), result.notes) == (source.content(), [])


def test_a_spiral_keeps_the_keys_that_it_shares_with_epi():
    source = load_protocol("brain-dti", {"readout.acceleration": 2})
    assert changed(source, kind="se-spiral").source.content()["readout"] == {"acceleration": 2}


def test_what_a_choice_changes_besides_is_said():
    assert changed(with_few_directions("uk-biobank"), kind="line-scan").notes == [
        "Changed for a line scan: matrix = 48 × 48, slices = 1, slice_thickness_mm = 6, no multiband, "
        "no partial_fourier, no reversed_b0, no te_ms, tr_ms = 6000."
    ]
    assert changed(multiband=4).notes == ["Changed for unfolding: slices = 32."]
    assert changed("basser-1998", pns=80).notes == ["Changed for a PNS limit: stimulation = example."]
    assert changed(b_delta="0").notes == ["Not used with these choices: b_delta."]


def test_a_preset_replaces_the_protocols_scanner_and_the_sliders_come_after_it():
    result = changed("basser-1998", scanner="ge-premier", slew=100)
    assert (result.values["gradient"], result.values["slew"]) == (70, 100)
    assert result.source.scanner.field_strength == 3


def test_one_direction_takes_the_waveform_of_the_highest_shell():
    shapes = {"b_s_mm2": [700, 2000], "b_delta": [1, 0], "scheme": "6v"}
    source = load_protocol("brain-qti").changed({"diffusion": shapes})
    assert changed(source, direction="x").source.file.diffusion.b_delta == 0
    assert changed(source, direction="x", b_delta="-0.5").source.file.diffusion.b_delta == -0.5


@pytest.mark.slow
def test_each_control_moves_te_the_right_way():
    start = te_ms(moved())
    for change in ({"b": 2000}, {"gradient": 40}, {"slew": 100}, {"matrix": 128}, {"partial_fourier": 1}):
        assert te_ms(moved(**change)) > start, change
    directions = ("xyz", "xy", "x")
    three, two, one = (te_ms(moved(direction=name, **NO_PNS)) for name in directions)
    assert three < two < te_ms(moved(**NO_PNS)) < min(one, start)


def test_shells_and_lines_keep_their_proportions():
    file = changed("epi-2t", b=2000, matrix=128).source.file
    assert file.diffusion.b_s_mm2 == [1020, 1234, 1470, 1724, 2000]
    assert file.geometry.matrix == [128, 80]


def test_fixed_times_hold_until_they_are_freed():
    assert te_ms(moved("basser-1998", b=500)) == pytest.approx(75.62)
    assert "b = 3000 s/mm² cannot be reached with te_ms = 75.62" in str(moved("basser-1998", b=3000))
    freed = moved("basser-1998", b=3000, **FREE)
    assert freed.source.content()["timing"] == {"dummy_scans": 0}
    assert trace(freed.b_matrix.total) == pytest.approx(3000 * S_MM2)


def test_other_constraints_hold_until_they_are_freed():
    name = "finsterbusch-2000-cerebrum"
    assert "line_spacing_ms = 10.5 cannot hold" in str(moved(name, slew=10, **FREE))
    freed = moved(name, slew=10, line_spacing_ms="free", **FREE)
    assert freed.source.content()["readout"] == {"readout_ms": 7.3, "interpolation": 2}


def test_another_kind_drops_only_the_keys_that_it_cannot_have():
    view = changed("finsterbusch-2000-cerebrum", kind="se-epi", partial_fourier=0.75)
    assert view.source.content()["readout"] == {"interpolation": 2, "partial_fourier": 0.75}


def test_a_table_with_its_own_b_values_says_so(tmp_path):
    seqsim.scheme("6v", b_s_mm2=700, b0_volumes=1).save(tmp_path / "own.b")
    diffusion = {"scheme": str(tmp_path / "own.b"), "b_s_mm2": None}
    source = load_protocol("brain-dti").changed({"diffusion": diffusion})
    assert changed(source).values["b"] == pytest.approx(700)
    with (
        pytest.warns(seqsim.SeqsimWarning),
        pytest.raises(seqsim.InputError, match="brings its own b-values"),
    ):
        changed(source, b=2000)
    assert changed(source, b=2000, direction="xy").source.protocol.diffusion.b.max() == 2000 * S_MM2


def test_an_unweighted_protocol_asks_for_a_b():
    source = load_protocol("brain-dti").changed({"diffusion": {"b_s_mm2": [0]}})
    assert "Raise b" in str(moved(source))
    assert te_ms(moved(source, b=1000, **NO_PNS)) == te_ms(moved(**NO_PNS))


@pytest.mark.parametrize(("kind", "preparation"), SHOTS)
@pytest.mark.slow
def test_the_curve_ends_at_the_b_matrix(kind, preparation):
    view = moved(kind=kind, preparation=preparation, matrix=48, direction="xz")
    course = history(view.shot.timeline, view.shot.pathway)
    np.testing.assert_allclose(course.b[-1], view.b_matrix.total, atol=1e-3 * S_MM2)
    np.testing.assert_allclose(view.b_matrix.cross, view.solution.b_matrices.cross[view.volume, 0], atol=1)
    assert trace(view.b_matrix.diffusion) == pytest.approx(1000 * S_MM2)


def test_an_echo_that_has_died_away_says_so():
    assert "Shorten TE" in str(moved("epi-2t", kind="line-scan", te_ms=1999))


def test_the_solver_lies_just_above_the_cubic_and_far_above_the_approximation():
    curves = moved(direction="xy", te_ms=90, **NO_PNS).te_curves()
    excess = curves.solved - np.interp(curves.solved_b, curves.b, curves.cubic)
    assert ((excess > 0) & (excess < 2 * 0.41 * MS)).all()  # two ramps
    np.testing.assert_allclose(curves.approximate**3, 12 * curves.b / 2 / (GAMMA * 0.08) ** 2)


@pytest.mark.parametrize("tissue", ["white matter along x", "white matter along z", "grey matter"])
@pytest.mark.slow
def test_the_image_loses_the_signal_that_the_page_predicts(tissue):
    quiet = load_protocol("brain-dti").changed({"scanner": {"noise_mm3_sqrt_s": 0}})
    view = moved(quiet, matrix=32, tissue=tissue, phantom="disc", direction="x")
    images, snr = scan.picture(view)
    unweighted, weighted = images.data[14:18, 14:18, 0].mean(axis=(0, 1))
    assert snr is None
    assert weighted / unweighted == pytest.approx(view.tissue.attenuation(view.shot.pathway), rel=0.01)
    assert view.tissue.relaxation(view.shot.pathway) == pytest.approx(
        np.exp(-te_ms(view) / view.tissue.t2_ms)
    )


@pytest.mark.slow
def test_the_downloaded_protocol_gives_the_downloaded_sequence():
    view = moved(b=1500, gradient=45, matrix=48)
    design, notes = scan.whole_scan(view)
    assert not notes
    assert design.te_ms == pytest.approx(te_ms(view))
    assert seqsim.design(tomllib.loads(view.source.toml())).timeline.duration == design.timeline.duration


def test_a_scan_that_does_not_fit_shows_its_shot_and_offers_no_sequence():
    view = moved("epi-2t", tr_ms=50, **NO_PNS)
    assert "tr_ms = 50 is too short" in view.caution
    text = panels.downloads(view)["html"]
    assert "tr_ms = 50 is too short" in text
    assert "protocol.toml" in text
    assert "sequence.seq" not in text


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["xy", "z"])
@pytest.mark.parametrize(
    ("preparation", "share"), [("spin-echo", 1), ("twice-refocused", 1), ("stimulated-echo", 0.5)]
)
def test_the_spins_dephase_and_come_back_with_the_loss_of_stejskal_and_tanner(preparation, share, direction):
    view = moved(preparation=preparation, direction=direction, tissue="grey matter", **NO_PNS)
    spins, timing = panels.spins(view), view.solution.timing
    sums = np.hypot(*np.transpose(spins["mean"]))
    b = trace(view.b_matrix.total) / S_MM2
    assert sums[0] == 0
    assert sums[1:].min() < 0.1
    assert sums[-1] == pytest.approx(share * math.exp(-b * 0.8e-3), abs=0.03)  # three standard errors
    assert spins["times"][-1] == pytest.approx((timing.te + timing.pulses.mixing) * TICK / MS)


@pytest.mark.slow
@pytest.mark.parametrize("b", [400, 2500])
def test_a_provisional_shot_keeps_the_limits_and_lies_near_the_exact_one(b):
    quick, exact = solve_provisionally(changed(b=b), moved().solution.shot.tuning), moved(b=b)
    shown = panels.shot(quick)["shot"]
    assert max(shown["pns"]["v"]) <= 100
    assert max(np.abs(axis["v"]).max() for axis in shown["gradients"]) <= 80
    assert trace(quick.b_matrix.diffusion) == pytest.approx(b * S_MM2)
    assert te_ms(quick) == pytest.approx(te_ms(exact), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", seqsim.list()["protocols"])
def test_every_built_in_opens(name):
    view = moved(name)
    facts = {fact["name"]: fact["value"] for fact in json.loads(json.dumps(panels.shot(view)))["facts"]}
    assert facts["true b"] == pytest.approx(view.settings["b"], rel=0.1)
    assert view.tr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["brain-dti", "hcp-lifespan", "spine-generic"])
def test_a_line_scan_of_any_protocol_passes_its_checks(name):
    design, _ = scan.whole_scan(moved(with_few_directions(name), kind="line-scan", direction="xz"))
    assert design.protocol["kind"] == "line-scan"
    assert not any(check.faults for check in design.checks)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["se-epi", "se-spiral"])
def test_the_diagram_of_two_bands_has_the_signal_of_one(kind):
    view = moved(kind=kind, multiband=2, matrix=48, preparation="stimulated-echo", direction="xz", **NO_PNS)
    shot = panels.shot(view)["shot"]
    assert [pulse["flip"] for pulse in shot["pulses"][-3:]] == pytest.approx([90] * 3, abs=2)
    assert max(shot["signal"]["v"]) == pytest.approx(100, abs=1)
