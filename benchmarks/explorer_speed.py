"""The explorer's timing view, from a moved control to its HTML: the solve, the b-matrix and the drawing."""

import statistics
import time
from dataclasses import replace

from seqsim.explorer import panels
from seqsim.explorer.settings import Settings
from seqsim.explorer.view import PageState, solve
from seqsim.formats.protocol_file import load_protocol

B_VALUES = range(500, 1700, 100)


def measure() -> list[tuple[str, float, str]]:
    return [("Explorer: redraw of the timing view after b moves, s", redraw_seconds("brain-dti"), "<= 0.35")]


def redraw_seconds(protocol: str) -> float:
    """The median over a sweep. The first drawing, which opens the page, does not count."""
    source, seconds = load_protocol(protocol), []
    settings = Settings.of(source)
    for b in B_VALUES:
        start = time.perf_counter()
        view = solve(source, replace(settings, b=b))
        if not isinstance(view, PageState):
            raise view
        panels.headline(view)
        panels.timing(view)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:])
