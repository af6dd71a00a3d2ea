"""From the waveform keys of a protocol to the built-in Encoding that plays them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from seqsim.core.errors import InputError, suggest
from seqsim.core.units import MS
from seqsim.designer.encoding import ByShell, Encoding
from seqsim.formats.diffusion_table import DiffusionTable
from seqsim.formats.finding import is_present
from seqsim.formats.waveform_keys import FILE_KEYS, WAVEFORMS, ShellWaveform
from seqsim.formats.waveform_meaning import NULL, SAME_SHAPE, FileWaveform, load_waveform
from seqsim.parts.optimized import Optimized
from seqsim.parts.oscillating import Oscillating, played_frequency
from seqsim.parts.trapezoids import Trapezoids

Files = Mapping[ShellWaveform, FileWaveform]

_SAME_FREQUENCY = 0.002
_OPTIMIZED = "needs waveform = 'optimized'"


def load_files(table: DiffusionTable, folder: Path, raster: int, place: str) -> Files:
    """Read the waveform files that the keys name, for a raster of this many ticks."""
    files = {}
    for keys in dict.fromkeys(table.shell_waveforms()):
        if (name := keys.waveform) in WAVEFORMS:
            continue
        if not is_present(path := folder / name.replace("\\", "/")):
            raise InputError(
                f"{place}.waveform: '{name[:300]}' is neither a waveform's name nor a file. "
                f"{suggest(name, WAVEFORMS)}"
            )
        try:
            files[keys] = load_waveform(path, keys, raster)
        except InputError as error:
            raise InputError(f"{place}.waveform: {error}") from None
    return files


def keyed_encoding(
    table: DiffusionTable, shapes: Sequence[ShellWaveform], files: Files, once: bool, place: str
) -> Encoding:
    """Build the encoding, or refuse a key that it cannot honour.

    Parameters
    ----------
    table
        The keys.
    shapes
        The waveforms that are played, in the order of `Diffusion.shapes`.
    files
        Those of them that come from a file.
    once
        Whether the preparation is known to refocus only once.
    place
        The start of a message.
    """
    name = shapes[0].waveform
    if name == "oscillating" and table.frequency_Hz is None:
        raise InputError(f"{place}.frequency_Hz: is missing. Give one, or one for each shell.")
    if name != "oscillating" and any(shape.frequency_Hz for shape in shapes):
        raise InputError(f"{place}.frequency_Hz goes only with waveform = 'oscillating'.")
    if not files and (given := [key for key in FILE_KEYS if getattr(table, key) is not None]):
        raise InputError(f"{place}.{given[0]} goes only with a waveform from a file.")
    if name == "optimized":
        return Optimized(
            tuple(1.0 if shape.b_delta is None else shape.b_delta for shape in shapes),
            table.null_moments,
            tuple(time * MS for time in table.null_eddy_ms),
            table.null_concomitant is not False,
        )
    if table.null_eddy_ms:
        raise InputError(f"{place}.null_eddy_ms {_OPTIMIZED}.")
    for shape in shapes:
        for fault in (
            _unmet_by_file(table, shape, files[shape]) if shape in files else _unmet(table, shape, once)
        ):
            raise InputError(f"{place}.{fault}")
    if any(frequencies := tuple(shape.frequency_Hz or 0.0 for shape in shapes)):
        return Oscillating(frequencies)
    if not files.keys() & set(shapes):
        return Trapezoids()
    if len(shapes) == 1:
        return files[shapes[0]].encoding
    each = tuple(
        replace(files[shape].encoding, shape=n) if shape in files else Trapezoids()
        for n, shape in enumerate(shapes)
    )
    return ByShell(each, ", ".join(dict.fromkeys(encoding.name for encoding in each)))


def encoding_notes(table: DiffusionTable, files: Files, raster: int) -> Iterator[str]:
    """What was inferred, changed or left unused on the way from the keys to the encoding."""
    for keys, file in files.items():
        name = file.encoding.name
        yield from (f"the waveform {name} {note}" for note in file.notes)
        if keys.waveform_peak_mT_m and (table.b_s_mm2 or name.lower().endswith(".mat")):
            why = "b_s_mm2 sets its amplitude" if table.b_s_mm2 else "it is in T/m"
            yield f"the waveform {name} does not use waveform_peak_mT_m, since {why}."
    for frequency in dict.fromkeys(shape.frequency_Hz for shape in table.shell_waveforms()):
        if (
            frequency
            and abs((played := played_frequency(frequency, raster)) / frequency - 1) > _SAME_FREQUENCY
        ):
            yield f"half a period of {frequency:g} Hz is not on the raster. Playing {played:.5g} Hz."


def _unmet(table: DiffusionTable, shape: ShellWaveform, once: bool) -> Iterator[str]:
    """The keys that plain or oscillating lobes do not meet. Whole periods of a cosine have no M1."""
    if shape.b_delta not in (None, 1):
        yield f"b_delta = {shape.b_delta:g} {_OPTIMIZED}, or a file with that shape."
    if table.null_moments > bool(shape.frequency_Hz):
        kind = "Oscillating lobes null only M0 and M1" if shape.frequency_Hz else "Plain lobes null only M0"
        yield f"null_moments = {table.null_moments} {_OPTIMIZED}. {kind}."
    if table.null_concomitant and not once and not shape.frequency_Hz:
        yield f"null_concomitant = true {_OPTIMIZED}. Plain lobes meet it only around one refocusing pulse."


def _unmet_by_file(table: DiffusionTable, shape: ShellWaveform, file: FileWaveform) -> Iterator[str]:
    name, corners = file.encoding.name, file.encoding.corners
    remedy = "Leave the key out, or use waveform = 'optimized'."
    if shape.b_delta is not None and abs(shape.b_delta - file.b_delta) > SAME_SHAPE:
        yield f"b_delta = {shape.b_delta:g} is not that of {name}, which has {file.b_delta:z.3f}. {remedy}"
    for order in range(1, table.null_moments + 1):
        if (share := corners.moment_share(order)) > NULL:
            figure = f"its M{order} is {share:.0%} of that of plain lobes"
            yield f"null_moments = {table.null_moments} is not met by {name}: {figure}. {remedy}"
    if table.null_concomitant and (share := corners.concomitant_share) > NULL:
        yield f"null_concomitant = true is not met by {name}: {share:.0%} of its ∫G² dt is left. {remedy}"
