"""The pieces of a report, without a run: its warnings, its verdict's words, and its budget."""

import base64
import json
import warnings
import zlib

import numpy as np
import pytest

from seqsim import SeqsimWarning
from seqsim.api.run_warnings import recorded
from seqsim.core.errors import warn
from seqsim.reconstruction.grid import Grid
from seqsim.report.panels import ShownMaps, comparison_view
from seqsim.report.shells import volume_caption
from seqsim.report.slices import ColourScale, SlicePanel, slice_view
from seqsim.report.verdict import coverage


def grid(x, y, slices_mm):
    return Grid(np.array([x, y]) * 2e-3, np.array([x, y]), 1, np.zeros(2), np.array(slices_mm) * 1e-3, 2e-3)


def codes(view, frame, panel):
    return list(zlib.decompress(base64.b64decode(view["data"]["tiles"][frame[2][panel][0]])))


def test_warnings_are_kept_and_still_meet_the_users_filters():
    with warnings.catch_warnings(record=True, action="always") as shown, recorded() as outer:
        with recorded() as inner:
            warn("one")
            assert len(shown) == 1  # at once, and not at the end
            warn("one")
            warnings.warn("foreign", RuntimeWarning, stacklevel=1)
        warn("two")
    assert (inner, outer) == (["one"], ["one", "two"])
    assert [(str(w.message), w.filename) for w in shown] == [(t, __file__) for t in ("one", "foreign", "two")]
    with warnings.catch_warnings(record=True, action="ignore") as shown, recorded() as heard:
        warn("hidden")
    assert (shown, heard) == ([], ["hidden"])
    with pytest.raises(SeqsimWarning, match="fatal"), warnings.catch_warnings(action="error"), recorded():
        warn("fatal")


def test_a_tile_runs_from_the_top_left_and_marks_what_its_scale_lacks():
    values = np.array([[0, -5], [126, np.nan], [252, 300]])[..., None]
    view = slice_view([[SlicePanel("", grid(3, 2, [0]), values, [ColourScale(0, 252)])]], 1, 0)
    assert codes(view, view["data"]["frames"][0], 0) == [1, 0, 255, 2, 128, 254]
    assert view["left_out"] == ""


@pytest.mark.parametrize(
    ("slices", "volumes", "whole"),
    [
        (60, 65, "every volume of slices 15, 31 and every slice of volumes 0, 5."),
        (72, 108, "every volume of slice 31 and every slice of volume 5."),
    ],
)
def test_a_whole_brain_keeps_to_the_budget_and_says_what_it_lacks(slices, volumes, whole):
    """Pure noise, which cannot be compressed. A twentieth of the pixels get a twentieth of the budget."""
    data = np.random.default_rng(0).random((24, 24, slices, volumes), np.float32)
    panel = SlicePanel("", grid(24, 24, range(slices)), data, [ColourScale(0, 1)] * volumes)
    view = slice_view([[panel]], 0.2, 0.03, [""] * volumes, [5, 0])
    assert 0.19e6 < sum(map(len, view["data"]["tiles"])) <= 0.2e6
    assert len(json.dumps(view["data"])) < 0.23e6
    assert f"holds {len(view['data']['frames'])} of {slices * volumes:,} images" in view["left_out"]
    assert whole in view["left_out"]


def test_a_comparison_has_one_scale_in_a_row_and_matches_slices_by_place():
    def run(slices_mm, name, value):
        image = np.full((4, 3, len(slices_mm)), value)
        return ShownMaps(grid(4, 3, slices_mm), image, image, {name: image}, {name: image}, 0.0)

    data = comparison_view(["a", "b"], [run([-4, 0, 4], "md", 1.0), run([-5, 3], "adc", 3.0)])["data"]
    _, first, second = data["panels"][3:]
    assert (first["title"], second["title"]) == ("a: MD", "b: ADC")
    assert first["scales"] == second["scales"] and first["scales"][0]["high"] >= 3
    assert data["stops"] == [f"near {z}.0 mm" for z in (-5, -4, 0, 3, 4)]
    assert [place[6] for place in first["places"]] == list("11233")
    assert [place[6] for place in second["places"]] == list("11222")


def test_the_verdict_says_when_the_uniform_regions_are_another_tissue():
    whole, place = np.ones((10, 10, 1), bool), np.arange(100).reshape(10, 10, 1)
    blood = place < 18
    shown = ShownMaps(None, None, None, {}, {"md": np.where(blood, 3, 1.4), "fa": 0.35 * ~blood}, 0)
    dark, small = coverage(shown, whole, place < 90, blood)
    assert dark.startswith("10 of the object's 100 voxels (10%) are dark")
    assert "are 20% of the object" in small
    assert "MD 3.00 × 10⁻³ mm²/s and FA 0.00; that of the whole object is MD 1.40" in small
    assert coverage(shown, whole, whole, ~blood) == ["The uniform regions are 82% of the object."]
    assert coverage(shown, whole, whole, ~whole) == ["No uniform region is left to judge."]


@pytest.mark.parametrize(
    ("b_delta", "words"),
    [(1, ", direction (0.60, 0.00, -0.80), b-delta 0.98"), (0, ", b-delta -0.02"), (-0.5, ", normal (0.60")],
)
def test_a_volume_has_a_direction_unless_it_is_spherical(b_delta, words):
    volume = {"b_true": 1012.4, "b_nominal": 1000, "direction": [0.6, 0, -0.8], "b_delta_nominal": b_delta}
    caption = volume_caption(7, volume | {"b_delta": b_delta - 0.02})
    assert caption.startswith(f"volume 7: true b 1012 s/mm² (nominal 1000){words}")
