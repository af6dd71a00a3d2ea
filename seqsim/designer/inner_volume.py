"""What an inner volume gives and costs, from the real profiles of its pulses in the steady state."""

import math
from typing import NamedTuple

import numpy as np

from seqsim.core.units import MS, TICK, ticks
from seqsim.designer.scan import shortest_tr
from seqsim.designer.solve import Solution
from seqsim.designer.steady_state import phase_profile, steady_share

_ACROSS = np.linspace(0, 1, 161)
"""From the centre along phase, in fields of view."""
_FLAT = 0.9


class InnerVolume(NamedTuple):
    """For the protocol's tissue, on resonance and at the nominal B1.

    Attributes
    ----------
    signal
        At the centre, over that of a slice which recovers undisturbed for the whole TR.
    flat_width
        In m along phase, over which it stays above 90% of that.
    folded
        The most that comes from any place outside the field of view, over the signal at the centre.
    """

    signal: float
    flat_width: float
    folded: float


def inner_volume(solution: Solution, tr: int) -> InnerVolume:
    """Measure the inner volume at a TR in ticks."""
    protocol = solution.protocol
    profile = phase_profile(solution, tr, _ACROSS * protocol.geometry.fov[1])
    profile = np.abs(profile / profile[0])
    flat = 2 * float(_ACROSS[np.argmax(profile < _FLAT) - 1]) * protocol.geometry.fov[1]
    signal = steady_share(solution, tr) / -math.expm1(-tr * TICK / protocol.target.t1)
    return InnerVolume(signal, flat, float(profile[_ACROSS >= 0.5].max()))


def best_inner_tr(solution: Solution) -> int:
    """Return the TR in ticks with the best SNR in a given scan time, in whole steps of 10 ms.

    Every shot inverts all slices for a while, so at the shortest TR they have hardly any signal.
    """
    step, shortest = ticks(10 * MS), shortest_tr(solution.shot, solution.timing)
    trs = [math.ceil(tr / step) * step for tr in np.geomspace(shortest, 30 * shortest, 50).tolist()]
    return int(max(trs, key=lambda tr: steady_share(solution, tr) / math.sqrt(tr)))
