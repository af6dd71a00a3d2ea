"""The rules of GE's interpreter, on small files that PyPulseq writes and on ours as PyPulseq reads them."""

import lossy
import numpy as np
import peer
import pypulseq as pp
import pytest
from own_parts import CPMG, Pairs, sequence
from samples import protocol

import seqsim
from seqsim.api.findings import cautions, failures
from seqsim.api.sequences import load_sequence
from seqsim.checks import Check, Fault, as_warning, check_sequence
from seqsim.hardware.scanner import PROFILES, Scanner
from seqsim.timeline import RF, Block, Gradient, Label, RFShape, Timeline

RASTERS = {key: value for key, value in peer.SYSTEMS["ge"].items() if "raster" in key}
SYSTEM = pp.Opts(max_grad=3e6, max_slew=8e9, **RASTERS)  # without dead times, as GE's manual suggests
GE = Scanner(3.0, 0.08, 200, PROFILES["ge"])
TURNED = seqsim.Frame([[0.8, -0.36, 0.48], [0.6, 0.48, -0.64], [0, 0.8, 0.6]], center_mm=[9, -7, 5])


def trid(number=1):
    return pp.make_label("TRID", "SET", number)


def shaped(*values):
    times = np.arange(len(values)) * 200e-6
    return pp.make_extended_trapezoid("x", 1e5 * np.array(values, float), times=times, system=SYSTEM)


def pulse(flip=0.3, **keys):
    return pp.make_sinc_pulse(flip, **{"duration": 1e-3, "delay": 100e-6, "system": SYSTEM} | keys)


def adc(delay_us):
    return pp.make_adc(16, dwell=4e-6, delay=delay_us * 1e-6, system=SYSTEM)


def wait(microseconds):
    return pp.make_delay(microseconds * 1e-6)


def faults_of(timeline):
    return {check.name: check.faults for check in check_sequence(timeline, GE) if check.faults}


def found(*blocks):
    return faults_of(load_sequence(sequence(SYSTEM, *blocks), None)[0].timeline)


@pytest.mark.parametrize(
    ("first", "second", "legal"),
    [
        ((0, 1, 0, 0.3, 0), (0, -0.7, 0, -0.21, 0), True),
        ((0, 1, 0, 0.3, 0), (0, 0, 0, 0, 0), True),
        ((0, 0, 0, 0, 0), (0, 1, 0, 0.3, 0), False),
        ((0, 1, 0, 1, 0), (0, 1, 0, -1, 0), False),
        ((0, 1, 0, 0.3, 0), (0, 1, 0, 0.31, 0), False),
    ],
)
def test_instances_are_equal_up_to_one_factor(first, second, legal):
    faults = found([trid(), shaped(*first)], [trid(), shaped(*second)])
    assert [fault.block for fault in faults.pop("interpreter rules", ())] == ([] if legal else [2])
    assert faults == found([trid(1), shaped(*first)], [trid(2), shaped(*second)]) == {}


def test_a_pulse_may_change_its_amplitude_frequency_and_phase_but_not_its_shape():
    first, rest = [trid(), pulse()], [wait(100)]
    assert found(first, rest, [trid(), pulse(-0.9, phase_offset=1, freq_offset=300)], rest) == {}
    assert list(found(first, rest, [trid(), pulse(apodization=0.5)], rest)) == ["interpreter rules"]


def test_only_a_pure_delay_may_vary():
    lobe = shaped(0, 1, 0)
    assert found([trid(), lobe], [wait(400)], [trid(), lobe], [wait(800)]) == {}
    assert list(found([trid(), lobe, wait(400)], [trid(), lobe, wait(800)])) == ["interpreter rules"]
    (fault,) = found([trid(), lobe], [wait(400)], [trid(), lobe])["interpreter rules"]
    assert (fault.block, fault.value, fault.limit) == (3, 1, 2)


