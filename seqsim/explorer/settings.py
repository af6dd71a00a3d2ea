"""The protocol that the settings make of the one that was opened."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.errors import InputError
from seqsim.core.units import MT_M, S_MM2
from seqsim.explorer.controls import CONSTRAINTS, DIRECTIONS, FREE, OWN, TIMES, Settings, as_text
from seqsim.explorer.tissues import TISSUES
from seqsim.formats.overrides import merged
from seqsim.formats.protocol_file import LoadedProtocol
from seqsim.formats.waveform_keys import WAVEFORMS, ShellWaveform, WaveformKeys
from seqsim.parts import READOUTS

Changes = dict[str, Any]

_LINES, _LINE_SLICE_MM, _LINE_TR_MS = 48, 6, 6000
"""A line scan has the signal of one line in each echo, and its last lines fade with T1."""
_FREQUENCY_HZ, _OSCILLATING_B = 30, 300
_LEAST_GROUPS = 8
"""Bands that lie fewer slices apart are hard for the coils to tell apart."""
_OF_ANY_SCANNER = ("coils", "noise_mm3_sqrt_s", "pulseq_version")
_LOBE_TIMES = ("te_ms", "small_delta_ms", "big_delta_ms")
_TABLES = {
    **dict.fromkeys(TIMES, "timing"),
    **dict.fromkeys(("partial_fourier", "acceleration", "multiband"), "readout"),
    **dict.fromkeys(("preparation", "frequency_Hz"), "diffusion"),
}
"""Of the controls that are named after the key that they set."""


class Applied(NamedTuple):
    """The outcome of some settings.

    Attributes
    ----------
    source
        The protocol.
    values
        Of every control that goes with it.
    notes
        What else was changed so that the choices work.
    """

    source: LoadedProtocol
    values: Settings
    notes: list[str]


def applied(source: LoadedProtocol, settings: Settings) -> Applied:
    """Apply the settings. Keys stay as they are unless a control that has moved needs them changed."""
    notes = list[str]()
    for key, choose in (("scanner", _for_scanner), ("kind", _for_kind), ("waveform", _for_waveform)):
        if (choice := settings.get(key, OWN)) not in (OWN, values_of(source)[key]):
            source = source.changed(choose(source, choice, settings, notes))
    values = dict(values_of(source))
    if "mixing_ms" not in values and settings.get("preparation") == "stimulated-echo":
        values["mixing_ms"] = None
    elif settings.get("preparation", "stimulated-echo") != "stimulated-echo":
        values.pop("mixing_ms", None)
    if unused := [key for key in settings if key not in values]:
        notes.append(f"Not used with these choices: {', '.join(unused)}.")
    moved = {key: value for key, value in settings.items() if key in values and value != values[key]}
    values |= moved
    changes: Changes = {}
    for key in moved:
        changes = _joined(changes, _changes(source, key, values, notes))
    if "direction" in moved:
        shape = shell_keys(source, int(source.protocol.diffusion.b.argmax()))
        changes = _joined({"diffusion": shape}, changes)
    result = source.changed(changes)
    if not math.isclose(played := _top_b(result), values["b"], rel_tol=1e-6):
        raise InputError(
            f"The protocol's table brings its own b-values, up to {played:g} s/mm². "
            "Choose one direction to move b."
        )
    return Applied(result, values, list(dict.fromkeys(notes)))


def values_of(source: LoadedProtocol) -> Settings:
    """Return the values that leave a protocol as it is, for the controls that go with it."""
    file, content, scanner = source.file, source.content(), source.scanner
    diffusion = file.diffusion
    waveform = diffusion.waveform if diffusion.waveform in WAVEFORMS else OWN
    values = {
        "kind": file.kind,
        "preparation": diffusion.preparation,
        "matrix": file.geometry.matrix[0],
        **{key: getattr(file.readout, key) for key in _TABLES if key in _readout_keys(file.kind)},
        "b": _top_b(source),
        "waveform": waveform,
        "cross_terms": "-".join(t for t in ("refocus", "adjust") if t in diffusion.cross_terms) or "report",
        "scanner": file.scanner.preset or OWN,
        "gradient": round(scanner.max_grad / MT_M, 6),
        "slew": scanner.max_slew,
        "pns": round(100 * scanner.max_pns, 6) if scanner.pns else math.inf,
        **dict.fromkeys(("direction", "tissue", "phantom"), OWN),
        **{key: getattr(file.timing, key) for key in TIMES},
        **{key: "kept" for name, keys in CONSTRAINTS.items() for key in keys if key in content.get(name, {})},
    }
    if diffusion.preparation != "stimulated-echo":
        del values["mixing_ms"]
    if waveform == "optimized":
        shape = {None: "1", 1: "1", 0.5: "0.5", 0: "0", -0.5: "-0.5"}
        values["b_delta"] = OWN if isinstance(diffusion.b_delta, list) else shape.get(diffusion.b_delta, OWN)
        values["null_moments"] = str(diffusion.null_moments)
    if waveform == "oscillating":
        values["frequency_Hz"] = max(shell.frequency_Hz or 0 for shell in diffusion.shell_waveforms())
    return values


def one_direction(direction: list[Any], b: float) -> Changes:
    """Return the [diffusion] keys for one unweighted volume and one weighted one, with b in s/mm²."""
    others = ("scheme", "table_directions", "repeats", "opposite_pairs", "rotate", "order")
    return dict.fromkeys(others) | {"directions": [direction], "b_s_mm2": [b], "b0_volumes": 1}


def shell_keys(source: LoadedProtocol, volume: int) -> Changes:
    """Return this volume's value of each [diffusion] key that has one for each shell."""
    shapes = source.protocol.diffusion.shapes
    own: ShellWaveform = source._volumes.waveforms[0 if shapes is None else shapes[volume]]
    return {k: v for k, v in own._asdict().items() if isinstance(getattr(source.file.diffusion, k), list)}


