"""The diffusion weighting that a readout's own gradient adds from sample to sample."""

import numpy as np
import pypulseq as pp
import pytest
from peer import Builder
from samples import OBLIQUE, matrix, phantom

import seqsim

GRADIENT = np.array([2e6, -1.2e6, 0])  # Hz/m
RAMP, DWELL, SAMPLES = 100e-6, 100e-6, 200


@pytest.mark.parametrize(("scale", "tolerance"), [(1, 1e-3), (1e-3, 2e-5)], ids=["strong", "weak"])
def test_one_tensor_decays_with_the_cube_of_time(tmp_path, scale, tolerance):
    """Under a constant gradient G, b = (2π)² G Gᵀ t³ / 3. With one tensor the engine takes the readout in one
    piece, and it has a linear form for losses under 0.1%."""
    builder = Builder().pulse(90)
    keys = {"rise_time": RAMP, "flat_time": SAMPLES * DWELL, "system": builder.system}
    lobes = [pp.make_trapezoid(axis, amplitude=g, **keys) for axis, g in zip("xy", GRADIENT, strict=False)]
    builder.sequence.add_block(*lobes, pp.make_adc(SAMPLES, dwell=DWELL, delay=RAMP, system=builder.system))
    path, tensor = builder.write(tmp_path / "fid.seq"), scale * np.array(OBLIQUE)
    # A needle along z is too thin for the gradient to dephase.
    diffusing, still = (
        seqsim.simulate(path, phantom((0.01, 0.01, 1), tensor_mm2_s=d)).signal[0] for d in (tensor, 0)
    )
    t = (np.arange(SAMPLES) + 0.5) * DWELL + RAMP / 2
    expected = np.exp(-4 * np.pi**2 * (GRADIENT @ matrix(tensor * 1e-6) @ GRADIENT) * t**3 / 3)
    assert 1 - expected[-1] > 10 * tolerance
    assert diffusing / still == pytest.approx(expected, abs=tolerance)
