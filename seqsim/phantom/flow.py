"""Motion that is the same in every shot: flow, and the contraction of a heart under a trigger."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from seqsim.core.arrays import Floats

AffineField = tuple[tuple[float, ...], ...]
"""(3, 4): times (x, y, z, 1) in m, it gives a vector at that place."""
_NONE: AffineField = ((0.0,) * 4,) * 3


def affine_field(value: Floats, gradient: Floats, centre: Floats) -> AffineField:
    """Return the field with `value` (3,) at `centre` (3,), and the derivatives ∂vᵢ/∂xⱼ of `gradient`."""
    return _frozen(np.c_[gradient, value - gradient @ centre])


def _frozen(matrix: Floats) -> AffineField:
    return tuple(map(tuple, matrix.tolist()))


@dataclass(frozen=True)
class Flow:
    """The motion of a tissue, which changes only the gradient field that its spins feel.

    With t counted from a shot's excitation, a spin that belongs at r has the velocity v(r) + a(r) t, and
    lies at r at the time of the echo.

    Attributes
    ----------
    velocity, acceleration
        v in m/s, and a in m/s².
    spread
        Each spin has a further constant velocity, whose components have this standard deviation, m/s.
    """

    velocity: AffineField = _NONE
    acceleration: AffineField = _NONE
    spread: float = 0.0

    def __bool__(self) -> bool:
        return self != Flow()

    def __add__(self, other: Self) -> Flow:
        return Flow(
            _frozen(np.add(self.velocity, other.velocity)),
            _frozen(np.add(self.acceleration, other.acceleration)),
            float(np.hypot(self.spread, other.spread)),
        )
