"""The receive loops against closed forms and published g-factors, and their use by both engines."""

import numpy as np
import pytest
from engines.bench import HEAD, RAMP, Analytic, boxes, hard, listen, lobe, sinc
from samples import phantom, protocol
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.hardware.coils import CoilArray, b1_minus
from seqsim.timeline import RF, Block, RFShape

COUNTS = (2, 3, 4, 5, 6, 7, 8, 9, 20, 32, 64, 128)
SHAPES = {
    "ellipsoid": lambda u: np.linalg.norm(u, axis=-1) < 1,
    "box": lambda u: np.abs(u).max(axis=-1) < 1,
    "cylinder": lambda u: (np.linalg.norm(u[..., :2], axis=-1) < 1) & (np.abs(u[..., 2]) < 1),
}


def around(count, size_mm, centre_mm=(0, 0, 0)):
    return CoilArray(count, (np.add(centre_mm, np.outer([-0.5, 0.5], size_mm))) * 1e-3)


def mean_g(coils, shape, centres, shifts):
    """Pruessmann's formula, for each set of folded points. They lie at `shifts` from `centres`."""
    points = centres[:, None] + shifts
    inside = SHAPES[shape]((points - coils.bounds.mean(axis=0)) / np.ptp(coils.bounds, axis=0) * 2)
    maps = coils.sensitivities(points[inside]).astype(complex)
    normals = (s.conj().T @ s for s in np.split(maps, np.cumsum(inside.sum(axis=1))[:-1], axis=1) if s.size)
    return np.concatenate([np.sqrt(np.diag(np.linalg.inv(a)) * np.diag(a)).real for a in normals]).mean()


def in_plane_g(coils, shape, centre, read, phase, factor, count=9):
    """`read` and `phase` are the edges of the field of view."""
    u, v = (np.indices((count, count)).reshape(2, -1, 1) + 0.5) / count
    centres = centre + (u - 0.5) * read + (v / factor - 0.5) * phase
    return mean_g(coils, shape, centres, np.outer(np.arange(factor) / factor, phase))


@pytest.mark.parametrize(("axis", "factor"), [(0, 1), (1, -1j), (2, 0)])
def test_the_field_on_a_circular_loops_axis(axis, factor):
    """It is μ₀ I r² / (2 (r² + d²)^(3/2)) along the axis, and a loop that faces along B0 receives none."""
    turn, distances = np.linspace(0, 2 * np.pi, 360, endpoint=False), np.linspace(-0.1, 0.1, 300)
    wire = np.roll(0.04 * np.c_[0 * turn, np.cos(turn), np.sin(turn)], axis, axis=1)
    expected = 2 * np.pi * 0.04**2 / (0.04**2 + distances**2) ** 1.5
    field = b1_minus(wire[None], np.outer(distances, np.eye(3)[axis]))[0]
    assert field / expected == pytest.approx(factor, abs=1e-4)


def test_sensitivities_are_the_integral_along_the_wires():
    coils = around(20, (30, 40, 200), (90, -50, 20))
    points = np.random.default_rng(0).uniform(*coils.bounds, (20, 3))
    points[0] = coils.bounds.mean(axis=0)
    sides = (np.roll(coils.wires, -1, axis=1) - coils.wires)[:, :, None]
    along = coils.wires[:, :, None] + (np.arange(100)[:, None] + 0.5) / 100 * sides
    r = points[:, None, None, None] - along
    b = (np.cross(sides, r) / np.linalg.norm(r, axis=-1, keepdims=True) ** 3).sum(axis=(2, 3))
    field = b[..., 0] - 1j * b[..., 1]
    expected = field * np.exp(-1j * np.angle(field[0])) / np.linalg.norm(field, axis=1, keepdims=True)
    assert coils.sensitivities(points) == pytest.approx(expected.T, abs=2e-4)


def test_one_coil_is_uniform():
    assert (CoilArray(1, HEAD).sensitivities(HEAD) == 1).all()


