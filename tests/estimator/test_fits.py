"""Each method against a formula or another solver."""

import numpy as np
import pytest
from estimator.synthetic import FIBRE, b_matrices, noisy, signal
from scipy.optimize import least_squares

from seqsim.core.errors import InputError
from seqsim.core.tensors import outer, to_matrix, to_six
from seqsim.estimator import Flag, direct_maps, fit_tensor, tensor_map
from seqsim.schemes import named

IMAGING = np.array([3e6, 1e6, 8e6, 0, 2e6, 0])


@pytest.mark.parametrize("method", ["wls", "ols", "nlls", "seven", "pairs"])
def test_no_method_needs_a_true_b0(method):
    b = b_matrices("6v", repeats=2 if method == "pairs" else 1) + 20 * IMAGING
    fit = fit_tensor(signal(b), b, method)
    assert fit.tensor == pytest.approx(FIBRE, abs=1e-15)
    assert (fit.s0, fit.flags) == pytest.approx((1000, 0))


@pytest.mark.parametrize("method", ["wls", "ols", "nlls", "pairs"])
def test_b_that_varies_from_line_to_line(method):
    b = b_matrices("6p", repeats=2) * np.linspace(0.8, 1.2, 5).reshape(1, 5, 1, 1, 1) + IMAGING
    tensors = FIBRE * np.random.default_rng(0).uniform(0.5, 1.5, (3, 5, 2, 1))
    fit = fit_tensor(np.asfortranarray(signal(b, tensors)), b, method)
    assert fit.tensor == pytest.approx(tensors, abs=1e-15)


def test_seven_images_equal_the_formulas_of_basser_and_pierpaoli():
    rows = np.array([[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 1, 0], [-1, 1, 0]]) / np.sqrt(2)
    b = b_matrices(rows, 9e8)
    images = noisy(b, 1, 20)[0]
    xx, yy, zz = [-1, -1, 1, 1, -1, -1], [1, 1, -1, -1, -1, -1], [-1, -1, -1, -1, 1, 1]
    signs = np.array([xx, yy, zz, [0, 0, 0, 0, -1, 1], [-1, 1, 0, 0, 0, 0], [0, 0, -1, 1, 0, 0]])
    expected = signs @ np.log(images[1:] / images[0]) / (4 * 4.5e8)
    assert fit_tensor(images, b, "seven").tensor == pytest.approx(expected, abs=1e-20)


def test_pairs_cancel_cross_terms_that_the_table_omits():
    directions = np.vstack([named("10f"), -named("10f")])
    nominal = b_matrices(directions)
    played = nominal + IMAGING
    played[1:] += 2 * outer(directions, np.array([2e7, 0, 6e7]))
    assert fit_tensor(signal(played), nominal, "pairs").tensor == pytest.approx(FIBRE, abs=1e-18)
    assert np.abs(fit_tensor(signal(played)[:11], nominal[:11]).tensor - FIBRE).max() > 1e-11


@pytest.mark.parametrize("tensor", [FIBRE, np.array([1.8e-9, 1e-11, 1e-11, 0, 0, 0])])
def test_the_nonlinear_fit_reaches_scipys_minimum_and_stays_definite(tensor):
    b = b_matrices("15e")
    data = noisy(b, 25, 12, tensor)
    fit = fit_tensor(data, b, "nlls")
    assert (np.linalg.eigvalsh(to_matrix(fit.tensor.astype(np.float32))) > 0).all()
    for measured, found, s0 in zip(data, fit.tensor, fit.s0, strict=True):

        def error(x, measured=measured):
            root = to_matrix(x[:6])
            return signal(b, to_six(root @ root) * 1e-9, 1000 * x[6]) - measured

        least = 2 * least_squares(error, [1, 0.5, 0.5, 0, 0, 0, 1], method="lm").cost
        assert ((signal(b, found, s0) - measured) ** 2).sum() == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("method", ["wls", "ols", "nlls"])
def test_bad_samples_are_left_out_and_flagged(method):
    b = b_matrices("15e")
    data = np.tile(signal(b), (9, 1))
    data[range(4), range(1, 5)] = 0, -5, np.nan, np.inf
    data[4], data[5, 6:], data[6, 0] = 0, np.nan, 0
    fit = fit_tensor(data, b, method, mask=np.arange(9) < 8)
    lost = Flag.BAD_SAMPLE | Flag.NOT_FITTED
    assert fit.flags.tolist() == [Flag.BAD_SAMPLE] * 4 + [lost] * 3 + [0, Flag.OUTSIDE_MASK]
    assert fit.tensor == pytest.approx(FIBRE * np.array([1, 1, 1, 1, 0, 0, 0, 1, 0])[:, None], abs=1e-15)
    assert not fit.v1[4:7].any()


