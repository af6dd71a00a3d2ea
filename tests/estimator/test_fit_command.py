"""`seqsim fit` as users type it, and its Python form."""

import json
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
from estimator.synthetic import FIBRE, b_matrices, noisy, signal

from seqsim.api.fit import fit
from seqsim.core.errors import InputError
from seqsim.formats.nifti import write_image
from seqsim.formats.tables import write_b_matrices, write_fsl, write_table
from seqsim.schemes import Table, named

AFFINE = np.diag([2.0, 2, 3, 1])
B = b_matrices("10f")
TABLE = Table(np.vstack([np.zeros(3), named("10f")]), np.r_[0, np.full(10, 1e9)])


@pytest.fixture
def scan(cli):
    write_image(Path("my scan.v2.nii.gz"), np.broadcast_to(signal(B), (3, 4, 2, 11)), AFFINE)
    write_fsl(Path("my scan.v2"), TABLE, AFFINE)
    return "my scan.v2.nii.gz"


def in_memory(data, b=B, affine=AFFINE):
    return SimpleNamespace(data=data, affine=affine, b_matrices_s_mm2=b / 1e6)


def stored(path):
    return nibabel.load(path).get_fdata()


def test_the_default_run(cli, scan):
    assert cli("fit", scan).status == 0
    assert stored("seqsim-fit/tensor.nii.gz")[1, 2, 0] == pytest.approx(FIBRE * 1e6, abs=1e-9)
    assert stored("seqsim-fit/md.nii.gz") == pytest.approx(0.8e-3)
    assert stored("seqsim-fit/s0.nii.gz") == pytest.approx(1000)
    assert json.loads(Path("seqsim-fit/fit.json").read_text())["fitted_voxels"] == 24
    record = json.loads(Path("seqsim-fit/seqsim.json").read_text())["commands"]["fit"]
    assert record["inputs"]["bvec"] == "my scan.v2.bvec"


@pytest.mark.slow
def test_every_option_at_once(cli):
    write_image(Path("a.nii"), noisy(B, 24, 50).reshape(3, 4, 2, 11), AFFINE)
    write_table(Path("a.b"), TABLE)
    for name, rows in {"mask": [1, 1, 0], "one": [1, 0, 0], "two": [0, 1, 1]}.items():
        write_image(Path(f"{name}.nii"), np.ones((3, 4, 2)) * np.reshape(rows, (3, 1, 1)), AFFINE)
    options = "--mask mask.nii --method nlls --bootstrap wild --samples 20 --seed 3 --tensor-order fsl -o out"
    maps = "--maps ALL,covariance residuals fa_direct --contrast one.nii two.nii"
    result = cli("fit", "a.nii", *options.split(), *maps.split())
    fa = stored("out/fa.nii.gz")
    contrast = (fa[1].mean() - fa[0].mean()) / np.sqrt(fa[0].var(ddof=1) + fa[1].var(ddof=1))
    assert ["fa", f"{contrast:.3f}"] in [line.split() for line in result.out.splitlines()]
    assert not fa[2].any()
    assert stored("out/tensor.nii.gz")[0, 0, 0] == pytest.approx(FIBRE[[0, 3, 4, 1, 5, 2]] * 1e6, abs=2e-4)
    assert stored("out/i3.nii.gz")[:2].mean() == pytest.approx(1.6e-3 * 0.5e-3 * 0.3e-3, rel=0.1)
    assert stored("out/isotropic.nii.gz")[:2].mean() == pytest.approx(1000 * np.exp(-0.8), rel=0.02)
    assert stored("out/covariance.nii.gz").shape == (3, 4, 2, 21)
    assert 1 < stored("out/cone.nii.gz")[:2].mean() < 10
    assert Path("out/ellipsoids.png").exists()


@pytest.mark.parametrize("scale", [1.1, np.linspace(0.9, 1.2, 4).reshape(1, 4, 1, 1, 1)])
def test_full_b_matrices_beside_the_image_win(scan, scale):
    write_image(Path(scan), np.broadcast_to(signal(B * scale), (3, 4, 2, 11)), AFFINE)
    write_b_matrices(Path("my scan.v2"), B * scale, AFFINE)
    assert fit(scan)["md"] == pytest.approx(0.8e-3)
    assert fit(scan, bval="my scan.v2.bval")["md"][0, 0, 0] == pytest.approx(0.8e-3 * np.min(scale))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--table", "short.b"], "has 11 volumes, but short.b has 10 entries"),
        (["--table", "flat.b"], "flat.b: these directions cannot give a tensor"),
        (["--table", "short.b", "--bval", "x"], "not bval with table"),
        (["--mask", "moved.nii"], "another grid"),
        (["--mask", "my scan.v2.bval"], "not a NIfTI image"),
        (["--maps", "traec"], "Did you mean 'trace'"),
        (["--maps", "cone"], "needs a bootstrap"),
        (["--method", "pairs"], "no opposite"),
        (["-o", "."], "fa.nii.gz exists, and seqsim has no record"),
    ],
)
def test_unusable_input_writes_nothing(cli, scan, arguments, message):
    write_table(Path("short.b"), TABLE.take(np.arange(10)))
    write_table(Path("flat.b"), TABLE.take(np.arange(11) % 4))
    write_image(Path("moved.nii"), np.ones((3, 4, 2)), np.eye(4))
    Path("fa.nii.gz").write_text("mine")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = cli("fit", scan, *arguments)
    assert result.status == 2
    assert message in result.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_table_or_volume_axis(scan):
    Path("my scan.v2.bvec").unlink()
    with pytest.raises(InputError, match=r"No my scan\.v2\.bvec lies beside"):
        fit(scan)
    with pytest.raises(InputError, match="four axes"):
        fit(in_memory(np.ones((3, 4, 11))))


@pytest.mark.slow
def test_memory_stays_below_the_size_of_the_image(monkeypatch):
    monkeypatch.setattr("seqsim.core.parallel.cores", lambda: 2)
    b = b_matrices("energy-64")
    data = np.broadcast_to(signal(b).astype(np.float32), (96, 96, 60, 65))
    fit(in_memory(data[:2, :2, :1], b))  # compiling takes memory too
    tracemalloc.start()
    result = fit(in_memory(data, b))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 2
    assert np.abs(result["md"] - 0.8e-3).max() < 1e-9


def test_pictures_follow_world_axes_whatever_the_voxel_order():
    """One fibre along x + y, in the corner of largest x and least y."""
    data = np.zeros((2, 2, 1, 11))
    data[1, 0, 0] = signal(B, np.array([1e-9, 1e-9, 0.1e-9, 0.9e-9, 0, 0]))
    affine = np.array([[0, -2, 0, 0], [-2, 0, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1.0]])
    result = fit(in_memory(data, affine=affine))
    colours = result.figure().axes[3].images[0].get_array()
    assert np.argwhere(colours.any(axis=-1)).tolist() == [[0, 1]]
    assert colours[0, 1].tolist() == pytest.approx(result["fa"][1, 0, 0] * np.sqrt([0.5, 0.5, 0]))
    outline = np.cov(np.nonzero(result.ellipsoids().axes[0].images[0].get_array().any(axis=-1)))
    assert outline[0, 1] / outline[0, 0] == pytest.approx(0.9, abs=0.02)
    assert result._repr_png_().startswith(b"\x89PNG")
