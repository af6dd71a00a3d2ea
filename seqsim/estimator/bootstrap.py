"""Bootstrap errors of tensor maps: the scatter of fits to resampled data (Hasan 2002)."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from seqsim.core.arrays import Array, Floats, Ints
from seqsim.core.errors import InputError, suggest
from seqsim.estimator.fit import TensorFit, solver_for
from seqsim.estimator.indices import ratio
from seqsim.estimator.linear import log_weights
from seqsim.estimator.maps import TensorMaps
from seqsim.estimator.uncertainty import inverse_normal, pooled_variance, require_spare_volumes
from seqsim.estimator.voxels import UNKNOWNS, VoxelBlock, over_voxels, repeats

BOOTSTRAPS = ("wild", "repetition")
SPREAD_OF = ("md", "ad", "rd", "fa")

_MAX_SAMPLES = 10_000
_MAX_LEVERAGE = 0.9
"""Above this leverage, a sample's residual says too little about its noise."""


def bootstrap_errors(
    signal: Array, b: Floats, fit: TensorFit, *, method: str, kind: str, samples: int = 200, seed: int = 0
) -> dict[str, Floats]:
    """Estimate the standard errors of the maps, and the cone of uncertainty of the principal direction.

    Parameters
    ----------
    signal
        (..., N) the images that were fitted.
    b
        Their b-matrices in s/m², as for `fit_tensor`.
    fit
        Their fit.
    method
        The method with which each resampled set is fitted.
    kind
        "wild" flips the signs of residuals. "repetition" draws from repeated volumes.
    samples
        The number of resampled sets.
    seed
        Seeds the resampling.

    Returns
    -------
    dict[str, Floats]
        Images (...): `md_sd`, `ad_sd` and `rd_sd` in m²/s, `fa_sd`, and `cone`: the angle in rad around the
        fitted direction that holds 95% of the resampled ones.
    """
    require_bootstrap(b, kind, samples, seed)
    solver = solver_for(method, b)

    def work(block: VoxelBlock) -> tuple[Array, ...]:
        parameters = fit.parameters(block)
        draws = resampled(block.predict(parameters), block, b, kind, seed)
        return _spread(
            lambda: solver(replace(block, log=next(draws) * block.valid)), parameters, block, samples
        )

    images = over_voxels(work, signal, b, fit.fitted, "Bootstrap")
    return dict(zip([*(f"{name}_sd" for name in SPREAD_OF), "cone"], images, strict=True))


def require_bootstrap(b: Floats, kind: str, samples: int, seed: int, unknowns: int = UNKNOWNS) -> None:
    """Raise an InputError unless a fit of so many `unknowns` can be resampled with these arguments."""
    if kind not in BOOTSTRAPS:
        raise InputError(f"There is no bootstrap '{kind}'. {suggest(kind, BOOTSTRAPS)}")
    if not 20 <= samples <= _MAX_SAMPLES:
        raise InputError(f"A bootstrap takes 20 to {_MAX_SAMPLES:,} samples, not {samples}.")
    if seed < 0:
        raise InputError(f"The seed must not be negative, and it is {seed}.")
    require_spare_volumes(b, "A bootstrap", unknowns)
    if kind == "repetition" and (single := [group[0] for group in repeats(b) if len(group) == 1]):
        raise InputError(f"Volume {single[0] + 1} is not repeated. Use the wild bootstrap.")


def resampled(fitted: Floats, block: VoxelBlock, b: Floats, kind: str, seed: int) -> Iterator[Floats]:
    """Yield resampled sets of ln S, (V, N), around the `fitted` one. See `bootstrap_errors` for the rest."""
    random = np.random.default_rng([seed, *(int(index[:1].sum()) for index in block.where)])
    return _wild(block, fitted, random) if kind == "wild" else _repeated(block, fitted, repeats(b), random)


def _wild(block: VoxelBlock, fitted: Floats, random: np.random.Generator) -> Iterator[Floats]:
    """Yield wild-bootstrap sets of ln S, (V, N): the fit plus each residual with a random sign.

    Residuals are divided by √(1 − leverage), which restores the noise that the fit absorbed. A sample that
    the fit follows almost exactly, such as a lone reference image, has almost no residual. It takes the noise
    of the others, or the error of MD would come out far too small.
    """
    weights = log_weights(2 * fitted, block.valid)
    residual = block.log - fitted
    leverage = weights * ((block.design @ inverse_normal(block, weights)) * block.design).sum(axis=-1)
    pooled = ratio(pooled_variance(block, weights * residual**2)[:, None], weights)
    size = np.sqrt(np.where(leverage < _MAX_LEVERAGE, ratio(residual**2, 1 - leverage), pooled))
    while True:
        yield fitted + size * (2 * random.integers(2, size=size.shape, dtype=np.int8) - 1)


def _repeated(
    block: VoxelBlock, fitted: Floats, groups: list[Ints], random: np.random.Generator
) -> Iterator[Floats]:
    """Yield repetition-bootstrap sets of ln S, (V, N): each sample drawn from its n usable repetitions.

    Their scatter is widened by √(n / (n − 1)), since it is measured about their own mean. What is drawn is
    the departure from the fit, so small differences in b do not count as noise.
    """
    centre, pool = np.zeros((2, *block.log.shape))
    first, count = np.zeros((2, *block.log.shape), int)
    start = 0
    for group in groups:
        valid = block.valid[:, group]
        log = (block.log[:, group] - fitted[:, group]) * valid
        n = valid.sum(axis=1, keepdims=True)
        centre[:, group], first[:, group], count[:, group] = (
            ratio(log.sum(axis=1, keepdims=True), n),
            start,
            n,
        )
        scatter = (log - centre[:, group]) * np.sqrt(ratio(n, n - 1))
        pool[:, start : start + len(group)] = np.take_along_axis(scatter, np.argsort(~valid, axis=1), axis=1)
        start += len(group)
    while True:
        yield (
            fitted
            + centre
            + np.take_along_axis(pool, first + (random.random(count.shape) * count).astype(int), axis=1)
        )


def _spread(
    refit: Callable[[], Floats], parameters: Floats, block: VoxelBlock, samples: int
) -> tuple[Array, ...]:
    """Call `refit` `samples` times. Return the standard deviations of `SPREAD_OF` and the cone, each (V,)."""
    fitted = TensorMaps(parameters[:, :6] / block.scale)
    centre, direction = np.array([fitted[name] for name in SPREAD_OF]), fitted["v1"]
    total, squares = np.zeros((2, *centre.shape))
    cosines = np.empty((samples, len(parameters)))
    for cosine in cosines:
        maps = TensorMaps(np.nan_to_num(refit()[:, :6]) / block.scale)
        change = np.array([maps[name] for name in SPREAD_OF]) - centre
        total, squares = total + change, squares + change**2
        cosine[:] = np.abs((maps["v1"] * direction).sum(axis=1))
    variance = np.maximum(squares - total**2 / samples, 0) / (samples - 1)
    return *np.sqrt(variance), np.arccos(np.minimum(np.quantile(cosines, 0.05, axis=0), 1))
