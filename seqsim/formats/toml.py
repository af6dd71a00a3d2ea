"""TOML input checked against a Pydantic model, with messages that name the file, line and key."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from seqsim.core.errors import InputError, warn
from seqsim.core.keys import KeyFault, KeyTable
from seqsim.core.limits import MAX_TOML_BYTES
from seqsim.formats.text import filled, read_text

_TYPOGRAPHIC = str.maketrans("“”„‘’", '"""\'\'')
_QUOTED = re.compile(r"=[\s\[]*[\"']")
_THOUSANDS = re.compile(r"^[ \t]*\w+ *= *\[ *(?:[\d.]+, +)*([1-9]),(\d{3})(?: *\]|, )", re.MULTILINE)
"""As in [1,500] or [500, 1,500], which are valid lists."""
_MISTYPED_KEY = re.compile(r"\s*[a-z](\w*_\w+[\s:]+-?\.?\d|\w*[\s:]+[\"']|\w*:\s*\S+\s*$)")
"""As in `b0_hz 50` or `phantom: tubes`, which must not be dropped as a title."""
_MOST_FAULTS = 5


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The content of a file, and its text."""
    text = _tidied(filled(read_text(path, MAX_TOML_BYTES, "a TOML file"), str(path)))
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        hint = " Decimals take a point, not a comma." if re.search(r"=\s*-?\d+,\d", line) else ""
        hint += " Text needs quotes." if re.search(r"=\s*\d*[A-Za-z][^\"']*$", line) else ""
        raise InputError(
            f"{path}: not valid TOML: {error}{f': {line[:80]}' if line else ''}.{hint}"
        ) from None
    if found := _THOUSANDS.search(text):
        number = text.count("\n", 0, found.start()) + 1
        warn(
            f"{path}, line {number}: '{found[1]},{found[2]}' is read as two numbers. For one, write "
            f"{found[1]}{found[2]}. For two, put a space after the comma."
        )
    return content, text


def _tidied(text: str) -> str:
    """Mend what editors and habits add, where only one reading is possible. Lines keep their numbers."""
    lines = [line if _QUOTED.search(line) else line.translate(_TYPOGRAPHIC) for line in text.split("\n")]
    first = next((n for n, line in enumerate(lines) if line.strip()), 0)
    if not re.search(r"[=\[#]", lines[first]) and not _MISTYPED_KEY.match(lines[first]):
        lines[first] = ""  # a title
    for number, line in enumerate(lines):
        line = re.sub(r"(?i)(?<==)\s*(true|false)\b", lambda match: match[0].lower(), line)
        line = re.sub(r"(?i)^\s*\[\[?\s*[a-z_.]+\s*\]\]?", lambda match: match[0].lower(), line)
        if re.search(r'=[\s\[]*"', line):  # no key takes control characters, so these are Windows paths
            line = re.sub(r'(\\[\\"]|\\u[0-9a-fA-F]{4})|\\', lambda match: match[1] or "\\\\", line)
        lines[number] = re.sub(r"(?<==)\s*\[[-+.\deE\s;]*\]", lambda match: match[0].replace(";", ","), line)
    return "\n".join(lines)


def validated[Model: KeyTable](
    model: type[Model], content: Mapping[str, Any], name: str, text: str = ""
) -> Model:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        faults = dict.fromkeys(_describe(fault, model, name, text) for fault in error.errors())
        raise InputError("\n".join(list(faults)[:_MOST_FAULTS])) from None


def _describe(fault: Mapping[str, Any], model: type[KeyTable], name: str, text: str) -> str:
    cause = fault.get("ctx", {}).get("error")
    path = [*fault["loc"], *([cause.key] if isinstance(cause, KeyFault) else [])]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
    if isinstance(cause, KeyFault) and cause.unknown and (home := model.home_of(cause.key)):
        cause = f"unknown key here. It belongs under [{home}]."
    elif fault["type"] == "missing":
        cause = "is missing."
    elif fault["type"] == "model_type":
        cause = "must be a table of keys."
    elif cause is None:
        cause = f"{fault['msg'].replace('Input ', '', 1)}, not {str(fault['input'])[:40]!r}."
    line = _line_of(path, text)
    return ": ".join(filter(None, [f"{name}, line {line}" if line else name, key, str(cause)]))


def _line_of(path: list[str | int], text: str) -> int:
    """The line of the deepest part of `path` that stands in the text, or 0."""
    lines, found = text.split("\n"), 0
    for part, following in zip(path, [*path[1:], 0], strict=False):
        if isinstance(part, str):
            pattern = re.compile(rf"\s*(\[+\s*(\w+\.)?)?{re.escape(part)}\s*[=\]]", re.IGNORECASE)
            hits = [n for n, line in enumerate(lines, start=1) if n > found and pattern.match(line)]
            if hits:
                listed = isinstance(following, int) and "[[" in lines[hits[0] - 1]
                found = hits[min(int(following), len(hits) - 1) if listed else 0]
    return found
