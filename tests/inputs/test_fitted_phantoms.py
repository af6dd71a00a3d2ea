"""Phantoms from fitted maps hold each fibre in its true place and direction."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from estimator.exports import HANDS, REORDERINGS, RIGHT_HANDED, SHAPE, fsl_frame, image

import seqsim
from seqsim import InputError, SeqsimWarning
from seqsim.core.tensors import to_six
from seqsim.formats.phantom_file import load_phantom
from seqsim.schemes import named

RANDOM = np.random.default_rng(1)
INSIDE = RANDOM.random(SHAPE) > 0.3
S0 = RANDOM.uniform(500, 900, SHAPE) * INSIDE
FIBRES = RANDOM.normal(size=(*SHAPE, 3))
FIBRES /= np.linalg.norm(FIBRES, axis=-1, keepdims=True)
TENSORS = 0.3e-3 * np.eye(3) + 1.4e-3 * FIBRES[..., None] * FIBRES[..., None, :]
VECTORS, B = np.vstack([np.zeros(3), named("10f")]), np.r_[0, np.full(10, 1000.0)]
DATA = S0[..., None] * np.exp(-B * np.einsum("ni,...ij,nj->...n", VECTORS, TENSORS, VECTORS))
FIBRE_KEYS = {"fa": "out/dti_FA.nii", "md_mm2_s": "out/dti_MD.nii", "v1": "out/dti_V1.nii"}
TENSOR_KEYS = {"tensor_mm2_s": "out/dti_tensor.nii", "tensor_order": "fsl", "pd": "out/dti_S0.nii"}

pytestmark = pytest.mark.usefixtures("cli")
each_hand = pytest.mark.parametrize("affine", HANDS.values(), ids=HANDS)


def dtifit(affine, only=None, base="out/dti"):
    """DIPY's fit to FSL's vectors, under dtifit's names."""
    fit = TensorModel(gradient_table(B, bvecs=VECTORS @ fsl_frame(affine))).fit(DATA, mask=INSIDE)
    maps = {"FA": fit.fa, "MD": fit.md, "S0": S0, "tensor": fit.quadratic_form[..., *np.triu_indices(3)]}
    for n in range(3):
        maps |= {f"L{n + 1}": fit.evals[..., n], f"V{n + 1}": fit.evecs[..., n]}
    Path("out").mkdir(exist_ok=True)
    for name in only.split() if only else maps:
        image(maps[name], affine).to_filename(f"{base}_{name}.nii")


def load(**keys):
    return load_phantom({"maps": {"t1_ms": 900, "t2_ms": 70, **keys}}).maps


def assert_true(voxels, affine):
    """Returns the index of the map voxel in which each of the phantom's lies."""
    index = tuple(
        nibabel.affines.apply_affine(np.linalg.inv(affine), voxels.centres * 1e3).round().astype(int).T
    )
    assert set(zip(*index, strict=True)) == set(zip(*np.nonzero(INSIDE), strict=True))
    assert np.abs(voxels.tensor * 1e6 - to_six(TENSORS)[index]).max() < 1e-7
    return index


@each_hand
@pytest.mark.parametrize("files", ["tensor S0", "L1 L2 L3 V1 V2 V3", "FA MD V1"])
def test_a_folder_of_dtifit(affine, files):
    dtifit(affine, files)
    with pytest.warns(SeqsimWarning, match="T1 is taken as 830 ms"):
        voxels = load_phantom("out").maps
    index = assert_true(voxels, affine)
    expected = S0[index] if "S0" in files else np.ones(len(voxels))
    assert voxels.pd / voxels.pd.max() == pytest.approx(expected / expected.max())


@each_hand
def test_single_maps_of_dtifit(affine):
    dtifit(affine)
    assert_true(load(**FIBRE_KEYS), affine)
    assert_true(load(**TENSOR_KEYS, tensor_axes="fsl"), affine)
    nibabel.load("out/dti_S0.nii").as_reoriented(np.array(REORDERINGS[1])).to_filename("pd.nii")
    assert_true(load(**TENSOR_KEYS | {"pd": "pd.nii"}, tensor_axes="fsl"), affine)
    with pytest.warns(SeqsimWarning, match="only orders the elements.*tensor_axes"):
        assert load(**TENSOR_KEYS).tensor == pytest.approx(
            load(**TENSOR_KEYS, tensor_axes="world").tensor, abs=0
        )
    with pytest.warns(SeqsimWarning, match="tensor of 0"):
        load(**TENSOR_KEYS | {"pd": 1}, tensor_axes="fsl")


