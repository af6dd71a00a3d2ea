"""The built-in parts, under the names by which a protocol chooses them."""

from seqsim.parts.epi import EPI, EPIKeys
from seqsim.parts.keyed import KeyedExcitation, KeyedReadout
from seqsim.parts.line_scan import LineScan, LineScanKeys
from seqsim.parts.spin_echo import SpinEcho
from seqsim.parts.spiral import Spiral
from seqsim.parts.stimulated_echo import StimulatedEcho
from seqsim.parts.twice_refocused import TwiceRefocused

EXCITATIONS: dict[str, type[KeyedExcitation]] = {
    "spin-echo": SpinEcho,
    "stimulated-echo": StimulatedEcho,
    "twice-refocused": TwiceRefocused,
}
"""By `diffusion.preparation`."""
READOUTS: dict[str, type[KeyedReadout]] = {"se-epi": EPI, "se-spiral": Spiral, "line-scan": LineScan}
"""By `kind`."""


class ReadoutKeys(LineScanKeys, EPIKeys):
    """The keys under [readout] of all those readouts."""
