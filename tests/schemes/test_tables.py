"""Table files: public ones, our own, everyday spellings and faults."""

import contextlib
import random
import warnings

import numpy as np
import pytest

from seqsim.core.errors import InputError, SeqsimError, SeqsimWarning
from seqsim.formats.tables import read_b_matrices, read_table, write_fsl, write_table
from seqsim.schemes import Table, named

SHELLS = Table(np.vstack([np.zeros((2, 3)), named("6v"), named("6p")]), np.repeat([0, 7e8, 2e9], [2, 6, 6]))
DIRECTIONS = [[0, 0, 0], [0.6, 0.8, 0], [0, -0.6, 0.8], [1, 0, 0]]
B = [0, 1e9, 1e9, 2.5e8]
CLEAN = "0 0 0 0\n0.6 0.8 0 1000\n0 -0.6 0.8 1000\n1 0 0 250\n"
SAMPLES = {
    "mrtrix.b": CLEAN,
    "first.txt": "0 0 0 0\n1000 0.6 0.8 0\n1000 0 -0.6 0.8\n250 1 0 0\n",
    "philips.txt": "My scheme 2\n1 0 0 0\n" + CLEAN.partition("\n")[2],
    "headed.csv": "bval,gy,gx,gz\n0,0,0,0\n1000,0.8,0.6,0\n1000,-0.6,0,0.8\n250,0,1,0\n",
    "camino.scheme": "VERSION: BVECTOR\n0 0 0 0\n0.6 0.8 0 1e9\n0 -0.6 0.8 1e9\n1 0 0 2.5e8\n",
    "tensor1.dat": "# b-value: 1000\n# number of directions: 4\n"
    "1\n1 0 0\n4\n0 0 0\n.6 .8 0\n0 -.6 .8\n.5 0 0\n",
    "siemens.dvs": "# b-value: 1000\n[directions=4]\nCoordinateSystem = prs\nNormalisation = maximum\n"
    "Vector[0] = ( 0, 0, 0 )\nvector[1]=(1.6,1.2,0)\nVector[2] = (-1.2, 0, 1.6)\nVector[3] = (0, 1, 0)\n",
    "fsl.bvec": "nan 0.6 0 1\nnan 0.8 -0.6 0\nnan 0 0.8 0\n",
}


@pytest.fixture
def file(tmp_path):
    (tmp_path / "fsl.bval").write_text("5 1000 1000 250")

    def write(name, text, encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def assert_table(table, directions, b, rounding=1e-5):
    assert table.directions == pytest.approx(np.array(directions), abs=rounding)
    assert table.b == pytest.approx(np.array(b), rel=rounding)


@pytest.mark.parametrize(
    ("name", "counts", "largest"),
    [
        ("camino_desantis.scheme", [18, 9, 9, 9, 9], 4000),
        ("fsl_3xN_55dir.bvec", [1, 55], 2000),
        ("fsl_3xN_philips_dcm2niix.bval", [5, 12], 1000),
        ("fsl_Nx3_nan_small_64D.bvec", [1, 64], 1003),
        ("ge_tensor521_ukbiobank.dat", [4, 50, 50], 2000),
        ("mrtrix_dwi.b", [1, 64], 1000),
        ("philips_mk2_short_LTE.txt", [0, 4, 10, 15], 2000),
    ],
)
@pytest.mark.slow
def test_public_tables(field, name, counts, largest):
    table = read_table(field / "tables" / name)
    assert np.bincount(table.shell).tolist() == counts
    assert table.b.max() / 1e6 == pytest.approx(largest, rel=1e-3)


def test_public_columns_equal_numpy(field):
    first, plain = field / "tables/btable_bxyz_dsi515.txt", field / "tables/caruyer_qspace_jones_030.txt"
    assert_table(read_table(first), np.loadtxt(first)[:, 1:], np.loadtxt(first)[:, 0] * 1e6)
    assert read_table(plain).directions == pytest.approx(np.loadtxt(plain))
    assert read_table(plain).b is None


def test_siemens_and_philips_give_one_scheme(field):
    philips = read_table(field / "tables/philips_mk2_short_LTE.txt")
    siemens = field / "tables/siemens_mk2_short_LTE.dvs"
    assert_table(read_table(siemens, b_max=2e9), philips.directions, philips.b, rounding=5e-4)
    with pytest.raises(InputError, match=r"row 1 \(line 19\).*states no b-value"):
        read_table(siemens)


@pytest.mark.slow
def test_a_set_is_picked_by_its_count(field):
    table = read_table(field / "tables/ge_tensor521_ukbiobank.dat", b_max=1e9, count=6)
    assert_table(table, [*np.zeros((3, 3)), *np.eye(3)[::-1]], [0, 0, 0, 1e9, 1e9, 1e9])


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (str, "utf-8"),
        (str.upper, "utf-8-sig"),
        (lambda text: text.replace("\n", "\r\n\r\n"), "utf-16"),
        (lambda text: "Schéma für b\n" + text, "cp1252"),
    ],
)
def test_every_format_in_everyday_encodings(file, name, change, encoding):
    assert_table(read_table(file(name, change(SAMPLES[name]), encoding)), DIRECTIONS, B)


