"""Spirals from the protocol to the tensor, with coils, bands, motion and off-resonance."""

import json

import numpy as np
import pytest
from samples import OBLIQUE, assert_recovers, centroid, phantom, protocol, region
from scipy.spatial.transform import Rotation

import seqsim

UNWEIGHTED = {"b_s_mm2": [0], "b0_volumes": 0, "scheme": None, "directions": [[1, 0, 0]]}


def spiral(**tables):
    return protocol(**tables) | {"kind": "se-spiral"}


def rod(center_mm=(5, -3, 0), **keys):
    return phantom((70, 84, 60), shape="cylinder", center_mm=list(center_mm), **keys) | {"voxel_mm": 2}


def difference(images, true):
    return np.linalg.norm(images.data - true.data) / np.linalg.norm(true.data)


def test_a_spiral_returns_the_tensor_at_a_shorter_te_than_epi():
    design = seqsim.design(spiral())
    assert design.te_ms < seqsim.design(protocol(readout={"partial_fourier": 0.625})).te_ms
    assert_recovers(seqsim.run(design, rod(), snr=np.inf))


def test_an_accelerated_spiral_is_unfolded_and_described_in_bids(tmp_path):
    run = seqsim.run(spiral(readout={"acceleration": 2}), rod(), snr=np.inf)
    assert_recovers(run)
    run.images.save(tmp_path / "out")
    keys = json.loads((tmp_path / "out/dwi.json").read_text())
    assert keys["ParallelReductionFactorInPlane"] == 2
    assert keys["EchoTime"] == pytest.approx(run.design.te_ms * 1e-3, abs=1e-5)
    assert not {"PhaseEncodingDirection", "TotalReadoutTime"} & keys.keys()


def test_the_blur_at_100_hz_goes_with_the_field_map():
    design = seqsim.design(spiral(diffusion=UNWEIGHTED, readout={"fat_saturation": False}))
    true, shifted = (seqsim.simulate(design, rod() | {"b0_hz": hz}) for hz in (0, 100))
    true, blurred = seqsim.recon(true), seqsim.recon(shifted)
    mended = seqsim.recon(shifted, fieldmap=np.full(true.data.shape[:3], 100.0))
    assert difference(blurred, true) > 0.1
    assert difference(mended, true) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("vendor", "version"), [("siemens", "1.5.0"), ("ge", "1.4.1")])
def test_an_oblique_spiral_off_centre_returns_the_tensor_in_its_place(vendor, version):
    rotation, centre = Rotation.from_euler("zyx", [25, -35, 50], degrees=True).as_matrix(), [50, -35, 20]
    content = spiral(scanner={"vendor": vendor, "pulseq_version": version})
    design = seqsim.design(content, frame=seqsim.Frame(rotation, centre))
    place = centre + rotation @ [9, -6, 0]
    ball = phantom((76, 76, 76), shape="ellipsoid", center_mm=place.tolist()) | {"voxel_mm": 2}
    run = seqsim.run(design, ball, snr=np.inf)
    assert_recovers(run)
    middle = centroid(run.images.data[..., 0, 0], np.eye(4))
    assert (run.images.affine @ [*middle, 0, 1])[:3] == pytest.approx(place, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("preparation", ["stimulated-echo", "twice-refocused"])
def test_a_spiral_follows_each_preparation(preparation):
    assert_recovers(seqsim.run(spiral(diffusion={"preparation": preparation}), rod(), snr=np.inf))


@pytest.mark.slow
def test_the_bloch_engine_gives_the_same_spiral_image():
    design = seqsim.design(spiral(diffusion=UNWEIGHTED, geometry={"matrix": 16}, timing={"dummy_scans": 0}))
    scanned = rod(tensor_mm2_s=1e-5) | {"voxel_mm": 4}
    analytic, bloch = (
        seqsim.recon(seqsim.simulate(design, scanned, engine=e)) for e in ("analytic", "bloch")
    )
    assert difference(bloch, analytic) < 0.03


@pytest.mark.slow
def test_fat_saturation_removes_the_ring_that_fat_makes():
    fat = phantom((16, 16, 60), center_mm=[10, -6, 0], shift_ppm=-3.4, t1_ms=380, tensor_mm2_s=2e-5)
    left = []
    for keys in ({}, {"fat_saturation": False}):
        design = seqsim.design(spiral(diffusion=UNWEIGHTED, readout=keys))
        left.append(np.linalg.norm(seqsim.simulate(design, fat).signal))
    assert left[0] < 0.1 * left[1]


@pytest.mark.slow
def test_interleaves_of_a_moving_object_return_its_md():
    moving = rod() | {"voxel_mm": [2, 2, 4], "motion": {"turn_deg_s": 0.3, "speed_mm_s": 0.5}}
    run = seqsim.run(spiral(readout={"shots": 3}, scanner={"coils": 8}), moving, snr=np.inf)
    assert run.fit["md"][run.truth["uniform"] > 0] == pytest.approx(np.mean(OBLIQUE[:3]), rel=0.02)


def test_one_coil_says_that_the_phases_of_interleaves_stay():
    content = spiral(readout={"shots": 2}, diffusion={"scheme": "6v"}, geometry={"matrix": 16})
    with pytest.warns(seqsim.SeqsimWarning, match="takes 2 coils, and the scan has 1"):
        seqsim.recon(seqsim.simulate(seqsim.design(content), rod() | {"voxel_mm": 4}))


@pytest.mark.slow
@pytest.mark.parametrize("shots", [1, 2])
def test_two_bands_of_unlike_slices_are_parted(shots):
    regions = [
        region((80, 60, 30), "cylinder", center_mm=[-12, 8, -20], tensor_mm2_s=0.7e-3),
        region((56, 84, 30), "cylinder", center_mm=[14, -6, 20], tensor_mm2_s=1.4e-3, pd=0.6),
    ]
    scanned = {"region": regions, "voxel_mm": [2, 2, 4], "motion": {"speed_mm_s": 0.3 * (shots - 1)}}
    content = spiral(
        readout={"multiband": 2, "shots": shots},
        scanner={"coils": 12},
        geometry={"slices": 2, "slice_gap_mm": 36},
    )
    run = seqsim.run(content, scanned, snr=np.inf)
    for slice_, md in enumerate((0.7e-3, 1.4e-3)):
        inside = run.truth["uniform"][..., slice_] > 0
        assert inside.sum() > 40
        assert run.fit["md"][..., slice_][inside] == pytest.approx(md, rel=0.02)
