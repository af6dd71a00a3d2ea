"""Protocols and designs without files: overrides, schemes, defaults, PyPulseq objects and arrays."""

import copy
import json

import numpy as np
import peer
import pytest
from samples import protocol, write

import seqsim


def test_overrides_replace_add_and_remove_keys_in_any_case(tmp_path):
    content = protocol()
    content["timing"] = {"TR_ms": 6000, "te_ms": 90}
    before = copy.deepcopy(content)
    overrides = {"Diffusion.B_s_mm2": np.float32(2000), "timing.te_ms": None, "timing": {"tr_ms": 7000}}
    wanted = seqsim.design(protocol(diffusion={"b_s_mm2": 2000}, timing={"tr_ms": 7000}))
    for source in content, write(tmp_path / "my.toml", content):
        assert seqsim.design(source, overrides=overrides).seq == wanted.seq
    assert content == before


def test_a_file_in_an_override_counts_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seqsim.scheme("7c", b_s_mm2=700, b0_volumes=1).save("mine.b")
    design = seqsim.design("epi-2t", overrides={"diffusion.scheme": "mine.b", "diffusion.b_s_mm2": None})
    assert design.b_nominal.tolist() == [0] + [700] * 7


def test_a_preset_that_the_protocols_keys_hide_is_warned_of():
    with pytest.warns(seqsim.SeqsimWarning, match="max_grad_mT_m.* come before the new preset"):
        seqsim.design(protocol(), overrides={"scanner.preset": "siemens-connectom"})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"timing.te": None}, "timing.te: unknown key. Did you mean 'te_ms'"),
        ({"te_ms": 80}, "Did you mean 'timing.te_ms'"),
        ({"timing.te_ms": 0.08}, "timing.te_ms: .*Is it in seconds"),
        ({"timing": 3}, "timing: must be a table"),
        ({"diffusion.scheme": np.eye(3)}, "Vectors belong under 'directions'"),
        ({3: 4}, "overrides must be a mapping"),
    ],
)
def test_a_bad_override_is_named(overrides, message):
    with pytest.raises(seqsim.InputError, match=message):
        seqsim.design("epi-2t", overrides=overrides)


@pytest.mark.slow
def test_a_scheme_is_played_as_it_is_and_is_saved_with_the_protocol(tmp_path):
    scheme = seqsim.scheme("energy-6+7", b_s_mm2=[500, 1500], b0_volumes=1, order="load")
    design = seqsim.design(protocol(diffusion={"scheme": scheme, "b_s_mm2": None, "b0_volumes": None}))
    assert design.directions == pytest.approx(scheme.directions)
    assert design.b_nominal == pytest.approx(scheme.b_s_mm2)
    design.save(tmp_path / "out")
    assert seqsim.design(tmp_path / "out/protocol.toml").seq == design.seq


def test_plain_schemes_take_the_protocols_shells():
    shells = {"scheme": [seqsim.scheme("6v"), "7c"], "b_s_mm2": [300, 900]}
    assert seqsim.design(protocol(diffusion=shells)).b_nominal.tolist() == [0] + [300] * 6 + [900] * 7


@pytest.mark.parametrize("name", ["brain-dti", "basser-1998", "finsterbusch-2000-brainstem"])
@pytest.mark.slow
def test_the_protocol_with_all_defaults_gives_the_same_file(name):
    design = seqsim.design(name)
    content = json.loads(json.dumps(design.protocol))
    assert content["pulses"]["refocusing_deg"] == 180
    assert content["readout"]["fat_saturation"] is (content["kind"] == "se-epi")
    assert seqsim.design(content).seq == design.seq


def test_filled_in_defaults_follow_the_keys_that_they_depend_on():
    filled, changes = seqsim.design(protocol()).protocol, {"readout.shots": 2, "readout.acceleration": 2}
    assert filled["readout"]["navigator"] is False
    wanted = seqsim.design(protocol(), overrides=changes)
    assert seqsim.design(copy.deepcopy(filled), overrides=changes).seq == wanted.seq
    filled["readout"]["fat_saturation"] = False
    assert seqsim.design(filled).protocol["readout"]["fat_saturation"] is False


def test_pypulseq_gets_the_sequence_and_seqsim_takes_it_back():
    design = seqsim.design(protocol(timing={"dummy_scans": 0, "tr_ms": 8000}))
    sequence = design.to_pypulseq()
    assert sequence.check_timing()[0]
    assert sequence.duration()[0] == pytest.approx(design.duration_s)
    found = np.array([echo["b_matrix"] for echo in seqsim.inspect(sequence).echoes])
    assert found == pytest.approx(design.b_matrices, abs=0.02)


def test_a_shots_arrays_are_those_of_the_file():
    design = seqsim.design(protocol(diffusion={"b0_position": "last"}, timing={"dummy_scans": 0}))
    shot, sequence = design.waveforms(0), design.to_pypulseq()
    k = sequence.calculate_kspace()[0].T[: shot.adc.sum()]
    assert shot.k_per_m[shot.adc] == pytest.approx(k, abs=0.01)
    _, (excitation, _), (refocusing, _) = peer.pulse_centres(sequence)[:3]
    pieces = (excitation, refocusing, 1), (refocusing, excitation + design.te_ms * 1e-3, -1)
    b = np.trace(peer.b_matrix(sequence.waveforms(), pieces))
    assert np.interp(design.te_ms, shot.time_ms, shot.b_s_mm2) == pytest.approx(b, abs=0.02)
    with pytest.raises(seqsim.InputError, match="no volume 7"):
        design.waveforms(7)
