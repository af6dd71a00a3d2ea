"""The receive coils: whitening of their noise, and their sensitivity maps."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from seqsim.core.arrays import Complexes, Floats
from seqsim.reconstruction.grid import resampled

_LEAST_VARIANCE = 1e-4
"""Of the largest. A quieter combination of coils, such as a dead channel, is not amplified further."""
_FINEST = 0.6
"""Pixels: the standard deviation of the Gaussian window within which maps are fitted, without noise."""
_NOISE_PER_PIXEL = 0.06
"""The window widens by a pixel for each such share of the object's magnitude that the air has."""
_AIR = 10
"""The percentile of the magnitudes that stands for air."""
_WIDEST = 12
"""The window stays narrower than the matrix over this."""
_BRIGHT, _DARK = 0.5, 0.005
"""Shares of the reference's peak. From the first down to the second, the damping of SENSE grows: where there
is no object, the maps come from its ghosts, and would draw signal away from it."""
_NO_NULL = 0.1
"""A combination of coils has no null if it gets this share of what all coils get, in every bright pixel."""
_EXCHANGES = 10
_DAMPING = 1e-4
"""The weight of the Tikhonov regularisation where the reference is bright."""


def whitening_matrix(covariance: Complexes) -> Complexes | None:
    """Return the (coils, coils) matrix that makes noise of this covariance equal and independent.

    It keeps the mean variance. None if there is one coil, or no noise.
    """
    variances, modes = np.linalg.eigh(covariance)
    if len(variances) == 1 or not variances[-1] > 0:
        return None
    gains = (variances.clip(_LEAST_VARIANCE * variances[-1]) / variances.mean()) ** -0.5
    return np.asarray((modes * gains) @ modes.conj().T, dtype=np.complex64)


class CoilMaps(NamedTuple):
    """The sensitivities in one slice, on the acquired rows.

    Attributes
    ----------
    maps
        (coils, y, x), of the whitened coils. Their root sum of squares is 1.
    gain
        (y, x): the factor that gives an image made with `maps` the size of the root sum of squares of the
        real coils, and the phase of the first.
    level
        (y, x): the magnitude of the reference, as a share of its peak.
    """

    maps: Complexes
    gain: Complexes
    level: Floats

    @property
    def damping(self) -> Floats:
        """(y, x): the weight of the Tikhonov regularisation."""
        return np.asarray(
            _DAMPING * (_BRIGHT / ndimage.maximum_filter(self.level, 3).clip(_DARK, _BRIGHT)) ** 2
        )

    def on_rows(self, count: int) -> CoilMaps:
        """Interpolate the maps to `count` rows over the same field of view."""
        maps, gain, level = (resampled(values, count) for values in self)
        return CoilMaps(np.divide(maps, np.maximum(np.linalg.norm(maps, axis=0), 1e-30)), gain, level)

    def combine(self, images: Complexes) -> Complexes:
        """Add (coils, y, x) up by sensitivity (Roemer et al. 1990). That adds no noise floor."""
        return np.asarray((self.maps.conj() * images).sum(axis=0))


def coil_maps(images: Complexes, whitening: Complexes | None) -> CoilMaps:
    """Estimate the sensitivities from each whitened coil's image, (coils, y, x).

    The object's own phase is taken out, and a plane is fitted around each pixel. Unlike smoothing, that is
    right at the object's edge too. The fit's window grows with the noise.
    """
    size = np.linalg.norm(images, axis=0)
    peak = max(float(size.max()), 1e-30)
    if len(images) == 1:
        return CoilMaps(np.ones_like(images), np.ones_like(images[0]), size / peak)
    images, size = images / peak, size / peak
    aligned = images * np.exp(-1j * np.angle(np.tensordot(_virtual_coil(images, size).conj(), images, 1)))
    noise = np.percentile(size, _AIR) / max(float(np.median(size[size >= size.mean()])), 1e-9)
    maps = _fitted(
        aligned, size, max(min(float(noise) / _NOISE_PER_PIXEL, min(size.shape) / _WIDEST), _FINEST)
    )
    real = maps if whitening is None else np.tensordot(np.linalg.inv(whitening), maps, 1)
    return CoilMaps(maps, np.linalg.norm(real, axis=0) * np.exp(1j * np.angle(real[0])), size)


