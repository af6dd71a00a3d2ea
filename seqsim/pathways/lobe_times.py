"""δ and Δ of any sequence, from its gradients alone."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.pathways.measures import EffectiveGradient

_WEAK = 0.15
"""A gradient with less than this share of the largest one's area is a crusher or the like."""
_SAME = 0.02
"""Of the amplitude or the area, by which a lobe may differ from a trapezoid or from its partner."""


class FoundLobe(NamedTuple):
    """A trapezoid on one axis.

    Attributes
    ----------
    start
        Of its first ramp, s from the excitation.
    length
        δ in s: its area over its amplitude. With equal ramps that is the plateau plus one ramp.
    area
        With the sign that the pathway gives it, cycles/m.
    """

    start: float
    length: float
    area: float


def diffusion_lobes(gradient: EffectiveGradient) -> list[FoundLobe]:
    """Find the trapezoids that weight an echo. There are none if it is weighted by other shapes.

    Parameters
    ----------
    gradient
        Along the pathway of a weighted echo.

    Returns
    -------
    Two or four lobes whose areas cancel, in the order played, or none. They are read from the axis with the
    highest q on which no other gradient runs into them.
    """
    peaks = np.abs(gradient.areas(gradient.times)).max(axis=0)
    for axis in np.argsort(-peaks)[: np.sum(peaks > peaks.max() / 4)]:
        lobes = _trapezoids(gradient.times, gradient.played[:, axis], gradient.signs)
        areas = np.array([lobe.area for lobe in lobes])
        if len(lobes) in (2, 4) and abs(areas.sum()) <= _SAME * np.abs(areas).max():
            return lobes
    return []


def _trapezoids(times: Floats, played: Floats, signs: Floats) -> list[FoundLobe]:
    """The strong lobes of one axis, or none if one of them is no trapezoid."""
    felt = played * signs
    crossing = np.flatnonzero(felt[:-1] * felt[1:] < 0)
    zeros = times[crossing] + np.diff(times)[crossing] * felt[crossing] / -np.diff(felt)[crossing]
    times, felt = np.insert(times, crossing + 1, zeros), np.insert(felt, crossing + 1, 0)
    quiet = np.abs(felt) <= 1e-6 * np.abs(felt).max()
    quiet[[0, -1]] = True
    edges = np.flatnonzero(quiet)
    areas = np.add.reduceat(np.diff(times) * (felt[:-1] + felt[1:]) / 2, edges[:-1])
    lobes = []
    for n in np.flatnonzero(np.abs(areas) > _WEAK * np.abs(areas).max()):
        t, g = times[edges[n] : edges[n + 1] + 1], np.abs(felt[edges[n] : edges[n + 1] + 1])
        top = t[g >= (1 - 1e-4) * g.max()]
        ideal = np.interp(t, [t[0], top[0], top[-1], t[-1]], [0, 1, 1, 0])
        if np.abs(g / g.max() - ideal)[(t > t[0]) & (t < t[-1])].max(initial=0) > _SAME:
            return []
        lobes.append(FoundLobe(float(t[0]), float(abs(areas[n]) / g.max()), float(areas[n])))
    return lobes