def test_gradients_are_zero_where_segments_meet():
    assert found([trid(), shaped(0, 1)], [shaped(1, 0)]) == {}
    faults = found([trid(1), shaped(0, 1)], [trid(2), shaped(1, 0)])["interpreter rules"]
    assert [(fault.block, round(fault.value, 2)) for fault in faults] == [(1, 2.35), (2, 2.35)]


@pytest.mark.parametrize(("delay", "expected"), [(97, []), (96, []), (95, [(2, 95, 96)])])
def test_dead_times_reach_across_blocks_and_an_adc_needs_none_after_it(delay, expected):
    faults = found([trid(), pulse()], [adc(delay), wait(164 if delay > 96 else 160)])
    assert [(f.block, round(f.value), round(f.limit)) for f in faults.pop("dead times", ())] == expected
    assert faults == {}


def test_a_pulse_rings_down_within_its_segment_and_before_a_variable_delay():
    assert found([trid(), pulse(delay=102e-6), wait(1160)], [wait(8)]) == {}
    (fault,) = found([trid(), pulse(delay=102e-6), wait(1156)])["dead times"]
    assert (fault.value, fault.limit) == pytest.approx((54, 56))
    (fault,) = found([trid(), pulse()], [wait(400)], [trid(), pulse()], [wait(800)])["dead times"]
    assert (fault.block, fault.value, "variable delay" in fault.what) == (2, 0, True)


@pytest.mark.parametrize(("rotations", "advice"), [((0, 0, 1, 1), []), ((0, 0, 0, 1), [4])])
def test_the_extension_rotations_turns_whole_instances(tmp_path, rotations, advice):
    """Lists 1 and 2 hold the label and 3 and 4 do not. The even ones hold a turn about z."""
    lists = [first + turned for first, turned in zip((1, 3, 1, 3), rotations, strict=True)]
    blocks = "".join(f"{n} 100 0 1 0 0 0 {ext}\n" for n, ext in enumerate(lists, start=1))
    (tmp_path / "a.seq").write_text(
        "[VERSION]\nmajor 1\nminor 5\nrevision 1\n[DEFINITIONS]\nBlockDurationRaster 4e-6\n"
        f"[BLOCKS]\n{blocks}[TRAP]\n1 1e5 100 200 100 0\n"
        "[EXTENSIONS]\n1 1 1 0\n2 1 1 4\n3 2 1 0\n4 2 2 0\nextension LABELSET 1\n1 7 TRID\n"
        "extension ROTATIONS 2\n1 1 0 0 0\n2 0.96 0 0 0.28\n"
    )
    faults = faults_of(load_sequence(tmp_path / "a.seq", None)[0].timeline)
    assert [fault.block for fault in faults.pop("interpreter advice", ())] == advice
    assert faults == {}


@pytest.mark.parametrize("event", ["B1", "gradient"])
def test_later_blocks_may_not_load_more_than_the_first_40000(event):
    """Each block plays its event for half of its 2 ms, so the RMS is the amplitude over √2."""
    shape = RFShape(np.ones(500, complex), 2000, 500_000)

    def block(size):
        rf, gx = (
            RF(shape, size * 42.577478, 100_000),
            Gradient.trapezoid(size * 42577.478, 12_000, 992_000, 12_000),
        )
        return Block(2_000_000, **{"rf": rf} if event == "B1" else {"gx": gx}, labels=(Label("TRID", 1),))

    def checks(*counts):
        return check_sequence(Timeline((block(1), block(2)), np.repeat([0, 1], counts)), GE)

    assert cautions(checks(35_000, 10_000)) == []
    late = checks(40_000, 5000)
    (fault,) = next(check.faults for check in late if check.status == "warning")
    assert (fault.value, fault.limit) == pytest.approx((2 / 2**0.5, 1 / 2**0.5), rel=1e-3)
    assert (event in fault.what, fault.block, failures(late)) == (True, pytest.approx(40_001, abs=1), [])


