"""Predicted, estimated and bootstrap errors against Monte Carlo."""

import numpy as np
import pytest
from estimator.synthetic import FIBRE, TURN, b_matrices, noisy, signal

from seqsim import estimator
from seqsim.core.errors import InputError
from seqsim.estimator import fit_tensor
from seqsim.estimator.tensor_model import TensorModel

SNR = 30


def typical(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("method", ["wls", "ols", "nlls"])
def test_covariance(method):
    b = b_matrices("21c", references=3)
    data = noisy(b, 8000, 60)
    fit = fit_tensor(data, b, method)
    observed = np.cov(fit.tensor.T)
    close = pytest.approx(observed, abs=0.05 * observed.max())
    assert estimator.estimated_covariance(data, b, fit, method == "ols").mean(axis=0) == close
    if method != "ols":
        assert estimator.predicted_covariance(b, FIBRE, 1000, 1000 / 60) == close


def test_predicted_covariance_broadcasts():
    b = b_matrices("6v")
    both = estimator.predicted_covariance(b, np.array([FIBRE, FIBRE]), np.array([1.0, 2.0]), 0.1)
    assert both[0] == pytest.approx(4 * both[1], abs=0)


def test_residuals_give_back_the_noise():
    b = b_matrices("21c")
    data = noisy(b, 2000, SNR)
    fit = fit_tensor(data, b)
    difference, noise = TensorModel(b).residuals(data, fit)
    assert difference == pytest.approx(data - signal(b, fit.tensor, fit.s0[:, None]), abs=1e-4)
    assert typical(noise) == pytest.approx(1000 / SNR, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "b"),
    [
        ("wild", b_matrices("energy-30", references=1)),
        ("wild", b_matrices("energy-30", references=5)),
        ("repetition", b_matrices("6v", repeats=8)),
        ("repetition", b_matrices("15e", repeats=2)),
    ],
)
@pytest.mark.slow
def test_bootstrap_agrees_with_monte_carlo_within_15_percent(kind, b):
    many, data = fit_tensor(noisy(b, 10_000, SNR, seed=1), b), noisy(b, 300, SNR)
    errors = estimator.bootstrap_errors(data, b, fit_tensor(data, b), method="wls", kind=kind)
    for name in ("md", "ad", "rd", "fa"):
        assert typical(errors[f"{name}_sd"]) / many.maps[name].std() == pytest.approx(1, abs=0.15), name
    cone = np.quantile(np.arccos(np.abs(many.v1 @ TURN[:, 0])), 0.95)
    assert typical(errors["cone"]) / cone == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", estimator.BOOTSTRAPS)
def test_bootstrap_follows_its_seed_and_passes_over_bad_samples(kind):
    b = b_matrices("6v", repeats=4)
    data = noisy(b, 3, SNR)
    data[1, 3], data[2] = np.nan, 0
    fit = fit_tensor(data, b)
    first, again, other = (
        estimator.bootstrap_errors(data, b, fit, method="wls", kind=kind, samples=30, seed=seed)["fa_sd"]
        for seed in (1, 1, 2)
    )
    assert first.tolist() == again.tolist() != other.tolist()
    assert 0.005 < first[1] < 0.05
    assert first[2] == 0


@pytest.mark.parametrize(
    ("name", "message"), [("6v", "more than seven"), ("10f", "Volume 1 is not repeated")]
)
def test_bootstrap_needs_spare_data(name, message):
    b = b_matrices(name)
    with pytest.raises(InputError, match=message):
        estimator.bootstrap_errors(signal(b), b, fit_tensor(signal(b), b), method="wls", kind="repetition")
