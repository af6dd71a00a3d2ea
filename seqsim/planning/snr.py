"""The SNR of an unweighted image, from the shot's timing, its pulses and the receiver's noise."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM, TICK, ticks
from seqsim.designer.slice_profile import other_slices, slice_profile
from seqsim.designer.solve import Solution
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.transfer import REFOCUS, STORE, STORE_MIRRORED
from seqsim.reconstruction.fourier import window
from seqsim.reconstruction.line_reader import TAPER
from seqsim.timeline import Waveform

_PROTON_DENSITY = 0.65
"""Of white matter, where water has 1."""
_ACROSS = np.linspace(-2, 2, 401)
"""Positions across a slice or a line, in its widths."""
_STORING = (STORE, STORE_MIRRORED)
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
    """Compute the share of M₀ that reaches an unweighted echo, in the steady state.

    It counts T1, T2, cross-talk and the diffusion weighting of the imaging gradients.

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
    edges, stored = list[tuple[float, float]](), 0.0
    for (pulse, kind), following in zip(pathway.route, [*pathway.route[1:], None], strict=True):
        # A pulse of the preparation keeps its share of TE. Recovery starts at the last that does not refocus.
        time = times[pulse] + (te - own_te) * min((times[pulse] - stored) / own_te, 1)
        rf = solution.unweighted.rf_events[pulse]
        edge = time, math.cos(2 * math.pi * rf.amplitude * rf.shape.area)
        edges = [*edges, edge] if kind == REFOCUS else [edge]
        if following and kind in _STORING:
            stored += times[following[0]] - times[pulse]
    gain, added = 1.0, 0.0  # over one TR, Mz becomes gain · Mz + added
    for (time, cosine), (until, _) in pairwise([*edges, (tr, 1.0)]):
        left = math.exp((time - until) / tissue.t1)
        gain, added = gain * cosine * left, 1 - (1 - added * cosine) * left
    recovered = added / (1 - gain) * (1 - _crosstalk(solution, round(tr, 3), tissue.t1))
    transverse = pathway.echo - pathway.excitation - pathway.stored + te - own_te
    decay = transverse / tissue.t2 + pathway.stored / tissue.t1 + float(trace(pathway.b)) * tissue.md
    return recovered * math.exp(-decay)


@lru_cache(maxsize=1024)
def _crosstalk(solution: Solution, tr: float, t1: float) -> float:
    others = other_slices(solution, ticks(tr))
    return slice_profile(solution).crosstalk(others, tr, t1) if others else 0.0


def relaxed_snr(solution: Solution, g_factor: float, noise_density: float | None = None) -> float:
    """Predict the SNR of an unweighted image of white matter, without the losses that `relaxation` counts.

    It counts the pulses' profiles, the averages, the k-space window and SENSE's `g_factor`. The noise
    density is by default the scanner's.
    """
    protocol, geometry, readout = solution.protocol, solution.protocol.geometry, solution.shot.readout
    storages = sum(kind in _STORING for _, kind in solution.middle_pathway.route)
    volume = math.prod(geometry.pixel) * geometry.thickness / MM**3 * _profile(solution)
    time = sum(echo.sampling_time for echo in readout._echoes) * len(readout.interleaves) * protocol.averages
    across = _noise_power(_EVEN_TRAJECTORY)
    if protocol.readout._scans_lines:
        time, across = time / len(readout._echoes), _interpolation_power(protocol.interpolation)
    k = _trajectory(solution)
    is_line = np.ptp(k[:, 1]) < 0.5 * np.ptp(k[:, 0])
    passed = _noise_power(k[:, 0] - k[:, 0].mean()) * across if is_line else _radial_noise_power(k)
    noise = (noise_density or protocol.scanner.noise_density) * g_factor
    return _PROTON_DENSITY * volume * 0.5**storages * math.sqrt(time / passed) / noise


def _trajectory(solution: Solution) -> Floats:
    """k / k_max along read and phase, (samples, 2), from the start of one line or arm."""
    readout = solution.shot.readout
    block = next(block for block in readout.interleaves[readout.central] if block.adc)
    assert block.adc
    times = (block.adc.delay + (np.arange(block.adc.count) + 0.5) * block.adc.dwell) * TICK
    k = Waveform.of([block], 0).moments(times).q @ solution.protocol.frame._axes[:, :2]
    return np.asarray(2 * k * solution.protocol.geometry.pixel)


def _noise_power(trajectory: Floats) -> float:
    """Over that of even samples with equal weights. The window lowers it, and sampling on ramps raises it."""
    return float(np.mean((np.gradient(trajectory) * len(trajectory) / 2 * window(trajectory, TAPER)) ** 2))


def _radial_noise_power(trajectory: Floats) -> float:
    """The same for an arm that winds outwards. Each sample stands for a ring, in a square of area 4."""
    radius = np.linalg.norm(trajectory, axis=1)
    return float(np.mean((np.gradient(np.pi * radius**2) * len(radius) / 4 * window(radius, TAPER)) ** 2))


def _interpolation_power(factor: int) -> float:
    """Rows between the lines of a line scan are weighted means of two, which lowers their noise."""
    weight = np.arange(factor) / factor
    return float(np.mean(weight**2 + (1 - weight) ** 2))


def _profile(solution: Solution) -> float:
    """The volume that the pulses' real profiles select, over the nominal one."""
    protocol, responses = solution.protocol, map(PulseResponse, solution.unweighted.pulses.items)
    phase = protocol.frame._axes[:, 1] * protocol.readout._scans_lines
    lines = (one for one in responses if abs(one.gradient @ phase) > 0.5 * np.linalg.norm(one.gradient))
    line = next(lines, None)
    return slice_profile(solution).signal * (_line_width(line, solution) if line else 1)


def _line_width(line: PulseResponse, solution: Solution) -> float:
    """In pixels. A neighbour that is read earlier has used part of it. Interleaved lines have two or none."""
    protocol, rows = solution.protocol, [echo.row for echo in solution.shot.readout._echoes]
    width, axis = protocol.geometry.pixel[1], protocol.frame._axes[:, 1]
    before, own, after = (_turn(line, (_ACROSS + n) * width, axis) for n in (1, 0, -1))
    sequential = rows == sorted(rows)
    left = np.cos(before.flips) * (1 if sequential else np.cos(after.flips))
    return float(np.trapezoid((left if sequential else (1 + left) / 2) * own.in_phase, _ACROSS))


def _turn(response: PulseResponse, distances: Floats, axis: Floats) -> _Turn:
    """At these distances from the plane that a selective pulse is tuned to, along a unit `axis`."""
    tuned = np.full_like(distances, response.pulse.frequency)
    alpha, beta = response.at(np.outer(distances, axis), tuned, np.ones_like(distances))
    return _Turn(2 * np.arctan2(np.abs(beta), np.abs(alpha)), 2 * alpha.real * np.abs(beta))
