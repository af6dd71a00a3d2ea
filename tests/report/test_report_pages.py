"""The reports of `run` and `compare` in headless Chromium, with the network off."""

import re
import tomllib

import numpy as np
import pytest
from browser import opened
from playwright.sync_api import expect
from samples import phantom, protocol, region, write

import seqsim
from seqsim.report import panels

pytestmark = pytest.mark.slow

NAME = "<img src=x onerror=alert(1)><!--<script>.toml"
SCAN = protocol(geometry={"slices": 3, "fov_mm": [128, 96], "matrix": [32, 24]}) | {
    "description": "</pre></script><b>bold"
}
WATER = {"tensor_mm2_s": [2e-3, 2e-3, 2e-3, 0, 0, 0]}
BLOCKS = {
    "region": [
        region((40, 28, 12), center_mm=[-28, -16, 0]),
        region((24, 24, 4), center_mm=[32, 20, 4], **WATER),
    ]
}
"""Fibres at the lower left of every slice, and water at the upper right of the last one alone."""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    file = write(tmp_path_factory.mktemp("run") / NAME, SCAN)
    with pytest.warns(seqsim.SeqsimWarning, match="raster"):
        return seqsim.run(file, BLOCKS, snr=200, overrides={"timing.te_ms": 60.003})


def saved(folder, text):
    (folder / "page.html").write_text(text, "utf-8")
    return folder / "page.html"


def assert_shows(figure, image):
    """The canvas holds an (x, y) image with x to the right and y up, on the scale of its colour bar."""
    top = float(figure.locator(".high").inner_text())
    pixels = figure.locator("canvas").evaluate(
        "c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]"
    )
    red = np.reshape(pixels, (*image.shape[::-1], 4))[::-1, :, 0].T
    assert np.abs(red - 255 * (image / top).clip(0, 1)).max() < 2.5


def point(figure, x_mm, y_mm):
    """The pixels' centres run from −64 to 60 mm, and from −48 to 44 mm."""
    box = figure.locator("canvas").bounding_box()
    assert box["width"] / box["height"] == pytest.approx(128 / 96, rel=0.01)
    figure.locator("canvas").hover(
        position={"x": (x_mm + 66) / 128 * box["width"], "y": (46 - y_mm) / 96 * box["height"]}
    )


def test_a_report_from_its_verdict_to_its_protocol(run, tmp_path):
    with opened(saved(tmp_path, run.report())) as page:
        verdict, data = page.locator(".verdict"), run.images.data
        expect(page.locator("h1")).to_contain_text(NAME)
        expect(verdict).to_be_in_viewport(ratio=1)
        expect(verdict).to_contain_text("te_ms = 60.003 is not on the scanner's raster")
        expect(verdict).to_contain_text(re.compile("Not checked:.*SAR"))
        expect(verdict).to_contain_text(f"{sum(c.status == 'passed' for c in run.design.checks)} of")

        errors = run.to_dict()["error_in_object"]
        expect(verdict).to_contain_text(f"95% of the errors are within MD {errors['md_percent_95']:.2f}%")

        view = page.locator("#images")
        least, chosen = view.locator("figure").all()

        def shows(z, volume):
            expect(view.locator(".slice output")).to_contain_text(f"slice {z + 1} of 3")
            expect(view.locator(".volume output")).to_contain_text(f"volume {volume}:")
            assert_shows(least, data[:, :, z, 0])
            assert_shows(chosen, data[:, :, z, volume])

        shows(1, 1)
        view.get_by_label("Next slice").click()
        shows(2, 1)
        view.locator(".volume input").fill("5")
        shows(2, 5)
        direction = ", ".join(f"{value:z.2f}" for value in run.design.directions[5]).replace("-", "−")
        expect(view.locator(".volume output")).to_contain_text(f"(nominal 1000), direction ({direction})")
        chosen.locator("canvas").click()
        page.keyboard.press("ArrowLeft")
        page.keyboard.press("ArrowDown")
        shows(1, 4)
        page.mouse.wheel(0, 100)
        shows(0, 4)

        maps = page.locator("#maps")
        true, fitted, error = maps.locator("figure").all()[:3]
        maps.locator(".slice input").fill("2")
        expect(maps.locator(".slice output")).to_have_text("slice 3 of 3, z = 4.0 mm")
        for x, y, md in ((32, 20, 2), (-28, -16, 2.3 / 3)):
            point(fitted, x, y)
            values = [each.locator("output").inner_text().replace("−", "-") for each in (true, fitted, error)]
            assert all(text.endswith(f"at x {x}, y {y} mm") for text in values)
            numbers = [float(text.lstrip("<> ").split()[0]) for text in values]
            assert numbers[:2] == pytest.approx([md, md], rel=0.05)
            assert abs(numbers[2]) < 5
        maps.get_by_label("Previous slice").click()
        expect(maps.locator(".slice output")).to_contain_text("slice 2")
        point(true, 32, 20)
        expect(true.locator("output")).to_contain_text("no value")

        expect(page.locator(".seqsim-viewer option")).to_have_count(2)
        expect(page.locator(".sv-labels")).to_contain_text("TE 60")
        with page.expect_download() as download:
            page.locator(".protocol a").click()
        content = tomllib.loads(download.value.path().read_text("utf-8"))
        assert content == SCAN | {
            "timing": {"tr_ms": 6000, "te_ms": 60.003},
            "diffusion": SCAN["diffusion"] | {"scheme": ["6v"]},
        }
        page.get_by_role("button", name="Copy").click()
        expect(page.locator(".protocol button")).to_have_text("Copied")


