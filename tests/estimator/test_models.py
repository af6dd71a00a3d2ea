"""ADC, IVIM and DKI, against closed forms, DIPY and SciPy."""

import json

import nibabel
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.schemes import named

TURN = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix()
FIBRE = TURN @ np.diag([1.6e-3, 0.5e-3, 0.3e-3]) @ TURN.T
LOW_AND_HIGH = [10, 20, 50, 100, 200, 400, 800]


def table(scheme, shells, references=1):
    directions = named(scheme) if isinstance(scheme, str) else np.array(scheme, float)
    bvec = np.vstack([np.zeros((references, 3)), *[directions] * len(shells)])
    return {"bval": np.r_[np.zeros(references), np.repeat(shells, len(directions))], "bvec": bvec}


def matrices(bval, bvec):
    return bval[:, None, None] * bvec[:, :, None] * bvec[:, None]


def decay(b, tensor=FIBRE):
    return np.exp(-np.einsum("...nij,...ij->...n", b, tensor))


def perfused(b, f=0.12, d_star=25e-3):
    return 900 * (f * decay(b, d_star * np.eye(3)) + (1 - f) * decay(b))


def crossing(b, voxels):
    turns = Rotation.from_quat(
        np.random.default_rng(1).normal(size=(2, voxels, 4)).reshape(-1, 4)
    ).as_matrix()
    one, other = (turns * [1.7e-3, 0.5e-3, 0.3e-3] @ turns.mT).reshape(2, voxels, 3, 3)
    return 600 * decay(b, one) + 400 * decay(b, 0.6 * other)


def with_noise(signal, voxels, sigma):
    return signal + np.random.default_rng(0).normal(scale=sigma, size=(voxels, signal.shape[-1]))


@pytest.mark.parametrize("method", ["wls", "ols", "nlls"])
@pytest.mark.parametrize("scheme", ["3x", "4t", "10f", [[1, 0, 0], [0, 1, 0], *[[0, 0, 1]] * 5]])
def test_the_adc_of_a_fibre_is_its_mean_diffusivity(scheme, method):
    rows = table(scheme, [300, 1000])
    result = seqsim.fit(700 * decay(matrices(**rows)), **rows, model="adc", method=method)
    assert result["adc"] == pytest.approx(0.8e-3)
    assert result["trace_weighted"] == pytest.approx(700 * np.exp(-0.8))
    assert result["computed_dwi"] == pytest.approx(700 * np.exp(-1.6))


def test_the_trace_weighted_image_is_the_geometric_mean_of_what_was_measured():
    rows = table("3x", [50, 800])
    signal = with_noise(perfused(matrices(**rows)), 5, 10)
    result = seqsim.fit(signal, **rows, model="adc", computed_b_s_mm2=1400)
    assert result["trace_weighted"] == pytest.approx(np.cbrt(signal[:, 4:].prod(axis=1)))
    assert result["computed_dwi"] == pytest.approx(result["s0"] * np.exp(-1400 * result["adc"]))


def test_a_lost_direction_is_flagged_and_never_gives_a_wrong_adc():
    rows = table("3x", [500, 1000])
    signal = np.tile(decay(matrices(**rows)), (4, 1))
    signal[1, 6], signal[2, [3, 6]] = np.nan, 0
    result = seqsim.fit(signal, **rows, model="adc", mask=np.array([1, 1, 1, 0]))
    assert result["flags"].tolist() == [0, 1, 3, 8]
    assert result["adc"] == pytest.approx([0.8e-3, 0.8e-3, 0, 0])


def test_a_trace_whose_cross_terms_make_up_a_tensor_is_warned_of():
    rows = table("3x", [100, 500, 1000])
    q = np.sqrt(rows["bval"])[:, None] * rows["bvec"] + [0.5, -0.7, 0.9]
    b = q[:, :, None] * q[:, None]
    with pytest.warns(seqsim.SeqsimWarning, match="barely give a tensor"):
        seqsim.fit(decay(b), bmatrix=b)


def test_one_direction_gives_the_diffusivity_along_it_and_says_so():
    rows = table([[0, 1, 0]], [1000])
    with pytest.warns(seqsim.SeqsimWarning, match="do not give the trace"):
        assert seqsim.fit(decay(matrices(**rows)), **rows, model="adc")["adc"] == pytest.approx(FIBRE[1, 1])


@pytest.mark.parametrize("method", ["wls", "ols", "nlls"])
def test_ivim_in_anisotropic_tissue(method):
    rows = table("3x", LOW_AND_HIGH)
    f, d_star = np.array([0.03, 0.12, 0.4, 0.2, 0]), np.array([60e-3, 25e-3, 7e-3, 0.15, 1])
    signal = [perfused(matrices(**rows), *pair) for pair in zip(f, d_star, strict=True)]
    result = seqsim.fit(np.array(signal), **rows, model="ivim", method=method)
    assert result["f"] == pytest.approx(f, abs=1e-6)
    assert result["d"] == pytest.approx(0.8e-3, rel=1e-5)
    assert result["d_star"][:4] == pytest.approx(d_star[:4], rel=1e-4)
    assert not result["flags"][:4].any()


