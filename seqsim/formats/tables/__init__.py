"""Tables of directions, b-values and b-matrices."""

from seqsim.formats.tables.b_deltas import find_b_deltas, read_b_deltas, write_b_deltas
from seqsim.formats.tables.b_matrices import find_b_matrices, read_b_matrices, write_b_matrices
from seqsim.formats.tables.detect import read_entries, read_table
from seqsim.formats.tables.export import write_table
from seqsim.formats.tables.fsl import find_fsl, read_fsl, write_fsl

__all__ = [
    "find_b_deltas",
    "find_b_matrices",
    "find_fsl",
    "read_b_deltas",
    "read_b_matrices",
    "read_entries",
    "read_fsl",
    "read_table",
    "write_b_deltas",
    "write_b_matrices",
    "write_fsl",
    "write_table",
]
