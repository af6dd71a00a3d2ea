"""Phase factors for large arrays."""

import numpy as np

from seqsim.core.arrays import Complexes, Floats


def phasors(cycles: Floats, size: Floats | float = 1.0) -> Complexes:
    """Return size · exp(2πi · cycles) in single precision, several times quicker than `np.exp` does."""
    angle = np.float32(2 * np.pi) * (cycles - np.rint(cycles)).astype(np.float32, copy=False)
    result = np.empty(angle.shape, np.complex64)
    np.multiply(np.cos(angle), size, out=result.real)
    np.multiply(np.sin(angle), size, out=result.imag)
    return result
