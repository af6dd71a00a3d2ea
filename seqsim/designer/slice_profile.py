"""What the pulses really select: the slice's width and signal, its cross-talk, and the RF energy."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.designer.multiband import as_played
from seqsim.designer.scan import triggers
from seqsim.designer.solve import Solution
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.transfer import REFOCUS

_ACROSS = np.linspace(-4, 4, 801)
"""Positions across the slice, in slice thicknesses."""
REFERENCE_ENERGY = (0.5 / 1e-3 / GAMMA_BAR) ** 2 * 1e-3
"""∫ B1² dt of a hard 180° pulse of 1 ms, T²·s."""


class SliceProfile(NamedTuple):
    """Across one slice, on resonance and without relaxation. Each array is over `_ACROSS`."""

    thickness: float
    echo: Floats
    """What a relaxed object gives, over what ideal pulses of 90° and 180° would give."""
    pulses: list[tuple[float, Floats]]
    """For each: its time from the excitation in s, and the cosine of its flip angle, which scales Mz."""

    @property
    def width(self) -> float:
        """At half height, m."""
        half = self.echo.max() / 2
        first, last = np.flatnonzero(self.echo >= half)[[0, -1]]
        outer = (max(first - 1, 0), first), (min(last + 1, len(_ACROSS) - 1), last)
        low, high = (np.interp(half, self.echo[list(pair)], _ACROSS[list(pair)]) for pair in outer)
        return float(high - low) * self.thickness

    @property
    def signal(self) -> float:
        """Over that of a rectangular slice of the nominal thickness."""
        return float(np.trapezoid(self.echo, _ACROSS))

    def crosstalk(self, others: Mapping[float, float], tr: float, t1: float) -> float:
        """The share of the signal that other slices take away.

        `others` maps the seconds from each other slice's shot to this one's, onto its distance in m.
        """

        if all(abs(cosine[[0, -1]] - 1).max() < 1e-4 for _, cosine in self.pulses):
            others = {ago: far for ago, far in others.items() if abs(far) < _ACROSS[-1] * self.thickness}

        def signal(shots: Mapping[float, float]) -> float:
            mz, now = np.ones_like(_ACROSS), -tr
            for ago, distance in sorted({tr: 0.0, **shots}.items(), reverse=True):
                for time, cosine in self.pulses:
                    mz, now = 1 - (1 - mz) * math.exp((now - time + ago) / t1), time - ago
                    mz *= np.interp(_ACROSS - distance / self.thickness, _ACROSS, cosine)
            return abs(float((1 - (1 - mz) * math.exp(now / t1)) @ self.echo))

        return max(1 - signal(others) / signal({}), 0.0)


@lru_cache(maxsize=2)
def slice_profile(solution: Solution) -> SliceProfile:
    """From the pulses on the echo's pathway. Those that select a line across the slice are left out."""
    timeline, protocol = solution.unweighted, solution.protocol
    normal, thickness = protocol.frame._axes[:, 2], protocol.geometry.thickness
    points, zeros = np.outer(_ACROSS * thickness, normal), np.zeros_like(_ACROSS)
    echo, pulses, selected, pathway = np.ones_like(_ACROSS), [], False, solution.middle_pathway
    for number, kind in pathway.route:
        response = PulseResponse(timeline.pulses.items[timeline.pulses.ids[number]])
        selective = bool(response.selects.any())
        if selective and abs(response.gradient @ normal) < 0.5 * np.linalg.norm(response.gradient):
            continue
        alpha, beta = response.at(points, zeros, zeros + 1)
        # The first selective pulse leaves a phase across the slice. Those of later ones cancel in the echo.
        in_phase = np.abs(alpha) if selected or not selective else alpha.real
        echo = echo * (np.abs(beta) ** 2 if kind == REFOCUS else 2 * in_phase * np.abs(beta))
        pulses.append(
            (timeline.span_edges[number + 1] * TICK - pathway.excitation, 1 - 2 * np.abs(beta) ** 2)
        )
        selected |= selective
    return SliceProfile(thickness, echo, pulses)


def rf_energy(solution: Solution) -> float:
    """∫ B1² dt over one shot with all its bands, T²·s."""
    events = as_played(solution.unweighted, solution.protocol).rf_events
    return sum((rf.amplitude / GAMMA_BAR) ** 2 * rf.shape.energy for rf in events)


def other_slices(solution: Solution, tr: int) -> dict[float, float]:
    """For the middle slice: the seconds since each other shot, and the distance in m of its nearest slice."""
    geometry = solution.protocol.geometry
    if solution.protocol.readout._scans_lines:
        return {}
    groups, middle = geometry.played_groups, geometry.slices // 2
    own = next(turn for turn, group in enumerate(groups) if middle in group)
    starts = triggers(solution.shot, solution.timing, tr).starts(len(groups), tr).tolist()
    distances = geometry.slice_offsets - geometry.slice_offsets[middle]
    return {
        (starts[own] - starts[turn]) % tr * TICK: min(distances[list(group)].tolist(), key=abs)
        for turn, group in enumerate(groups)
        if turn != own
    }
