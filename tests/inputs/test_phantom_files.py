import numpy as np
import pytest
from samples import OBLIQUE, region, write

import seqsim
from seqsim.formats.phantom_file import load_phantom


@pytest.fixture
def signal(texts, tmp_path):
    (tmp_path / "a.seq").write_text(texts["sequence.seq"])
    return lambda content: seqsim.simulate(tmp_path / "a.seq", write(tmp_path / "ph.toml", content)).signal


@pytest.mark.parametrize(
    ("order", "columns"),
    [("mrtrix", "xx yy zz xy xz yz"), ("fsl", "xx xy xz yy yz zz"), ("dipy", "xx xy yy xz yz zz")],
)
def test_tensor_orders(nifti, tmp_path, order, columns):
    elements = dict(zip(["xx", "yy", "zz", "xy", "xz", "yz"], OBLIQUE, strict=True))
    data = np.ones((2, 2, 2, 1)) * [elements[name] for name in columns.split()]
    maps = {"t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": nifti("d.nii.gz", data), "tensor_order": order}
    maps["tensor_axes"] = "world"
    voxels = load_phantom(write(tmp_path / "ph.toml", {"maps": maps})).maps
    assert voxels.tensor * 1e6 == pytest.approx(np.tile(OBLIQUE, (8, 1)))


@pytest.mark.parametrize("x_step", [4, -4])
def test_maps_give_the_signal_of_the_same_regions(signal, nifti, x_step):
    pd = np.zeros((8, 4, 4))
    pd[:2] = 1
    affine = np.diag([x_step, 4.0, 4, 1])
    affine[:3, 3] = -3.5 * x_step, -6, -6
    maps = {"pd": nifti("pd.nii", pd, affine), "t1_ms": 900, "t2_ms": 80, "tensor_mm2_s": OBLIQUE}
    expected = signal({"voxel_mm": 4, "region": [region((8, 16, 16), center_mm=[-3 * x_step, 0, 0])]})
    assert np.abs(signal({"maps": maps}) - expected).max() < 1e-3 * np.abs(expected).max()


def test_regions_come_on_top_of_a_built_in(signal):
    emptied = {"based_on": "water", "region": [region((512, 512, 508), pd=0), region()], "voxel_mm": 4}
    expected = signal({"region": [region()], "voxel_mm": 4})
    assert np.abs(signal(emptied) - expected).max() < 1e-3 * np.abs(expected).max()


def test_every_built_in_is_listed_and_can_be_copied(cli):
    listed = cli("list").out
    for name in seqsim.list()["phantoms"]:
        assert name in listed
        assert load_phantom(name).regions
        assert seqsim.new(name).startswith(("#", "description"))
