"""The signal that free waveforms lose to the concomitant field (Baron 2012, Szczepankiewicz 2019)."""

import numpy as np
import pytest
from engines.bench import boxes, listen
from engines.free import STEP, free_lobe, rastered, selective_echo
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.hardware.imperfections import Imperfections

MAXWELL = Imperfections(concomitant=True)
OFF_CENTRE = 0.06


def profile(blocks, z):
    """|M| of the spin echo at each z, from the pulses' samples by rotations of spinors."""
    tipped = []
    for block in (block for block in blocks if block.rf):
        rf, alpha, beta = block.rf, np.ones(len(z), complex), np.zeros(len(z), complex)
        turn = np.exp(1j * np.pi * (block.gz.amplitude * z - rf.frequency) * 4 * rf.shape.dwell * TICK)
        for angle in (
            np.pi * rf.amplitude * rf.shape.samples.real.reshape(-1, 4).sum(1) * rf.shape.dwell * TICK
        ):
            cos, sin = np.cos(angle), 1j * np.sin(angle)
            alpha, beta = (cos * alpha + sin * beta) * turn, (sin * alpha + cos * beta) / turn
        rephased = turn ** -(len(rf.shape.samples) / 4 + 1)
        tipped.append((2 * alpha.conj() * beta / rephased, abs(beta) ** 2))
    return tipped[0][0] * tipped[1][1]


def predicted(blocks, x, y):
    """The share of the signal that is left of columns of 1 × 1 mm at `x` and `y`, each (n,)."""
    _, g, sign = rastered(blocks)
    m = (sign * g).T @ g * STEP / (2 * 3 * GAMMA_BAR)
    inside = (np.arange(8) - 3.5) / 8e3
    z = OFF_CENTRE + (np.arange(160) - 79.5) * 1e-4
    x, y = np.add.outer(x, inside)[:, :, None, None], np.add.outer(y, inside)[:, None, :, None]
    cycles = (m[0, 0] + m[1, 1]) * z**2 + m[2, 2] * (x**2 + y**2) / 4 - (m[0, 2] * x + m[1, 2] * y) * z
    across = profile(blocks, z)
    return np.exp(-2j * np.pi * cycles).mean(axis=(0, 1, 2)) @ across.conj() / across.conj().sum()


def simulated(engine, blocks, columns):
    """The same for columns of voxels that are 1 × 1 × 2 mm, with `columns` (n, 2) in mm."""
    index = [(x + 100, y + 100, z) for x, y in columns for z in range(8)]
    voxels = boxes((-0.1, -0.1, OFF_CENTRE - 7e-3), (1e-3, 1e-3, 2e-3), index)
    ideal, real = (
        engine.samples([*blocks, listen()], voxels, 2**17, imperfections=flaws)[0]
        for flaws in (Imperfections(), MAXWELL)
    )
    return real / ideal


def published(path):
    file = loadmat(path)
    g = file["gwf"] @ Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix() * GAMMA_BAR
    flip = np.flatnonzero(file["rf"] < 0)[0]
    parts = g[:flip], g[flip:]
    ends = [np.flatnonzero(part.any(axis=1))[[0, -1]] for part in parts]
    first, second = (np.pad(p[a : b + 1], ((1, 1), (0, 0))) for p, (a, b) in zip(parts, ends, strict=True))
    second *= 1 + (first.sum(axis=0) - second.sum(axis=0)) * np.sign(second) / abs(second).sum(axis=0)
    return [free_lobe(part, round(file["dt"].item(), 6)) for part in (first, second)]


def test_each_place_in_a_slice_is_dephased_by_its_own_slope(engine):
    wave = np.sin(np.linspace(0, 4 * np.pi, 301))
    first, second = np.outer(wave, [3.3e6, -2.6e6, 4e6]), np.outer(wave[:151], [1e6, 5e5, -7e5])
    blocks = selective_echo(free_lobe(first, 1e-4), free_lobe(second, 1e-4), OFF_CENTRE)
    columns = np.array([(-90, 60), (80, -70)])
    alone = [abs(predicted(blocks, *column[:, None] / 1e3)) for column in columns]
    assert abs(alone[0] - alone[1]) > 0.2
    expected = predicted(blocks, *columns.T / 1e3)
    assert simulated(engine, blocks, columns) == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["szczepankiewicz2019_ste_l2", "sjolund2015_ste_max"])
def test_published_waveforms_60_mm_off_centre(engine, field, name):
    blocks = selective_echo(*published(field / "waveforms" / f"{name}.mat"), OFF_CENTRE)
    left, expected = simulated(engine, blocks, [(20, -30)]), predicted(blocks, [0.02], [-0.03])
    assert left == pytest.approx(expected, abs=0.01)
    assert abs(left) > 0.99 if name.startswith("sz") else abs(left) < 0.8
