"""The Bloch engine: isochromats on random walks, under the real RF shapes and gradients.

"Spin" is short for isochromat here, as in the option `--spins`.
"""

from seqsim.engines.bloch.simulate import BlochReport, simulate_bloch
from seqsim.engines.bloch.trace import Trace, trace_spins

__all__ = ["BlochReport", "Trace", "simulate_bloch", "trace_spins"]
