"""The EPG transitions: how an RF pulse splits one state into three.

A rotation with the Cayley–Klein parameters α and β gives (Pauly et al. 1991)

    M₊′ = α*² M₊ − β² M₊* + 2 α* β Mz
    Mz′ = −α* β* M₊ − α β M₊* + (|α|² − |β|²) Mz

Each term is a *kind* of transition between transverse states F and longitudinal states Z. Conjugation negates
a state's coordinates, written k here.

    KEEP            F(k) → F(k)    goes on dephasing
    REFOCUS         F(k) → F(−k)   leads to a spin echo
    STORE           F(k) → Z(k)    is stored along z, as in the mixing time of STEAM
    STORE_MIRRORED  F(k) → Z(−k)   the same, since only one of Z(k) and Z(−k) = Z(k)* is kept
    STAY            Z(k) → Z(k)    stays along z
    TIP             Z(k) → F(k)    returns to the transverse plane: an excitation, if k is 0
    TIP_MIRRORED    Z(k) → F(−k)   the same for the conjugate. One of the two leads to a stimulated echo
"""

import numpy as np

from seqsim.core.arrays import inlined

KEEP, REFOCUS, STORE, STORE_MIRRORED, STAY, TIP, TIP_MIRRORED = range(7)


@inlined
def transfer(kind: int, alpha: complex, beta: complex, value: complex) -> complex:
    """Apply one transition of an RF pulse of phase 0 to a state's amplitude.

    Parameters
    ----------
    kind
        The transition.
    alpha, beta
        The pulse's Cayley–Klein parameters.
    value
        The amplitude before the pulse.

    Returns
    -------
    complex
        What it adds to the target state's amplitude.
    """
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
    """Return the factor on `transfer` for the RF phase and for precession in a uniform field.

    Parameters
    ----------
    kind
        The transition.
    phasor
        exp(iφ), where φ is the RF phase at the pulse's centre.
    cycles
        The phase that transverse magnetisation gained in a uniform field since the pulse before.

    Returns
    -------
    complex
        A factor of magnitude 1.
    """
    felt: complex = np.exp(2j * np.pi * cycles * (1, -1, 1, -1, 0, 0, 0)[kind]) if cycles else 1 + 0j
    return felt * (1 + 0j, phasor * phasor, phasor.conjugate(), phasor, 1 + 0j, phasor, phasor)[kind]
