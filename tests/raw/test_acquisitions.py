"""Which acquisitions and which measurement are the sequence's, and in which sign."""

from dataclasses import replace

import numpy as np
import pytest
import twixtools
from raw_files import joined, lines, packet, sequence, write_mrd, write_vb, write_vd

from seqsim import InputError, SeqsimWarning
from seqsim.formats.raw import read_raw

ADDED = [
    *("NOISEADJSCAN", "RETRO_DUMMYSCAN", "RTFEEDBACK", "HPFEEDBACK", "RAWDATACORRECTION", "SYNCDATA"),
    *("PHASESTABSCAN", "REFPHASESTABSCAN"),
]


def check(path, own, timeline=None, **keys):
    """Assert that the file gives these packets' samples in our sign, and return the notes."""
    raw = read_raw(path, timeline or sequence(), **keys)
    assert np.array_equal(raw.signal.read(), joined(own).conj())
    return " ".join(raw.notes)


@pytest.mark.parametrize("writer", [write_vb, write_vd])
def test_twixtools_reads_the_files_that_these_tests_build(tmp_path, writer):
    own, off = lines(), dict.fromkeys(["parse_prot", "parse_pmu", "parse_geometry", "verbose"], False)
    blocks = twixtools.read_twix(str(writer(tmp_path / "a.dat", own)), **off)[0]["mdb"]
    assert np.array_equal(joined(blocks), joined(own))


def test_what_the_scanner_adds_is_skipped_wherever_it_lies(write):
    own = lines()
    like, unlike = [packet(f) for f in ADDED], [packet(f, coils=2, samples=5) for f in ADDED]
    notes = check(write([*like, *own[:3], *unlike, *own[3:], *like]), own)
    assert "3 real-time feedback" in notes and "6 phase stabilisation" in notes


@pytest.mark.parametrize("flag", ["PHASCOR", "PATREFSCAN"])
def test_reference_lines_that_the_sequence_does_not_play_are_skipped(write, flag):
    own = lines()
    assert "skipped: 2 p" in check(write([packet(flag), packet(flag), *own]), own)


def test_the_sequences_labelled_events_are_kept_among_the_scanners_own(write):
    flags = [["NOISEADJSCAN"], ["PHASCOR", "RTFEEDBACK"], ["PHASCOR", "REFLECT"], ["PATREFSCAN"]]
    own = [packet(*each) for each in [*flags, ["PATREFSCAN", "PATREFANDIMASCAN"], ["REFLECT"]]]
    timeline = sequence(NOISE=[1, 0, 0, 0, 0, 0], NAV=[0, 1, 1, 0, 0, 0])
    stored = [packet("NOISEADJSCAN"), *own[:5], packet("RTFEEDBACK"), own[5]]
    assert "skipped: 1 real-time feedback, 1 noise" in check(write(stored), own, timeline)


def test_navigators_that_look_like_the_feedback_beside_them_get_a_warning(write):
    own = [packet(), packet("RTFEEDBACK"), *lines(4)]
    with pytest.warns(SeqsimWarning, match="cannot be told"):
        check(write([own[0], packet("RTFEEDBACK"), *own[1:]]), own, sequence(NAV=[0, 1, 0, 0, 0, 0]))


def test_segments_are_joined(write):
    own = [*(packet("NOISEADJSCAN", samples=8) for _ in range(2)), *lines(10, samples=8)]
    assert "6 ADC events came in 12 segments" in check(write(own), own, sequence(NOISE=[1, 0, 0, 0, 0, 0]))


def test_dummy_scans_do_not_make_up_for_a_missing_end(write):
    with pytest.raises(InputError, match=r"2 dummy scan.*cut short after 4 of 6"):
        read_raw(write([packet("RETRO_DUMMYSCAN"), packet("RETRO_DUMMYSCAN"), *lines(4)]), sequence())


def test_flagged_lines_of_a_whole_scan_are_kept_with_a_warning_if_the_count_needs_them(write):
    own = [*lines(3), packet("RAWDATACORRECTION"), packet(), packet("LASTSCANINMEAS")]
    with pytest.warns(SeqsimWarning, match="1 surface coil correction"):
        check(write(own), own)


