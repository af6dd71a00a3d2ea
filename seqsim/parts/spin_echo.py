"""The spin echo: 90°, 180°. With two trapezoids it is the PGSE sequence of Stejskal and Tanner."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from seqsim.designer.context import Context
from seqsim.designer.excitation import Excitation, PulseGroup
from seqsim.designer.pulses import TIME_BANDWIDTH
from seqsim.parts.groups import crushed_group, excitation_group
from seqsim.parts.keyed import KeyedExcitation

_SHORTER = (3.0, 2.0)
"""Time-bandwidth products of shorter refocusing pulses. Their peak B1 stays the same."""


@dataclass(frozen=True)
class SpinEcho(KeyedExcitation):
    time_bandwidth: float = TIME_BANDWIDTH
    """Of the refocusing pulse."""

    name = "spin-echo"

    def pulses(self, context: Context) -> Sequence[PulseGroup]:
        refocusing = crushed_group(self, context, "refocusing", time_bandwidth=self.time_bandwidth)
        return excitation_group(self, context), refocusing

    def _fallbacks(self) -> Sequence[Excitation]:
        return () if self.keys.refocusing_ms else [replace(self, time_bandwidth=value) for value in _SHORTER]