def _virtual_coil(images: Complexes, size: Floats) -> Complexes:
    """The (coils,) weights of a combination that sees the whole object, and so gives all maps their phase.

    Around a null of that combination the phase would wind, and leave a dot in the image. The sensitivities in
    the object's middle usually serve. Near the end of a dense array they do not, and the weights are fitted
    to give a level magnitude, from their phase and from a flat one.
    """
    inside = size >= size.mean()
    central, seen = _central_mode(images, size), images[:, inside] / size[inside].clip(1e-30)

    def weakest(weights: Complexes) -> float:
        return float(np.abs(weights.conj() @ seen).min() / max(float(np.linalg.norm(weights)), 1e-30))

    if weakest(central) > _NO_NULL:
        return central
    normal = seen @ seen.conj().T
    solve = np.linalg.solve(normal + 1e-3 * inside.sum() * np.eye(len(seen), dtype=np.float32), seen)
    candidates = [central]
    for target in (central.conj() @ seen, np.ones(inside.sum(), np.complex64)):
        for _ in range(_EXCHANGES):
            weights = solve @ (target / np.abs(target).clip(1e-30)).conj()
            target = weights.conj() @ seen
        candidates.append(weights)
    return np.asarray(max(candidates, key=weakest), dtype=np.complex64)


def _central_mode(images: Complexes, size: Floats) -> Complexes:
    """The (coils,) sensitivities in the object's middle."""
    index, weights = np.indices(size.shape), size**2 / max(float((size**2).sum()), 1e-30)
    distance = ((index - np.tensordot(index, weights, 2)[:, None, None]) ** 2).sum(axis=0)
    flat = (images / (1 + 8 * distance / max(float((distance * weights).sum()), 1))).reshape(len(images), -1)
    return np.asarray(np.linalg.eigh(flat @ flat.conj().T)[1][:, -1], dtype=np.complex64)


def _fitted(aligned: Complexes, size: Floats, width: float) -> Complexes:
    """Fit aligned ≈ size · (a + b y + c x) in a Gaussian window around each pixel, and return a, normalised.

    The window has faint, wide skirts, which carry the maps some way beyond the object.
    """
    offsets = np.arange(-int(9 * width), int(9 * width) + 1) / width
    window = np.exp(-(offsets**2) / 2) + 1e-3 * np.exp(-(offsets**2) / 18)

    def smoother(count: int, power: int) -> Floats:
        apart = np.arange(count) - np.arange(count)[:, None] + len(offsets) // 2
        inside = (apart >= 0) & (apart < len(offsets))
        return np.asarray((window * offsets**power)[apart * inside] * inside, dtype=np.float32)

    along_y, along_x = ([smoother(count, power) for power in range(3)] for count in size.shape)
    powers = (0, 0), (1, 0), (0, 1)
    normal = np.array(
        [[along_y[a + c] @ size**2 @ along_x[b + d].T for a, b in powers] for c, d in powers], float
    )
    normal = np.moveaxis(normal, (0, 1), (2, 3))
    normal += np.diag([0, 0.01, 0.01]) * normal[..., :1, :1] + 1e-20 * np.eye(3)
    weights = np.linalg.inv(normal)[..., 0, :].astype(np.float32)
    maps = sum(
        weights[..., n] * (along_y[a] @ (aligned * size) @ along_x[b].T) for n, (a, b) in enumerate(powers)
    )
    return np.asarray(maps / np.maximum(np.linalg.norm(maps, axis=0), 1e-30), dtype=np.complex64)
