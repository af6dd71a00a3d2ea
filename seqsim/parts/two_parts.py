"""What the encodings share that play one part before the refocusing pulse and one after it."""

from seqsim.core.errors import InputError
from seqsim.designer.excitation import Gap, Preparation


def place_across(one: Gap, two: Gap, first: int, pause: int, second: int, raster: int) -> int | None:
    """Find the start of the first part, with the pause as nearly centred on the pulse as the windows allow.

    All times are ticks. It is None if the parts do not fit.
    """
    earliest = max(one.start, two.start - pause - first)
    latest = min(one.stop - first, two.stop - second - pause - first)
    centred = (one.stop + two.start - pause) // (2 * raster) * raster - first
    return min(max(centred, earliest), latest) if earliest <= latest else None


def require_one_refocusing(preparation: Preparation, what: str) -> None:
    """Raise an InputError unless the pulses leave two windows. `what` names the waveform."""
    if (count := preparation.refocusings) != 1:
        raise InputError(
            f"{what} has one part on each side of a refocusing pulse, and {preparation.excitation.name} "
            f"has {count} such pulses. Use preparation = 'spin-echo'."
        )
