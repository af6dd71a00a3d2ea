"""The files of each command, read by other people's tools."""

import json
import math
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import ismrmrd
import nibabel
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io.gradients import read_bvals_bvecs
from dipy.reconst.dti import TensorModel
from local_cluster import ON_FREE_PORTS
from samples import OBLIQUE, centroid, matrix, phantom, protocol, write

import seqsim
from seqsim.cli import main


def load(path):
    return nibabel.load(path).get_fdata()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One run, of a block that lies off centre in a field offset, under names that hold markup."""
    home = tmp_path_factory.mktemp("Messung März")
    content = protocol(
        geometry={"slices": 3}, readout={"reversed_b0": True, "echo_spacing_ms": 0.6}, scanner={"coils": 2}
    )
    write(home / "<b>p&.toml", content)
    write(home / "ph.toml", phantom((48, 40, 60), center_mm=[16, -8, 0], b0_hz=50))
    arguments = [
        "run",
        home / "<b>p&.toml",
        "--phantom",
        home / "ph.toml",
        "--snr",
        "inf",
        "--seed",
        7,
        "--bids",
        "-o",
        home / "out",
    ]
    assert main(list(map(str, arguments))) == 0
    return home / "out"


def test_run_writes_every_promised_file_and_records_them(folder):
    record = json.loads((folder / "seqsim.json").read_text())["commands"]["run"]
    promised = "sequence.seq diagram.png design.json raw.h5 signal.npy report.html"
    promised += " dwi.nii.gz dwi.bval dwi.bvec dwi.json dwi.bmatrix"
    maps = [f"{where}/{name}.nii.gz" for where in ("maps", "truth") for name in ("tensor", "md", "fa", "v1")]
    assert {*promised.split(), *maps, "maps/s0.nii.gz"} <= set(record["files"])
    assert {p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()} == {
        *record["files"],
        "seqsim.json",
    }
    assert (record["version"], record["seed"], record["complete"]) == (seqsim.__version__, 7, True)
    assert all(json.loads(path.read_text())["format_version"] == 1 for path in folder.rglob("*.json"))


def test_the_report_is_self_contained_and_keeps_names_as_text(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert "&lt;b&gt;p&amp;.toml" in page
    assert "<b>p" not in page
    own = re.sub(r"(?s)<script.*?</script>", "", page)
    assert set(re.findall(r'(?:src|href)="([^:"]*)', own)) == {"data"}


def test_dipy_finds_the_oblique_fibre_from_our_nifti_bval_and_bvec(folder):
    image = nibabel.load(folder / "dwi.nii.gz")
    b, vectors = read_bvals_bvecs(str(folder / "dwi.bval"), str(folder / "dwi.bvec"))
    assert np.linalg.det(image.affine) < 0
    fit = TensorModel(gradient_table(b, bvecs=vectors)).fit(image.get_fdata()[11, 15, 1])
    fibre = image.affine[:3, :3] / image.header.get_zooms()[:3] @ fit.evecs[:, 0]  # from the voxel axes
    values, axes = np.linalg.eigh(matrix(OBLIQUE))
    assert abs(fibre @ axes[:, 2]) > np.cos(np.radians(1))
    assert fit.md == pytest.approx(values.mean(), rel=0.01)


def test_reversed_blips_shift_the_other_way(folder):
    shift = 50 * 0.6e-3 * 32 * 4
    for name, sign, direction in (("dwi", 1, "j"), ("reversed", -1, "j-")):
        image, keys = (
            nibabel.load(folder / f"{name}.nii.gz"),
            json.loads((folder / f"{name}.json").read_text()),
        )
        assert centroid(image.get_fdata()[:, :, 1, 0], image.affine) == pytest.approx(
            [16, -8 + sign * shift], abs=0.2
        )
        assert (keys["PhaseEncodingDirection"], keys["TotalReadoutTime"]) == (
            direction,
            pytest.approx(31 * 0.6e-3),
        )
        assert keys["SliceTiming"] == pytest.approx([0, 4, 2])


def test_the_bids_validator_accepts_the_data_set(folder):
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    result = subprocess.run(
        [validator, folder / "bids", "--json"], capture_output=True, text=True, check=False
    )
    found = json.loads(result.stdout)
    assert [issue for issue in found["issues"]["issues"] if issue["severity"] == "error"] == []
    assert sorted(found["summary"]["dataTypes"]) == ["dwi", "fmap"]


def test_the_ismrmrd_package_reads_the_raw_data(folder):
    signal = np.load(folder / "signal.npy")
    with ismrmrd.File(folder / "raw.h5", "r") as file:
        header, acquisitions = file["dataset"].header, file["dataset"].acquisitions[:]
    assert (
        header.encoding[0].reconSpace.matrixSize.x,
        header.acquisitionSystemInformation.receiverChannels,
    ) == (32, 2)
    assert np.array_equal(np.hstack([one.data for one in acquisitions]), signal)
    line = acquisitions[35 + 3 + 5]
    assert (line.idx.slice, line.idx.kspace_encode_step_1, line.is_flag_set(ismrmrd.ACQ_IS_REVERSE)) == (
        2,
        5,
        True,
    )
    assert line.traj[:, 1] == pytest.approx((5 - 16) / 0.128, abs=0.05)
    assert acquisitions[0].is_flag_set(ismrmrd.ACQ_IS_PHASECORR_DATA)


@pytest.mark.slow
def test_the_commands_one_by_one_give_the_run(cli, folder, tmp_path):
    content, scanned = folder.parent / "<b>p&.toml", folder.parent / "ph.toml"
    steps = [
        ("design", content),
        ("simulate", "out/sequence.seq", "--phantom", scanned, "--scanner", content),
        ("recon", "out/raw.h5"),
        ("fit", "out/dwi.nii.gz"),
    ]
    for step in steps:
        result = cli(*step, "-o", "out")
        assert (result.status, "warning" in result.err) == (0, False)
    assert (tmp_path / "out/sequence.seq").read_bytes() == (folder / "sequence.seq").read_bytes()
    assert load(tmp_path / "out/tensor.nii.gz")[11, 15] == pytest.approx(
        load(folder / "maps/tensor.nii.gz")[11, 15], abs=1e-8
    )


@pytest.mark.slow
def test_run_names_each_stage_and_can_leave_the_raw_data_out(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("seqsim.cli.scan._LARGE_RAW", 1000)
    line = "run", write(tmp_path / "p.toml", protocol()), "--phantom", write(tmp_path / "o.toml", phantom())
    said = cli(*line, "-o", "out").err
    stages = [line.removesuffix(" ...") for line in said.splitlines() if line.endswith(" ...")]
    assert stages[:3] == ["Loading the libraries", "Running", "Reading the protocol and the phantom"]
    assert (
        said.index("Simulating") < said.index("Drawing the report") < said.index("--no-raw leaves them out")
    )
    assert "--no-raw" not in cli(*line, "--no-raw", "-o", "out").err
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names & {"raw.h5", "signal.npy", "simulation.json", "dwi.nii.gz"} == {
        "simulation.json",
        "dwi.nii.gz",
    }


def from_a_scanner(folder, path, keep=slice(None)):
    """The samples as a scanner's converter stores them: a noise scan first, no trajectory and no .seq."""
    with ismrmrd.File(folder / "raw.h5", "r") as file:
        header, acquisitions = file["dataset"].header, file["dataset"].acquisitions[:]
    noise = ismrmrd.Acquisition.from_array(np.ones((2, 100), np.complex64))
    noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    with ismrmrd.File(path, "w") as file:
        file["dataset"].header = header
        file["dataset"].acquisitions = [
            noise,
            *(ismrmrd.Acquisition.from_array(one.data) for one in acquisitions[keep]),
        ]
    return path


