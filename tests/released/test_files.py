"""Files written for or by a release keep opening, and keep their meaning.

Today's design of a stored protocol may have other times and waveforms. Images are compared at places in the
world, since the order of their axes may change.
"""

import json
import tomllib
from pathlib import Path

import nibabel
import numpy as np
import pytest
from released import promises

import seqsim

# A later release may say more about the same input.
pytestmark = [pytest.mark.usefixtures("old"), pytest.mark.filterwarnings("ignore::seqsim.SeqsimWarning")]
each_kind = pytest.mark.parametrize("kind", ["epi", "line"])


def read_json(path):
    return json.loads(Path(path).read_text("utf-8"))


def at(places, data, affine):
    """The values of the voxels whose centres lie at `places`, (n, 3) in mm."""
    index = nibabel.affines.apply_affine(np.linalg.inv(affine), places)
    assert index == pytest.approx(index.round(), abs=1e-3)
    assert index.round().min() >= 0
    return data[tuple(index.round().astype(int).T)]


def stored(places, path):
    image = nibabel.load(path)
    return at(places, image.get_fdata(), image.affine)


def uniform_places(kind):
    """Voxels well inside the phantom. They hold both of its tensors."""
    mask = nibabel.load(f"{kind}/run/truth/uniform.nii.gz")
    places = nibabel.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata()))
    assert len(np.unique(stored(places, f"{kind}/run/truth/tensor.nii.gz").round(6), axis=0)) == 2
    return places


def assert_same_tensors(fit, kind, folder, share):
    places = uniform_places(kind)
    expected = stored(places, f"{kind}/{folder}/tensor.nii.gz")
    assert at(places, fit["tensor"], fit.affine) == pytest.approx(expected, abs=share * expected.max())


@pytest.mark.parametrize("folder", ["protocols", "phantoms"])
def test_the_stored_inputs_use_every_released_key(promised, folder):
    """An unknown key is an error, so the next two tests hold each key and each value of a closed list."""
    files = Path("inputs", folder).glob("*.toml")
    used = set().union(*(promises.used_keys(tomllib.loads(path.read_text("utf-8"))) for path in files))
    assert set(promised["input_keys"][folder]) <= used


def test_protocols_give_the_same_volumes():
    for path in Path("inputs/protocols").glob("*.toml"):
        design, expected = seqsim.design(path), np.load(f"expected/{path.stem}.volumes.npy")
        assert np.c_[design.directions, design.b_nominal] == pytest.approx(expected, abs=1e-3), path


def test_phantoms_give_the_same_signal():
    """Within 1% of the peak, as the two engines agree."""
    for path in Path("inputs/phantoms").glob("*.toml"):
        signal = seqsim.simulate("epi/design/sequence.seq", path).signal[0, :: promises.STRIDE]
        expected = np.load(f"expected/{path.stem}.signal.npy")
        assert np.abs(signal - expected).max() < 0.01 * np.abs(expected).max(), path


@each_kind
@pytest.mark.slow
def test_written_protocols_design(kind):
    for folder in ("design", "run"):
        volumes = read_json(f"{kind}/{folder}/design.json")["volumes"]
        design = seqsim.design(f"{kind}/{folder}/protocol.toml")
        assert design.b_nominal == pytest.approx([volume["b_nominal"] for volume in volumes])
    best = read_json(f"{kind}/optimize/optimize.json")["best"]
    b = seqsim.design(f"{kind}/optimize/protocol.toml").b_nominal
    assert (b.max(), np.count_nonzero(b)) == pytest.approx((best["b_s_mm2"], best["weighted_volumes"]))


@each_kind
def test_a_sequence_has_the_stored_echoes(kind):
    today = seqsim.inspect(f"{kind}/design/sequence.seq", scanner=f"{kind}/design/protocol.toml")
    assert today.to_dict()["signature"] == "valid"
    expected = read_json(f"{kind}/inspect.json")["echoes"]
    for key, tolerance in (("te_ms", 1e-3), ("b_matrix", 0.1)):
        found = np.array([echo[key] for echo in today.echoes])
        assert found == pytest.approx(np.array([echo[key] for echo in expected]), abs=tolerance)


