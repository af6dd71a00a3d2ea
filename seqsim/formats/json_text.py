"""Results as strict JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from seqsim.core.version import FORMAT_VERSION


def to_json(content: Mapping[str, Any]) -> str:
    """Strict JSON with the format version: arrays become lists, and NaN and infinity become null."""
    return json.dumps(_plain({"format_version": FORMAT_VERSION, **content}), indent=1) + "\n"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(to_json(content), encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}") if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value
