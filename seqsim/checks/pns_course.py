"""Peripheral nerve stimulation (PNS) at every raster step, for drawing. `pns` finds the peak alone."""

import math

import numpy as np

from seqsim.core.arrays import Floats, compiled
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Waveform


def pns_course(waveform: Waveform, scanner: Scanner, until: float) -> tuple[Floats, Floats]:
    """Follow the stimulation of the nerves from rest at time 0.

    Parameters
    ----------
    waveform
        x, y and z in Hz/m.
    scanner
        One with a PNS model.
    until
        The end, s.

    Returns
    -------
    times
        (steps,) in s, at the middle of each raster step.
    levels
        (steps,), where 1 is the model's threshold.
    """
    step, banks = scanner.profile.raster * TICK, scanner.pns_banks
    samples = np.arange(round(until / step) + 1)
    gradients = waveform.at((samples - 0.5 * banks[0].rectified) * step)
    slews, levels = np.diff(gradients, axis=0) / (step * GAMMA_BAR), np.zeros(len(samples) - 1)
    for bank in banks:
        if bank.name == banks[0].name:  # not the heart's
            faded, state = np.exp(-bank.rates * bank.length), np.zeros(bank.rates.shape)
            _raise(
                slews, np.exp(-bank.rates), faded, bank.weights, bank.rectified, bank.length, state, levels
            )
    return (samples[1:] - 0.5) * step, levels


@compiled(allocates=False, fastmath=True)
def _raise(
    slews: Floats,
    decays: Floats,
    faded: Floats,
    weights: Floats,
    rectified: bool,
    length: int,
    state: Floats,
    levels: Floats,
) -> None:
    """Raise `levels` to those of one `FilterBank`, wherever these are higher."""
    for step in range(len(levels)):
        total = 0.0
        for axis in range(3):
            new = slews[step, axis] + 1e-30  # keeps clear of denormals
            old, level = slews[step - length, axis] if 0 < length <= step else 0.0, 0.0
            for n in range(state.shape[1]):
                target = abs(new) if rectified and n == 1 else new - faded[axis, n] * old
                state[axis, n] = target + (state[axis, n] - target) * decays[axis, n]
                level += weights[axis, n] * (abs(state[axis, n]) if rectified else state[axis, n])
            total += level * level
        levels[step] = max(levels[step], math.sqrt(total))
