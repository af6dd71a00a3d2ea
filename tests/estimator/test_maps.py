"""Maps against LAPACK and DIPY, and the identities of Kingsley 2006, by his equation numbers."""

import numpy as np
import pytest
from dipy.reconst import dti
from estimator.synthetic import FIBRE, TURN
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from seqsim.core.tensors import to_matrix, to_six
from seqsim.estimator import MAPS, TensorMaps, contrast_to_noise, intervoxel, tensor_map
from seqsim.estimator.eigen import eigensystem

eigenvalues = st.tuples(*[st.floats(0.01, 3)] * 3)
turns = st.tuples(*[st.floats(-3, 3)] * 3).map(lambda vector: Rotation.from_rotvec(vector).as_matrix())
ORIENTED = ("tensor", "v1", "v2", "v3", "color_fa")


def tensor(values, turn=TURN):
    return to_six(turn @ np.diag(values) @ turn.T)


def near(value):
    return pytest.approx(value, abs=1e-7)


@given(
    st.tuples(*[st.sampled_from([0, -1, 1, 1 + 1e-9]) | st.floats(-3, 3).map(lambda x: round(x, 9))] * 3),
    turns,
)
def test_the_eigensystem_keeps_full_precision_where_values_meet(values, turn):
    six = tensor(values, turn)
    found, vectors = eigensystem(six)
    assert found == pytest.approx(np.linalg.eigvalsh(to_matrix(six))[::-1], abs=1e-13)
    assert vectors @ vectors.T == pytest.approx(np.eye(3), abs=1e-13)
    assert vectors.T * found @ vectors == pytest.approx(to_matrix(six), abs=1e-13)


@given(eigenvalues, turns)
def test_identities(values, turn):
    m = TensorMaps(tensor(values, turn))
    sra, fa, vf = m["sra"], m["fa"], m["vf"]
    assert fa**2 == near(1 - m["i2"] / m["i4"])  # Table 1
    assert sra**2 == near(1 - 3 * m["i2"] / m["i1"] ** 2)
    assert vf == near(1 - 27 * m["i3"] / m["i1"] ** 3)
    assert sra == near(fa / np.sqrt(3 - 2 * fa**2))  # 8
    assert m["ua_surf"] == near(1 - np.sqrt(1 - sra**2))  # 6
    assert vf == near(1 - (1 - m["ua_vol"]) ** 3)  # 9
    assert m["ua_vol_surf"] == near(1 - np.cbrt(1 - vf) / np.sqrt(1 - sra**2))  # 11
    assert m["aa"] == near(sra * m["md"])  # 40
    assert m["cl"] + m["cp"] + m["cs"] == near(1)  # 96
    assert (m["ra"], m["vr"], m["ca"]) == near((np.sqrt(2) * sra, 1 - vf, 1 - m["cs"]))
    low, middle, high = sorted(values)
    assert (m["l1_l2"], m["l1_l3"], m["l2_l3"]) == near((high / middle, high / low, middle / low))


@given(eigenvalues, turns)
def test_identities_in_two_dimensions(values, turn):
    m = TensorMaps(tensor(values, turn))
    low, high = np.linalg.eigvalsh(to_matrix(m.tensor)[:2, :2])
    assert m["fa_2d"] == near((high - low) / np.hypot(high, low))  # Table 3
    assert (m["sra_2d"], m["md_2d"]) == near(((high - low) / (high + low), (high + low) / 2))
    assert m["ua_2d"] == near(1 - np.sqrt(1 - m["sra_2d"] ** 2))  # 44
    assert m["vf_2d"] == near(m["sra_2d"] ** 2)  # 45


