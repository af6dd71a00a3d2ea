"""The compiled loops over isochromats.

Each inner loop is free of calls and branches, so that it runs in vector registers. Large angles are formed in
float64 and reduced to one cycle before float32 takes over. The helpers must stay in this file, because
Numba's cache does not notice changes in another.
"""

from typing import Any

import numpy as np

from seqsim.core.arrays import Floats, Ints, compiled, inlined
from seqsim.engines.passband import EDGE

TILE = 512
"""Isochromats that are handled at once, so that their working arrays fit the first-level cache."""

f32: Any = np.float32
"""Keeps Numba in single precision. The annotations call such a number a float."""

_Vector = tuple[float, float, float]

_kernel = compiled(fastmath=True, error_model="numpy")
_in_place = compiled(allocates=False, fastmath=True, error_model="numpy")


def _series(values: Floats, squares: Floats) -> tuple[float, ...]:
    return tuple(f32(c) for c in np.polyfit(squares, values, 6))


_CYCLES = 0.5 * np.cos(np.pi * (np.arange(16) + 0.5) / 32)
_COS = _series(np.cos(2 * np.pi * _CYCLES), _CYCLES**2)
_SIN = _series(np.sin(2 * np.pi * _CYCLES) / _CYCLES, _CYCLES**2)


@inlined
def _turned(x: float, y: float, cycles: float) -> tuple[float, float]:
    """Turn (x, y) by `cycles`. The cosine and sine are fitted polynomials, which vectorise."""
    t = f32(cycles - np.rint(cycles))
    s, c, d = t * t, _COS, _SIN
    cos = (((((c[0] * s + c[1]) * s + c[2]) * s + c[3]) * s + c[4]) * s + c[5]) * s + c[6]
    sin = ((((((d[0] * s + d[1]) * s + d[2]) * s + d[3]) * s + d[4]) * s + d[5]) * s + d[6]) * t
    return x * cos - y * sin, x * sin + y * cos


@inlined
def _fade(exponent: float) -> tuple[float, float]:
    """Return exp(−exponent) and 1 less that, each to six digits. The first never falls below exp(−30).

    A Taylor series gives the share that a 64th of the exponent takes away, and that is doubled six times.
    """
    x = (exponent if exponent < f32(30) else f32(30)) * f32(1 / 64)
    lost = f32(1 / 6) - x * (f32(1 / 24) - x * (f32(1 / 120) - x * f32(1 / 720)))
    lost = x * (f32(1) - x * (f32(1 / 2) - x * lost))
    for _ in range(3):
        lost *= f32(2) - lost
    kept = f32(1) - lost
    for _ in range(3):
        kept, lost = kept * kept, lost * (f32(2) - lost)
    return kept, lost


@_in_place
def turn(x: Floats, y: Floats, cycles: Floats, exponents: Floats) -> None:
    """Turn each row of `x` + i `y` (rows, n) by `cycles` (n,), and fade it by exp(−`exponents`), in place.

    A tiny value becomes 0, since arithmetic on subnormal numbers is slow.
    """
    for row in range(len(x)):
        for i in range(len(cycles)):
            kept = _fade(exponents[i])[0]
            a, b = _turned(x[row, i] * kept, y[row, i] * kept, cycles[i])
            large = abs(a) + abs(b) > f32(1e-18)
            x[row, i], y[row, i] = a if large else f32(0), b if large else f32(0)


@_in_place
def recover(mz: Floats, exponents: Floats) -> None:
    """Relax `mz` (n,) towards 1 in place, for `exponents` (n,) times T1."""
    for i in range(len(mz)):
        mz[i] += (f32(1) - mz[i]) * _fade(exponents[i])[1]