def test_noisy_ivim_has_the_minimum_that_scipy_finds():
    bval = np.array([0.0, *LOW_AND_HIGH] * 2)

    def curve(s0, f, d, d_star):
        return s0 * (f * np.exp(-bval * d_star * 1e-3) + (1 - f) * np.exp(-bval * d * 1e-3))

    signal = with_noise(curve(1, 0.15, 1.1, 20), 12, 0.008)
    result = seqsim.fit(signal, bmatrix=bval[:, None, None] * np.eye(3) / 3, model="ivim", method="nlls")
    theirs = [least_squares(lambda p, s=s: curve(*p) - s, [1, 0.15, 1.1, 20], ftol=1e-14).x for s in signal]
    ours = np.column_stack([result["s0"], result["f"], 1e3 * result["d"], 1e3 * result["d_star"]])
    assert ours == pytest.approx(np.array(theirs), rel=1e-3)


@pytest.mark.parametrize("method", ["wls", "ols"])
def test_dki_agrees_with_dipy(method):
    rows = table("21c", [1000, 2000], 3)
    signal = with_noise(crossing(matrices(**rows), 60), 60, 5)
    ours = seqsim.fit(signal, **rows, model="dki", method=method)
    gradients = gradient_table(rows["bval"], bvecs=rows["bvec"])
    theirs = DiffusionKurtosisModel(gradients, fit_method=method.upper()).fit(signal)
    assert not ours["flags"].any()
    assert ours["kurtosis_tensor"] == pytest.approx(theirs.kt, abs=1e-6)
    assert ours["md"] == pytest.approx(theirs.md, rel=1e-6)
    assert ours["fa"] == pytest.approx(theirs.fa, abs=1e-6)
    assert ours["ak"] == pytest.approx(theirs.ak(), abs=1e-6)
    # DIPY takes eigenvalues within 2.5% of each other as equal, and its elliptic integrals are short series.
    apart = (theirs.evals[:, 1:] < 0.97 * theirs.evals[:, :2]).all(axis=1)
    assert ours["rk"][apart] == pytest.approx(theirs.rk()[apart], abs=1e-6)
    assert ours["mk"][apart] == pytest.approx(theirs.mk()[apart], abs=1e-4)


@pytest.mark.parametrize("method", ["wls", "nlls", "pairs"])
def test_equal_eigenvalues_need_no_care(method):
    rows = table(np.vstack([named("21c"), -named("21c")]), [1000, 2000])
    decayed = rows["bval"] * 1e-3
    result = seqsim.fit(np.exp(-decayed + decayed**2 * 0.9 / 6), **rows, model="dki", method=method)
    assert [result[name] for name in ("mk", "ak", "rk")] == pytest.approx([0.9] * 3, abs=1e-6)


def test_a_kurtosis_that_no_tissue_has_is_clipped_and_flagged():
    rows = table("21c", [1000, 2000])
    decayed = rows["bval"] * 1e-3
    result = seqsim.fit(np.exp(-decayed - decayed**2 / 6), **rows, model="dki")
    assert (result["mk"], result["flags"]) == (-3 / 7, 16)
    assert result.to_dict()["flagged_voxels"]["out_of_range"] == 1


def kurtotic(b):
    exponent = np.einsum("...nij,ij->...n", b, FIBRE)
    return 900 * np.exp(-exponent + 0.7 * exponent**2 / 6)


CASES = {
    "adc": (table("3x", [400, 1000], 2), lambda b: 900 * decay(b), "adc", 0.8e-3),
    "ivim": (table("3x", LOW_AND_HIGH, 2), perfused, "f", 0.12),
    "dki": (table("21c", [1000, 2000], 2), kurtotic, "mk", 0.7),
}


@pytest.mark.parametrize("model", CASES)
def test_b_matrices_may_vary_by_line_and_slice(model):
    rows, signal, name, value = CASES[model]
    crushers = np.random.default_rng(2).normal(scale=0.7, size=(1, 3, 2, 1, 3))
    q = np.sqrt(rows["bval"])[:, None] * rows["bvec"] + crushers * [0, 0, 1]
    b = q[..., None] * q[..., None, :] * np.array([0.9, 1, 1.1])[:, None, None, None, None]
    result = seqsim.fit(np.repeat(signal(b), 2, axis=0), bmatrix=b, model=model)
    # Three directions do not see the elements xz and yz, which the cross terms weight a little.
    assert result[name] == pytest.approx(np.full((2, 3, 2), value), rel=1e-6 if model == "dki" else 0.02)


