"""The report's table of shells."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

_MOST_ROWS = 24


def shell_rows(volumes: Sequence[Mapping[str, Any]]) -> list[dict[str, float]]:
    """Sum up the weighted `volumes` of `design.json` by nominal b and shape. Too many shells give no rows."""
    shells = defaultdict(list)
    for volume in volumes:
        if volume["b_delta_nominal"] is not None and volume["b_delta"] is not None:
            shells[-round(volume["b_delta_nominal"], 2), round(volume["b_nominal"])].append(volume)
    return [
        {
            "volumes": len(own),
            "b": b,
            **{key: median(each[key] for each in own) for key in ("b_delta", "diffusion_time_ms")},
            "m1": max(math.hypot(*each["m1_mT_ms2_per_m"]) for each in own),
            "m2": max(math.hypot(*each["m2_mT_ms3_per_m"]) for each in own),
            "maxwell": max(each["maxwell_index_mT2_ms_per_m2"] for each in own),
        }
        for (_, b), own in sorted(shells.items())
        if len(shells) <= _MOST_ROWS
    ]
