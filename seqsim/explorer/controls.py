"""The widgets of the sidebar, and the Settings that they stand for."""

from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import Any

import marimo as mo

from seqsim.explorer.settings import DIRECTIONS, OWN_DIRECTIONS, TIMES, Settings
from seqsim.explorer.tissues import DISC, OWN_TISSUE, TISSUES
from seqsim.formats.builtins import builtins
from seqsim.parts import EXCITATIONS

_KINDS = {"EPI": "se-epi", "spiral": "se-spiral", "line scan": "line-scan"}
_PREPARATIONS = {name.replace("-", " "): name for name in EXCITATIONS}
_CROSS_TERMS = {
    "left as they are": (),
    "refocus at once": ("refocus",),
    "adjust the lobes": ("adjust",),
    "refocus and adjust": ("refocus", "adjust"),
}
_GROUPS = {
    "Sequence": {
        "kind": "Kind",
        "preparation": "Preparation",
        "matrix": "Matrix",
        "partial_fourier": "Partial Fourier (EPI)",
    },
    "Diffusion": {"b": "b, s/mm²", "direction": "Direction", "cross_terms": "Cross terms"},
    "Scanner": {"gradient": "Gradient, mT/m", "slew": "Slew, T/m/s"},
    "Object": {"tissue": "Tissue", "phantom": "Image of"},
}
_TIME_NAMES = dict(zip(TIMES, ("TE", "δ", "Δ", "TM", "TR"), strict=True))
_TIMES_OFFERED = dict(zip(TIMES, (80, 15, 30, 100, 6000), strict=True))


class Controls:
    """The widgets of the sidebar. Each calls `moved` on a change.

    Each offers the protocol's own value too, wherever that lies. They are no `mo.ui.dictionary`, which
    loses the first of two changes made while the page is busy.
    """

    def __init__(self, start: Settings, moved: Callable[[Any], None]) -> None:
        self._moved = moved
        self._main: dict[str, Any] = {
            "kind": self._choice(_KINDS, start.kind),
            "preparation": self._choice(_PREPARATIONS, start.preparation),
            "matrix": self._slider(range(32, 257, 16), start.matrix),
            "partial_fourier": self._slider((n / 16 for n in range(9, 17)), start.partial_fourier),
            "b": self._slider([50, *range(100, 3000, 100), *range(3000, 10_001, 500)], start.b),
            "direction": self._named([OWN_DIRECTIONS, *DIRECTIONS], start.direction),
            "cross_terms": self._choice(_CROSS_TERMS, start.cross_terms),
            "gradient": self._slider([*range(10, 100, 5), *range(100, 301, 20)], start.gradient),
            "slew": self._slider([*range(10, 200, 10), *range(200, 601, 50)], start.slew),
            "tissue": self._named([OWN_TISSUE, *TISSUES], start.tissue),
            "phantom": self._named([start.phantom, DISC, *builtins("phantom")], start.phantom),
        }
        self._times = {
            key: (
                mo.ui.checkbox(time is not None, label=f"{_TIME_NAMES[key]}, ms", on_change=moved),
                mo.ui.number(value=time or _TIMES_OFFERED[key], debounce=True, on_change=moved),
            )
            for key, time in start.times.items()
        }
        self._kept = {key: mo.ui.checkbox(True, label=f"`{key}`", on_change=moved) for key in start.kept}

    def settings(self) -> Settings:
        """Return what the widgets say now."""
        return Settings(
            **{key: widget.value for key, widget in self._main.items()},
            times={key: time.value if fixed.value else None for key, (fixed, time) in self._times.items()},
            kept={key: box.value for key, box in self._kept.items()},
        )

    def sidebar(self, name: str) -> mo.Html:
        """Lay the widgets out under the title `name`."""
        groups = {
            title: [_row(key, f"<span>{label}</span>", self._main[key].text) for key, label in group.items()]
            for title, group in _GROUPS.items()
        }
        groups["Fixed times (unticked: left to the solver)"] = [
            _row(key, fixed.text, time.text) for key, (fixed, time) in self._times.items()
        ]
        groups["Also kept from the protocol"] = [f"<div>{box.text}</div>" for box in self._kept.values()]
        body = "".join(f"<h3>{title}</h3>{''.join(rows)}" for title, rows in groups.items() if rows)
        return mo.sidebar(
            mo.Html(f'<div class="controls"><h2>{escape(name)}</h2>{body}</div>'), width="370px"
        )

    def _slider(self, steps: Iterable[float], value: float) -> mo.ui.slider:
        return mo.ui.slider(
            steps=sorted({*steps, value}), value=value, show_value=True, on_change=self._moved
        )

    def _choice(self, options: Mapping[str, Any], value: Any) -> mo.ui.dropdown:
        chosen = next(label for label, option in options.items() if option == value)
        return mo.ui.dropdown(dict(options), value=chosen, allow_select_none=False, on_change=self._moved)

    def _named(self, names: Iterable[str], value: str) -> mo.ui.dropdown:
        return self._choice({name: name for name in names}, value)


def _row(key: str, label: str, widget: str) -> str:
    return f'<div class="control {key}">{label}{widget}</div>'
