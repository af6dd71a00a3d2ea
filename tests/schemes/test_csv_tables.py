"""Tables as pandas, R, NumPy and spreadsheets write them: row numbers, notes, and vectors such as 1, 1, 0."""

import csv
import io
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import seqsim
from seqsim import InputError, SeqsimWarning
from seqsim.formats.diffusion_table import DiffusionTable, volumes
from seqsim.formats.tables import read_b_deltas, read_b_matrices, read_table

VECTORS = [[0, 0, 0], [0.6, 0.8, 0], [0, -0.6, 0.8], [0.36, 0.48, 0.8]]
B = [0, 1000, 1000, 250]
ROWS = [[*vector, b] for vector, b in zip(VECTORS, B, strict=True)]
NOTES = ["first of all, the one without any weighting", "", '50% of "run 2"', "two\nlines"]
WHOLE = [[1, 1, 0], [1, -1, 0], [1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, 1, -1], [1, 0, 0], [1, 2, -1]]
UNIT = np.array(WHOLE) / np.linalg.norm(WHOLE, axis=1)[:, None]

pytestmark = pytest.mark.usefixtures("cli")


def text(heading, rows, **dialect):
    stream = io.StringIO()
    csv.writer(stream, **dialect).writerows([heading.split(",")] * bool(heading) + list(rows))
    return stream.getvalue()


def before(column, rows=ROWS):
    return [[cell, *row] for cell, row in zip(column, rows, strict=False)]


def after(column, rows=ROWS):
    return [[*row, cell] for cell, row in zip(column, rows, strict=False)]


def saved(content, name="a.csv"):
    Path(name).write_bytes(content.encode())
    return Path(name)


def saying(words):
    return pytest.warns(SeqsimWarning, match=words) if words else warnings.catch_warnings(action="error")


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (text(",x,y,z,b", before(range(4))), None),
        (text(",Unnamed: 0,x,y,z,b", before(range(4), before(range(4)))), None),
        (text(",0,1,2,3", before(range(4))), None),
        (text(",0,1,2,b", before([3, 0, 2, 1])), None),
        (text(",x,y,z,b", before([0, 40, 90, 91])), None),
        (text("0,1,2,3", ROWS), "numbers the columns"),
        (text("x,y,z,b", before("1234"), delimiter=" ", quoting=csv.QUOTE_NONNUMERIC), None),
        (text("#,x,y,z,b", before(range(1, 5))), None),
        (text("", before(range(1, 5))), "column 1 numbers the rows"),
        (text("", after(range(1, 5))), "column 5 numbers the rows"),
        (text(",x,y,z", before(B, VECTORS)), "column 1 is taken as b"),
        (text(",0,1,2", before(B, VECTORS)), "column 1 is taken as b"),
        (text("x,y,z,b,note", after(NOTES)), "text in column 'note'"),
        (text("x,y,z,b,note", after(["3", "4", "", "again"]), delimiter="\t"), "text in column 'note'"),
        (text("", before(NOTES)), "text in column 1"),
        (text("", after(NOTES), delimiter=";").replace(".", ","), "text in column 5"),
        (text("", after(NOTES), delimiter=" "), "words beside the numbers"),
        (text("x,y,z,b (s/mm²),TE", after([80] * 4)), "left out column 'TE'"),
        (text(",x,y,z,b", before(range(4), [["", "", "", 0], *ROWS[1:]])), None),
        (text(",0,1,2,3", before("xyzb", np.transpose(ROWS).tolist())), None),
        ("0\t0\t\t0\t0\n\t" + text("", ROWS[1:], delimiter="\t"), None),
        ("# b y x z\n" + text("", [[b, y, x, z] for x, y, z, b in ROWS]), None),
        (text("", ROWS).replace("1000", '"1,000"'), None),
        ("```csv\n" + text("", ROWS).replace("1", "\uff11") + "```", None),
        (text("", ROWS, delimiter=";").replace(".", ",").replace("1000", "1.000"), None),
    ],
)
def test_directions_and_b_among_other_columns(content, said):
    with saying(said):
        table = read_table(saved(content))
    assert table.directions == pytest.approx(np.array(VECTORS))
    assert table.b / 1e6 == pytest.approx(B)


