"""The same scatter as `precision` predicts, measured by fitting signals with Rician noise."""

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.parallel import map_units
from seqsim.core.tensors import MULTIPLICITY
from seqsim.estimator import fit_tensor
from seqsim.estimator.adc import ADCModel
from seqsim.planning.precision import FIBRES, Precision, fibre_tensors, scatter

_UNITS = 8
_SAMPLES = 10_000_000
"""Noisy samples in all, past which each orientation gets fewer draws."""
_LEAST_DRAWS, _MOST_DRAWS = 8, 300


class Measured(NamedTuple):
    """The scatter of noisy fits, their bias in MD (m²/s) and FA, and how many there were."""

    precision: Precision
    md_bias: float
    fa_bias: float
    fits: int


class _Batch(NamedTuple):
    b: Floats
    tensors: Floats
    noise: float
    """Of one average, for S0 = 1."""
    averages: int
    draws: int
    seed: tuple[int, int]
    adc: bool


def measured_precision(
    b: Floats,
    snr: float,
    md: float,
    fa: float,
    *,
    averages: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
    adc: bool = False,
) -> Measured:
    """Measure the scatter of the tensor fit by fitting signals with Rician noise.

    Parameters
    ----------
    b, snr, md, fa
        As for `predicted_precision`. The SNR is that after averaging.
    averages
        The number of magnitudes that each image is the mean of.
    seed, executor
        The seed of the noise, and where the fits run.
    adc
        Fit the ADC, which then stands for MD. FA and the direction mean nothing.

    Returns
    -------
    Measured
        The scatter and the bias over all fibre orientations.
    """
    draws = int(np.clip(_SAMPLES // (len(FIBRES) * len(b) * averages), _LEAST_DRAWS, _MOST_DRAWS))
    units = [
        _Batch(b, tensors, math.sqrt(averages) / snr, averages, draws, (seed, number), adc)
        for number, tensors in enumerate(np.array_split(fibre_tensors(FIBRES, md, fa), _UNITS))
    ]
    parts = map_units(_fitted, units, len(units), "Confirming by Monte Carlo", executor)
    mds, fas, axes = map(np.concatenate, zip(*parts, strict=True))
    precision = scatter(mds, fas, axes if fa else None, ddof=1)
    return Measured(precision, float(mds.mean() - md), float(fas.mean() - fa), mds.size)


def _fitted(unit: _Batch) -> tuple[Floats, Floats, Floats]:
    """MD, FA and the first eigenvector, each (fibres, draws, ...)."""
    random = np.random.default_rng(unit.seed)
    clean = np.exp(-unit.tensors @ (unit.b * MULTIPLICITY).T)[:, None]
    signal = np.zeros((len(clean), unit.draws, len(unit.b)))
    for _ in range(unit.averages):
        real, imaginary = random.normal(0, unit.noise, (2, *signal.shape))
        signal += np.hypot(clean + real, imaginary)
    if unit.adc:
        adc = ADCModel(unit.b).fit(signal, "wls").maps["adc"]
        return adc, np.zeros_like(adc), np.zeros((*adc.shape, 3))
    fit = fit_tensor(signal, unit.b)
    return fit.md, fit.fa, fit.v1
