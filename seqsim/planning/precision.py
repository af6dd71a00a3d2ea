"""The scatter of MD, FA and fibre direction by error propagation, over all fibre orientations."""

import math
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import MULTIPLICITY, outer, to_six, trace
from seqsim.estimator import TensorMaps, predicted_covariance
from seqsim.estimator.adc import ADCModel
from seqsim.estimator.voxels import UNKNOWNS, design_matrix
from seqsim.schemes.geometric import spiral

WHITE_MATTER_MD = 0.7e-9
WHITE_MATTER_FA = 0.6

FIBRES = spiral(128)[64:]
"""Axes that cover one hemisphere evenly."""

Goal = Literal["md", "fa", "direction", "adc"]

_IDENTITY = to_six(np.eye(3))
_POINTS = 256


class Precision(NamedTuple):
    """Standard deviations in one voxel: the root of the mean variance over fibre orientations."""

    md: float
    """m²/s."""
    fa: float
    direction: float
    """The RMS angle to the true axis, rad."""

    def of(self, goal: Goal) -> float:
        """Return the standard deviation that a goal names. That of an ADC stands under `md`."""
        return float(self.md if goal == "adc" else getattr(self, goal))


_UNMEASURED = Precision(math.inf, math.inf, math.inf)


def fibre_tensors(fibres: Floats, md: float, fa: float) -> Floats:
    """Make cylindrical tensors, (..., 6) in the unit of `md`, along the unit vectors `fibres`, (..., 3).

    With the scaled relative anisotropy sRA that `fa` gives, the eigenvalues are MD (1 + 2 sRA) along the
    fibre and MD (1 − sRA) across it.
    """
    sra = _scaled_relative(fa)
    return np.asarray(md * ((1 - sra) * _IDENTITY + 3 * sra * outer(fibres)))


def predicted_precision(
    b: Floats, snr: float, md: float = WHITE_MATTER_MD, fa: float = WHITE_MATTER_FA
) -> Precision:
    """Predict the scatter of MD, FA and fibre direction that noise gives the weighted fit.

    The tensor's error is taken as Gaussian, and carried through the exact FA and eigenvector by quadrature.

    Parameters
    ----------
    b
        (volumes, 6) b-matrices, s/m².
    snr
        S0 over the noise of one image.
    md, fa
        Of the tissue. MD is in m²/s.

    Returns
    -------
    Precision
        What cannot be measured is infinite: everything if `b` gives no tensor, and the direction at FA 0.
    """
    if not _measurable(b, snr):
        return _UNMEASURED
    tensors = fibre_tensors(FIBRES, md, fa)
    variances, axes = np.linalg.eigh(predicted_covariance(b, tensors, snr, 1.0))
    maps = TensorMaps(tensors[:, None] + _normal_points() @ (axes * np.sqrt(variances.clip(0))[:, None]).mT)
    return scatter(maps["md"], maps["fa"], maps["v1"] if fa else None)


def scatter(md: Floats, fa: Floats, v1: Floats | None, ddof: int = 0) -> Precision:
    """Compute the standard deviations of equally likely fits to fibres along `FIBRES`.

    Parameters
    ----------
    md, fa
        (fibres, fits). MD is in m²/s.
    v1
        (fibres, fits, 3) principal axes, or None if the tissue has none.
    ddof
        As for `numpy.var`.

    Returns
    -------
    Precision
        Over all fibres.
    """
    angles = math.inf if v1 is None else np.arccos(np.abs(v1 @ FIBRES[..., None]).clip(max=1))
    variances = md.var(axis=1, ddof=ddof), fa.var(axis=1, ddof=ddof), np.square(angles)
    return Precision(*(math.sqrt(np.mean(variance)) for variance in variances))


@cache
def _normal_points() -> Floats:
    """(n, 6) with a mean of exactly 0 and a covariance of exactly 1, so that weak noise has no error."""
    from scipy.stats import qmc

    half = qmc.MultivariateNormalQMC(np.zeros(6), rng=0).random(_POINTS)
    points = np.vstack([half, -half])
    return np.asarray(points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T)


def first_order_precision(b: Floats, snr: float, md: float, fa: float) -> Precision:
    """Compute `predicted_precision`, with the same arguments, in the limit of weak noise.

    The result is proportional to 1 / `snr`, which the search relies on.
    """
    if not _measurable(b, snr):
        return _UNMEASURED
    covariance = predicted_covariance(b, fibre_tensors(FIBRES, md, fa), snr, 1.0)

    def deviation(slopes: Floats) -> float:
        """Of K quantities together, which change by slope:dD. `slopes` broadcasts to (fibres, K, 6)."""
        rows = slopes * MULTIPLICITY
        return math.sqrt((rows @ covariance * rows).sum() / len(FIBRES))

    sra, along = _scaled_relative(fa), FIBRES[:, None]
    across = np.eye(3) - along * along.mT
    by_sra = (outer(along) - (1 + 2 * sra) * _IDENTITY / 3) / (2 * md)
    return Precision(
        deviation(_IDENTITY[None] / 3),
        deviation(by_sra) * math.sqrt(3 / (1 + 2 * sra**2) ** 3),
        deviation(outer(across, along)) / (3 * sra * md) if fa else math.inf,
    )


def adc_deviation(b: Floats, snr: float, md: float = WHITE_MATTER_MD, fa: float = WHITE_MATTER_FA) -> float:
    """Predict the standard deviation of the model "adc" in m²/s. See `predicted_precision`."""
    model = ADCModel(b)
    if snr <= 0 or model.fault():
        return math.inf
    design, weights = model.design(b), np.exp(-2 * fibre_tensors(FIBRES, md, fa) @ (b * MULTIPLICITY).T)
    variances = np.linalg.inv(design.T * weights[:, None] @ design)[:, 0, 0]
    return math.sqrt(variances.mean()) / (snr * model.scale)


def first_order_deviation(goal: Goal, b: Floats, snr: float, md: float, fa: float) -> float:
    """Return a goal's standard deviation in the limit of weak noise. See `predicted_precision`."""
    return adc_deviation(b, snr, md, fa) if goal == "adc" else first_order_precision(b, snr, md, fa).of(goal)


def _measurable(b: Floats, snr: float) -> bool:
    scale = float(trace(b).max())
    return bool(
        scale > 0 and snr > 0 and np.linalg.matrix_rank(design_matrix(b, scale), rtol=1e-3) == UNKNOWNS
    )


def _scaled_relative(fa: float) -> float:
    return fa / math.sqrt(3 - 2 * fa**2)
