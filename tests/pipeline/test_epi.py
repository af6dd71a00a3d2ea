"""From protocol to tensors with EPI: accuracy, geometry, artefacts and noise."""

import math

import lossy
import numpy as np
import pytest
from samples import OBLIQUE, assert_recovers, centroid, matrix, phantom, protocol, region

import seqsim
from seqsim.formats.protocol_file import load_protocol


def clean(content, scanned=None, **options):
    return seqsim.run(content, scanned or phantom(), snr=math.inf, **options)


def ghost_share(image):
    """The signal half a field of view from an object in the middle half, over the object's."""
    quarter = image.shape[1] // 4
    return (
        np.roll(image, 2 * quarter, axis=1)[:, quarter + 3 : 3 * quarter - 3].sum()
        / image[:, quarter + 3 : 3 * quarter - 3].sum()
    )


@pytest.mark.parametrize(
    "tables",
    [
        {},
        {
            "geometry": {"matrix": [41, 27], "fov_mm": [150, 110], "slices": 3},
            "readout": {"partial_fourier": 0.625},
        },
        {"geometry": {"center_mm": [9, -7, 12], "slices": 2, "slice_gap_mm": 3}, "scanner": {"vendor": "ge"}},
        {
            "readout": {
                "ramp_sampling": False,
                "interpolation": 2,
                "fat_saturation": False,
                "reference_lines": False,
            }
        },
        {"readout": {"shots": 3, "averages": 2, "partial_fourier": 0.75}},
        {"readout": {"acceleration": 2}},
        {"readout": {"acceleration": 3, "partial_fourier": 0.75}, "geometry": {"matrix": [32, 35]}},
        {"readout": {"acceleration": 2, "shots": 2}, "scanner": {"coils": 4}},
        {"diffusion": {"preparation": "stimulated-echo"}, "timing": {"mixing_ms": 150}},
        {"diffusion": {"preparation": "twice-refocused"}},
        {"diffusion": {"b_s_mm2": [300, 1200], "scheme": "energy-7", "cross_terms": "refocus"}},
        {"timing": {"tr_ms": 600}},
    ],
    ids=str,
)
def test_tensors_come_back(tables):
    assert_recovers(clean(protocol(**tables)))


def test_a_tr_that_lets_echoes_through_is_warned_of():
    with pytest.warns(seqsim.SeqsimWarning, match="At a TR of .* hold echoes of the shots before"):
        seqsim.design(protocol(timing={"tr_ms": None}))
    assert_recovers(clean(protocol(timing={"tr_ms": 600}, diffusion={"b0_volumes": 2})))


def test_each_tube_of_the_built_in_phantom_comes_back():
    run = clean(protocol(geometry={"fov_mm": 192, "matrix": 64}, readout={"partial_fourier": 0.75}), "tubes")
    inside, truth = run.truth["uniform"] > 0, run.truth
    assert len(np.unique(truth["tensor"][inside].round(6), axis=0)) == 7
    assert np.abs(run.fit["md"][inside] / truth["md"][inside] - 1).max() < 0.01
    assert np.abs(run.fit["fa"] - truth["fa"])[inside].max() < 0.01
    assert np.abs((run.fit["v1"] * truth["v1"]).sum(axis=-1))[inside & (truth["fa"] > 0.3)].min() > np.cos(
        np.radians(1)
    )


def test_nominal_b_biases_a_stimulated_echo_and_true_b_does_not():
    run = clean(
        protocol(
            diffusion={"preparation": "stimulated-echo"},
            timing={"mixing_ms": 200},
            geometry={"slice_thickness_mm": 2},
        )
    )
    assert run.to_dict()["nominal_b_bias"]["angle_deg_median"] > 3
    assert_recovers(run)


def test_two_compartments_decay_as_two_exponentials():
    fast, slow = np.array([2e-3] * 3 + [0] * 3), np.array(OBLIQUE)
    scanned = {"region": [region(tensor_mm2_s=fast.tolist()), region(fraction=0.3)]}
    images = clean(protocol(), scanned).images
    b = matrix(images.b_matrices_s_mm2)
    expected = sum(
        share * np.exp(-(b * matrix(d)).sum(axis=(1, 2))) for share, d in ((0.7, fast), (0.3, slow))
    )
    assert images.data[16, 16, 0] / images.data[16, 16, 0, 0] == pytest.approx(
        expected / expected[0], rel=2e-3
    )


