"""One look for all figures, with the Okabe–Ito colours, which colour-blind readers can tell apart."""

import base64
import io
from pathlib import Path

from matplotlib.figure import Figure

from seqsim.core.errors import InputError

BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#666666"
SERIES = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY)

SUFFIXES = (".png", ".svg", ".pdf")


def new_figure(width: float, height: float) -> Figure:
    """Make a figure, sized in inches, that needs no display and touches no global state."""
    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure as .png, .svg or .pdf, by the suffix of `path`."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path.name}: a figure's name must end in {', '.join(SUFFIXES)}.")
    figure.savefig(path, dpi=150)


def png_bytes(figure: Figure, dpi: int = 100) -> bytes:
    """Render a figure as the bytes of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def data_url(figure: Figure, dpi: int = 100) -> str:
    """Render a figure as a PNG data URL, for the `src` of an HTML image."""
    return "data:image/png;base64," + base64.b64encode(png_bytes(figure, dpi)).decode()
