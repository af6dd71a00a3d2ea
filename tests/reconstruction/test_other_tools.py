"""What DIPY, MRtrix and the ismrmrd package make of our files, with nothing flipped by hand."""

import os
import shutil
import subprocess

import ismrmrd
import nibabel
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.io import read_bvals_bvecs
from dipy.reconst.dti import TensorModel
from foreign import Scan
from foreign_checks import CENTRE, assert_tensor_in_place, on_scanner, simulated
from samples import OBLIQUE, matrix, phantom, protocol
from scipy.spatial.transform import Rotation

import seqsim

TURN = Rotation.from_euler("zyx", [25, 35, -50], degrees=True).as_matrix()
"""From the gradient axes to the patient's RAS."""
SHIFT = np.array([11.0, -4.0, 20.0])
LPS = np.array([-1, -1, 1])


@pytest.fixture(scope="module", params=[1, -1], ids=["turned", "mirrored"])
def oblique(request, tmp_path_factory):
    """A scan that the scanner has turned and moved: its folder, the map to RAS, and the ball's voxel."""
    folder, scan, turn = tmp_path_factory.mktemp("oblique"), Scan(), TURN * [request.param, 1, 1]
    # The Pulseq interpreter plays x, y and z against its read, phase and slice directions.
    header = {"directions": -turn.T * LPS, "position": tuple(SHIFT * LPS)}
    raw, seq = on_scanner(simulated(scan), scan, folder, **header)
    seqsim.recon(raw, seq=seq).save(folder / "out")
    place = np.linalg.inv(nibabel.load(folder / "out/dwi.nii.gz").affine) @ [
        *(turn @ (CENTRE * [1, 1, 0]) + SHIFT),
        1,
    ]
    return folder / "out", turn, tuple(place[:3].round().astype(int))


def assert_along_the_fibre(direction, turn):
    fibre = turn @ np.linalg.eigh(matrix(OBLIQUE))[1][:, 2]
    assert abs(direction @ fibre) / np.linalg.norm(direction) > np.cos(np.radians(1))


def test_seqsim_and_dipy_find_the_fibre_in_the_patient(oblique):
    folder, turn, voxel = oblique
    image = nibabel.load(folder / "dwi.nii.gz")
    b, vectors = read_bvals_bvecs(str(folder / "dwi.bval"), str(folder / "dwi.bvec"))
    fit = TensorModel(gradient_table(b, bvecs=vectors)).fit(image.get_fdata()[voxel])
    assert_along_the_fibre(image.affine[:3, :3] / image.header.get_zooms()[:3] @ fit.evecs[:, 0], turn)
    assert_along_the_fibre(seqsim.fit(folder / "dwi.nii.gz")["v1"][voxel], turn)
    assert image.get_fdata()[voxel][0] > 0.9 * image.get_fdata().max()


def test_mrtrix_finds_the_fibre_in_the_patient(oblique):
    if not shutil.which("dwi2tensor") and not os.environ.get("SEQSIM_REQUIRE_MRTRIX"):
        pytest.skip("MRtrix is not installed")
    folder, turn, voxel = oblique
    for line in (
        "dwi2tensor dwi.nii.gz -fslgrad dwi.bvec dwi.bval ../tensor.mif",
        "tensor2metric ../tensor.mif -vector ../v1.nii -modulate none",
    ):
        subprocess.run([*line.split(), "-quiet"], cwd=folder, check=True)
    vectors = nibabel.load(folder.parent / "v1.nii")
    place = np.linalg.inv(vectors.affine) @ nibabel.load(folder / "dwi.nii.gz").affine @ [*voxel, 1]
    assert_along_the_fibre(vectors.get_fdata()[tuple(place[:3].round().astype(int))], turn)


def test_an_unknown_vendor_is_warned_of_until_the_sign_is_given(tmp_path):
    scan = Scan()
    simulation = simulated(scan)
    raw, seq = on_scanner(simulation, scan, tmp_path, "Acme", signal=simulation.signal.conj())
    with pytest.warns(seqsim.SeqsimWarning, match="sign"):
        seqsim.recon(raw, seq=seq)
    assert_tensor_in_place(seqsim.recon(raw, seq=seq, conjugate=True), scan)


def written(simulation, folder):
    simulation.save(folder / "out")
    with ismrmrd.File(folder / "out/raw.h5", "r") as file:
        return file["dataset"].header, file["dataset"].acquisitions[:]


def test_the_ismrmrd_header_describes_a_designed_scan(tmp_path):
    content = protocol(readout={"acceleration": 2}, geometry={"center_mm": [9, -7, 5], "matrix": 16})
    design = seqsim.design(content)
    header, acquisitions = written(seqsim.simulate(design, phantom()), tmp_path)
    encoding, parameters = header.encoding[0], header.sequenceParameters
    assert ([design.te_ms], [6000]) == (parameters.TE, parameters.TR)
    assert encoding.trajectory.value == "epi"
    assert encoding.parallelImaging.accelerationFactor.kspace_encoding_step_1 == 2
    assert encoding.parallelImaging.calibrationMode.value == "separate"
    assert encoding.encodedSpace.matrixSize.x == acquisitions[-1].number_of_samples
    assert parameters.diffusionDimension.value == "repetition"
    table = np.array([[*vars(each.gradientDirection).values(), each.bvalue] for each in parameters.diffusion])
    assert table[:, :3] * LPS == pytest.approx(design.directions, abs=0.02)
    assert table[:, 3] == pytest.approx(np.trace(design.b_matrices, axis1=1, axis2=2), abs=0.5)
    last = acquisitions[-1]
    assert np.array([last.read_dir, last.phase_dir, last.slice_dir]) == pytest.approx(np.diag(LPS))
    assert list(last.position) == pytest.approx([-9, 7, 5])
    assert last.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE)
    assert acquisitions[5].is_flag_set(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)


def test_a_sequence_without_labels_gets_its_counters_from_the_sorting(tmp_path):
    scan = Scan(axes=np.eye(3)[:, [2, 0, 1]], slices=(0.008, -0.008), directions=np.eye(3)[:1])
    _, acquisitions = written(simulated(scan), tmp_path)
    line = acquisitions[2 * 20 + 3]
    assert (line.idx.slice, line.idx.repetition, line.idx.kspace_encode_step_1) == (1, 1, 3)
    assert line.is_flag_set(ismrmrd.ACQ_IS_REVERSE)
    assert [*line.read_dir, *line.position] == pytest.approx([0, 0, 1, 0, -8, 0], abs=0.01)
