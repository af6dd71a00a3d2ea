"""The SNR that a noise level gives in the images, measured by sending noise through the reconstruction."""

from collections.abc import Callable
from functools import partial

import numpy as np

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.tensors import trace
from seqsim.reconstruction.images import Reader, SliceReconstructor, middle_slice
from seqsim.reconstruction.layout import ImageLayout
from seqsim.reconstruction.series import TAPER, central_shot

NoiseSource = Callable[[int, int, int], Complexes]
"""Takes a draw's number and the sample numbers start and stop, and returns noise of density 1 mm³·√s."""

_USUAL_SNR = 40
_OBJECT = 0.25
"""Pixels above this share of the bright ones belong to the object."""
_PIXELS = 5_000
"""This many samples give a standard deviation to 1%."""
_MOST_PAIRS = 8


def snr_at_unit_noise(layout: ImageLayout, read: Reader, noise: NoiseSource) -> float:
    """Measure the SNR that noise of density 1 mm³·√s would give.

    It is the median signal in the object over the standard deviation of the noise, in the least weighted
    volume of the middle slice with signal. The deviation comes from differences of pairs of noisy images.
    """
    volumes = layout.images[0]
    volume = int(np.argmin([trace(central_shot(layout, averages[0]).echo.b) for averages in volumes]))

    def image(slice_: int, source: Reader) -> Floats:
        return SliceReconstructor(layout, slice_, source, TAPER).image(volume)

    images = [image(slice_, read) for slice_ in range(len(layout.images))]
    slice_ = middle_slice(np.stack(images, axis=-1))
    clean = images[slice_]
    if not clean.any():
        return 0.0
    inside = clean > _OBJECT * np.percentile(clean[clean > 0.1 * clean.max()], 90)
    signal = float(np.median(clean[inside]))

    def deviation(level: float, pairs: int) -> float:
        draws = [image(slice_, partial(_noisy, read, noise, level, n))[inside] for n in range(2 * pairs)]
        return float(np.std(np.subtract(draws[::2], draws[1::2])) / np.sqrt(2))

    # Sensitivities and phases are estimated from the noisy data, so the noise must be of a usual size.
    level = 1e-5 * signal * float(np.prod(np.diag(layout.grid.affine)))
    for _ in range(3):
        level *= signal / _USUAL_SNR / deviation(level, 1)
    return signal * level / deviation(level, min(-(-_PIXELS // int(inside.sum())), _MOST_PAIRS))


def _noisy(read: Reader, noise: NoiseSource, level: float, draw: int, start: int, stop: int) -> Complexes:
    return read(start, stop) + level * noise(draw, start, stop)