@pytest.mark.filterwarnings("ignore:.*with dummy_scans = 0")
def test_the_first_shots_approach_the_steady_state():
    content = protocol(timing={"tr_ms": 1000, "dummy_scans": 0}, readout={"fat_saturation": False})
    run = clean(content, phantom(tensor_mm2_s=1e-4, t1_ms=1000))
    signal = run.images.data[16, 16, 0] * np.exp(run.images.b_matrices_s_mm2[:, :3].sum(axis=1) * 1e-4)
    half = run.design.te_ms / 2
    # The slice's edges are tipped less, and recover a little more.
    assert signal[2:] / signal[0] == pytest.approx(
        1 - 2 * np.exp(-(1000 - half) / 1000) + np.exp(-1), rel=0.06
    )


@pytest.mark.parametrize(
    "readout", [{}, {"shots": 2}, {"acceleration": 2}, {"partial_fourier": 0.75}], ids=str
)
@pytest.mark.slow
def test_distortion_is_offset_times_echo_spacing_times_lines(readout):
    run = clean(protocol(readout=readout | {"echo_spacing_ms": 0.8}), phantom((48, 48, 40), b0_hz=100))
    spacing = 0.8e-3 / readout.get("shots", 1) / readout.get("acceleration", 1)
    assert centroid(run.images.data[:, :, 0, 0], run.images.affine)[1] == pytest.approx(
        100 * spacing * 32 * 4, abs=0.15
    )
    assert run.images.to_dict()["EffectiveEchoSpacing"] == pytest.approx(spacing)
    assert run.images.to_dict()["PhaseEncodingDirection"] == "j"


def test_the_sidecar_predicts_the_shift_of_an_interpolated_image():
    images = clean(protocol(readout={"interpolation": 2}), phantom((48, 48, 40), b0_hz=100)).images
    pixels = centroid(images.data[:, :, 0, 0], images.affine)[1] / images.affine[1, 1]
    assert pixels == pytest.approx(100 * images.to_dict()["EffectiveEchoSpacing"] * 64, abs=0.08)


@pytest.mark.parametrize("shots", [1, 2])
def test_sense_leaves_no_ghost_beside_a_small_object(shots):
    scanned = phantom((30, 30, 60), shape="cylinder", center_mm=[20, -10, 0], b0_hz=30)
    image = clean(protocol(readout={"acceleration": 2, "shots": shots}), scanned).images.data[:, :, 0, 0]
    assert image[:, 22:].max() < 0.02 * image.max()


def test_a_first_volume_that_starts_relaxed_is_warned_of():
    with pytest.warns(seqsim.SeqsimWarning, match="dummy_scans"):
        seqsim.design(protocol(timing={"tr_ms": 2000, "dummy_scans": 0}))


def test_fat_is_shifted_and_is_saturated():
    fat = phantom((32, 32, 40), shift_ppm=-3.4, t1_ms=380)
    off, on = (protocol(readout={"fat_saturation": on, "echo_spacing_ms": 0.4}) for on in (False, True))
    bare = clean(off, fat).images
    with pytest.warns(seqsim.SeqsimWarning, match="no pixel reaches"):
        saturated = clean(on, fat).images
    shift = -3.4 * 42.577 * 3 * 0.4e-3 * 32 * 4
    assert centroid(bare.data[:, :, 0, 0], bare.affine)[1] == pytest.approx(shift, abs=0.2)
    assert saturated.data.max() < 0.1 * bare.data.max()


def test_a_gradient_delay_makes_its_ghost_which_reference_lines_or_the_images_remove():
    """At x, odd and even lines differ by 2θ = 4π G x delay, which moves the share tan θ into the ghost."""

    def run(reference):
        readout = {"reference_lines": reference, "ramp_sampling": False, "echo_spacing_ms": 0.6}
        return clean(
            protocol(readout=readout, imperfections={"gradient_delay_us": [3, 0, 0]}), phantom((96, 56, 40))
        )

    bare = run(False)
    gradient = next(block.gx.amplitude for block in bare.design.timeline.blocks if block.adc)
    theta = 2 * np.pi * abs(gradient) * 32e-3 * 3e-6
    left = seqsim.recon(bare.simulation, ghost_correction=False)
    assert ghost_share(left.data[24:25, :, 0, 0]) == pytest.approx(np.tan(theta), rel=0.03)
    assert ghost_share(bare.images.data[24:25, :, 0, 0]) < 0.05 * np.tan(theta)
    assert ghost_share(run(True).images.data[24:25, :, 0, 0]) < 0.03 * np.tan(theta)