@pytest.mark.parametrize(
    ("separator", "point"), [("\t", "."), (",", "."), (", ", "."), (";", ","), (" ", ",")]
)
def test_separators_and_decimal_commas(file, separator, point):
    text = CLEAN.replace(" ", separator).replace(".", point)
    assert_table(read_table(file("mes données.txt", text)), DIRECTIONS, B)


@pytest.mark.parametrize("suffix", [".bvec", ".b", ".dvs", ".txt", ".dat"])
def test_written_tables_read_back(tmp_path, suffix):
    write_table(tmp_path / f"v1.2{suffix}", SHELLS)
    assert_table(read_table(tmp_path / f"v1.2{suffix}"), SHELLS.directions, SHELLS.b)


def test_philips_gets_b0_first_and_distinct_directions(tmp_path):
    with pytest.warns(SeqsimWarning, match="volume 13 was moved"):
        write_table(tmp_path / "a.txt", SHELLS.take(np.arange(14)[::-1]))
    rows = np.loadtxt(tmp_path / "a.txt")
    assert np.flatnonzero(rows[:, 3] == 0).tolist() == [0, 13]
    assert np.linalg.norm(rows[:, :3], axis=1) == pytest.approx(1)
    assert abs(rows[0, :3] @ rows[13, :3]) < 0.99


@pytest.mark.parametrize(
    ("axes", "expected"),
    [
        (np.diag([-2, 2, 5]), [-0.36, 0.48, 0.8]),
        (np.diag([2, 2, 5]), [-0.36, 0.48, 0.8]),
        ([[0, -2, 0], [-2, 0, 0], [0, 0, 2]], [-0.48, -0.36, 0.8]),
        ([[0, 0, 3], [2, 0, 0], [0, 2, 0]], [-0.48, 0.8, 0.36]),
    ],
)
def test_the_rule_of_fsl(tmp_path, axes, expected):
    affine = np.eye(4)
    affine[:3, :3] = axes
    write_fsl(tmp_path / "a", Table(np.array([[0.36, 0.48, 0.8]]), np.array([1e9])), affine)
    assert np.loadtxt(tmp_path / "a.bvec") == pytest.approx(expected)
    assert_table(read_table(tmp_path / "a.bvec", affine=affine), [[0.36, 0.48, 0.8]], [1e9])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# none\n", "no numbers"),
        ("0 1 0 0\n1 0 0 1\n", "row 1 .*ambiguous"),
        ("1 0 0 500\n0 1 0 1,000\n", "line 2: '1,000' is ambiguous"),
        (
            "x y z\n1 0 0\n\n0.5 0.5 0\n",
            r"row 2 \(line 4\): \(0.5, 0.5, 0\) is not a unit vector: its length is 0.7071",
        ),
        ("1 0 0 1000\n0 nan 1 1000\n", "row 2 .*not a unit vector"),
        ("1 0 0 1000\n0 0 0 1000\n", "row 2 .*no direction"),
        ("1 0 0 1000\n0 1 0 -1000\n", "row 2 .*zero or more"),
        ("1 0 0 1e9\n", "s/m²"),
        ("1 0 0 2.5\n", "ms/µm²"),
        ("1 0 0 1000\n0 1 0\n", "row 2 .*4 numbers were expected, not 3"),
        ("0.6 0.8 O\n0 1 0\n", "line 1: 'O' is not a usable number"),
        ("[directions=2]\nVector[0]=(1,0,0)\n", "2 directions are declared, and 1 follow"),
        ("[directions=1]\nVector[1]=(1,0,0)\n", r"line 2: vector\[0\] was expected"),
        ("1\n1 0 0\n2\n1 0 0\n0 1 0\n", "sets of 1, 2 directions. Choose one"),
        ("3\n1 0 0\n0 1 0\n", "3 directions are declared, and 2 follow"),
        ("1,0,0\n#DIV/0!,0,0\n", "line 2: '#DIV/0!' is not a usable number"),
        ("NA NA NA\n1 0 0\n", "line 1: 'NA' is not a usable number"),
        ("x,y,z,b\n1,0,0,\n", "title names 4 columns"),
        pytest.param("\n" * 200_001, "lines in a table", id="too many lines"),
        pytest.param(" " * 5_000_001, "bytes in a table", id="too many bytes"),
        pytest.param("1," * 500_001, "cells in a table", id="too many cells"),
        ("VERSION: QUAD\n1 0 0\n", "QUAD"),
        pytest.param("1 0 0\n" * 10_001, "limit of 10,000", id="too long"),
    ],
)
def test_faults_name_the_row_and_the_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        read_table(file("a.txt", text))


