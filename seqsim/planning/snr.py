"""The SNR of an unweighted image, from the shot's timing, its pulses and the receiver's noise."""

import math
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM, TICK
from seqsim.designer.solve import Solution
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.transfer import REFOCUS, STORE, STORE_MIRRORED
from seqsim.reconstruction.fourier import window
from seqsim.reconstruction.series import TAPER
from seqsim.timeline import Waveform

_PROTON_DENSITY = 0.65
"""Of white matter, where water has 1."""
_ACROSS = np.linspace(-2, 2, 401)
"""Positions across a slice or a line, in its widths."""
_STORING = (STORE, STORE_MIRRORED)
_REFOCUSING = 0.75 * math.pi
_EVEN_TRAJECTORY = np.linspace(-1, 1, 401)


class PlannedTissue(NamedTuple):
    """The tissue that a protocol is optimised for: MD in m²/s, FA, and T1 and T2 in s."""

    md: float
    fa: float
    t1: float
    t2: float
    """Infinite for no T2 loss."""


class _Turn(NamedTuple):
    flips: Floats
    in_phase: Floats
    """What it excites in phase with its centre. The phases of later pulses cancel in the echo."""


def relaxation(solution: Solution, te: float, tr: float, tissue: PlannedTissue) -> float:
    """Compute the share of M₀ that reaches an unweighted echo, in the steady state and with ideal pulses.

    It counts T1, T2 and the diffusion weighting of the imaging gradients.

    Parameters
    ----------
    solution
        The shot.
    te, tr
        The times in s for which to compute it. TE may differ from the shot's own.
    tissue
        Its T1, T2 and MD count.

    Returns
    -------
    float
        From 0 to 1. Where a shot reads several echoes, it is that of the middle one.
    """
    pathway, own_te = solution.middle_pathway, solution.timing.te * TICK
    times = solution.unweighted.span_edges[1:] * TICK - pathway.excitation
    edges, stored = list[float](), 0.0
    for (pulse, kind), following in zip(pathway.route, [*pathway.route[1:], None], strict=True):
        # A pulse of the preparation keeps its share of TE. Any but a refocusing pulse saturates.
        time = times[pulse] + (te - own_te) * min((times[pulse] - stored) / own_te, 1)
        edges = [*edges, time] if kind == REFOCUS else [time]
        if following and kind in _STORING:
            stored += times[following[0]] - times[pulse]
    intervals, recovered = np.diff([*edges, tr]).tolist(), 0.0
    for interval in intervals:
        recovered = 1 - (1 + recovered) * math.exp(-interval / tissue.t1)
    transverse = pathway.echo - pathway.excitation - pathway.stored + te - own_te
    decay = transverse / tissue.t2 + pathway.stored / tissue.t1 + float(trace(pathway.b)) * tissue.md
    return recovered * math.exp(-decay)


def relaxed_snr(solution: Solution) -> float:
    """Predict the SNR of an unweighted image of white matter, without the losses that `relaxation` counts.

    It counts the pulses' profiles, the averages and the k-space window, but not SENSE's g-factor.
    """
    protocol, geometry, readout = solution.protocol, solution.protocol.geometry, solution.shot.readout
    storages = sum(kind in _STORING for _, kind in solution.middle_pathway.route)
    volume = math.prod(geometry.pixel) * geometry.thickness / MM**3 * _profile(solution)
    time = sum(echo.sampling_time for echo in readout._echoes) * len(readout.interleaves) * protocol.averages
    across = _noise_power(_EVEN_TRAJECTORY)
    if protocol.readout._scans_lines:
        time, across = time / len(readout._echoes), _interpolation_power(protocol.interpolation)
    passed = _noise_power(_line_trajectory(solution)) * across
    return (
        _PROTON_DENSITY * volume * 0.5**storages * math.sqrt(time / passed) / protocol.scanner.noise_density
    )


def _line_trajectory(solution: Solution) -> Floats:
    """k / k_max at the samples of one line."""
    readout = solution.shot.readout
    block = next(block for block in readout.interleaves[readout.central] if block.adc)
    assert block.adc
    times = (block.adc.delay + (np.arange(block.adc.count) + 0.5) * block.adc.dwell) * TICK
    k = Waveform.of([block], 0).moments(times).q[:, 0]
    return np.asarray(2 * (k - k.mean()) * solution.protocol.geometry.pixel[0])


def _noise_power(trajectory: Floats) -> float:
    """Over that of even samples with equal weights. The window lowers it, and sampling on ramps raises it."""
    return float(np.mean((np.gradient(trajectory) * len(trajectory) / 2 * window(trajectory, TAPER)) ** 2))


def _interpolation_power(factor: int) -> float:
    """Rows between the lines of a line scan are weighted means of two, which lowers their noise."""
    weight = np.arange(factor) / factor
    return float(np.mean(weight**2 + (1 - weight) ** 2))


def _profile(solution: Solution) -> float:
    """The volume that the pulses' real profiles select, over the nominal one."""
    protocol, timeline = solution.protocol, solution.unweighted
    responses = [PulseResponse(timeline.pulses.items[number]) for number in timeline.pulses.ids]
    first, *later = (_turn(r, _ACROSS * protocol.geometry.thickness) for r in responses if r.selects[2])
    passed = first.in_phase
    for flips, _ in later:
        passed = passed * (np.sin(flips / 2) ** 2 if flips.max() > _REFOCUSING else np.sin(flips))
    line = next((response for response in responses if response.selects[1]), None)
    return float(np.trapezoid(passed, _ACROSS)) * (_line_width(line, solution) if line else 1)


def _line_width(line: PulseResponse, solution: Solution) -> float:
    """In pixels. A neighbour that is read earlier has used part of it. Interleaved lines have two or none."""
    protocol, rows = solution.protocol, [echo.row for echo in solution.shot.readout._echoes]
    before, own, after = (_turn(line, (_ACROSS + n) * protocol.geometry.pixel[1]) for n in (1, 0, -1))
    sequential = rows == sorted(rows)
    left = np.cos(before.flips) * (1 if sequential else np.cos(after.flips))
    return float(np.trapezoid((left if sequential else (1 + left) / 2) * own.in_phase, _ACROSS))


def _turn(response: PulseResponse, distances: Floats) -> _Turn:
    """At these distances from the plane that a selective pulse is tuned to."""
    tuned = np.full_like(distances, response.pulse.frequency)
    alpha, beta = response.at(np.outer(distances, response.selects), tuned, np.ones_like(distances))
    return _Turn(2 * np.arctan2(np.abs(beta), np.abs(alpha)), 2 * alpha.real * np.abs(beta))
