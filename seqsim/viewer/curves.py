"""Curves as the viewer takes them: short lists of the corners that matter."""

from typing import Any

import numpy as np

from seqsim.core.arrays import Bools, Floats, compiled
from seqsim.core.units import MS


def curve(times: Floats, values: Floats, tolerance: float) -> dict[str, Any]:
    """Keep the points through which straight lines stay within `tolerance` of all the others.

    Parameters
    ----------
    times
        (n,) in s, never falling. A time that occurs twice is a step.
    values
        (n,) in the unit that is shown.
    tolerance
        In that unit.

    Returns
    -------
    `t` in ms and `v`, as lists. The highest value is among them, and what is 0 stays exactly 0.
    """
    on = np.r_[False, values != 0, False]
    kept = ~on[1:-1] & (on[:-2] | on[2:])
    kept[[0, values.argmax(), -1]] = True
    _keep(np.ascontiguousarray(times, float), np.ascontiguousarray(values, float), float(tolerance), kept)
    return {"t": in_ms(times[kept]), "v": rounded(values[kept], int(np.ceil(-np.log10(tolerance))) + 1)}


def in_ms(times: Floats | float) -> Any:
    """Turn seconds into ms, as a number or a list, to the nearest ns."""
    return rounded(np.asarray(times) / MS, 6)


def rounded(values: Floats, decimals: int) -> Any:
    """Return plain numbers that are brief in JSON."""
    return (values.round(decimals) + 0.0).tolist()


@compiled(allocates=False, error_model="numpy")
def _keep(times: Floats, values: Floats, tolerance: float, kept: Bools) -> None:
    """Add to `kept`. `low` and `high` bound the slopes from the last kept point that pass all since."""
    last, low, high = 0, -np.inf, np.inf
    for n in range(1, len(times)):
        if kept[n - 1]:
            last, low, high = n - 1, -np.inf, np.inf
        if times[n] == times[n - 1]:
            if abs(values[n] - values[n - 1]) > tolerance:
                kept[n - 1] = kept[n] = True
            continue
        if not low <= (values[n] - values[last]) / (times[n] - times[last]) <= high:
            kept[n - 1] = True
            last, low, high = n - 1, -np.inf, np.inf
        rise, run = values[n] - values[last], times[n] - times[last]
        low, high = max(low, (rise - tolerance) / run), min(high, (rise + tolerance) / run)
