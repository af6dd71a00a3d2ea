"""The shells of a protocol, and the words for its volumes."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any

from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2
from seqsim.estimator.shapes import b_delta, is_spherical
from seqsim.estimator.voxels import mean_b
from seqsim.reconstruction.solver import UNWEIGHTED
from seqsim.reconstruction.weighting import VolumeTable

_MOST_ROWS = 24
_WEIGHTED = UNWEIGHTED / S_MM2
_ONE_SHELL = 0.15
"""True b-values within this share of each other, and b-deltas within this amount, are one shell."""
_SPHERICAL = 0.05
"""A b-delta nearer to 0 than this has no axis worth naming."""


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


def measured_volumes(table: VolumeTable) -> list[dict[str, Any]]:
    """Describe the volumes of a file that states no b, with the keys of `design.json` that a report needs.

    The true values of a shell's first volume stand in for the nominal ones, and `measured` says so.
    """
    b = mean_b(table.b)
    values, shapes = trace(b) / S_MM2, b_delta(b)
    firsts, volumes = list[int](), []
    for n, direction in enumerate(table.directions):
        alike = (
            first
            for first in firsts
            if abs(values[n] - values[first]) < max(_WEIGHTED, _ONE_SHELL * values[first])
            and (values[n] < _WEIGHTED or abs(shapes[n] - shapes[first]) < _ONE_SHELL)
        )
        if (first := next(alike, n)) == n:
            firsts.append(n)
        shape = float(shapes[first]) * (not is_spherical(b[first])) if values[first] >= _WEIGHTED else None
        own = {"b_true": values[n], "b_delta": shapes[n], "direction": direction, "measured": True}
        volumes.append(own | {"b_nominal": values[first], "b_delta_nominal": shape})
    return volumes


def shells_of(volumes: Sequence[Mapping[str, Any]]) -> list[list[int]]:
    """Gather the indices of the `volumes` of `design.json` by nominal b and shape, the highest b first."""
    shells = defaultdict(list)
    for number, volume in enumerate(volumes):
        shells[-round(volume["b_nominal"]), -round(volume["b_delta_nominal"] or 0, 2)].append(number)
    return [own for _, own in sorted(shells.items())]


def volume_caption(number: int, volume: Mapping[str, Any]) -> str:
    """Give the b, the direction and the b-delta of a volume of `design.json`. A sphere has no direction."""
    words = f"volume {number}: true b {volume['b_true']:.0f} s/mm²"
    words += f" (nominal {volume['b_nominal']:.0f})" * ("measured" not in volume)
    if (nominal := volume["b_delta_nominal"]) is not None and abs(nominal) >= _SPHERICAL:
        axis = ", ".join(f"{value:z.2f}" for value in volume["direction"])
        words += f", {'normal' if nominal < 0 else 'direction'} ({axis})"
    if nominal is not None and volume["b_delta"] is not None:
        words += f", b-delta {volume['b_delta']:z.2f}"
    return words + ", blips reversed" * bool(volume.get("reversed"))
