"""Slices in any plane, from the protocol's keys to the files of the images."""

import json
import math
import os
import shutil
import subprocess

import nibabel
import numpy as np
import pytest
from samples import OBLIQUE, matrix, phantom, protocol

import seqsim
from seqsim.cli.summary import design_lines

CENTRE, NORMAL = np.array([14.0, -9.0, 21.0]), np.array([0.36, -0.48, 0.8])
STACK = {"normal": NORMAL, "phase_direction": [-0.8, -0.6, 0], "center_mm": CENTRE, "slices": 3}


def saved(run, folder):
    run.images.save(folder / "out")
    return nibabel.load(folder / "out/dwi.nii.gz"), json.loads((folder / "out/dwi.json").read_text())


def centre_of(image):
    weights = image.get_fdata()[..., 0] ** 2
    return (image.affine @ [*np.tensordot(np.indices(weights.shape), weights, 3) / weights.sum(), 1])[:3]


@pytest.fixture(scope="module")
def oblique():
    ball = phantom((64, 64, 64), shape="ellipsoid", center_mm=CENTRE.tolist())
    return seqsim.run(protocol(geometry=STACK), ball, snr=math.inf)


def test_a_double_oblique_stack_gives_the_tensor_and_the_place_in_world_axes(oblique, tmp_path):
    image, _ = saved(oblique, tmp_path)
    assert image.affine[:3, 2] == pytest.approx(4 * NORMAL, abs=1e-4)
    assert centre_of(image) == pytest.approx(CENTRE, abs=0.2)
    values, vectors = np.linalg.eigh(matrix(OBLIQUE))
    inside = np.s_[13:19, 13:19]
    assert oblique.fit["md"][inside] == pytest.approx(values.mean(), rel=0.01)
    assert np.abs(oblique.fit["v1"][inside] @ vectors[:, 2]).min() > math.cos(0.01)


def test_mrtrix_gives_the_same_tensor_from_the_files_alone(oblique, tmp_path):
    if not shutil.which("dwi2tensor") and not os.environ.get("SEQSIM_REQUIRE_MRTRIX"):
        pytest.skip("MRtrix is not installed")
    saved(oblique, tmp_path)
    line = "dwi2tensor dwi.nii.gz -fslgrad dwi.bvec dwi.bval ../tensor.nii -quiet"
    subprocess.run(line.split(), cwd=tmp_path / "out", check=True)
    tensors = nibabel.load(tmp_path / "tensor.nii")
    voxel = (np.linalg.inv(tensors.affine) @ [*CENTRE, 1])[:3].round().astype(int)
    assert tensors.get_fdata()[tuple(voxel)] == pytest.approx(OBLIQUE, abs=0.01 * np.mean(OBLIQUE[:3]))


@pytest.mark.parametrize(
    ("normal", "phase", "towards"),
    [("axial", "y", [0, 1, 0]), ("axial", "-y", [0, -1, 0]), ("coronal", "-x", [-1, 0, 0])],
)
def test_off_resonance_moves_the_image_as_the_key_and_the_sidecar_say(tmp_path, normal, phase, towards):
    content = protocol(
        geometry={"normal": normal, "phase_direction": phase}, readout={"fat_saturation": False}
    )
    run = seqsim.run(content, phantom((48, 48, 48), b0_hz=80), snr=math.inf)
    image, keys = saved(run, tmp_path)
    assert keys["PhaseEncodingDirection"] == "j" + "-" * phase.startswith("-")
    pixels = 80 * keys["EffectiveEchoSpacing"] * 32
    assert pixels > 0.5
    assert centre_of(image) == pytest.approx(4 * pixels * np.array(towards), abs=0.15)
    sign = -1 if keys["PhaseEncodingDirection"] == "j-" else 1
    assert sign * image.affine[:3, 1] == pytest.approx(4 * np.array(towards))


@pytest.mark.parametrize(
    ("normal", "phase"),
    [("coronal", [1, 0, 0]), ("Sagittal", [0, 1, 0]), ([0, 3, 4], [0, 0.8, -0.6])],
)
def test_the_usual_phase_direction(normal, phase):
    facts = seqsim.design(protocol(geometry={"normal": normal, "matrix": 8})).to_dict()
    assert facts["orientation"]["phase"] == pytest.approx(phase)
    assert "slice normal" in "".join(design_lines(facts))


def test_a_turned_readout_uses_the_whole_slew_rate_of_some_axis():
    design = seqsim.design(protocol(geometry=STACK | {"slices": 1, "matrix": 64}))
    shot = design.waveforms(0)
    slews = np.diff(shot.gradient_mT_m, axis=0) / np.diff(shot.time_ms)[:, None].clip(1e-6)
    assert 180 < np.abs(slews[shot.time_ms[1:] > design.te_ms][:2000]).max() <= 200


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"normal": [0, 0, 0]}, "length 0"),
        ({"normal": "axal"}, "Did you mean 'axial'"),
        ({"normal": [0, 1]}, "three numbers"),
        ({"phase_direction": "z"}, "right angles.*phase_direction = 'y'"),
        ({"normal": [0, 3, 4], "phase_direction": [0, 1, 0]}, r"53.1° apart.*\[0.0, 0.8, -0.6\]"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(seqsim.InputError, match=words):
        seqsim.design(protocol(geometry=keys))


def test_a_frame_and_the_keys_exclude_each_other():
    with pytest.raises(seqsim.InputError, match="so does the frame"):
        seqsim.design(protocol(geometry={"normal": "coronal"}), frame=seqsim.Frame())


def test_only_a_trace_scheme_is_spared_the_warning():
    def design(directions):
        return seqsim.design(protocol(diffusion={"scheme": None, "directions": directions}))

    assert len(design([[1, 2, 2], [2, 1, -2], [2, -2, 1]]).directions) == 4
    for directions in ([[1, 0, 0], [0, 1, 0], [0, 1, 1]], [[1, 0, 0], [0, 1, 0], [-1, 0, 0]]):
        with pytest.warns(seqsim.SeqsimWarning, match="cannot give a tensor"):
            design(directions)
