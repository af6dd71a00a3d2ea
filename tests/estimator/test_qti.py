"""QTI against DIPY and closed forms, and b-tensors as the input of every model."""

import json

import nibabel
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import qti
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.schemes import named

TURNS = Rotation.from_quat(np.random.default_rng(5).normal(size=(5, 4))).as_matrix()
SIZES = np.array([[2.0, 0.4, 0.1], [1.5, 0.2, 0.3], [0.9, 0.8, 0.1], [1.9, 1.1, 0.6], [0.7, 0.1, 0.2]]) * 1e-3
MIXTURE = TURNS * SIZES[:, None] @ TURNS.mT
STICKS = 2e-3 * TURNS[0].T[:, :, None] * TURNS[0].T[:, None]
NAMES = {1: "LTE", 0: "STE", -0.5: "PTE", 0.5: "CTE"}
SCALARS = ("md", "fa", "ufa", "v_md", "v_shear", "c_md", "c_mu", "c_c", "k_bulk", "k_shear", "k_mu")


def table(deltas=(1, 0), shells=(1000, 2000), scheme="21c", pairs=None):
    """The arguments of `fit` for every shape on every shell, or for `pairs` of them."""
    axes = named(scheme) @ TURNS[1] if isinstance(scheme, str) else np.array(scheme, float)
    pairs = pairs or [(b, delta) for b in shells for delta in deltas]
    bval, bdelta = np.vstack([[0, 1], np.repeat(pairs, len(axes), axis=0)]).T
    return {"bval": bval, "bdelta": bdelta, "bvec": np.vstack([np.zeros(3), *[axes] * len(pairs)])}


def gtab(rows):
    """DIPY makes the b-tensors from the names of their shapes."""
    shapes = np.array([NAMES[delta] for delta in rows["bdelta"]])
    return gradient_table(rows["bval"], bvecs=rows["bvec"], btens=shapes)


def cumulants(rows, tensors=MIXTURE):
    return qti.qti_signal(gtab(rows), tensors.mean(axis=0), qti.dtd_covariance(tensors), S0=800)


def exact(b, tensors=MIXTURE):
    return 800 * np.exp(-np.einsum("...ij,kij->...k", b, tensors)).mean(axis=-1)


def micro_fa(tensors):
    values = np.linalg.eigvalsh(tensors)
    return np.sqrt(1.5 * values.var(axis=1).mean() / (values**2).mean())


def noisy(signal, voxels=40, sigma=3):
    return signal + np.random.default_rng(0).normal(scale=sigma, size=(voxels, len(signal)))


def with_cross_terms(b, strength):
    """Imaging gradients with a b of strength² add to each waveform's q."""
    values, axes = np.linalg.eigh(b)
    q = axes * np.sqrt(values.clip(0))[:, None] @ axes.mT + strength * np.outer([0, 0.6, 0.8], TURNS[2, 0])
    return q @ q.mT


@pytest.mark.parametrize(
    ("deltas", "scheme"), [((1, 0), "21c"), ((1, -0.5), "21c"), ((-0.5, 0), "15e"), ((1, 0), "6v")]
)
def test_the_maps_of_a_mixture_without_symmetry(deltas, scheme):
    rows = table(deltas, scheme=scheme)
    result = seqsim.fit(cumulants(rows), **rows, model="qti")
    md, values = SIZES.mean(), np.linalg.eigvalsh(MIXTURE.mean(axis=0))
    micro = SIZES.var(axis=1).mean()
    expected = {"md": md, "ad": values[2], "ufa": micro_fa(MIXTURE), "op": np.sqrt(values.var() / micro)}
    expected |= {"k_bulk": 3 * SIZES.mean(axis=1).var() / md**2, "k_mu": 1.2 * micro / md**2, "s0": 800}
    assert {name: result[name].item() for name in expected} == pytest.approx(expected, rel=1e-5)
    assert result["flags"] == 0


def least_squares(design, signal, method):
    """DIPY's own solver inverts XᵀX, and so, with some builds of LAPACK, the rounding of a missing rank."""
    logs = np.log(signal)
    found = np.linalg.lstsq(design, logs.T)[0].T
    if method == "wls":
        weights = np.exp(found @ design.T)
        found = [np.linalg.lstsq(design * w[:, None], y * w)[0] for w, y in zip(weights, logs, strict=True)]
    return np.array(found)


@pytest.mark.parametrize("method", ["wls", "ols"])
@pytest.mark.parametrize("deltas", [(1, 0), (1, -0.5, 0)])
def test_noisy_voxels_agree_with_dipy(deltas, method):
    rows = table(deltas)
    signal = noisy(exact(gtab(rows).btens))
    ours = seqsim.fit(signal, **rows, model="qti", method=method)
    in_ms_um2 = gradient_table(rows["bval"], bvecs=rows["bvec"], btens=gtab(rows).btens / 1000)
    if len(deltas) == 2:
        with pytest.warns(UserWarning, match="= 23 < 28"):
            model = qti.QtiModel(in_ms_um2, fit_method=method.upper())
        theirs = qti.QtiFit(least_squares(model.X, signal, method))
    else:
        theirs = qti.QtiModel(in_ms_um2, fit_method=method.upper()).fit(signal)
    for name in SCALARS:
        unit = 1e-3 if name == "md" else 1e-6 if name.startswith("v_") else 1
        assert ours[name] / unit == pytest.approx(getattr(theirs, name), abs=1e-6), name


