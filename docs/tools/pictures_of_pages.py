"""Pictures of the pages that seqsim makes, and that of the README. They need Chromium on the PATH."""

import io
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import seqsim
from seqsim.figures.style import png_bytes


@cache
def _run():
    return seqsim.run()


@contextmanager
def _page(address, height):
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=shutil.which("chromium")) as browser,
    ):
        page = browser.new_page(viewport={"width": 1100, "height": height})
        page.goto(address)
        page.wait_for_selector(".js-plotly-plot", timeout=180_000)
        yield page


def _screenshot(page):
    page.wait_for_timeout(1000)
    return Image.open(io.BytesIO(page.screenshot()))


def viewer():
    with tempfile.TemporaryDirectory() as folder:
        _run().design.viewer().save(path := Path(folder, "shot.html"))
        with _page(path.as_uri(), 760) as page:
            return _screenshot(page)


def report():
    with tempfile.TemporaryDirectory() as folder:
        _run().save(folder, raw=False)
        with _page(Path(folder, "report.html").as_uri(), 1100) as page:
            return _screenshot(page)


def explorer():
    command = [sys.executable, "-m", "seqsim", "explore", "--no-browser"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(word for line in server.stderr for word in line.split() if word.startswith("http"))
            with _page(f"{address}/#protocol=brain-dti&b=1900&before.protocol=brain-dti", 768) as page:
                page.wait_for_selector("#limit.current", timeout=180_000)
                return _screenshot(page)
        finally:
            server.terminate()


def default_run():
    run = _run()
    z, inside = 4, run.fit["s0"] > 0.08
    panels = {
        "simulated, b 1000 s/mm²": (run.images.data[..., 3], 0.25),
        "fitted MD, 0 to 3 µm²/ms": (run.fit["md"] * inside, 3e-3),
        "fitted FA, 0 to 1": (run.fit["fa"] * inside, 1),
        "fitted direction": ((np.abs(run.fit["v1"]) * (run.fit["fa"] * inside)[..., None]).clip(0, 1), 1),
    }
    figure = Figure(figsize=(4.6, 5.6), layout="constrained")
    for axes, (title, (image, top)) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        axes.imshow(image[10:-10, :, z].swapaxes(0, 1), origin="lower", cmap="gray", vmin=0, vmax=top)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()

    left, right = (Image.open(io.BytesIO(png_bytes(part))) for part in (run.design.figure(), figure))
    right = right.resize((right.width * left.height // right.height, left.height))
    both = Image.new("RGB", (left.width + right.width, left.height))
    both.paste(left)
    both.paste(right, (left.width, 0))
    return both
