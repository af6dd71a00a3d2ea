"""Planar and spherical b-tensors through reconstruction, the files and the fit."""

import json

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
from own_parts import Pairs
from samples import OBLIQUE, matrix, phantom, protocol

import seqsim

SEVERAL_AXES = "weighted along several axes"


def test_the_files_of_a_planar_scan_hold_its_normals_and_its_shape(tmp_path):
    content = protocol(geometry={"matrix": [16, 16], "normal": [0.2, -0.3, 1]})
    design = seqsim.design(content, encoding=Pairs(((0, 1, 0), (0, 0, 1))))
    simulation = seqsim.simulate(design, phantom())
    simulation.save(tmp_path)
    with pytest.warns(seqsim.SeqsimWarning, match=f"6 volumes are {SEVERAL_AXES}"):
        seqsim.recon(simulation).save(tmp_path)
    normals, image = seqsim.scheme("6v").directions, tmp_path / "dwi.nii.gz"
    affine = nibabel.load(image).affine[:3, :3]
    written = (affine / np.linalg.norm(affine, axis=0) @ np.loadtxt(tmp_path / "dwi.bvec")).T
    assert np.abs((written[1:] * normals).sum(axis=1)) == pytest.approx(1, abs=1e-3)
    assert np.loadtxt(tmp_path / "dwi.bdelta") == pytest.approx([0] + [-0.5] * 6, abs=0.01)
    planar = 500 * (np.eye(3) - normals[:, :, None] * normals[:, None])
    sidecar = json.loads((tmp_path / "dwi.json").read_text(encoding="utf-8"))
    assert matrix(sidecar["BMatrices"])[1:] == pytest.approx(planar, abs=15)
    with h5py.File(tmp_path / "raw.h5") as file:
        header = ismrmrd.xsd.CreateFromDocument(file["dataset/xml"][0])
    in_lps = np.array(header.userParameters.userParameterString[1].value.split(), float).reshape(-1, 6)
    assert in_lps * [1, 1, 1, 1, -1, -1] == pytest.approx(np.array(sidecar["BMatrices"]), abs=1e-3)
    assert seqsim.fit(image)["tensor"][8, 8, 0] == pytest.approx(OBLIQUE, abs=2e-6)
    from_vectors = seqsim.fit(image, bval=tmp_path / "dwi.bval")
    assert from_vectors["tensor"][8, 8, 0] == pytest.approx(OBLIQUE, abs=3e-5)
