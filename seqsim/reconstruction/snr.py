"""The SNR that a noise level gives in the images, measured by sending noise through the reconstruction."""

from collections.abc import Callable
from functools import partial

import numpy as np

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.parallel import map_units
from seqsim.core.tensors import trace
from seqsim.reconstruction.grid import middle_slice
from seqsim.reconstruction.line_reader import RawScan, Reader
from seqsim.reconstruction.series import solver_for, volumes_of
from seqsim.reconstruction.sorting import ImageLayout
from seqsim.reconstruction.sorting.layout import Group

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
    volume = int(np.argmin([trace(layout.central(averages[0])[0].echo.b) for averages in layout.volumes(0)]))

    def images_of(scan: RawScan, group: Group) -> Floats:
        """(x, y, bands)."""
        return np.asarray(volumes_of(solver_for(scan, group), [layout.images[group][volume]])[..., 0], float)

    work, images = partial(images_of, RawScan(layout, read)), np.zeros(layout.grid.shape)
    found = map_units(work, layout.images, len(layout.images), "Measuring the SNR", None)
    for group, bands in zip(layout.images, found, strict=True):
        images[..., list(group)] = bands
    slice_ = middle_slice(images)
    clean, group = images[..., slice_], next(group for group in layout.images if slice_ in group)
    if not clean.any():
        return 0.0
    inside = clean > _OBJECT * np.percentile(clean[clean > 0.1 * clean.max()], 90)
    signal = float(np.median(clean[inside]))

    def deviation(level: float, pairs: int) -> float:
        scans = (RawScan(layout, partial(_noisy, read, noise, level, n)) for n in range(2 * pairs))
        draws = [images_of(scan, group)[inside, group.index(slice_)] for scan in scans]
        return float(np.std(np.subtract(draws[::2], draws[1::2])) / np.sqrt(2))

    # Sensitivities and phases are estimated from the noisy data, so the noise must be of a usual size.
    level = 1e-5 * signal * abs(float(np.linalg.det(layout.grid.affine)))
    for _ in range(3):
        level *= signal / _USUAL_SNR / deviation(level, 1)
    return signal * level / deviation(level, min(-(-_PIXELS // int(inside.sum())), _MOST_PAIRS))


def _noisy(read: Reader, noise: NoiseSource, level: float, draw: int, start: int, stop: int) -> Complexes:
    return read(start, stop) + level * noise(draw, start, stop)
