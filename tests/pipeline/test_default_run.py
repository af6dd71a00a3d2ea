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
