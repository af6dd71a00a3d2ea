"""The lessons as a student opens them, in headless Chromium with the network off."""

import os
import re
import shutil
import socket
import subprocess
import sys

import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

import seqsim

pytestmark = pytest.mark.slow
PATIENCE_MS = 120_000


@pytest.fixture
def browser():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        stop = pytest.fail if os.environ.get("SEQSIM_REQUIRE_BROWSER") == "1" else pytest.skip
        stop("the lessons were not tested in a browser: there is no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found)


@pytest.fixture
def editor(tmp_path):
    """The address of `marimo edit` on lesson 4, started outside its folder by a user with no settings."""
    seqsim.lessons(tmp_path / "class")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "marimo", "edit", "class/4_choosing_directions.py", "--headless"]
    command += ["--no-token", "--skip-update-check", "--host", "127.0.0.1", "--port", str(port)]
    homes = dict.fromkeys(("HOME", "XDG_CONFIG_HOME", "XDG_STATE_HOME"), str(tmp_path))
    environment = os.environ | homes | {"PYTHONUNBUFFERED": "1"}
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert any("URL" in line for line in process.stdout)
            server = psutil.Process(process.pid)
            while not any(link.status == psutil.CONN_LISTEN for link in server.net_connections()):
                assert not psutil.wait_procs([server], timeout=0.1)[0], "marimo has ended"
            yield f"http://127.0.0.1:{port}"
        finally:
            if process.poll() is None:
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
                process.kill()


def test_every_page_shows_its_figures_formulas_and_result_and_loads_nothing(browser, tmp_path):
    index, asked = seqsim.lessons(tmp_path).as_uri(), []
    page = browser.new_page(offline=True, viewport={"width": 1024, "height": 768})
    page.on("request", lambda request: asked.append(request.url))
    page.goto(index)
    titles = page.get_by_role("link").all_inner_texts()
    assert len(titles) == 10
    for title in titles:
        page.get_by_role("link", name=title).click()
        expect(page.locator("h1")).to_have_text(title)
        page.wait_for_load_state()
        assert min(page.evaluate("[...document.images].map(image => image.naturalWidth)")) > 400
        assert page.locator("svg.display").first.evaluate("svg => svg.getBBox().width") > 100
        assert "$" not in page.inner_text("body")
        assert page.evaluate("document.documentElement.scrollWidth") <= 1024
        expect(page.locator(".result")).to_be_visible()
        page.get_by_role("link", name="All lessons").click()
    assert all(url.endswith(".html") and url.startswith(tmp_path.as_uri()) for url in asked)


def test_a_notebook_runs_when_it_is_opened_and_stays_unedited(browser, editor, tmp_path):
    page = browser.new_page(viewport={"width": 1280, "height": 4000})
    page.route(re.compile(f"^(?!{re.escape(editor)}/)"), lambda route: route.abort())
    page.goto(editor)
    expect(page.get_by_text("Condition numbers: 6x 2.618")).to_be_visible(timeout=PATIENCE_MS)
    expect(page.locator(".katex-display").first).to_be_visible(timeout=PATIENCE_MS)
    expect(page.locator(".output img[src^='data:image']")).to_have_count(3, timeout=PATIENCE_MS)
    assert seqsim.lessons(tmp_path / "class").is_file()
