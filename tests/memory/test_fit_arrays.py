"""`seqsim.fit` on arrays and NiBabel images, and the axes of each mixture of inputs."""

from contextlib import nullcontext

import nibabel
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io import read_bvals_bvecs
from dipy.reconst.dti import TensorModel
from samples import OBLIQUE, matrix
from scipy.spatial.transform import Rotation

import seqsim

SCHEME = seqsim.scheme("10f", b_s_mm2=1000, b0_volumes=1)
BVAL, BVEC = SCHEME.b_s_mm2, SCHEME.directions
MATRICES = BVAL[:, None, None] * BVEC[:, :, None] * BVEC[:, None]
SIGNAL = 1000 * np.exp(-(MATRICES * matrix(OBLIQUE)).sum(axis=(1, 2)))
DATA = np.tile(SIGNAL, (2, 3, 4, 1))
PAIR = {"bval": BVAL, "bvec": BVEC}


def assert_tensors(result, shape=(2, 3, 4)):
    assert result["tensor"].shape == (*shape, 6)
    assert result["tensor"] == pytest.approx(np.tile(OBLIQUE, (*shape, 1)), abs=2e-9)


def test_arrays_give_dipys_tensors_and_an_image_gives_them_in_world_axes():
    path, *files = get_fnames(name="small_64D")
    image, (bval, bvec) = nibabel.load(path), read_bvals_bvecs(*files)
    data = np.asarray(image.dataobj)
    theirs = TensorModel(gradient_table(bval, bvecs=bvec), fit_method="WLS").fit(data).quadratic_form
    ours = seqsim.fit(data, bval=bval, bvec=bvec)
    good = ours["flags"] == 0
    assert good.sum() > 950
    assert np.abs(matrix(ours["tensor"]) - theirs)[good].max() < 1e-9
    axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    in_world = seqsim.fit(image, bval=bval, bvec=bvec.T)
    assert np.abs(matrix(in_world["tensor"]) - axes @ theirs @ axes.T)[good].max() < 1e-8


@pytest.mark.parametrize("handedness", [1, -1])
def test_every_mixture_with_an_oblique_image_gives_world_axes(tmp_path, handedness):
    axes = Rotation.from_rotvec([0.5, -0.9, 0.3]).as_matrix() * [1, handedness, 1]
    image = nibabel.Nifti1Image(DATA, nibabel.affines.from_matvec(axes * [2, 3, 4], [5, 6, 7]))
    in_voxel_axes = BVEC @ axes
    image.to_filename(path := tmp_path / "a.nii")
    np.savetxt(bval := tmp_path / "a.bval", BVAL[None])
    np.savetxt(bvec := tmp_path / "a.bvec", (in_voxel_axes * [-handedness, 1, 1]).T)
    np.savetxt(table := tmp_path / "a.b", np.c_[BVEC, BVAL])
    in_world = [{"bmatrix": MATRICES}, {"table": SCHEME}, {"table": table}]
    in_world.append({"table": seqsim.scheme(bvec, image=path)})
    for source in (image, path):
        for tables in (
            *in_world,
            {"bval": bval, "bvec": bvec},
            {"bval": BVAL, "bvec": bvec},
            {"table": bvec},
        ):
            assert_tensors(seqsim.fit(source, **tables))
        for b in (bval, BVAL):
            with pytest.warns(seqsim.SeqsimWarning, match="first axis") if handedness > 0 else nullcontext():
                assert_tensors(seqsim.fit(source, bval=b, bvec=in_voxel_axes))
        with pytest.raises(seqsim.InputError, match="read from FSL files without their image"):
            seqsim.fit(source, table=seqsim.scheme(bvec))
    assert_tensors(seqsim.fit(path, bval=BVAL))
    for tables in (*in_world, {"bval": bval, "bvec": BVEC}):
        assert_tensors(seqsim.fit(DATA, **tables))
    for tables in ({"bval": bval, "bvec": bvec}, {"bval": BVAL, "bvec": bvec}, {"table": bvec}):
        with pytest.raises(seqsim.InputError, match="depend on the image's affine"):
            seqsim.fit(DATA, **tables)


