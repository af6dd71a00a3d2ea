"""The keys that a phantom's regions and maps share: their plausible ranges, and conversion to SI."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from seqsim.core.keys import Number, plausible, repeated
from seqsim.core.units import MS

_SECONDS = {1e3: "seconds"}
_SLOWEST = 1e-7  # mm²/s; fat is a hundred times faster

RANGES = {
    "pd": plausible(0, 1e6, ""),
    "t1_ms": plausible(10, np.inf, "ms", _SECONDS),
    "t2_ms": plausible(0.5, np.inf, "ms", _SECONDS),
    "t2_prime_ms": plausible(0.5, np.inf, "ms", _SECONDS),
    "b0_hz": plausible(-1e4, 1e4, "Hz"),
    "b1": plausible(0, 4, "", {0.01: "per cent"}),
    "shift_ppm": plausible(-50, 50, "ppm"),
    "tensor_mm2_s": plausible(-0.05, 0.05, "mm²/s", {1e-3: "µm²/ms", 1e-6: "µm²/s"}),
}
"""A validator for each tissue property. It refuses what no tissue has, and names the likely wrong unit."""

Length = Annotated[Number, plausible(0.01, 2000, "mm", {1e3: "metres"})]
Extent = Annotated[list[Length], repeated(3)]
"""Lengths along x, y and z in mm, or one number for all three."""


def require_not_si(largest: float) -> None:
    """Raise `ValueError` if a tensor's largest element is so small that it must be in m²/s, not mm²/s."""
    if 0 < largest < _SLOWEST:
        raise ValueError(
            f"{largest:g} mm²/s is too slow for a liquid. Is it in m²/s? Then write {largest * 1e6:g}."
        )


def _checked(tensor: list[float]) -> list[float]:
    require_not_si(max(tensor))
    return tensor


Diffusivity = Annotated[
    list[Annotated[Number, RANGES["tensor_mm2_s"]]],
    repeated(6),
    BeforeValidator(lambda value: [value] * 3 + [0] * 3 if isinstance(value, int | float) else value),
    AfterValidator(_checked),
]
"""Six elements, or one number for isotropic diffusion."""


def in_si(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Convert numbers or arrays under the file's keys to the scalar fields of `Voxels`, in SI units."""
    return {
        "pd": keys["pd"],
        "r1": 1 / (keys["t1_ms"] * MS),
        "r2": 1 / (keys["t2_ms"] * MS),
        "r2_prime": 1 / (keys["t2_prime_ms"] * MS),
        "b0": keys["b0_hz"],
        "b1": keys["b1"],
        "shift": keys["shift_ppm"] * 1e-6,
    }
