"""Closed forms for a Stejskal–Tanner spin echo, after Kingsley 2006. SI, with gradients in T/m."""

import math
from typing import NamedTuple

from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA


class Intervals(NamedTuple):
    """The times in which no diffusion lobe can play. Each RF pulse counts from its centre."""

    t_rf1: float
    """From the excitation to the first lobe."""
    sslc: float
    """From the first lobe to the refocusing pulse."""
    ssrc: float
    """From the refocusing pulse to the second lobe."""
    t_epi: float
    """From the second lobe to the echo."""

    @property
    def case(self) -> int:
        """1 if the time after the refocusing pulse limits δ, 2 if the time before it does."""
        return 2 if self.t_rf1 + self.sslc > self.ssrc + self.t_epi else 1


def stejskal_tanner_b[Value: (float, Floats)](
    gradient: float, small_delta: Value, big_delta: Value, ramp: Value
) -> Value:
    """Eq. 115, for two trapezoids. δ is the plateau plus one ramp."""
    shape = small_delta**2 * (big_delta - small_delta / 3) + ramp**3 / 30 - small_delta * ramp**2 / 6
    return (GAMMA * gradient) ** 2 * shape


def te_min(b: float, gradient: float, intervals: Intervals) -> float:
    """Eqs. 149 to 158: the shortest TE with rectangular lobes, as the largest root of a cubic."""
    t_rf1, sslc, ssrc, t_epi = intervals
    t_a, t_b = (ssrc + t_epi, t_rf1 - ssrc) if intervals.case == 1 else (t_rf1 + sslc, t_epi - sslc)
    alpha, beta = (t_a - t_b) ** 3 - 6 * b / (GAMMA * gradient) ** 2, (t_a - t_b) ** 2
    if alpha**2 <= beta**3:
        angle = math.acos(max(-1.0, min(1.0, -alpha / beta**1.5))) if beta else 0.0
        return 2 * math.sqrt(beta) * math.cos(angle / 3) + t_a + t_b
    kappa = math.cbrt(-alpha + math.sqrt(alpha**2 - beta**3))
    return kappa + beta / kappa + t_a + t_b


def te_min_approximate(b: float, gradient: float) -> float:
    """Eq. 161: lobes that fill the whole of TE."""
    return math.cbrt(12 * b / (GAMMA * gradient) ** 2)


def best_line_readout(lines: int, t1: float, t2: float) -> float:
    """The readout length T at which the last line's SNR, √T · exp(−T/T2 − (lines − 1) T/T1), is highest."""
    return 1 / (2 * (1 / t2 + (lines - 1) / t1))
