"""Small additions to a waveform that cancel the moments and the cross terms of the imaging gradients."""

from itertools import pairwise

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.quadrature import gauss_points
from seqsim.core.units import TICK
from seqsim.designer.excitation import PulseTiming
from seqsim.designer.lobes import ShotTiming, felt_lobes
from seqsim.timeline import Waveform


def as_felt(played: Waveform, pulses: PulseTiming) -> Waveform:
    """Return the gradients from the excitation to the echo, with the sign that the echo feels."""
    times, values = [], []
    for start, stop in pairwise((*pulses.centres, pulses.echo)):
        inside = played.times[(played.times > start * TICK) & (played.times < stop * TICK)]
        times.append(np.r_[start * TICK, inside, stop * TICK])
        values.append(pulses.sign_at(start) * played.at(times[-1]))
    return Waveform(np.concatenate(times), np.concatenate(values))


def moment_trim(imaging: Waveform, orders: int) -> Floats:
    """Return (3, orders): the shares of `Lobe.trim` that cancel the moments of these felt gradients."""
    times, weights = gauss_points(imaging.times)
    return np.asarray(-imaging.at(times).T * weights @ times[:, None] ** np.arange(1, orders + 1))


def cross_term_trim(imaging: Waveform, timing: ShotTiming) -> Floats:
    """Return (3, channels) in Hz/m: what each axis adds of each channel, so that no cross terms are left.

    With B = W Q Wᵀ + W C + Cᵀ Wᵀ + imaging, adding −Cᵀ Q⁻¹ to W leaves the terms in C with no W in them, for
    any rotation. It is 0 for a linear shape, whose cross terms only turn it a little.
    """
    lobes, trim = felt_lobes(timing.lobes, timing.pulses), np.zeros((3, timing.channels))
    times, weights = gauss_points(np.union1d(imaging.times, lobes.times))
    q, trimming = np.hsplit(lobes.areas(times), [timing.channels])
    k = imaging.areas(times) + trimming @ moment_trim(imaging, timing.trimmed_orders).T
    for channels in timing.shapes:
        if (own := q[:, channels]).shape[1] > 1:
            trim[:, channels] = -k.T * weights @ own @ np.linalg.pinv(own.T * weights @ own)
    return trim
