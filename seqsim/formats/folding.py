"""What a protocol needs for its images to unfold: bands that divide the slices, coils, an inner volume."""

from collections.abc import Collection

from seqsim.core.errors import InputError
from seqsim.designer.multiband import PHASES
from seqsim.formats.protocol_keys import ProtocolFile

_COILS_FOR_SENSE, _COILS_FOR_BANDS = 8, 32


def usual_coils(bands: int, acceleration: int) -> int:
    """Return the number of receive coils of a protocol that names none."""
    if bands > 1:
        return max(_COILS_FOR_BANDS, bands * acceleration)
    return _COILS_FOR_SENSE if acceleration > 1 else 1


def require_inner_volume(file: ProtocolFile, name: str, own_parts: Collection[str]) -> None:
    """Raise an InputError if the protocol asks for an inner volume that its other keys rule out."""
    if not file.readout.inner_volume:
        return
    pulses, diffusion = file.pulses, file.diffusion
    obstacles = {
        "goes only with kind = 'se-epi'": file.kind != "se-epi" and "readout" not in own_parts,
        "is made by the built-in pulses, so an excitation of your own cannot have it": "excitation"
        in own_parts,
        "cannot go with a stimulated echo, whose pulses would saturate the other slices. Use preparation = "
        "'spin-echo' or 'twice-refocused'": diffusion.preparation == "stimulated-echo",
        "needs refocusing_deg = 180, or its pulses would saturate the other slices": pulses.refocusing_deg
        != 180,
        "sets the refocusing pulse's width from fov_mm. Leave out refocusing_width": bool(
            pulses.refocusing_width
        ),
        "needs its crushers in every volume, since its pulses cross all slices. Leave out cross_terms = "
        "'refocus'": "refocus" in diffusion.cross_terms,
    }
    for words, applies in obstacles.items():
        if applies:
            raise InputError(f"{name}: readout.inner_volume {words}.")


def require_unfoldable(file: ProtocolFile, name: str) -> None:
    """Raise an InputError, with the nearest that works, if the slices or coils do not suit the readout."""
    bands, factor, slices = file.readout.multiband, file.readout.acceleration, file.geometry.slices
    coils = file.scanner.coils or usual_coils(bands, factor)
    suited = [n for n in PHASES if not slices % n and n * factor <= coils] or [1]
    nearest = min(suited, key=lambda n: abs(n - bands))
    if slices % bands:
        below = slices // bands * bands
        counts = " or ".join(str(n) for n in (below, below + bands) if n)
        raise InputError(
            f"{name}: readout.multiband = {bands} does not divide the {slices} slices. "
            f"Use geometry.slices = {counts}, or multiband = {nearest}."
        )
    if coils >= bands * factor:
        return
    if bands == 1:
        raise InputError(
            f"{name}: readout.acceleration = {factor} needs at least as many scanner.coils. "
            f"Use coils = {factor} or more, or acceleration = {coils}."
        )
    both = f" with acceleration = {factor}" * (factor > 1)
    fewer = f"multiband = {nearest}" + f" with acceleration = {coils}" * (factor > coils)
    raise InputError(
        f"{name}: readout.multiband = {bands}{both} folds {bands * factor} pixels onto each other, and "
        f"{coils} coil{'s' * (coils > 1)} cannot part them. "
        f"Use scanner.coils = {bands * factor} or more, or {fewer}."
    )