@pytest.mark.parametrize(
    ("heading", "index", "said"),
    [
        (",x,y,z", range(64), None),
        (",0,1,2", range(31, 95), None),
        (",x,y,z", [*range(32)] * 2, None),
        ("volume,x,y,z", range(0, 640, 10), "names of the rows"),
        ("", range(1, 65), "numbers the rows"),
        ("", np.random.default_rng(0).permutation(64), "numbers the rows"),
    ],
)
def test_row_numbers_do_not_become_b(heading, index, said):
    vectors = np.tile(UNIT, (8, 1))
    with saying(said):
        table = read_table(saved(text(heading, before(index, vectors.tolist()))))
    assert table.b is None
    assert table.directions == pytest.approx(vectors)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text(",x,y,z", before([0, 40, 90, 200], VECTORS)), "row numbers or b-values"),
        (text("index,x,y,z", before(B, VECTORS)), "'index' may hold the b-values"),
        (text("x,y,z,TE", after([80] * 4, VECTORS)), "'TE' may hold the b-values"),
        (text("x,y,z,b,bval", after(B)), "both stand for b"),
        (text("x,y,z,b", after(["b0", "b1000", "b1000", "b250"], VECTORS)), "'b0' is not a usable number"),
        (text("", after([f"{b} s/mm2" for b in B], VECTORS)), "'0 s/mm2' is not a usable number"),
        (text("x,y,z,b", [[0.6, "", 0.8, 1000], *ROWS]), "row 1 .*a number is missing"),
        (text("x,y,z,b", [[1, 0, 0, ""], *ROWS]), "row 1 .*b is empty"),
        (text("x,y,z,b,note", [*after(NOTES), ["", "", "", "", "end"]]), "line 7: this row has no numbers"),
        ("0,1,2\n1,2,0\n2,0,1\n0,1,-2\n", "numbers of the columns or a row of data"),
        ("0 0 0 0,first\n1 0 0 1000,second\n", "'0,first' is not a usable number"),
        ("0 0 0 0,first\n1 0 0 1000,the second\n", "'0,first' is not a usable number"),
        ("0,0,0,0 first\n1,0,0,1000 second\n", "'0 first' is not a usable number"),
        ("1,0,0,250\n0,1,0,1.000\n", "line 2: '1.000' is ambiguous"),
        ("1,0,0\n2,0,0\n0,1,0\n", "row 2 .*bvalue-scaling"),
        ("0.6,0.8,0,1000\n1,1,0,1000\n", "row 2 .*bvalue-scaling"),
        ("0.3,0.4,0,1000\n0,0.5,0,1000\n", "row 1 .*bvalue-scaling"),
    ],
)
def test_what_is_not_clear_is_refused(content, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        read_table(saved(content))


def test_a_row_that_its_note_turns_into_a_comment_is_named():
    with pytest.warns(SeqsimWarning) as said:
        assert len(read_table(saved(text("", before(["a", "#2", "c", "d"]))))) == 3
    assert "line 2: left out as a comment" in str(said[-1].message)


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        (WHOLE, "small whole numbers"),
        ([[0, 1, 1.618], [1.618, 0, -1]], "this length"),
        ([[0.7, 0.7, 0], [0.6, -0.6, 0.6]], "rounded to one decimal"),
        ([[1, 0, 0, 500], [2, 0, 0, 2000], [0, 1, 1, 1000]], "small whole numbers"),
        ([[0.3, 0.4, 0, 500], [0, 0.6, 0.8, 2000]], "already follow the lengths"),
    ],
)
def test_lengths_that_mean_nothing(rows, reason):
    values = np.array(rows, float)
    with saying(f"{reason}.*taken as directions"):
        table = read_table(saved(text("", rows)))
    assert table.directions * np.linalg.norm(values[:, :3], axis=1)[:, None] == pytest.approx(values[:, :3])
    assert table.b is None if values.shape[1] == 3 else table.b / 1e6 == pytest.approx(values[:, 3])


def test_whole_numbers_in_scheme_and_in_a_protocol():
    file = saved(text(",x,y,z", before(range(8), WHOLE)))
    with saying("taken as directions"):
        assert seqsim.scheme(file, b_s_mm2=800).b_s_mm2 == pytest.approx([800] * 8)
    with saying("taken as directions"):
        played = volumes(DiffusionTable(scheme="a.csv", b_s_mm2=800), Path(), "").table
    assert played.directions[1:] == pytest.approx(UNIT)
    scaled = seqsim.scheme(file, b_s_mm2=100, bvalue_scaling=True)
    assert scaled.b_s_mm2 == pytest.approx([200] * 6 + [100, 600])


