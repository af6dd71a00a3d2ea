"""Multiband scans of an object whose slices all differ, from protocol to tensors."""

import json
import math
from itertools import pairwise

import ismrmrd
import lossy
import numpy as np
import pytest
from samples import OBLIQUE, protocol, region
from scipy.spatial.transform import Rotation

import seqsim

PLACES = (np.arange(6) - 2.5) * 20
TENSORS = np.outer([0.6, 1.5, 0.9, 1.8, 0.75, 1.2], OBLIQUE)
HEAD = {
    "voxel_mm": [3, 3, 2],
    "region": [
        region(
            (80 + 10 * n, 140 - 10 * n, 20),
            "cylinder",
            center_mm=[22 - 9 * n, 12 * (-1) ** n, z],
            tensor_mm2_s=TENSORS[n],
            pd=1 - 0.07 * n,
        )
        for n, z in enumerate(PLACES)
    ],
}


def scan(scanner=None, diffusion=None, **readout):
    """32 lines are no multiple of 3, so the bands move by a fraction of a pixel."""
    return protocol(
        scanner={"coils": 32, "max_b1_uT": 20} | (scanner or {}),
        geometry={"fov_mm": [200, 200], "slices": 6, "slice_gap_mm": 16},
        diffusion=diffusion or {},
        readout={"multiband": 3} | readout,
        timing={"te_ms": 70},
    )


@pytest.fixture(scope="module")
def clean():
    return seqsim.run(scan(), HEAD, snr=math.inf)


def assert_md_within_2_percent(run):
    for n, tensor in enumerate(TENSORS):
        inside = run.truth["uniform"][..., n] > 0
        assert inside.sum() > 30
        np.testing.assert_allclose(run.fit["md"][..., n][inside], tensor[:3].mean(), rtol=0.02)


def test_three_bands_give_each_slice_its_own_md(clean):
    assert_md_within_2_percent(clean)
    np.testing.assert_allclose((clean.images.affine @ [0, 0, 1, 1])[2], PLACES[1])
    keys = clean.images.to_dict()
    assert keys["MultibandAccelerationFactor"] == 3
    np.testing.assert_allclose(keys["SliceTiming"], [0, 3] * 3)


@pytest.mark.slow
def test_leakage_between_bands_is_under_2_percent():
    """Two bands are given so much diffusion that their weighted images are empty but for what leaks in.

    The pixels are of 3 mm. With 6 mm the maps cannot follow the nearest loops, and one pixel gets 2.4%.
    """
    regions = [r | {"tensor_mm2_s": 0.5e-3 if n in (2, 5) else 12e-3} for n, r in enumerate(HEAD["region"])]
    design = seqsim.design(scan(), overrides={"geometry.matrix": 64})
    images = seqsim.recon(seqsim.simulate(design, HEAD | {"region": regions})).data[..., 1]
    for lit, empty in ((2, [0, 4]), (5, [1, 3])):
        signal = np.median(images[..., lit][images[..., lit] > images[..., lit].max() / 2])
        assert images[..., empty].max() < 0.02 * signal


@pytest.mark.slow
def test_noise_is_as_the_g_factor_map_says():
    """Without a shift the g-factor varies widely. A single-band scan has the same noise, with g = 1."""
    table = {"scheme": None, "directions": [[1, 2, 3]], "b_s_mm2": [1000], "b0_volumes": 41}
    found = []
    for readout in ({"caipi_shift": 1}, {"multiband": 1}):
        with pytest.warns(seqsim.SeqsimWarning, match="cannot give a tensor"):
            design = seqsim.design(scan({"coils": 12}, table, **readout))
        simulation = seqsim.simulate(design, HEAD, snr=150)
        images = seqsim.recon(simulation)
        density = simulation.to_dict()["noise_mm3_sqrt_s"] / design.to_dict()["readout"]["dwell_us"] ** 0.5
        samples = design.to_dict()["readout"]["samples_per_echo"]
        found.append((images, images.data[..., 1:41].var(axis=3, ddof=1) * samples / density**2))
    (banded, variance), (single, plain) = found
    inside, g = single.data[..., 1] > 0.5 * single.data[..., 1].max(axis=(0, 1)), banded.g_factor
    edges = np.percentile(g[inside], [0, 33, 67, 100])
    assert edges[2] > 1.15 * edges[1] > 1.15
    for low, high in pairwise(edges):
        some = inside & (g >= low) & (g <= high)
        assert np.sqrt(np.mean(variance[some] / g[some] ** 2) / plain[inside].mean()) == pytest.approx(
            1, abs=0.06
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "content",
    [
        scan(acceleration=2, multiband=2, partial_fourier=0.75, reversed_b0=2),
        scan({"vendor": "ge", "coils": 12}, shots=2),
        scan(diffusion={"preparation": "twice-refocused"}, multiband=2),
    ],
    ids=["accelerated", "two shots on GE", "twice refocused"],
)
def test_bands_work_with_the_other_features(content):
    content = content | {"timing": {"tr_ms": 6000}}
    assert_md_within_2_percent(seqsim.run(lossy.design(content), HEAD, snr=math.inf))


