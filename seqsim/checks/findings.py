"""The result of a check, and the ways to make one from a list of faults."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple


class Fault(NamedTuple):
    """One value that breaks a limit or a rule.

    Attributes
    ----------
    block
        The first block in which it happens, counted from 1 as in the file.
    what
        The quantity, in words.
    value
        Its value, in `unit`.
    limit
        The limit, or for a raster the nearest legal value, in `unit`.
    unit
        Such as "mT/m". It is empty for a count.
    """

    block: int
    what: str
    value: float
    limit: float
    unit: str

    def __str__(self) -> str:
        value, limit = (f"{number:.6g} {self.unit}".strip() for number in (self.value, self.limit))
        return f"block {self.block}: {self.what} is {value}; allowed: {limit}"


@dataclass(frozen=True)
class Check:
    """The verdict on one limit or rule.

    Attributes
    ----------
    name
        What was checked, such as "slew rate".
    status
        Both "failed" and "warning" say that something is wrong. Only "failed" stops a design and changes
        the exit status.
    detail
        One line on what was measured, or on why nothing was.
    faults
        In the order of their blocks.
    """

    name: str
    status: Literal["passed", "warning", "failed", "not checked"]
    detail: str
    faults: tuple[Fault, ...] = ()


def judged(name: str, faults: Iterable[Fault], detail: str) -> Check:
    """Return a check with this `name` and `detail`, which has failed if there are any `faults`."""
    found = tuple(sorted(set(faults)))
    return Check(name, "failed" if found else "passed", detail, found)


def as_warning(check: Check, reason: str = "") -> Check:
    """Turn a failed check into a warning with the same faults. Any other check is returned as it is.

    Parameters
    ----------
    check
        The verdict so far.
    reason
        Why its faults are let through. It is added to the detail.
    """
    if check.status != "failed":
        return check
    return replace(check, status="warning", detail="; ".join(filter(None, (check.detail, reason))))


def bounded(name: str, peaks: Iterable[Fault], missing: str) -> Check:
    """Judge measured peaks against their limits.

    Parameters
    ----------
    name
        The check's name.
    peaks
        Each measured value with its limit, which is NaN if it is not known.
    missing
        The protocol key that would set that limit.

    Returns
    -------
    Check
        Its faults are the peaks over their limit, and its detail gives the highest.
    """
    peaks = list(peaks)
    if not peaks:
        return Check(name, "passed", "nothing to check")
    worst = max(peaks, key=lambda peak: peak.value)
    detail = f"at most {worst.value:.4g} {worst.unit}"
    if math.isnan(worst.limit):
        return Check(name, "not checked", f"{detail}; no limit is given ({missing})")
    over = (peak for peak in peaks if peak.value > peak.limit * (1 + 1e-6))
    return judged(name, over, f"{detail} of {worst.limit:.4g}")
