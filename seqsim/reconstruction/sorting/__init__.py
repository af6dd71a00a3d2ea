"""Give every sample a role, and every image a plane, an echo and a volume. Only this package infers.

The waveforms decide. Labels add what waveforms cannot tell, and definitions are checked against them.
"""

from seqsim.reconstruction.sorting.layout import ImageLayout
from seqsim.reconstruction.sorting.lines import Lines
from seqsim.reconstruction.sorting.shots import AcquiredShot
from seqsim.reconstruction.sorting.sort import lay_out

__all__ = ["AcquiredShot", "ImageLayout", "Lines", "lay_out"]