@pytest.mark.slow
def test_the_raw_file_names_the_bands_and_gives_the_same_images(clean, tmp_path):
    clean.simulation.save(tmp_path)
    with ismrmrd.File(str(tmp_path / "raw.h5"), "r") as file:
        bands = file["dataset"].header.encoding[0].parallelImaging.multiband
    assert (bands.multiband_factor, bands.spacing[0].dZ) == (3, [40, 40])
    assert bands.deltaKz == pytest.approx(1 / (3 * 0.04), abs=0.01)
    images = seqsim.recon(tmp_path / "raw.h5")
    np.testing.assert_allclose(images.data, clean.images.data, atol=1e-4)
    assert json.loads((tmp_path / "simulation.json").read_text())["coils"] == 32


@pytest.mark.slow
def test_the_engines_agree_on_oblique_bands_on_an_imperfect_scanner():
    """The Bloch engine knows nothing of bands or of the slices' axes, but for where it places its spins."""
    frame = seqsim.Frame(Rotation.from_rotvec([0.5, -0.3, 0.4]).as_matrix(), [6, -4, 9])
    content = protocol(
        scanner={"coils": 3, "max_b1_uT": 20},
        geometry={"fov_mm": [96, 96], "matrix": [12, 12], "slices": 3, "slice_gap_mm": 14},
        diffusion={"scheme": None, "directions": [[3, -1, 2]], "b0_volumes": 0, "b_s_mm2": [600]},
        readout={"multiband": 3, "fat_saturation": False, "reference_lines": False},
        timing={"dummy_scans": 1},
        imperfections={"concomitant": True, "gradient_delay_us": [2, -1, 4]},
    )
    with pytest.warns(seqsim.SeqsimWarning, match="cannot give a tensor"):
        design = seqsim.design(content, frame=frame)
    body = {"voxel_mm": 3, "region": [region((40, 30, 70), "ellipsoid", center_mm=[9, -2, 12], b0_hz=25)]}
    exact = seqsim.simulate(design, body).signal
    sampled = seqsim.simulate(design, body, engine="bloch", spins=2**18)
    error = np.sqrt(np.mean(np.abs(sampled.signal - exact) ** 2))
    assert error < 1.3 * sampled.to_dict()["monte_carlo_error"] + 1e-3 * np.abs(exact).max()
    assert error < 0.1 * np.sqrt(np.mean(np.abs(exact) ** 2))
    assert abs(np.vdot(exact, sampled.signal) / np.vdot(exact, exact) - 1) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("readout", [{}, {"multiband": 1, "acceleration": 2}], ids=["bands", "SENSE"])
def test_reversed_blips_unfold_with_a_reference_of_their_own(readout):
    """The field moves the object by 2 pixels, one way and the other. Wrong maps would leave whole ghosts."""
    table = {"scheme": None, "directions": [[1, 2, 3]], "b_s_mm2": [0], "b0_volumes": 0}
    design = seqsim.design(scan({"coils": 16}, table, reversed_b0=True, echo_spacing_ms=0.9, **readout))
    offset = 2 / (32 * design.to_dict()["readout"]["effective_echo_spacing_ms"] * 1e-3)
    body = HEAD | {"b0_hz": offset}
    forward, backward = np.moveaxis(seqsim.recon(seqsim.simulate(design, body))._series.data, 3, 0)
    # Not the largest difference: off resonance, odd and even echoes also shift along x, and edges ghost.
    assert min(np.std(np.roll(backward, n, axis=1) - forward) for n in (4, -4)) < 0.01 * forward.max()


@pytest.mark.slow
def test_two_shots_of_a_moving_object_get_their_phases_in_each_band():
    moving = HEAD | {"motion": {"speed_mm_s": 0.3, "turn_deg_s": 0.1}}
    table = {"scheme": None, "directions": [[1, 2, 3]]}
    with pytest.warns(seqsim.SeqsimWarning, match="cannot give a tensor"):
        design = seqsim.design(scan({"coils": 12}, table, shots=2, multiband=2))
    still, moved = (seqsim.recon(seqsim.simulate(design, body)).data[..., 1] for body in (HEAD, moving))
    assert np.std(moved - still) < 0.01 * still.max()
