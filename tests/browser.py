"""Headless Chromium with the network off, for the tests of pages."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

PROJECTOR, DESKTOP = (1024, 768), (1920, 1080)


def chromium():
    """The browser's path. Without one the test is skipped, or fails if SEQSIM_REQUIRE_BROWSER is 1."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        stop = pytest.fail if os.environ.get("SEQSIM_REQUIRE_BROWSER") == "1" else pytest.skip
        stop("the page was not tested in a browser: there is no chromium on PATH")
    return found


@contextmanager
def opened(target, size=PROJECTOR, patience_ms=60_000):
    """Yield a Playwright page that shows a file (a `Path`) or an address on a server of the test's own.

    Every request but those for that file or server is blocked, and listed in `page.blocked`. The errors of
    scripts and of the console are listed in `page.errors`. Both must be empty at the end.
    """
    is_file, path = isinstance(target, Path), chromium()
    address = target.resolve().as_uri() if is_file else target
    server = "/".join(address.split("/")[:3]) + "/"

    def foreign(url):
        return url.partition("#")[0] != address if is_file else not url.startswith(server)

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path) as browser:
        page = browser.new_page(viewport={"width": size[0], "height": size[1]})
        page.set_default_timeout(patience_ms)
        page.blocked, page.errors = [], []

        def refuse(route):
            page.blocked.append(route.request.url)
            route.abort()

        page.route(foreign, refuse)
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.goto(address)
        yield page
    assert page.blocked == [], f"the page asked for {page.blocked}"
    assert page.errors == [], f"the page had errors: {page.errors}"
