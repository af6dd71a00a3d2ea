"""Tables whose lengths are b-values, tables of b = 0, and waveforms that look like tables."""

from pathlib import Path

import numpy as np
import pytest

import seqsim
from seqsim import InputError, SeqsimWarning
from seqsim.formats.diffusion_table import DiffusionTable, volumes
from seqsim.formats.tables import read_table
from seqsim.schemes import named

SIX = named("6v")
TIME = np.linspace(0, 1, 60)[:, None]
STEPS = np.linspace(0.1, 1, 12)[:, None]

pytestmark = pytest.mark.usefixtures("cli")


def saved(name, rows, header=""):
    np.savetxt(name, rows, "%.6f", header=header, comments="")
    return Path(name)


def test_ge_counts_b_from_a_vector_of_length_one():
    vectors = np.vstack([SIX * 0.5, SIX * np.sqrt(0.5)])
    expected = pytest.approx(np.repeat([500, 1000], 6), rel=1e-4)
    assert seqsim.scheme(saved("a.dat", vectors, "# b-value: 2000\n12")).b_s_mm2 == expected
    with pytest.warns(SeqsimWarning, match="largest b is 1000"):
        assert seqsim.scheme(saved("b.dat", vectors, "12"), b_s_mm2=2000).b_s_mm2 == expected
    with pytest.warns(SeqsimWarning, match="largest b is 1000"):
        assert volumes(DiffusionTable(scheme="b.dat", b_s_mm2=2000), Path(), "")[0].b[1:] / 1e6 == expected
    with pytest.warns(SeqsimWarning, match="states no b-value"):
        assert seqsim.scheme(saved("c.dat", SIX * 0.5, "6")).b_s_mm2 == pytest.approx([250] * 6, rel=1e-4)


def test_siemens_counts_b_from_the_longest_vector():
    rows = "".join(f"Vector[{n}] = ({x}, {y}, {z})\n" for n, (x, y, z) in enumerate(SIX * 0.5))
    Path("a.dvs").write_text(f"[directions=6]\nNormalisation = none\n{rows}")
    with pytest.warns(SeqsimWarning, match="longest has length 0.5"):
        assert seqsim.scheme("a.dvs", b_s_mm2=800).b_s_mm2 == pytest.approx([800] * 6)


def test_lengths_and_zero_vectors_on_request():
    vectors = np.vstack([np.zeros(3), SIX, SIX / 2])
    expected = pytest.approx([0] + [2000] * 6 + [500] * 6, rel=1e-4)
    file = saved("a.b", np.c_[vectors, np.full(13, 2000)])
    assert seqsim.scheme(file, bvalue_scaling=True).b_s_mm2 == expected
    assert seqsim.scheme(vectors, b_s_mm2=2000, bvalue_scaling=True).b_s_mm2 == expected
    with pytest.raises(InputError, match=r"row 8 .*bvalue-scaling"):
        seqsim.scheme(file)
    with pytest.warns(SeqsimWarning, match="left out volume 1 "):
        assert len(seqsim.scheme(saved("b.b", np.c_[vectors[:7], np.full(7, 2000)])).directions) == 6


@pytest.mark.parametrize(
    ("vector", "b"), [([0, 0, 0], 0), ([0, 0, 0], 5), ([0, 0.6, 0.8], 0), ([0.6, 0.8, 0], 0.002)]
)
def test_a_table_of_b_0_alone(vector, b):
    saved("a.bval", [[b, b]])
    for file in (
        saved("a.bvec", np.array([vector] * 2).T),
        saved("a.b", [[*vector, b]] * 2, "x y z b" if b else ""),
    ):
        with pytest.raises(InputError, match="a table of b = 0 alone"):
            read_table(file)


@pytest.mark.parametrize(
    "samples",
    [
        np.sin(np.pi * TIME * [1, 2, 3]),
        np.sin(np.pi * TIME * [1, 2, 3])[3:-3] * 80,
        np.sin(12 * np.pi * TIME) * [0.6, 0, 0.8],
        np.minimum(1, 15 * np.minimum(TIME, 1 - TIME)) * [1, 0, 0],
        np.vstack([np.zeros(3), np.cos(np.pi * TIME) * [1, 0, 0], np.zeros(3)]),
    ],
)
def test_a_waveform_is_no_table(samples):
    timed = np.c_[np.arange(len(samples)) * 10, samples]
    for rows, header in ((samples, str(len(samples))), (samples, ""), (samples.T, ""), (timed, "")):
        with pytest.raises(InputError, match="is a gradient waveform"):
            read_table(saved("a.txt", rows, header), 1e9)


@pytest.mark.parametrize(
    "vectors",
    [
        np.vstack([np.zeros(3), named("spiral-300"), np.zeros(3)]),
        np.vstack([STEPS * axis for axis in np.eye(3)]),
        np.tile(STEPS[3:] * [1, 0, 0], (3, 1)),
        np.array([p for p in np.ndindex(11, 11, 11) if np.linalg.norm(np.subtract(p, 5)) <= 5]) / 5 - 1,
    ],
    ids=["spiral", "ivim", "one axis", "dsi"],
)
def test_an_orderly_table_is_no_waveform(vectors):
    table = read_table(saved("a.dat", vectors, str(len(vectors))), 1e9)
    assert table.b == pytest.approx(1e9 * (vectors**2).sum(axis=1), rel=1e-4, abs=1)


def test_public_waveforms(field):
    for path in (field / "waveforms").iterdir():
        with pytest.raises(InputError, match="gradient waveform"):
            seqsim.scheme(path)
