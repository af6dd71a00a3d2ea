"""A sequence from any source. Each goes through the text of a Pulseq file, so results speak for the file."""

from os import PathLike
from pathlib import Path

from seqsim.api.design import Design
from seqsim.core.errors import InputError
from seqsim.formats.overrides import Overrides
from seqsim.formats.protocol_file import ProtocolSource, load_scanner
from seqsim.formats.pulseq.objects import PyPulseqSequence, users_bytes
from seqsim.formats.pulseq.read import SeqFile, parse_seq, read_seq
from seqsim.hardware.scanner import Scanner

SequenceSource = str | PathLike[str] | bytes | bytearray | PyPulseqSequence | Design


def is_sequence(source: object) -> bool:
    """Tell a Pulseq sequence, in a file or in memory, from a protocol."""
    if isinstance(source, str | PathLike):
        return Path(source).suffix.lower() == ".seq"
    return isinstance(source, bytes | bytearray | PyPulseqSequence)


def load_sequence(
    source: SequenceSource, scanner: ProtocolSource | None, overrides: Overrides | None = None
) -> tuple[SeqFile, Scanner | None]:
    """Read a sequence and the scanner that goes with it.

    Parameters
    ----------
    source
        As for `load_seq_file`.
    scanner
        A preset, a protocol, or a file or mapping with a [scanner] table. It sets the field strength.
    overrides
        Keys that replace that scanner's.

    Returns
    -------
    file : SeqFile
        The sequence.
    scanner : Scanner or None
        The given one, else that of a `Design`, else None.
    """
    machine = None
    if scanner is not None:
        machine = load_scanner(scanner, overrides)
    elif isinstance(source, Design):
        machine = load_scanner(source._source, overrides)
    elif overrides:
        raise InputError("With a .seq file, --set (overrides) changes the scanner. Name one with --scanner.")
    return load_seq_file(source, machine.field_strength if machine else None), machine


def load_seq_file(source: SequenceSource, field_strength: float | None = None) -> SeqFile:
    """Read a sequence from a file or from memory.

    Parameters
    ----------
    source
        The path of a `.seq` file, the bytes of one, a `pypulseq.Sequence` (which is not changed), or a
        `Design`.
    field_strength
        In T. By default the sequence's definition B0, else that of a PyPulseq sequence's `system`, else 3.

    Returns
    -------
    SeqFile
        The file's bytes and its Timeline.
    """
    if isinstance(source, str) and "[BLOCKS]" in source and "\n" in source:
        raise InputError("A string is taken as a path. Give the text of a .seq file as bytes: text.encode().")
    if isinstance(source, str | PathLike):
        return read_seq(Path(source), field_strength)
    if isinstance(source, Design):
        return parse_seq(source.seq, source._source.name, field_strength)
    if isinstance(source, bytes | bytearray):
        return parse_seq(bytes(source), "the given bytes", field_strength)
    if isinstance(source, PyPulseqSequence):
        name = "the PyPulseq sequence"
        return parse_seq(users_bytes(source, name, define_b0=field_strength is None), name, field_strength)
    raise InputError(
        "A sequence must be the path of a .seq file, the bytes of one, a pypulseq.Sequence or a Design, "
        f"not {type(source).__name__}."
    )
