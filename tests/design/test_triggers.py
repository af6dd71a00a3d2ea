"""Cardiac and respiratory triggers, as PyPulseq reads them from the exported file."""

import numpy as np
import pypulseq as pp
import pytest
from samples import protocol

import seqsim
from seqsim.cli.summary import design_lines, inspection_lines


def content_of(slices=5, scanner=(), **timing):
    timing = {"trigger": "cardiac", "trigger_delay_ms": 250, "tr_ms": 1500, "dummy_scans": 3} | timing
    geometry = {"slices": slices, "matrix": 8, "slice_gap_mm": 4}
    return protocol(
        geometry=geometry,
        scanner=dict(scanner),
        timing=timing,
        diffusion={"b_s_mm2": 0, "scheme": None, "directions": [[1, 0, 0]], "b0_volumes": 0},
    )


def events(sequence):
    """The time and channel of each trigger, and the time of each excitation, in ms."""
    now, triggers, excitations = 0.0, [], []
    for number in sequence.block_events:
        block = sequence.get_block(number)
        triggers += [(now, each.type, each.channel) for each in getattr(block, "trigger", {}).values()]
        if block.rf and 0.2 < abs(block.rf.signal.sum() * np.diff(block.rf.t)[0]) < 0.3 and block.gz:
            excitations.append(now)
        now += 1e3 * block.block_duration
    return triggers, np.array(excitations)


@pytest.mark.parametrize(
    ("version", "signal", "channel", "shots"),
    [("1.5.0", "cardiac", "physio1", 2), ("1.4.1", "respiratory", "physio2", 5)],
)
@pytest.mark.slow
def test_each_trigger_is_followed_by_its_delay_and_its_shots(tmp_path, version, signal, channel, shots):
    design = seqsim.design(content_of(scanner={"pulseq_version": version}, trigger=signal))
    (tmp_path / "a.seq").write_bytes(design.seq)
    sequence = pp.Sequence()
    sequence.read(str(tmp_path / "a.seq"))
    triggers, excitations = events(sequence)
    assert {each[1:] for each in triggers} == {("trigger", channel)}
    times, facts = np.array([each[0] for each in triggers]), design.to_dict()
    following = np.bincount(np.searchsorted(times, excitations) - 1)
    assert following.tolist() == {2: [2, 2, 1], 5: [5]}[shots] * 4
    plain = seqsim.design(content_of(trigger=None, trigger_delay_ms=None))
    lead = events(plain.to_pypulseq())[1][0]
    assert excitations[np.searchsorted(excitations, times)] - times == pytest.approx(250 + lead)
    assert excitations[5:] - excitations[:-5] == pytest.approx(1500)
    assert facts["trigger"]["interval_ms"] == pytest.approx(times[1], abs=0.05)
    assert f"{len(times)} {signal} triggers" in "".join(design_lines(facts))
    inspection = seqsim.inspect(design.seq)
    assert f"{len(times)} triggers" in "".join(inspection_lines(inspection.to_dict()))
    for again in (design.to_pypulseq(), inspection.to_pypulseq()):
        assert [each[0] for each in events(again)[0]] == pytest.approx(times)


def test_a_free_tr_holds_the_delays_and_ge_gets_segments_for_them():
    content = content_of(scanner={"vendor": "ge"}, tr_ms=None, shots_per_trigger=2, dummy_scans=None)
    design = seqsim.design(content)
    plain = seqsim.design(
        content_of(
            scanner={"vendor": "ge"}, tr_ms=None, trigger=None, trigger_delay_ms=None, dummy_scans=None
        )
    )
    assert design.tr_ms == pytest.approx(plain.tr_ms + 3 * 250)
    assert {check.name: check.status for check in design.checks}["interpreter rules"] == "passed"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (content_of(trigger=None), "trigger_delay_ms needs trigger"),
        (content_of(trigger_delay_ms=0.25), "write 250"),
        (content_of(trigger="ecg"), "cardiac"),
        (content_of(trigger="respiratory", scanner={"vendor": "ge"}), "only for a cardiac"),
        (content_of(shots_per_trigger=1, tr_ms=1000), "5 × 250 ms after the triggers"),
    ],
)
def test_refusals(content, words):
    with pytest.raises(seqsim.SeqsimError, match=words):
        seqsim.design(content)
