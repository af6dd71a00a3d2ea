"""Distributions of tensors in a voxel, against closed forms."""

import numpy as np
import pytest
from engines.bench import spin_echo, timeline
from scipy.special import erf, hyp1f1

import seqsim
from seqsim.core.tensors import to_matrix
from seqsim.engines.sampling import voxels_for
from seqsim.formats.phantom_file import load_phantom
from seqsim.pathways.views import find_views

EVERYWHERE = np.array([[-1.0] * 3, [1.0] * 3])
AXIS = np.array([2, -3, 6]) / 7
ENCODED = np.random.default_rng(3).normal(size=(20, 3))
ENCODED /= np.linalg.norm(ENCODED, axis=1, keepdims=True)


def cube(**keys):
    region = {"shape": "box", "size_mm": 2, "t1_ms": np.inf, "t2_ms": np.inf} | keys
    return load_phantom({"voxel_mm": 2, "region": region})


def signals(phantom, b, delta):
    voxels = phantom.voxels(np.ones(3), EVERYWHERE, b=b)
    matrices = b * ((1 - delta) / 3 * np.eye(3) + delta * ENCODED[:, :, None] * ENCODED[:, None])
    return np.exp(-np.einsum("vij,nij->vn", matrices, to_matrix(voxels.tensor))) @ voxels.pd


def powder(b, delta, axial, radial):
    root = np.sqrt(complex(b * delta * (axial - radial)) + 1e-20)
    mean = (axial + 2 * radial) / 3
    return (np.exp(-b * mean + root**2 / 3) * np.sqrt(np.pi) / 2 * erf(root) / root).real


@pytest.mark.parametrize("delta", [1, 0, -0.5])
@pytest.mark.parametrize(("b", "radial"), [(1e9, 0.3), (2e9, 0), (10e9, 0)])
def test_fibres_in_all_directions_give_the_powder_average(b, radial, delta):
    phantom = cube(fibre_mm2_s=[2.2e-3, radial * 1e-3], dispersion=1)
    expected = powder(b, delta, 2.2e-9, radial * 1e-9)
    assert signals(phantom, b, delta) == pytest.approx(np.full(20, expected), rel=3e-3, abs=6e-5)


@pytest.mark.parametrize("odi", [0.002, 0.1, 0.6])
def test_dispersion_is_watsons(odi):
    kappa = 1 / np.tan(np.pi / 2 * odi)
    phantom = cube(fibre_mm2_s=[2e-3, 0], direction=list(AXIS), dispersion=odi)
    voxels = phantom.voxels(np.ones(3), EVERYWHERE, b=2e9)
    along = AXIS @ to_matrix(voxels.tensor) @ AXIS
    whole = hyp1f1(0.5, 1.5, kappa)
    assert along @ voxels.pd == pytest.approx(2e-9 * hyp1f1(1.5, 2.5, kappa) / 3 / whole, rel=1e-5)
    assert along**2 @ voxels.pd * 1e18 == pytest.approx(4 * hyp1f1(2.5, 3.5, kappa) / 5 / whole, rel=1e-5)
    assert np.exp(-2e9 * along) @ voxels.pd == pytest.approx(hyp1f1(0.5, 1.5, kappa - 4) / whole, rel=3e-3)


@pytest.mark.parametrize("b", [0.5e9, 4e9])
def test_a_spread_of_diffusivity_is_a_gamma_distribution(b):
    found = signals(cube(tensor_mm2_s=1e-3, diffusivity_spread=0.7), b, 0)
    assert found == pytest.approx(np.full(20, (1 + b * 1e-9 * 0.49) ** (-1 / 0.49)), rel=2e-3)


def test_the_engines_get_enough_directions_for_the_sequence(engine):
    blocks, b = spin_echo(AXIS * 8e6)
    played = timeline(*blocks)
    voxels = voxels_for(cube(fibre_mm2_s=[2.2e-3, 0], dispersion=1), played, find_views(played), np.eye(3))
    assert np.trace(b) > 4e9
    signal = engine.samples(blocks, voxels, 2**17)
    assert signal / 8 == pytest.approx([powder(np.trace(b), 1, 2.2e-9, 0)], rel=0.01)


def test_the_fewest_compartments_keep_the_covariance_of_the_tensors():
    voxels = cube(fibre_mm2_s=[1e-3, 0], dispersion=1, diffusivity_spread=0.5).voxels(np.ones(3), EVERYWHERE)
    tensors, eye = to_matrix(voxels.tensor) * 1e9, np.eye(3)
    pairs = sum(np.einsum(order, eye, eye) for order in ("ij,kl->ijkl", "ik,jl->ijkl", "il,jk->ijkl"))
    assert np.einsum("n,nij->ij", voxels.pd, tensors) == pytest.approx(eye / 3, abs=1e-6)
    squares = np.einsum("n,nij,nkl->ijkl", voxels.pd, tensors, tensors)
    assert squares == pytest.approx(1.25 * pairs / 15, abs=1e-6)


def test_helical_fibres_turn_through_the_wall():
    wall = {"shape": "arc", "size_mm": [60, 60, 2], "width_mm": 10, "helix_deg": [60, -40]}
    voxels = cube(**wall, fibre_mm2_s=[2e-3, 1e-3]).voxels(np.ones(3), EVERYWHERE)
    x, y, _ = voxels.centres.T * 1e3
    radius = np.hypot(x, y)
    angle = np.radians(60 - 10 * (radius - 20).clip(0, 10))
    fibre = np.c_[-y / radius * np.cos(angle), x / radius * np.cos(angle), np.sin(angle)]
    expected = np.eye(3) + fibre[:, :, None] * fibre[:, None]
    assert to_matrix(voxels.tensor) * 1e9 == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"tensor_mm2_s": 1e-3, "dispersion": 1}, "only with fibre_mm2_s"),
        ({"fibre_mm2_s": [2e-3, 0], "dispersion": 0.5}, "needs a direction"),
        ({"tensor_mm2_s": 1e-3, "diffusivity_spread": 3e-4}, "over the mean"),
        ({"tensor_mm2_s": 1e-3, "helix_deg": [60, -60]}, "only with an arc"),
    ],
)
def test_keys_that_would_do_nothing_are_refused(keys, cause):
    with pytest.raises(seqsim.InputError, match=cause):
        cube(**keys)
