"""The optimizer between ideal pulses, against closed forms, published waveforms and a dense integration."""

import numpy as np
import pytest
from peer import GAMMA
from scipy.optimize import brentq
from scipy.signal import lfilter

from seqsim.optimizer.problem import Demands, Limits, NerveFilters
from seqsim.optimizer.shortest import WaveformSearch

G, RASTER, STEP = 0.08, 1e-5, 2e-6
SAFE = [(tau, share * 0.31 / 15 * G) for tau, share in ((1.5e-3, 0.55), (2.5e-3, 0.15), (0.15e-3, 0.30))]


def shortest(demands, slew=200, pns=False, readout=16e-3, excitation=3e-3):
    def windows(steps):
        half = steps * RASTER
        return [(excitation, half - 2.5e-3, 1), (half + 2.5e-3, 2 * half - readout, -1)]

    filters = NerveFilters(((SAFE[0],), (SAFE[2],)), (SAFE[1],)) if pns else None
    tes = range(round((readout + 2.5e-3) / RASTER), 50_000)
    search = WaveformSearch(
        windows, tes, demands, Limits(G / slew, RASTER, pns=filters), 1e9 / (GAMMA * G) ** 2
    )
    te, shape = search.shortest(search.rough())
    return 2 * RASTER * te, shape


def sampled(shape, flip):
    """Times, the gradient in T/m as played and as felt, and the b-tensor in s/mm²."""
    times = np.arange(STEP / 2, shape.grid.times[-1], STEP)
    played = G * np.array([np.interp(times, shape.grid.times, g) for g in shape.corners.T]).T
    felt = played * np.where(times < flip, 1, -1)[:, None]
    q = GAMMA * (np.cumsum(felt, axis=0) - felt / 2) * STEP
    return times, played, felt, q.T @ q * STEP / 1e6


def test_between_equal_windows_the_optimum_is_the_pair_of_stejskal_and_tanner():
    def b(te, ramp=G / 200):
        small, big = te / 2 - 2.5e-3 - 4e-3 - ramp, te / 2 + 2.5e-3 - 4e-3
        return (GAMMA * G) ** 2 * (small**2 * (big - small / 3) + ramp**3 / 30 - small * ramp**2 / 6) / 1e6

    te, _ = shortest(Demands(), readout=4e-3, excitation=4e-3)
    assert 0 <= te - brentq(lambda te: b(te) - 1000, 0.02, 0.1) < 4e-5


@pytest.mark.parametrize(
    ("moments", "pns", "eddy", "concomitant", "gropt_ms"),
    [
        (0, True, False, False, 54.0),
        (1, False, False, True, 75.8),
        (2, True, True, False, 94.2),
        pytest.param(0, False, True, False, 66.6, marks=pytest.mark.slow),
        pytest.param(1, True, True, False, 85.1, marks=pytest.mark.slow),
        pytest.param(2, False, False, True, 87.1, marks=pytest.mark.slow),
    ],
)
def test_the_te_is_below_gropts_and_every_constraint_holds(moments, pns, eddy, concomitant, gropt_ms):
    """GrOpt 2.0.0rc16 at a step of 0.1 ms. `make bench` runs it."""
    te, shape = shortest(Demands(1, moments, (0.06,) * eddy, concomitant), pns=pns)
    times, played, felt, b = sampled(shape, te / 2)
    g, felt, slew = played[:, 0], felt[:, 0], np.diff(played[:, 0]) / STEP
    assert gropt_ms - 1 < 1e3 * te <= gropt_ms
    assert 1000 <= b.item() * (1 + 1e-6) < 1003
    assert np.abs(g).max() <= G and np.abs(slew).max() <= 200
    assert not g[(times < 3e-3) | (np.abs(times - te / 2) < 2.5e-3) | (times > te - 16e-3)].any()
    for order in range(moments + 1):
        assert abs(felt @ times**order) < 1e-6 * np.abs(felt) @ times**order
    decay = np.exp((times[1:] - te) / 0.06)
    assert (abs(slew @ decay) < 1e-6 * np.abs(slew) @ decay) == eddy
    assert (abs(felt @ g) < 1e-3 * g @ g) == concomitant
    inputs, level = (slew, np.abs(slew), slew), 0
    for (tau, weight), signal in zip(SAFE, inputs, strict=True):
        share = -np.expm1(-STEP / tau)
        level = level + weight / G * np.abs(lfilter([share], [1, share - 1], signal))
    assert (level.max() < 1.001) == pns


@pytest.mark.parametrize(
    ("b_delta", "times_ms", "each_axis", "published"),
    [
        (-0.5, (28.32, 8.20, 23.10), False, 1999.2),
        pytest.param(1, (19.90, 7.65, 14.54), False, 1999.5, marks=pytest.mark.slow),
        pytest.param(0, (34.36, 8.14, 29.84), False, 1998.3, marks=pytest.mark.slow),
        pytest.param(0, (26.65, 7.77, 21.10), True, 1998.8, marks=pytest.mark.slow),
    ],
)
def test_b_tensors_reach_the_b_of_nows_waveforms(b_delta, times_ms, each_axis, published):
    """Szczepankiewicz, Westin and Nilsson 2019. NOW limits the slew rate on each axis."""
    first, paused, end = np.cumsum(times_ms) / 1e3
    demands = Demands(b_delta, concomitant=True)
    axes = np.eye(len(demands.axes))
    limits = Limits(G / 100, RASTER, axes if each_axis else None, axes)
    shape = WaveformSearch(lambda _: [(0, first, 1), (paused, end, -1)], range(1), demands, limits, 1).at(0)
    _, played, felt, b = sampled(shape, first)
    assert np.trace(b) > 0.99 * published
    assert b / np.trace(b) == pytest.approx(axes / len(axes), abs=1e-3)
    assert np.linalg.norm(felt.T @ played) * STEP * 1e9 < 1440  # (mT/m)² ms, the most of NOW's own
    assert np.linalg.norm(played, np.inf if each_axis else 2, axis=1).max() <= G
    assert np.abs(np.diff(played, axis=0)).max() <= 100 * STEP


def test_one_window_cannot_null_the_concomitant_phase():
    windows = [(0, 0.02, 1), (0.025, 0.025, -1)]
    found = {
        null: WaveformSearch(
            lambda _: windows, range(1), Demands(concomitant=null), Limits(4e-4, RASTER), 1
        ).at(0)
        for null in (False, True)
    }
    assert found[True].b == 0
    assert found[False].b == pytest.approx(0.02**3 / 12, rel=0.1)
