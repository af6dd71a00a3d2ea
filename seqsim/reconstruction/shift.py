"""How far an image lies from where its object is."""

import numpy as np
from scipy import fft, ndimage

from seqsim.core.arrays import Floats

_FINER = 16
"""The peak is searched for in steps of a pixel over this."""


def image_shift(image: Floats, truth: Floats) -> Floats:
    """Measure the (2,) shift of an (x, y) image from the true one, in pixels.

    It is the peak of their cross-correlation. Both are clipped to their outlines first, so that differences
    in contrast do not count.
    """

    def outline(values: Floats) -> Floats:
        bright = float(np.median(values[values >= values.mean()]))
        return np.asarray(
            ndimage.gaussian_filter((values / max(bright, 1e-30)).clip(0.25, 0.65), 1, mode="wrap")
        )

    spectrum = fft.fftn(outline(image)) * fft.fftn(outline(truth)).conj()
    coarse = np.unravel_index(fft.ifftn(spectrum).real.argmax(), image.shape)
    near = [
        (peak + count / 2) % count - count / 2 + np.arange(-_FINER, _FINER + 1) / _FINER
        for peak, count in zip(coarse, image.shape, strict=True)
    ]
    x, y = (
        np.exp(2j * np.pi * np.outer(shifts, fft.fftfreq(count)))
        for shifts, count in zip(near, image.shape, strict=True)
    )
    fine = (x @ spectrum @ y.T).real
    return np.array(
        [shifts[n] for shifts, n in zip(near, np.unravel_index(fine.argmax(), fine.shape), strict=True)]
    )
