"""Sequences written again: read back by seqsim, and by PyPulseq as the second opinion."""

import json
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import peer
import pypulseq as pp
import pytest
from samples import matrix, protocol
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.formats.protocol_file import load_scanner
from seqsim.formats.pulseq.read import parse_seq, read_seq
from seqsim.formats.pulseq.write import seq_bytes, to_pypulseq
from seqsim.timeline import ADC, RF, Block, Gradient, GradientShape, Label, RFShape, Timeline, Waveform

US = 1000  # ticks
RANDOM = np.random.default_rng(5)
ENVELOPE = RANDOM.uniform(0.2, 1, 12) * np.exp(1j * RANDOM.uniform(-3, 3, 12))
MODULATION = tuple(RANDOM.uniform(-9, 9, 20))


def sampled(times, amplitude=4e4, delay=0):
    times = np.array(times)
    values = np.sin(np.pi * (times / times[-1]) ** 1.5).round(12)
    return Gradient(GradientShape(times, values, sampled=True), amplitude, delay)


def centred(count, **keys):
    return sampled(np.r_[0, np.arange(count) * 10 + 5, count * 10] * US, **keys)


OVERSAMPLED = sampled(np.arange(41) * 5 * US, -3e4, 20 * US)


def timeline_of(*blocks, **keys):
    return Timeline(blocks, np.arange(len(blocks)), **keys)


def again(timeline, scanner=None):
    file = parse_seq(seq_bytes(timeline, scanner), "written")
    assert file.signature == "valid"
    return file.timeline


def theirs(data, folder):
    """PyPulseq's merging of duplicates fails on oversampled gradients, whoever wrote them."""
    (path := folder / "written.seq").write_bytes(data)
    sequence = pp.Sequence()
    sequence.read(str(path), remove_duplicates=False)
    return sequence


def assert_same(before, after):
    """Times are exact, and other numbers keep the six digits of a file."""
    assert np.array_equal(before.starts, after.starts)
    for first, second in set(zip(before.order.tolist(), after.order.tolist(), strict=True)):
        a, b = before.blocks[first], after.blocks[second]
        assert sorted(a.labels) == sorted(b.labels)
        if a.rf or b.rf:
            assert (a.rf.delay, a.rf.centre, a.rf.shape.dwell) == (b.rf.delay, b.rf.centre, b.rf.shape.dwell)
            x, y = (rf.amplitude * rf.shape.samples * np.exp(1j * rf.phase) for rf in (a.rf, b.rf))
            assert np.abs(x - y).max() <= 2e-5 * np.abs(x).max()
            assert b.rf.frequency == pytest.approx(a.rf.frequency, rel=5e-6)
        if a.adc or b.adc:
            assert (a.adc.count, a.adc.dwell, a.adc.delay) == (b.adc.count, b.adc.dwell, b.adc.delay)
            assert np.abs(np.exp(1j * a.adc.phases()) - np.exp(1j * b.adc.phases())).max() < 2e-5
        x, y = Waveform.of([a]), Waveform.of([b])
        times = np.union1d(x.times, y.times)
        assert np.abs(x.at(times) - y.at(times)).max() <= 1e-5 * np.abs(x.values).max()


@pytest.mark.slow
def test_every_public_file_is_written_again(field):
    unreadable = ("dwi_pgse_b1000_mcmr", "rf_extra_columns")
    paths = [*field.glob("*/*.seq"), *field.parent.glob("faults/*.seq")]
    assert len(paths) >= 19
    for path in paths:
        if path.stem not in unreadable:
            timeline = read_seq(path).timeline
            assert_same(timeline, again(timeline))


@pytest.mark.parametrize(
    "name", ["dwi_epi_demo_matlab", "dwi_dti16_b5000_pypulseq", "se_epi_rampsampled_pypulseq"]
)
def test_written_files_keep_their_known_b_matrices(field, cli, tmp_path, name):
    expected = json.loads((field / "b_matrices.json").read_text())[f"{name}.seq"]
    (tmp_path / "a.seq").write_bytes(seq_bytes(read_seq(field / "seq" / f"{name}.seq").timeline))
    echoes = json.loads(cli("inspect", "a.seq", "--json").out)["echoes"]
    for echo, (te, six) in zip(echoes, expected, strict=True):
        assert echo["te_ms"] == pytest.approx(te, abs=0.005)
        assert np.abs(echo["b_matrix"] - matrix(six)).max() <= 1e-3 * sum(six[:3]) + 0.3


