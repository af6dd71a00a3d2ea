"""Files under other names, damaged ones, and numbers that can be read in two ways."""

import bz2
import gzip
import json
import struct

import nibabel
import numpy as np
import pytest
from inputs.readers import READERS
from samples import asc_text

from seqsim import InputError, SeqsimWarning
from seqsim.formats.asc import read_asc
from seqsim.formats.field_map import _unit
from seqsim.formats.nifti import read_image
from seqsim.formats.phantom_folder import read_fit_folder
from seqsim.formats.pulseq.read import parse_seq
from seqsim.formats.text import read_json
from seqsim.formats.toml import read_toml
from seqsim.formats.waveform_file import read_waveform

VALUES = np.arange(2400, dtype=np.float32).reshape(20, 30, 4)
AFFINE = np.array([[0, 3, 0, 5], [2, 0, 0, -7], [0, 0, 4, 9], [0, 0, 0, 1.0]])
NIFTI = nibabel.Nifti1Image(VALUES, AFFINE).to_bytes()
SEQ = """[VERSION]
major 1
minor 5
[BLOCKS]
1 1000 0 1 2 0 0 1
[GRADIENTS]
2 12000.5 0 0 1 0 0
[TRAP]
1 250000 200 2000 200 0
[EXTENSIONS]
1 1 1 2
2 2 1 0
extension TRIGGERS 1
1 2 1 0 2000
extension LABELSET 2
1 3 LIN
[SHAPES]
shape_id 1
num_samples 3
0.25
1
0.5
"""


def saved(path, data):
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def scaled_big_endian():
    image = nibabel.Nifti1Image((VALUES * 2 - 6).astype(">i2"), AFFINE, nibabel.Nifti1Header(endianness=">"))
    image.set_data_dtype(">i2")
    data = image.to_bytes()
    return data[:112] + struct.pack(">ff", 0.5, 3) + data[120:]


def with_extension():
    image = nibabel.Nifti1Image(VALUES, AFFINE)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a note" * 99))
    return image.to_bytes()


IMAGES = {
    "A.NII.GZ": gzip.compress(NIFTI),
    "mixed.Nii": NIFTI,
    "packed.nii": gzip.compress(NIFTI),
    "unpacked.nii.gz": NIFTI,
    "downloaded.nii (1).gz": gzip.compress(NIFTI),
    "other.nii.bz2": bz2.compress(NIFTI),
    "big-endian.nii": scaled_big_endian(),
    "second.nii": nibabel.Nifti2Image(VALUES, AFFINE).to_bytes(),
    "extended.nii": with_extension(),
    "no-offset.nii": NIFTI[:108] + bytes(4) + NIFTI[112:],
}


@pytest.mark.parametrize("name", IMAGES)
def test_an_image_is_known_by_its_content(tmp_path, name):
    values, affine = read_image(saved(tmp_path / name, IMAGES[name]))
    assert np.array_equal(values, VALUES)
    assert affine == pytest.approx(AFFINE)


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_an_image_in_two_files(tmp_path, suffix):
    header, voxels = tmp_path / f"a.hdr{suffix}", tmp_path / f"a.img{suffix}"
    nibabel.save(nibabel.Nifti1Pair(VALUES, AFFINE), header)
    assert all(np.array_equal(read_image(path)[0], VALUES) for path in (header, voxels))
    voxels.unlink()
    with pytest.raises(InputError, match=f"the other, a.img{suffix}, is missing"):
        read_image(header)


def test_one_wrong_bit_in_a_compressed_image_is_found(tmp_path):
    data = bytearray(gzip.compress(NIFTI, 0))
    data[2000] ^= 64
    with pytest.raises(InputError, match=r"damaged.*CRC"):
        read_image(saved(tmp_path / "a.nii.gz", data))


@pytest.mark.parametrize("name", ["a.nii.zst", "a.mgz", "a.gii", "a.par"])
def test_another_kind_of_image_is_refused(tmp_path, name):
    with pytest.raises(InputError, match=r"not a NIfTI image\. Convert it"):
        read_image(saved(tmp_path / name, b"other" * 200))


