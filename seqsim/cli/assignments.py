"""`--set TABLE.KEY=VALUE` as a protocol's overrides."""

import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, time
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from seqsim.core.errors import InputError
from seqsim.core.limits import require_within

_FORMS = "A list is A,B or [A, B], text needs no quotes, and no value restores the default."
SetOption = Annotated[
    list[str] | None,
    Parameter(
        name="--set",
        help=f"TABLE.KEY=VALUE replaces a key of the protocol. Give it as often as needed. {_FORMS}",
    ),
]
ScannerSetOption = Annotated[
    list[str] | None,
    Parameter(name="--set", help="TABLE.KEY=VALUE replaces a key of --scanner, as in scanner.coils=8."),
]

_WORDS = {"true": True, "false": False, "": None, "null": None, "none": None}
_LONGEST = 100_000
_GROUPED_DIGITS = re.compile(r"[1-9],\d{3}|[-+]?\d+(,\d+)*,0\d+(,\d+)*")
"""Such as 1,500 and 10,000."""
_TAKES_NONE = "scanner.stimulation"
"""Here "none" is a value, and not the lack of one."""


def overrides_of(assignments: Sequence[str] | None) -> dict[str, Any] | None:
    """Read the values of `--set`. Of two for one key, the later counts."""
    overrides: dict[str, Any] = {}
    for assignment in assignments or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: give TABLE.KEY=VALUE, as in --set diffusion.b_s_mm2=2000.")
        require_within(len(text), _LONGEST, f"--set {key}: characters")
        if _GROUPED_DIGITS.fullmatch(text):
            raise InputError(
                f"--set {assignment}: this may be one number or a list. Write {text.replace(',', '')} for "
                "the number, with a point for decimals, or put a list in brackets."
            )
        overrides.pop(key, None)
        overrides[key] = text if (key.lower(), text.lower()) == (_TAKES_NONE, "none") else _value(text)
    return overrides or None


def _value(text: str) -> Any:
    """A value as TOML spells it, or as it arrives once a shell has taken the quotes off."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    with suppress(ValueError, RecursionError):
        value = tomllib.loads(f"value = {text}")["value"]
        return text if isinstance(value, date | time) else value
    if re.fullmatch(r"[-+]?(\.\d+|\d+\.)([eE][-+]?\d+)?", text):
        return float(text)
    items = text[1:-1] if text[0] + text[-1] == "[]" else text
    if ("," in items or items != text) and not (re.search(r"[\[{]", items) or Path(text).is_file()):
        return [_value(item.strip()) for item in items.split(",") if item.strip()]
    return text
