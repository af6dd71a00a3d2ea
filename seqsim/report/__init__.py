"""Self-contained HTML reports. Escaping is on, so names from users' files stay text."""

import html
from collections.abc import Mapping
from typing import Any

import jinja2
from matplotlib.figure import Figure

from seqsim.core.version import __version__
from seqsim.figures.style import data_url
from seqsim.viewer import scripts


def _number(value: float | None, form: str = ".4g") -> str:
    return "–" if value is None else format(value, form).replace("-", "−")


def _minutes(seconds: float) -> str:
    return f"{round(seconds) // 60} min {round(seconds) % 60} s" if seconds >= 60 else f"{seconds:.3g} s"


def render(template: str, figures: Mapping[str, Figure], **facts: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__), autoescape=True, undefined=jinja2.StrictUndefined
    )
    pages.filters |= {"number": _number, "minutes": _minutes}
    images = {name: data_url(figure, dpi=110) for name, figure in figures.items()}
    return pages.get_template(template).render(figures=images, version=__version__, viewer=scripts(), **facts)


def framed(page: str) -> str:
    """A page inside a notebook. Its styles stay its own, and its scripts cannot reach the notebook."""
    return (
        f'<iframe srcdoc="{html.escape(page)}" sandbox="allow-scripts allow-downloads" '
        'style="width:100%;height:900px;border:0"></iframe>'
    )