def test_every_table_of_fit():
    tensor = np.array([[1.5, 0.2, 0.1], [0.2, 0.7, -0.15], [0.1, -0.15, 0.5]]) * 1e-3
    u, b, delta = np.vstack([np.zeros(3), UNIT]), np.r_[0, [1000] * 8], np.r_[1, [-0.5] * 8]
    linear = b[:, None, None] * u[:, :, None] * u[:, None]
    planar = (b[:, None, None] * np.eye(3) - linear) / 2

    def file(name, heading, values):
        return saved(text(heading, before(range(9), np.reshape(values, (len(values), -1)).tolist())), name)

    whole, bval = file("all.csv", ",b,z,y,x", np.c_[b, u[:, ::-1]]), file("b.csv", ",0", b)
    bdelta = saved(text("b_delta", delta[:, None].tolist()).replace(".", ","), "d.csv")
    for matrices, given, mirror in (
        (linear, {"table": whole}, 1),
        (linear, {"bval": whole, "bvec": whole}, -1),
        (linear, {"bval": bval, "bvec": file("v.csv", ",0,1,2,3,4,5,6,7,8", u.T)}, -1),
        (linear, {"bval": b, "bvec": file("w.csv", ",0,1,2", u)}, -1),
        (linear, {"bmatrix": file("m.csv", ",bxx,bxy,byy,bxz,byz,bzz", linear[:, *np.tril_indices(3)])}, 1),
        (planar, {"table": whole, "bdelta": bdelta}, 1),
        (planar, {"table": file("e.csv", ",x,y,z,b,b_delta", np.c_[u, b, delta])}, 1),
    ):
        image = nib.Nifti1Image(np.exp(-(matrices * tensor).sum(axis=(1, 2)))[None, None, None], np.eye(4))
        expected = np.array([1.5, 0.7, 0.5, 0.2 * mirror, 0.1 * mirror, -0.15]) * 1e-3
        assert seqsim.fit(image, **given)["tensor"].ravel() == pytest.approx(expected, rel=1e-4), given


def test_counters_without_headings_in_the_tables_of_fit():
    saved(text("", before(range(1, 5), [[b] for b in B])), "a.bval")
    for rows in (VECTORS, np.transpose(VECTORS).tolist()):
        with saying("numbers the rows"):
            table = read_table(saved(text("", before(range(4), rows)), "a.bvec"))
        assert np.c_[table.directions, table.b / 1e6] == pytest.approx(np.array(ROWS))
    with saying("numbers the rows"):
        assert read_b_deltas(saved("0,1\n1,-0.5\n2,0\n")).tolist() == [1, -0.5, 0]
    with saying("numbers the rows"):
        matrices = read_b_matrices(saved(text("", before(range(3), [[360, 640, 0, 480, 0, 0]] * 3))))
    assert matrices[2].tolist() == [3.6e8, 6.4e8, 0, 4.8e8, 0, 0]


@pytest.mark.parametrize("content", [",b_delta\n0,\n1,0\n2,1\n", "b_delta\nabout 1\n0\n1\n"])
def test_a_faulty_first_row_is_not_skipped_as_a_title(content):
    with pytest.raises(InputError, match=r"value 1: |line 2: "):
        read_b_deltas(saved(content))


def test_the_heading_0_above_b_values():
    saved("0\n0\n1000\n1000\n250\n", "a.bval")
    with saying("heading"):
        assert read_table(saved(text("0,1,2", VECTORS), "a.bvec")).b / 1e6 == pytest.approx(B)
    with pytest.raises(InputError, match="If the first 0 is a heading"):
        read_table(saved(text("x,y,z", VECTORS), "a.bvec"))


def test_the_axes_of_a_slice_are_read_by_their_headings():
    Path("a.csv").write_text(text("Slice,Read,Phase,b", [[z, x, y, b] for x, y, z, b in ROWS]))
    with pytest.warns(SeqsimWarning, match="taken as x, y and z"):
        assert read_table(Path("a.csv")).directions == pytest.approx(np.array(VECTORS))


def test_a_note_that_hides_b_as_a_comment_is_named():
    Path("a.csv").write_text(
        text(",x,y,z,vol,b", [[n, *row[:3], f"#{n}", row[3]] for n, row in enumerate(ROWS)])
    )
    with pytest.raises(InputError, match="line 2: a comment hides the last cells"):
        read_table(Path("a.csv"))


@pytest.mark.parametrize("heading", ["ap,fh,rl,b", "cor,sag,tra,b", "y,z,other,b"])
def test_headings_that_may_mean_another_order_are_named(heading):
    with saying(f"columns '{heading.split(',')[0]}', .* are taken as x, y and z, in this order"):
        table = read_table(saved(text(heading, ROWS)))
    assert table.directions == pytest.approx(np.array(VECTORS))


def test_such_headings_are_named_in_a_bvec_file_too():
    saved(" ".join(map(str, B)), "a.bval")
    with saying("columns 'AP', 'FH', 'RL' are taken as x, y and z"):
        read_table(saved(text("AP,FH,RL", VECTORS), "a.bvec"))


def test_rs_missing_values_are_empty_cells():
    table = read_table(saved(text("x,y,z,b", [["NA", "NA", "NA", 0], *ROWS[1:]])))
    assert table.directions == pytest.approx(np.array(VECTORS))
    for row in ([0.6, "NA", 0.8, 1000], [0.6, 0, 0.8, "NA"]):
        with pytest.raises(InputError, match="line 6"):
            read_table(saved(text("x,y,z,b", [*ROWS, row])))
