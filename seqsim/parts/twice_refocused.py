"""The twice-refocused spin echo of Reese et al. 2003: 90°, 180°, 180°."""

from collections.abc import Sequence

from seqsim.designer.context import Context
from seqsim.designer.excitation import Preparation, PulseGroup
from seqsim.parts.groups import crushed_group, excitation_group
from seqsim.parts.keyed import KeyedExcitation

_CRUSHER_STRENGTHS = (1, 2.5)
"""Unequal crushers keep the two refocusing pulses from making a stimulated echo."""


class TwiceRefocused(KeyedExcitation):
    name = "twice-refocused"

    def pulses(self, context: Context) -> Sequence[PulseGroup]:
        later = (crushed_group(self, context, "refocusing", strength) for strength in _CRUSHER_STRENGTHS)
        return excitation_group(self, context), *later

    def _centres(self, te: int, preparation: Preparation) -> list[int]:
        """The pulses lie TE/2 apart, where they leave equal windows before the first and after the second."""
        lead_in, raster = preparation.after[0] + preparation.before[1], preparation.raster
        outer = (te // 2 - lead_in - preparation.after[2] - preparation.time_to_echo) // (2 * raster) * raster
        return [lead_in + outer, lead_in + outer + te // 2]

    def _least_crusher_cycles(self) -> float:
        return 2.5
