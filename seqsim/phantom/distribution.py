"""A distribution of diffusion tensors in a voxel, as the few Gaussian compartments that give its signal."""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError

_ERROR = 2e-3
"""What each of the two sums may miss, as a share of the signal."""
_FAINT = 0.02
"""A signal below this share of S₀ may have the same absolute error as one of that size."""
_RINGS, _AZIMUTHS, _SIZES = range(2, 13), range(5, 49, 2), range(3, 25)
"""The counts that are tried. The least of them keep the mean and the covariance of the tensors exact."""


class Compartment(NamedTuple):
    """One member of a distribution.

    Attributes
    ----------
    share
        Of the protons.
    scale
        The factor on the tensor.
    direction
        (3,) of its fibre, where z is the mean direction.
    """

    share: float = 1.0
    scale: float = 1.0
    direction: tuple[float, ...] = (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Distribution:
    """How the tensors within a voxel differ from the one that is stated.

    Attributes
    ----------
    dispersion
        The orientation dispersion index (ODI) of a Watson distribution, (2/π) arctan(1/κ). It is 0 for
        parallel fibres, and 1 for fibres in all directions.
    spread
        The standard deviation of a factor on the tensor, which has a gamma distribution of mean 1.
    """

    dispersion: float = 0.0
    spread: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.dispersion or self.spread)

    def compartments(self, axial: float, radial: float) -> list[Compartment]:
        """Choose the fewest nodes of Gauss's rules that give the signal up to some b, or raise InputError.

        Parameters
        ----------
        axial, radial
            That b times the diffusivity along and across the fibre.

        Returns
        -------
        list[Compartment]
            Their shares add up to 1.
        """
        return [
            Compartment(float(share * part), float(scale), tuple(direction))
            for scale, share in zip(*self._scales(max(axial, radial)), strict=True)
            for direction, part in zip(*self._directions(axial, radial), strict=True)
        ]

    def _decay(self, exponent: Floats) -> Floats:
        """The mean of exp(−factor · exponent) over the factors."""
        return np.exp(-np.log1p(self.spread**2 * exponent) / self.spread**2 if self.spread else -exponent)

    def _scales(self, most: float) -> tuple[Floats, Floats]:
        if not self.spread:
            return np.ones(1), np.ones(1)
        exponents, variance = np.linspace(0, most, 17), self.spread**2
        for count in _SIZES:
            n = np.arange(count)  # Laguerre's recurrence
            scales, shares = _gauss(
                1 + 2 * n * variance, np.sqrt(n * variance * (1 + (n - 1) * variance))[1:]
            )
            if _close(np.exp(-np.outer(exponents, scales)) @ shares, self._decay(exponents)):
                return scales, shares
        raise InputError(f"b · D reaches {most:.3g}, too much for this diffusivity_spread. Lower either.")

    def _directions(self, axial: float, radial: float) -> tuple[Floats, Floats]:
        if not self.dispersion:
            return np.array([[0.0, 0, 1]]), np.ones(1)
        polar, azimuth = np.linspace(0, np.pi / 2, 32), np.arange(32) * 2.4
        tried = np.c_[np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]

        def signals(rings: int, azimuths: int) -> Floats:
            """Of linear and of planar encoding."""
            directions, shares = _watson(self.dispersion, rings, azimuths)
            along = (tried @ directions.T) ** 2
            return self._decay(radial + (axial - radial) * np.r_[along, (1 - along) / 2]) @ shares

        exact = signals(2 * _RINGS[-1], 2 * _AZIMUTHS[-1])
        for counts in sorted(product(_RINGS, _AZIMUTHS), key=lambda pair: pair[0] * pair[1]):
            if _close(signals(*counts), exact):
                return _watson(self.dispersion, *counts)
        raise InputError(
            f"b · D reaches {max(axial, radial):.3g}, too much for this dispersion. Lower either."
        )


def _close(signal: Floats, exact: Floats) -> bool:
    return bool((np.abs(signal - exact) <= _ERROR * exact.clip(_FAINT)).all())


def _gauss(diagonal: Floats, beside: Floats) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss's rule from its Jacobi matrix (Golub and Welsch)."""
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return nodes, vectors[0] ** 2


def _watson(dispersion: float, rings: int, azimuths: int) -> tuple[Floats, Floats]:
    """Return directions (n, 3) on rings about z, and their shares (n,)."""
    diagonal, beside = _recurrence(dispersion)
    squares, shares = _gauss(diagonal[:rings], beside[: rings - 1])
    turn = 2 * np.pi * (np.arange(azimuths) + 0.382 * np.arange(rings)[:, None]) / azimuths
    across, along = np.sqrt(1 - squares)[:, None], np.sqrt(squares)[:, None] + 0 * turn
    directions = np.stack([across * np.cos(turn), across * np.sin(turn), along], axis=-1)
    return directions.reshape(-1, 3), np.repeat(shares / azimuths, azimuths)


@cache
def _recurrence(dispersion: float) -> tuple[Floats, Floats]:
    """Find the Jacobi matrix for cos²θ under the density exp(κ cos²θ), by Lanczos's method."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    squares, kappa = ((nodes + 1) / 2) ** 2, 1 / np.tan(np.pi / 2 * dispersion)
    vector, basis = np.sqrt(weights * np.exp(kappa * (squares - 1))), np.zeros((0, len(nodes)))
    for _ in range(2 * _RINGS[-1]):
        for _ in range(2):
            vector -= basis @ vector @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        vector = squares * basis[-1]
    matrix = basis * squares @ basis.T
    return matrix.diagonal(), matrix.diagonal(1)
