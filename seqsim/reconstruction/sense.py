"""SENSE (Pruessmann et al. 1999): unfolding with sensitivities from the reference scan."""

import numpy as np
from scipy import ndimage

from seqsim.core.arrays import Bools, Complexes
from seqsim.reconstruction.fourier import to_image, to_lines

_SMOOTHING = 1.0
"""The standard deviation, in pixels, of the Gaussian that smooths the coil sensitivity maps."""
_DAMPING = 1e-4
"""The weight of the Tikhonov regularisation where the reference is bright."""
_BRIGHT, _DARK = 0.5, 0.015
"""Shares of the reference's peak. From the first down to the second the regularisation grows: where there is
no object, the maps come from its ghosts, and would draw signal away from it."""


def coil_sensitivity_maps(images: Complexes) -> Complexes:
    """Estimate (coils, y, x) sensitivities, whose root sum of squares is 1, from each coil's image.

    Their phase is relative to the coils' first principal component. That removes the object's own phase,
    so that they can be smoothed.
    """
    main = np.linalg.svd(images.reshape(len(images), -1), full_matrices=False)[0][:, 0]
    flat = images * np.tensordot(main.conj(), images, 1).conj()
    smooth = ndimage.gaussian_filter(flat, _SMOOTHING, axes=(1, 2))
    return np.asarray(smooth / np.maximum(np.linalg.norm(smooth, axis=0), 1e-30))


class Sense:
    """Unfolds the undersampled images of one slice.

    It solves for a whole column of pixels at once, so the matrix need not divide by the acceleration.

    Parameters
    ----------
    reference
        The fully sampled reference scan, (coils, lines, pixels), already transformed along the readout.

    Attributes
    ----------
    maps
        The coil sensitivity maps, (coils, lines, pixels).
    """

    def __init__(self, reference: Complexes) -> None:
        images = to_image(reference)
        self.maps = coil_sensitivity_maps(images)
        level = ndimage.maximum_filter(np.linalg.norm(images, axis=0), 3)
        level = (level / max(level.max(), 1e-30)).clip(_DARK, _BRIGHT)
        self._damping = (_DAMPING * (_BRIGHT / level.T) ** 2).astype(np.float32)
        self._inverses: dict[bytes, Complexes] = {}

    def __call__(self, lines: Complexes, pattern: Bools) -> Complexes:
        """Return the combined image's lines, (1, lines, pixels), from the coils' (coils, lines, pixels).

        `pattern` marks the lines that were sampled. The others are zero.
        """
        if (key := pattern.tobytes()) not in self._inverses:
            folding = to_image(pattern[:, None] * to_lines(np.eye(len(pattern), dtype=np.complex64)))
            columns = self.maps.transpose(2, 0, 1)
            damping = self._damping[..., None] * np.eye(len(pattern), dtype=np.float32)
            self._inverses[key] = np.linalg.inv(folding * (columns.conj().mT @ columns) + damping)
        folded = (self.maps.conj() * to_image(lines)).sum(axis=0)
        return to_lines((self._inverses[key] @ folded.T[..., None]).T)
