"""Flow and acceleration, against moments from a fine raster."""

from dataclasses import replace

import numpy as np
import pytest
from engines.bench import MATRIX, TENSOR, boxes, hard, listen, lobe, point, wait
from engines.free import STEP, rastered, unlike_lobes
from scipy.spatial.transform import Rotation

import seqsim
from seqsim.formats.phantom_file import load_phantom
from seqsim.phantom.flow import Flow, affine_field
from seqsim.phantom.voxels import Conditions

PLACE = np.array([0.03, -0.05, 0.04])
V, A = np.array([2.0, -1.3, 0.7]) * 1e-3, np.array([-30.0, 20, 50]) * 1e-3
SHEAR = np.array([[0.9, -0.5, 0.3], [0.2, -0.7, 0.6], [-0.4, 0.1, 0.8]])
BEFORE, AFTER = unlike_lobes()
ECHO = [hard(90), BEFORE, wait(3e-3), hard(180, np.pi / 2), wait(7e-3), AFTER]
T, G, SIGN = rastered(ECHO)
M1, M2 = T @ (SIGN * G) * STEP, T**2 @ (SIGN * G) * STEP
EVERYWHERE = np.array([[-1.0] * 3, [1.0] * 3])


def moving(velocity=0 * V, acceleration=0 * A, shear=0 * SHEAR, change=0 * SHEAR, spread=0.0):
    fields = affine_field(velocity, shear, PLACE), affine_field(acceleration, change, PLACE)
    return Conditions(flow=Flow(*fields, spread))


def test_every_shot_gets_the_phase_of_its_moments_from_its_own_excitation(engine):
    shot = [hard(0), wait(0.01), *ECHO, listen(), wait(0.2)]
    voxels = point(PLACE, r1=60, r2=60, conditions=moving(V, A))
    dummy = [*ECHO, wait(0.2)]
    signal = engine.samples(dummy + shot * 2, voxels) * np.exp(60 * 0.038)
    assert min(abs(M1 @ V), abs(M2 @ A / 2)) > 0.1
    assert signal == pytest.approx([np.exp(-2j * np.pi * (M1 @ V + M2 @ A / 2))] * 2, abs=2e-3)


def test_the_readout_finds_the_object_at_home_at_the_echo(engine):
    read, dwell = np.array([1e5, -4e4, 2e4]), 2e-4
    rewinder, line = lobe(read, 2.05e-3), lobe(read, 4.1e-3, samples=20)
    blocks = [hard(90), rewinder, wait(5e-3), hard(180, np.pi / 2), wait(5.05e-3), line]
    (t, g, sign), echo = rastered(blocks), 14.3e-3
    moved = np.outer(t - echo, 100 * V) + np.outer(t**2 - echo**2, 100 * A) / 2
    near = np.array([0.002, -0.001, 0.003])
    cycles = np.cumsum((sign * g * (near + moved)).sum(axis=1)) * STEP
    expected = np.interp(12.3e-3 + (np.arange(20) + 0.5) * dwell, t + STEP / 2, cycles)
    signal = engine.samples(blocks, point(near, conditions=moving(100 * V, 100 * A)))
    assert signal == pytest.approx(np.exp(-2j * np.pi * expected), abs=2e-3)


@pytest.mark.parametrize("turned", [False, True])
def test_motion_that_varies_across_a_voxel_dephases_it(engine, turned):
    size, change = np.array([1e-3, 2e-3, 3e-3]), 8 * SHEAR.T
    axes = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix() if turned else np.eye(3)
    voxels = replace(boxes(PLACE @ axes, size, conditions=moving(V, A, SHEAR / 2, change)), axes=axes)
    left = np.sinc((M1 @ SHEAR / 2 + M2 @ change / 2) @ axes * size).prod()
    assert 0.1 < abs(left) < 0.8
    expected = left * np.exp(-2j * np.pi * (M1 @ V + M2 @ A / 2))
    assert engine.samples([*ECHO, listen()], voxels, 2**14) / 6 == pytest.approx([expected], abs=3e-3)


