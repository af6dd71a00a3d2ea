"""The weighted fit of `linear` as compiled loops, for images so large that they repay the compilation.

Voxels go through in tiles that stay in the cache. Each inner loop runs over a tile's voxels, free of calls,
so that it uses vector registers. That is why the logarithm and the exponential are written out.
"""

import math
from collections.abc import Callable

import numpy as np
from numba.extending import register_jitable

from seqsim.core.arrays import Array, Floats, compiled
from seqsim.estimator.linear import LEAST_LOG_WEIGHT, LEAST_PIVOT
from seqsim.estimator.voxels import UNKNOWNS

_TILE = 128
_ROWS, _COLUMNS = np.triu_indices(UNKNOWNS)
_ELEMENTS = len(_ROWS)
_PACKED = np.zeros((UNKNOWNS, UNKNOWNS), int)
_PACKED[_ROWS, _COLUMNS] = np.arange(_ELEMENTS)
_LN_2 = math.log(2)
_ATANH = tuple(2 / n for n in range(1, 21, 2))
_EXP = tuple(1 / math.factorial(n) for n in range(12))
_WHOLE = 2.0**52
"""Added to a small whole number, it leaves that number in the float's last bits."""
_WHOLE_BITS, _ONE_BITS, _ROOT_HALF_BITS = np.array([_WHOLE, 1, math.sqrt(0.5)]).view(np.int64).tolist()

_FUSED = {"contract"}
"""Of fast arithmetic, only fused multiply-adds are allowed: NaN and the order of sums matter here."""
_part: Callable[[Callable[..., None]], Callable[..., None]] = register_jitable(
    fastmath=_FUSED, error_model="numpy"
)


class BulkFit:
    """Fits voxels that share one design matrix, (N, 7)."""

    def __init__(self, design: Floats) -> None:
        matrices = np.linalg.pinv(design), 2 * design, (design[:, _ROWS] * design[:, _COLUMNS]).T, design.T
        self._matrices = tuple(np.ascontiguousarray(matrix, float) for matrix in matrices)

    def __call__(self, values: Array) -> Floats:
        """Fit real `values` (V, N). Return (V, 7), with NaN where a sample is unusable or the fit fails."""
        parameters = np.empty((UNKNOWNS, len(values)))
        rows = values.shape[1], values.shape[1], UNKNOWNS, _ELEMENTS, UNKNOWNS
        tile = tuple(np.empty((count, _TILE)) for count in rows)
        _fit(np.ascontiguousarray(values, float), self._matrices, tile, parameters)
        return parameters.T


@compiled(allocates=False, fastmath=_FUSED, error_model="numpy")
def _fit(values: Floats, matrices: tuple[Floats, ...], tile: tuple[Floats, ...], out: Floats) -> None:
    inverse, twice, pairs, columns = matrices
    log, weights, x, normal, spare = tile
    for first in range(0, len(values), _TILE):
        count = min(_TILE, len(values) - first)
        for j in range(count):
            voxel = values[first + j]
            for n in range(len(log)):
                log[n, j] = voxel[n]
        _logarithm(log, count)
        _product(inverse, log, x, count)
        _product(twice, x, weights, count)
        _weigh(weights, log, spare, count)
        _product(pairs, weights, normal, count)
        _product(columns, log, x, count)
        _solve(normal, x, spare, count)
        for k in range(UNKNOWNS):
            for j in range(count):
                out[k, first + j] = x[k, j]


