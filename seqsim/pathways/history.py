"""The k-space trajectory k(t) and the b-matrix b(t) along one coherence pathway."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.units import TICK
from seqsim.pathways.echoes import Pathway
from seqsim.pathways.steps import K, b_gain, evolution
from seqsim.pathways.transfer import KEEP, REFOCUS, STORE, STORE_MIRRORED, TIP_MIRRORED
from seqsim.timeline import Timeline

_POINTS = 200
"""Evenly spaced times in each span, besides the corners of its gradients."""


class History(NamedTuple):
    """One pathway at n times. The time of an RF centre occurs twice: before and after the pulse.

    Attributes
    ----------
    times
        (n,) in s from the sequence's start.
    k
        (n, 3) in cycles/m.
    tau
        (n,) the time for which off-resonance has dephased it, s. It is 0 at a spin echo.
    b
        (n, 6) the b-matrix so far, s/m².
    stored
        (n,) true while it lies along z. k and τ then keep the values with which they arrived.
    """

    times: Floats
    k: Floats
    tau: Floats
    b: Floats
    stored: Bools


def history(timeline: Timeline, pathway: Pathway, until: float | None = None) -> History:
    """Follow one pathway from its excitation.

    Parameters
    ----------
    timeline
        The sequence.
    pathway
        One of its pathways, from `find_echoes`.
    until
        The time at which to stop, s from the sequence's start. By default the pathway's echo.

    Returns
    -------
    History
        k, τ and b against time.
    """
    route, edges = dict(pathway.route), timeline.span_edges * TICK
    end = pathway.echo if until is None else until
    k, tau, b, stored, sign, parts = np.zeros(3), 0.0, np.zeros(6), False, 1, []
    for pulse in range(pathway.route[0][0], len(edges) - 2):
        if edges[pulse + 1] >= end:
            break
        kind = route.get(pulse, KEEP)
        if pulse in route:
            stored = kind in (STORE, STORE_MIRRORED)
        sign *= -1 if kind in (REFOCUS, STORE_MIRRORED, TIP_MIRRORED) else 1
        if not stored:
            k, tau, sign = sign * k, sign * tau, 1
        span = timeline.spans.items[timeline.spans.ids[pulse + 1]]
        duration = min(edges[pulse + 2], end) - edges[pulse + 1]
        times = np.union1d(np.linspace(0, duration, _POINTS), span.gradients.times.clip(0, duration))
        rows, moving = evolution(times, span.gradients), float(not stored)
        grown = k + moving * rows[:, K], tau + moving * times, b + b_gain(k, rows, moving)
        parts.append((edges[pulse + 1] + times, *grown, np.full(len(times), stored)))
        k, tau, b = (values[-1] for values in grown)
    return History(*map(np.concatenate, zip(*parts, strict=True)))
