"""Compiled loops over one EPG state's amplitudes at the probes, the test isochromats of `build_graph`.

Most states exist in one slice or line only. So each has a *reach*, the range (first, stop) of probes at which
it is not negligible, and the rest of its row is never read.
"""

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints, inlined
from seqsim.pathways.steps import TAU
from seqsim.pathways.transfer import KEEP, STAY, transfer

LARGEST = 0.0
"""The value of `scale` that asks for the largest amplitude in place of a sum."""
_TWO_PI_SQUARED = 4 * np.pi**2


@inlined
def size(values: Complexes, scale: float) -> float:
    """Return a state's strength: `scale` · Σ (|Re| + |Im|), or for `LARGEST` the largest magnitude."""
    total = np.float32(0)
    if scale == LARGEST:
        for n in range(len(values)):
            total = max(total, values[n].real * values[n].real + values[n].imag * values[n].imag)
        return float(np.sqrt(total))
    for n in range(len(values)):
        total += abs(values[n].real) + abs(values[n].imag)
    return float(scale * total)


@inlined
def overlap(values: Complexes, beta: Complexes) -> float:
    """Return an upper bound on Σ |value · β|, which is small if a selective pulse misses the state."""
    total = np.float32(0)
    for n in range(len(values)):
        total += (abs(values[n].real) + abs(values[n].imag)) * (abs(beta[n].real) + abs(beta[n].imag))
    return float(total)


@inlined
def relax(
    values: Complexes, reach: Ints, start: Floats, row: Floats, transverse: bool, rates: Floats, regrow: bool
) -> None:
    """Apply relaxation and isotropic diffusion over one free evolution to a state, in place.

    Parameters
    ----------
    values
        (classes × points,) its amplitudes.
    reach
        (2,) the range of `values` that is in use.
    start
        (8,) its coordinates at the start.
    row
        (COLUMNS,) the evolution.
    transverse
        Whether it is an F state.
    rates
        (3, classes) R1 and R2 in 1/s, and the diffusivity in m²/s.
    regrow
        Whether it is Z at k = 0, which recovers towards 1/2.
    """
    b = 0.0
    for axis in range(3):
        k = start[1 + axis]
        b += k * k * row[TAU] + transverse * (2 * k * row[9 + axis] + row[12 + axis])
    points = len(values) // rates.shape[1]
    for tissue in range(rates.shape[1]):
        left = np.float32(
            np.exp(
                -min(rates[int(transverse), tissue] * row[TAU] + _TWO_PI_SQUARED * b * rates[2, tissue], 40)
            )
        )
        grown = np.float32(regrow * (1 - left) / 2)
        mine = values[max(tissue * points, reach[0]) : min((tissue + 1) * points, reach[1])]
        for n in range(len(mine)):
            mine[n] = mine[n] * left + grown


@inlined
def carry(
    kind: int, factor: complex, alpha: Complexes, beta: Complexes, source: Complexes, target: Complexes
) -> None:
    """Write `factor` times the `transfer` of `source` into `target`. All arrays are (probes,).

    The commonest kinds have their own loops, which the compiler vectorises.
    """
    single = np.complex64(factor)
    if kind == STAY:
        for n in range(len(source)):
            target[n] = transfer(STAY, alpha[n], beta[n], source[n])
    elif kind == KEEP:
        for n in range(len(source)):
            target[n] = single * transfer(KEEP, alpha[n], beta[n], source[n])
    else:
        for n in range(len(source)):
            target[n] = single * transfer(kind, alpha[n], beta[n], source[n])


@inlined
def merge(values: Complexes, offset: int, floor: float, target: Complexes, reach: Ints) -> None:
    """Add `values` to `target` from probe `offset` on, and widen the target's `reach` to hold them.

    Values below `floor` at either end are left out, which keeps the reach narrow.
    """
    low, high = 0, len(values)
    while low < high and abs(values[low].real) + abs(values[low].imag) < floor:
        low += 1
    while low < high and abs(values[high - 1].real) + abs(values[high - 1].imag) < floor:
        high -= 1
    if reach[0] == reach[1]:
        reach[0] = reach[1] = offset + low
    for n in range(offset + low, reach[0]):
        target[n] = 0
    for n in range(reach[1], offset + high):
        target[n] = 0
    reach[0], reach[1] = min(reach[0], offset + low), max(reach[1], offset + high)
    added, into = values[low:high], target[offset + low : offset + high]
    for n in range(len(added)):
        into[n] += added[n]
