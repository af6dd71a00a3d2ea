"""Planar and spherical b-tensors through reconstruction, the files and the fit."""

import json

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
from own_parts import Pairs
from samples import OBLIQUE, matrix, phantom, protocol, region

import seqsim

SEVERAL_AXES = "weighted along several axes"


def test_the_files_of_a_planar_scan_hold_its_normals_and_its_shape(tmp_path):
    content = protocol(geometry={"matrix": [16, 16], "slice_thickness_mm": 2, "normal": [0.2, -0.3, 1]})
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


def shaped(*deltas, shells=(750, 1500), scheme="6v"):
    shells = {"b_s_mm2": [b for _ in deltas for b in shells], "b_delta": [d for d in deltas for _ in shells]}
    return protocol(diffusion={"waveform": "optimized", "scheme": scheme, **shells})


@pytest.mark.slow
def test_sticks_in_all_directions_have_no_fa_and_a_micro_fa_of_one(tmp_path):
    sticks = region(fibre_mm2_s=[2e-3, 0], dispersion=1)
    del sticks["tensor_mm2_s"]
    run = seqsim.run(shaped(1, 0), {"region": [sticks]}, snr=np.inf)
    uniform = run.truth["uniform"] > 0
    assert uniform.sum() > 100
    assert "linear and spherical, so the model 'qti'" in run.to_dict()["notes"][0]
    for name, value in {"fa": 0, "ufa": 1, "k_bulk": 0, "k_mu": 2.4}.items():
        assert run.truth[name][uniform] == pytest.approx(value, abs=1e-3)
    with pytest.warns(seqsim.SeqsimWarning, match=f"12 volumes are {SEVERAL_AXES}"):
        run.save(tmp_path, bids=True, raw=False)
    assert not (tmp_path / "maps/covariance_tensor.nii.gz").exists()
    assert "µFA: median" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert np.loadtxt(tmp_path / "dwi.bdelta")[1:] == pytest.approx([1] * 12 + [0] * 12, abs=0.03)
    inside = nibabel.load(tmp_path / "truth/uniform.nii.gz").get_fdata() > 0
    stored = seqsim.fit(tmp_path / "bids/sub-phantom/dwi/sub-phantom_dwi.nii.gz", model="qti")
    for fit, where in ((run.fit, uniform), (stored, inside)):
        assert fit["fa"][where].max() < 0.02
        assert fit["ufa"][where].min() > 0.97


@pytest.mark.parametrize(
    ("content", "model", "message"),
    [
        (shaped(1), "qti", "all of these are linear"),
        (shaped(1, 0, shells=[2000]), "qti", "three b-values"),
        (shaped(1, 0, scheme="15e"), "dki", "only for linear encoding"),
        (shaped(0), "tensor", "spherical, so they have none"),
    ],
)
def test_a_model_is_refused_before_the_waveforms_are_optimized(content, model, message):
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.run(content, phantom(), model=model, overrides={"timing.te_ms": 5})
