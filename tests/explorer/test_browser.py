"""`seqsim explore` as a student uses it, in headless Chromium."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

import seqsim

PROTOCOL = """
kind = "se-epi"
phantom = "water"
scanner = { field_T = 3, max_grad_mT_m = 40, max_slew_T_m_s = 150 }
geometry = { fov_mm = [240, 240], matrix = [32, 32], slice_thickness_mm = 5 }
diffusion = { b_s_mm2 = [1000], scheme = ["6v"] }
timing = { te_ms = 70, tr_ms = 5000 }
"""
PATIENCE_MS = 120_000


@pytest.fixture
def chromium():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        stop = pytest.fail if os.environ.get("SEQSIM_REQUIRE_BROWSER") == "1" else pytest.skip
        stop("the explorer was not tested in a browser: there is no chromium on PATH")
    return found


@pytest.fixture
def address(chromium, tmp_path):
    """Of a server that listens on loopback alone, prints one line, and leaves nothing behind."""
    (tmp_path / "mine.toml").write_text(PROTOCOL, "utf-8")
    command = [sys.executable, "-m", "seqsim", "explore", "mine.toml", "--no-browser"]
    # A test run in the background ignores SIGINT, and its children would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, previous)
        try:
            assert process.stderr.readline() == "Loading ...\n"
            line = process.stderr.readline()
            announced = re.search(r"http://\S+", line)
            assert announced, line
            (server,) = psutil.Process(process.pid).children()
            yield announced[0]
            assert {link.laddr.ip for link in server.net_connections()} == {"127.0.0.1"}
            process.send_signal(signal.SIGINT)
            assert process.wait(PATIENCE_MS / 1000) == 0
            assert not server.is_running()
            assert process.stderr.read() == ""
        finally:
            process.kill()


@pytest.fixture
def page(chromium, address):
    """It may ask for nothing but the server's own files."""
    outside = []

    def refuse(route):
        outside.append(route.request.url)
        route.abort()

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_default_timeout(PATIENCE_MS)
        expect.set_options(timeout=PATIENCE_MS)
        page.route(re.compile(f"^(?!{re.escape(address)}/)"), refuse)
        page.goto(address)
        yield page
    assert not outside


def control(page, name, part):
    return page.locator(f".control.{name} {part}:visible")


def downloaded(page, name, folder):
    with page.expect_download() as download:
        page.locator(".downloads.current").get_by_text(name).click()
    download.value.save_as(folder / name)
    return folder / name


@pytest.mark.slow
def test_controls_move_te_and_the_files_match(page, tmp_path):
    te, wanted = page.locator(".facts dd").first, tomllib.loads(PROTOCOL)
    expect(te).to_have_text("70 ms")

    control(page, "b", "[role=slider]").press("End")
    expect(page.locator(".refusal")).to_contain_text("b = 10000 s/mm² cannot be reached with te_ms = 70")

    control(page, "te_ms", "[role=checkbox]").click()
    wanted["diffusion"]["b_s_mm2"] = [10_000]
    del wanted["timing"]["te_ms"]
    expect(te).to_have_text(f"{seqsim.design(wanted).te_ms:g} ms")

    # Three changes in a row, so that two arrive while the page is busy.
    control(page, "gradient", "[role=slider]").press("ArrowRight")
    control(page, "preparation", "select").select_option(label="twice refocused")
    control(page, "slew", "[role=slider]").press("ArrowLeft")
    wanted["scanner"] |= {"max_grad_mT_m": 45, "max_slew_T_m_s": 140}
    wanted["diffusion"]["preparation"] = "twice-refocused"
    design = seqsim.design(wanted)
    expect(te).to_have_text(f"{design.te_ms:g} ms")
    expect(page.locator(".limit.current")).to_contain_text(
        f"TE is {design.te_ms:g} ms, limited most by gradient"
    )
    expect(page.locator(".slot.current img")).to_have_count(3)

    assert tomllib.loads(downloaded(page, "protocol.toml", tmp_path).read_text("utf-8")) == wanted
    played = seqsim.inspect(downloaded(page, "sequence.seq", tmp_path), scanner=wanted)
    assert played.to_dict()["signature"] == "valid"
    assert not any(check.faults for check in played.checks)
    assert [echo["te_ms"] for echo in played.echoes] == pytest.approx([design.te_ms] * 7, abs=0.01)
    assert played.echoes[-1]["b_true"] == pytest.approx(10_000, rel=0.01)