@_kernel
def tip(
    m: Floats,
    chosen: Ints,
    place: Floats,
    b1: Floats,
    r2: Floats,
    r1: Floats,
    halves: Floats,
    half_step: float,
    opening: float,
    closing: float,
) -> None:
    """Integrate the Bloch equations over a pulse.

    Parameters
    ----------
    m
        (3, chosen) the magnetisation, changed in place.
    chosen
        The isochromats' indices in the next four arrays.
    place
        (4, n) x, y, z in m, and the off-resonance in Hz.
    b1, r2, r1
        (n,) the factor on the RF amplitude, and the relaxation rates in 1/s.
    halves, half_step
        As in `Nutation`, and the duration of each in s.
    opening, closing
        The angles of `Nutation.frame`, cycles.
    """
    # Mx, My, Mz, x, y, z, off-resonance, B1, and the shares that T2 and T1 relax in half a step.
    w = np.empty((10, TILE), f32)
    for first in range(0, len(chosen), TILE):
        count = min(TILE, len(chosen) - first)
        for j in range(count):
            i = chosen[first + j]
            w[0, j], w[1, j] = _turned(m[0, first + j], m[1, first + j], -opening)
            w[2, j], w[7, j] = m[2, first + j], b1[i]
            for row in range(4):
                w[3 + row, j] = place[row, i]
            w[8, j], w[9, j] = _fade(f32(r2[i] * half_step))[1], _fade(f32(r1[i] * half_step))[1]
        for step in range(len(halves)):
            a, b = _seven(halves[step, 0]), _seven(halves[step, 1])
            for j in range(count):
                x, y, z, offset, gain = w[3, j], w[4, j], w[5, j], w[6, j], w[7, j]
                early = gain * a[5], gain * a[6], a[4] + a[0] * x + a[1] * y + a[2] * z + a[3] * offset
                late = gain * b[5], gain * b[6], b[4] + b[0] * x + b[1] * y + b[2] * z + b[3] * offset
                v = _rotated(_relaxed((w[0, j], w[1, j], w[2, j]), w[8, j], w[9, j]), early, late)
                w[0, j], w[1, j], w[2, j] = _relaxed(v, w[8, j], w[9, j])
        for j in range(count):
            m[0, first + j], m[1, first + j] = _turned(w[0, j], w[1, j], closing)
            m[2, first + j] = w[2, j]


@inlined
def _seven(row: Floats) -> tuple[float, ...]:
    """Load seven numbers, which then stay in registers."""
    return row[0], row[1], row[2], row[3], row[4], row[5], row[6]


@inlined
def _relaxed(m: _Vector, lost: float, regained: float) -> _Vector:
    return m[0] - lost * m[0], m[1] - lost * m[1], m[2] + regained * (f32(1) - m[2])


@inlined
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _plus(a: _Vector, factor: float, b: _Vector) -> _Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def _rotated(m: _Vector, early: _Vector, late: _Vector) -> _Vector:
    """Rotate `m` by a fourth-order Magnus step, from the field's integrals in rad over the step's two halves.

    The rotation is in Cayley's form, with a series for tan(θ/2) / θ, and keeps the length at any angle.
    """
    axis = _plus(_plus(early, f32(1), late), f32(2 / 3), _cross(late, early))
    square = axis[0] * axis[0] + axis[1] * axis[1] + axis[2] * axis[2]
    tan = f32(1 / 2) + square * (f32(1 / 24) + square * (f32(1 / 240) + square * f32(17 / 40320)))
    tan = min(tan, f32(1e6))
    once = _cross(axis, m)
    return _plus(m, f32(2) * tan / (f32(1) + tan * tan * square), _plus(once, tan, _cross(axis, once)))


@_kernel
def phasors(shape: Floats, band: Floats, properties: Floats) -> Floats:
    """Compute each isochromat's factor at each sample of a line.

    Parameters
    ----------
    shape, band
        As in `LineSet`.
    properties
        (12, n) x, y, z, the off-resonance, the seven `Isochromats.losses`, and the tissue's off-resonance, by
        which the receiver's filter judges.

    Returns
    -------
    Floats
        (samples, 2, n) real and imaginary parts.
    """
    p, count = properties, properties.shape[1]
    out = np.empty((len(shape), 2, count), f32)
    for s in range(len(shape)):
        kx, ky, kz, time, _, zz, rr = _seven(shape[s])
        xz, yz, b, real, imag = shape[s, 7], shape[s, 8], _seven(shape[s, 9:]), out[s, 0], out[s, 1]
        for j in range(count):
            x, y, z = p[0, j], p[1, j], p[2, j]
            real[j] = x * (kx + rr * x) + y * (ky + rr * y) + z * (kz + zz * z + xz * x + yz * y)
            real[j] += time * p[3, j]
        for j in range(count):
            diagonal = b[0] * p[4, j] + b[1] * p[5, j] + b[2] * p[6, j] + b[3] * p[7, j]
            imag[j] = _fade(diagonal + b[4] * p[8, j] + b[5] * p[9, j] + b[6] * p[10, j])[0]
        if len(band):
            gx, gy, gz, per_hz, tuned = band[s, 0], band[s, 1], band[s, 2], band[s, 3], band[s, 4]
            for j in range(count):
                frequency = gx * p[0, j] + gy * p[1, j] + gz * p[2, j] + per_hz * p[11, j] + tuned
                imag[j] *= f32(abs(frequency) <= f32(EDGE))
        for j in range(count):
            real[j], imag[j] = _turned(imag[j], f32(0), real[j])
    return out