@pytest.mark.parametrize("target", ["x", "y", "b0"])
def test_eddy_currents_shear_scale_and_shift(target):
    """A slow eddy current leaves a steady field in the readout, which acts as any field offset does."""
    strength = {"amplitude_mm": 0.06} if target == "b0" else {"amplitude_percent": 0.2}
    eddy = {"source": "z", "target": target, "time_constant_ms": 400} | strength
    diffusion = {"scheme": None, "directions": [[0, 0, 1]], "b_s_mm2": [3000]}
    tables = {
        "readout": {"echo_spacing_ms": 0.8},
        "diffusion": diffusion,
        "geometry": {"slice_thickness_mm": 2},
    }
    with pytest.warns(seqsim.SeqsimWarning, match="tensor"):
        design = seqsim.design(protocol(imperfections={"eddy": [eddy]}, **tables))
    images = seqsim.recon(
        seqsim.simulate(design, phantom((16, 16, 20), center_mm=[30, -20, 0], tensor_mm2_s=0))
    )
    timing = design._solution.timing
    edges = (
        np.array([(lobe.start, lobe.start + timing.small_delta) for lobe in timing.lobes]) + timing.ramp / 2
    )
    field = design._solution.amplitudes[1, 2, 0] * np.diff(np.exp((edges - timing.te) * 1e-9 / 0.4)).sum()
    offset = field * {"x": 0.002 * 0.03, "y": 0.002 * -0.02, "b0": 0.06e-3}[target]
    moved = np.diff([centroid(images.data[:, :, 0, volume], images.affine) for volume in (0, 1)], axis=0)[0]
    assert moved[1] == pytest.approx(offset * 0.8e-3 * 32 * 4, rel=0.05)
    assert abs(moved[1]) > 0.5


def test_twice_refocusing_cancels_a_slow_eddy_current():
    eddy = [{"source": axis, "target": "b0", "amplitude_mm": 0.06, "time_constant_ms": 400} for axis in "xyz"]

    def wander(preparation):
        content = protocol(
            diffusion={"preparation": preparation},
            imperfections={"eddy": eddy},
            readout={"echo_spacing_ms": 0.8},
        )
        images = clean(lossy.design(content), phantom((40, 40, 20))).images
        return np.ptp([centroid(images.data[:, :, 0, volume], images.affine)[1] for volume in range(7)])

    assert wander("twice-refocused") < wander("spin-echo") / 10


def test_concomitant_fields_shift_a_slice_off_centre():
    """The readout's Gx² z² / 2B₀ acts as a field offset."""
    tables = {
        "geometry": {"center_mm": [0, 0, 100]},
        "scanner": {"field_T": 1.5},
        "readout": {"echo_spacing_ms": 0.4},
    }
    run = clean(
        protocol(imperfections={"concomitant": True}, **tables), phantom((40, 40, 20), center_mm=[0, 0, 100])
    )
    read = next(block.gx for block in run.design.timeline.blocks if block.adc)
    mean_square = read.amplitude**2 * (1 - 4 / 3 * read.shape.times[1] / read.end)
    offset = mean_square * 0.1**2 / (2 * 1.5 * 42.577e6)
    assert centroid(run.images.data[:, :, 0, 0], run.images.affine)[1] == pytest.approx(
        offset * 0.4e-3 * 32 * 4, rel=0.03
    )


def test_miscalibration_scales_diffusivity_by_its_square():
    run = clean(protocol(imperfections={"gradient_gain": 1.03}))
    assert_recovers(run, np.array(OBLIQUE) * 1.03**2)


@pytest.mark.slow
def test_opposite_pairs_cancel_a_background_gradients_cross_term():
    scanned = phantom((40, 40, 20)) | {"background_mT_m": [0.15, 0, 0]}
    tables = {"scanner": {"max_grad_mT_m": 22}, "geometry": {"fov_mm": 96}}
    lopsided = clean(protocol(**tables), scanned)
    assert np.abs(lopsided.fit["tensor"][16, 16, 0] - OBLIQUE).max() > 0.01 * OBLIQUE[0]
    paired = clean(protocol(diffusion={"opposite_pairs": True}, **tables), scanned, method="pairs")
    assert np.abs(paired.fit["tensor"][16, 16, 0] - OBLIQUE).max() < 0.001 * OBLIQUE[0]


