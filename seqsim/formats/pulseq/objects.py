"""A `pypulseq.Sequence` as the bytes of its file. PyPulseq itself, which is slow to load, is not imported."""

import copy
import tempfile
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from seqsim.core.errors import InputError, temporary_space


@runtime_checkable
class PyPulseqSequence(Protocol):
    """A `pypulseq.Sequence`, recognised by the members that seqsim uses."""

    system: Any
    definitions: dict[str, Any]
    block_events: dict[int, Any]
    block_durations: dict[int, float]
    block_duration_raster: float

    def write(self, name: str, **options: bool) -> str | None:
        """Write the `.seq` file, and return its signature."""


def written_bytes(sequence: PyPulseqSequence, format_141: bool = False) -> bytes:
    """Let PyPulseq write a sequence, and return the signed file with `\\n` line ends.

    PyPulseq stores the duration and the signature in `sequence`. Its pass that merges duplicate events is
    skipped, because in PyPulseq 1.5.0 it fails on oversampled gradients.
    """
    with temporary_space("The Pulseq file"), tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "sequence.seq")
        sequence.write(str(path), remove_duplicates=False, check_timing=False, v141_compat=format_141)
        return path.read_bytes().replace(b"\r\n", b"\n")


def users_bytes(sequence: PyPulseqSequence, name: str, define_b0: bool) -> bytes:
    """Return the file of a user's sequence, and leave the object as it is.

    Parameters
    ----------
    sequence
        A `pypulseq.Sequence`.
    name
        What messages call it.
    define_b0
        Whether to add the field strength of its `system` as the definition B0, if it has none.
    """
    if not sequence.block_events:
        raise InputError(f"{name} has no blocks.")
    raster = sequence.block_duration_raster
    for number, seconds in sequence.block_durations.items():
        # PyPulseq's writer has a bare assertion with this bound.
        if not abs(seconds / raster - round(seconds / raster)) < 1e-6:
            raise InputError(
                f"{name}, block {number}: it lasts {seconds * 1e6:g} µs, which is no multiple of the "
                f"block_duration_raster of {raster * 1e6:g} µs."
            )
    clone = copy.copy(sequence)
    vars(clone).update({key: copy.copy(value) for key, value in vars(sequence).items()})
    if define_b0 and "b0" not in map(str.lower, clone.definitions):
        clone.definitions["B0"] = float(sequence.system.B0)
    try:
        return written_bytes(clone)
    except (RuntimeError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{name}: PyPulseq cannot write it: {error}") from error
