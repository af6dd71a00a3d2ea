"""Checks as JSON and as text."""

from collections.abc import Sequence
from typing import Any

from seqsim.checks import Check

_MOST_FAULTS = 20


def check_dicts(checks: Sequence[Check]) -> list[dict[str, Any]]:
    """Return the checks as JSON values. Each counts all its faults and lists the first 20."""
    return [
        {
            "name": check.name,
            "status": check.status,
            "detail": check.detail,
            "fault_count": len(check.faults),
            "faults": [fault._asdict() | {"message": str(fault)} for fault in check.faults[:_MOST_FAULTS]],
        }
        for check in checks
    ]


def failures(checks: Sequence[Check]) -> list[str]:
    """Return a line of text for each of the first three faults of every check that failed."""
    return [
        f"{check.name}: {fault}" for check in checks if check.status == "failed" for fault in check.faults[:3]
    ]


def cautions(checks: Sequence[Check]) -> list[str]:
    """Return the text of a warning for each check with the status "warning", with its first three faults."""
    return [
        f"{check.name} ({check.detail}): {'. '.join(map(str, check.faults[:3]))}."
        + f" And {len(check.faults) - 3} more." * (len(check.faults) > 3)
        for check in checks
        if check.status == "warning"
    ]
