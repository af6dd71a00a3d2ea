"""Output that appears whole or not at all, and replaces a user's file only when asked to."""

from seqsim.formats.output.files import output_files, require_replaceable
from seqsim.formats.output.folder import output_folder, require_writable
from seqsim.formats.output.record import checksum
from seqsim.formats.output.staging import require_space

__all__ = [
    "checksum",
    "output_files",
    "output_folder",
    "require_replaceable",
    "require_space",
    "require_writable",
]
