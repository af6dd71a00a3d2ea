"""Keys that replace those of a protocol, as in `{"diffusion.b_s_mm2": 2000}`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.keys import KeyTable
from seqsim.formats.protocol_keys import ProtocolFile
from seqsim.formats.waveform_keys import WAVEFORMS
from seqsim.schemes import is_name

Overrides = Mapping[str, Any]

_FILE_KEYS = (("phantom",), ("scanner", "stimulation"), ("diffusion", "scheme"), ("diffusion", "waveform"))
_RIVALS = {"scheme": ("directions", "table_directions"), "directions": ("scheme", "table_directions")}
"""Under [diffusion], setting the key drops these, which say the same in another way."""
_FROM_PRESET = ("vendor", "field_t", "max_grad_mt_m", "max_slew_t_m_s")


class FilledProtocol(dict[str, Any]):
    """A protocol's keys, with the defaults that depend on other keys filled in.

    It remembers those. As long as one is unchanged it follows the other keys again, so that setting `shots`
    still turns the navigator on.
    """

    def __init__(self, content: Mapping[str, Any], derived: Mapping[str, Mapping[str, Any]]) -> None:
        self._derived = {
            table: {key: value for key, value in keys.items() if content[table][key] is None}
            for table, keys in derived.items()
        }
        super().__init__(merged(content, self._derived))

    def as_given(self) -> dict[str, Any]:
        unchanged = {
            table: {key: None for key, value in keys.items() if np.array_equal(self[table].get(key), value)}
            for table, keys in self._derived.items()
            if isinstance(self.get(table), Mapping)
        }
        return merged(self, unchanged)


def merged(content: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`content` with the keys of `changes` replaced, table by table and in any letter case. None removes."""
    result = dict(content)
    for key, value in changes.items():
        spelt = next((name for name in result if str(name).lower() == key.lower()), key)
        if isinstance(value, Mapping) and isinstance(table := result.get(spelt, {}), Mapping):
            result[spelt] = merged(table, value)
        elif value is None:
            result.pop(spelt, None)
        else:
            result[spelt] = value
    return result


def overridden(content: Mapping[str, Any], overrides: Overrides, name: str) -> dict[str, Any]:
    """A protocol's keys after a user's overrides, whose file names count from the working folder."""
    changes = _nested(overrides, ())
    _require_known(changes, ProtocolFile, f"{name}: overrides: ")
    if isinstance(diffusion := changes.get("diffusion"), dict):
        given = {key.lower() for key, value in diffusion.items() if value is not None}
        rivals = {rival for key in given for rival in _RIVALS.get(key, ())} - given
        content = merged(content, {"diffusion": dict.fromkeys(rivals)})
    if isinstance(scanner := changes.get("scanner"), dict) and "preset" in map(str.lower, scanner):
        own: Any = next((table for key, table in content.items() if str(key).lower() == "scanner"), {})
        others = set(_FROM_PRESET) - set(map(str.lower, scanner))
        if isinstance(own, Mapping) and (kept := [k for k, v in own.items() if v and k.lower() in others]):
            warn(
                f"{name}: its own {', '.join(kept)} come before the new preset. "
                "Override them with None to take the preset's."
            )
    return merged(content, changes)


def _nested(overrides: Any, path: tuple[str, ...]) -> dict[str, Any]:
    """Dotted keys as tables within tables. Tables are spelt in lower case."""
    if not isinstance(overrides, Mapping) or not all(isinstance(key, str) for key in overrides):
        raise InputError("overrides must be a mapping from keys to values, as in {'timing.te_ms': 80}.")
    result: dict[str, Any] = {}
    for key, value in overrides.items():
        head, _, rest = key.strip().partition(".")
        here = (*path, head.lower())
        if rest or (isinstance(value, Mapping) and not path):
            inner, known = _nested({rest: value} if rest else value, here), result.get(here[-1], {})
            result[here[-1]] = known | inner if isinstance(known, dict) else inner
        else:
            result[head] = _anchored(value) if here in _FILE_KEYS else value
    return result


def _require_known(changes: Mapping[str, Any], table: type[KeyTable], place: str) -> None:
    """Validation would miss an unknown key whose value is None, since that is never stored."""
    fields: dict[str, Any] = {key.lower(): field.annotation for key, field in table.model_fields.items()}
    for key, value in changes.items():
        if key.lower() not in fields and (key, table) != ("parts", ProtocolFile):
            home = ProtocolFile.home_of(key)
            hint = f"Did you mean '{home}.{key}'?" if home else suggest(key, table.model_fields)
            raise InputError(f"{place}{key}: unknown key. {hint}")
        if isinstance(value, Mapping) and hasattr(fields.get(key.lower()), "model_fields"):
            _require_known(value, fields[key.lower()], f"{place}{key}.")


def _anchored(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_anchored(item) for item in value]
    named = isinstance(value, str) and (is_name(value) or value.lower() in WAVEFORMS)
    if isinstance(value, os.PathLike) or (isinstance(value, str) and not named and Path(value).is_file()):
        return str(Path(value).resolve())
    return value