@pytest.mark.parametrize("model", CASES)
def test_the_bootstrap_and_the_residuals_tell_the_noise(model):
    rows, signal, name, _ = CASES[model]
    noisy = with_noise(signal(matrices(**rows)), 200, 3)
    result = seqsim.fit(noisy, **rows, model=model, bootstrap="wild", samples=20)
    assert np.sqrt(np.mean(result[f"{name}_sd"] ** 2)) == pytest.approx(result[name].std(), rel=0.15)
    assert np.sqrt(np.mean(result["noise"] ** 2)) == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (table("3x", [1000]), {}, "at least six directions.* give the model 'adc'"),
        (table("3x", [1000], 0), {"model": "adc"}, "two b-values, and all are near 1000"),
        (table("21c", [1000]), {"model": "dki"}, "three b-values.* 0 and 1000.* 'tensor' or 'adc'"),
        (table("21c", [50, 1000]), {"model": "dki"}, "three b-values"),
        (table("10f", [1000, 2000, 3000]), {"model": "dki"}, "15 directions.* count as 10"),
        (table("21c", [1000, 2000]), {"model": "ivim"}, "two b-values below 180.* 'adc' or 'dki'"),
        (table("3x", LOW_AND_HIGH), {"model": "ivim", "method": "pairs"}, "does not apply to the model"),
        (table("6v", [1000]), {"model": "adc", "method": "seven"}, "does not apply to the model"),
        (table("6v", [1000]), {"computed_b_s_mm2": 2000}, "applies to the model 'adc'"),
        (table("6v", [1000]), {"model": "adc", "computed_b_s_mm2": 2}, "must be 10 to"),
        (
            table("6v", [1000]),
            {"model": "adc", "maps": "fa"},
            "belongs to the model 'tensor' or 'dki' or 'qti'",
        ),
        (table("3x", [1000]), {"model": "adc", "bootstrap": "wild"}, "more than 4 volumes"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.fit(decay(matrices(**rows)), **rows, **options)


@pytest.mark.slow
@pytest.mark.parametrize("model", CASES)
def test_the_command_writes_each_models_maps(cli, tmp_path, model):
    rows, signal, name, value = CASES[model]
    image = np.tile(signal(matrices(**rows)), (3, 4, 2, 1))
    image[0] = 0
    nibabel.save(nibabel.Nifti1Image(image, np.diag([-2.0, 2, 3, 1])), "dwi.nii")
    np.savetxt("dwi.bval", rows["bval"][None])
    np.savetxt("dwi.bvec", rows["bvec"].T)
    result = cli("fit", "dwi.nii", "--model", model, "--maps", "all", "residuals")
    assert result.status == 0, result.err
    fitted = nibabel.load(f"seqsim-fit/{name}.nii.gz").get_fdata()
    assert fitted[1:] == pytest.approx(value, rel=1e-4)
    assert not fitted[0].any()
    facts = json.loads((tmp_path / "seqsim-fit/fit.json").read_text(encoding="utf-8"))
    assert (facts["model"], facts["flagged_voxels"]["not_fitted"]) == (model, 8)
    assert cli("fit", "dwi.nii", "--model", model, "--tensor-order", "fsl").status == 2 * (model != "dki")


def test_low_b_values_without_a_direction_still_weight_an_ivim_fit():
    b = np.r_[0, np.repeat([10, 20, 40, 80, 150, 250, 500, 800.0], 3)]
    vectors = np.vstack([np.zeros(3), *[np.eye(3)] * 8]) * (b > 50)[:, None]
    fit = seqsim.fit(90 * np.exp(-b * 8e-4) + 10 * np.exp(-b * 0.02), bval=b, bvec=vectors, model="ivim")
    assert [fit[name].item() for name in ("f", "d", "d_star")] == pytest.approx([0.1, 8e-4, 0.02], rel=0.01)


def test_trace_images_give_an_adc_and_no_tensor():
    b = np.array([0, 500, 1000.0, 1500])
    keys = {"bval": b, "bvec": np.zeros((4, 3))}
    with pytest.warns(seqsim.SeqsimWarning, match="each is taken as trace-weighted"):
        assert seqsim.fit(70 * np.exp(-b * 8e-4), model="adc", **keys)["adc"].item() == pytest.approx(
            8e-4, rel=1e-4
        )
    with pytest.raises(seqsim.InputError, match="Trace images have none"):
        seqsim.fit(70 * np.exp(-b * 8e-4), **keys)


def test_an_array_of_three_volumes_is_read_by_rows():
    b, vectors = np.array([0, 500, 1000.0]), [[0, 0, 0], [0.6, 0.8, 0], [0.6, 0.8, 0]]
    with pytest.warns(seqsim.SeqsimWarning, match="do not give the trace"):
        fit = seqsim.fit(70 * np.exp(-b * 8e-4), bval=b, bvec=vectors, model="adc")
    assert fit["adc"].item() == pytest.approx(8e-4, rel=1e-4)


def test_the_warning_of_a_skewed_trace_bounds_its_error():
    fibre, skew = np.array([0, 1, 1]) / 2**0.5, np.radians(10)
    vectors = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, np.sin(skew), np.cos(skew)]])
    b = np.array([0, 1e3, 1e3, 1e3])
    with pytest.warns(seqsim.SeqsimWarning, match="only nearly give the trace") as caught:
        fit = seqsim.fit(
            np.exp(-b * (0.3e-3 + 1.4e-3 * (vectors @ fibre) ** 2)), bval=b, bvec=vectors, model="adc"
        )
    bound = int(str(caught[0].message).split("%")[0].split()[-1]) / 100
    assert 0.7 * bound < fit["adc"].item() / (2.3e-3 / 3) - 1 <= bound
