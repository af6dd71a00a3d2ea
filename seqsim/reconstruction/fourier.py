"""The two transforms: along the readout on its real trajectory, and across the lines with partial Fourier."""

import numpy as np
from scipy import fft

from seqsim.core.arrays import Bools, Complexes, Floats
from seqsim.core.units import MM
from seqsim.reconstruction.grid import Grid

_POCS_ITERATIONS = 10
"""Each halves the error of the missing lines, so ten leave a thousandth."""
_BLENDED_LINES = 4
"""Measured lines are blended into the estimated ones over this many, since a step would ring."""


def window(share: Floats, taper: float) -> Floats:
    """Evaluate a Tukey window at `share` = k / k_max: flat, then a cosine over the outer `taper`."""
    edge = ((np.abs(share) - 1 + taper) / max(taper, 1e-9)).clip(0, 1) if taper else np.abs(share) > 1.001
    return np.asarray(np.cos(np.pi / 2 * edge) ** 2)


def readout_matrix(kx: Floats, grid: Grid, taper: float) -> Complexes:
    """Make the (samples, pixels) matrix that turns a readout at `kx` (cycles/m) into a profile along x.

    It is the Fourier integral by the midpoint rule, so samples on the gradient's ramps need no regridding.
    """
    weights = np.abs(np.gradient(kx)) * MM * window(2 * kx * grid.fov[0] / grid.matrix[0], taper)
    return np.asarray(
        weights[:, None] * np.exp(2j * np.pi * np.outer(kx, grid.positions(0))), dtype=np.complex64
    )


def to_image(lines: Complexes, count: int | None = None) -> Complexes:
    """Transform k-space lines to pixels along axis −2.

    Of N lines, number N // 2 has k = 0. They are zero-filled to `count` pixels, centred on count // 2.
    """
    have = lines.shape[-2]
    count = count or have
    padded = np.zeros((*lines.shape[:-2], count, lines.shape[-1]), np.complex64)
    padded[..., : have - have // 2, :] = lines[..., have // 2 :, :]
    padded[..., count - have // 2 :, :] = lines[..., : have // 2, :]
    return np.asarray(fft.fftshift(fft.ifft(padded, axis=-2, norm="forward", overwrite_x=True), axes=-2))


def to_lines(image: Complexes) -> Complexes:
    """Transform pixels to k-space lines along axis −2: the inverse of `to_image`."""
    return np.asarray(fft.fftshift(fft.fft(fft.ifftshift(image, axes=-2), axis=-2, norm="forward"), axes=-2))


def pocs(lines: Complexes, covered: Bools) -> Complexes:
    """Estimate the lines that partial Fourier left out, by projection onto convex sets (POCS).

    `lines` is (..., lines, pixels), and `covered` marks the measured range of lines. The image is given,
    in turn, the phase of the symmetrically sampled centre of k-space and the measured lines.
    """
    offsets = np.arange(len(covered)) - len(covered) // 2
    low, high = offsets[covered][[0, -1]]
    if (~covered).sum() <= 1 or (both := min(-low, high)) < 1:
        return lines
    inwards = offsets - low if -low < high else high - offsets
    trust = covered * ((inwards + 1) / (min(_BLENDED_LINES, both) + 1)).clip(0, 1)
    # In the FFT's own order, so that nothing needs a shift and the lines in doubt lie together.
    result = fft.ifftshift(lines, axes=-2)
    trust, centre = fft.ifftshift([trust, window(offsets / (both + 1), 1.0)], axes=1).astype(np.float32)
    phase = fft.ifft(result * centre[:, None], axis=-2, norm="forward", overwrite_x=True)
    phase *= 1 / np.maximum(np.abs(phase), 1e-30)
    phase *= phase
    first, last = np.flatnonzero(trust < 1)[[0, -1]]
    doubted, trust = result[..., first : last + 1, :], trust[first : last + 1, None]
    measured, half = trust * doubted, (1 - trust) / 2
    for _ in range(_POCS_ITERATIONS):
        # The part of z that has the phase φ is the mean of z and its mirror image, z* exp(2iφ).
        mirrored = fft.ifft(result, axis=-2)
        np.conjugate(mirrored, out=mirrored)
        mirrored *= phase
        doubted += fft.fft(mirrored, axis=-2, overwrite_x=True)[..., first : last + 1, :]
        doubted *= half
        doubted += measured
    return np.asarray(fft.fftshift(result, axes=-2))


def linear_phase(product: Complexes) -> Floats:
    """Fit a straight line to the phase of (..., pixels), weighted by magnitude, and return it in radians.

    The slope is first estimated from neighbouring pixels, so the phase may wrap.
    """
    profile = product.reshape(-1, product.shape[-1]).sum(axis=0).astype(complex)
    x = np.arange(len(profile)) - len(profile) // 2
    line = np.angle(np.vdot(profile[:-1], profile[1:])) * x
    line += np.angle(np.sum(profile * np.exp(-1j * line)))
    weight = np.sqrt(np.abs(profile))
    design = np.stack([np.ones(len(x)), x], axis=1)
    rest = np.linalg.lstsq(design * weight[:, None], np.angle(profile * np.exp(-1j * line)) * weight)[0]
    return np.asarray(line + design @ rest)