def test_lists_complex_data_and_masks():
    assert_tensors(seqsim.fit(DATA.tolist(), bval=tuple(BVAL), bvec=BVEC.T.tolist()))
    turned = DATA * np.exp(1j * np.arange(11))
    assert_tensors(seqsim.fit(turned, bval=BVAL[:, None], bvec=BVEC))
    inside = np.arange(24).reshape(2, 3, 4) % 5 == 0
    image, mask = (nibabel.Nifti1Image(a, np.diag([2.0, 2, 3, 1])) for a in (turned, inside.astype("u1")))
    for source in (image, DATA):
        for given in (mask, inside, inside.tolist()):
            assert np.array_equal(seqsim.fit(source, table=SCHEME, mask=given)["md"] > 0, inside)


@pytest.mark.parametrize("shape", [(), (5,), (4, 3)])
def test_maps_have_the_spatial_shape_of_the_data(shape):
    scale = np.linspace(0.8, 1.2, np.prod(shape, dtype=int)).reshape(*shape, 1)
    data, mask = 1000 * (SIGNAL / 1000) ** scale, np.ones(shape) if shape else None
    result = seqsim.fit(data, bmatrix=scale[..., None, None] * MATRICES, mask=mask, maps="all")
    assert_tensors(result, shape)
    assert result["residuals"].shape == data.shape
    assert ("li" in result.names) == (len(shape) == 2)
    assert result.to_dict()["median_md_mm2_s"] == pytest.approx(np.mean(OBLIQUE[:3]))


def test_a_long_list_of_voxels_is_saved(tmp_path):
    result = seqsim.fit(np.tile(SIGNAL, (33_000, 1)), **PAIR)
    result.save(tmp_path)
    saved = nibabel.load(tmp_path / "tensor.nii.gz")
    assert np.array_equal(saved.affine, np.eye(4))
    assert saved.dataobj[-1, 0, 0] == pytest.approx(OBLIQUE)
    assert result.to_dict()["bvec"] == "array"


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (DATA, {}, "Give bval with bvec"),
        (DATA, {"bvec": BVEC}, "Give bval with bvec"),
        (DATA, PAIR | {"table": SCHEME}, "not bval with bvec with table"),
        (DATA[None], PAIR, "up to three spatial axes"),
        (DATA.T, PAIR, "must lie along the last axis"),
        (DATA, PAIR | {"bval": BVAL[1:]}, "bval has 10 b-values, but bvec has 11 vectors"),
        (DATA, {"bval": BVEC, "bvec": BVAL}, "bval must be one row or one column"),
        (DATA, PAIR | {"bval": BVAL * 1e6}, "If that is in s/m²"),
        (DATA, PAIR | {"bvec": BVEC[:, :2]}, r"\(N, 3\) or \(3, N\)"),
        (DATA, PAIR | {"bvec": BVEC * 2}, "bvec, vector 2.*not a unit vector"),
        (DATA, {"bmatrix": BVEC}, "bmatrix must have the shape"),
        (DATA, {"bmatrix": np.triu(MATRICES)}, "not symmetric"),
        (DATA, {"bmatrix": np.tile(MATRICES, (5, 1, 1, 1))}, "do not match"),
        (DATA, {"table": seqsim.scheme("10f")}, "Make it with b_s_mm2"),
        (DATA, PAIR | {"mask": np.ones((2, 3))}, "The mask has the shape"),
        (DATA[0, 0], PAIR | {"maps": "li"}, "needs two spatial axes"),
        (nibabel.Nifti1Image(DATA, None), PAIR, "has no affine"),
        (nibabel.Nifti1Image(DATA[0], np.eye(4)), PAIR, "four axes"),
        (
            nibabel.Nifti1Image(DATA, np.eye(4)),
            {"table": SCHEME, "mask": nibabel.Nifti1Image(DATA[..., 0], np.diag([-1.0, 1, 1, 1]))},
            "another grid",
        ),
    ],
)
def test_unusable_input(data, keys, message):
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.fit(data, **keys)
