"""The two engines on the same files, with anisotropic tensors."""

import numpy as np
import pytest
from samples import phantom, protocol

import seqsim

ONE_LOBE_PAIR = {"scheme": None, "directions": [[2, 1, -1]], "b_s_mm2": [600]}
EPI = {"geometry": {"fov_mm": 64, "matrix": 16}, "timing": {"tr_ms": 5000, "dummy_scans": 0}}
pytestmark = pytest.mark.filterwarnings("ignore:.*cannot give a tensor")


def assert_agree(sequence, scanned, spins):
    """Within the Monte Carlo error plus 0.5% for relaxation during pulses, and within 1% of the peak."""
    analytic = seqsim.simulate(sequence, scanned).signal
    bloch = seqsim.simulate(sequence, scanned, engine="bloch", spins=spins)
    difference, peak = np.abs(bloch.signal - analytic), np.abs(analytic).max()
    assert np.sqrt(np.mean(difference**2)) < 1.5 * bloch.to_dict()["monte_carlo_error"]
    assert difference.max() < 0.01 * peak


@pytest.mark.parametrize("z", [0, 43])
def test_spin_echo_epi_on_and_off_centre(z):
    geometry = EPI["geometry"] | {"center_mm": [0, 0, z], "slices": 2}
    design = seqsim.design(
        protocol(geometry=geometry, timing=EPI["timing"] | {"tr_ms": 9000}, diffusion=ONE_LOBE_PAIR)
    )
    assert_agree(design, phantom((32, 24, 14), center_mm=[6, -4, z], b0_hz=40, t2_prime_ms=60), 2**18)


@pytest.mark.slow
def test_stimulated_echo_epi():
    diffusion, timing = ONE_LOBE_PAIR | {"preparation": "stimulated-echo"}, EPI["timing"] | {"mixing_ms": 60}
    design = seqsim.design(protocol(geometry=EPI["geometry"], timing=timing, diffusion=diffusion))
    assert_agree(design, phantom((32, 24, 8), b0_hz=-30), 2**20)


@pytest.mark.slow
def test_line_scan():
    geometry = {"fov_mm": [48, 12], "matrix": [16, 4]}
    design = seqsim.design(
        protocol("line-scan", geometry=geometry, timing=EPI["timing"], diffusion=ONE_LOBE_PAIR)
    )
    assert_agree(design, phantom((16, 16, 4)), 2**22)


@pytest.mark.slow
def test_a_turbo_spin_echo_from_the_field(field):
    assert_agree(field / "seq" / "tse_pypulseq.seq", phantom((32, 32, 10), t2_ms=150), 2**20)


def test_all_imperfections_at_once():
    eddy = [{"source": "x", "target": "y", "amplitude_percent": 0.1, "time_constant_ms": 20}]
    flaws = {
        "gradient_gain": [1.02, 0.99, 1],
        "gradient_delay_us": [2, -1, 0],
        "concomitant": True,
        "eddy": eddy,
    }
    geometry = EPI["geometry"] | {"center_mm": [0, 0, 30]}
    content = protocol(geometry=geometry, timing=EPI["timing"], diffusion=ONE_LOBE_PAIR, scanner={"coils": 2})
    scanned = phantom((32, 24, 10), center_mm=[0, 5, 30], b1=0.9, shift_ppm=0.3)
    scanned |= {"background_mT_m": [0.01, -0.01, 0.005], "motion": {"speed_mm_s": 0.3, "turn_deg_s": 0.2}}
    assert_agree(seqsim.design(content | {"imperfections": flaws}), scanned, 2**17)
