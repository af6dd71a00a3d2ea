"""The keys `normal` and `phase_direction` under [geometry], and the axes that they describe."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from seqsim.core.arrays import Floats
from seqsim.core.errors import suggest

_AXES = {
    sign + name: factor * axis
    for name, axis in zip("xyz", np.eye(3), strict=True)
    for sign, factor in (("", 1), ("+", 1), ("-", -1))
}
_PLANES = {"sagittal": _AXES["x"], "coronal": _AXES["y"], "axial": _AXES["z"]}
_USUAL_PHASE = "yxy"
"""For slices that are nearest to sagittal, coronal and axial."""
_MOST_SKEW = 1.0
"""Degrees off a right angle, which covers vectors that are written with two decimals."""
_MOST_TILT = 60.0
"""Degrees by which a named axis may stand out of the slices' plane."""


def _direction(names: Mapping[str, Floats], examples: str) -> Any:
    """A validator for one of `names`, or three numbers that are not all 0."""

    def check(value: Any) -> str | list[float]:
        wanted = f"should be {examples}, or three numbers along x, y and z, not {str(value)[:40]!r}."
        if isinstance(value, str):
            if (name := value.strip().lower().replace("\N{MINUS SIGN}", "-")) not in names:
                close = suggest(name, names)
                raise ValueError(f"{wanted} {close}" if close.startswith("Did") else wanted)
            return name
        try:
            vector = np.array(value, dtype=float)
        except TypeError, ValueError:
            raise ValueError(wanted) from None
        if vector.shape != (3,) or not np.isfinite(vector).all() or bool in map(type, value):
            raise ValueError(wanted)
        if not vector.any():
            raise ValueError("a vector of length 0 has no direction.")
        return list(vector.tolist())

    return PlainValidator(check)


Normal = Annotated[Any, _direction(_PLANES | _AXES, "'axial', 'coronal' or 'sagittal'")]
PhaseDirection = Annotated[Any, _direction(_AXES, "an axis such as 'y', '-y' or 'x'")]


def slice_orientation(
    normal: str | list[float] | None, phase: str | list[float] | None
) -> tuple[Floats, int]:
    """Find the axes of the images.

    Parameters
    ----------
    normal
        Of the slices. None is axial.
    phase
        The direction of phase encoding. A name stands for the direction in the slices' plane that is nearest
        to that axis, and None for the usual one.

    Returns
    -------
    axes
        (3, 3), right-handed, with read, phase and slice as columns. The largest part of phase is positive.
    sign
        1 if the phase encoding runs along that axis, and −1 if against it. So both share a grid.

    Raises
    ------
    ValueError
        If the two are not at right angles.
    """
    across = _unit(normal or "axial")
    usual = _USUAL_PHASE[2 - int(np.abs(across[::-1]).argmax())]
    along = _unit(phase or usual)
    tilt = float(np.degrees(np.arcsin(min(abs(float(along @ across)), 1.0))))
    within = along - (along @ across) * across
    if tilt > (_MOST_SKEW if isinstance(phase, list) else _MOST_TILT):
        nearest = repr(usual) if tilt > _MOST_TILT else (_unit(within).round(4) + 0.0).tolist()
        raise ValueError(
            f"phase_direction must be at right angles to normal, and they are {90 - tilt:.3g}° apart. "
            f"Use phase_direction = {nearest}."
        )
    sign = 1 if within[np.abs(within).round(9).argmax()] > 0 else -1
    along = sign * _unit(within)
    return np.column_stack([np.cross(along, across), along, across]), sign


def _unit(given: str | list[float] | Floats) -> Floats:
    vector = (_PLANES | _AXES)[given] if isinstance(given, str) else np.asarray(given) / np.abs(given).max()
    return np.asarray(vector / np.linalg.norm(vector))
