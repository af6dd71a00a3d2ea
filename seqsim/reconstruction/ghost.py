"""The Nyquist ghost of EPI: the phase along x by which rising lines differ from falling ones."""

import numpy as np
from scipy import optimize

from seqsim.core.arrays import Complexes, Floats
from seqsim.reconstruction.fourier import linear_phase

_MOST_DELAY = 4.0
"""Steps of kx by which rising and falling lines may lie apart, in the search without reference lines."""
_ANGLES = 48
_WORTHWHILE = 0.003
"""An estimate from the data must lower the image's sum of magnitudes by this share. Else it is 0."""


def phase_from_lines(profiles: Complexes, polarity: Floats) -> Floats:
    """Measure the (pixels,) phase from (coils, lines, pixels) without phase encoding, read in turn.

    Each line is compared with the mean of its two neighbours, which cancels off-resonance.
    """
    products = (profiles[:, :-2] + profiles[:, 2:]) * profiles[:, 1:-1].conj()
    return linear_phase(np.where(polarity[1:-1, None] < 0, products, products.conj()))


def phase_from_image(rising: Complexes, falling: Complexes, x: Floats) -> Floats:
    """Find the (pixels,) phase for which the image has the least sum of magnitudes, since a ghost adds to it.

    Parameters
    ----------
    rising, falling
        (coils, y, x): the images of the lines of each direction alone.
    x
        (pixels,) from the isocentre, in fields of view. A further π would swap object and ghost, so the phase
        at the isocentre is taken to be within ±π/2.
    """
    steady = (np.abs(rising) ** 2 + np.abs(falling) ** 2).sum(axis=0)
    mixed = 2 * (rising * falling.conj()).sum(axis=0)

    def costs(phase: Floats | float) -> Floats:
        return np.asarray(
            np.sqrt((steady + (mixed * np.exp(-1j * phase)).real).clip(0)).sum(axis=0, dtype=float)
        )

    def line(terms: Floats) -> Floats:
        return np.asarray(terms[..., :1] + 2 * np.pi * terms[..., 1:] * x)

    if not (plain := costs(0.0).sum()) > 0:
        return np.zeros(len(x))
    table = np.array([costs(2 * np.pi * n / _ANGLES) for n in range(_ANGLES)])
    offsets, slopes = np.linspace(-np.pi / 2, np.pi / 2, 25), np.linspace(-_MOST_DELAY, _MOST_DELAY, 161)
    tries = np.stack(np.meshgrid(offsets, slopes), axis=-1).reshape(-1, 2)
    angles = np.rint(line(tries) * _ANGLES / (2 * np.pi)).astype(int) % _ANGLES
    start = tries[table[angles, np.arange(len(x))].sum(axis=1).argmin()]
    options = {
        "initial_simplex": start + np.array([[0, 0], [0.1, 0], [0, 0.05]]),
        "xatol": 1e-3,
        "fatol": 1e-6,
    }
    best = optimize.minimize(
        lambda terms: costs(line(terms)).sum() / plain, start, method="Nelder-Mead", options=options
    )
    return line(best.x) if best.fun < 1 - _WORTHWHILE else np.zeros(len(x))
