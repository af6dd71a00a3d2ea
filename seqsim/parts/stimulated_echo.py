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
        groups, protocol, factors = Groups(self, context), context._protocol, [(-1, 1, 1), (-1, 1, -1)]
        if protocol.readout._scans_lines and protocol.pulse_design.slr:
            # A line scan has spoilers of its own. Along x this one outweighs them all, so none undoes it.
            factors = [(x, y, z) for x, y in ((-4, 1), (4, -1), (-4, -3)) for z in (1, -1)]
        spoilers = [context._spoiler(each) for each in factors for _ in range(2)]
        signs = (1, -1) * len(factors)
        return (
            groups.excitation(),
            groups.crushed("storage", signs, spoilers),
            groups.crushed("recall", signs),
        )