@pytest.mark.parametrize("size", [(60, 60, 60), (160, 160, 2), (20, 20, 400), (1, 90, 30)])
def test_no_wire_comes_near_the_objects_box(size):
    for count in (*range(2, 41), 48, 64, 96, 128):
        wires, share = around(count, size).wires, np.linspace(0, 1, 9)[:, None, None, None]
        points = share * wires + (1 - share) * np.roll(wires, 1, axis=1)
        assert (np.abs(points) / size * 2e3).max(axis=-1).min() > 1.05


@pytest.mark.parametrize("count", COUNTS)
def test_sensitivities_are_normalised_and_smooth(count):
    """At a null of all coils, the normalised sensitivities would turn by 90° or more within a step."""
    grid = np.moveaxis(np.indices((25, 25, 25)), 0, -1) / 24 * np.ptp(HEAD, axis=0) + HEAD[0]
    maps = CoilArray(count, HEAD).sensitivities(grid.reshape(-1, 3)).reshape(count, 25, 25, 25)
    assert np.abs(np.linalg.norm(maps, axis=0) - 1).max() < 1e-5
    steps = np.array([np.linalg.norm(np.diff(maps, axis=axis), axis=0).ravel() for axis in (1, 2, 3)])
    assert np.median(steps) < 0.25
    assert steps.max() < 1


@pytest.mark.parametrize(("count", "helmet"), [(8, (1.06, 1.49, 3.01)), (32, (1.01, 1.13, 1.52))])
def test_g_factors_are_those_of_a_helmet(count, helmet):
    """The figures are of round loops on an ellipsoidal helmet, around a head of 150 × 190 mm."""
    coils, (read, phase, _) = around(count, (150, 190, 158)), 0.22 * np.eye(3)
    found = [in_plane_g(coils, "ellipsoid", 0, read, phase, factor, 16) for factor in (2, 3, 4)]
    assert found[:2] == pytest.approx(helmet[:2], rel=0.05)
    assert found[2] == pytest.approx(helmet[2], rel=0.15)


@pytest.mark.parametrize(("count", "shifted", "unshifted"), [(8, 1.21, 4.62), (32, 1.04, 1.77)])
def test_three_bands_unfold_as_in_a_helmet(count, shifted, unshifted):
    """They are 48 mm apart. Without a shift of a third of the field of view, only z tells them apart."""
    coils, grid = around(count, (150, 190, 158)), (np.indices((16, 16, 1)).reshape(3, -1).T + 0.5) / 16 - 0.5
    bands = grid[:, None] * [0.22, 0.22, 0] + np.outer([-1, 0, 1], [0, 0, 0.048])
    assert mean_g(coils, "ellipsoid", np.zeros((256, 3)), bands) == pytest.approx(unshifted, rel=0.3)
    bands[..., 1] = (bands[..., 1] + np.arange(3) * 0.22 / 3 + 0.11) % 0.22 - 0.11
    assert mean_g(coils, "ellipsoid", np.zeros((256, 3)), bands) == pytest.approx(shifted, rel=0.08)


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ("ellipsoid", (162, 200, 158)),
        ("box", (12, 14, 12)),
        ("cylinder", (160, 160, 4)),
        ("cylinder", (40, 40, 300)),
    ],
)
def test_32_coils_unfold_any_object_in_any_plane(shape, size):
    coils = around(32, size, (40, -70, 25))
    edges = np.diag(size) * 1e-3
    for read, phase, normal in ((0, 1, 2), (1, 0, 2), (2, 0, 1), (0, 2, 1), (2, 1, 0), (1, 2, 0)):
        if size[phase] < np.median(size) / 10:  # no image is phase-encoded across a thin disc alone
            continue
        fov = edges[phase] * 1.2
        for offset in (-0.4, 0, 0.25):
            centre = coils.bounds.mean(axis=0) + offset * edges[normal]
            assert in_plane_g(coils, shape, centre, edges[read], fov, 2, 6) < 1.1
            assert in_plane_g(coils, shape, centre, edges[read], fov, 3, 6) < 1.3


