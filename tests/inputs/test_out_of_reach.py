"""A file behind a broken link, or in a locked folder, is not an absent one."""

import errno
import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import seqsim
from seqsim.formats.field_map import _unit

pytestmark = pytest.mark.usefixtures("cli")


@pytest.fixture
def series(cli):
    table = seqsim.scheme("6v", b_s_mm2=1000, b0_volumes=1)
    nib.save(nib.Nifti1Image(np.exp(-1e-3 * np.tile(table.b_s_mm2, (2, 2, 2, 1))), np.eye(4)), "d.nii")
    np.savetxt("d.bval", table.b_s_mm2[None])
    np.savetxt("d.bvec", table.directions.T)
    return "d.nii"


@pytest.mark.parametrize("name", ["d.bdelta", "D.BDELTA", "d.bmatrix", "d_bmatrix.nii.gz", "d.bval", "d.nii"])
def test_a_fit_does_not_go_on_without_a_file_that_was_not_fetched(series, name):
    assert seqsim.fit(series)["md"] == pytest.approx(1e-3)
    Path(name).unlink(missing_ok=True)
    Path(name).symlink_to("annex/object")
    with pytest.raises(seqsim.InputError, match=f"{name} is a link to annex/object, which is missing"):
        seqsim.fit(series)


def test_a_field_map_is_not_taken_as_hz_because_its_sidecar_was_not_fetched():
    assert _unit(Path("map.nii.gz")) is None
    Path("map.json").symlink_to("annex/object")
    with pytest.raises(seqsim.InputError, match=r"map\.json is a link"):
        _unit(Path("map.nii.gz"))


@pytest.mark.parametrize("output", ["link", "link/below"])
def test_an_output_behind_a_broken_link_is_named(cli, output):
    Path("link").symlink_to("unmounted")
    done = cli("design", "epi-2t", "-o", output)
    assert done.status == 2 and "link is a link to unmounted, which is missing" in done.err


@pytest.mark.parametrize(
    "command",
    ["design locked/p.toml", "run epi-2t --phantom locked", "recon locked/raw.h5", "fit locked/dwi.nii.gz"],
)
def test_a_locked_folder_is_not_an_empty_one(cli, monkeypatch, command):
    """The refusal is imitated, since root may enter any folder."""
    Path("locked").mkdir()
    stat = os.stat

    def guarded(path, **options):
        if not isinstance(path, int) and Path(os.fsdecode(path)).parent.name == "locked":
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
        return stat(path, **options)

    monkeypatch.setattr(os, "stat", guarded)
    done = cli(*command.split())
    assert done.status == 2 and "cannot be read: Permission denied" in done.err
