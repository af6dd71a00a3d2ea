"""The explorer's logic, with no server."""

import itertools
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import seqsim
from seqsim.core.tensors import trace
from seqsim.core.units import GAMMA, MS, S_MM2, TICK
from seqsim.explorer import panels, plots, scan
from seqsim.explorer.controls import Controls
from seqsim.explorer.settings import TIMES, Settings, applied
from seqsim.explorer.tissues import DISC
from seqsim.explorer.view import PageState, solve
from seqsim.formats.protocol_file import load_protocol
from seqsim.pathways import history

FREE = dict.fromkeys(TIMES)
SHOTS = list(itertools.product(("se-epi", "line-scan"), ("spin-echo", "stimulated-echo", "twice-refocused")))


def moved(protocol="brain-dti", **changes):
    source = load_protocol(protocol)
    return solve(source, replace(Settings.of(source), **changes))


def te_ms(view):
    return view.solution.timing.te * TICK / MS


@pytest.mark.parametrize("name", seqsim.list()["protocols"])
def test_untouched_controls_leave_the_protocol_as_it_is(name):
    source = load_protocol(name)
    settings = Controls(Settings.of(source), print).settings()
    assert applied(source, settings).content() == source.content()


def test_a_spiral_keeps_the_keys_that_it_shares_with_epi():
    source = load_protocol("brain-dti", {"readout.acceleration": 2})
    assert applied(source, replace(Settings.of(source), kind="se-spiral")).content()["readout"] == {
        "acceleration": 2
    }


@pytest.mark.slow
def test_each_control_moves_te_the_right_way():
    start = te_ms(moved())
    for change in ({"b": 2000}, {"gradient": 40}, {"slew": 100}, {"matrix": 128}, {"partial_fourier": 1}):
        assert te_ms(moved(**change)) > start, change
    directions = ("x + y + z", "x + y", "x (read)")
    three, two, one = (te_ms(moved(direction=name, kept={"stimulation": False})) for name in directions)
    assert three < two < te_ms(moved(kept={"stimulation": False})) < min(one, start)


def test_shells_and_lines_keep_their_proportions():
    file = moved("epi-2t", b=2000, matrix=128).source.file
    assert file.diffusion.b_s_mm2 == [1020, 1234, 1470, 1724, 2000]
    assert file.geometry.matrix == [128, 80]


def test_fixed_times_hold_until_they_are_freed():
    assert te_ms(moved("basser-1998", b=500)) == pytest.approx(75.62)
    assert "b = 3000 s/mm² cannot be reached with te_ms = 75.62" in str(moved("basser-1998", b=3000))
    freed = moved("basser-1998", b=3000, times=FREE)
    assert freed.source.content()["timing"] == {"dummy_scans": 0}
    assert trace(freed.b_matrix.total) == pytest.approx(3000 * S_MM2)


def test_other_constraints_hold_until_they_are_freed():
    name = "finsterbusch-2000-cerebrum"
    assert "line_spacing_ms = 10.5 cannot hold" in str(moved(name, slew=10, times=FREE))
    freed = moved(name, slew=10, times=FREE, kept={"readout_ms": True, "line_spacing_ms": False})
    assert freed.source.content()["readout"] == {"readout_ms": 7.3, "interpolation": 2}


def test_another_kind_drops_only_the_keys_that_it_cannot_have():
    view = moved("finsterbusch-2000-cerebrum", kind="se-epi", partial_fourier=0.75, times=FREE)
    assert view.source.content()["readout"] == {"interpolation": 2, "partial_fourier": 0.75}


def test_a_table_with_its_own_b_values_says_so(tmp_path):
    seqsim.scheme("6v", b_s_mm2=700, b0_volumes=1).save(tmp_path / "own.b")
    diffusion = {"scheme": str(tmp_path / "own.b"), "b_s_mm2": None}
    source = load_protocol("brain-dti").changed({"diffusion": diffusion})
    assert moved(source).b == pytest.approx(700 * S_MM2)
    with pytest.warns(seqsim.SeqsimWarning):
        assert "brings its own b-values" in str(moved(source, b=2000))
    assert moved(source, b=2000, direction="x + y").b == 2000 * S_MM2


