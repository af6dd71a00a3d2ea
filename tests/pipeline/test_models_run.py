"""A trace, IVIM and DKI through the whole of `run`, and repeats for each shell."""

import numpy as np
import pytest
from samples import OBLIQUE, phantom, protocol, region

import seqsim
from seqsim.formats.protocol_file import load_protocol

TRACE = {"scheme": "3x", "b_s_mm2": [1000]}
MD = np.mean(OBLIQUE[:3])


def played(**diffusion):
    return (load_protocol(protocol(diffusion=diffusion)).protocol.diffusion.b / 1e6).round().tolist()


def test_each_shell_has_its_repeats_which_are_played_in_rounds():
    keys = {"scheme": "3x", "b0_volumes": 0}
    assert played(**keys, b_s_mm2=[800, 50], repeats=[3, 1]) == [800] * 3 + [50] * 3 + [800] * 6
    assert played(**keys, b_s_mm2=[0, 800], repeats=[3, 2]) == [0, 800, 800, 800] * 2 + [0]
    assert played(**keys, b_s_mm2=[0, 50, 800], repeats=[1, 2]) == [0] + [50] * 3 + [800] * 6
    own = seqsim.scheme("6v", b_s_mm2=[2000, 500])
    assert played(scheme=own, b_s_mm2=None, repeats=[1, 2]).count(2000) == 12


@pytest.mark.parametrize(
    ("repeats", "message"),
    [([1, 2, 3], r"each shell \(50, 800 s/mm²\), not 3"), ([1, 0], "repeats"), ([], "not 0")],
)
def test_repeats_that_do_not_match_the_shells(repeats, message):
    with pytest.raises(seqsim.InputError, match=message):
        played(b_s_mm2=[50, 800], repeats=repeats)


def test_a_trace_runs_by_itself_and_says_so():
    run = seqsim.run(
        protocol(diffusion=TRACE | {"b_s_mm2": [0, 1000], "repeats": [1, 2]}), phantom(), snr=np.inf
    )
    facts, uniform = run.to_dict(), run.truth["uniform"] > 0
    assert (facts["model"], len(facts["notes"])) == ("adc", 1)
    assert np.median(run.fit["adc"][uniform]) == pytest.approx(MD, rel=0.01)
    assert run.truth["adc"][uniform] == pytest.approx(MD)
    assert abs(facts["error_in_uniform_regions"]["adc_percent_median"]) < 1


def test_ivim_returns_a_two_compartment_phantom():
    blood = region(tensor_mm2_s=22e-3, fraction=0.13)
    shells = TRACE | {"b_s_mm2": [15, 40, 100, 250, 500, 900]}
    run = seqsim.run(protocol(diffusion=shells), {"region": [region(), blood]}, snr=np.inf, model="ivim")
    uniform = run.truth["uniform"] > 0
    assert uniform.sum() > 100
    for name, value in {"f": 0.13, "d": MD, "d_star": 22e-3}.items():
        assert run.fit[name][uniform] == pytest.approx(value, rel=0.03)
        assert run.truth[name][uniform] == pytest.approx(value, rel=1e-5)


@pytest.mark.slow
def test_dki_nears_the_kurtosis_of_a_mixture_at_a_low_b():
    """Two equal shares of 0.4 and 1.2 have 3 var / mean² = 0.75, and no third cumulant."""
    mixture = {"region": [region(tensor_mm2_s=0.4e-3), region(tensor_mm2_s=1.2e-3, fraction=0.5)]}
    shells = {"scheme": "21c", "b_s_mm2": [350, 700]}
    run = seqsim.run(protocol(diffusion=shells), mixture, snr=np.inf, model="dki")
    uniform = run.truth["uniform"] > 0
    for name in ("mk", "ak", "rk"):
        assert run.truth[name][uniform] == pytest.approx(0.75, rel=1e-4)
        assert np.median(run.fit[name][uniform]) == pytest.approx(0.75, rel=0.03)
    assert "MK: median" in run.report()


@pytest.mark.parametrize(
    ("diffusion", "options", "message"),
    [
        (TRACE, {"model": "tensor"}, "at least six directions.* the model 'adc'"),
        ({}, {"model": "dki"}, "three b-values"),
        ({}, {"model": "ivim"}, "One set that works"),
        (TRACE, {"method": "seven"}, "does not apply to the model 'adc'"),
    ],
)
def test_a_model_is_refused_before_anything_is_designed(diffusion, options, message):
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.run(protocol(diffusion=diffusion, timing={"te_ms": 5}), phantom(), **options)


@pytest.mark.slow
def test_a_trace_is_compared_with_a_tensor_scan():
    result = seqsim.compare(protocol(), protocol(diffusion=TRACE), phantom=phantom(), snr=50)
    tensor, trace = result.to_dict()["protocols"]
    assert (tensor["model"], trace["model"], trace["predicted_fa_sd"]) == ("tensor", "adc", None)
    assert trace["predicted_md_sd_percent"] > tensor["predicted_md_sd_percent"]
    assert "Median error of ADC" in result.report()
