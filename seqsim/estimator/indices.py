"""Anisotropy indices of one tensor.

Each takes (..., n) non-negative eigenvalues from the largest to the least, for n = 3 or 2, and returns (...).
Each is 0 for a zero tensor. Equation and table numbers are those of Kingsley 2006.
"""

import numpy as np

from seqsim.core.arrays import Floats, Ints


def ratio(top: Floats | Ints, bottom: Floats | Ints) -> Floats:
    """Return top / bottom, and 0 where the bottom is not positive."""
    return np.asarray(np.where(bottom > 0, top, 0) / np.where(bottom > 0, bottom, 1))


def absolute(values: Floats) -> Floats:
    """Absolute anisotropy, AA = sRA · MD (Eq. 40), in the eigenvalues' unit."""
    return np.asarray(np.sqrt(values.var(axis=-1) / (values.shape[-1] - 1)))


def scaled_relative(values: Floats) -> Floats:
    """Scaled relative anisotropy, sRA = RA / √(n − 1), from 0 to 1."""
    return ratio(absolute(values), values.mean(axis=-1))


def relative(values: Floats) -> Floats:
    """Relative anisotropy, RA = SD(λ) / MD, from 0 to √2 (Basser and Pierpaoli 1998, Eq. 9)."""
    return ratio(values.std(axis=-1), values.mean(axis=-1))


def fractional(values: Floats) -> Floats:
    """Fractional anisotropy, FA, from 0 to 1."""
    return fractional_from_scaled(scaled_relative(values), values.shape[-1])


def fractional_from_scaled(sra: Floats, n: int = 3) -> Floats:
    """Convert sRA to FA in n dimensions (Eq. 75)."""
    return np.asarray(np.minimum(sra * np.sqrt(n / ((n - 1) * sra**2 + 1)), 1))


def gamma_variate(values: Floats) -> Floats:
    """The gamma-variate index, GV (Eq. 7), from 0 to 1."""
    sra = scaled_relative(values)
    return np.asarray(259.57 / 256 * (1 - np.exp(-8 * sra) * (32 * sra**2 + 8 * sra + 1)))


def volume_ratio(values: Floats) -> Floats:
    """Volume ratio, VR = λ₁ λ₂ λ₃ / MD³: 1 if isotropic, falling to 0."""
    return np.asarray(ratio(values, values.mean(axis=-1, keepdims=True)).prod(axis=-1))


def volume_fraction(values: Floats) -> Floats:
    """Volume fraction, VF = 1 − VR."""
    return _shortfall(values.prod(axis=-1), values.mean(axis=-1) ** values.shape[-1])


def second_invariant(values: Floats) -> Floats:
    """The second invariant, I₂ = λ₁ λ₂ + λ₂ λ₃ + λ₃ λ₁. For n = 2 it gives 2 λ₁ λ₂."""
    return np.asarray((values * np.roll(values, 1, axis=-1)).sum(axis=-1))


def ultimate_surface(values: Floats) -> Floats:
    """Ultimate anisotropy UA_surf = 1 − √(I₂ / 3) / MD (Table 1). For n = 2 it is UA_area (Table 3)."""
    return _shortfall(_surface(values), values.mean(axis=-1))


def ultimate_volume(values: Floats) -> Floats:
    """Ultimate anisotropy UA_vol = 1 − ∛(λ₁ λ₂ λ₃) / MD (Table 1)."""
    return _shortfall(np.cbrt(values.prod(axis=-1)), values.mean(axis=-1))


def ultimate_volume_surface(values: Floats) -> Floats:
    """Ultimate anisotropy UA_vol,surf = 1 − ∛(λ₁ λ₂ λ₃) / √(I₂ / 3) (Table 1)."""
    return np.asarray((values[..., 0] > 0) - ratio(np.cbrt(values.prod(axis=-1)), _surface(values)))


def linear(values: Floats) -> Floats:
    """The linear shape measure, CL = (λ₁ − λ₂) / trace (Eq. 93)."""
    return ratio(values[..., 0] - values[..., 1], values.sum(axis=-1))


def planar(values: Floats) -> Floats:
    """The planar shape measure, CP = 2 (λ₂ − λ₃) / trace (Eq. 94)."""
    return ratio(2 * (values[..., 1] - values[..., 2]), values.sum(axis=-1))


def spherical(values: Floats) -> Floats:
    """The spherical shape measure, CS = 3 λ₃ / trace (Eq. 95)."""
    return ratio(values[..., 2], values.mean(axis=-1))


def _surface(values: Floats) -> Floats:
    return np.asarray(np.sqrt(second_invariant(values) / values.shape[-1]))


def _shortfall(part: Floats, whole: Floats) -> Floats:
    """Return 1 − part / whole, never below 0, and 0 where the whole is 0."""
    return ratio(np.maximum(whole - part, 0), whole)
