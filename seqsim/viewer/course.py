"""k, b, the moments and the signal's envelope along the pathways of a shot's echoes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.tensors import MULTIPLICITY, trace
from seqsim.core.units import MM2_S, MS, TICK
from seqsim.pathways import Echo, Pathway
from seqsim.pathways.measures import EffectiveGradient
from seqsim.pathways.steps import K, b_gain, evolution
from seqsim.pathways.transfer import KEEP, REFOCUS, STAY, STORE, STORE_MIRRORED, TIP_MIRRORED, transfer
from seqsim.timeline import Timeline
from seqsim.viewer.pulses import rotation

_POINTS, _FEWEST_POINTS = 1000, 80
"""Evenly spaced times besides the corners of the gradients: in all, and for each echo."""


class ShownTissue(NamedTuple):
    """The tissue for which the signal's envelope is drawn.

    Attributes
    ----------
    t1, t2
        Seconds.
    diffusivities
        m²/s along x, y and z.
    t2_prime
        Seconds: 1/T2* = 1/T2 + 1/T2′.
    name
        Such as "white matter". It may be empty.
    """

    t1: float
    t2: float
    diffusivities: tuple[float, ...] = (0.8e-9,) * 3
    t2_prime: float = 0.1
    name: str = ""

    def __str__(self) -> str:
        values = [f"{value / MM2_S * 1e3:.3g}" for value in self.diffusivities]
        even = len(set(values)) == 1
        return (
            f"{self.name}{': ' * bool(self.name)}T1 {self.t1 / MS:.4g} ms, T2 {self.t2 / MS:.4g} ms, "
            f"T2* {1 / (1 / self.t2 + 1 / self.t2_prime) / MS:.3g} ms, "
            f"D {values[0] if even else ', '.join(values)} × 10⁻³ mm²/s{' along x, y, z' * (not even)}"
        )


class PathwayCourse(NamedTuple):
    """What is followed, at n times that hold each corner of the gradients. A time that repeats is a step.

    Attributes
    ----------
    times
        (n,) in s from the sequence's start.
    moving
        (n,) true while the magnetization is transverse, so that gradients move k.
    k
        (n, 3) in cycles/m.
    b
        (n,) in s/m².
    signal, refocused
        (n,) the transverse magnetization as a share of M₀: with the dephasing by T2′, and without it.
    moments
        (n, 6) M1 and M2 in the units of `GradientIntegrals`, or zeros if they were not asked for.
    """

    times: Floats
    moving: Bools
    k: Floats
    b: Floats
    signal: Floats
    refocused: Floats
    moments: Floats


def follow(
    timeline: Timeline,
    echoes: Sequence[Echo],
    window: tuple[float, float],
    tissue: ShownTissue,
    moments: bool,
) -> PathwayCourse:
    """Follow the main pathway of the echo that is read next, or of the last one until the next is excited.

    Parameters
    ----------
    timeline
        The sequence.
    echoes
        Those to follow.
    window
        Start and end, s from the sequence's start.
    tissue
        For the envelope.
    moments
        Whether to compute them.
    """
    ordered = sorted(echoes, key=lambda echo: read_until(timeline, echo))
    ends = [read_until(timeline, echo) for echo in ordered]
    starts = [max(end, echo.main.excitation) for end, echo in zip([0.0, *ends], ordered, strict=False)]
    edges = np.clip([*starts, window[1]], *window).tolist()
    idle = np.zeros(2)
    times = np.array([window[0], edges[0]])
    parts = [PathwayCourse(times, idle > 0, np.zeros((2, 3)), idle, idle, idle, np.zeros((2, 6)))]
    parts = parts if edges[0] > window[0] else []
    for echo, start, stop in zip(ordered, edges, edges[1:], strict=False):
        if stop > start:
            grid = np.linspace(
                start, stop, max(round(_POINTS * (stop - start) / np.ptp(window)), _FEWEST_POINTS)
            )
            parts += _along(timeline, echo.main, grid, tissue, moments)
    return PathwayCourse(*map(np.concatenate, zip(*parts, strict=True)))


def read_until(timeline: Timeline, echo: Echo) -> float:
    """Return the end of an echo's last ADC event, s from the sequence's start."""
    position = timeline.adcs.position[echo.adcs[-1]]
    adc = timeline.blocks[timeline.order[position]].adc
    assert adc
    return float((timeline.starts[position] + adc.end) * TICK)


def _along(
    timeline: Timeline, pathway: Pathway, grid: Floats, tissue: ShownTissue, moments: bool
) -> Iterator[PathwayCourse]:
    """One part for each span that the rising times of `grid` reach, with the signs of `pathways.history`."""
    route, edges, tensor = (
        dict(pathway.route),
        timeline.span_edges * TICK,
        np.r_[tissue.diffusivities, 0, 0, 0],
    )
    start, stop, grid = grid[0], grid[-1], np.r_[grid, pathway.echo]
    gradient = EffectiveGradient.along(timeline, pathway, stop) if moments else None
    k, tau, b, size, stored, sign = np.zeros(3), 0.0, np.zeros(6), 1.0, False, 1
    for pulse in range(pathway.route[0][0], len(edges) - 2):
        if (begin := edges[pulse + 1]) >= stop:
            return
        kind = route.get(pulse, STAY if stored else KEEP)
        stored = kind in (STORE, STORE_MIRRORED, STAY)
        sign *= -1 if kind in (REFOCUS, STORE_MIRRORED, TIP_MIRRORED) else 1
        if not stored:
            k, tau, sign = sign * k, sign * tau, 1
        alpha, beta = rotation(timeline, pulse, pathway)
        size *= abs(transfer(kind, alpha, beta, 1 + 0j))
        span, end = timeline.spans.items[timeline.spans.ids[pulse + 1]], min(edges[pulse + 2], stop)
        wanted = np.r_[0, end - begin, span.gradients.times, grid - begin] if end > start else [end - begin]
        times = np.unique(np.clip(wanted, max(min(start, end) - begin, 0), end - begin).round(9))
        rows, moving = evolution(times, span.gradients), float(not stored)
        ks, taus, bs = k + moving * rows[:, K], tau + moving * times, b + b_gain(k, rows, moving)
        sizes = size * np.exp(-times / (tissue.t1 if stored else tissue.t2))
        k, tau, b, size = ks[-1], taus[-1], bs[-1], sizes[-1]
        if end > start:
            refocused = moving * sizes * np.exp(-(bs * MULTIPLICITY) @ tensor)
            sums = np.zeros((len(times), 6))
            if gradient:
                sums = np.hstack(gradient.integrals(begin + times - pathway.excitation)[:2])
            signal = refocused * np.exp(-np.abs(taus) / tissue.t2_prime)
            flags = np.full(len(times), not stored)
            yield PathwayCourse(begin + times, flags, ks, trace(bs), signal, refocused, sums)
