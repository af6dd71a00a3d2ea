"""Optimized waveforms against motion and concomitant fields, from the protocol on, in both engines."""

import tomllib
from functools import cache

import numpy as np
import pytest
from engines.free import OFF_CENTRE, predicted

import seqsim
from seqsim.core.tensors import MULTIPLICITY, to_six

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("name", ["analytic", "bloch"])]

TENSOR = np.array([1.9, 1.3, 1.2, 0.3, -0.2, 0.15]) * 1e-3
SCANNER = {"field_T": 3, "max_grad_mT_m": 80, "max_slew_T_m_s": 100}


def protocol(geometry, diffusion, **readout):
    return {
        "kind": "se-epi",
        "scanner": SCANNER,
        "geometry": geometry,
        "diffusion": {"waveform": "optimized"} | diffusion,
        "readout": {"fat_saturation": False} | readout,
        "timing": {"tr_ms": 8000, "dummy_scans": 0},
    }


@cache
def cardiac(moments):
    geometry = {"fov_mm": 40, "matrix": 8, "slice_thickness_mm": 8}
    return seqsim.design(protocol(geometry, {"b_s_mm2": 450, "scheme": "6p", "null_moments": moments}))


@pytest.mark.parametrize(("moments", "least", "most"), [(0, 1, np.inf), (1, 0.2, np.inf), (2, 0, 0.02)])
def test_only_m2_nulling_keeps_the_tensor_of_a_contracting_muscle(name, moments, least, most):
    muscle = {"shape": "box", "size_mm": [30, 30, 20], "t1_ms": 1200, "t2_ms": 80, "tensor_mm2_s": TENSOR}
    phantom = {"region": muscle, "motion": tomllib.loads(seqsim.new("heart"))["motion"]}
    spins = None if name == "analytic" else 2**18 if moments == 2 else 2**14
    images = seqsim.recon(seqsim.simulate(cardiac(moments), phantom, engine=name, spins=spins))
    signals = images.data[1:7, 1:7, 0].mean(axis=(0, 1))
    b = to_six(cardiac(moments).b_matrices) * MULTIPLICITY
    tensor = np.linalg.solve(np.c_[-b, np.ones(7)], np.log(signals))[:6]
    error = np.sqrt((tensor - TENSOR) ** 2 @ MULTIPLICITY / (TENSOR**2 @ MULTIPLICITY))
    assert least <= error <= most


@cache
def off_centre(compensated):
    geometry = {"fov_mm": 256, "matrix": [8, 24], "slice_thickness_mm": 5, "center_mm": [0, 0, 60]}
    diffusion = {"b_s_mm2": 2000, "directions": [[6, -3, 2]], "null_concomitant": compensated}
    with pytest.warns(seqsim.SeqsimWarning, match="six directions|Concomitant fields"):
        return seqsim.design(protocol(geometry, diffusion | {"b0_volumes": 0}, echo_spacing_ms=1.5))


@pytest.mark.parametrize("compensated", [True, False])
def test_the_signal_that_is_left_60_mm_off_centre(name, compensated):
    design = off_centre(compensated)
    column = {"shape": "box", "size_mm": [1, 1, 16], "center_mm": [20, -30, OFF_CENTRE * 1e3]}
    phantom = {"voxel_mm": [1, 1, 2], "region": column | {"t1_ms": 1e4, "t2_ms": 1e4, "tensor_mm2_s": 0}}
    ideal, real = (
        seqsim.simulate(
            design,
            phantom,
            engine=name,
            spins=2**16 if name == "bloch" else None,
            scanner=design.protocol | {"imperfections": {"concomitant": on}},
        ).signal[0, -12 * 8 : -11 * 8]
        for on in (False, True)
    )
    left = abs(real).mean() / abs(ideal).mean()
    timeline = design.timeline
    blocks = timeline.played(
        0, int(np.searchsorted(timeline.starts, timeline.span_edges[1] + design.te_ms * 1e6))
    )
    formula = abs(predicted(blocks, [0.02], [-0.03], design.te_ms / 1e3))
    assert left == pytest.approx(formula, abs=0.01)
    assert left > 0.99 if compensated else left < 0.9