def _top_b(source: LoadedProtocol) -> float:
    return round(float(source.protocol.diffusion.b.max()) / S_MM2, 6)


def _readout_keys(kind: str) -> set[str]:
    return set(READOUTS[kind].table.model_fields)


def _joined(first: Changes, second: Changes) -> Changes:
    """Unlike `merged`, it keeps the None that removes a key."""
    return first | {table: first.get(table, {}) | keys for table, keys in second.items()}


def _told(source: LoadedProtocol, reason: str, changes: Changes, notes: list[str]) -> Changes:
    """Note those of the changes that make a difference, and return them all."""
    before, after, words = source.content(), merged(source.content(), changes), []
    for table, keys in changes.items():
        for key in keys:
            if (new := after.get(table, {}).get(key)) != before.get(table, {}).get(key):
                shown = (" × " if key == "matrix" else " and ").join(map(as_text, np.ravel(new).tolist()))
                words.append(f"no {key}" if new is None else f"{key} = {shown}")
    if words:
        notes.append(f"Changed for {reason}: {', '.join(words)}.")
    return changes


def _for_scanner(source: LoadedProtocol, preset: str, _: Settings, notes: list[str]) -> Changes:
    own = [key for key in source.content()["scanner"] if key not in ("preset", *_OF_ANY_SCANNER)]
    dropped = _told(source, preset, {"scanner": dict.fromkeys(own)}, notes)
    return _joined(dropped, {"scanner": {"preset": preset}})


def _for_kind(source: LoadedProtocol, kind: str, settings: Settings, notes: list[str]) -> Changes:
    file, others = source.file, set().union(*map(_readout_keys, READOUTS)) - _readout_keys(kind)
    changes: Changes = {
        "geometry": {},
        "readout": dict.fromkeys([*sorted(others), "inner_volume"]),
        "pulses": {} if kind == "line-scan" else dict.fromkeys(("selective", "line_ms")),
        "timing": dict.fromkeys(_LOBE_TIMES),
    }
    if kind == "line-scan":
        columns, lines = file.geometry.matrix
        scale = min(_LINES / max(columns, lines), 1)
        changes["geometry"] = {
            "matrix": [max(round(count * scale), 1) for count in (columns, lines)],
            "slices": 1,
            "slice_thickness_mm": max(file.geometry.slice_thickness_mm, _LINE_SLICE_MM),
        }
        changes["timing"]["tr_ms"] = max(file.timing.tr_ms or 0, _LINE_TR_MS)
    reason = {"line-scan": "a line scan", "se-spiral": "a spiral", "se-epi": "EPI"}[kind]
    return _told(source, reason, changes, notes) | {"kind": kind}