@pytest.mark.parametrize("name", ["seq/tse_pypulseq", "seq/mprage_v120", "scans/epi_one_adc"])
def test_pypulseq_finds_the_same_trajectory_in_the_written_file(field, tmp_path, name):
    path = field / f"{name}.seq"
    (tmp_path / "again.seq").write_bytes(seq_bytes(read_seq(path).timeline))
    before, after = (peer.read(file, "none") for file in (path, tmp_path / "again.seq"))
    assert after.adc_times()[0] == pytest.approx(before.adc_times()[0], abs=1e-9)
    for ours, original in zip(after.get_gradients(), before.get_gradients(), strict=True):
        areas = [axis.antiderivative()(original.x) for axis in (ours, original)]
        assert np.abs(areas[0] - areas[1]).max() < 1e-5 * np.abs(areas[1]).max()


def test_the_spiral_stays_oversampled_and_works_in_pypulseq(field, tmp_path):
    path = field / "seq" / "spiral_matlab.seq"
    inspection = seqsim.inspect(path)
    data, sequence = inspection.seq, inspection.to_pypulseq()
    assert sequence.get_block(1).rf.freq_ppm == pytest.approx(-3.35)
    with pytest.warns(UserWarning, match="1.5.1 is higher"):
        original = theirs(path.read_bytes(), tmp_path).get_block(3).gx
    written = theirs(data, tmp_path).get_block(3).gx
    assert written.time_id == original.time_id == -1
    assert written.waveform == pytest.approx(original.waveform, abs=2)
    assert sequence.check_timing() == (True, [])
    shot = inspection.waveforms(0)
    assert np.abs(sequence.calculate_kspace()[0].T[: shot.adc.sum()] - shot.k_per_m[shot.adc]).max() < 1e-4
    sequence.write(str(tmp_path / "by_pypulseq.seq"))


EVENTS = {
    "raster centres": {"gx": centred(30, delay=10 * US), "gy": centred(3), "gz": centred(1)},
    "oversampled": {"gy": OVERSAMPLED},
    "uneven samples": {"gx": sampled([0, 3_300, 17_000, 41_234, 90_000])},
    "a step": {"gx": Gradient.through((0, 10 * US, 10 * US, 30 * US), (0, 1, -0.5, 0), 2e4)},
    "no ramps": {"gz": Gradient.through((0, 1, 50 * US - 1, 50 * US), (0, 1, 1, 0), 2e4, 10 * US)},
    "negative RF": {"rf": RF(RFShape(ENVELOPE, US, 3 * US), -250, 0, 1234.5, 1000.123456, "other")},
    "silent RF": {"rf": RF(RFShape(ENVELOPE, US, 3 * US), 0, 0)},
    "long dwell": {"rf": RF(RFShape(ENVELOPE, 7_500, 20_250), 250, 7 * US)},
    "dwell near the raster": {"rf": RF(RFShape(ENVELOPE, 1_010, 5_000), 250, 0)},
    "short dwell": {"rf": RF(RFShape(ENVELOPE, 250, 1_000), 250, 0)},
    "one sample": {"rf": RF(RFShape(ENVELOPE[:1], 100 * US, 50 * US), 250, 0)},
    "modulation": {"adc": ADC(20, 2_500, 0, -321.5, 0.7, MODULATION)},
    "labels": {
        "labels": (Label("OFF", 1), Label("SLC", 1), Label("NAV", 1, True), Label("MINE", -2, True)),
    },
}


@pytest.mark.parametrize("name", EVENTS)
@pytest.mark.parametrize("scanner", [None, "siemens-prisma"])
def test_any_event_is_written_as_it_is(name, scanner):
    """The first pulse shares its shape with later ones. Events at time 0 lie in the scanner's dead times."""
    first = Block(100 * US, RF(EVENTS["negative RF"]["rf"].shape, 100, 0))
    timeline = timeline_of(first, Block(400 * US, **EVENTS[name]))
    assert_same(timeline, again(timeline, scanner and load_scanner(scanner)))


