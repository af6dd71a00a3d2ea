"""Integrals over piecewise polynomials, such as the moments of a waveform with straight pieces."""

import numpy as np

from seqsim.core.arrays import Floats

SHARES = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
"""Where the three Gauss points lie in a piece. They are exact up to the fifth degree."""
_WEIGHTS = np.array([5, 8, 5]) / 18


def gauss_points(corners: Floats) -> tuple[Floats, Floats]:
    """Return the times and the weights, each (3 · pieces,), for the pieces between `corners`."""
    lengths = np.diff(corners)[:, None]
    return (corners[:-1, None] + lengths * SHARES).ravel(), (lengths * _WEIGHTS).ravel()
