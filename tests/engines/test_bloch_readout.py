"""The Bloch engine's factored readout against the plain sum, and its placing of isochromats."""

import numpy as np
import pytest
from engines.bench import TENSOR, boxes, hard, listen, lobe, sinc, timeline

from seqsim.engines.bloch import plan
from seqsim.engines.bloch.readout import read
from seqsim.engines.bloch.spins import IsochromatPlacer, IsochromatState
from seqsim.engines.job import Job
from seqsim.hardware.imperfections import EddyCurrent, Imperfections
from seqsim.timeline import ADC, Block

EDDY = Imperfections(delay=(2e-6, -1e-6, 0), eddy_currents=(EddyCurrent(0, 1, 1e-3, 2e-3),), concomitant=True)


def oblique_train():
    """A diffusion lobe, then 24 oblique lines that are sampled on their ramps too."""
    blocks = [hard(90), lobe((2e6, -1e6, 1.5e6), 8e-3)]
    for line in range(24):
        read = lobe((-1) ** line * np.array([6e5, 2e5, -1e5]), 500e-6)
        adc = ADC(120, 4800, 7000, phase=0.3 * line)
        blocks += [Block(read.duration, None, read.gx, read.gy, read.gz, adc), lobe((-2e4, 6e4, 0), 100e-6)]
    return timeline(*blocks)


@pytest.mark.parametrize(
    ("flaws", "spins", "most_sets"),
    [(Imperfections(), 0, 4), (Imperfections(), 10**6, 4), (EDDY, 10**6, 24)],
    ids=["lines", "skeletons", "eddy"],
)
def test_each_isochromat_gives_its_own_exponential(flaws, spins, most_sets, monkeypatch):
    random, seen, line_sets = np.random.default_rng(3), [], plan.line_sets
    monkeypatch.setattr(plan, "line_sets", lambda *given: seen.append(given) or line_sets(*given))
    tissue = {"b0": random.uniform(-450, 120, 300), "r2": random.uniform(1, 40, 300), "r2_prime": 20}
    tissue["tensor"] = random.uniform(0, 2, (300, 1)) * TENSOR
    job = Job(
        oblique_train(),
        boxes((-0.05, -0.07, 0.01), (4e-3,) * 3, random.integers(0, (30, 35, 4), (300, 3)), **tissue),
        flaws,
        coils=2,
    )
    readout = list(plan.Planner(job, spins).steps(range(2)))[1].readout
    assert len(readout.lines) <= most_sets
    assert all(bool(lines.skeleton) == bool(spins) for lines in readout.lines)
    group, state = next(IsochromatPlacer(job).batch(1500, random)), IsochromatState.at_rest(1500)
    m = np.exp(2j * np.pi * random.random(1500))
    state.m[:2] = m.real, m.imag
    (channels, decay, *_), (x, y, z, f) = seen[0], group.home
    cycles = channels @ np.array([x, y, z, f, 0 * x, z * z, x * x + y * y, x * z, y * z])
    each = np.exp(-2j * np.pi * cycles - decay @ group.losses).T * m.conj()[:, None] * readout.receiver
    assert (np.abs(f) > 800).any()  # some lie beyond the skeleton's range
    expected = group.weights @ each
    assert np.abs(read(group, state, readout, 0.5) - expected).max() < 1e-4 * np.abs(expected).max()
    # Coils that each see one isochromat, so that no errors cancel.
    extreme = np.r_[group.home.argmin(axis=1), group.home.argmax(axis=1), group.losses[1].argmax(), :20]
    extreme = extreme[np.abs(f[extreme]) < 1e4]
    alone = group._replace(weights=np.eye(1500, dtype=np.complex64)[extreme])
    assert np.abs(read(alone, state, readout, 0.5) - each[extreme]).max() < 1e-4


def test_saturated_tissue_gets_more_isochromats_and_keeps_its_weight():
    index = [(column, 0, n) for column in (0, 1) for n in range(40)]
    voxels = boxes((0, 0, -0.011), index=index, b0=np.repeat([0, -500], 40), pd=np.linspace(0.4, 1, 80))
    blocks = [hard(90, duration=4e-3, frequency=-500), listen(), sinc(90, 4e5, 0.003)]
    group = next(IsochromatPlacer(Job(timeline(*blocks), voxels)).batch(4096, np.random.default_rng(0)))
    fat, z = group.tissue_offset < 0, group.home[2]
    assert fat.mean() > 0.75
    for part, rows in (fat, slice(40, 80)), (~fat, slice(40)):
        assert group.weights[0, part].sum() == pytest.approx(voxels.pd[rows].sum(), rel=5e-3)
        centre = np.average(voxels.centres[rows, 2], weights=voxels.pd[rows])
        assert np.average(z[part], weights=group.weights[0, part].real) == pytest.approx(centre, abs=1e-4)
