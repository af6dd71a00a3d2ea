"""Error propagation against closed forms and Monte Carlo, and Hasan's comparison of schemes."""

import math

import numpy as np
import pytest

from seqsim import schemes
from seqsim.core.tensors import outer
from seqsim.estimator import TensorMaps
from seqsim.planning import predicted_precision
from seqsim.planning.monte_carlo import measured_precision
from seqsim.planning.precision import FIBRES, fibre_tensors, first_order_precision

MD = 0.7e-9


def table(scheme, unweighted, repeats=1, b=1e9):
    return np.vstack([np.zeros((unweighted, 6)), *[b * outer(schemes.named(scheme))] * repeats])


def test_the_tissue_has_the_md_fa_and_axes_asked_for():
    maps = TensorMaps(fibre_tensors(FIBRES, MD, 0.6))
    assert maps["md"] == pytest.approx(MD, rel=1e-9, abs=0)
    assert maps["fa"] == pytest.approx(0.6)
    assert np.abs((maps["v1"] * FIBRES).sum(axis=1)) == pytest.approx(1)


def test_isotropic_md_has_the_variance_of_a_two_point_measurement():
    expected = math.sqrt(1 / 5 + math.exp(2 * 0.7) / 18) / (1e9 * 30)
    precision = predicted_precision(table("6v", 5, repeats=3), 30, MD, 0)
    assert precision.md == pytest.approx(expected, rel=1e-9, abs=0)
    assert precision.direction == math.inf


@pytest.mark.parametrize("b", [table("3x", 1, 3), table("21c", 0), np.zeros((7, 6))])
def test_b_matrices_that_give_no_tensor_have_no_precision(b):
    assert predicted_precision(b, 30) == (math.inf,) * 3


@pytest.mark.parametrize("snr", [20, 50])
@pytest.mark.parametrize("fa", [0.1, 0.2, 0.6, 0.8])
@pytest.mark.parametrize(("scheme", "unweighted"), [("6v", 1), ("6p", 1), ("31c", 3)])
@pytest.mark.slow
def test_prediction_is_within_a_tenth_of_monte_carlo(scheme, unweighted, fa, snr):
    b = table(scheme, unweighted)
    measured = measured_precision(b, snr, MD, fa).precision
    assert np.divide(predicted_precision(b, snr, MD, fa), measured) == pytest.approx(1, abs=0.1)


def test_weak_noise_gives_the_first_order():
    b = table("6p", 1)
    assert np.divide(
        predicted_precision(b, 3000, MD, 0.4), first_order_precision(b, 3000, MD, 0.4)
    ) == pytest.approx(1, abs=1e-3)


def test_averaged_magnitudes_keep_the_noise_floor_of_one_average():
    b = table("21c", 3, b=2e9)
    single, averaged = (measured_precision(b, 20, MD, 0.6, averages=count) for count in (1, 9))
    assert averaged.md_bias < -0.03 * MD < single.md_bias


@pytest.mark.slow
def test_hasans_schemes_at_equal_time():
    """55 images at SNR 40. The even sets beat ORTH and ODG, and nothing is gained past 24 directions."""
    counts = {"6x": 6, "6p": 6, "energy-6": 6, "energy-12": 12, "energy-24": 24, "energy-48": 48}
    orth, odg, me6, me12, me24, me48 = (
        np.array(measured_precision(table(name, 7, 48 // count), 40, MD, 0.6).precision)
        for name, count in counts.items()
    )
    for even in (me6, me12, me24):
        assert (even[1:] < odg[1:]).all()
        assert (even < orth).all()
    assert (me12[1:] < me6[1:]).all()
    assert me48 / me24 == pytest.approx(1, abs=0.02)