def test_a_view_that_lacks_images_shows_the_nearest_even_in_a_notebook(run, tmp_path, monkeypatch):
    monkeypatch.setitem(panels.BUDGET_MB, "images", 0.009)  # about half of them
    with opened(saved(tmp_path, f'<meta charset="utf-8">{run._repr_html_()}')) as page:
        view = page.frame_locator("iframe").locator("#images")
        expect(view.locator(".left-out")).to_contain_text("of 21 images")
        slider = view.locator(".volume input")
        slider.fill(slider.get_attribute("max"))
        expect(view.locator(".volume output")).to_contain_text("volume 6:")
        view.get_by_label("Previous slice").click()
        expect(view.locator(".slice output")).to_contain_text("slice 1 of 3")
        volume = int(re.search(r"\d+", view.locator(".volume output").inner_text())[0])
        assert volume != 6
        assert_shows(view.locator("figure").nth(1), run.images.data[:, :, 0, volume])


def test_a_comparison_moves_through_slices_and_time_together(run, tmp_path):
    other = write(tmp_path / NAME, SCAN | {"timing": {"tr_ms": 6000, "te_ms": 120}})
    result = seqsim.compare(run.design, other, phantom=BLOCKS, snr=200)
    with opened(saved(tmp_path, result.report())) as page:
        expect(page.locator("th").nth(2)).to_contain_text(NAME)
        expect(page.locator(".verdict").first).to_contain_text("The design was made before this run")
        maps = page.locator("#maps")
        figures = maps.locator("figure").all()
        maps.get_by_label("Next slice").click()
        expect(maps.locator(".slice output")).to_contain_text("slice 3")
        assert_shows(figures[1], run.images.data[:, :, 2, 0])
        assert figures[1].locator(".high").inner_text() == figures[2].locator(".high").inner_text()
        point(figures[1], 32, 20)
        values = [float(figure.locator("output").inner_text().split()[0]) for figure in figures[1:6]]
        assert values[1] / values[0] == pytest.approx(np.exp(-60 / 80), rel=0.05)  # T2 is 80 ms
        assert values[2:] == pytest.approx([2, 2, 2], rel=0.08)

        ranges = "[...document.querySelectorAll('.sv-rows')].map(rows => rows.layout.xaxis.range)"
        whole = page.evaluate(ranges)
        assert whole[0] == whole[1] and whole[0][1] > 120
        page.get_by_label("Zoom in").first.click()
        zoomed = page.evaluate(ranges)
        assert zoomed[0] == zoomed[1] != whole[0]


def test_many_shells_are_thinned_in_the_menu():
    many = protocol(diffusion={"b_s_mm2": list(range(100, 1100, 100))}, geometry={"matrix": [16, 16]})
    assert "The menu holds 8 of the 11 shells." in seqsim.run(many, phantom()).report()


def test_the_default_report_is_whole_and_under_10_mb():
    page = seqsim.run().report()
    assert len(page.encode()) < 10e6
    assert "To stay within" not in page
