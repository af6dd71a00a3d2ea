"""Slices in any plane are simulated on a grid of their own. The signal must be that of the object itself."""

import numpy as np
import pypulseq as pp
import pytest
from samples import matrix, phantom, protocol, region
from scipy.spatial.transform import Rotation

import seqsim

CORONAL = np.array([[0.0, -1, 0], [0, 0, 1], [1, 0, 0]])
OBLIQUE = Rotation.from_rotvec([0.5, -0.35, 0.3]).as_matrix()


def design(axes, centre=(0, 0, 0), **tables):
    content = protocol(
        geometry={"matrix": [24, 24]},
        diffusion={"scheme": None, "directions": [[3, -1, 2]]},
        readout={"reference_lines": False},
        **tables,
    )
    with pytest.warns(seqsim.SeqsimWarning, match="cannot give a tensor"):
        return seqsim.design(content, frame=seqsim.Frame(axes, centre))


@pytest.mark.parametrize("axes", [CORONAL, OBLIQUE], ids=["coronal", "oblique"])
@pytest.mark.parametrize("kind", ["regions", "maps"])
def test_a_ball_appears_where_it_is_with_the_attenuation_of_its_tensor(axes, kind):
    centre = np.array([12.0, -7, 9])
    place = centre + axes @ [20, -14, 0]
    ball = region((40, 40, 40), "ellipsoid", center_mm=place)
    body = {"region": [ball]}
    if kind == "maps":
        inside = np.linalg.norm(np.indices((28, 28, 28)).T - 13.5, axis=-1) * 1.5 < 20
        keys = {key: ball[key] for key in ("t1_ms", "t2_ms", "tensor_mm2_s", "center_mm")}
        body = {"maps": keys | {"pd": inside.astype(float), "voxel_mm": 1.5}}
    sequence = design(axes, centre)
    simulation = seqsim.simulate(sequence, body)
    assert abs(np.dot(simulation.to_dict()["voxel_axes"][2], axes[:, 2])) == pytest.approx(1)
    images = seqsim.recon(simulation)
    plain, weighted = images.data[:, :, 0].transpose(2, 0, 1).astype(float)
    index = np.tensordot(np.indices(plain.shape), plain**2, 2) / (plain**2).sum()
    np.testing.assert_allclose((images.affine @ [*index, 0, 1])[:3], place, atol=0.15)
    direction, bright = np.array([3, -1, 2]) / 14**0.5, plain > 0.9 * plain.max()
    b = np.trace(sequence.b_matrices[1] - sequence.b_matrices[0])
    expected = b * direction @ matrix(ball["tensor_mm2_s"]) @ direction
    np.testing.assert_allclose(np.log(plain / weighted)[bright], expected, rtol=0.015)


def test_a_file_without_a_frame_gets_the_axes_of_its_first_slice_and_readout(tmp_path):
    ours = design(OBLIQUE)
    sequence = ours.to_pypulseq()
    assert isinstance(sequence, pp.Sequence)
    del sequence.definitions["FrameRotation"]
    body = phantom((50, 36, 44), "ellipsoid", center_mm=[4, -3, 2])
    found, stated = (seqsim.simulate(each, body) for each in (sequence, ours))
    np.testing.assert_allclose(np.abs(found.to_dict()["voxel_axes"] @ OBLIQUE), np.eye(3), atol=1e-4)
    np.testing.assert_allclose(found.signal, stated.signal, atol=2e-3 * np.abs(stated.signal).max())