def test_pypulseq_reads_samples_modulation_and_rf_times(tmp_path):
    gx, rf = centred(30), EVENTS["long dwell"]["rf"]
    timeline = timeline_of(Block(400 * US, rf), Block(400 * US, gx=gx, **EVENTS["modulation"]))
    (tmp_path / "a.seq").write_bytes(seq_bytes(timeline))
    for sequence in (peer.read(tmp_path / "a.seq", "none"), to_pypulseq(timeline)):
        pulse, readout = sequence.get_block(1).rf, sequence.get_block(2)
        assert pulse.signal == pytest.approx(250 * ENVELOPE, rel=1e-5)
        assert pulse.t == pytest.approx((np.arange(12) + 0.5) * 7.5e-6)
        assert readout.gx.time_id == 0
        assert readout.gx.waveform == pytest.approx(4e4 * gx.shape.values[1:-1], rel=1e-5)
        assert readout.adc.phase_modulation == pytest.approx(MODULATION, abs=1e-6)


def test_a_rotated_mix_of_samples_and_trapezoids(tmp_path):
    gx, gz = centred(30, delay=20 * US), Gradient.trapezoid(3e4, 50 * US, 100 * US, 70 * US, 10 * US)
    plain = seq_bytes(timeline_of(Block(400 * US, gx=gx, gz=gz, labels=(Label("LIN", 1),)))).decode()
    rotation = Rotation.from_rotvec([0.3, -0.8, 0.5])
    quaternion = " ".join(map(str, rotation.as_quat(scalar_first=True)))
    text = plain.partition("\n[SIGNATURE]")[0].replace("LABELSET 1\n1 1 LIN", f"ROTATIONS 1\n1 {quaternion}")
    text = text.replace("[DEFINITIONS]", "[DEFINITIONS]\nRequiredExtensions ROTATIONS")
    data = seqsim.inspect(text.encode()).seq
    assert b"ROTATIONS" not in data
    block = theirs(data, tmp_path).get_block(1)
    areas = [np.trapezoid(np.r_[0, g.waveform, 0], dx=5e-6) for g in (block.gx, block.gy, block.gz)]
    expected = rotation.apply([gx.area, 0, gz.area])
    assert np.linalg.norm(areas - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("block", "key"),
    [
        (Block(403 * US, gx=centred(30)), "BlockDurationRaster"),
        (Block(400 * US, RF(RFShape(ENVELOPE, US, 3 * US), 250, 2_500)), "RadiofrequencyRasterTime"),
        (Block(400 * US, gx=Gradient.trapezoid(1e4, 10_500, 30_000, 9_000, 1_250)), "GradientRasterTime"),
    ],
)
def test_times_off_the_raster_get_a_finer_one(block, key):
    with pytest.warns(seqsim.SeqsimWarning, match=key):
        assert_same(timeline_of(block), again(timeline_of(block)))


def test_a_file_keeps_its_rasters_on_another_scanner():
    design = seqsim.design(protocol(scanner={"vendor": "ge"}, timing={"dummy_scans": 0}))
    inspection = seqsim.inspect(design.seq, scanner="siemens-prisma")
    written = parse_seq(inspection.seq, "written").timeline
    assert written.numbers("GradientRasterTime") == [4e-6]
    assert_same(design.timeline, written)


