"""The encoding whose waveforms are optimized for their shot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.designer.any_angle import ByLength
from seqsim.designer.encoding import Encoding, FixedTimes, Window
from seqsim.designer.excitation import Preparation
from seqsim.designer.optimizing import OptimizingSearch
from seqsim.designer.protocol import Protocol
from seqsim.designer.search import TESearch
from seqsim.designer.shot import Tuning, build_shot
from seqsim.designer.suitability import require_suited
from seqsim.designer.tuning import best_search
from seqsim.optimizer.problem import Demands, Limits
from seqsim.optimizer.shortest import WaveformSearch
from seqsim.parts.trapezoids import Trapezoids


@dataclass(frozen=True)
class Optimized(Encoding):
    """The waveforms that reach each shell's b at the shortest TE.

    Attributes
    ----------
    b_deltas
        The b-tensor's shape for each waveform.
    null_moments, null_eddy, null_concomitant
        As in `Demands`. They hold for all waveforms.
    """

    b_deltas: tuple[float, ...] = (1.0,)
    null_moments: int = 0
    null_eddy: tuple[float, ...] = ()
    null_concomitant: bool = True

    name = "optimized"

    @property
    def _demands(self) -> tuple[Demands, ...]:
        nulled = self.null_moments, self.null_eddy, self.null_concomitant
        return tuple(Demands(b_delta, *nulled) for b_delta in self.b_deltas)

    def waveform(self, windows: Sequence[Window], system: Any) -> tuple[Floats, Floats] | None:
        """The first waveform, for any rotation and without a PNS limit. The solver takes `_own_search`."""
        demands, limits = self._demands[0], Limits(system.max_grad / system.max_slew, system.grad_raster_time)
        shape = WaveformSearch(lambda _: windows, range(1), demands, limits, 1.0).at(0)
        values = shape.corners if demands.axes == [0] else shape.corners @ np.eye(3)[demands.axes]
        return (shape.grid.times, values) if shape.b else None

    def _own_search(self, protocol: Protocol, weights: Floats, fixed: FixedTimes) -> TESearch:
        """The imaging gradients get the slew rates that suit trapezoids as long, which are quick to try."""
        require_suited(build_shot(protocol, Tuning()))
        trapezoids = ByLength(Trapezoids()) if protocol.geometry.any_angle else Trapezoids()
        if not weights.any():
            raise InputError(
                f"{protocol.name}: with b = 0 in every volume, there is no waveform to optimize."
            )
        as_long = weights * np.sqrt(max(demands.cost for demands in self._demands))
        plain = best_search(replace(protocol, encoding=trapezoids), as_long, fixed._replace(te=None))
        # Four trapezoids leave a concomitant phase, and two equal ones do not.
        symmetric = plain.shot.preparation.refocusings == 1
        enough = self._demands == (Demands(concomitant=symmetric and self.null_concomitant),)
        shot = replace(plain.shot, protocol=protocol)
        return OptimizingSearch(shot, weights, fixed, demands=self._demands, plain=plain if enough else None)

    def _require_suited(self, protocol: Protocol, preparation: Preparation) -> None:
        super()._require_suited(protocol, preparation)
        if (count := preparation.refocusings) not in (1, 2):
            name = preparation.excitation.name
            raise InputError(
                f"an optimized waveform needs one or two refocusing pulses, and {name} has {count}."
            )