def test_strain_leaves_the_diffusion_weighting_as_it_is(engine):
    q = np.cumsum(SIGN * G, axis=0) * STEP
    weighting = 4 * np.pi**2 * STEP * np.einsum("ti,ij,tj", q, 4 * MATRIX, q)
    voxels = point(PLACE, tensor=4 * TENSOR, conditions=moving(shear=5 * SHEAR))
    assert 0.5 < weighting < 3
    assert engine.samples([*ECHO, listen()], voxels, 2**15) == pytest.approx([np.exp(-weighting)], rel=4e-3)


def test_a_spread_of_velocities_attenuates_by_the_first_moment_only(engine):
    spread = 0.2 / np.linalg.norm(M1)
    voxels = boxes(conditions=moving(spread=spread))
    signal = engine.samples([*ECHO, listen()], voxels, 2**14)
    assert signal == pytest.approx([np.exp(-2 * np.pi**2 * 0.2**2)], abs=3e-3)
    plus, minus = (lobe(sign * np.array([3e6, -2e6, 1e6]), 8e-3) for sign in (1, -1))
    nulled = [hard(90), plus, minus, hard(180, np.pi / 2), plus, minus, listen()]
    assert engine.samples(nulled, voxels, 2**14) == pytest.approx([1], abs=1e-3)


def test_a_stimulated_echo_is_carried_through_its_mixing_time(engine):
    g, v = np.array([2e6, -1e6, 1.5e6]), V / 10
    pulse = lobe(g, 4e-3)
    blocks = [hard(90), pulse, hard(90), wait(0.1), hard(90), pulse, listen()]
    still, moved = (
        engine.samples(blocks, boxes(r2=60, conditions=flow), 2**16)
        for flow in (Conditions(), moving(v, spread=1e-4))
    )
    moment = g * 4e-3 * 0.1041
    expected = np.exp(-2j * np.pi * moment @ v - 2 * np.pi**2 * 1e-8 * moment @ moment)
    assert moved / still == pytest.approx([expected], abs=0.02)


@pytest.mark.parametrize("kind", ["region", "maps"])
def test_each_tissue_adds_its_own_flow_to_the_phantoms(engine, kind):
    tissue = {"t1_ms": 1e9, "t2_ms": 1e9, "tensor_mm2_s": 0, "center_mm": list(PLACE * 1e3)}
    own = {"acceleration_mm_s2": A * 1e3, "velocity_gradient_per_s": SHEAR}
    if kind == "region":
        tissue |= {"shape": "box", "size_mm": 2}
        tables = [tissue, tissue | own | {"fraction": 0.3}]
    else:
        tissue |= {"voxel_mm": 2}
        tables = [tissue | {"pd": np.full((1, 1, 1), 0.7)}, tissue | own | {"pd": 0.3}]
    phantom = load_phantom({"voxel_mm": 2, "motion": {"velocity_mm_s": V * 1e3}, kind: tables})
    signal = engine.samples([*ECHO, listen()], phantom.voxels(np.ones(3), EVERYWHERE), 2**14)
    moved = np.sinc(M1 @ SHEAR * 2e-3).prod() * np.exp(-1j * np.pi * M2 @ A)
    assert signal / 8 == pytest.approx([np.exp(-2j * np.pi * M1 @ V) * (0.7 + 0.3 * moved)], abs=3e-3)


def test_what_the_model_of_flow_cannot_do_is_said(engine):
    with pytest.warns(seqsim.SeqsimWarning, match="deforms it by 68%"):
        engine.samples([*ECHO, listen()], point(conditions=moving(shear=20 * SHEAR)))
    steady = [hard(30), lobe((0, 0, 2e6), 2e-3), listen(), wait(1e-4)] * 5
    with pytest.warns(seqsim.SeqsimWarning, match="steady state"):
        engine.samples(steady, point(conditions=moving(V)))
