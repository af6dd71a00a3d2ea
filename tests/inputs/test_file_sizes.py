"""Each kind of file has a size past which it is refused before it is read or unpacked."""

import gzip
import os
import struct
import threading

import h5py
import nibabel
import numpy as np
import pytest
from raw_files import lines, sequence, write_mrd, write_vb

from seqsim import InputError
from seqsim.core import limits
from seqsim.formats.asc import read_asc
from seqsim.formats.nifti import read_image
from seqsim.formats.pulseq.read import parse_seq, read_seq
from seqsim.formats.raw import read_raw, stored_seq
from seqsim.formats.text import read_bytes, read_json
from seqsim.formats.toml import read_toml
from seqsim.formats.waveform_file import read_waveform

NIFTI = nibabel.Nifti1Image(np.ones((2, 3, 4), np.float32), np.eye(4)).to_bytes()


@pytest.mark.parametrize(
    ("read", "kind", "most"),
    [
        (read_toml, "a TOML file", 5_000_000),
        (read_json, "a JSON file", 20_000_000),
        (read_asc, "an .asc file", 5_000_000),
        (read_waveform, "a waveform file", 5_000_000),
        (read_seq, "a Pulseq file", 1_000_000_000),
    ],
)
def test_a_text_file_past_its_limit(tmp_path, read, kind, most):
    with (tmp_path / "big").open("wb") as file:
        file.truncate(most + 1)
    with pytest.raises(InputError, match=f"big: bytes in {kind}: {most + 1:,} is more than .* {most:,}"):
        read(tmp_path / "big")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs a named pipe")
def test_a_pipe_has_the_limit_too(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(bytes(101),), daemon=True).start()
    with pytest.raises(InputError, match="more than the limit of 100"):
        read_bytes(pipe, 100)


def test_too_many_included_files(tmp_path):
    (tmp_path / "a.asc").write_text("$INCLUDE a.asc\n" * 33)
    with pytest.raises(InputError, match="line 33: included files"):
        read_asc(tmp_path / "a.asc")


def test_a_sequence_whose_events_would_fill_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**7)
    text = "[VERSION]\nmajor 1\nminor 5\n[BLOCKS]\n1 1 0 0 0 0 0 0\n[EXTENSIONS]\n" + "1 1 1 0\n" * 10**5
    with pytest.raises(InputError, match=r"Reading a\.seq needs about"):
        parse_seq(text.encode(), "a.seq")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (NIFTI[:42] + struct.pack("<3h", 1000, 1000, 101) + NIFTI[48:], "voxels: 101,000,000 is more"),
        (NIFTI[:40] + struct.pack("<5h", 4, 1, 1, 1, 10_001) + NIFTI[50:], "volumes: 10,001 is more"),
        (NIFTI[:42] + struct.pack("<3h", 400, 400, 400) + NIFTI[48:], "too small for its shape"),
        (NIFTI[:108] + struct.pack("<f", 2**30) + NIFTI[112:], "bytes before its voxels"),
    ],
    ids=["voxels", "volumes", "shape", "extensions"],
)
def test_an_image_whose_header_claims_too_much(tmp_path, data, cause):
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(data))
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "a.nii.gz")


def test_an_image_that_unpacks_to_far_more_than_its_voxels(tmp_path):
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(NIFTI) + gzip.compress(bytes(10**6)) * 1000)
    with pytest.raises(InputError, match=r"bytes after its voxels: 5\d,\d+,\d+ is more"):
        read_image(tmp_path / "a.nii.gz")


@pytest.mark.parametrize(
    ("name", "size", "cause"), [("xml", 10**8, "its XML header"), ("pulseq", 10**10, r"its \.seq")]
)
def test_ismrmrd_that_declares_a_huge_text(tmp_path, name, size, cause):
    path = write_mrd(tmp_path / "a.h5", lines())
    with h5py.File(path, "a") as file:
        file["dataset"].pop(name, None)
        file["dataset"].create_dataset(name, (size,), "u1", chunks=(10**6,), compression="gzip")
    with pytest.raises(InputError, match=f"bytes of {cause}: {size:,} is more"):
        stored_seq(path) or read_raw(path, sequence())


@pytest.mark.parametrize(
    ("field", "values", "cause"),
    [
        ("measurement_uid", np.arange(1001), "measurements: 1,001 is more"),
        ("active_channels", np.r_[3, 1025, [3] * 999], "coils in acquisition 2: 1,025 is more"),
    ],
)
def test_ismrmrd_with_too_many_measurements_or_coils(tmp_path, field, values, cause):
    path = write_mrd(tmp_path / "a.h5", lines(1))
    with h5py.File(path, "a") as file:
        rows = np.repeat(file["dataset"].pop("data")[:], 1001)
        rows["head"][field] = values
        file["dataset/data"] = rows
    with pytest.raises(InputError, match=cause):
        read_raw(path, sequence())


def test_a_siemens_file_that_declares_a_huge_protocol(tmp_path):
    path = write_vb(tmp_path / "a.dat", lines())
    path.write_bytes(struct.pack("<I", 50_000_001) + path.read_bytes()[4:])
    with pytest.raises(InputError, match="declares a protocol of 50,000,001 bytes"):
        read_raw(path, sequence())