@each_hand
def test_vectors_of_unknown_origin(affine):
    dtifit(affine)
    image(FIBRES * 0.8, affine).to_filename("mrtrix_V1.nii")
    with pytest.warns(SeqsimWarning, match="taken in FSL's axes"):
        load(**FIBRE_KEYS | {"v1": "mrtrix_V1.nii"})
    assert_true(load(**FIBRE_KEYS | {"v1": "mrtrix_V1.nii"}, tensor_axes="world"), affine)
    assert_true(load(**FIBRE_KEYS | {"v1": FIBRES}), affine)
    along_voxels = image(FIBRES @ (affine[:3, :3] / [2, 3, 4]), affine)
    assert_true(load(**FIBRE_KEYS | {"v1": along_voxels}, tensor_axes="voxel"), affine)


@pytest.mark.parametrize(("hand", "order"), [("right", "fsl"), ("left", "dipy")])
def test_a_folder_of_our_own(monkeypatch, hand, order):
    monkeypatch.setattr("seqsim.api.fit.save_figure", lambda *_: None)
    affine, air = HANDS[hand], np.random.default_rng(0).rayleigh(5, DATA.shape) * ~INSIDE[..., None]
    bmatrix = B[:, None, None] * VECTORS[:, :, None] * VECTORS[:, None]
    seqsim.fit(image(DATA + air, affine), bmatrix=bmatrix).save("out", tensor_order=order)
    with pytest.warns(SeqsimWarning, match=f"{np.count_nonzero(~INSIDE)} dark voxels"):
        voxels = load(folder="out", pd=0.7)
    assert_true(voxels, affine)
    assert (voxels.pd, 1 / voxels.r2) == (pytest.approx(0.7), pytest.approx(0.07))
    pd = image(INSIDE, affine)
    assert_true(load(pd=pd, tensor_mm2_s="out/tensor.nii.gz", tensor_order=order), affine)
    assert_true(load(pd=pd, fa="out/fa.nii.gz", md_mm2_s="out/md.nii.gz", v1="out/v1.nii.gz"), affine)


def test_several_fits_and_a_built_ins_name():
    for base in ("out/a", "out/b"):
        dtifit(RIGHT_HANDED, "tensor", base)
    with pytest.raises(InputError, match="several fits: a, b"):
        load_phantom("out")
    assert_true(load(folder="out/b"), RIGHT_HANDED)
    Path("out").rename("water")
    assert load_phantom("water").regions


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fa": 0.5}, "md_mm2_s: is missing"),
        ({"pd": "out/dti_S0.nii"}, "tensor_mm2_s: is missing"),
        (FIBRE_KEYS | {"tensor_mm2_s": 1e-3}, "only one of"),
        (FIBRE_KEYS | {"fa": 8000 * INSIDE}, "median is 8000"),
        (FIBRE_KEYS | {"md_mm2_s": 0.8 * INSIDE}, "µm²/ms"),
        (FIBRE_KEYS | {"v1": "out/dti_FA.nii"}, "needs 3"),
        ({"tensor_mm2_s": TENSORS, "tensor_axes": "fsl", "voxel_mm": 2}, "an array has none"),
        ({"folder": "."}, "neither the fit.json"),
        ({"folder": "absent"}, "no such folder"),
    ],
)
def test_faults(keys, message):
    dtifit(RIGHT_HANDED, "FA MD V1 S0")
    with pytest.raises(InputError, match=message):
        load(**keys)


@pytest.mark.slow
def test_a_kurtosis_fit_gives_only_its_tensor_and_says_so():
    vectors = np.vstack([np.zeros(3), named("energy-20"), named("energy-20")])
    b = np.repeat([0.0, 1000, 2000], [1, 20, 20])
    data = S0[..., None] * np.exp(-b * np.einsum("ni,...ij,nj->...n", vectors, TENSORS, vectors))
    bmatrix = b[:, None, None] * vectors[:, :, None] * vectors[:, None]
    seqsim.fit(image(data, RIGHT_HANDED), bmatrix=bmatrix, model="dki", mask=INSIDE).save("kurtosis")
    with pytest.warns(SeqsimWarning, match="'dki', the phantom takes only the mean tensor"):
        load(folder="kurtosis")
