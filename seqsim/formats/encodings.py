"""From the waveform keys of a protocol to the built-in Encoding that plays them."""

from collections.abc import Sequence

from seqsim.core.errors import InputError
from seqsim.core.units import MS
from seqsim.designer.encoding import Encoding
from seqsim.formats.waveform_keys import ShellWaveform, WaveformKeys
from seqsim.parts.optimized import Optimized
from seqsim.parts.trapezoids import Trapezoids


def keyed_encoding(keys: WaveformKeys, shapes: Sequence[ShellWaveform], once: bool, place: str) -> Encoding:
    """Build the encoding, or refuse a key that it cannot honour.

    Parameters
    ----------
    keys
        Those of the protocol.
    shapes
        The waveforms that are played, in the order of `Diffusion.shapes`.
    once
        Whether the preparation is known to refocus only once.
    place
        The start of a message.
    """
    name = shapes[0].waveform
    if keys.frequency_Hz is not None:
        raise InputError(f"{place}.frequency_Hz goes only with waveform = 'oscillating'.")
    if name == "optimized":
        return Optimized(
            tuple(1.0 if shape.b_delta is None else shape.b_delta for shape in shapes),
            keys.null_moments,
            tuple(time * MS for time in keys.null_eddy_ms),
            keys.null_concomitant is not False,
        )
    if name != "trapezoid":
        raise InputError(f"{place}.waveform: should be 'trapezoid' or 'optimized', not {name[:200]!r}.")
    unmet = {
        "b_delta other than 1": any(shape.b_delta not in (None, 1) for shape in shapes),
        f"null_moments = {keys.null_moments}": keys.null_moments > 0,
        "null_eddy_ms": bool(keys.null_eddy_ms),
        "null_concomitant with this preparation": keys.null_concomitant and not once,
    }
    for words in filter(unmet.get, unmet):
        raise InputError(f"{place}.{words} needs waveform = 'optimized'. Trapezoids cannot give it.")
    return Trapezoids()
