"""`optimize` with the goal "adc", and its choice of bands, acceleration and partial Fourier."""

import math

import numpy as np
import pytest
from samples import protocol

import seqsim
from seqsim.designer.solve import solve_shot
from seqsim.formats.protocol_file import load_protocol
from seqsim.planning.readouts import best_readout
from seqsim.planning.snr import relaxed_snr

STACK = {"fov_mm": 220, "matrix": 32, "slices": 48, "slice_thickness_mm": 2, "slice_gap_mm": 1}


@pytest.mark.slow
def test_an_isotropic_adc_has_the_two_point_optimum():
    """(1 + eˣ) / x is least at x = 1.278, with eˣ = 3.59 weighted images for each unweighted one."""
    options = {"fa": 0, "md_mm2_s": 2e-3, "t2_ms": math.inf, "time_s": 300}
    facts = seqsim.optimize(protocol(diffusion={"scheme": "3x"}), goal="adc", **options).to_dict()
    best = facts["best"]
    weighted, unweighted, x = best["weighted_volumes"], best["b0_volumes"], best["b_s_mm2"] * 2e-3
    assert best["scheme"] == "3x"
    assert x == pytest.approx(1.278, rel=0.05)
    assert weighted / unweighted == pytest.approx(3.59, rel=0.1)
    deviation = math.sqrt(1 / unweighted + math.exp(2 * x) / weighted) / (best["snr"] * best["b_s_mm2"])
    assert best["adc_sd_mm2_s"] == pytest.approx(deviation, rel=0.01)
    assert facts["monte_carlo"]["adc_sd_mm2_s"] == pytest.approx(deviation, rel=0.03)


def test_the_search_changes_only_what_it_may_and_what_is_worth_it():
    def deviation(settings):
        bands, factor, share = settings.values()
        return math.inf if bands * factor > 6 else (1 + abs(bands - 3)) * (1 + share / 100) / factor

    given = {"multiband": 1, "acceleration": 1, "partial_fourier": 1.0}
    assert best_readout(given, list(given), deviation, None)[0] == given | {"multiband": 3, "acceleration": 2}
    assert best_readout(given, ["acceleration"], deviation, None)[0] == given | {"acceleration": 4}


def test_only_epi_has_a_readout_to_choose():
    with pytest.raises(seqsim.InputError, match="only for EPI"):
        seqsim.optimize(protocol("line-scan"), choose="multiband")


@pytest.mark.slow
def test_many_slices_are_worth_bands_and_the_result_designs_as_predicted():
    content = protocol(scanner={"coils": 32}, geometry=STACK, timing={"tr_ms": None})
    optimum = seqsim.optimize(content, time_s=120, goal="md", choose=["multiband"])
    best, plain = optimum.to_dict()["best"], optimum.to_dict()["readouts"][0]
    assert plain["multiband"] == 1
    assert best["multiband"] == optimum.protocol["readout"]["multiband"] > 1
    assert best["md_sd_mm2_s"] < 0.95 * plain["md_sd_mm2_s"]
    assert 120 - best["tr_ms"] / 1e3 < seqsim.design(optimum.protocol).duration_s == best["duration_s"] <= 120


@pytest.mark.slow
def test_a_short_t2_is_worth_partial_fourier():
    content = protocol(geometry={"fov_mm": 192, "matrix": 96})
    assert seqsim.optimize(content, t2_ms=40, choose="partial_fourier").protocol["readout"] == {
        "partial_fourier": 0.75
    }


@pytest.mark.slow
def test_the_predicted_snr_of_three_bands_is_that_of_a_simulated_scan():
    """The noise is measured over nine unweighted volumes."""
    stack, volumes = {"fov_mm": 220, "matrix": 48, "slices": 3, "slice_gap_mm": 40}, {"b0_volumes": 9}
    content = protocol(scanner={"coils": 32}, geometry=stack, readout={"multiband": 3}, diffusion=volumes)
    head = {"shape": "ellipsoid", "size_mm": [162, 200, 158], "pd": 0.65, "t1_ms": 830, "t2_ms": 80}
    run = seqsim.run(content, {"region": [head | {"tensor_mm2_s": 0.7e-3}]})
    samples = run.images.data[run.truth["uniform"] > 0, :9]
    simulated = samples.mean() / np.sqrt(samples.var(axis=1, ddof=1).mean())
    assert seqsim.optimize(content).to_dict()["given"]["snr"] == pytest.approx(simulated, rel=0.06)


@pytest.mark.parametrize("kind", ["se-epi", "line-scan"])
def test_the_predicted_snr_does_not_depend_on_the_plane(kind):
    def predicted(normal):
        solution = solve_shot(load_protocol(protocol(kind, geometry={"normal": normal})).protocol)
        return relaxed_snr(solution, 1)

    assert predicted([1, 2, 0.5]) == pytest.approx(predicted("axial"), rel=0.03)


def test_an_inner_volume_is_refused():
    with pytest.raises(seqsim.InputError, match="cannot predict what an inner volume's inversions cost"):
        seqsim.optimize(protocol(readout={"inner_volume": True}))
