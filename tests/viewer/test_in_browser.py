"""The viewer in headless Chromium, with the network off."""

import re

import numpy as np
import pytest
from browser import opened
from known_shot import DELTA, GAMMA, GRADIENT, RAMP, START, TE, B, known_shot
from playwright.sync_api import expect

import seqsim
from seqsim.viewer import fragment, scripts

pytestmark = pytest.mark.slow
NAME = "<img src=x onerror=alert(1)>&amp;.seq"
RANGE = "plot => plot.layout.xaxis.range"


@pytest.fixture(scope="module")
def viewer(tmp_path_factory):
    path = tmp_path_factory.mktemp("seq") / NAME
    known_shot().write(str(path))
    return seqsim.inspect(path, scanner="brain-dti").viewer()


def pixel(plot, time):
    """The place on the screen of a time in ms, half way down."""
    area, (start, stop) = plot.locator(".nsewdrag").bounding_box(), plot.evaluate(RANGE)
    return area["x"] + (time - start) / (stop - start) * area["width"], area["y"] + area["height"] / 2


def drag(page, plot, start, stop):
    begin, end = pixel(plot, start), pixel(plot, stop)
    page.mouse.move(*begin)
    page.mouse.down()
    page.mouse.move(*end, steps=3)
    page.mouse.up()


def settle(page, wanted, which=0):
    """Wait until the time axis has this range."""
    page.wait_for_function(
        """([wanted, n]) => document.querySelectorAll('.sv-rows')[n].layout.xaxis.range
            .every((end, side) => Math.abs(end - wanted[side]) < 0.25)""",
        arg=[wanted, which],
    )
    page.evaluate("new Promise(done => setTimeout(done))")


def read(page, row):
    text = page.locator(f"[data-row={row}]").first.inner_text().replace("−", "-")
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text)]


def test_it_zooms_pans_resets_and_reads_out(viewer, tmp_path):
    viewer.save(tmp_path / "a.html")
    with opened(tmp_path / "a.html") as page:
        plot, whole = page.locator(".sv-rows"), viewer._shots[0]["span"]
        expect(page.locator(".sv-title")).to_contain_text(NAME)
        assert page.title() == NAME
        for label in ("TE 47 ms", "Δ 24.1 ms", "δ 9.3 ms", "fat 110°", "refocusing 150°"):
            expect(page.locator(".sv-labels")).to_contain_text(label)
        assert read(page, "time") + read(page, "b") == pytest.approx([TE, B], abs=0.1)

        drag(page, plot, 2, 5)
        settle(page, [2, 5])
        # Every row is drawn for the new times, and is scaled to what it now shows.
        drawn = plot.evaluate("plot => plot.data.filter(t => t.name != 'marks').map(t => [t.name, t.x])")
        assert {name for name, _ in drawn} == {"RF", "Gx", "Gy", "Gz", "ADC", "k", "b", "PNS", "signal"}
        for _, times in drawn:
            assert min(times) <= 2.1 and max(times) >= 4.9 and sum(time > 5.1 for time in times) <= 2
        assert plot.evaluate("plot => plot.layout.yaxis7.range[1]") < B / 100
        page.mouse.move(*pixel(plot, START + RAMP / 2))
        (time,) = read(page, "time")
        assert time == pytest.approx(START + RAMP / 2, abs=0.01)
        now = GRADIENT * (time - START) / RAMP
        assert read(page, "Gx") + read(page, "Gy") + read(page, "Gz") == pytest.approx(now, abs=0.05)
        assert read(page, "k") == pytest.approx(GAMMA / (2 * np.pi) * now * (time - START) / 2e6, rel=0.005)

        page.keyboard.down("Shift")
        drag(page, plot, 4, 3)
        page.keyboard.up("Shift")
        settle(page, [3, 6])
        page.mouse.dblclick(*pixel(plot, 4))
        settle(page, whole)

        # The third line alone is highlighted in k-space, and pointing at it finds its time.
        drag(page, plot, TE - 4, TE + 1.5)
        settle(page, [TE - 4, TE + 1.5])
        drag(page, plot, TE - 0.7, TE + 0.7)
        settle(page, [TE - 0.7, TE + 0.7])
        x, y = page.locator(".sv-plane").evaluate("plot => [plot.data[3].x, plot.data[3].y]")
        expected = known_shot().calculate_kspace()[0][:2]
        expected -= expected[:, 99:101].mean(axis=1, keepdims=True)  # It takes no untagged pulse to refocus.
        np.testing.assert_allclose([x, y], expected[:, 80:120], atol=0.05)
        page.mouse.move(*pixel(plot, TE + 0.3))
        dot = page.locator(".sv-dot").bounding_box()
        page.mouse.move(*pixel(plot, TE - 0.5))
        page.mouse.move(dot["x"] + dot["width"] / 2, dot["y"] + dot["height"] / 2)
        assert read(page, "time") == pytest.approx([TE + 0.3], abs=0.03)
        page.get_by_role("button", name="Reset").click()
        settle(page, whole)


def test_axes_hold_and_link_and_a_notebook_shows_it(viewer, tmp_path):
    (shot,) = viewer._shots
    short = shot | {"span": [0, DELTA], "title": "short"}
    body = f'{fragment([short, shot])}{fragment([short])}<div id="own"></div>{viewer._repr_html_()}'
    (tmp_path / "a.html").write_text(f'<!doctype html><meta charset="utf-8">{scripts()}{body}', "utf-8")
    with opened(tmp_path / "a.html") as page:
        expect(page.frame_locator("iframe").locator(".sv-labels")).to_contain_text("TE 47 ms", timeout=60_000)
        page.evaluate("seqsimViewer.link(...document.querySelectorAll('.seqsim-viewer'))")
        page.get_by_label("Shot").select_option(index=1)
        settle(page, shot["span"], 1)
        drag(page, page.locator(".sv-rows").first, 10, 30)
        settle(page, [10, 30], 1)

        def show(shot, **options):
            page.evaluate("([shot, options]) => seqsimViewer.show(own, shot, options)", [shot, options])
            return page.locator("#own .sv-rows").evaluate(RANGE)

        assert show(short, compact=True) == short["span"]
        assert page.locator("#own").bounding_box()["height"] <= 480
        assert show(shot, hold=True) == shot["span"]
        assert show(short, hold=True) == shot["span"]
        page.evaluate("seqsimViewer.fit(own)")
        settle(page, short["span"], 2)
        page.locator("#own").get_by_role("button", name="Zoom in").click()
        assert show(short, hold=True, before=shot) == pytest.approx([DELTA / 4, DELTA * 3 / 4])
        assert page.locator("#own .sv-rows").evaluate("plot => plot.data.filter(t => !t.name).length") == 11