@pytest.mark.parametrize("method", ["wls", "ols", "nlls", "pairs"])
def test_wild_values_stop_nothing(method):
    b, random = b_matrices("6v", repeats=2), np.random.default_rng(0)
    data = 10 ** (random.uniform(-1, 1, (300, 14)) * random.choice([1, 5, 38], (300, 1)))
    fit = fit_tensor(data * random.choice([1, 1, 1, 1, 1, 1, 0, -1, np.nan], data.shape), b, method)
    assert np.isfinite(fit.tensor).all()
    assert ((fit.fa >= 0) & (fit.fa <= 1)).all()
    assert not fit_tensor(data, b, method, mask=np.zeros(300, bool)).tensor.any()


def test_the_flag_for_indefinite_tensors_equals_lapack():
    b = b_matrices("6v")
    fit = fit_tensor(noisy(b, 500, 4), b)
    indefinite = np.linalg.eigvalsh(to_matrix(fit.tensor))[:, 0] <= 0
    assert 50 < indefinite.sum() < 450
    assert np.array_equal(fit.flags == Flag.NOT_POSITIVE_DEFINITE, indefinite)


@pytest.mark.parametrize("name", ["6v", "10f", "15e", "21c"])
def test_direct_maps_equal_those_of_the_tensor(name):
    b = b_matrices(name) + IMAGING
    data = noisy(b, 20, 40) if name == "6v" else signal(b)
    tensor = fit_tensor(data, b).tensor
    for key, image in direct_maps(data, b).items():
        assert image == pytest.approx(tensor_map(tensor, key.removesuffix("_direct")), rel=1e-8, abs=0)


def test_direct_maps_refuse_other_directions():
    with pytest.raises(InputError, match="as uniform as an icosahedron"):
        direct_maps(np.ones(7), b_matrices("6p"))


@pytest.mark.parametrize(
    ("b", "method", "message"),
    [
        (b_matrices("4t"), "wls", "at least seven volumes"),
        (b_matrices("4t", repeats=2), "wls", "fewer than six of them are independent"),
        (b_matrices("21c", references=0), "wls", "too alike"),
        (b_matrices("21c"), "seven", "exactly seven volumes, not 22"),
        (b_matrices("21c"), "pairs", "volume 2 has no opposite"),
        (b_matrices("21c"), "wsl", "Did you mean 'wls'"),
    ],
)
def test_refusals(b, method, message):
    with pytest.raises(InputError, match=message):
        fit_tensor(signal(b), b, method)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_a_large_image_is_fitted_as_lapack_does_and_flagged_as_a_small_one(dtype, monkeypatch):
    random, b = np.random.default_rng(5), b_matrices("energy-30") + IMAGING
    data = signal(b) * random.uniform(0.01, 20, (333, 1)) * random.uniform(0.7, 1.3, (333, len(b))) + 1
    data = (data * (10.0 ** random.integers(-30, 30, (333, 1)) if dtype is np.float64 else 1)).astype(dtype)
    data[0, 3], data[1, 7], data[2] = 0, -4, 0
    data[3:5, 9] = 0 if dtype is np.int16 else (np.nan, np.inf)
    mask = np.arange(333) != 5
    small = fit_tensor(data, b, mask=mask)
    monkeypatch.setattr("seqsim.estimator.fit._BULK", 0)
    large = fit_tensor(data, b, mask=mask)
    assert large.flags.tolist() == small.flags.tolist()
    assert large.tensor[:6] == pytest.approx(small.tensor[:6], abs=1e-20)
    design = np.c_[-b * [1, 1, 1, 2, 2, 2] * 1e-9, np.ones(len(b))]
    for voxel in range(6, 333):
        log = np.log(data[voxel].astype(float))
        root = np.exp(design @ np.linalg.lstsq(design, log)[0] - log.max())
        expected = np.linalg.lstsq(design * root[:, None], log * root)[0]
        assert large.tensor[voxel] == pytest.approx(expected[:6] * 1e-9, abs=1e-19)
        assert large.s0[voxel] == pytest.approx(np.exp(expected[6]), rel=1e-10, abs=0)
