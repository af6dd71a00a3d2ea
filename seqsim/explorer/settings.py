"""What the controls say, and the protocol that they make of the one that was opened."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from seqsim.core.errors import InputError
from seqsim.core.units import MT_M, S_MM2
from seqsim.explorer.tissues import OWN_TISSUE, TISSUES
from seqsim.formats.protocol_file import LoadedProtocol
from seqsim.parts import READOUTS

OWN_DIRECTIONS = "the protocol's table"
DIRECTIONS = {
    "x (read)": [1, 0, 0],
    "y (phase)": [0, 1, 0],
    "z (slice)": [0, 0, 1],
    "−z": [0, 0, -1],
    "x + y": [1, 1, 0],
    "x + z": [1, 0, 1],
    "y + z": [0, 1, 1],
    "x + y + z": [1, 1, 1],
}
TIMES = ("te_ms", "small_delta_ms", "big_delta_ms", "mixing_ms", "tr_ms")

_CONSTRAINTS = {
    "scanner": (
        "stimulation",
        "max_b1_uT",
        "max_b1_rms_uT",
        "max_grad_rms_mT_m",
        "acoustic_bands_Hz",
        "forbidden_echo_spacing_ms",
    ),
    "readout": ("echo_spacing_ms", "readout_ms", "line_spacing_ms"),
    "pulses": ("excitation_ms", "refocusing_ms", "line_ms"),
}

_Changes = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    """The values of all controls, in the units of a protocol file."""

    kind: str
    preparation: str
    b: float
    """Of the highest shell. The others keep their share of it."""
    direction: str
    cross_terms: tuple[str, ...]
    gradient: float
    slew: float
    matrix: int
    """Along the readout. The lines keep their share of it."""
    partial_fourier: float
    tissue: str
    phantom: str
    times: Mapping[str, float | None]
    """None leaves a time to the solver."""
    kept: Mapping[str, bool]
    """For each further constraint that the protocol has, whether it still holds."""

    @classmethod
    def of(cls, source: LoadedProtocol) -> "Settings":
        """The settings that leave the protocol as it is."""
        file, content = source.file, source.content()
        return cls(
            kind=file.kind,
            preparation=file.diffusion.preparation,
            b=_top_b(source),
            direction=OWN_DIRECTIONS,
            cross_terms=tuple(term for term in ("refocus", "adjust") if term in file.diffusion.cross_terms),
            gradient=round(source.scanner.max_grad / MT_M, 6),
            slew=source.scanner.max_slew,
            matrix=file.geometry.matrix[0],
            partial_fourier=file.readout.partial_fourier,
            tissue=OWN_TISSUE,
            phantom=source.phantom,
            times={key: getattr(file.timing, key) for key in TIMES},
            kept={
                key: True
                for table, keys in _CONSTRAINTS.items()
                for key in keys
                if (source.scanner.pns if key == "stimulation" else key in content.get(table, {}))
            },
        )


def applied(source: LoadedProtocol, settings: Settings) -> LoadedProtocol:
    """Return the protocol with the settings applied. Only keys whose controls have moved are changed."""
    before, after = _keys(source, Settings.of(source)), _keys(source, settings)
    changes: _Changes = {"kind": settings.kind}
    for (table, key), value in after.items():
        if (table, key) not in before or value != before[table, key]:
            changes.setdefault(table, {})[key] = value
    result = source.changed(changes)
    if not math.isclose(played := _top_b(result), settings.b, rel_tol=1e-6):
        raise InputError(
            f"The protocol's table brings its own b-values, up to {played:g} s/mm². "
            "Choose one direction to move b."
        )
    return result


def one_direction(direction: list[Any], b: float) -> _Changes:
    """Return the [diffusion] keys for one unweighted volume and one weighted one, with b in s/mm²."""
    others = ("scheme", "table_directions", "repeats", "opposite_pairs", "rotate", "order")
    return dict.fromkeys(others) | {"directions": [direction], "b_s_mm2": [b], "b0_volumes": 1}


def _top_b(source: LoadedProtocol) -> float:
    return round(float(source.protocol.diffusion.b.max()) / S_MM2, 6)


def _keys(source: LoadedProtocol, settings: Settings) -> dict[tuple[str, str], Any]:
    """By table and key. None removes a key."""
    columns, lines = source.file.geometry.matrix
    tables: dict[str, _Changes] = {
        "scanner": {"max_grad_mT_m": settings.gradient, "max_slew_T_m_s": settings.slew},
        "geometry": {"matrix": [settings.matrix, max(round(lines * settings.matrix / columns), 1)]},
        "diffusion": _diffusion(source, settings),
        "readout": {"partial_fourier": settings.partial_fourier},
        "pulses": {} if READOUTS[settings.kind]._scans_lines else {"selective": None},
        "timing": dict(settings.times),
    }
    if tissue := TISSUES.get(settings.tissue):
        tables["tissue"] = {"t1_ms": tissue.t1_ms, "t2_ms": tissue.t2_ms}
    if settings.kind != "se-epi":
        tables["readout"]["inner_volume"] = None
    if settings.preparation != "stimulated-echo":
        tables["timing"]["mixing_ms"] = None
    for table, keys in _CONSTRAINTS.items():
        tables[table] |= {key: None for key in keys if not settings.kept.get(key, True)}
    if not settings.kept.get("stimulation", True):
        tables["scanner"]["stimulation"] = "none"  # without the key, a preset's model would hold
    own = READOUTS[settings.kind].table.model_fields
    tables["readout"] |= {
        key: None for kind in READOUTS.values() for key in kind.table.model_fields if key not in own
    }
    return {(table, key): value for table, keys in tables.items() for key, value in keys.items()}


def _diffusion(source: LoadedProtocol, settings: Settings) -> _Changes:
    keys = {"preparation": settings.preparation, "cross_terms": list(settings.cross_terms) or ["report"]}
    if settings.direction != OWN_DIRECTIONS:
        return keys | one_direction(DIRECTIONS[settings.direction], settings.b)
    shells = source.file.diffusion.b_s_mm2
    scaled = [round(b * settings.b / max(shells), 6) for b in shells] if any(shells) else [settings.b]
    return keys | {"b_s_mm2": scaled}
