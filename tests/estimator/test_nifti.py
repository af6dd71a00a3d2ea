"""NIfTI images: what is written, and what damaged ones give."""

import contextlib
import gzip
import warnings

import nibabel
import numpy as np
import pytest

from seqsim.core.errors import InputError, SeqsimError, SeqsimWarning
from seqsim.formats.nifti import read_image, write_image

AFFINE = np.array([[0, -2, 0, 10], [1.5, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])
DATA = np.arange(24, dtype=np.int16).reshape(2, 3, 4)


def test_written_images(tmp_path):
    for name in "ab":
        write_image(tmp_path / f"{name}.nii.gz", DATA, AFFINE)
    image, stored = nibabel.load(tmp_path / "a.nii.gz"), (tmp_path / "a.nii.gz").read_bytes()
    assert stored == (tmp_path / "b.nii.gz").read_bytes()
    assert stored[4:8] == bytes(4)  # gzip's time stamp
    assert (image.get_data_dtype(), image.header.get_xyzt_units()[0]) == (np.float32, "mm")
    for affine, code in (image.get_qform(coded=True), image.get_sform(coded=True)):
        assert code == 1
        assert affine == pytest.approx(AFFINE, abs=1e-6)


def test_scaling_and_metres(tmp_path):
    image = nibabel.Nifti2Image(DATA[..., 0], np.diag([0.002, 0.002, 0.005, 1]))
    image.header.set_slope_inter(0.5, 3)
    image.header.set_xyzt_units("meter", "sec")
    image.to_filename(tmp_path / "é a.nii")
    data, affine = read_image(tmp_path / "é a.nii")
    assert np.array_equal(data, DATA[..., :1] * 0.5 + 3)
    assert affine == pytest.approx(np.diag([2, 2, 5, 1]))


def test_a_missing_orientation_is_told(tmp_path):
    nibabel.Nifti1Image(DATA, None).to_filename(tmp_path / "a.nii")
    with pytest.warns(SeqsimWarning, match="no orientation"):
        read_image(tmp_path / "a.nii")


@pytest.mark.parametrize(
    ("shape", "message"), [((30000, 30000, 30000), "limit"), ((400, 400, 400, 900), "cut short")]
)
def test_a_tiny_file_with_a_huge_shape(tmp_path, shape, message):
    header = nibabel.Nifti1Image(DATA, AFFINE).header
    header.set_data_shape(shape)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(InputError, match=message):
        read_image(tmp_path / "a.nii.gz")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.slow
def test_mutations_give_a_sound_result_or_a_message(tmp_path, name):
    random, plain = np.random.default_rng(0), nibabel.Nifti1Image(DATA, AFFINE).to_bytes()
    clean = gzip.compress(plain, mtime=0) if name.endswith("gz") else plain
    for trial in range(600):
        changed = np.frombuffer(clean, np.uint8).copy()
        changed[random.integers(len(clean), size=1 + trial % 6)] = random.choice([0, 1, 127, 128, 255])
        (tmp_path / name).write_bytes(changed[: random.integers(len(clean)) if trial % 9 == 0 else None])
        with (
            contextlib.suppress(SeqsimError),
            warnings.catch_warnings(action="ignore", category=SeqsimWarning),
        ):
            data, affine = read_image(tmp_path / name)
            assert data.ndim >= 3
            assert np.isfinite(affine).all()


@pytest.mark.parametrize(("filled", "least", "most"), [(40, 1.0, 1.01), (10, 0.2, 0.3)])
def test_noise_is_stored_and_air_is_compressed_in_a_file_that_gzip_reads(tmp_path, filled, least, most):
    data = np.random.default_rng(3).random((40, 31, 9, 5), np.float32)
    data[filled:] = 0
    for name in ("a", "b"):
        write_image(tmp_path / f"{name}.nii.gz", data[::-1], np.diag([-2.0, 1, 3, 1]))
    stored = (tmp_path / "a.nii.gz").read_bytes()
    assert stored == (tmp_path / "b.nii.gz").read_bytes()
    assert least < len(stored) / data.nbytes < most
    assert gzip.decompress(stored)[352:] == data[::-1].tobytes(order="F")