@pytest.mark.slow
def test_the_navigator_removes_the_motion_ghost_of_basser_1998():
    changes = {"geometry": {"slices": 1}, "diffusion": {"b_s_mm2": [915.3]}}
    scanned = phantom((30, 30, 10)) | {"voxel_mm": [0.6, 0.6, 2], "motion": {"speed_mm_s": 0.25}}

    def run(navigator):
        readout = {"averages": 1, "navigator": navigator}
        return clean(load_protocol("basser-1998").changed(changes | {"readout": readout}), scanned)

    with pytest.warns(seqsim.SeqsimWarning, match="several shots and no navigator"):
        assert ghost_share(run(False).images.data[:, :, 0, 1]) > 0.2
    corrected = run(True)
    assert ghost_share(corrected.images.data[:, :, 0, 1]) < 0.01
    assert abs(corrected.to_dict()["error_in_uniform_regions"]["md_percent_median"]) < 1


@pytest.mark.filterwarnings("ignore:.*cannot give a tensor")
@pytest.mark.slow
def test_the_navigator_removes_the_phase_slope_of_a_turning_object():
    """A turn ω under a diffusion gradient G leaves a phase slope along G × ω. With G along y, it has no part
    along y, so a navigator along x sees all of it that matters in a thin slice."""
    diffusion = {"scheme": None, "directions": [[0, 1, 0]]}
    scanned = phantom((96, 48, 20), center_mm=[6, 0, 0]) | {"motion": {"turn_deg_s": 0.5}}

    def attenuation(navigator):
        readout, geometry = {"shots": 4, "navigator": navigator}, {"slice_thickness_mm": 2}
        design = seqsim.design(protocol(diffusion=diffusion, readout=readout, geometry=geometry))
        inside = seqsim.recon(seqsim.simulate(design, scanned)).data[9:27, 13:20, 0]
        return (
            inside[..., 1]
            / inside[..., 0]
            / np.exp(-np.sum(np.diff(design.b_matrices, axis=0) * matrix(OBLIQUE)))
        )

    with pytest.warns(seqsim.SeqsimWarning, match="several shots and no navigator"):
        assert np.abs(attenuation(False) - 1).max() > 0.3
    assert np.abs(attenuation(True) - 1).max() < 0.01


def measured_snr(content, **options):
    noisy, exact = (
        seqsim.run(content, phantom((96, 96, 60)), **options),
        clean(content, phantom((96, 96, 60))),
    )
    inside = exact.truth["uniform"] > 0
    return exact.images.data[inside, 0].mean() / (noisy.images.data - exact.images.data)[inside].std(), noisy


@pytest.mark.slow
def test_snr_is_what_was_asked_for():
    snr, run = measured_snr(protocol(readout={"partial_fourier": 0.75}), snr=40, seed=3)
    assert snr == pytest.approx(40, rel=0.06)
    assert run.to_dict()["snr"] == pytest.approx(40)


@pytest.mark.slow
def test_snr_follows_voxel_size_readout_time_and_averages():
    def snr(thickness=4, spacing=0.5, averages=1):
        readout = {"echo_spacing_ms": spacing, "averages": averages, "ramp_sampling": False}
        value, run = measured_snr(
            protocol(readout=readout, geometry={"slice_thickness_mm": thickness}, timing={"te_ms": 80})
        )
        facts = run.design.to_dict()["readout"]
        return value / (thickness * np.sqrt(facts["samples_per_echo"] * facts["dwell_us"] * averages))

    assert [snr(thickness=2), snr(spacing=1.2), snr(averages=4)] == pytest.approx([snr()] * 3, rel=0.07)


@pytest.mark.slow
def test_a_seed_fixes_the_noise():
    design = seqsim.design(protocol())
    first, again, other = (seqsim.simulate(design, phantom(), snr=10, seed=seed).signal for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    noise = (first - other)[0]
    assert noise.real.std() == pytest.approx(noise.imag.std(), rel=0.05)
    assert abs(np.mean(noise**2)) < 0.05 * np.mean(np.abs(noise) ** 2)
