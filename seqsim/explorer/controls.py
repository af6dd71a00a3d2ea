"""The page's controls, and the values that each can take. A control's key is its name in the address."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from seqsim.core.errors import InputError, suggest
from seqsim.designer.multiband import PHASES
from seqsim.explorer.tissues import DISC, TISSUES
from seqsim.formats.builtins import builtins
from seqsim.formats.waveform_keys import WAVEFORMS
from seqsim.hardware.presets import PRESETS
from seqsim.parts import EXCITATIONS

Settings = Mapping[str, Any]
"""Values of controls by key, in the units of a protocol file. None leaves a time to the solver."""

OWN = "own"
"""The choice that leaves the protocol's keys as they are."""
FREE = "free"
DIRECTIONS = {
    "x": [1, 0, 0],
    "y": [0, 1, 0],
    "z": [0, 0, 1],
    "-z": [0, 0, -1],
    "xy": [1, 1, 0],
    "xz": [1, 0, 1],
    "yz": [0, 1, 1],
    "xyz": [1, 1, 1],
}
TIMES = {"te_ms": "TE", "small_delta_ms": "δ", "big_delta_ms": "Δ", "mixing_ms": "TM", "tr_ms": "TR"}
CONSTRAINTS = {
    "scanner": (
        "max_b1_uT",
        "max_b1_rms_uT",
        "max_grad_rms_mT_m",
        "acoustic_bands_Hz",
        "forbidden_echo_spacing_ms",
    ),
    "readout": ("echo_spacing_ms", "readout_ms", "line_spacing_ms"),
    "pulses": ("excitation_ms", "refocusing_ms", "line_ms"),
}
"""Further keys that a protocol may have, by table. Each can be kept or freed."""


class Control(NamedTuple):
    """One row of the sidebar.

    Attributes
    ----------
    widget
        "menu", "slider", "time" or "tick".
    options
        The label of each choice of a menu or a tick.
    steps
        Where a slider rests. An address may give any number, which the protocol's keys then judge.
    resets
        The controls that go back to their defaults when this one is moved.
    """

    group: str
    label: str
    widget: str
    options: Mapping[str, str] = {}
    steps: tuple[float, ...] = ()
    resets: tuple[str, ...] = ()


def _menu(group: str, label: str, options: Mapping[str, str], *resets: str) -> Control:
    return Control(group, label, "menu", options, resets=resets)


def _slider(group: str, label: str, *steps: float) -> Control:
    return Control(group, label, "slider", steps=steps)


def _named(names: Iterable[str]) -> dict[str, str]:
    return {name: name for name in names}


_OWN = {OWN: "the protocol's"}
_KINDS = {"se-epi": "EPI", "se-spiral": "spiral", "line-scan": "line scan"}
_AXES = {"x": "x (read)", "y": "y (phase)", "z": "z (slice)", "-z": "−z"}
_SHAPES = {"1": "1: linear", "0.5": "0.5: prolate", "0": "0: spherical", "-0.5": "−0.5: planar"}
_CROSS_TERMS = {
    "report": "left as they are",
    "refocus": "refocus at once",
    "adjust": "adjust the lobes",
    "refocus-adjust": "refocus and adjust",
}
_OF_READOUT = "matrix", "partial_fourier", "acceleration", "multiband"
_OF_WAVEFORM = "null_moments", "b_delta", "frequency_Hz", "small_delta_ms", "big_delta_ms", "te_ms"

CONTROLS = {
    "kind": _menu("Sequence", "Readout", _KINDS, *_OF_READOUT, *TIMES),
    "preparation": _menu("Sequence", "Preparation", {name: name.replace("-", " ") for name in EXCITATIONS}),
    "matrix": _slider("Sequence", "Matrix", *range(32, 257, 16)),
    "partial_fourier": _slider("Sequence", "Partial Fourier", *(n / 16 for n in range(9, 17))),
    "acceleration": _slider("Sequence", "Acceleration", 1, 2, 3, 4),
    "multiband": _slider("Sequence", "Multiband", *PHASES),
    "b": _slider("Diffusion", "b, s/mm²", 50, *range(100, 3000, 100), *range(3000, 10_001, 500)),
    "direction": _menu("Diffusion", "Direction", _OWN | {n: _AXES.get(n, " + ".join(n)) for n in DIRECTIONS}),
    "waveform": _menu("Diffusion", "Waveform", _OWN | _named(WAVEFORMS), *_OF_WAVEFORM),
    "null_moments": _menu("Diffusion", "Nulled", {"0": "M0", "1": "M0, M1: velocity", "2": "M0, M1, M2"}),
    "b_delta": _menu("Diffusion", "Shape, bΔ", _OWN | _SHAPES),
    "frequency_Hz": _slider("Diffusion", "Frequency, Hz", *range(10, 101, 5), *range(120, 301, 20)),
    "cross_terms": _menu("Diffusion", "Cross terms", _CROSS_TERMS),
    "tissue": _menu("Diffusion", "Tissue", _OWN | _named(TISSUES)),
    "scanner": _menu("Scanner", "Preset", _OWN | _named(PRESETS), "gradient", "slew", "pns"),
    "gradient": _slider("Scanner", "Gmax, mT/m", *range(10, 100, 5), *range(100, 301, 20)),
    "slew": _slider("Scanner", "Slew, T/m/s", *range(10, 200, 10), *range(200, 751, 50)),
    "pns": _slider("Scanner", "PNS limit, %", *range(40, 151, 10), math.inf),
    **{key: Control("Times in ms; empty is shortest", name, "time") for key, name in TIMES.items()},
    **{
        key: Control("Kept from the protocol", key, "tick", _named(("kept", FREE)))
        for keys in CONSTRAINTS.values()
        for key in keys
    },
    "phantom": _menu("Image", "Image of", _OWN | {"disc": DISC} | _named(builtins("phantom"))),
}


def read_settings(given: Mapping[str, str]) -> Settings:
    """Check the texts of an address. A menu takes only its own choices, so none can name a file."""
    return {key: _value(key, text) for key, text in given.items()}


def as_text(value: Any) -> str:
    """Return a control's value as an address has it."""
    if value is None or value == math.inf:
        return FREE
    return value if isinstance(value, str) else f"{value:.10g}"


def _value(key: str, text: str) -> Any:
    if key not in CONTROLS:
        raise InputError(f"The address sets '{key[:40]}', which is no control. {suggest(key[:40], CONTROLS)}")
    control, opening = CONTROLS[key], f"The address has {key} = '{text[:40]}'"
    if control.options:
        if text not in control.options:
            raise InputError(f"{opening}, which is not on offer. {suggest(text[:40], control.options)}")
        return text
    freeable = control.widget == "time" or math.inf in control.steps
    if freeable and text == FREE:
        return None if control.widget == "time" else math.inf
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < 1e9:
        raise InputError(f"{opening}, but it needs a number above 0" + f", or '{FREE}'" * freeable + ".")
    return int(number) if number.is_integer() else number