def test_the_covariance_is_given_only_where_it_is_determined(tmp_path):
    rows = table((1, -0.5))
    result = seqsim.fit(cumulants(rows), **rows, model="qti")
    flat = (MIXTURE - MIXTURE.mean(axis=0)).T
    result.write(tmp_path)
    elements = json.loads((tmp_path / "fit.json").read_text(encoding="utf-8"))["covariance_elements"]
    indices = [["xyz".index(axis) for axis in name] for name in elements]
    expected = [np.mean(flat[i, j] * flat[k, m]) for i, j, k, m in indices]
    assert result["covariance_tensor"] == pytest.approx(expected, abs=1e-13)
    rows = table()
    result = seqsim.fit(cumulants(rows), **rows, model="qti", maps="all")
    assert "covariance_tensor" not in result.names
    assert "23 of the 28" in result.to_dict()["notes"][0]
    with pytest.raises(seqsim.InputError, match="23 of the 28"):
        result["covariance_tensor"]


def test_cross_terms_do_not_raise_the_rank_or_the_noise():
    ideal = gtab(table()).btens
    b = with_cross_terms(ideal, 0.7)
    assert np.linalg.matrix_rank(qti.design_matrix(b / 1000)) > 23
    played, plain = (seqsim.fit(noisy(exact(x), 200), bmatrix=x, model="qti") for x in (b, ideal))
    assert "23 of the 28" in played.to_dict()["notes"][0]
    for name in ("ufa", "k_bulk"):
        assert played[name].std() == pytest.approx(plain[name].std(), rel=0.1)
        assert played[name].mean() == pytest.approx(plain[name].mean(), abs=0.005)
    with pytest.warns(seqsim.SeqsimWarning, match="may shift a kurtosis"):
        seqsim.fit(exact(b := with_cross_terms(ideal, 3.5)), bmatrix=b, model="qti")
    linear = with_cross_terms(gtab(table([1])).btens, 2)
    with pytest.raises(seqsim.InputError, match="all of these are linear"):
        seqsim.fit(exact(linear), bmatrix=linear, model="qti")


