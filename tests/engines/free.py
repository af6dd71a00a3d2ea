"""Spin echoes with free three-axis lobes, and their integrals on a fine raster, without the package's own."""

import numpy as np
from engines.bench import RAMP, lobe, sinc

from seqsim.core.units import GAMMA_BAR, TICK, ticks
from seqsim.timeline import Block, Gradient

STEP = 1e-6
OFF_CENTRE = 0.06


def free_lobe(values, step):
    """`values` (n, 3) in Hz/m are `step` apart."""
    times = tuple(ticks(step) * n for n in range(len(values)))
    return Block(times[-1], None, *(Gradient.through(times, tuple(axis), 1.0) for axis in values.T))


def unlike_lobes(peak=2.5e6, corners=(161, 121), step=1e-4, seed=4):
    """Two lobes of equal area and of no symmetry."""
    rng, parts = np.random.default_rng(seed), []
    for count in corners:
        waves = np.sin(np.pi * np.outer(np.linspace(0, 1, count), [1, 2, 3]))
        parts.append(peak * waves @ rng.uniform(-0.6, 0.6, (3, 3)))
    parts[1] += np.outer(waves[:, 0] / waves[:, 0].sum(), parts[0].sum(axis=0) - parts[1].sum(axis=0))
    return [free_lobe(part, step) for part in parts]


def selective_echo(first, second, centre, slice_gradient=4e5):
    """The blocks up to the echo, for a slice of 5 mm at z = `centre`."""
    rephaser = lobe((0, 0, -slice_gradient), (2e-3 + RAMP) / 2)
    crusher = lobe((0, 0, 2e6), 1e-3)
    refocusing = sinc(180, slice_gradient / 2, centre, np.pi / 2)
    return [sinc(90, slice_gradient, centre), rephaser, first, crusher, refocusing, crusher, second]


def rastered(blocks):
    """Return times from the first pulse's centre, gradients as played, and the sign that the 180° gives."""
    starts = np.cumsum([0, *(block.duration for block in blocks)])
    t = (np.arange(round(starts[-1] * TICK / STEP)) + 0.5) * STEP
    g, centres = np.zeros((len(t), 3)), []
    for start, block in zip(starts, blocks, strict=False):
        centres += [(start + block.rf.centre) * TICK] if block.rf else []
        for axis, gradient in enumerate(block.gradients):
            if gradient:
                corners = (start + gradient.delay + gradient.shape.times) * TICK
                g[:, axis] += np.interp(t, corners, gradient.amplitude * gradient.shape.values, 0, 0)
    kept = t > centres[0]
    return t[kept] - centres[0], g[kept], np.where(t[kept] < centres[1], -1, 1)[:, None]


def profile(blocks, z):
    """|M| of the spin echo at each z, from the pulses' samples by rotations of spinors."""
    tipped = []
    for block in (block for block in blocks if block.rf):
        rf, alpha, beta = block.rf, np.ones(len(z), complex), np.zeros(len(z), complex)
        turn = np.exp(1j * np.pi * (block.gz.amplitude * z - rf.frequency) * rf.shape.dwell * TICK)
        for angle in np.pi * rf.amplitude * rf.shape.samples.real * rf.shape.dwell * TICK:
            cos, sin = np.cos(angle), 1j * np.sin(angle)
            alpha, beta = (cos * alpha + sin * beta) * turn, (sin * alpha + cos * beta) / turn
        rephased = turn ** -(2 * (rf.shape.duration - rf.shape.centre) / rf.shape.dwell + 1)
        tipped.append((2 * alpha.conj() * beta / rephased, abs(beta) ** 2))
    return tipped[0][0] * tipped[1][1]


def predicted(blocks, x, y, echo=np.inf):
    """The share of the signal that is left of columns of 1 × 1 mm at `x` and `y`, each (n,)."""
    t, g, sign = rastered(blocks)
    m = (sign * g * (t < echo)[:, None]).T @ g * STEP / (2 * 3 * GAMMA_BAR)
    inside = (np.arange(8) - 3.5) / 8e3
    z = OFF_CENTRE + (np.arange(160) - 79.5) * 1e-4
    x, y = np.add.outer(x, inside)[:, :, None, None], np.add.outer(y, inside)[:, None, :, None]
    cycles = (m[0, 0] + m[1, 1]) * z**2 + m[2, 2] * (x**2 + y**2) / 4 - (m[0, 2] * x + m[1, 2] * y) * z
    across = profile(blocks, z)
    return np.exp(-2j * np.pi * cycles).mean(axis=(0, 1, 2)) @ across.conj() / across.conj().sum()
