"""`seqsim explore` as a student uses it, in headless Chromium."""

import re
import signal
import subprocess
import sys
import tomllib

import psutil
import pytest
from browser import chromium, opened
from playwright.sync_api import expect

import seqsim

pytestmark = pytest.mark.slow

PROTOCOL = """
kind = "se-epi"
phantom = "water"
scanner = { field_T = 3, max_grad_mT_m = 40, max_slew_T_m_s = 150 }
geometry = { fov_mm = [240, 240], matrix = [32, 32], slice_thickness_mm = 5 }
diffusion = { b_s_mm2 = [1000], scheme = ["6v"] }
timing = { te_ms = 70, tr_ms = 5000 }
"""
PATIENCE_MS = 120_000


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    """Of a server that listens on loopback alone, prints one line, and leaves nothing behind."""
    chromium()
    expect.set_options(timeout=PATIENCE_MS)
    folder = tmp_path_factory.mktemp("explorer")
    (folder / "mine.toml").write_text(PROTOCOL, "utf-8")
    command = [sys.executable, "-m", "seqsim", "explore", "mine.toml", "--no-browser"]
    # A test run in the background ignores SIGINT, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, previous)
        try:
            assert process.stderr.readline() == "Loading ...\n"
            line = process.stderr.readline()
            announced = re.search(r"http://\S+", line)
            assert announced, line
            yield announced[0]
            assert {link.laddr.ip for link in psutil.Process(process.pid).net_connections()} == {"127.0.0.1"}
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE_MS / 1000) == 0
            assert [line for line in process.stderr if not line.startswith("Compiling")] == []
        finally:
            process.kill()


def control(page, name):
    return page.locator(f".control.{name} :is(input, select)")


def type_time(page, name, text):
    control(page, name).fill(text)
    control(page, name).press("Enter")


def expect_te(page, te_ms):
    expect(page.locator("body.settled [data-name=TE] .value")).to_have_text(f"{te_ms:.2f} ms")


def axes(page):
    """The range of the time axis, and of the rows for the gradients, k and b."""
    layout = page.locator(".sv-rows").evaluate("plot => plot.layout")
    return [layout[name]["range"] for name in ("xaxis", "yaxis2", "yaxis3", "yaxis4", "yaxis6", "yaxis7")]


def te_pixels(page):
    """The width of the bar that marks TE."""
    return page.locator(".sv-rows .shapelayer path[data-index='0']").evaluate("bar => bar.getBBox().width")


def traces(page):
    return page.locator(".sv-rows").evaluate("plot => plot.data.length")


def downloaded(page, name, folder):
    page.locator("#downloads").scroll_into_view_if_needed()
    with page.expect_download() as download:
        page.locator("#downloads.current").get_by_text(name).click()
    download.value.save_as(folder / name)
    return folder / name


def test_axes_hold_still_and_a_pinned_trace_shows_the_change(address):
    with opened(address + "/", patience_ms=PATIENCE_MS) as page:
        expect_te(page, 70)
        held, width, alone = axes(page), te_pixels(page), traces(page)
        for part in ("#controls", "#facts", "#viewer", "#spins"):
            box = page.locator(part).bounding_box()
            assert box["x"] + box["width"] <= 1024 and box["y"] + box["height"] <= 768, part

        page.click("#pin")
        type_time(page, "te_ms", "140")
        expect_te(page, 140)
        assert te_pixels(page) == pytest.approx(2 * width, rel=0.01)
        expect(page.locator("[data-name=TE] .change")).to_have_text("+70.00 ms")
        assert traces(page) > alone

        for _ in range(5):
            control(page, "b").press("ArrowRight")
        expect(page.locator("body.settled .sv-title")).to_contain_text("b 1500 s/mm²")
        assert axes(page) == held

        expect(page.locator("#spins.current")).to_contain_text("Spins at the echo")
        page.click("#play")
        expect(page.locator("#moment")).to_contain_text(re.compile(r"Spins at [1-9]\d\.\d ms"))
        expect(page.locator(".sv-values [data-row=time]")).not_to_contain_text("140.000")

        page.click("#unpin")
        assert traces(page) == alone
        assert page.url.endswith("#protocol=mine.toml&te_ms=140&b=1500")


def test_a_link_restores_settings_and_pin_whatever_was_started(address):
    settings = "#protocol=epi-2t&b=2000&pns=free&before.protocol=epi-2t&before.pns=free"
    free = {"scanner.stimulation": "none"}
    before = seqsim.design("epi-2t", overrides=free).te_ms
    now = seqsim.design("epi-2t", overrides=free | {"diffusion.b_s_mm2": [2000]}).te_ms
    with opened(f"{address}/{settings}", patience_ms=PATIENCE_MS) as page:
        expect_te(page, now)
        expect(page.locator("[data-name=TE] .change")).to_have_text(f"+{now - before:.2f} ms")
        expect(page.locator(".control.b output")).to_have_text("2000")
        expect(page.locator("#protocol")).to_have_value("epi-2t")

        page.goto(f"{address}/#b=<i>much")
        expect(page.locator("#refusal")).to_contain_text("b = '<i>much', but it needs a number")
        page.click("#restart")
        expect_te(page, 70)

        page.fill("#link", f"http://127.0.0.1:1/{settings}")  # only its text is read
        page.press("#link", "Enter")
        expect_te(page, now)
        assert page.url == f"{address}/{settings}"


def test_a_line_scan_works_when_it_is_chosen(address):
    with opened(f"{address}/#protocol=brain-dti&pns=free&direction=x", patience_ms=PATIENCE_MS) as page:
        control(page, "kind").select_option(label="line scan")
        expect(page.locator("#notes")).to_contain_text("Changed for a line scan: matrix = 48 × 48")
        expect(page.locator(".control.partial_fourier")).to_be_hidden()
        page.locator("#downloads").scroll_into_view_if_needed()
        expect(page.locator("#downloads.current #sequence")).to_be_visible()
        expect(page.locator(".panel.current img")).to_have_count(2)
        expect(page.locator(".refusal:visible")).to_have_count(0)


def test_controls_move_te_and_the_files_match(address, tmp_path):
    wanted = tomllib.loads(PROTOCOL)
    with opened(address + "/", patience_ms=PATIENCE_MS) as page:
        control(page, "b").press("End")
        expect(page.locator("#refusal")).to_contain_text("b = 10000 s/mm² cannot be reached with te_ms = 70")

        type_time(page, "te_ms", "")
        control(page, "gradient").press("ArrowRight")
        control(page, "preparation").select_option(label="twice refocused")
        control(page, "slew").press("ArrowLeft")
        del wanted["timing"]["te_ms"]
        wanted["scanner"] |= {"max_grad_mT_m": 45, "max_slew_T_m_s": 140}
        wanted["diffusion"] |= {"preparation": "twice-refocused", "b_s_mm2": [10_000]}
        design = seqsim.design(wanted)
        expect_te(page, design.te_ms)
        expect(page.locator("#limit.current")).to_contain_text(
            f"TE is {design.te_ms:g} ms, limited most by grad"
        )

        assert tomllib.loads(downloaded(page, "protocol.toml", tmp_path).read_text("utf-8")) == wanted
        assert downloaded(page, "sequence.seq", tmp_path).read_bytes() == design.seq