def test_an_unweighted_protocol_asks_for_a_b():
    source = load_protocol("brain-dti").changed({"diffusion": {"b_s_mm2": [0]}})
    assert "Raise b" in str(moved(source))
    assert te_ms(moved(source, b=1000)) == te_ms(moved())


@pytest.mark.parametrize(("kind", "preparation"), SHOTS)
@pytest.mark.slow
def test_the_curve_ends_at_the_b_matrix_and_no_labels_collide(kind, preparation):
    view = moved(kind=kind, preparation=preparation, matrix=48, direction="x + z")
    course = history(view.shot.timeline, view.shot.pathway)
    np.testing.assert_allclose(course.b[-1], view.b_matrix.total, atol=1e-3 * S_MM2)
    np.testing.assert_allclose(view.b_matrix.cross, view.solution.b_matrices.cross[view.volume, 0], atol=1)
    assert trace(view.b_matrix.diffusion) == pytest.approx(1000 * S_MM2)
    figure = plots.timing_figure(view)
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [text.get_window_extent(renderer) for text in figure.axes[0].texts]
    assert len(boxes) >= 7
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_an_echo_that_has_died_away_says_so():
    assert "Shorten TE" in str(moved("epi-2t", kind="line-scan", times=FREE | {"te_ms": 1999}))


def test_the_intervals_border_the_lobes():
    solution = moved().solution
    t_rf1, sslc, ssrc, t_epi = plots.interval_marks(solution, 0)
    first, second = (t_rf1.start + lobe.start * TICK for lobe in solution.timing.lobes)
    assert sslc.stop == pytest.approx(ssrc.start)
    assert [t_rf1.stop, ssrc.stop] == pytest.approx([first, second])
    assert t_epi.start == pytest.approx(second + solution.timing.lobes[1].length * TICK)


def test_the_solver_lies_just_above_the_cubic_and_far_above_the_approximation():
    curves = moved(direction="x + y", times=FREE | {"te_ms": 90}, kept={"stimulation": False}).te_curves()
    excess = curves.solved - np.interp(curves.solved_b, curves.b, curves.cubic)
    assert ((excess > 0) & (excess < 2 * 0.41 * MS)).all()  # two ramps
    np.testing.assert_allclose(curves.approximate**3, 12 * curves.b / 2 / (GAMMA * 0.08) ** 2)


@pytest.mark.parametrize("tissue", ["white matter along x", "white matter along z", "grey matter"])
@pytest.mark.slow
def test_the_image_loses_the_signal_that_the_page_predicts(tissue):
    quiet = load_protocol("brain-dti").changed({"scanner": {"noise_mm3_sqrt_s": 0}})
    view = moved(quiet, matrix=32, tissue=tissue, phantom=DISC, direction="x (read)")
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


def test_a_scan_that_does_not_fit_offers_no_sequence_and_says_why():
    view = moved(times=FREE | {"tr_ms": 200})
    assert isinstance(view, PageState)
    text = panels.downloads(view).text
    assert "tr_ms = 200 is too short" in text
    assert "protocol.toml" in text
    assert "sequence.seq" not in text


def test_messages_stay_text():
    assert "<i>" not in panels.refusal(seqsim.InputError("<i>.toml"), "No.").text


@pytest.mark.slow
def test_a_redrawn_timing_view_keeps_nothing_of_the_last():
    view = moved(b=300)
    with ThreadPoolExecutor(1) as other_page:
        fresh = other_page.submit(panels.timing, view).result().text
    panels.timing(moved(kind="line-scan", preparation="twice-refocused"))
    assert panels.timing(view).text == fresh