@pytest.mark.parametrize(
    ("events", "version", "message"),
    [
        (EVENTS["modulation"], "1.4.1", "1.4.1 cannot hold the phase modulation"),
        (EVENTS["oversampled"], "1.4.1", "1.4.1 cannot hold Gy"),
        (
            {"rf": RF(RFShape(np.hanning(21) + 0j, US, 3 * US), 250, 0)},
            "1.4.1",
            "1.4.1 cannot hold an RF centre",
        ),
        (
            {"gx": Gradient(replace(centred(3).shape, values=np.array([0, 1, 1, 1, 0.0])), 1e4)},
            "1.4.1",
            "1.4.1 cannot hold the first and last",
        ),
        ({"adc": ADC(4, US, 2_500)}, "1.5.0", "ADC delay is 2.5 µs"),
        ({"rf": RF(RFShape(ENVELOPE, US, 0), 250, 1_234_567 * US)}, "1.5.0", "RF delay"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(events, version, message):
    with pytest.raises(seqsim.InputError, match=f"Block 2 .*{message}"):
        seq_bytes(timeline_of(Block(10 * US), Block(2_000_000 * US, **events), version=version))


def test_format_141_holds_samples_at_raster_centres():
    ramp = np.minimum(np.arange(30) + 0.5, 2 * (29.5 - np.arange(30)))
    gx = Gradient(replace(centred(30).shape, values=np.r_[0, ramp, 0]), 1e3)
    timeline = timeline_of(Block(400 * US, gx=gx), version="1.4.1")
    written = again(timeline)
    assert written.version == "1.4.1"
    assert_same(timeline, written)


def test_what_reading_drops_is_said_on_writing(tmp_path):
    sequence = peer.Builder().pulse(90).listen().sequence
    sequence.add_block(pp.make_trigger("physio1", duration=1e-3))
    sequence.add_block(pp.make_soft_delay("TE", default_duration=2e-3))
    inspection = seqsim.inspect(sequence)
    with pytest.warns(seqsim.SeqsimWarning, match="without its soft delays"):
        exported = inspection.to_pypulseq()
    assert exported.duration()[0] == pytest.approx(sequence.duration()[0])
    assert exported.get_block(len(exported.block_events) - 1).trigger[0].channel == "physio1"
    sequence.write(str(tmp_path / "a.seq"), create_signature=False)
    with pytest.warns(seqsim.SeqsimWarning, match="is unknown"):
        inspection = seqsim.inspect((tmp_path / "a.seq").read_bytes().replace(b"TRIGGERS", b"SHIMS"))
    with pytest.warns(seqsim.SeqsimWarning, match="without .*extension 'SHIMS'"):
        assert b"SHIMS" not in inspection.seq


def test_labels_that_pypulseq_does_not_know_are_left_out_of_its_object():
    with pytest.warns(seqsim.SeqsimWarning, match="MINE, OFF"):
        labels = to_pypulseq(timeline_of(Block(10 * US, **EVENTS["labels"]))).get_block(1).label
    assert {(label.label, label.type) for label in labels.values()} == {
        ("SLC", "labelset"),
        ("NAV", "labelinc"),
    }


def test_untagged_pulses_are_tagged_so_that_pypulseq_refocuses():
    builder = peer.Builder().pulse(90).gradient("x", 300, 2e-3).pulse(180, 90).gradient("x", 280, 1e-3)
    sequence = seqsim.inspect(builder.wait(1e-3).listen().sequence).to_pypulseq()
    assert sequence.calculate_kspace()[0][:, 0] == pytest.approx([-20, 0, 0], abs=0.01)


@pytest.mark.slow
def test_the_pypulseq_object_works_and_its_blocks_are_independent(tmp_path):
    design = seqsim.design(protocol(geometry={"matrix": 16}, timing={"dummy_scans": 0}))
    sequence = to_pypulseq(design.timeline, load_scanner("siemens-prisma"))
    assert (sequence.system.max_grad, sequence.system.rf_dead_time) == pytest.approx(
        (0.08 * 42.577478e6, 1e-4)
    )
    assert sequence.get_definition("FOV") == pytest.approx([0.128, 0.128, 0.004])
    assert sequence.check_timing() == (True, [])
    sequence.plot(time_range=(0, 0.01), plot_now=False)
    assert plt.get_fignums()
    plt.close("all")
    sequence.write(str(tmp_path / "a.seq"))
    assert_same(design.timeline, read_seq(tmp_path / "a.seq").timeline)

    count = len(sequence.block_events)
    first, second, third = [
        n for n in range(1, count + 1) if (rf := sequence.get_block(n).rf) and rf.use == "refocusing"
    ][:3]
    sequence.block_events[first][1] = 0
    sequence.set_block(second, pp.make_delay(1e-3))
    sequence.add_block(
        pp.make_trapezoid("y", area=123, system=sequence.system), pp.make_label("LIN", "SET", 99)
    )
    assert [sequence.get_block(n).rf is None for n in (first, second, third)] == [True, True, False]
    sequence.write(str(tmp_path / "b.seq"))
    *_, last = read_seq(tmp_path / "b.seq").timeline.played(count, count + 1)
    assert (last.gy.area, last.labels) == (pytest.approx(123, rel=1e-5), (Label("LIN", 99),))
