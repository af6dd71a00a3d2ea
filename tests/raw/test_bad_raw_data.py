"""Each unusable file is refused with its place and its true cause."""

import gzip
import warnings

import h5py
import numpy as np
import pytest
from raw_files import lines, packet, sequence, write_mrd, write_vb, write_vd

from seqsim import InputError, SeqsimWarning
from seqsim.formats.raw import read_raw, stored_seq


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (lines(4), "holds 64 samples.*reads 96.*cut short after 4 of 6 ADC events"),
        ([*lines(3), packet("LASTSCANINMEAS")], "has its end, so the .seq is not the one"),
        (lines(12), "played it 2 times"),
        (lines(7), "unflagged acquisitions"),
        (lines(3, samples=32), "Acquisition 1 has 32 samples, and does not fit ADC event 1, which reads 16"),
        ([packet(counter=n) for n in (1, 2, 3, 5, 6)], "missing.*jumps from 3 to 5"),
        ([packet("NOISEADJSCAN")], "1 noise.*not a scan of this sequence"),
        ([*lines(4), *lines(2, coils=2)], "coils changes from 3 to 2 at acquisition 5"),
        ([*lines(4, channels=(0, 1, 2)), *lines(2, channels=(0, 1, 3))], "channels change at acquisition 5"),
    ],
)
def test_acquisitions_that_do_not_fit(write, stored, cause):
    with pytest.raises(InputError, match=f"scan.*{cause}"):
        read_raw(write(stored), sequence())


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_samples_that_are_not_finite(write, value):
    stored = lines()
    stored[3].data[1, 6] = value
    with pytest.raises(InputError, match="acquisition 4 holds NaN or infinity, first in sample 7 of coil 2"):
        read_raw(write(stored), sequence())


def test_a_file_that_is_cut(write):
    path = write(lines())
    path.write_bytes(path.read_bytes()[:-1200])
    with pytest.raises(InputError, match="cut short"):
        read_raw(path, sequence())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (bytes(20_000), "Convert other"),
        (b"# Pulseq\n[VERSION]\nmajor 1\n", "goes after --seq"),
        (gzip.compress(bytes(range(200)), mtime=0), "unpack"),
        ((348).to_bytes(4, "little").ljust(344, b"\0") + b"n+1\0", "holds images"),
    ],
    ids=range(5),
)
def test_other_kinds_of_file(tmp_path, content, cause):
    (tmp_path / "a.dat").write_bytes(content)
    with pytest.raises(InputError, match=f"a.dat is not an ISMRMRD file or Siemens raw data.*{cause}"):
        stored_seq(tmp_path / "a.dat")


def declare_too_many(group):
    group["data"].resize((10**12,))


def leave_unwritten(group):
    group["data"].resize((10**7,))


def declare_too_long(group):
    row = group["data"][2]
    row["head"]["active_channels"] = 600
    for n in range(6):
        group["data"][n] = row


def break_header(group):
    group["xml"][0] = b"<ismrmrdHeader><acq"


def remove_data(group):
    del group["data"]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (declare_too_many, "more than the limit"),
        (leave_unwritten, "not written to its end"),
        (declare_too_long, "acquisition 1 is damaged.*600 coils"),
        (break_header, "XML header is damaged"),
        (remove_data, "holds no ISMRMRD acquisitions"),
    ],
)
def test_damaged_ismrmrd(tmp_path, damage, cause):
    with h5py.File(write_mrd(tmp_path / "a", lines()), "r+") as file:
        damage(file["dataset"])
    with pytest.raises(InputError, match=cause):
        read_raw(tmp_path / "a", sequence())


@pytest.mark.parametrize("writer", [write_vb, write_vd])
@pytest.mark.parametrize("byte", [b"\0", b"\xff", b"\x20"])
def test_a_packets_header_that_is_overwritten(tmp_path, writer, byte):
    stored = lines()
    data = writer(tmp_path / "a", stored).read_bytes()
    at = data.index(stored[2].data[-1].tobytes()) + 8 * 16
    (tmp_path / "a").write_bytes(data[:at] + byte * 128 + data[at + 128 :])
    with pytest.raises(InputError, match=f"damaged after acquisition 3, at byte {at:,}"):
        read_raw(tmp_path / "a", sequence())


@pytest.mark.parametrize("writer", [write_vb, write_vd])
def test_no_damage_to_a_dat_file_gives_another_kind_of_error(tmp_path, writer):
    data, random = writer(tmp_path / "a", lines()).read_bytes(), np.random.default_rng(1)
    for at in [*range(0, 32, 2), *random.integers(len(data) - 5000, len(data) - 4, 60)]:
        (tmp_path / "a").write_bytes(data[:at] + random.bytes(4) + data[at + 4 :])
        with warnings.catch_warnings(record=True):
            warnings.simplefilter("always", SeqsimWarning)
            try:
                assert read_raw(tmp_path / "a", sequence()).signal.samples == 96
            except InputError as error:
                assert str(tmp_path / "a") in str(error)
