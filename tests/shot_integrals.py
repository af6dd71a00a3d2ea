"""Integrate the shots of an exported file with PyPulseq and NumPy alone."""

from typing import NamedTuple

import numpy as np
import peer
from pypulseq.utils.safe_pns_prediction import safe_example_hw

MT_M = peer.GAMMA / (2 * np.pi) / 1e3
STEP = 1e-6


class Integrals(NamedTuple):
    """In mT/m and ms, from the excitation to the echo, except b in s/mm²."""

    times: np.ndarray
    played: np.ndarray
    signs: np.ndarray
    b: np.ndarray

    @property
    def b_delta(self):
        values = np.linalg.eigvalsh(self.b)
        along = values[np.abs(values - values.mean()).argmax()]
        return (along - (values.sum() - along) / 2) / values.sum()

    def moment(self, order):
        return self.signs * self.times**order @ self.played * STEP * 1e3

    def maxwell_index(self, until):
        early = self.played * (self.times < until)[:, None]
        return np.linalg.norm(early.T * self.signs @ early) * STEP * 1e3

    def eddy(self, tau):
        return np.exp((self.times[1:] - self.times[-1]) / tau) @ np.diff(self.played, axis=0)


def shots(sequence, echo_ms, pulses=2):
    """Each shot of a sequence with `pulses` in its preparation, whose echo comes at `echo_ms`."""
    waveforms, centres = (
        sequence.waveforms(),
        [c for c in peer.pulse_centres(sequence) if c[1] != "saturation"],
    )
    for first in range(0, len(centres), pulses):
        (start, _), *later = centres[first : first + pulses]
        times = (np.arange(round(echo_ms / 1e3 / STEP)) + 0.5) * STEP
        passed = np.searchsorted([time - start for time, _ in later], times)
        stimulated = later[0][1] != "refocusing"
        signs = np.array([1, 0, -1] if stimulated else [1, -1, 1])[passed]
        played = np.array([np.interp(start + times, *axis, left=0, right=0) for axis in waveforms]).T
        k = (np.cumsum(played * signs[:, None], axis=0) - played * signs[:, None] / 2) * STEP
        yield Integrals(times * 1e3, played / MT_M, signs, (2 * np.pi) ** 2 * k.T @ k * STEP / 1e6)


def peaks(sequence):
    """The highest amplitude in mT/m and slew rate in T/m/s on any axis."""
    axes = [axis for axis in sequence.waveforms() if axis.size]
    slews = [np.abs(np.diff(g) / np.diff(t).clip(1e-9)).max() for t, g in axes]
    return max(np.abs(g).max() for _, g in axes) / MT_M, max(slews) / MT_M / 1e3


def safe_level(sequence):
    """By PyPulseq's SAFE model with its example values."""
    return sequence.calculate_pns(safe_example_hw(), do_plots=False)[1].max()
