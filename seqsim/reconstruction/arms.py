"""The encoding of images by arms, and its least-squares inverse (Pruessmann et al. 2001)."""

from collections.abc import Callable
from functools import cached_property

import finufft
import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from seqsim.core.arrays import Complexes, Floats

_ITERATIONS = 30
_RESIDUAL = 3e-4
_NUFFT_ERROR = 1e-4
_FIELD_ERROR = 1e-3
"""The relative error with which a few products stand for exp(−2πi f t)."""


class ArmOperator:
    """Between each coil's images of the bands, (bands, coils, y, x), and n samples.

    Parameters
    ----------
    k
        (n, 3): kx and ky in steps of 1 / FOV, and kz in cycles/m.
    times
        (n,) in s from the reading of the centre.
    weights
        (n,): the area of k-space that each sample stands for, in squared steps.
    shape
        The pixels along y and x.
    z
        (bands,) in m.
    field
        (bands, y, x) in Hz, or None.
    """

    def __init__(
        self,
        k: Floats,
        times: Floats,
        weights: Floats,
        shape: tuple[int, ...],
        z: Floats,
        field: Floats | None,
    ) -> None:
        self._shape, self._weights = shape, weights.astype(np.float32)
        self._points = [(2 * np.pi * k[:, 1 - n] / shape[n]).astype(np.float32) for n in range(2)]
        in_time, in_space = (
            (np.ones((1, len(k))), np.ones((1, 1, 1, 1))) if field is None else _terms(field, times)
        )
        bands = np.exp(-2j * np.pi * np.outer(z, k[:, 2]))
        self._alike = bool(np.abs(bands - 1).max() < _FIELD_ERROR)
        """Whether kz gives no band a phase. Then one transform serves their sum."""
        self._plain = self._alike and field is None
        self._in_time = (in_time[:, None] * bands[: 1 if self._alike else None]).astype(np.complex64)
        self._in_space = in_space.astype(np.complex64)

    def adjoint(self, values: Complexes) -> Complexes:
        """Take samples (coils, n) back to the pixels, with the weights. The bands may share one row."""
        weighted = values * self._weights
        return np.asarray(
            sum(
                in_space.conj()[:, None] * self._to_pixels(in_time.conj()[:, None] * weighted)
                for in_time, in_space in zip(self._in_time, self._in_space, strict=True)
            )
        )

    def normal(self, images: Complexes) -> Complexes:
        """Return the `adjoint` of the samples that these images would give."""
        if not self._plain:
            return self.adjoint(self._forward(images))
        rows, columns = self._shape
        spectrum = fft.fft(fft.fft(images.sum(axis=0), 2 * rows, axis=1), 2 * columns, overwrite_x=True)
        spectrum *= self._transfer
        return np.asarray(
            fft.ifft(fft.ifft(spectrum, overwrite_x=True)[..., :columns], axis=1)[None, :, :rows]
        )

    def _forward(self, images: Complexes) -> Complexes:
        values = np.zeros((images.shape[1], len(self._weights)), np.complex64)
        for in_time, in_space in zip(self._in_time, self._in_space, strict=True):
            each = in_space[:, None] * images
            each = np.ascontiguousarray(
                each.sum(axis=0, keepdims=True) if self._alike else each, np.complex64
            )
            flat = finufft.nufft2d2(*self._points, each.reshape(-1, *self._shape), **_options(-1))
            values += (flat.reshape(*each.shape[:2], -1) * in_time[:, None]).sum(axis=0)
        return np.asarray(values / images[0, 0].size)

    def _to_pixels(self, values: Complexes, factor: int = 1) -> Complexes:
        """From (..., n) to (..., y, x), on `factor` times as many pixels of the same size along each axis."""
        flat = np.ascontiguousarray(values, np.complex64).reshape(-1, values.shape[-1])
        shape = tuple(factor * count for count in self._shape)
        images = finufft.nufft2d1(*self._points, flat, shape, **_options(1))
        return np.asarray(images.reshape(*values.shape[:-1], *shape))

    @cached_property
    def _transfer(self) -> Floats:
        """Without a field, `normal` is a convolution with the point spread function. This is its spectrum."""
        spread = self._to_pixels(self._weights.astype(np.complex64), 2) / np.prod(self._shape)
        return np.asarray(fft.fft2(fft.ifftshift(spread)).real, np.float32)


def _options(sign: int) -> dict[str, float]:
    return {"eps": _NUFFT_ERROR, "isign": sign, "nthreads": 1}


def solved(
    normal: Callable[[Complexes], Complexes], adjoint: Complexes, start: Complexes | None = None
) -> Complexes:
    """Return the images for which `normal` gives `adjoint`, by conjugate gradients from `start` or from 0."""

    def flat(images: Complexes) -> Complexes:
        return normal(images.astype(np.complex64).reshape(adjoint.shape)).ravel()

    system = LinearOperator((adjoint.size,) * 2, flat, dtype=complex)
    first = None if start is None else start.ravel().astype(complex)
    result = cg(system, adjoint.ravel().astype(complex), first, rtol=_RESIDUAL, maxiter=_ITERATIONS)[0]
    return np.asarray(result.reshape(adjoint.shape), np.complex64)


def areas(k: Floats) -> Floats:
    """Density compensation for (n, 2) in steps, by the iteration of Pipe and Menon (1999) on a finer grid."""
    cells = np.rint(3 * (k - k.min(axis=0))).astype(int)
    shape = cells.max(axis=0) + 1
    index, weights = np.ravel_multi_index(tuple(cells.T), shape), np.ones(len(k))
    for _ in range(6):
        counts = np.bincount(index, weights, shape.prod()).reshape(shape)
        weights = weights / (9 * ndimage.gaussian_filter(counts, 2.4, mode="constant").ravel()[index])
    return weights


def _terms(field: Floats, times: Floats) -> tuple[Complexes, Complexes]:
    """Factors (terms, n) and (terms, bands, y, x) whose products add up to exp(−2πi · field · times)."""
    count = int(4 * np.ptp(field) * np.ptp(times)) + 8
    offsets, instants = (np.linspace(values.min(), values.max(), count) for values in (field, times))
    left, sizes, right = np.linalg.svd(np.exp(-2j * np.pi * np.outer(instants, offsets)))
    kept = sizes > _FIELD_ERROR * sizes[0]
    in_time = (np.exp(-2j * np.pi * np.outer(times, offsets)) @ right[kept].conj().T / sizes[kept]).T
    return in_time, np.tensordot(
        left[:, kept].conj().T, np.exp(-2j * np.pi * np.multiply.outer(instants, field)), 1
    )
