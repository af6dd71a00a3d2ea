"""What a pulse does to one state. Mirrored kinds negate the state's coordinates, as REFOCUS does."""

import numpy as np

from seqsim.core.arrays import inlined

KEEP, REFOCUS, STORE, STORE_MIRRORED, STAY, TIP, TIP_MIRRORED = range(7)


@inlined
def transfer(kind: int, alpha: complex, beta: complex, value: complex) -> complex:
    """What a pulse of phase 0 makes of an amplitude."""
    if kind == KEEP:
        return (alpha * alpha).conjugate() * value
    if kind == REFOCUS:
        return -beta * beta * value.conjugate()
    if kind == STORE:
        return -(alpha * beta).conjugate() * value
    if kind == STORE_MIRRORED:
        return -alpha * beta * value.conjugate()
    if kind == STAY:
        return (alpha * alpha.conjugate() - beta * beta.conjugate()) * value
    tip = alpha.conjugate() * beta
    return (tip + tip) * (value if kind == TIP else value.conjugate())


@inlined
def phase_factor(kind: int, phasor: complex, cycles: float) -> complex:
    """What joins `transfer` for a pulse of phase `turn` after a uniform field of `cycles`."""
    felt: complex = np.exp(2j * np.pi * cycles * (1, -1, 1, -1, 0, 0, 0)[kind]) if cycles else 1 + 0j
    return felt * (1 + 0j, phasor * phasor, phasor.conjugate(), phasor, 1 + 0j, phasor, phasor)[kind]