@_part
def _logarithm(rows: Floats, count: int) -> None:
    """Take ln in place, from a number's power of two and a series for the rest. NaN marks an unusable one."""
    for n in range(len(rows)):
        for j in range(count):
            value = rows[n, j]
            bits = np.float64(value).view(np.int64)
            power = ((bits - _ROOT_HALF_BITS + _ONE_BITS) >> 52) & 0x7FF
            rest = np.int64(bits - (power << 52) + _ONE_BITS).view(np.float64)
            s, c = (rest - 1) / (rest + 1), _ATANH
            t = s * s
            u = t * t
            even = c[0] + u * (c[2] + u * (c[4] + u * (c[6] + u * c[8])))
            series = even + t * (c[1] + u * (c[3] + u * (c[5] + u * (c[7] + u * c[9]))))
            log = (np.int64(power | _WHOLE_BITS).view(np.float64) - (_WHOLE + 1023)) * _LN_2 + s * series
            rows[n, j] = log if (value > 1e-300) & (value < 1e300) else np.nan


@_part
def _weigh(weights: Floats, log: Floats, spare: Floats, count: int) -> None:
    """Turn predictions of ln S² into weights as `signal_weights` does, and multiply `log` by them."""
    for j in range(count):
        spare[0, j] = -np.inf
    for n in range(len(weights)):
        for j in range(count):
            spare[0, j] = weights[n, j] if weights[n, j] > spare[0, j] else spare[0, j]
    for n in range(len(weights)):
        for j in range(count):
            x = weights[n, j] - spare[0, j]
            x = x if x > LEAST_LOG_WEIGHT else LEAST_LOG_WEIGHT
            shifted = x * (1 / _LN_2) + (_WHOLE + 1023)
            t, c = x - (shifted - (_WHOLE + 1023)) * _LN_2, _EXP
            u = t * t
            even = c[0] + u * (c[2] + u * (c[4] + u * (c[6] + u * (c[8] + u * c[10]))))
            series = even + t * (c[1] + u * (c[3] + u * (c[5] + u * (c[7] + u * (c[9] + u * c[11])))))
            weight = series * np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
            weights[n, j], log[n, j] = weight, weight * log[n, j]


@_part
def _product(matrix: Floats, rows: Floats, out: Floats, count: int) -> None:
    """Write `matrix` @ `rows` to `out`. Four rows at a time save most of the stores."""
    for k in range(len(out)):
        for j in range(count):
            out[k, j] = 0
    for four in range(len(rows) // 4):
        n = 4 * four
        for k in range(len(out)):
            a, b, c, d = matrix[k, n], matrix[k, n + 1], matrix[k, n + 2], matrix[k, n + 3]
            for j in range(count):
                half = out[k, j] + a * rows[n, j] + b * rows[n + 1, j]
                out[k, j] = half + c * rows[n + 2, j] + d * rows[n + 3, j]
    for n in range(len(rows) // 4 * 4, len(rows)):
        for k in range(len(out)):
            a = matrix[k, n]
            for j in range(count):
                out[k, j] += a * rows[n, j]


@_part
def _solve(a: Floats, x: Floats, spare: Floats, count: int) -> None:
    """Do as `linear.solve`, in place, on packed upper triangles. `spare` ends up with 1 / each pivot."""
    for k in range(UNKNOWNS):
        for j in range(count):
            spare[k, j] = LEAST_PIVOT * a[_PACKED[k, k], j]
    for k in range(UNKNOWNS):
        pivot = a[_PACKED[k, k]]
        for j in range(count):
            spare[k, j] = 1 / pivot[j] if pivot[j] > spare[k, j] else np.nan
        for row in range(k + 1, UNKNOWNS):
            for column in range(row, UNKNOWNS + 1):
                target = a[_PACKED[row, column]] if column < UNKNOWNS else x[row]
                source, lead = a[_PACKED[k, column]] if column < UNKNOWNS else x[k], a[_PACKED[k, row]]
                for j in range(count):
                    target[j] -= lead[j] * spare[k, j] * source[j]
    for k in range(UNKNOWNS - 1, -1, -1):
        for j in range(count):
            x[k, j] *= spare[k, j]
        for row in range(k):
            target, source, lead = x[row], x[k], a[_PACKED[row, k]]
            for j in range(count):
                target[j] -= lead[j] * source[j]
