"""Phantoms whose maps are NumPy arrays and NiBabel images."""

import nibabel
import numpy as np
import pytest
from samples import OBLIQUE, matrix, protocol, region

import seqsim
from seqsim.formats.phantom_file import load_phantom

SHAPE = (5, 4, 3)
TISSUE = {"t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": OBLIQUE}
PD = np.random.default_rng(0).uniform(0.5, 1, SHAPE)
TENSORS = PD[..., None] * OBLIQUE
AFFINE = np.array([[0, -2, 0, 11], [3, 0, 0, -7], [0, 0, 4, 5], [0, 0, 0, 1.0]])
IMAGE = nibabel.Nifti1Image(PD, AFFINE)


def loaded(top=None, **maps):
    return load_phantom({"maps": TISSUE | maps, **(top or {})}).maps


def assert_same(one, other):
    for name in ("centres", "size", "pd", "r2", "tensor"):
        assert getattr(one, name) == pytest.approx(getattr(other, name), rel=1e-6, abs=1e-18)


def test_an_array_gives_the_signal_of_the_same_region():
    pd = np.zeros((8, 6, 3))
    pd[:2, 3:, 1:] = 1
    box = region((8, 9, 4), center_mm=[-12, 4.5, 1])
    design = seqsim.design(protocol())
    expected = seqsim.simulate(design, {"voxel_mm": [4, 3, 2], "region": [box]}).signal
    found = seqsim.simulate(design, {"maps": TISSUE | {"pd": pd, "voxel_mm": [4, 3, 2]}}).signal
    assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()


def test_voxel_mm_at_the_top_serves_arrays_that_have_none_and_else_resamples():
    own = loaded(pd=PD, voxel_mm=np.array([2, 3, 4]))
    assert own.centres[[0, -1]] * 1e3 == pytest.approx(np.array([[-4, -4.5, -4], [4, 4.5, 4]]))
    assert_same(loaded({"voxel_mm": [2, 3, 4]}, pd=PD), own)
    finer = loaded({"voxel_mm": 1}, pd=PD, voxel_mm=[2, 3, 4])
    assert finer.pd == pytest.approx(np.kron(PD, np.ones((2, 3, 4))).ravel())
    moved = loaded(pd=PD, voxel_mm=[2, 3, 4], center_mm=[1, 2, 3])
    assert (moved.centres - own.centres) * 1e3 == pytest.approx(np.tile([1, 2, 3], (60, 1)))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"tensor_mm2_s": TENSORS}, TENSORS),
        ({"tensor_mm2_s": matrix(TENSORS), "tensor_order": "fsl"}, TENSORS),
        ({"tensor_mm2_s": TENSORS[..., [0, 3, 1, 4, 5, 2]], "tensor_order": "dipy"}, TENSORS),
        ({"tensor_mm2_s": PD * 1e-3}, PD[..., None] * [1e-3, 1e-3, 1e-3, 0, 0, 0]),
        ({"tensor_mm2_s": np.array(OBLIQUE), "pd": PD}, np.tile(OBLIQUE, (60, 1))),
    ],
)
def test_the_forms_of_a_tensor(keys, expected):
    assert loaded(voxel_mm=2, **keys).tensor * 1e6 == pytest.approx(expected.reshape(60, 6))


def test_images_arrays_and_files_mix_on_the_images_grid(tmp_path):
    IMAGE.to_filename(tmp_path / "pd.nii")
    nibabel.Nifti1Image(TENSORS, AFFINE).to_filename(tmp_path / "d.nii")
    files = loaded(pd=str(tmp_path / "pd.nii"), tensor_mm2_s=str(tmp_path / "d.nii"))
    assert files.centres[files.pd.argmax()] * 1e3 == pytest.approx(
        (AFFINE @ [*np.unravel_index(PD.argmax(), SHAPE), 1])[:3]
    )
    assert_same(loaded(pd=IMAGE, tensor_mm2_s=TENSORS), files)
    assert_same(loaded(pd=PD, tensor_mm2_s=tmp_path / "d.nii"), files)
    assert_same(loaded(pd=nibabel.MGHImage(PD.astype("f4"), AFFINE), tensor_mm2_s=TENSORS), files)


def test_compartments_share_one_voxel_size():
    tables = [TISSUE | {"pd": PD, "voxel_mm": 2}, TISSUE | {"pd": 1 - PD}]
    assert load_phantom({"maps": tables}).maps.pd.reshape(2, 60).sum(axis=0) == pytest.approx(1)
    tables[1]["voxel_mm"] = 3
    with pytest.raises(seqsim.InputError, match="their voxel_mm differ"):
        load_phantom({"maps": tables})


def test_masked_voxels_are_left_empty():
    with pytest.warns(seqsim.SeqsimWarning, match="voxels hold NaN"):
        assert len(loaded(pd=np.ma.masked_less(PD, 0.7), voxel_mm=2)) == (PD >= 0.7).sum()


def test_a_map_never_becomes_a_list():
    class NoList(np.ndarray):
        def tolist(self):
            pytest.fail("The array was turned into a list.")

    pd = PD.view(NoList)
    assert loaded(pd=pd, voxel_mm=2).pd == pytest.approx(PD.ravel())
    for misplaced in ({"maps": pd}, {"region": [region(pd=pd)]}):
        with pytest.raises(seqsim.InputError, match=r"table of keys|valid number, not 'the array'"):
            load_phantom(misplaced)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pd": PD, "voxel_mm": None}, "arrays need voxel_mm"),
        ({"pd": PD, "voxel_mm": 0.002}, "Is it in metres"),
        ({"pd": PD[..., 0]}, r"maps.pd: an array must have the shape \(X, Y, Z\), not \(5, 4\)"),
        ({"pd": TENSORS}, r"maps.pd: an array must have the shape \(X, Y, Z\)"),
        ({"pd": PD * 1j}, "real numbers, not complex128"),
        ({"pd": PD, "t2_ms": 80 * PD[1:]}, "maps.t2_ms and maps.pd lie on different grids"),
        ({"pd": IMAGE}, "images state their own"),
        ({"pd": IMAGE, "t2_ms": 80 * PD}, "Leave out maps.voxel_mm"),
        ({"pd": nibabel.Nifti1Image(PD, None)}, "maps.pd has no affine"),
        ({"t2_ms": 0.08 * PD}, "maps.t2_ms: the array, judged by its median.*in seconds"),
        ({"tensor_mm2_s": TENSORS * 1e-6}, "in m²/s"),
        ({"tensor_mm2_s": np.triu(matrix(TENSORS))}, "not symmetric"),
        ({"tensor_mm2_s": matrix(OBLIQUE), "pd": PD}, "One tensor for all voxels is six numbers"),
        ({}, "has no grid"),
    ],
)
def test_unusable_maps(keys, message):
    with pytest.raises(seqsim.InputError, match=message):
        loaded(**{"voxel_mm": 2} | keys)
