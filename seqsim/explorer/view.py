"""The solver's answer to one setting of the controls."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import SeqsimError
from seqsim.core.progress import track
from seqsim.core.units import S_MM2, TICK
from seqsim.designer.compromise import Compromise, compromise
from seqsim.designer.formulas import te_min, te_min_approximate
from seqsim.designer.protocol import USUAL_SLR, Timing
from seqsim.designer.solve import Solution, solve_shot
from seqsim.designer.weighting import BMatrixTerms, measure_weighting
from seqsim.explorer.settings import Settings, applied
from seqsim.explorer.tissues import TissueChoice, tissue_named
from seqsim.figures.shot import shot_timeline
from seqsim.formats.protocol_file import LoadedProtocol
from seqsim.pathways import Pathway, find_echoes
from seqsim.timeline import Timeline

_SOLVED_POINTS = 8
_LEAST_RANGE = 3000 * S_MM2


class ShownShot(NamedTuple):
    """The shot in the diagram, with the window drawn and the excitation's time, both in s."""

    timeline: Timeline
    window: tuple[float, float]
    origin: float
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

    The page shows the volume that asks the most of one gradient axis, and so sets TE.
    """

    settings: Settings
    source: LoadedProtocol
    solution: Solution
    concession: str | None = None
    """What the fixed times have cost, if anything."""

    @property
    def volume(self) -> int:
        """The number of the shown volume."""
        return int(np.abs(self.solution.search.weights).max(axis=1).argmax())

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
        return tissue_named(self.settings.tissue, self.source)

    @property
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
        timeline, window, origin = shot_timeline(self.solution, self.volume)
        echo = next((echo for echo in find_echoes(timeline) if not echo.navigator), None)
        if echo is None:
            raise SeqsimError("So little of the echo is left that it cannot be followed. Shorten TE or TM.")
        return ShownShot(timeline, window, origin, echo.main)

    def te_curves(self) -> TeCurves:
        """Compute the shortest TE against b. The closed forms are for the axis that works hardest."""
        protocol, intervals = self.solution.protocol, self.solution.shot.preparation.intervals
        top, gradient = float(protocol.diffusion.b.max()), protocol.scanner.max_grad
        b = max(1.25 * top, _LEAST_RANGE) * np.linspace(0, 1, 101) ** 2
        solved_b = b[-1] * (np.arange(1, _SOLVED_POINTS + 1) / _SOLVED_POINTS) ** 1.5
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


def solve(source: LoadedProtocol, settings: Settings) -> PageState | SeqsimError:
    """Solve the shot for these settings. Return the state of the page, or the reason why there is none."""
    if not settings.b:
        return SeqsimError("With b = 0 there are no diffusion lobes to time. Raise b.")
    try:
        changed = applied(source, settings)
        found = compromise(changed.protocol, solve_shot)
        view = PageState(settings, changed, found.result, _concession(found) if found.obstacle else None)
        _ = view.shot  # It may refuse too.
    except SeqsimError as error:
        return error
    return view


def _concession(found: Compromise[Solution]) -> str:
    pulses, names = found.result.protocol.pulse_design, {"pns": "PNS", "max_b1": "peak B1"}
    costs = [f"breaks the preset's limit on {names[limit]}" for limit in found.dropped]
    costs += [f"plays {pulses.words}"] * (pulses != USUAL_SLR)
    return f"To keep the fixed times, it {' and '.join(costs)}. Otherwise {found.obstacle}"
