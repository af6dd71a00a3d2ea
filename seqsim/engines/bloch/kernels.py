"""The compiled loops over isochromats: free precession, RF pulses and readout.

Each inner loop is free of calls and branches, so that it runs in vector registers. Large angles are formed in
float64 and reduced to one cycle before float32 takes over. The helpers must stay in this file, because
Numba's cache does not notice changes in another.
"""

from typing import Any

import numpy as np

from seqsim.core.arrays import Array, Complexes, Floats, Ints, compiled, inlined
from seqsim.engines.bloch.field import UNIFORM
from seqsim.engines.bloch.plan import FreePrecession, ReadoutPlan
from seqsim.engines.bloch.pulses import Nutation
from seqsim.engines.bloch.spins import Isochromats, IsochromatState
from seqsim.engines.passband import EDGE

_TILE = 512
"""Isochromats that are handled at once, so that their working arrays fit the first-level cache."""
_TETHER = 0.3e-3
"""An isochromat that has walked further than this, in m, is put back after a pause in the sequence. Otherwise
a long scan would blur the object."""

f32: Any = np.float32
"""Keeps Numba in single precision. The annotations call such a number a float."""

_Vector = tuple[float, float, float]

_kernel = compiled(fastmath=True, error_model="numpy")


def _series(values: Floats, squares: Floats) -> tuple[float, ...]:
    return tuple(f32(c) for c in np.polyfit(squares, values, 6))


_CYCLES = 0.5 * np.cos(np.pi * (np.arange(16) + 0.5) / 32)
_COS = _series(np.cos(2 * np.pi * _CYCLES), _CYCLES**2)
_SIN = _series(np.sin(2 * np.pi * _CYCLES) / _CYCLES, _CYCLES**2)


@inlined
def _polynomial(c: tuple[float, ...], x: float) -> float:
    return (((((c[0] * x + c[1]) * x + c[2]) * x + c[3]) * x + c[4]) * x + c[5]) * x + c[6]


@inlined
def _cos_sin(cycles: float) -> tuple[float, float]:
    """Return the cosine and sine of 2π · `cycles` from fitted polynomials, which vectorise."""
    t = f32(cycles - np.rint(cycles))
    return _polynomial(_COS, t * t), t * _polynomial(_SIN, t * t)


@inlined
def _turned(x: float, y: float, cycles: float) -> tuple[float, float]:
    cos, sin = _cos_sin(cycles)
    return x * cos - y * sin, x * sin + y * cos


@inlined
def _fade(exponent: float) -> float:
    """Return exp(−exponent), as the 64th power of a Taylor series. It never falls below exp(−30)."""
    x = min(exponent, 30.0) / -64
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    for _ in range(6):
        y *= y
    return y


@inlined
def _flushed(value: float) -> float:
    """Return 0 for a tiny value, since arithmetic on subnormal numbers is slow."""
    return value if abs(value) > 1e-12 else 0.0


@_kernel
def _cycles(k: Floats, place: Floats, out: Floats) -> None:
    """Write the phase in cycles that channels `k` (9,), bar the uniform one, give at `place` (4, n)."""
    kx, ky, kz, time, _, zz, rr, xz, yz = k
    x, y, z, offset = place[0], place[1], place[2], place[3]
    for i in range(len(out)):
        out[i] = kx * x[i] + ky * y[i] + kz * z[i] + time * offset[i]
    if zz or rr:
        for i in range(len(out)):
            out[i] += _curved(zz, rr, xz, yz, x[i], y[i], z[i])


@_kernel
def _exponents(decay: Floats, losses: Floats) -> Floats:
    """Return t · R2 + b:D for each isochromat, from `decay` (7,) and `losses` (7, n)."""
    out = np.zeros(losses.shape[1])
    for row in range(7):
        _add_scaled(out, decay[row], losses[row])
    return out


