"""The analytic engine: an extended phase graph (EPG) with a b-matrix on every pathway.

The signal of each state is summed over the voxels by matrix products if the readout is made of lines, and
otherwise by a non-uniform FFT (NUFFT).
"""

from seqsim.engines.analytic.engine import simulate_analytic

__all__ = ["simulate_analytic"]
