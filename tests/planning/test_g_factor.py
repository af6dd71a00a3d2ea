"""The expected g-factor against closed forms and a helmet's, and its place in the predicted SNR."""

import numpy as np
import pytest
from samples import protocol

import seqsim
from seqsim.formats.protocol_file import load_protocol
from seqsim.planning.g_factor import expected_g_factor, g_factors
from seqsim.planning.snr import relaxed_snr


def expected(coils, acceleration, fov_mm=220):
    content = protocol(scanner={"coils": coils}, geometry={"fov_mm": fov_mm})
    return expected_g_factor(load_protocol(content).protocol, acceleration)


def test_two_points_whose_sensitivities_differ_by_an_angle():
    """g is 1 / sin of it, whatever their sizes and phases, and 1 if either is known to be empty."""
    maps = np.array([[[2, 3j * np.cos(0.4)], [0, 3j * np.sin(0.4)]]] * 2)
    inside = np.array([[True, True], [False, True]])
    assert g_factors(maps, inside) == pytest.approx([1 / np.sin(0.4)] * 2 + [1])


@pytest.mark.parametrize(
    ("coils", "acceleration", "helmet"), [(1, 1, 1), (8, 2, 1.06), (8, 3, 1.49), (32, 2, 1.01), (32, 3, 1.13)]
)
def test_a_head_has_a_helmets_g_factor(coils, acceleration, helmet):
    """The helmet's are for a head of 190 mm in 220 mm. This head of 200 mm fills the same share."""
    assert expected(coils, acceleration, 220 * 200 / 190) == pytest.approx(helmet, rel=0.05)


@pytest.mark.parametrize(("coils", "helmet"), [(8, 1.21), (32, 1.04)])
def test_three_bands_have_a_helmets_g_factor_if_they_are_shifted(coils, helmet):
    """They lie 48 mm apart and move by FOV/3. Without a shift the helmet has 4.62 and 1.77."""
    stack = {"fov_mm": 220 * 200 / 190, "slices": 36}
    bands = load_protocol(
        protocol(scanner={"coils": coils}, geometry=stack, readout={"multiband": 3})
    ).protocol
    assert expected_g_factor(bands, 1, 3) == pytest.approx(helmet, rel=0.05)
    assert expected_g_factor(bands, 1, 1) > 1.3 * helmet


def test_the_head_shrinks_into_a_small_field_of_view_and_does_not_fold_in_a_large_one():
    assert expected(8, 3, 20) == pytest.approx(expected(8, 3, 200), rel=1e-4)
    assert expected(8, 2, 420) == pytest.approx(1)


@pytest.mark.slow
def test_optimize_counts_it_and_warns_where_it_is_large():
    content = protocol(
        scanner={"coils": 4}, geometry={"fov_mm": 220, "matrix": 16}, readout={"acceleration": 3}
    )
    with pytest.warns(seqsim.SeqsimWarning, match="4 coils give a g-factor of"):
        optimum = seqsim.optimize(content)
    g_factor, given = optimum.to_dict()["g_factor"], optimum._given
    assert g_factor == expected(4, 3)
    assert given.problem.relaxed_snr == pytest.approx(relaxed_snr(given.plan.solution, 1) / g_factor)