def test_three_perpendicular_sticks_have_no_fa_and_a_micro_fa_of_one():
    rows = table()
    result = seqsim.fit(cumulants(rows, STICKS), **rows, model="qti")
    values = [result[name].item() for name in ("fa", "op", "c_c", "k_bulk", "ufa", "k_mu", "flags")]
    assert values == pytest.approx([0, 0, 0, 0, 1, 2.4, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("highest", "ufa", "md", "k_mu", "k_bulk"),
    [(1000, 0.985, 0.99, 2.12, -0.1), (2000, 0.979, 0.957, 1.95, -0.25), (3000, 0.993, 0.904, 1.94, -0.47)],
)
def test_the_bias_of_the_series_for_sticks_is_as_the_manual_says(highest, ufa, md, k_mu, k_bulk):
    rows = table(shells=[highest / 2, highest])
    x = 2e-3 * rows["bval"]
    linear = np.exp(-x[:, None] * ((np.arange(2000) + 0.5) / 2000) ** 2).mean(axis=1)
    result = seqsim.fit(np.where(rows["bdelta"], linear, np.exp(-x / 3)), **rows, model="qti")
    found = [
        result["ufa"].item(),
        result["md"].item() / (2e-3 / 3),
        result["k_mu"].item(),
        result["k_bulk"].item(),
    ]
    assert found == pytest.approx([ufa, md, k_mu, k_bulk], abs=0.005)


@pytest.mark.parametrize(("tensors", "bound"), [(STICKS, 1), (np.eye(3)[None] * 8e-4, 0)])
def test_noise_beyond_the_range_of_micro_fa_is_clipped_and_flagged(tensors, bound):
    rows = table()
    result = seqsim.fit(noisy(cumulants(rows, tensors)), **rows, model="qti")
    outside = np.abs(result["c_mu"] - 0.5) > 0.5
    assert 5 < outside.sum() < 35
    assert (result["ufa"][outside] == bound).all()
    assert (result["flags"] == 16 * outside).all()


@pytest.mark.parametrize("method", ["wls", "nlls"])
def test_b_tensors_may_vary_over_the_image_and_lose_samples(method):
    rows = table()
    factors = np.array([0.9, 1, 1.15])
    signal = np.array([cumulants(rows | {"bval": rows["bval"] * factor}) for factor in factors])
    signal[0, [3, 30]], signal[2, rows["bdelta"] == 0] = np.nan, 0
    b = gtab(rows).btens * factors[:, None, None, None]
    result = seqsim.fit(signal, bmatrix=b, model="qti", method=method)
    assert result["ufa"] == pytest.approx([micro_fa(MIXTURE)] * 2 + [0])
    assert result["flags"].tolist() == [1, 0, 3]


def test_the_bootstrap_tells_the_scatter_of_micro_fa():
    rows = table(scheme="15e")
    result = seqsim.fit(noisy(cumulants(rows), 150), **rows, model="qti", bootstrap="wild", samples=20)
    assert np.sqrt(np.mean(result["ufa_sd"] ** 2)) == pytest.approx(result["ufa"].std(), rel=0.15)


@pytest.mark.parametrize(
    ("rows", "model", "message"),
    [
        (table([1]), "qti", "all of these are linear.*--bdelta.* 'dki'"),
        (table([-0.5]), "qti", "all of these are planar"),
        (table([0.5, -0.5]), "qti", "equally anisotropic"),
        (table(shells=[2000]), "qti", "three b-values"),
        (table(scheme="3x"), "qti", "too few to give the mean tensor"),
        (table(scheme="6x"), "qti", "depend on how the fibres lie"),
        (table(pairs=[(1000, 1), (2000, 0)]), "qti", "cannot tell the two variances"),
        (table(pairs=[(1000, 0), (2000, 0), (2000, 1)]), "qti", "at two b-values or more"),
        (table(pairs=[(1000, 1), (2000, 1), (2000, 0)]), "dki", "21 of these.*--exclude.* 'qti'"),
        (table([-0.5]), "dki", "only for linear encoding"),
        (table([0]), "tensor", "spherical, so they have none.* 'adc'"),
    ],
)
def test_refusals(rows, model, message):
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.fit(cumulants(rows), **rows, model=model)


def test_a_protocol_that_barely_gives_qti_is_warned_of():
    rows = table(pairs=[(1000, 1), (2000, 1), (400, 0)])
    with pytest.warns(seqsim.SeqsimWarning, match="times the noise"):
        seqsim.fit(cumulants(rows), **rows, model="qti")


def test_other_models_are_right_for_one_tensor_and_warn_of_several_shapes():
    six = MIXTURE[0][[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    planar, spherical, mixed = table([-0.5]), table([0]), table()
    signals = [exact(gtab(rows).btens, MIXTURE[:1]) for rows in (planar, spherical, mixed)]
    assert seqsim.fit(signals[0], **planar | {"bdelta": -0.5})["tensor"] == pytest.approx(six)
    spherical["bvec"] *= 0
    assert seqsim.fit(signals[1], **spherical, model="adc")["adc"] == pytest.approx(SIZES[0].mean())
    with pytest.warns(seqsim.SeqsimWarning, match="linear and spherical.* a blend.* 'qti'"):
        assert seqsim.fit(signals[2], **mixed)["tensor"] == pytest.approx(six)
    spheres = (
        with_cross_terms(gtab(table([0])).btens, 1) + np.diag([0, 3, 0]) * np.arange(43)[:, None, None] / 43
    )
    with pytest.raises(seqsim.InputError, match="spherical, so they have none"):
        seqsim.fit(signals[1], bmatrix=spheres)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bdelta": 2}, "value 1: a b-delta lies from"),
        ({"bdelta": [1, np.nan]}, "value 2: a b-delta"),
        ({"bdelta": [1, 0, 1]}, "85 volumes, but bdelta has 3"),
        ({"bdelta": np.eye(3)}, "one row or one column"),
        ({"bval": None, "bvec": None, "bmatrix": np.zeros((85, 6))}, "Leave out bdelta"),
        ({"bval": None, "bvec": None}, "no b-values of its own"),
    ],
)
def test_unusable_b_deltas(change, message):
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.fit(np.ones(85), **table() | change, model="qti")


def test_b_deltas_beside_the_files_are_found_and_follow_excluded_volumes(tmp_path):
    rows = table((1, -0.5, 0))
    image = np.tile(cumulants(rows), (2, 2, 1, 1))
    image[..., 5] = 1
    nibabel.save(nibabel.Nifti1Image(image, np.diag([-2.0, 2, 3, 1])), tmp_path / "dwi.nii")
    rows["bvec"][rows["bdelta"] == 0] = 0
    for name, values in rows.items():
        np.savetxt(tmp_path / f"dwi.{name}", np.atleast_2d(values.T))
    result = seqsim.fit(tmp_path / "dwi.nii", model="qti", exclude=5)
    assert result["ufa"] == pytest.approx(micro_fa(MIXTURE))
    assert result.to_dict()["left_out_volumes"] == [5]
    with pytest.warns(seqsim.SeqsimWarning) as caught:
        seqsim.scheme(tmp_path / "dwi.bvec")
    assert any("dwi.bdelta lies beside it" in str(warning.message) for warning in caught)
