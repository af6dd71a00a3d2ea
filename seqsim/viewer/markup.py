"""The HTML that carries viewers. It asks nothing of the network."""

import base64
import gzip
import json
from collections.abc import Sequence
from functools import cache
from html import escape
from importlib.resources import files
from typing import Any


@cache
def scripts() -> str:
    """Return Plotly and the viewer's own script and style, as tags for the head of a page (about 5 MB)."""
    plotly = (files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")
    style, script = ((files(__package__) / name).read_text("utf-8") for name in ("viewer.css", "viewer.js"))
    return f"<style>{style}</style>\n<script>{plotly}</script>\n<script>{script}</script>\n"


def fragment(shots: Sequence[dict[str, Any]]) -> str:
    """Return the HTML of one viewer, with a menu if there are several shots. Its page needs `scripts`.

    The viewer is the element of the class `seqsim-viewer`, which `seqsimViewer.link` takes.
    """
    data = json.dumps(list(shots), separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return (
        f'<div class="seqsim-viewer"><script type="application/json">{data}</script></div>'
        "<script>seqsimViewer.start()</script>"
    )


def page(shots: Sequence[dict[str, Any]], title: str) -> str:
    """Return a whole page with one viewer, which fills the window."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>\n{scripts()}</head>\n'
        f'<body class="seqsim-viewer-page">{fragment(shots)}</body></html>\n'
    )


def notebook_frame(shots: Sequence[dict[str, Any]], title: str) -> str:
    """Return `page` in a frame of its own. It is compressed to 2 MB, as notebooks limit their output."""
    packed = base64.b64encode(gzip.compress(page(shots, title).encode(errors="replace"), 4, mtime=0)).decode()
    unpack = (
        f"<script>new Response(new Blob([Uint8Array.from(atob('{packed}'), c => c.charCodeAt(0))]).stream()"
        ".pipeThrough(new DecompressionStream('gzip'))).text()"
        ".then(text => { document.open(); document.write(text); document.close(); })</script>"
    )
    return (
        f'<iframe title="{escape(title)}" srcdoc="{escape(unpack)}" width="100%" height="760" '
        'style="border: 0"></iframe>'
    )
