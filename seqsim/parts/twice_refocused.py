"""The twice-refocused spin echo of Reese et al. 2003: 90°, 180°, 180°."""

from collections.abc import Sequence

from seqsim.designer.context import Context
from seqsim.designer.excitation import Preparation, PulseGroup
from seqsim.parts.groups import Groups
from seqsim.parts.keyed import KeyedExcitation

_SIGNS = ((1, -1, 1, -1), (1, -1, -1, 1))
"""Of each pulse's crushers in each variant."""
_RATIO, _RATIO_OF_SINCS = 2.8, 2.5
"""Of the second crusher to the first. Equal crushers would make a stimulated echo. With half the slice
gradient the ratio is about 2.5, so that neither two nor three of the first add up to the second."""


class TwiceRefocused(KeyedExcitation):
    name = "twice-refocused"
    later = ("refocusing", "refocusing")

    def pulses(self, context: Context) -> Sequence[PulseGroup]:
        groups = Groups(self, context)
        sizes = 1, _RATIO if context._protocol.pulse_design.slr else _RATIO_OF_SINCS
        strengths = ([size * sign for sign in signs] for size, signs in zip(sizes, _SIGNS, strict=True))
        return groups.excitation(), *(groups.crushed("refocusing", each) for each in strengths)

    def _centres(self, te: int, preparation: Preparation) -> list[int]:
        """The pulses lie TE/2 apart, where they leave equal windows before the first and after the second."""
        lead_in, raster = preparation.after[0] + preparation.before[1], preparation.raster
        outer = (te // 2 - lead_in - preparation.after[2] - preparation.time_to_echo) // (2 * raster) * raster
        return [lead_in + outer, lead_in + outer + te // 2]