def test_a_design_that_loads_more_later_is_written_with_a_warning():
    content = protocol(
        scanner={"vendor": "ge"},
        geometry={"slices": 30},
        diffusion={"b_s_mm2": [100, 3000]},
        readout={"averages": 4},
        timing={"dummy_scans": 0, "tr_ms": 30_000},
    )
    with pytest.warns(seqsim.SeqsimWarning, match="gradient RMS from here .only the first 40,000 blocks"):
        checks = seqsim.design(content).to_dict()["checks"]
    assert [check["status"] for check in checks if check["faults"]] == ["warning"]


def test_only_a_failed_check_becomes_a_warning():
    fault, passed = Fault(3, "peak B1", 21, 20, "µT"), Check("raster", "passed", "")
    checks = [as_warning(check, "assumed") for check in (Check("peak B1", "failed", "21", (fault,)), passed)]
    assert checks == [Check("peak B1", "warning", "21; assumed", (fault,)), passed]
    assert cautions(checks) == ["peak B1 (21; assumed): block 3: peak B1 is 21 µT; allowed: 20 µT."]


class Swept(CPMG):
    """The gradient changes under the refocusing pulse, so each slice needs an RF shape of its own."""

    def pulses(self, context):
        system, times = context.system, np.array([0, 0.3, 1.3, 2.3, 3.3, 3.6]) * 1e-3
        gz = pp.make_extended_trapezoid("z", np.array([0, 4, 2, 2, 4, 0]) * 1e5, times=times, system=system)
        rf = pp.make_sinc_pulse(np.pi, duration=3e-3, delay=3e-4, apodization=0.5, system=system)
        crusher = pp.make_trapezoid("z", area=2000, system=system)
        group = seqsim.PulseGroup(sequence(system, [crusher], [rf, gz], [crusher]), "refocusing")
        return [super().pulses(context)[0], group]


def waveforms(block):
    """For each event of a block that PyPulseq has read: its timing, and its samples."""
    for event in (block.rf, block.gx, block.gy, block.gz, block.adc):
        if event is None:
            yield None, np.zeros(1)
        elif event.type == "trap":
            yield (event.delay, event.rise_time, event.flat_time, event.fall_time), np.ones(1)
        elif event.type == "adc":
            yield (event.delay, event.num_samples, event.dwell), np.ones(1)
        else:
            times, values = (event.t, event.signal) if event.type == "rf" else (event.tt, event.waveform)
            yield (event.delay, *times.round(9)), values


@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        ("se-epi", {"frame": TURNED}),
        ("line-scan", {"frame": TURNED}),
        ("se-epi", {"encoding": Pairs(((0, 1, 0), (0, 0, 1)))}),
        ("se-epi", {"excitation": Swept()}),
    ],
    ids=["turned EPI", "turned line scan", "planar encoding", "changing slice gradient"],
)
@pytest.mark.slow
def test_our_instances_are_multiples_of_the_first(kind, parts, tmp_path):
    epi = kind == "se-epi"
    content = protocol(
        kind,
        scanner={"vendor": "ge"},
        geometry={"matrix": [16, 4], "slices": 1 + epi},
        readout={"shots": 2, "reversed_b0": True} if epi else {},
    )
    content["timing"] |= {"dummy_scans": 1}
    (tmp_path / "a.seq").write_bytes(lossy.design(content, **parts).seq)
    assert faults_of(load_sequence(tmp_path / "a.seq", None)[0].timeline) == {}
    theirs, instances = peer.read(tmp_path / "a.seq", "ge"), []
    for number in theirs.block_events:
        block = theirs.get_block(number)
        instances += [(label.value, []) for label in (block.label or {}).values() if label.label == "TRID"]
        instances[-1][1].extend(waveforms(block))
    stored = dict(reversed(instances))
    assert len(stored) < len(instances)
    for number, events in instances:
        for (timing, first), (later_timing, later) in zip(stored[number], events, strict=True):
            peak = np.abs(first).argmax()
            assert later_timing == timing
            assert (
                np.abs(later - first * later[peak] / (first[peak] or 1)).max() <= 1e-5 * np.abs(later).max()
            )
