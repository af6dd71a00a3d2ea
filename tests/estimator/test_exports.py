"""`fit` on what scanners and other programs export: derived volumes, scaled vectors and reordered grids."""

import json
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
from estimator.exports import HANDS, LEFT_HANDED, REORDERINGS, RIGHT_HANDED, SHAPE, fsl_frame, image
from estimator.synthetic import FIBRE, b_matrices, signal

import seqsim
from seqsim import InputError, SeqsimWarning
from seqsim.schemes import named

VECTORS = np.vstack([np.zeros(3), named("10f")])
B = b_matrices("10f")
SIGNAL = signal(B)
TRACE = np.exp(np.log(SIGNAL[1:]).mean())
TENSOR = pytest.approx(np.broadcast_to(FIBRE * 1e6, (*SHAPE, 6)), abs=1e-8)

pytestmark = pytest.mark.usefixtures("cli")


def export(values=SIGNAL, vectors=VECTORS, b=None, affine=LEFT_HANDED, axes=()):
    image(np.broadcast_to(values, (*SHAPE, *axes, len(values))), affine).to_filename("dwi.nii")
    np.savetxt("dwi.bvec", (vectors @ fsl_frame(affine)).T)
    np.savetxt("dwi.bval", [np.r_[0, np.full(len(vectors) - 1, 1000)] if b is None else b])
    return "dwi.nii"


@pytest.mark.parametrize(("at", "mark"), [(11, 0), (4, np.nan)])
@pytest.mark.parametrize("scaling", [False, True])
def test_a_trace_image_is_left_out(at, mark, scaling):
    file = export(np.insert(SIGNAL, at, TRACE), np.insert(VECTORS, at, mark, axis=0))
    with pytest.warns(SeqsimWarning, match=rf"left out volume {at + 1} \(index {at}\)"):
        result = seqsim.fit(file, bvalue_scaling=scaling)
    assert result["tensor"] == TENSOR
    assert result.to_dict()["left_out_volumes"] == [at]


def test_an_image_that_the_table_does_not_list(cli):
    file = export(np.r_[SIGNAL, 3.0])
    assert "--exclude" in cli("fit", file).err
    assert cli("fit", file, "--exclude", "-1").status == 0
    assert nibabel.load("seqsim-fit/tensor.nii.gz").get_fdata() == TENSOR
    assert json.loads(Path("seqsim-fit/fit.json").read_text())["left_out_volumes"] == [11]
    with pytest.raises(InputError, match="no index 12"):
        seqsim.fit(file, exclude=12)


def test_excluded_rows_are_not_judged():
    file = export(np.insert(SIGNAL, 2, TRACE), np.insert(VECTORS, 2, -1, axis=0))
    with pytest.raises(InputError, match=r"column 3.*not a unit vector"):
        seqsim.fit(file, exclude=0)
    assert seqsim.fit(file, exclude=[2])["tensor"] == TENSOR


def test_a_derived_image_that_is_listed_as_unweighted():
    file = export(np.r_[SIGNAL, TRACE], np.vstack([VECTORS, np.zeros(3)]), np.r_[0, [1000] * 10, 0])
    with pytest.warns(SeqsimWarning, match="unweighted volume 12.*--exclude"):
        seqsim.fit(file)


@pytest.mark.parametrize("hand", HANDS)
def test_shells_in_the_length_and_zero_vectors(hand):
    vectors = VECTORS * np.resize([1, 0.5, 0.8], (11, 1))
    file = export(signal(b_matrices(vectors, 2e9, 0)), vectors, np.full(11, 2000), HANDS[hand])
    with pytest.raises(InputError, match="bvalue-scaling"):
        seqsim.fit(file)
    assert seqsim.fit(file, bvalue_scaling=True)["tensor"] == TENSOR


def test_zero_vectors_that_are_the_only_references():
    with pytest.raises(InputError, match=r"no other volume is unweighted.*bvalue-scaling"):
        seqsim.fit(export(b=np.full(11, 1000)))


def test_volumes_along_the_fifth_axis():
    assert seqsim.fit(export(axes=[1]))["tensor"] == TENSOR


@pytest.mark.parametrize(
    ("qform", "cause"),
    [(RIGHT_HANDED, "mirror"), (np.diag([-2, 3, 4, 1]), "axes"), (LEFT_HANDED + np.eye(4, k=3), "shifted")],
)
def test_a_qform_that_differs(qform, cause):
    scan = nibabel.load(export(), mmap=False)
    scan.set_qform(LEFT_HANDED, 1)
    seqsim.fit(scan, bval="dwi.bval", bvec="dwi.bvec")
    scan.set_qform(qform, 1)
    scan.to_filename("dwi.nii")
    with pytest.warns(SeqsimWarning, match=f"qform and sform differ.*{cause}"):
        assert seqsim.fit("dwi.nii")["tensor"] == TENSOR


@pytest.mark.parametrize("order", REORDERINGS)
def test_masks_and_b_matrices_in_another_order(order):
    random = np.random.default_rng(0)
    inside, scale = random.random(SHAPE) > 0.5, random.uniform(0.8, 1.2, (5, 1, 3, 1, 1))
    image(np.broadcast_to(signal(B * scale), (*SHAPE, 11)), RIGHT_HANDED).to_filename("dwi.nii")
    image(B * scale / 1e6, RIGHT_HANDED).as_reoriented(np.array(order)).to_filename("dwi_bmatrix.nii.gz")
    result = seqsim.fit("dwi.nii", mask=image(inside, RIGHT_HANDED).as_reoriented(np.array(order)))
    assert result["md"] == pytest.approx(0.8e-3 * inside, abs=1e-8)
    with pytest.raises(InputError, match="another grid"):
        seqsim.fit("dwi.nii", mask=image(inside, RIGHT_HANDED @ np.diag([-1, 1, 1, 1])))


def test_only_maps_of_our_own_images_are_reversed(monkeypatch):
    monkeypatch.setattr("seqsim.api.fit.save_figure", lambda *_: None)
    data = np.random.default_rng(0).uniform(1, 2, (*SHAPE, 1)) * SIGNAL
    members = {"data": data, "affine": RIGHT_HANDED, "b_matrices_s_mm2": B / 1e6}
    ours = object.__new__(type("Made", (seqsim.Images,), members))
    for images, order in ((ours, REORDERINGS[0]), (SimpleNamespace(**members), [[0, 1], [1, 1], [2, 1]])):
        result = seqsim.fit(images)
        assert result["s0"] == pytest.approx(data[..., 0])
        assert result.affine == pytest.approx(RIGHT_HANDED)
        result.write(".")
        for name in ("s0", "tensor", "v1"):
            expected = image(result[name], RIGHT_HANDED).as_reoriented(np.array(order))
            written = nibabel.load(f"{name}.nii.gz")
            assert written.get_fdata() == pytest.approx(expected.get_fdata())
            assert written.affine == pytest.approx(expected.affine, abs=1e-5)
