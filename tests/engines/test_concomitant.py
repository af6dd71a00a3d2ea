"""The signal that free waveforms lose to the concomitant field (Baron 2012, Szczepankiewicz 2019)."""

import numpy as np
import pytest
from engines.bench import boxes, listen
from engines.free import OFF_CENTRE, free_lobe, predicted, selective_echo
from scipy.io import loadmat
from scipy.spatial.transform import Rotation

from seqsim.core.units import GAMMA_BAR
from seqsim.hardware.imperfections import Imperfections

MAXWELL = Imperfections(concomitant=True)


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
