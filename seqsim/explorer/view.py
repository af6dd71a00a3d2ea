"""The solver's answer to one setting of the controls."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from seqsim.api.design_steps import solved_scan
from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError, SeqsimError
from seqsim.core.progress import track
from seqsim.core.units import S_MM2, TICK
from seqsim.designer.compromise import Compromise, compromise
from seqsim.designer.formulas import te_min, te_min_approximate
from seqsim.designer.protocol import USUAL_SLR, Protocol, Timing
from seqsim.designer.refusal import TimingError
from seqsim.designer.shot import Tuning
from seqsim.designer.solve import Solution, solve_shot, solve_tuned
from seqsim.designer.weighting import BMatrixTerms, measure_weighting
from seqsim.explorer.controls import Settings
from seqsim.explorer.settings import Applied
from seqsim.explorer.tissues import TissueChoice, tissue_named
from seqsim.formats.protocol_file import LoadedProtocol
from seqsim.pathways import Pathway, find_echoes
from seqsim.timeline import Timeline

_SOLVED_POINTS, _OPTIMIZED_POINTS = 8, 3
_LEAST_RANGE = 3000 * S_MM2


class ShownShot(NamedTuple):
    """One band of the shown volume, up to the end of its first echo."""

    timeline: Timeline
    pathway: Pathway
    """Of the image's echo: in a line scan, of the first line."""


class TeCurves(NamedTuple):
    """The shortest TE (s) against b (s/m²), with no time fixed."""

    solved_b: Floats
    solved: Floats
    """NaN where nothing works."""
    b: Floats
    cubic: Floats
    approximate: Floats


@dataclass(frozen=True, eq=False)
class PageState:
    """The settings, the protocol that they make, and its solved shot.

    The page shows the volume that asks the most of one gradient axis. That stays the same one as b moves.
    """

    settings: Settings
    source: LoadedProtocol
    solution: Solution
    tr: int | None = None
    """In ticks, if the whole scan has been timed."""
    caution: str | None = None
    """What the fixed times have cost, or why the whole scan does not work."""

    @property
    def volume(self) -> int:
        """The number of the shown volume."""
        solution = self.solution
        if solution.timing.channels > 1:  # b-tensors: the roundest of those with the highest b
            channels, b = solution.amplitudes.any(axis=1).sum(axis=1), solution.protocol.diffusion.b
            return int(np.argmax(channels * b))
        return int(np.abs(solution.search.weights).max(axis=1).argmax())

    @property
    def direction(self) -> Floats:
        """The shown volume's unit vector, (3,)."""
        return np.asarray(self.solution.protocol.diffusion.directions[self.volume])

    @property
    def b(self) -> float:
        """The shown volume's nominal b, s/m²."""
        return float(self.solution.protocol.diffusion.b[self.volume])

    @property
    def tissue(self) -> TissueChoice:
        """The chosen tissue."""
        return tissue_named(self.settings["tissue"], self.source)

    @cached_property
    def b_matrix(self) -> BMatrixTerms:
        """Of the shown echo, each part (6,)."""
        shot = self.solution.shot.cut_after(1)
        parts = measure_weighting(shot, self.solution.timing, self.solution.variant(self.volume)).terms(
            self.solution.amplitudes * np.sqrt(self.solution.timing.efficiency)
        )
        return BMatrixTerms(*(part[self.volume, 0] for part in parts))

    @cached_property
    def shot(self) -> ShownShot:
        """One shot of the shown volume, with the pathway of its echo."""
        solution, volume = self.solution, self.volume
        shot = solution.shot.cut_after(1)
        timeline = shot.timeline(solution.timing, solution.amplitudes[volume], solution.variant(volume))
        echo = next((echo for echo in find_echoes(timeline) if not echo.navigator), None)
        if echo is None:
            raise SeqsimError("So little of the echo is left that it cannot be followed. Shorten TE or TM.")
        return ShownShot(timeline, echo.main)

    def te_curves(self) -> TeCurves:
        """Compute the shortest TE against b. The closed forms are for the axis that works hardest."""
        protocol, intervals = self.solution.protocol, self.solution.shot.preparation.intervals
        top, gradient = float(protocol.diffusion.b.max()), protocol.scanner.max_grad
        b = max(1.25 * top, _LEAST_RANGE) * np.linspace(0, 1, 101) ** 2
        points = _OPTIMIZED_POINTS if self.settings["waveform"] == "optimized" else _SOLVED_POINTS
        solved_b = b[-1] * (np.arange(1, points + 1) / points) ** 1.5
        solved = [self._shortest_te(value / top) for value in track(solved_b, "Solving", len(solved_b))]
        demands = b * (protocol.diffusion.b[:, None] * protocol.diffusion.directions**2).max() / top
        return TeCurves(
            solved_b,
            np.array(solved),
            b,
            np.array([te_min(demand, gradient, intervals) for demand in demands]),
            np.array([te_min_approximate(demand, gradient) for demand in demands]),
        )

    def _shortest_te(self, scale: float) -> float:
        """A fixed mixing time stays, because it is no part of TE."""
        protocol = self.solution.protocol
        diffusion = replace(protocol.diffusion, b=protocol.diffusion.b * scale)
        free = Timing(None, None, None, protocol.timing.mixing, None, None)
        try:
            return solve_shot(replace(protocol, diffusion=diffusion, timing=free)).timing.te * TICK
        except SeqsimError:
            return math.nan


def solve(chosen: Applied) -> PageState | SeqsimError:
    """Time the scan as `seqsim.design` does. Return the state of the page, or why there is none."""
    if not chosen.values["b"]:
        return SeqsimError("With b = 0 there are no diffusion lobes to time. Raise b.")
    try:
        view = _as_designed(chosen)
        _ = view.shot  # It may refuse too.
    except SeqsimError as error:
        return error
    return view


def solve_provisionally(chosen: Applied, tuning: Tuning) -> PageState | None:
    """Time one shot quickly, with the slew rates of an earlier one. Return None if that does not work."""
    if chosen.values["waveform"] == "optimized" or not chosen.values["b"]:
        return None
    try:
        solution = solve_tuned(chosen.source.protocol, tuning)
    except SeqsimError, ValueError, AssertionError:  # PyPulseq has its own errors for such slew rates
        return None
    return PageState(chosen.values, chosen.source, solution) if solution else None


def _as_designed(chosen: Applied) -> PageState:
    source, state = chosen.source, partial(PageState, chosen.values, chosen.source)
    try:
        found = compromise(source.protocol, partial(solved_scan, scanner=source.scanner))
    except TimingError:
        raise
    except InfeasibleError as error:
        shot = compromise(source.protocol, solve_shot).result
        return state(shot, None, f"The shot works, but the whole scan does not: {error}")
    solution, scan = found.result
    return state(solution, scan.tr, _concession(found, solution.protocol) if found.obstacle else None)


def _concession(found: Compromise[Any], played: Protocol) -> str:
    pulses, names = played.pulse_design, {"pns": "PNS", "max_b1": "peak B1"}
    costs = [f"breaks the preset's limit on {names[limit]}" for limit in found.dropped]
    costs += [f"plays {pulses.words}"] * (pulses != USUAL_SLR)
    return f"To keep the fixed times, it {' and '.join(costs)}. Otherwise {found.obstacle}"
