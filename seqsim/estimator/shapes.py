"""The shapes of b-tensors, and which of them count as linear or spherical in spite of the imaging gradients.

Every b is (..., 6) in s/m².
"""

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.tensors import MULTIPLICITY, outer, to_matrix, to_six, trace
from seqsim.core.units import S_MM2
from seqsim.estimator.indices import ratio

_SPHERE = to_six(np.eye(3) / 3)
_LINEAR = 50 * S_MM2, 0.05
"""An encoding is linear while its second eigenvalue is below this amount, or this share of b."""
_SPHERICAL = 0.15
"""Cross terms leave a spherical b-tensor less `anisotropy` than this."""
_STRONG = 0.1
"""Below this share of the highest b, a volume's shape hardly changes its signal."""
_ONE_SHAPE = 0.15
"""b-deltas within this of each other are one shape."""


def b_delta(b: Floats) -> Floats:
    """(λ∥ − λ⊥) / b, where λ∥ lies farthest from b / 3: 1 if linear, 0 if spherical and −0.5 if planar."""
    return ratio(1.5 * (b * outer(symmetry_axis(b))) @ MULTIPLICITY - trace(b) / 2, trace(b))


def symmetry_axis(b: Floats) -> Floats:
    """The unit eigenvector of λ∥, (..., 3), with either sign. That of a planar b-tensor is its normal."""
    values, vectors = np.linalg.eigh(to_matrix(b))
    return np.where(values[..., 1:2] <= values.mean(axis=-1, keepdims=True), vectors[..., 2], vectors[..., 0])


def axisymmetric(b: Floats, delta: Floats, axis: Floats) -> Floats:
    """Make b-tensors from their traces (N,), b-deltas (N,) and unit axes (N, 3)."""
    return np.asarray(b[:, None] * (delta[:, None] * outer(axis) + (1 - delta[:, None]) * _SPHERE))


def anisotropy(b: Floats) -> Floats:
    """From 0 if spherical to 1 if linear. It is the size of b-delta if two eigenvalues are equal."""
    return ratio(np.sqrt(1.5 * (b - trace(b)[..., None] * _SPHERE) ** 2 @ MULTIPLICITY), trace(b))


def is_linear(b: Floats) -> Bools:
    """Tell which b-tensors a b-value and a direction can stand for. An unweighted one counts."""
    second = np.linalg.eigvalsh(to_matrix(b))[..., 1]
    return np.asarray(second <= np.maximum(_LINEAR[0], _LINEAR[1] * trace(b)))


def is_spherical(b: Floats) -> Bools:
    """Tell which b-tensors weight all directions alike, so that they have no axis."""
    return np.asarray((anisotropy(b) < _SPHERICAL) & (trace(b) > 0))


def is_strong(b: Floats) -> Bools:
    """Tell which of a scan's b-tensors, (N, 6), are large enough for their shape to matter."""
    return np.asarray(trace(b) >= _STRONG * trace(b).max())


def idealised(b: Floats) -> Floats:
    """Make the nearly linear and nearly spherical ones of (N, 6) b-tensors exactly so."""
    exact = axisymmetric(trace(b), 1.0 * ~is_spherical(b), symmetry_axis(b))
    linear = np.linalg.eigvalsh(to_matrix(b))[:, 1] <= _LINEAR[1] * trace(b)
    return np.where((linear | is_spherical(b))[:, None], exact, b)


def shapes_of(b: Floats) -> list[float]:
    """List the b-deltas that differ enough to count among a scan's b-tensors, (N, 6), from the highest."""
    strong = b[is_strong(b)]
    if is_linear(strong).all():
        return [1.0]
    deltas = np.sort(b_delta(idealised(strong)))[::-1]
    groups = np.split(deltas, np.flatnonzero(-np.diff(deltas) > _ONE_SHAPE) + 1)
    return [float(np.median(group)) for group in groups]


def shape_name(delta: float) -> str:
    """Return what messages and figures call b-tensors of this b-delta."""
    named = {"linear": 1, "spherical": 0, "planar": -0.5}
    return next((name for name, at in named.items() if abs(delta - at) < 0.1), f"of b-delta {delta:.2g}")


def shape_names(deltas: list[float]) -> str:
    """Name two or more shapes, as in "linear, spherical and planar"."""
    *others, last = map(shape_name, deltas)
    return f"{', '.join(others)} and {last}"
