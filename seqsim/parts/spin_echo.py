"""The spin echo: 90°, 180°. With two trapezoids it is the PGSE sequence of Stejskal and Tanner."""

from collections.abc import Sequence

from seqsim.designer.context import Context
from seqsim.designer.excitation import PulseGroup
from seqsim.parts.groups import Groups
from seqsim.parts.keyed import KeyedExcitation


class SpinEcho(KeyedExcitation):
    name = "spin-echo"
    later = ("refocusing",)

    def pulses(self, context: Context) -> Sequence[PulseGroup]:
        groups = Groups(self, context)
        return groups.excitation(), groups.crushed("refocusing")