def test_fsl_counts_must_agree(file):
    with pytest.raises(InputError, match=r"4 b-values, but .* 2 vectors"):
        read_table(file("fsl.bvec", "1 0\n0 1\n0 0\n"))


def test_b_matrices_of_six_or_nine_numbers(file):
    for text in ("360 640 0 480 0 0", "360 480 0 480 640 0 0 0 0"):
        assert read_b_matrices(file("a.bmatrix", text)).tolist() == [[3.6e8, 6.4e8, 0, 4.8e8, 0, 0]]
    for text in ("360 640 0 960 0 0", "360 480 0 640 0 0"):
        with pytest.raises(InputError, match=r"row 1 .*order xx, yy, zz, xy, xz, yz, and not doubled"):
            read_b_matrices(file("a.bmatrix", text))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *SAMPLES.items(),
        ("fsl.bval", "0 1000 1000 250\n"),
        ("a.scheme", "VERSION: STEJSKALTANNER\n1 0 0 0.04 0.03 0.02 0.08\n0 0 0 0 0.03 0.02 0.08\n"),
        ("a.bmatrix", "0 0 0 0 0 0\n360 640 0 480 0 0\n"),
    ],
)
@pytest.mark.slow
def test_mutations_give_a_sound_result_or_a_message(file, name, text):
    file("fsl.bvec", SAMPLES["fsl.bvec"])
    choose = random.Random(name)
    pieces = [
        "",
        "",
        "\n",
        " ",
        ",",
        ";",
        "-",
        "0",
        "nan",
        "inf",
        "1e29",
        "1e-320",
        "9" * 40,
        "#",
        "\0",
        "²",
        "\x0c",
    ]
    for _ in range(300):
        changed = text
        for _ in range(choose.randint(1, 3)):
            at = choose.randrange(len(changed) + 1)
            changed = changed[:at] + choose.choice(pieces) + changed[at + choose.choice([0, 1, 1, 4, 30]) :]
        with contextlib.suppress(SeqsimError), warnings.catch_warnings(action="error", record=True):
            warnings.simplefilter("always", SeqsimWarning)  # a letter may turn a number into a note
            if name == "a.bmatrix":
                assert np.isfinite(read_b_matrices(file(name, changed))).all()
                continue
            table = read_table(file(name, changed))
            assert set(np.linalg.norm(table.directions, axis=1).round(9)) <= {0, 1}, changed
            assert table.b is None or ((table.b >= 0) & (table.b < np.inf)).all(), changed
