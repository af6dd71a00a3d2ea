"""The phase that motion gives each shot of a diffusion-weighted image, found from the coils' data.

As in MUSE (Chen et al. 2013), each shot is first unfolded alone. Then the phases, as polynomials over the
slice, are refined together with the image by Gauss–Newton steps. A rigid motion gives a plane. More terms are
kept only if they explain more of the data than they would of noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, optimize

from seqsim.core.arrays import Complexes, Floats
from seqsim.reconstruction.sense import ColumnOperator, times

_DEGREES = 1, 4
_STEPS = 6
_SIGNIFICANT = 3.0
"""A further parameter must lower the residual by this many variances of a sample. Noise gives a half."""
_MISMATCH = 2e-5
"""Of the data's energy, for each band after the first. Phases gain about half of this by fitting the errors
of the coil maps, which are no noise. What gains less than this is a phase of about 0.02 rad."""
_CLEAR_GHOST = 0.01
_ALONE_DAMPING = 3e-3
"""Added when a shot is unfolded alone, as a share of its own weight."""


def plane_phase(product: Complexes) -> Floats:
    """Fit a plane to the phase of (y, x), which may wrap, and return it in radians."""
    shape = [4 * count for count in product.shape]
    spectrum = fft.fft2(product, shape)
    peak = np.unravel_index(np.abs(spectrum).argmax(), shape)
    y, x = (2 * np.pi * fft.fftfreq(n)[at] * np.arange(n // 4) for n, at in zip(shape, peak, strict=True))
    return np.asarray(np.angle(spectrum[peak]) + y[:, None] + x)


def constant_phases(shots: Complexes) -> Floats:
    """Find the phase that each shot lacks for their sum to have the least sum of magnitudes.

    `shots` is (shots, coils, y, x), each the image of one shot's lines alone. This needs no coil maps, so it
    serves the image that they are made from. The result is 0 unless it removes a clear ghost.
    """
    flat = shots.reshape(*shots.shape[:2], -1).transpose(2, 0, 1).astype(complex)
    products = flat.conj() @ flat.mT / max(float(np.abs(flat).max()) ** 2, 1e-60)

    def cost(phases: Floats) -> tuple[float, Floats]:
        factors = np.exp(1j * np.r_[0, phases])
        terms = factors.conj() * (products @ factors)
        sizes = np.sqrt(terms.real.sum(axis=1).clip(1e-12))
        return float(sizes.sum()), (terms.imag / sizes[:, None]).sum(axis=0)[1:]

    still = np.zeros(len(shots) - 1)
    best = optimize.minimize(cost, still, jac=True, method="L-BFGS-B")
    return np.concatenate([[0], best.x if best.fun < (1 - _CLEAR_GHOST) * cost(still)[0] else still])


class _PhasedImage(NamedTuple):
    """The best image for some phases, (shots, *vector), with the inverse that gave it and the residual."""

    phases: Complexes
    image: Complexes
    inverse: Complexes
    residual: float


class ShotPhases:
    """Solves for one image whose shots have unknown phases.

    Parameters
    ----------
    encoding
        The operator.
    adjoints
        Each shot's data, taken back to the pixels.
    energy
        The data's sum of squares, times the rows of the matrix.
    spare
        The number of measured values beyond the number of pixels.
    """

    def __init__(
        self, encoding: ColumnOperator, adjoints: Sequence[Complexes], energy: float, spare: int
    ) -> None:
        self._encoding, self._adjoints = encoding, np.array(adjoints, complex)
        self._energy, self._spare = energy, spare

    def given(self, phases: Complexes) -> Complexes:
        """Return the (bands, y, x) image for the known phase factors (shots, bands, y, x)."""
        return self._encoding.images(self._fit(self._encoding.vector(phases)).image)

    def solve(self, navigated: Complexes | None) -> Complexes:
        """Return the (bands, y, x) image, starting from the `navigated` phase factors if they fit best."""
        still = self._fit(np.ones_like(self._adjoints))
        starts = [still, self._fit(self._from_shots_alone())]
        starts += [] if navigated is None else [self._fit(self._encoding.vector(navigated))]
        best, trial = still, min(starts, key=lambda fit: fit.residual)
        bands = len(self._encoding.images(self._encoding.damping))
        floor = _MISMATCH * (bands - 1) * self._energy
        for degree in _DEGREES:
            basis = self._basis(degree)
            least = _SIGNIFICANT * len(basis) * (len(self._adjoints) - 1) / self._spare
            trial = self._refined(trial, basis, least / 30)
            if best.residual - trial.residual > max(least * trial.residual, floor):
                best = trial
        return self._encoding.images(best.image)

    def _fit(self, phases: Complexes) -> _PhasedImage:
        pairs = zip(phases, self._encoding.normals, strict=True)
        inverse = self._encoding.inverse(
            np.asarray(sum(p.conj()[..., None] * normal * p[..., None, :] for p, normal in pairs))
        )
        adjoint = (phases.conj() * self._adjoints).sum(axis=0)
        image = times(inverse, adjoint)
        return _PhasedImage(phases, image, inverse, abs(self._energy - float(np.vdot(adjoint, image).real)))

    def _from_shots_alone(self) -> Complexes:
        encoding, alone = self._encoding, []
        for normal, adjoint in zip(encoding.normals, self._adjoints, strict=True):
            extra = _ALONE_DAMPING / len(self._adjoints) * np.eye(normal.shape[-1], dtype=np.float32)
            alone.append(encoding.images(times(encoding.inverse(normal + extra), adjoint)))
        planes = [[plane_phase(band) for band in image * alone[0].conj()] for image in alone]
        return encoding.vector(np.exp(1j * np.array(planes)))

    def _basis(self, degree: int) -> Floats:
        """(terms, *vector): products of Legendre polynomials up to a total degree, for each band."""
        bands, *shape = self._encoding.images(self._encoding.damping).shape
        y, x = (legendre.legvander(np.linspace(-1, 1, count), degree).T for count in shape)
        terms = np.array([np.outer(y[i], x[j]) for i in range(degree + 1) for j in range(degree + 1 - i)])
        each = np.eye(bands)[:, None, :, None, None] * terms[:, None]
        return self._encoding.vector(each.reshape(-1, bands, *shape))

    def _refined(self, fit: _PhasedImage, basis: Floats, tolerance: float) -> _PhasedImage:
        """Step until the residual falls by less than the share `tolerance`."""
        for _ in range(_STEPS):
            step = np.tensordot(self._step(fit, basis), basis, 1)
            tries = (self._fit(fit.phases * np.exp(1j * share * step)) for share in (1, 0.3))
            before, fit = fit, next((trial for trial in tries if trial.residual < fit.residual), fit)
            if before.residual - fit.residual <= max(tolerance, 1e-4) * fit.residual:
                break
        return fit

    def _step(self, fit: _PhasedImage, basis: Floats) -> Floats:
        """(shots, terms), with 0 for the first shot. The image is eliminated, as in variable projection."""
        terms, blocks, slopes, couplings = len(basis), [], [], []
        changes = 1j * np.moveaxis(basis * fit.image, 0, -1)
        flat = changes.reshape(-1, terms).conj().T
        for phase, normal, adjoint in zip(
            fit.phases[1:], self._encoding.normals[1:], self._adjoints[1:], strict=True
        ):
            coupling = phase.conj()[..., None] * (normal @ (phase[..., None] * changes))
            couplings.append(coupling.astype(np.complex64))
            blocks.append((flat @ coupling.reshape(-1, terms)).real)
            slopes.append((flat @ (phase.conj() * (adjoint - times(normal, phase * fit.image))).ravel()).real)
        joined = np.concatenate(couplings, axis=-1)
        count = joined.shape[-1]
        solved = fit.inverse.astype(np.complex64) @ joined
        hessian = -(joined.reshape(-1, count).conj().T @ solved.reshape(-1, count)).real.astype(float)
        for number, block in enumerate(blocks):
            hessian[number * terms : (number + 1) * terms, number * terms : (number + 1) * terms] += block
        step = np.linalg.lstsq(hessian, np.concatenate(slopes), rcond=1e-5)[0]
        return np.concatenate([np.zeros(terms), step]).reshape(-1, terms)
