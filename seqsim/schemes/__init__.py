"""Gradient direction schemes for diffusion encoding: how to make, rate and order them."""

from seqsim.schemes.catalogue import is_name, named, names
from seqsim.schemes.merits import all_merits, b_merit
from seqsim.schemes.numerical import multi_shell
from seqsim.schemes.order import load_order, uniform_order
from seqsim.schemes.rotation import rotate_for_merit
from seqsim.schemes.rules import gives_trace, tensor_fault
from seqsim.schemes.signs import balanced, with_opposites
from seqsim.schemes.table import Table

__all__ = [
    "Table",
    "all_merits",
    "b_merit",
    "balanced",
    "gives_trace",
    "is_name",
    "load_order",
    "multi_shell",
    "named",
    "names",
    "rotate_for_merit",
    "tensor_fault",
    "uniform_order",
    "with_opposites",
]