def _for_waveform(source: LoadedProtocol, waveform: str, settings: Settings, notes: list[str]) -> Changes:
    keys: Changes = {key: None for key in WaveformKeys.model_fields if key != "waveform"}
    if waveform == "oscillating" and "b" not in settings and _top_b(source) > _OSCILLATING_B:
        keys |= _shells(source, _OSCILLATING_B) if source.file.diffusion.b_s_mm2 else {}
    changes = {"diffusion": keys, "timing": dict.fromkeys(_LOBE_TIMES)}
    chosen = {"waveform": waveform, "frequency_Hz": _FREQUENCY_HZ if waveform == "oscillating" else None}
    return _joined(_told(source, f"{waveform} lobes", changes, notes), {"diffusion": chosen})


def _shells(source: LoadedProtocol, b: float) -> Changes:
    """With this highest b. The other shells keep their share of it."""
    shells = source.file.diffusion.b_s_mm2
    return {"b_s_mm2": [round(each * b / max(shells), 6) for each in shells] if any(shells) else [b]}


def _changes(source: LoadedProtocol, key: str, values: Settings, notes: list[str]) -> Changes:
    """What one control that has moved does to the protocol."""
    value, file = values[key], source.file
    match key:
        case "b" | "direction" if values["direction"] != OWN:
            return {"diffusion": one_direction(DIRECTIONS[values["direction"]], values["b"])}
        case "b":
            return {"diffusion": _shells(source, value)}
        case "matrix":
            columns, lines = file.geometry.matrix
            return {"geometry": {"matrix": [value, max(round(lines * value / columns), 1)]}}
        case "preparation" if value != "stimulated-echo":
            return {"diffusion": {key: value}, "timing": {"mixing_ms": None}}
        case "multiband" | "acceleration":
            needs = _told(source, "unfolding", _for_unfolding(source, values), notes)
            return _joined(needs, {"readout": {key: value}})
        case "cross_terms":
            return {"diffusion": {key: value.split("-")}}
        case "null_moments" | "b_delta" if value != OWN:
            return {"diffusion": {key: int(value) if key == "null_moments" else float(value)}}
        case "gradient" | "slew":
            return {"scanner": {"max_grad_mT_m" if key == "gradient" else "max_slew_T_m_s": value}}
        case "pns" if value == math.inf:
            return {"scanner": {"stimulation": "none", "max_stimulation_percent": None}}
        case "pns":
            model = {} if source.scanner.pns else {"scanner": {"stimulation": "example"}}
            limit = {"scanner": {"max_stimulation_percent": value}}
            return _joined(_told(source, "a PNS limit", model, notes), limit)
        case "tissue":
            return {"tissue": {"t1_ms": TISSUES[value].t1_ms, "t2_ms": TISSUES[value].t2_ms}}
    if key in _TABLES:
        return {_TABLES[key]: {key: value}}
    return {table: {key: None} for table, keys in CONSTRAINTS.items() if key in keys and value == FREE}


def _for_unfolding(source: LoadedProtocol, values: Mapping[str, Any]) -> Changes:
    """Slices that the bands divide and that keep them apart, and enough coils."""
    file, bands = source.file, math.ceil(values["multiband"])
    folded, changes = bands * math.ceil(values["acceleration"]), Changes()
    if bands != file.readout.multiband:
        groups = max(math.ceil(file.geometry.slices / bands), _LEAST_GROUPS if bands > 1 else 1)
        changes = {"geometry": {"slices": groups * bands}, "readout": {"caipi_shift": None}}
    if file.scanner.coils and file.scanner.coils < folded:
        changes["scanner"] = {"coils": 2 * folded}
    return changes