def selected(centres, gradient=5e5):
    """A small tip of 4 mm bands at `centres` along z, and its rephaser."""
    t = (np.arange(2000) + 0.5) * 1e-6 - 1e-3
    one = sinc(10, gradient)
    bands = np.exp(2j * np.pi * gradient * np.outer(centres, t)).sum(axis=0) / len(centres)
    shape = RFShape(one.rf.shape.samples * bands, 1000, 1_000_000)
    rf = RF(shape, one.rf.amplitude * len(centres), one.rf.delay, 0.0, 0.0)
    return [Block(one.duration, rf, gz=one.gz), lobe((0, 0, -gradient), 1e-3 + RAMP / 2)]


def test_each_band_has_its_own_sensitivities_even_within_one_voxel(engine):
    column, centres = boxes((0.05, -0.04, 0), (1e-3, 1e-3, 0.12)), np.array([-0.036, 0.036])
    signal = engine.signal([*selected(centres), listen()], column, 2**16, coils=8, bounds=HEAD)[:, 0]
    uniform = engine.samples([*selected(centres), listen()], column, 2**16)[0]
    each = CoilArray(8, HEAD).sensitivities(np.array([[0.05, -0.04, z] for z in centres]))
    assert np.linalg.norm(each[:, 0] - each[:, 1]) > 0.5
    assert np.linalg.norm(signal / uniform - each.mean(axis=1)) < 0.01


def test_a_voxel_many_slices_thick_gives_the_signal_of_thin_ones():
    blocks, layers = [*selected([0.01]), listen()], [(0, 0, n) for n in range(120)]
    thin = Analytic().samples(blocks, boxes((0, 0, -0.0595), index=layers))
    assert Analytic().samples(blocks, boxes(size=(1e-3, 1e-3, 0.12))) == pytest.approx(thin, rel=2e-3)


def test_one_coarse_voxel_gives_the_integral_of_the_sensitivities(engine):
    size, centre = np.array([0.02, 0.03, 0.02]), np.array([0.05, 0, -0.03])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    index = np.indices((12, 12, 12)).reshape(3, -1).T
    coils = CoilArray(4, centre + np.outer([-0.5, 0.5], size))
    expected = coils.sensitivities(centre + nodes[index] * size / 2) @ weights[index].prod(axis=1) / 8
    signal = engine.signal([hard(90), listen()], boxes(centre, size), 2**14, coils=4)[:, 0]
    assert signal / 12_000 == pytest.approx(expected, abs=2e-3)


@pytest.mark.filterwarnings("ignore:.*cannot give a tensor")
@pytest.mark.parametrize("degrees", [0, pytest.param(35, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_slice_has_the_sensitivities_of_its_place_in_the_whole_phantom(degrees):
    """The coils do not follow the slices, so a reference scan of other slices sees the same ones."""
    rotation, place = Rotation.from_euler("x", degrees, degrees=True).as_matrix(), np.array([3, 0, 12])
    content = protocol(
        geometry={"fov_mm": 64, "matrix": 8},
        diffusion={"scheme": None, "directions": [[1, 0, 0]], "b_s_mm2": [100]},
    )
    design = seqsim.design(content, frame=seqsim.Frame(rotation, place))
    scanned = phantom((2, 2, 10), center_mm=place.tolist()) | {"voxel_mm": 1}
    scanned["region"] += [
        phantom((2, 2, 2), center_mm=corner)["region"][0] for corner in ([-19, -19, -19], [19, -19, 39])
    ]
    scanned["region"] += phantom((2, 2, 2), center_mm=[0, 19, -19])["region"]
    one, many = (
        seqsim.simulate(design, scanned, scanner=protocol(scanner={"coils": n})).signal for n in (1, 4)
    )
    peak = np.abs(one[0]).argmax()
    expected = around(4, (40, 40, 60), (0, 0, 10)).sensitivities(place[None] * 1e-3)[:, 0]
    assert many[:, peak] / one[0, peak] == pytest.approx(expected, abs=0.01)
