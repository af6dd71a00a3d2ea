"""How much of the gradient limits the logical axes may use, where they add up on the scanner's axes."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import TICK
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.protocol import Protocol
from seqsim.timeline import Block

_ROUNDS = 6
_LEAST_STEP = 0.98
"""Each round lowers a broken limit to this share at least, since ramps move in whole raster steps."""


def safe_limits(protocol: Protocol) -> GradientLimits:
    """Return limits for the logical axes that keep the scanner's, even if all three play at once."""
    added = math.sqrt(3) if protocol.geometry.any_angle else np.abs(protocol.frame._axes).sum(axis=1).max()
    return GradientLimits.of(protocol.scanner).scaled(1 / float(added), 1 / float(added))


def fitted[Made](
    protocol: Protocol,
    slew: float,
    make: Callable[[GradientLimits], Made],
    blocks_of: Callable[[Made], Iterable[Block]],
) -> Made:
    """Make a part's blocks with limits that are lowered only as far as its gradients really add up.

    Parameters
    ----------
    protocol
        Gives the scanner and the frame.
    slew
        The share of the slew limit that each logical axis may use at most.
    make
        Makes the part's result within the limits that it is given.
    blocks_of
        Lists the blocks of such a result, on the logical axes.
    """
    full, safe = GradientLimits.of(protocol.scanner), safe_limits(protocol)
    most, least = np.array([full.grad, full.slew]), np.array([safe.grad, min(safe.slew, slew * full.slew)])
    limits = full.scaled(slew=slew)
    if safe == full:
        return make(limits)
    for _ in range(_ROUNDS):
        made = make(limits)
        distinct = {(block.duration, block.gradients): block for block in blocks_of(made)}
        own, played = np.array([_peaks(block, protocol) for block in distinct.values()]).swapaxes(0, 1)
        if not (over := played > most * (1 + 1e-9)).any():
            return made
        enough = np.where(over, own * most / np.maximum(played, 1), np.inf).min(axis=0)
        present = np.array([limits.grad, limits.slew]) * np.where(over.any(axis=0), _LEAST_STEP, 1)
        grad, rate = np.maximum(np.minimum(enough, present), least).tolist()
        limits = replace(limits, grad=grad, slew=rate)
    return make(replace(limits, grad=float(least[0]), slew=float(least[1])))


def _peaks(block: Block, protocol: Protocol) -> Floats:
    """(2, 2): the highest amplitude and slew rate, on any logical axis and then on any of the scanner's."""
    times, values = block.corners()
    pair = values, np.diff(values, axis=0) / (np.diff(times)[:, None] * TICK)
    if protocol.geometry.any_angle:
        played = [np.linalg.norm(each, axis=1) for each in pair]
    else:
        played = [each @ protocol.frame._axes.T for each in pair]
    return np.array([[np.abs(each).max(initial=0) for each in arrays] for arrays in (pair, played)])