@given(st.floats(-0.49, 0.99))
def test_cylindrical_symmetry_and_its_derivatives(a):
    def cylinder(a):
        return TensorMaps(tensor([1 + 2 * a, 1 - a, 1 - a]))

    def slope(name):
        return (cylinder(abs(a) + 2e-7)[name] - cylinder(abs(a) + 1e-7)[name]) / 1e-7

    m = cylinder(a)
    assert (m["sra"], m["vf"], m["ca"]) == near((abs(a), 3 * a**2 - 2 * a**3, max(a, -2 * a)))  # 16, 20
    assert slope("fa") == pytest.approx(np.sqrt(3 / (2 * a**2 + 1) ** 3), abs=1e-5)  # 36, and 27 mended
    assert slope("gv") == pytest.approx(259.57 * a**2 * np.exp(-8 * abs(a)), abs=1e-5)  # 28


@pytest.mark.slow
@given(eigenvalues, eigenvalues, turns)
def test_scalar_maps_do_not_change_under_rotation(values, others, turn):
    image = to_matrix(np.array([[tensor(values), tensor(others)], [FIBRE * 1e9, tensor(others, np.eye(3))]]))
    spin = Rotation.from_rotvec([0, 0, turn[0, 1] * 3]).as_matrix()
    before, turned, spun = (TensorMaps(to_six(r @ image @ r.T)) for r in (np.eye(3), turn, spin))
    for name in MAPS.keys() - ORIENTED:
        assert (spun if name.endswith("_2d") else turned)[name] == near(before[name]), name


def test_maps_equal_dipys():
    values = -np.sort(-np.random.default_rng(0).uniform(0.1, 3, (50, 3)))
    m = TensorMaps(np.array([tensor(row) for row in values]))
    theirs = {"fa": dti.fractional_anisotropy, "md": dti.mean_diffusivity, "ad": dti.axial_diffusivity}
    theirs |= {"rd": dti.radial_diffusivity, "cl": dti.linearity, "cp": dti.planarity, "cs": dti.sphericity}
    for name, function in theirs.items():
        assert m[name] == near(function(values)), name
    for column, name in enumerate(["v1", "v2", "v3"]):
        assert np.abs(m[name] @ TURN[:, column]) == near(1)


@pytest.mark.parametrize("suffix", ["", "_2d"])
def test_neighbour_indices_of_a_uniform_patch(suffix):
    image = np.zeros((4, 4, 1, 6))
    image[:3, :2] = FIBRE
    m = TensorMaps(image)
    fa = m[f"fa{suffix}"]
    assert m[f"li{suffix}"] == near((fa + fa**2) / 2)  # 67
    assert m[f"dfa{suffix}"] == near(fa)
    assert m[f"dsra{suffix}"] == near(m[f"sra{suffix}"])


def test_the_lattice_index_by_hand():
    along, across = np.diag([4.0, 1, 1]), np.diag([1.0, 4, 1])
    assert intervoxel.lattice_element(along, np.diag([3.0, 2, 1])) == near(
        np.sqrt(3 / 8 * 3 / 15) + 3 / 4 * 3 / np.sqrt(18 * 14)  # 66
    )
    image = np.array([[along, across], [across, along]])
    alike = (np.sqrt(0.5) + 0.5) / 2
    assert tensor_map(to_six(image), "li") == near(alike * np.sqrt(0.5) / (2 + np.sqrt(0.5)))


def test_zero_and_indefinite_tensors_give_finite_maps_in_range():
    m = TensorMaps(np.array([[np.zeros(6), tensor([1, -0.2, -0.3])], [tensor([-1, -1, -2]), FIBRE]]))
    for name, entry in MAPS.items():
        assert np.isfinite(m[name]).all(), name
        assert not m[name][0, 0].any(), name
        if not entry.power and name not in (*ORIENTED, "ra", "l1_l2", "l1_l3", "l2_l3"):
            assert ((m[name] >= 0) & (m[name] < 1.001)).all(), name


def test_contrast_to_noise_by_hand():
    first = np.arange(6) < 3
    assert contrast_to_noise(np.array([-3.0, 0, 3, 6, 10, 14]), first, ~first) == near(2)
