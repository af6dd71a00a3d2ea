"""Fixed times that leave no room for a preset's limits or the usual pulses are played, with a warning."""

import re

import pytest
from samples import protocol

import seqsim

GE = dict.fromkeys(("field_T", "max_grad_mT_m", "max_slew_T_m_s")) | {"preset": "ge-uhp"}
GEOMETRY = {"matrix": 64, "fov_mm": 160, "slice_thickness_mm": 2.5}


def designed(scanner=GE, **timing):
    return seqsim.design(protocol(scanner=scanner, geometry=GEOMETRY, timing=timing))


def status(design, name):
    return next(check.status for check in design.checks if check.name == name)


@pytest.mark.slow
def test_briefer_pulses_come_before_breaking_the_pns_limit():
    te = designed().te_ms
    with pytest.warns(seqsim.SeqsimWarning, match=rf"briefer SLR.* 9\d% of the signal.* te_ms = {te:g}"):
        design = designed(te_ms=te - 0.08)
    assert status(design, "nerve stimulation") == "passed"


@pytest.mark.slow
def test_a_presets_pns_limit_gives_way_with_its_figure_and_the_te_that_keeps_it(cli):
    te, kept = designed(GE | {"stimulation": "none"}).te_ms, designed().te_ms
    with pytest.warns(seqsim.SeqsimWarning, match="nerve stimulation") as caught:
        design = designed(te_ms=te)
    (message,) = (str(entry.message) for entry in caught)
    assert float(re.search(r"at most ([\d.]+) %", message)[1]) > 100
    assert f"te_ms = {kept:g}" in message
    assert (design.te_ms, status(design, "nerve stimulation")) == (te, "warning")
    assert design.to_dict()["slice"]["signal"] > 0.95
    assert status(seqsim.inspect(design, scanner="ge-uhp"), "nerve stimulation") == "failed"


@pytest.mark.slow
def test_a_limit_of_the_protocols_own_never_gives_way():
    te = designed(GE | {"stimulation": "none"}).te_ms
    with pytest.raises(seqsim.InfeasibleError, match="nerve stimulation limit"):
        designed(GE | {"stimulation": "hrmbuhp"}, te_ms=te)


def test_lobes_with_almost_no_gap_get_sinc_pulses_and_the_slice_is_reported():
    with pytest.warns(seqsim.SeqsimWarning, match=r"sinc pulses.* gives [67]\d% of the signal"):
        design = designed({}, small_delta_ms=20, big_delta_ms=23.9)
    assert design.to_dict()["slice"]["signal"] < 0.75


def test_the_sentence_on_te_leads_with_the_costliest_limit_and_names_the_volume_drawn():
    design = seqsim.design(
        protocol(geometry={"matrix": 256, "fov_mm": 240}, diffusion={"scheme": "energy-9"})
    )
    facts = design.to_dict()
    gains = {cost["limit"]: cost["te_gain_ms"] for cost in facts["te_costs"]}
    assert gains["readout"] > 10 * gains["gradient amplitude"]
    assert "limited most by the readout" in facts["explanation"].split(":")[0]
    volume = int(re.search(r"Volume (\d+)", facts["explanation"])[1])
    assert abs(design.directions[volume]).max() == abs(design.directions).max()
    assert f"volume {volume}," in design.figure().get_suptitle()
