"""Root-mean-square RF and gradient amplitude over the worst ten seconds."""

import math

import numpy as np

from seqsim.checks.findings import Fault
from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, MT_M, TICK
from seqsim.timeline import Block, Timeline

WINDOW = 10.0
"""Seconds. A shorter sequence is averaged over its own length."""


def b1_rms(timeline: Timeline, limit: float | None) -> list[Fault]:
    """Measure the highest RMS of B1, in µT, as a list of one. `limit` is in T, or None if not known."""
    number, rms = worst_window(timeline, rf_energy(timeline))
    return [Fault(number, "B1 RMS from here", rms * 1e6, (limit or math.nan) * 1e6, "µT")]


def gradient_rms(timeline: Timeline, limit: float | None) -> list[Fault]:
    """Measure the highest RMS gradient on each axis, in mT/m. `limit` is in T/m, or None if not known."""
    windows = [worst_window(timeline, energy) for energy in gradient_energy(timeline).T]
    return [
        Fault(number, f"the RMS of G{axis} from here", rms / MT_M, (limit or math.nan) / MT_M, "mT/m")
        for axis, (number, rms) in zip("xyz", windows, strict=True)
    ]


def rf_energy(timeline: Timeline) -> Floats:
    """Return ∫ |B1|² dt of each played block, (blocks,) in Hz² s."""
    return np.asarray(
        timeline.per_block(lambda b: b.rf.amplitude**2 * b.rf.shape.energy if b.rf else 0.0, float)
    )


def gradient_energy(timeline: Timeline) -> Floats:
    """Return ∫ G² dt of each played block on each axis, (blocks, 3) in (Hz/m)² s."""
    blocks, ids = timeline.structure
    return np.asarray(np.array([_gradient_energy(block) for block in blocks])[ids])


def _gradient_energy(block: Block) -> Floats:
    times, g = block.corners()
    return np.asarray(np.diff(times) * TICK @ (g[:-1] ** 2 + g[:-1] * g[1:] + g[1:] ** 2) / 3)


def worst_window(timeline: Timeline, energy: Floats, window: float = WINDOW) -> tuple[int, float]:
    """Find the sliding window with the most energy. A block's energy is spread evenly over its duration.

    Parameters
    ----------
    timeline
        The sequence.
    energy
        (n,) of its first n blocks, from `rf_energy` or `gradient_energy`.
    window
        Its length in s, at most that of those blocks.

    Returns
    -------
    number
        The block at which the window starts, from 1.
    rms
        Its RMS, in T or T/m.
    """
    times, total = timeline.starts[: len(energy) + 1] * TICK, np.concatenate([[0], np.cumsum(energy)])
    if not (window := min(window, float(times[-1]))):
        return 1, 0.0
    busy = np.flatnonzero(energy)
    starts = np.concatenate([[0], times[busy], times[busy + 1] - window])
    within = np.interp(starts + window, times, total) - np.interp(starts, times, total)
    worst = int(within.argmax())
    number = int(np.searchsorted(times, starts[worst], side="right").clip(1, len(energy)))
    return number, math.sqrt(max(within[worst], 0) / window) / GAMMA_BAR