@pytest.mark.parametrize("read", [*READERS.values(), read_json, read_image])
@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"PK\x03\x04\0\0", "compressed"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\n<!DOCTYPE html>\n", "web page"),
        (rb"{\rtf1\ansi", "rich text"),
    ],
)
def test_a_failed_download_or_export_is_named(tmp_path, read, data, cause):
    with pytest.raises(InputError, match=f"file: .*{cause}"):
        read(saved(tmp_path / "file", data))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("250000", "250,000", "line 9: the comma in '250,000' may mark decimals or thousands"),
        ("0.25", "0 25", "line 20: a shape has one sample on each line"),
        ("3 LIN", "3.5 LIN", "line 16: a label's value must be a whole number"),
        ("extension LABELSET 2\n", "", "line 15: entry 1 is defined twice"),
        ("LABELSET 2", "LABELSET 1", "line 15: extension 1 is defined twice"),
    ],
)
def test_a_sequence_that_could_be_misread_is_refused(old, new, cause):
    with pytest.raises(InputError, match=cause):
        parse_seq(SEQ.replace(old, new).encode(), "a.seq")


def test_decimal_commas_throughout_are_no_thousands():
    text = SEQ.replace("250000", "250.125").replace(".", ",")
    (block,) = parse_seq(text.encode(), "a.seq").timeline.blocks
    assert (block.gx.amplitude, block.gy.amplitude) == (250.125, 12000.5)


@pytest.mark.parametrize("values", ["[1,500]", "[700, 1,500]", "[1,500, 2,500]"])
def test_thousands_in_a_list_get_a_warning(tmp_path, values):
    with pytest.warns(SeqsimWarning, match="line 2: '1,500' is read as two numbers"):
        read_toml(saved(tmp_path / "a.toml", f"[diffusion]\nb_s_mm2 = {values}\n"))


@pytest.mark.parametrize("line", ["b0_hz 50", "voxel_mm: 0.5", "phantom: tubes", 'based_on "tubes"'])
def test_a_mistyped_first_key_is_no_title(tmp_path, line):
    with pytest.raises(InputError, match="Expected '=' after a key"):
        read_toml(saved(tmp_path / "a.toml", f"{line}\n[motion]\n"))


def test_a_list_without_spaces_gets_no_warning(tmp_path):
    assert read_toml(saved(tmp_path / "a.toml", "b = [0,500,1000]\n"))[0] == {"b": [0, 500, 1000]}


def test_a_gradient_file_with_quotes_and_thousands(tmp_path):
    assert read_asc(saved(tmp_path / "a.asc", asc_text().replace("1020", '"1020"')))[1] == ((970, 1070),)
    with pytest.raises(InputError, match=r"line \d+: the comma in '1,020'"):
        read_asc(saved(tmp_path / "a.asc", asc_text().replace("1020", "1,020")))


@pytest.mark.parametrize(
    "text", ["gy,gz,gx\n0,0,0\n0.2,-0.3,1\n0,0,0\n", ",x,y,z\n0,0,0,0\n1,1,0.2,-0.3\n2,0,0,0\n"]
)
def test_the_headings_of_a_waveform_name_its_axes(tmp_path, text):
    assert read_waveform(saved(tmp_path / "w.csv", text)).pieces[0][1].tolist() == [1, 0.2, -0.3]


def test_companions_are_found_in_any_letter_case(tmp_path):
    saved(tmp_path / "COIL.ASC", asc_text())
    assert read_asc(saved(tmp_path / "main.asc", "$INCLUDE coil.asc\n"))[1] == ((970, 1070),)
    saved(tmp_path / "MAP.JSON", '{"units": " rad/s"}')
    assert _unit(tmp_path / "MAP.NII.GZ") == "rad/s"
    saved(tmp_path / "w_b.TXT", "0 0 0\n0 1 0\n0 0 0\n")
    first, second = read_waveform(saved(tmp_path / "w_A.txt", "0 0 0\n1 0 0\n0 0 0\n")).pieces
    assert (first[1].tolist(), second[1].tolist()) == ([1, 0, 0], [0, 1, 0])


@pytest.mark.parametrize("names", [("tensor.nii.gz", "s0.nii"), ("dti_tensor.nii", "dti_S0.NII.GZ")])
def test_a_fit_keeps_its_s0_under_another_suffix(tmp_path, names):
    if names[0].startswith("tensor"):
        saved(tmp_path / "fit.json", json.dumps({"tensor_elements": ["xx", "yy", "zz", "xy", "xz", "yz"]}))
    saved(tmp_path / names[0], nibabel.Nifti1Image(np.ones((20, 30, 4, 6)), AFFINE).to_bytes())
    saved(tmp_path / names[1], NIFTI)
    assert np.array_equal(read_fit_folder(tmp_path).s0, VALUES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n"a": 1,\n"b"}', "line 3: this is not JSON"),
        ("[" * 100_000, "nested too deeply"),
        ('{"a": ' + "1" * 5000 + "}", "too long a number"),
        ('["Hz"]', "must be an object"),
    ],
    ids=["syntax", "depth", "digits", "list"],
)
def test_unusable_json_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_json(saved(tmp_path / "a.json", text))
