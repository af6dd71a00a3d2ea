"""Whether a Timeline keeps a scanner's limits. Passing says nothing about safety for people."""

from seqsim.checks.findings import Check, Fault, as_warning
from seqsim.checks.suite import check_sequence

__all__ = ["Check", "Fault", "as_warning", "check_sequence"]
