"""The stimulated echo (STEAM): three 90° pulses, with the magnetisation stored along z for a mixing time."""

from collections.abc import Sequence

from seqsim.core.errors import InputError
from seqsim.designer.context import Context
from seqsim.designer.excitation import PulseGroup
from seqsim.parts.groups import Groups
from seqsim.parts.keyed import KeyedExcitation


class StimulatedEcho(KeyedExcitation):
    name = "stimulated-echo"
    later = ("storage", "recall")

    def pulses(self, context: Context) -> Sequence[PulseGroup]:
        """A spoiler in the mixing time dephases the half of the magnetisation that is not stored.

        Lobes could cancel it too, so it also comes with either sign along z.
        """
        if self.keys.refocusing_deg != 180:
            raise InputError(
                f"{context._protocol.name}: pulses.refocusing_deg: a stimulated echo has no such pulse."
            )
        groups, signs = Groups(self, context), (1, -1, 1, -1)
        # A readout with pulses has spoilers of its own. Along x this one outweighs them all, so none undoes it.
        x = -4 if context._protocol.readout._scans_lines and context._protocol.pulse_design.slr else -1
        spoilers = [context._spoiler((x, 1, z)) for z in (1, 1, -1, -1)]
        return (
            groups.excitation(),
            groups.crushed("storage", signs, spoilers),
            groups.crushed("recall", signs),
        )