@each_kind
@pytest.mark.parametrize(
    ("raw", "images", "maps"), [("simulate", "recon", "fit"), ("run", "run", "run/maps")]
)
def test_raw_data_give_the_stored_images_and_tensors(kind, raw, images, maps):
    today, places = seqsim.recon(f"{kind}/{raw}/raw.h5"), uniform_places(kind)
    expected = stored(places, f"{kind}/{images}/dwi.nii.gz")
    assert at(places, today.data, today.affine) == pytest.approx(expected, rel=0.01)
    assert_same_tensors(seqsim.fit(today), kind, maps, 0.005)


@each_kind
@pytest.mark.parametrize(("images", "maps"), [("recon", "fit"), ("run", "run/maps")])
def test_images_give_the_stored_tensors(kind, images, maps):
    assert_same_tensors(seqsim.fit(f"{kind}/{images}/dwi.nii.gz"), kind, maps, 1e-4)


def test_fsl_tables_and_a_bids_data_set_give_the_stored_tensors():
    fit = seqsim.fit("epi/recon/dwi.nii.gz", bval="epi/recon/dwi.bval", bvec="epi/recon/dwi.bvec")
    assert_same_tensors(fit, "epi", "fit-fsl", 1e-4)
    assert_same_tensors(
        seqsim.fit("epi/run/bids/sub-phantom/dwi/sub-phantom_dwi.nii.gz"), "epi", "fit-fsl", 1e-4
    )


def test_fitted_maps_serve_as_a_phantom():
    maps = {"pd": "epi/run/truth/pd.nii.gz", "tensor_mm2_s": "epi/run/maps/tensor.nii.gz"}
    run = seqsim.run("epi/run/protocol.toml", {"maps": maps | {"t1_ms": 900, "t2_ms": 80}}, snr=np.inf)
    places = uniform_places("epi")
    expected = stored(places, "epi/run/maps/tensor.nii.gz")
    assert at(places, run.truth["tensor"], run.images.affine) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("suffix", ["bvec", "b", "dvs", "txt", "dat"])
def test_tables_give_the_stored_scheme(suffix):
    expected = read_json("schemes/table.json")
    today = seqsim.scheme(f"schemes/table.{suffix}", b_s_mm2=1000)
    assert today.directions == pytest.approx(np.array(expected["directions"]), abs=1e-4)
    assert today.b_s_mm2 == pytest.approx(expected["b_s_mm2"], abs=0.1)


@pytest.mark.parametrize(
    ("line", "folder", "changed"),
    [
        ("design inputs/protocols/line.toml", "epi/design", "sequence.seq"),
        ("simulate line/run/sequence.seq --phantom inputs/phantoms/block.toml", "epi/simulate", "raw.h5"),
        ("recon epi/simulate/raw.h5", "line/recon", "dwi.nii.gz"),
        ("fit line/recon/dwi.nii.gz", "epi/fit", "tensor.nii.gz"),
        ("run inputs/protocols/line.toml --phantom inputs/phantoms/block.toml", "epi/run", "raw.h5"),
    ],
    ids=lambda value: value.split()[0],
)
@pytest.mark.slow
def test_a_command_replaces_its_own_files_in_an_old_folder(line, folder, changed):
    before = Path(folder, changed).read_bytes()
    promises.printed(f"{line} -o {folder}")
    assert Path(folder, changed).read_bytes() != before
    listed = read_json(f"{folder}/seqsim.json")["commands"][line.split()[0]]["files"]
    present = {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()}
    assert present == {*listed, "seqsim.json"}


def test_an_edited_file_in_an_old_folder_is_kept():
    protocol = Path("epi/design/protocol.toml")
    protocol.write_text(edited := protocol.read_text("utf-8") + "# mine\n", "utf-8")
    with pytest.raises(seqsim.InputError, match=r"protocol\.toml"):
        seqsim.design("inputs/protocols/line.toml").save("epi/design")
    assert protocol.read_text("utf-8") == edited