def test_recon_takes_a_scanners_multi_coil_data_with_its_seq(folder, tmp_path):
    raw = from_a_scanner(folder, tmp_path / "meas.h5")
    assert seqsim.recon(raw, seq=folder / "sequence.seq").data == pytest.approx(
        load(folder / "dwi.nii.gz")[::-1], abs=1e-5
    )
    with pytest.raises(seqsim.InputError, match="--seq"):
        seqsim.recon(raw)
    with pytest.raises(seqsim.InputError, match="cut short"):
        seqsim.recon(from_a_scanner(folder, tmp_path / "short.h5", slice(-5)), seq=folder / "sequence.seq")


@pytest.mark.filterwarnings("ignore:.*negative eigenvalues")
def test_run_on_the_tensors_of_a_real_scan(tmp_path):
    """DIPY's small_64D has an oblique affine and lies off centre."""
    image, bval, bvec = get_fnames(name="small_64D")
    seqsim.fit(image, bval=bval, bvec=bvec).save(tmp_path / "fit")
    maps = {"tensor_mm2_s": "fit/tensor.nii.gz", "t1_ms": 900, "t2_ms": 80, "center_mm": [0, 0, 0]}
    content = protocol(geometry={"fov_mm": 32, "matrix": 16, "slice_thickness_mm": 2, "slices": 3})
    run = seqsim.run(content, write(tmp_path / "real.toml", {"maps": maps}), snr=math.inf)
    inside = run.truth["pd"] > 0.99
    assert inside.sum() > 150
    assert np.corrcoef(run.fit["tensor"][inside].ravel(), run.truth["tensor"][inside].ravel())[0, 1] > 0.95
    assert np.median(run.fit["md"][inside] / run.truth["md"][inside]) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_process_pool_gives_the_same_signal():
    """The brain has enough tissues for BLAS to divide its sums among threads, if a worker lets it."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        for content, scanned in ((protocol(geometry={"slices": 2}), phantom()), ("epi-2t", "brain")):
            design = seqsim.design(content)
            assert np.array_equal(
                *(seqsim.simulate(design, scanned, executor=e).signal for e in (pool, None))
            )


@pytest.mark.slow
def test_kernels_give_the_same_bits_when_just_compiled_and_from_the_cache(tmp_path):
    """A worker loads from Numba's cache what its parent has compiled."""
    geometry = {"fov_mm": 64, "matrix": 16, "slices": 2}
    seqsim.design(protocol(geometry=geometry)).save(tmp_path)
    write(tmp_path / "ph.toml", phantom((32, 24, 14), b0_hz=40, t2_prime_ms=60))
    program = """
import sys, numpy, seqsim
analytic = seqsim.simulate("sequence.seq", "ph.toml")
bloch = seqsim.simulate("sequence.seq", "ph.toml", engine="bloch", spins=2**14)
numpy.save(sys.argv[1], [analytic.signal, bloch.signal])
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for name in ("compiled", "cached"):
        subprocess.run([sys.executable, "-c", program, name], cwd=tmp_path, env=environment, check=True)
        assert any((tmp_path / "cache").rglob("*.nbc"))
    assert np.array_equal(np.load(tmp_path / "compiled.npy"), np.load(tmp_path / "cached.npy"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_on_loopback_gives_the_same_signal(cli, folder, tmp_path):
    from distributed import LocalCluster

    arguments = (
        "simulate",
        folder / "sequence.seq",
        "--phantom",
        folder.parent / "ph.toml",
        "--scanner",
        folder / "protocol.toml",
    )
    with LocalCluster(n_workers=1, **ON_FREE_PORTS) as cluster:
        assert cli(*arguments, "--scheduler", cluster.scheduler_address, "-o", "out").status == 0
    assert np.array_equal(np.load(tmp_path / "out/signal.npy"), np.load(folder / "signal.npy"))


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
@pytest.mark.slow
def test_diagrams_of_any_file(cli, folder, tmp_path, suffix, start):
    figures = "--diagram", f"timing.{suffix}", "--pathways", f"paths.{suffix}"
    assert cli("inspect", folder / "sequence.seq", *figures, "--window", 6000, 6040).status == 0
    assert all((tmp_path / name).read_bytes().startswith(start) for name in figures[1::2])


def test_a_diagram_draws_the_waveform_in_its_window():
    design = seqsim.design(protocol(timing={"dummy_scans": 0}))
    _, read, *_ = seqsim.inspect(design).figure((6000, 6030)).axes
    assert read.get_xlim() == (6000, 6030)
    assert design.to_dict()["volumes"][1]["gradient_mT_m"][0] in [
        pytest.approx(y, rel=1e-5) for y in read.lines[0].get_ydata()
    ]
    labels = [text.get_text() for text in design.figure().axes[0].texts]
    assert labels[:3] == [
        f"TE {design.te_ms:g} ms",
        f"Δ {design.big_delta_ms:g} ms",
        f"δ {design.small_delta_ms:g} ms",
    ]


@pytest.mark.slow
def test_objects_show_themselves_in_jupyter():
    run = seqsim.run(protocol(), phantom())
    assert all(
        shown._repr_png_().startswith(b"\x89PNG")
        for shown in (run.design, run.simulation, run.images, seqsim.inspect(run.design))
    )
    assert run._repr_html_().startswith("<iframe srcdoc=")
