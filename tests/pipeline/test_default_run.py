"""The README's figures hold for `seqsim run` as it comes, without its noise."""

import math

import numpy as np
import pytest

import seqsim


@pytest.mark.slow
def test_the_accuracy_that_the_readme_states():
    run = seqsim.run(snr=math.inf)
    truth, uniform = run.truth, run.truth["uniform"] > 0
    md = np.abs(run.fit["md"][uniform] / truth["md"][uniform] - 1)
    assert np.percentile(md, 95) < 0.005
    assert md.max() < 0.022
    assert np.percentile(np.abs(run.fit["fa"] - truth["fa"])[uniform], 95) < 0.01
    # Air without noise can be fitted with any S0, which must not hide the object from the summary.
    assert run.to_dict()["error_in_uniform_regions"]["voxels"] == uniform.sum() > 1000


def test_a_run_without_noise_warns_of_echoes_too_faint_to_simulate():
    water = {
        "region": [
            {"shape": "cylinder", "size_mm": [70, 60, 20], "t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": 3e-3}
        ]
    }
    lines = {
        "kind": "line-scan",
        "scanner": {"preset": "siemens-prisma"},
        "geometry": {"fov_mm": 120, "matrix": [20, 8], "slice_thickness_mm": 5},
        "diffusion": {"b_s_mm2": 2800, "scheme": "6p"},
        "timing": {"tr_ms": 6000},
    }
    with pytest.warns(seqsim.SeqsimWarning) as warned:
        seqsim.run(lines, water, snr=math.inf)
    assert any("In 6 of 7 volumes no pixel reaches" in str(each.message) for each in warned)
