"""Each mistake ends with status 2, a message that gives the place and a hint, and no output."""

import hashlib
import re

import numpy as np
import pytest
from samples import OBLIQUE, phantom, protocol, write

import seqsim


@pytest.fixture
def refused(cli, tmp_path):
    def check(*arguments, saying):
        result = cli(*arguments, "-o", "out")
        assert result.status == 2
        assert re.search(saying, " ".join(result.err.split())), result.err
        assert not [path for path in tmp_path.iterdir() if path.is_dir()]

    return check


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"diffusion": {"b_s_mm2": [1e9]}}, r"b_s_mm2\[1\]: .* in s/m²\? Then write 1000\."),
        ({"geometry": {"fov_mm": [0.24, 0.24]}}, r"fov_mm\[1\]: .* in metres\? Then write 240\."),
        ({"timing": {"te_ms": 0.08}}, r"te_ms: .* in seconds\? Then write 80\."),
        ({"timing": {"tr_ms": 6}}, r"tr_ms: .* in seconds\? Then write 6000\."),
        ({"scanner": {"max_grad_mT_m": 0.08}}, r"in T/m\? Then write 80\."),
        ({"readout": {"partial_fourier": 75}}, r"in per cent\? Then write 0\.75\."),
        ({"geometry": {"slice_thickness": 3}}, r"unknown key.*slice_thickness_mm"),
        ({"geometry": {"te_ms": 80}}, r"belongs under \[timing\]"),
        ({"geometry": {"matrix": [96, 96, 1]}}, r"2 values are needed, not 3"),
        ({"scanner": {"preset": "prisma"}}, r"no preset 'prisma'.*siemens-prisma"),
    ],
)
def test_protocols(refused, tmp_path, tables, message):
    refused(
        "design", write(tmp_path / "p.toml", protocol(**tables)), saying=rf"p\.toml, line \d+: .*{message}"
    )


def test_a_b_in_ms_per_square_micrometre_is_played_with_a_hint(cli, tmp_path):
    result = cli("design", write(tmp_path / "p.toml", protocol(diffusion={"b_s_mm2": [1]})))
    assert "Then write 1000" in " ".join(result.err.split())


def test_one_kind_of_file_for_another(refused, tmp_path):
    scan, tissue = write(tmp_path / "p.toml", protocol()), write(tmp_path / "ph.toml", phantom())
    refused("run", tissue, saying="is a phantom, not a protocol")
    refused("run", scan, "--phantom", scan, saying="is a protocol, not a phantom")
    refused("simulate", scan, "--phantom", tissue, saying="`seqsim design` makes one")


def test_a_decimal_comma_in_toml(refused, texts, tmp_path):
    (tmp_path / "p.toml").write_text(texts["protocol.toml"].replace("= 2.5", "= 2,5"), encoding="utf-8")
    refused("design", "p.toml", saying=r"line \d+.*Decimals take a point")


@pytest.fixture
def simulation_refused(refused, texts, tmp_path):
    def check(content=None, *, sequence=None, saying):
        (tmp_path / "a.seq").write_text(sequence or texts["sequence.seq"])
        path = write(tmp_path / "ph.toml", content or phantom())
        refused("simulate", "a.seq", "--phantom", path, saying=saying)

    return check


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tensor_mm2_s": [1.7, 0.3, 0.3, 0, 0, 0]}, r"in µm²/ms\? Then write 0\.0017"),
        ({"tensor_mm2_s": 7e-10}, r"in m²/s\? Then write 0\.0007"),
        ({"tensor_mm2_s": [1e-3, 0, 0, 1e-3, 0, 1e-3]}, r"not positive semi-definite.*xx, yy, zz"),
        ({"t2_ms": 0.08}, r"line \d+: region\[1\]\.t2_ms: .*in seconds\? Then write 80"),
        ({"size_mm": [0.1, 0.1, 0.1]}, "in metres"),
        ({"center_mm": [0, 0, 90]}, r"outside the slices: it spans z = 60 to 120 mm"),
    ],
)
def test_regions(simulation_refused, keys, message):
    simulation_refused(phantom(**keys), saying=rf"ph\.toml.*{message}")


def test_maps(simulation_refused, nifti):
    ones = np.ones((4, 4, 4))
    maps = {"pd": nifti("pd.nii", ones), "t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": 1e-3}
    for keys, message in [
        ({"t1_ms": nifti("small.nii", 900 * ones[1:])}, r"different grids: \(3, 4, 4\) against \(4, 4, 4\)"),
        ({"t1_ms": nifti("moved.nii", 900 * ones, np.eye(4))}, "different grids: their affines differ"),
        ({"t1_ms": nifti("seconds.nii", 0.9 * ones)}, r"maps\.t1_ms: seconds\.nii.*in seconds"),
        ({"tensor_mm2_s": nifti("fsl.nii", ones[..., None] * [1e-3, 0, 0, 1e-3, 0, 1e-3])}, "tensor_order"),
        ({"tensor_mm2_s": nifti("five.nii", ones[..., None] * OBLIQUE[:5])}, "has 5 volumes, and needs 6"),
        ({"b1": "absent.nii"}, r"absent\.nii"),
    ]:
        simulation_refused({"maps": maps | keys}, saying=message)


@pytest.mark.parametrize("share", [0.01, 0.04, 0.1, 0.2, 0.5, 0.9, 0.995])
def test_a_sequence_that_is_cut_short(simulation_refused, texts, share):
    text = texts["sequence.seq"]
    simulation_refused(sequence=text[: int(share * len(text))], saying=r"a\.seq.*cut short")


def test_a_missing_event(simulation_refused, texts):
    text = re.sub(r"(\[RF\]\n)1 .*\n", r"\1", texts["sequence.seq"])
    simulation_refused(sequence=text, saying=r"line \d+: 'rf' refers to 1, which is missing from \[RF\]")


def test_columns_of_another_version(simulation_refused, texts):
    text = texts["sequence.seq"].replace("minor 5", "minor 4")
    simulation_refused(
        sequence=text, saying=r"line \d+: \[RF\] of format 1\.4 has 8 columns.*fits format 1\.5"
    )


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (r"(\[RF\]\n1 .*)", r"\1 0 0", r"too many columns\."),
        (r"(\[RF\]\n1 .*) \S+", r"\1", r"too few columns\."),
        (r"(\[RF\]\n)1 .*\n", r"\1", r"missing from \[RF\]\."),
        (r"(shape_id 1\nnum_samples \d+)", r"\g<1>0", r"holds \d+\."),
    ],
)
def test_a_whole_file_is_not_called_cut_short(texts, pattern, replacement, cause):
    text = re.sub(pattern, replacement, texts["sequence.seq"]) + "[SIGNATURE]\n"
    signed = text.removesuffix("\n[SIGNATURE]\n").encode()
    with pytest.raises(seqsim.InputError, match=f"{cause}$"):
        seqsim.inspect(f"{text}Type md5\nHash {hashlib.md5(signed).hexdigest()}\n".encode())