def test_samples_marked_to_be_discarded_go_unless_the_sequence_reads_them(write):
    stored = lines(samples=21, discard=(2, 3))
    path = write(stored)
    assert "left out" in check(path, [replace(each, data=each.data[:, 2:-3]) for each in stored])
    assert "kept" in check(path, stored, sequence(samples=21))


def test_acquisitions_are_sorted_by_their_scan_counters(write):
    own = [packet(counter=n + 1) for n in range(6)]
    assert "sorted" in check(write([own[n] for n in (3, 0, 5, 1, 2, 4)]), own)


@pytest.mark.parametrize("counters", [(0, 0, 0, 0, 0, 0), (1, 2, 3, 1, 2, 3), (1, 3, 5, 2, 4, 6)])
def test_counters_that_repeat_or_contradict_the_clock_do_not_sort(write, counters):
    own = [packet(counter=counter, time=n) for n, counter in enumerate(counters)]
    check(write(own), own)


def test_coils_keep_their_rows_when_the_channels_come_in_another_order(tmp_path):
    own = lines(channels=(4, 7, 9))
    turned = replace(own[2], data=own[2].data[[2, 0, 1]], channels=(9, 4, 7))
    check(write_vd(tmp_path / "a", [*own[:2], turned, *own[3:]]), own)


def test_the_last_measurement_that_fits_is_read_unless_one_is_named(write_several):
    first, second = lines(), lines()
    path = write_several(lines(4), first, second, lines(7))
    assert "Measurement 3 of 4 was read, the last of those that fit the sequence (2, 3)" in check(
        path, second
    )
    assert "as asked" in check(path, first, measurement=2)
    with pytest.raises(InputError, match=r"measurement 1\b.* holds 64 .*--measurement 3 fits"):
        read_raw(path, sequence(), measurement=1)
    with pytest.raises(InputError, match="None of the file's 4 measurements"):
        read_raw(path, sequence(5))
    for number in (0, 5):
        with pytest.raises(InputError, match="from 1 to 4"):
            read_raw(path, sequence(), measurement=number)


def test_measurements_with_one_number_are_parted_where_the_counter_starts_again(tmp_path):
    first, second = ([*lines(5), packet("LASTSCANINMEAS")] for _ in range(2))
    check(write_mrd(tmp_path / "a", first, second, same_uid=True), first, measurement=1)


def test_the_signature_picks_the_measurement(tmp_path):
    own = lines()
    path = write_vd(tmp_path / "a", own, lines(), signatures=["a" * 32, "b" * 32])
    check(path, own, seq=b"[SIGNATURE]\r\nType md5\r\nHash " + b"A" * 32 + b"\r\n")


def test_an_earlier_measurement_does_not_stand_in_for_a_cut_one(tmp_path):
    own = lines()
    path = write_vd(tmp_path / "a", own, lines())
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match=r"measurement 2: .*cut short.*--measurement 1 fits"):
        read_raw(path, sequence())
    check(path, own, measurement=1)


@pytest.mark.parametrize("vendor", ["GE MEDICAL SYSTEMS", "Philips", "Bruker", None])
def test_an_unknown_sign_gets_a_warning_unless_it_is_given(tmp_path, vendor):
    own = lines()
    path = write_mrd(tmp_path / "a", own, vendor=vendor)
    with pytest.warns(SeqsimWarning, match="unknown.*180°.*--conjugate or --no-conjugate"):
        raw = read_raw(path, sequence())
    assert raw.vendor == vendor
    assert np.array_equal(raw.signal.read(), joined(own))
    assert np.array_equal(read_raw(path, sequence(), conjugate=False).signal.read(), joined(own))
    check(path, own, conjugate=True)


def test_siemens_has_several_spellings_and_its_sign_can_be_overridden(tmp_path):
    own = lines()
    path = write_mrd(tmp_path / "a", own, vendor=" Siemens Healthineers\n")
    assert "conjugated" in check(path, own)
    assert np.array_equal(read_raw(path, sequence(), conjugate=False).signal.read(), joined(own))
