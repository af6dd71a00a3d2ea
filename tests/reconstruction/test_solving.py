"""Ghosts, coils, noise, motion and off-resonance, against closed forms and the undisturbed scan."""

from dataclasses import replace

import nibabel
import numpy as np
import pytest
from foreign import Scan
from foreign_checks import CENTRE, RADIUS, assert_tensor_in_place, on_scanner, places, simulated
from samples import centroid, phantom, protocol

import seqsim
from seqsim.hardware.coils import CoilArray

NO_DIRECTIONS = np.zeros((0, 3))
DELAY = {"gradient_delay_us": [6, 0, 0]}


def outside(images):
    """The brightest pixel well outside the ball, over the brightest of all."""
    image = images.data[..., 0]
    return image[np.linalg.norm(places(images) - CENTRE, axis=-1) > 50].max() / image.max()


@pytest.mark.parametrize(
    ("keys", "coils", "source"),
    [
        ({}, 1, "found from the images"),
        ({"reference_lines": True}, 1, "each shot's reference lines"),
        ({"calibration": 1}, 4, "a calibration shot"),
        ({"acceleration": 2, "reference": "gradient echo"}, 8, "found from the images"),
        ({"acceleration": 2, "reference": "separate"}, 8, "found from the images"),
        ({"acceleration": 2, "reference": "integrated", "labels": True}, 8, "found from the images"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_ghost_of_a_gradient_delay_is_removed(keys, coils, source):
    scan = Scan(matrix=28, directions=NO_DIRECTIONS, **keys)
    simulation = simulated(scan, coils, DELAY)
    if "reference" not in keys:  # a ghost in the reference would spoil the unfolding too
        assert outside(seqsim.recon(simulation, ghost_correction=False)) > 0.2
    images = seqsim.recon(simulation)
    assert outside(images) < outside(seqsim.recon(simulated(scan, coils))) + 0.01
    assert source in " ".join(images.notes)


@pytest.mark.slow
def test_a_calibration_file_gives_the_ghost_or_the_coil_maps(tmp_path):
    def without_blips(self, shot, acceleration=None):
        return np.zeros(20, int)

    scan = Scan(directions=NO_DIRECTIONS)
    blips_off = type("Unblipped", (Scan,), {"_rows": without_blips})(directions=NO_DIRECTIONS)
    images = seqsim.recon(simulated(scan, 8, DELAY), calibration=simulated(blips_off, 8, DELAY))
    assert outside(images) < 0.04
    assert "corrected from the calibration scan" in " ".join(images.notes)
    slower = simulated(replace(blips_off, dwell=20e-6), 8, DELAY)
    with pytest.warns(seqsim.SeqsimWarning, match="readout gradient is 2 times"):
        assert outside(seqsim.recon(simulated(scan, 8, DELAY), calibration=slower)) < 0.04
    with pytest.raises(seqsim.InputError, match="phase axis is 160 mm, and the scan's is 120 mm"):
        seqsim.recon(simulated(scan), calibration=simulated(replace(scan, fov=0.16)))
    folded = Scan(acceleration=2)
    simulated(scan, 8).save(tmp_path / "full")
    assert_tensor_in_place(seqsim.recon(simulated(folded, 8), calibration=tmp_path / "full/raw.h5"), folded)
    with pytest.raises(seqsim.InputError, match="has 8 coils, and the scan has 1"):
        seqsim.recon(simulated(scan), calibration=tmp_path / "full/raw.h5")


def test_whitening_lowers_the_noise_and_keeps_the_signal(tmp_path):
    """Three of four coils are five times as noisy. The variance falls from sᴴ Σ s to 1 / (sᴴ Σ⁻¹ s)."""
    scan, random = (
        Scan(directions=np.zeros((1, 3)), reference_lines=True, matrix=32),
        np.random.default_rng(1),
    )
    simulation = simulated(scan, 4)
    mixing = np.diag([1, 5, 5, 5]) @ (np.eye(4) + 0.5j * np.eye(4, k=1))

    def noise(count):
        return 12 * mixing @ (random.normal(size=(4, count)) + 1j * random.normal(size=(4, count)))

    clean, noisy = seqsim.recon(simulation), simulation.signal + noise(simulation.signal.shape[1])
    inside, errors = np.linalg.norm(places(clean) - CENTRE, axis=-1) < 30, []
    for name, scanned in (("with", noise(4000)), ("without", None)):
        (tmp_path / name).mkdir()
        raw, seq = on_scanner(simulation, scan, tmp_path / name, signal=noisy, noise=scanned)
        errors.append((seqsim.recon(raw, seq=seq).data - clean.data)[inside])
    bounds = (CENTRE + np.outer([-1, 1], [RADIUS] * 3)) * 1e-3
    s, covariance = CoilArray(4, bounds).sensitivities(places(clean)[inside] * 1e-3), mixing @ mixing.conj().T
    best, plain = (
        np.einsum("cn,cd,dn->n", s.conj(), m, s).real for m in (np.linalg.inv(covariance), covariance)
    )
    assert np.diff(errors[0]).std() / np.diff(errors[1]).std() == pytest.approx(
        np.sqrt(np.mean(1 / best) / plain.mean()), rel=0.15
    )
    assert abs(errors[0].mean()) < 0.01 * clean.data.max()


def head(**keys):
    return phantom((150, 190, 140), shape="ellipsoid", **keys) | {"voxel_mm": [2.5, 2.5, 4]}


@pytest.mark.parametrize(("acceleration", "most"), [(2, 1.1), (3, 1.3)])
@pytest.mark.slow
def test_the_g_factor_is_low_with_32_coils(acceleration, most, tmp_path):
    content = protocol(
        scanner={"coils": 32},
        geometry={"fov_mm": 220, "matrix": 48},
        readout={"acceleration": acceleration},
        diffusion={"b_s_mm2": [0], "b0_volumes": 0},
    )
    design = seqsim.design(content)
    images = seqsim.recon(seqsim.simulate(design, head()))
    inside = images.data[..., 0] > 0.5 * images.data.max()
    assert 1 < images.g_factor[inside].mean() < most
    images.save(tmp_path / "out")
    assert nibabel.load(tmp_path / "out/g_factor.nii.gz").get_fdata()[::-1] == pytest.approx(images.g_factor)


@pytest.mark.slow
def test_the_g_factor_map_predicts_the_noise_of_each_pixel():
    def noise(acceleration):
        content = protocol(
            scanner={"coils": 6},
            geometry={"fov_mm": 220, "matrix": 24},
            readout={"acceleration": acceleration, "ramp_sampling": False},
            diffusion={"b_s_mm2": [0], "b0_volumes": 100, "scheme": None, "directions": [[1, 0, 0]]},
            timing={"te_ms": 60},
        )
        design = seqsim.design(content)
        simulation, facts = seqsim.simulate(design, head(), snr=300), design.to_dict()["readout"]
        images = seqsim.recon(simulation, taper=0)
        return images.data.std(axis=3) / simulation.to_dict()["noise_mm3_sqrt_s"] * np.sqrt(
            facts["dwell_us"]
        ), images

    (full, images), (folded, unfolded) = noise(1), noise(3)
    inside = images.data[..., 0] > 0.8 * images.data.max()
    measured = (folded / full.mean(where=inside) / np.sqrt(3))[inside]
    assert unfolded.g_factor[inside].max() > 1.8
    assert np.mean(measured / unfolded.g_factor[inside]) == pytest.approx(1, abs=0.05)
    assert np.corrcoef(measured, unfolded.g_factor[inside])[0, 1] > 0.85


@pytest.mark.slow
def test_32_coils_add_no_noise_floor_to_md():
    content = protocol(scanner={"coils": 32}, diffusion={"b_s_mm2": [2000]}, geometry={"matrix": 48})
    run = seqsim.run(content, phantom((90, 100, 60), tensor_mm2_s=0.9e-3), snr=20)
    assert run.fit["md"][run.truth["uniform"] > 0].mean() == pytest.approx(0.9e-3, rel=0.03)


@pytest.mark.parametrize(
    "readout", [{}, {"navigator": False, "partial_fourier": 0.75}], ids=["navigated", "partial Fourier"]
)
@pytest.mark.slow
def test_four_shots_of_turning_water_stay_isotropic(readout):
    content = protocol(scanner={"coils": 8}, readout={"shots": 4} | readout, geometry={"fov_mm": 192})
    water = phantom((130, 150, 30), shape="cylinder", tensor_mm2_s=2e-3)
    run = seqsim.run(
        content, water | {"voxel_mm": 3, "motion": {"turn_deg_s": 0.3, "speed_mm_s": 0.2}}, snr=np.inf
    )
    inside = run.truth["uniform"] > 0
    assert run.fit["fa"][inside].max() < 0.05
    assert run.fit["md"][inside] == pytest.approx(2e-3, rel=0.02)


@pytest.mark.slow
def test_weak_lobes_get_their_shot_phase_too():
    design = seqsim.design(
        protocol(readout={"shots": 2, "navigator": False}, scanner={"coils": 8}, diffusion={"b_s_mm2": [30]})
    )
    box = phantom((70, 80, 12)) | {"voxel_mm": 2}
    still, moving = (
        seqsim.recon(seqsim.simulate(design, box | m)).data for m in ({}, {"motion": {"speed_mm_s": 1}})
    )
    inside = still[..., 0] > 0.8 * still.max()
    assert (moving / moving[..., :1])[inside] == pytest.approx((still / still[..., :1])[inside], rel=0.015)


@pytest.mark.slow
def test_one_coil_says_that_a_navigator_line_has_missed_a_turn():
    design = seqsim.design(protocol(readout={"shots": 2}))
    with pytest.warns(seqsim.SeqsimWarning, match="navigators of one image differ in size"):
        seqsim.recon(seqsim.simulate(design, phantom((90, 100, 8)) | {"motion": {"turn_deg_s": 1}}))


def in_a_field(strength):
    """A disc whose field offset has a slope and a bump, as a NiBabel image and as a phantom."""
    x, y, _ = (np.indices((100, 100, 1)).T - [49.5, 49.5, 0]).T
    b0 = strength * (0.5 + y / 80 + x / 100 + 0.5 * np.exp(-((x - 10) ** 2 + (y - 5) ** 2) / 800))
    affine = np.diag([1.0, 1, 40, 1])
    affine[:2, 3] = -49.5
    pd = ((x - 4) ** 2 + (y + 3) ** 2 < 36**2) * (1 - 0.5 * ((abs(x + 8) < 9) & (abs(y - 9) < 9)))
    images = {key: nibabel.Nifti1Image(value, affine) for key, value in (("pd", pd), ("b0_hz", b0))}
    return images["b0_hz"], {"maps": images | {"t1_ms": 900, "t2_ms": 300, "tensor_mm2_s": 1e-4}}


@pytest.mark.parametrize(
    ("keys", "coils"),
    [
        ({}, 1),
        ({"downwards": True, "skipped": 6}, 4),
        ({"acceleration": 2, "reference": "gradient echo"}, 8),
        ({"readout": "spiral"}, 1),
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_field_map_undoes_distortion_and_blurring(keys, coils, tmp_path):
    scan = Scan(matrix=32, directions=NO_DIRECTIONS, reference_lines="readout" not in keys, **keys)
    (field, distorted), (_, still) = in_a_field(100), in_a_field(0)
    true = seqsim.recon(simulated(scan, coils, scanned=still)).data
    simulation = simulated(scan, coils, scanned=distorted)
    nibabel.Nifti1Image(field.get_fdata() * 2 * np.pi, field.affine).to_filename(tmp_path / "map.nii.gz")
    (tmp_path / "map.json").write_text('{"Units": "rad/s"}')
    left, mended = (seqsim.recon(simulation, fieldmap=given) for given in (None, tmp_path / "map.nii.gz"))
    errors = [np.linalg.norm(images.data - true) / np.linalg.norm(true) for images in (left, mended)]
    assert errors[1] < min(errors[0] / 3, 0.06)
    assert centroid(mended.data[..., 0, 0], mended.affine) == pytest.approx(
        centroid(true[..., 0, 0], mended.affine), abs=0.3
    )


def test_a_field_map_that_cannot_be_right_is_refused():
    simulation = simulated(Scan(directions=NO_DIRECTIONS))
    far = np.eye(4) + np.eye(4, k=3) * 500
    for given, cause in (
        (np.zeros((8, 8, 1)), r"the images' shape \(20, 20, 1\)"),
        (np.full((20, 20, 1), 1e5), "off-resonance in Hz"),
        (nibabel.Nifti1Image(np.zeros((4, 4, 4)), far), "lies outside"),
    ):
        with pytest.raises(seqsim.InputError, match=cause):
            seqsim.recon(simulation, fieldmap=given)
