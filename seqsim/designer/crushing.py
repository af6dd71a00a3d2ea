"""Choose each volume's crushers so that its diffusion lobes cannot cancel them.

A crusher moves unwanted pathways, such as the FID of a refocusing pulse, away from the centre of k-space. A
weak lobe of the opposite sign moves them back. So a built-in excitation offers its crushers with either sign,
and a volume takes the other sign where the usual one would let a pathway through.
"""

import itertools
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.designer.lobes import ShotTiming

if TYPE_CHECKING:
    from seqsim.designer.shot import Shot

_FADING_CYCLES = 1.35
"""A pathway that winds n cycles across the slice keeps about exp(−(n / this)²) of its signal. That bounds
what a Bloch simulation of the built-in pulses gives: 0.5% at 3 cycles, and 0.02% at 4."""
_NEGLIGIBLE = 2e-4
_DIFFUSIVITY = 1e-9
"""m²/s. The echo is attenuated and an FID is not, so a higher b needs more crushing."""


def choose_variants(shot: Shot, timing: ShotTiming, amplitudes: Floats) -> Ints:
    """The variant of the pulse groups for each volume. It is 0 unless another leaks much less.

    `amplitudes` are the lobes' matrices in Hz/m, (volumes, 3, channels). If they depend on the variant, that
    is a further first axis.
    """
    if shot.preparation.variants == 1:
        return np.zeros(amplitudes.shape[-3], dtype=int)
    each = leaks(shot, timing, amplitudes)
    enough = each <= np.maximum(2 * each.min(axis=0), _NEGLIGIBLE)
    weighted = amplitudes.reshape(-1, *amplitudes.shape[-3:])[0].any(axis=(1, 2))
    return np.asarray(enough.argmax(axis=0) * weighted)


def leaks(shot: Shot, timing: ShotTiming, amplitudes: Floats, stray: float = 0.5) -> Floats:
    """(variants, volumes): an estimate of the unwanted signal over the echo's, from each pathway's k.

    A pathway keeps the share `stray` at each of the readout's own pulses that it passes in another way.
    """
    fixed, geometry = shot.interval_areas, shot.protocol.geometry
    lobes = np.zeros((fixed.shape[1], timing.channels))
    for lobe in timing.lobes:
        lobes[np.searchsorted(timing.pulses.centres, lobe.start, side="right") - 1] += lobe.area
    areas = fixed[:, None] + lobes @ amplitudes.mT
    signs, strays = _unwanted(shot.echo_signs, len(shot.preparation.groups))
    k = np.abs(signs @ areas @ shot.protocol.frame._axes)
    # Beyond the sampled k-space only the object's edges give signal. Four widths away it is negligible.
    beyond = np.maximum(2 * k[..., :2] * geometry.pixel, 1) ** -4
    faded = np.exp(-((k[..., 1:] * (geometry.pixel[1], geometry.thickness) / _FADING_CYCLES) ** 2))
    across = faded[..., 0] if shot.protocol.readout._scans_lines else beyond[..., 1]
    left = np.minimum(beyond[..., 0], across) * faded[..., 1]
    b = timing.efficiency * (amplitudes @ timing.tensor * amplitudes).sum(axis=(-2, -1))
    return np.asarray(left @ stray**strays * np.exp(np.minimum(b * _DIFFUSIVITY, 10)))


@lru_cache(maxsize=16)
def _unwanted(wanted: tuple[int, ...], prepared: int) -> tuple[Floats, Ints]:
    """How each interval between pulses adds to each pathway's k, (pathways, intervals), and its strays.

    A sign is 0 along z. Pathways that skip the first `prepared` intervals feel no lobe and no crusher, and
    are left out. A stray is a later interval in which it is along z and the wanted one is not, or the
    reverse.
    """
    every = np.array([(*signs, 1) for signs in itertools.product((-1, 0, 1), repeat=len(wanted) - 1)])
    signs = every[(every != wanted).any(axis=1) & every[:, :prepared].any(axis=1)]
    strays = (np.abs(signs) != np.abs(wanted))[:, prepared - 1 :].sum(axis=1)
    return signs.astype(float), strays