@inlined
def _add_scaled(total: Floats, factor: float, values: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@_kernel
def _places(spins: Isochromats, state: IsochromatState) -> Floats:
    """Return where the isochromats are now, (4, n): x, y, z in m, and the off-resonance in Hz."""
    place = spins.home.copy()
    for axis in range(3):
        _add_scaled(place[axis], 1.0, state.walked[axis])
    return place


@_kernel
def _precess(m: Floats, cycles: Floats, exponents: Floats, r1: Floats, duration: float) -> None:
    mx, my, mz = m[0], m[1], m[2]
    for i in range(len(cycles)):
        x, y = _turned(mx[i], my[i], cycles[i])
        kept = _fade(exponents[i])
        mx[i], my[i] = _flushed(x * kept), _flushed(y * kept)
    for i in range(len(cycles)):
        mz[i] = 1 + (mz[i] - 1.0) * _fade(r1[i] * duration)


@_kernel
def precess_and_diffuse(
    spins: Isochromats, state: IsochromatState, precession: FreePrecession, normal: Floats
) -> None:
    """Advance the isochromats over an interval without RF: precession, relaxation and one Brownian step.

    Given the two ends of the step, the phase that the path between them adds is Gaussian and independent of
    all else. Its mean effect, an attenuation exp(−b:D), is applied, so one step is exact.

    Parameters
    ----------
    spins
        Their fixed properties.
    state
        Their magnetisation and displacement, changed in place.
    precession
        The interval.
    normal
        (3, n) standard normal numbers for the step.
    """
    count, walked = len(spins.b1), state.walked
    cycles, step = np.empty(count), np.empty(count, f32)
    _cycles(precession.channels, _places(spins, state), cycles)
    cycles += precession.channels[UNIFORM]
    for axis, (xs, ys, zs) in enumerate(((0, 3, 4), (3, 1, 5), (4, 5, 2))):
        a, b, c = spins.root[xs], spins.root[ys], spins.root[zs]
        for i in range(count):
            step[i] = f32(precession.stride) * (
                a[i] * normal[0, i] + b[i] * normal[1, i] + c[i] * normal[2, i]
            )
        _add_scaled(cycles, precession.lever[axis], step)
        _add_scaled(walked[axis], f32(1), step)
    _precess(state.m, cycles, _exponents(precession.decay, spins.losses), spins.r1, precession.decay[0])
    if precession.pause:
        for i in range(count):
            if walked[0, i] ** 2 + walked[1, i] ** 2 + walked[2, i] ** 2 > _TETHER**2:
                walked[0, i] = walked[1, i] = walked[2, i] = 0


@_kernel
def nutate(spins: Isochromats, state: IsochromatState, pulse: Nutation) -> None:
    """Play an RF pulse on `spins`, changing their `state` in place.

    The Bloch equations are integrated for those within the pulse's band. The others only precess and relax,
    with the Bloch–Siegert shift.
    """
    place, m, count = _places(spins, state), state.m, len(spins.b1)
    cycles, k = np.empty(count), pulse.channels
    _cycles(k, place, cycles)
    cycles += k[UNIFORM]
    inside = np.flatnonzero(np.abs(cycles) <= pulse.band)
    tipped = _gathered(m, inside)
    for first in range(0, len(inside), _TILE):
        _tip(spins, place, cycles, pulse, inside[first : first + _TILE], tipped[:, first : first + _TILE])
    if len(inside) < count:
        for i in range(count):
            shift = pulse.bloch_siegert * spins.b1[i] ** 2 * cycles[i] / max(cycles[i] ** 2, 1.0)
            cycles[i] += shift + pulse.frame[1] - pulse.frame[0]
        _precess(m, cycles, spins.losses[0] * pulse.duration, spins.r1, pulse.duration)
    for row in range(3):
        for j in range(len(inside)):
            m[row, inside[j]] = tipped[row, j]


@_kernel
def _gathered(rows: Array, chosen: Ints) -> Array:
    out = np.empty((len(rows), len(chosen)), rows.dtype)
    for row in range(len(rows)):
        for j, i in enumerate(chosen):
            out[row, j] = rows[row, np.uint64(i)]
    return out


@_kernel
def _tip(spins: Isochromats, place: Floats, cycles: Floats, pulse: Nutation, chosen: Ints, m: Floats) -> None:
    """Integrate the Bloch equations over a pulse for the `chosen` isochromats, whose magnetisation is `m`.

    Concomitant fields act by their mean. The rows of `w` are Mx, My, Mz, x, y, z, off-resonance, B1, and the
    shares that T2 and T1 relax in half a step.
    """
    w, k, count = np.empty((10, _TILE), f32), pulse.channels, len(chosen)
    half_step = pulse.duration / (2 * len(pulse.halves))
    for j, i in enumerate(chosen):
        w[0, j], w[1, j] = _turned(m[0, j], m[1, j], -pulse.frame[0])
        x, y, z = place[0, i], place[1, i], place[2, i]
        w[2, j], w[3, j], w[4, j], w[5, j] = m[2, j], x, y, z
        w[6, j] = (cycles[i] - k[0] * x - k[1] * y - k[2] * z - k[UNIFORM]) / pulse.duration
        w[7, j] = spins.b1[i]
        w[8, j], w[9, j] = 1 - _fade(spins.losses[0, i] * half_step), 1 - _fade(spins.r1[i] * half_step)
    for step in range(len(pulse.halves)):
        ax, ay, az, at, au, ap, aq = pulse.halves[step, 0]
        bx, by, bz, bt, bu, bp, bq = pulse.halves[step, 1]
        for j in range(count):
            x, y, z, offset, b1 = w[3, j], w[4, j], w[5, j], w[6, j], w[7, j]
            early = b1 * ap, b1 * aq, au + ax * x + ay * y + az * z + at * offset
            late = b1 * bp, b1 * bq, bu + bx * x + by * y + bz * z + bt * offset
            v = _rotated(_relaxed((w[0, j], w[1, j], w[2, j]), w[8, j], w[9, j]), early, late)
            w[0, j], w[1, j], w[2, j] = _relaxed(v, w[8, j], w[9, j])
    for j in range(count):
        m[0, j], m[1, j] = _turned(w[0, j], w[1, j], pulse.frame[1])
        m[2, j] = w[2, j]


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
def read(spins: Isochromats, state: IsochromatState, readout: ReadoutPlan, toss: float) -> Complexes:
    """Compute the signal of the readout that follows, as a mean over all walks from the present positions.

    Parameters
    ----------
    spins, state
        The isochromats at the end of the last pulse. They are not changed.
    readout
        The samples.
    toss
        A random number from 0 to 1, which decides which faint isochromats are kept.

    Returns
    -------
    Complexes
        (coils, samples) in mm³.
    """
    chosen, m = _thinned(state.m, readout.faint, toss)
    place = _places(spins, state)
    out = np.zeros((len(spins.weights), len(readout.receiver)), np.complex128)
    for first in range(0, len(chosen), _TILE):
        tile = chosen[first : first + _TILE]
        weights = np.empty((len(out), 2, len(tile)), f32)
        for coil in range(len(out)):
            for j, i in enumerate(tile):
                weight = spins.weights[coil, i] * m[first + j]
                weights[coil, 0, j], weights[coil, 1, j] = weight.real, weight.imag
        offset, losses = spins.tissue_offset[tile], _gathered(spins.losses, tile)
        _read_tile(_gathered(place, tile), offset, losses, weights, readout, out)
    return out * readout.receiver


@_kernel
def _thinned(m: Floats, faint: float, toss: float) -> tuple[Ints, Complexes]:
    """Drop faint isochromats at random, without bias. Return the indices of the rest, and their Mx − i My.

    One below `faint` is kept with a chance in proportion to its magnetisation, and scaled up to match.
    """
    chosen, values, kept = np.empty(m.shape[1], np.int64), np.empty(m.shape[1], np.complex64), 0
    for i in range(m.shape[1]):
        chance = min(np.sqrt(m[0, i] ** 2 + m[1, i] ** 2) / faint, 1.0)
        toss += chance
        if toss >= 1:
            chosen[kept], values[kept] = i, complex(m[0, i] / chance, -m[1, i] / chance)
            toss, kept = toss - 1, kept + 1
    return chosen[:kept], values[:kept]


@_kernel
def _read_tile(
    place: Floats, offset: Floats, losses: Floats, weights: Floats, readout: ReadoutPlan, out: Complexes
) -> None:
    """Add the signal of one tile of isochromats to `out` (coils, samples).

    The rows of `w` are x, y, z, off-resonance, the phase at the run's start, the attenuation, its factor from
    one sample to the next, and the attenuated cosine and sine. `offset` is the tissue's off-resonance, by
    which the receiver's filter judges.
    """
    w, count, k = np.empty((9, _TILE), f32), place.shape[1], readout.channels
    base, extra, near = np.empty(count), np.zeros(count, f32), place.astype(f32)
    w[:4, :count] = near
    for run in range(len(readout.runs) - 1):
        first, last = readout.runs[run], readout.runs[run + 1] - 1
        _cycles(k[first], place, base)
        opening, closing = _exponents(readout.decay[first], losses), _exponents(readout.decay[last], losses)
        for j in range(count):
            w[4, j], w[5, j] = base[j] - np.rint(base[j]), _fade(opening[j])
            w[6, j] = _fade((min(closing[j], 30.0) - min(opening[j], 30.0)) / max(last - first, 1))
        for s in range(first, last + 1):
            _concomitant_since(k, first, s, near, extra)
            kx, ky = f32(k[s, 0] - k[first, 0]), f32(k[s, 1] - k[first, 1])
            kz, time = f32(k[s, 2] - k[first, 2]), f32(k[s, 3] - k[first, 3])
            for j in range(count):
                cycles = w[4, j] + extra[j] + kx * w[0, j] + ky * w[1, j] + kz * w[2, j] + time * w[3, j]
                cos, sin = _cos_sin(cycles)
                w[7, j], w[8, j] = w[5, j] * cos, w[5, j] * sin
                w[5, j] *= w[6, j]
            if len(readout.band):
                gx, gy, gz, per_hz, tuned = readout.band[s]
                for j in range(count):
                    frequency = gx * w[0, j] + gy * w[1, j] + gz * w[2, j] + per_hz * offset[j] + tuned
                    passed = f32(abs(frequency) <= f32(EDGE))
                    w[7, j], w[8, j] = w[7, j] * passed, w[8, j] * passed
            for coil in range(len(out)):
                real = imag = f32(0)
                for j in range(count):
                    real += weights[coil, 0, j] * w[7, j] + weights[coil, 1, j] * w[8, j]
                    imag += weights[coil, 1, j] * w[7, j] - weights[coil, 0, j] * w[8, j]
                out[coil, s] += complex(real, imag)


@inlined
def _concomitant_since(k: Floats, first: int, sample: int, place: Floats, out: Floats) -> None:
    zz, rr = f32(k[sample, 5] - k[first, 5]), f32(k[sample, 6] - k[first, 6])
    if k[-1, 5] or k[-1, 6]:  # these two never fall, so the last sample shows if there is any such field
        xz, yz = f32(k[sample, 7] - k[first, 7]), f32(k[sample, 8] - k[first, 8])
        for j in range(len(out)):
            out[j] = _curved(zz, rr, xz, yz, place[0, j], place[1, j], place[2, j])


@inlined
def _curved(zz: float, rr: float, xz: float, yz: float, x: float, y: float, z: float) -> float:
    """Return the phase, in cycles, that the four concomitant channels give at (x, y, z)."""
    return z * (zz * z + xz * x + yz * y) + rr * (x * x + y * y)
