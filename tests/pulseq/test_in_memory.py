"""Sequences that are given as PyPulseq objects or as bytes, and results that are pickled."""

import pickle

import numpy as np
import peer
import pypulseq as pp
import pytest
from samples import phantom

import seqsim
from seqsim.api.sequences import load_seq_file, load_sequence
from seqsim.formats.protocol_file import load_scanner


@pytest.fixture
def builder():
    return (
        peer.Builder()
        .pulse(90)
        .gradient("y", 2000, 4e-3)
        .pulse(180, 90)
        .gradient("y", 2000, 3e-3)
        .listen(100)
    )


def test_objects_and_bytes_give_what_their_file_gives(builder, tmp_path):
    before = pickle.dumps(builder.sequence)
    inspection, signal = seqsim.inspect(builder.sequence), seqsim.simulate(builder.sequence, phantom()).signal
    assert pickle.dumps(builder.sequence) == before
    path = builder.write(tmp_path / "a.seq")
    assert len(inspection.echoes) == 1
    assert np.abs(signal).max() > 1e5
    for source in (path, path.read_bytes()):
        assert seqsim.inspect(source).echoes == inspection.echoes
        assert seqsim.simulate(source, phantom()).signal == pytest.approx(signal)


def test_the_field_is_the_scanners_else_the_definitions_else_the_systems():
    sequence = pp.Sequence(pp.Opts(B0=7))
    sequence.add_block(pp.make_block_pulse(1, duration=1e-3, freq_ppm=-3.4))

    def field_by_the_offset(file):
        return file.timeline.rf_events[0].frequency / (-3.4 * 42.577478)

    assert field_by_the_offset(load_seq_file(sequence)) == pytest.approx(7)
    assert field_by_the_offset(load_seq_file(load_seq_file(sequence).data)) == pytest.approx(7)
    sequence.set_definition("B0", 0.55)
    assert field_by_the_offset(load_seq_file(sequence)) == pytest.approx(0.55)
    assert field_by_the_offset(load_sequence(sequence, "siemens-prisma")[0]) == pytest.approx(
        load_scanner("siemens-prisma").field_strength
    )


@pytest.mark.parametrize("source", [None, 3, ["a.seq"], {"kind": "se-epi"}, pp.Opts(), pp.Sequence])
def test_another_type_is_told_what_is_taken(source):
    for call in (seqsim.inspect, lambda sequence: seqsim.simulate(sequence, phantom())):
        with pytest.raises(seqsim.InputError, match=r"path.*bytes.*pypulseq\.Sequence.*Design"):
            call(source)


def test_unusable_sequences_are_refused_with_their_cause(builder, tmp_path):
    off_raster = pp.Sequence()
    off_raster.add_block(pp.make_delay(15e-6))
    text = builder.write(tmp_path / "a.seq").read_text()
    builder.sequence.set_definition("Note", None)
    for source, cause in [
        (pp.Sequence(), "no blocks"),
        (off_raster, "block 1: it lasts 15 µs"),
        (builder.sequence, "Unsupported definition"),
        (b"a.seq", "not a Pulseq file"),
        (text, "as bytes"),
    ]:
        with pytest.raises(seqsim.InputError, match=cause):
            seqsim.inspect(source)


def test_an_inspection_and_its_waveforms_can_be_pickled(builder):
    inspection = seqsim.inspect(builder.sequence, scanner="siemens-prisma")
    waveforms = inspection.waveforms()
    copy, copied_waveforms = pickle.loads(pickle.dumps((inspection, waveforms)))
    assert (copy.to_dict(), copy.seq) == (inspection.to_dict(), inspection.seq)
    for name, values in vars(waveforms).items():
        assert np.array_equal(getattr(copied_waveforms, name), values)
        assert np.array_equal(getattr(copy.waveforms(), name), values)
