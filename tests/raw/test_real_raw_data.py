"""The readers on Siemens scans (B19 and E11), and on what seqsim writes."""

import numpy as np
import pypulseq as pp
import pytest
import twixtools
from raw_files import Packet, write_mrd
from samples import phantom

import seqsim
from seqsim.formats.pulseq.read import read_seq
from seqsim.formats.raw import read_raw, stored_seq


def read(field, name, played=None):
    seq = read_seq(field / f"scans/{played or name}.seq")
    return read_raw(field / f"scans/{name}.dat", seq.timeline, seq=seq.data), seq.timeline


@pytest.mark.parametrize("name", ["epi", "epi_one_adc", "gre", "gre_three_echoes"])
def test_a_scan_is_what_twixtools_reads_and_what_its_conversion_gives(field, tmp_path, capsys, name):
    raw, timeline = read(field, name)
    assert capsys.readouterr() == ("", "")
    assert stored_seq(field / f"scans/{name}.dat") is None
    off = dict.fromkeys(["parse_prot", "parse_pmu", "parse_geometry", "verbose"], False)
    blocks = twixtools.read_twix(str(field / f"scans/{name}.dat"), **off)[-1]["mdb"]
    packets = [Packet(block.data, quaternion=block.mdh.SliceData.Quaternion) for block in blocks]
    assert np.array_equal(raw.signal.read(), np.hstack([each.data for each in packets]).conj())
    assert (raw.vendor, raw.noise) == ("Siemens", None)
    # Head first and supine, the scanner's own x, y and z point left, anterior and to the feet.
    assert raw.orientation == pytest.approx(np.diag([-1, 1, -1, 1]), abs=1e-12)
    converted = read_raw(write_mrd(tmp_path / "scan.h5", packets), timeline)
    assert np.array_equal(converted.signal.read(), raw.signal.read())
    assert converted.orientation == pytest.approx(raw.orientation, abs=1e-6)
    assert converted.notes == raw.notes


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """Two FIDs after pulses of phase 0 and 1 rad, with the receiver's phase at 0."""
    seq, folder = pp.Sequence(), tmp_path_factory.mktemp("fid") / "out"
    for phase in (0, 1):
        seq.add_block(pp.make_block_pulse(0.5, duration=2e-4, phase_offset=phase, use="excitation"))
        seq.add_block(pp.make_adc(8, dwell=1e-5))
        seq.add_block(pp.make_delay(10))
    seqsim.simulate(seq, phantom((8, 8, 8))).save(folder)
    return folder


def test_our_own_file_is_read_as_it_is(simulated, tmp_path):
    (tmp_path / "stored.seq").write_bytes(stored_seq(simulated / "raw.h5"))
    raw = read_raw(simulated / "raw.h5", read_seq(tmp_path / "stored.seq").timeline)
    assert np.array_equal(raw.signal.read(), np.load(simulated / "signal.npy"))
    assert (raw.vendor, raw.orientation, raw.notes) == ("seqsim", None, ())


def test_siemens_samples_turn_with_the_rf_phase_as_simulated_ones_do(field, simulated):
    """In one scan the receiver follows the RF phase, and in the other not. So their ratio is that phase."""
    ours = np.load(simulated / "signal.npy")[0]
    sense = np.angle(ours[8] / ours[0])
    assert abs(sense) == pytest.approx(1, abs=1e-3)
    (fixed, timeline), (follows, _) = (read(field, f"rf_spoiled_adc_{name}") for name in ("fixed", "follows"))
    ratio = (fixed.signal.read() * follows.signal.read().conj()).reshape(256, 256).sum(axis=1)[96:160]
    phases = np.array([rf.phase for rf in timeline.rf_events])[timeline.adcs.span - 1][96:160]
    same, opposite = (abs(np.mean(ratio / abs(ratio) * np.exp(-1j * s * phases))) for s in (sense, -sense))
    assert same > 0.99 and opposite < 0.5


def test_the_signature_tells_a_wrong_sequence(field):
    with pytest.raises(seqsim.InputError, match=r"not the one that was played: its signature is dc4d.*81ff"):
        read(field, "gre", played="gre_three_echoes")
    with pytest.warns(seqsim.SeqsimWarning, match="not the one that was played.*samples are as many"):
        read(field, "rf_spoiled_adc_fixed", played="rf_spoiled_adc_follows")


@pytest.mark.parametrize("name", ["epi", "gre"])
def test_a_cut_anywhere_is_called_a_cut(field, tmp_path, name):
    data, seq = (field / f"scans/{name}.dat").read_bytes(), read_seq(field / f"scans/{name}.seq")
    for size in (100, 10_000, 10_242, 200_000, 800_000, len(data) - 3000):
        (tmp_path / "cut.dat").write_bytes(data[:size])
        with pytest.raises(seqsim.InputError, match=r"cut\.dat.*cut short"):
            read_raw(tmp_path / "cut.dat", seq.timeline, seq=seq.data)
