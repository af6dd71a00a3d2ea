"""The stimulated echo (STEAM): three 90° pulses, with the magnetisation stored along z for a mixing time."""

from collections.abc import Sequence

from seqsim.designer.context import Context
from seqsim.designer.excitation import PulseGroup
from seqsim.parts.groups import crushed_group, excitation_group
from seqsim.parts.keyed import KeyedExcitation


class StimulatedEcho(KeyedExcitation):
    name = "stimulated-echo"

    def pulses(self, context: Context) -> Sequence[PulseGroup]:
        """A spoiler in the mixing time dephases the half of the magnetisation that is not stored."""
        return (
            excitation_group(self, context),
            crushed_group(self, context, "storage", then=(context._spoiler((-1, 1, 1)),)),
            crushed_group(self, context, "recall"),
        )
