"""Limits that must hold however the scanner turns a sequence.

Some rotation puts the whole of a gradient on one axis, so amplitude, slew rate and RMS are judged by the
vector's length. GE's model of nerve stimulation is the same in every direction. The SAFE model is not, and
`_safe_bound` bounds it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from seqsim.checks import load
from seqsim.checks.blocks import first_played
from seqsim.checks.findings import Check, Fault, bounded, judged
from seqsim.checks.pns import pns_peaks
from seqsim.checks.stretches import stretches
from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR, MT_M, TICK
from seqsim.hardware.pns import FilterBank, SAFEModel
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Timeline, Waveform

NAME = "any angle"
_MEMORY = 10
"""Time constants after which a filter has forgotten its input."""
_TINY = 1e-12


def any_angle_check(timeline: Timeline, scanner: Scanner | None) -> Check:
    """Judge the highest amplitude, slew rate, gradient load and PNS that any rotation can give."""
    if scanner is None:
        return Check(NAME, "not checked", "no scanner is given")
    amplitudes, slews = zip(*_vector_peaks(timeline, scanner), strict=True)
    peaks = [list(amplitudes), list(slews), *([fault] for fault in pns_bounds(timeline, scanner))]
    if scanner.max_grad_rms:
        peaks.append(vector_rms(timeline, scanner.max_grad_rms))
    checks = [bounded(NAME, each, "") for each in peaks]
    detail = "; ".join(check.detail for check in checks) + "; no model of PNS is given" * (not scanner.pns)
    return judged(NAME, (fault for check in checks for fault in check.faults), detail)


def vector_rms(timeline: Timeline, limit: float) -> list[Fault]:
    """Measure the highest RMS of the gradient's length, in mT/m, as a list of one. `limit` is in T/m."""
    number, rms = load.worst_window(timeline, load.gradient_energy(timeline).sum(axis=1))
    return [Fault(number, "the RMS of the gradient's length from here", rms / MT_M, limit / MT_M, "mT/m")]


def pns_bounds(timeline: Timeline, scanner: Scanner) -> list[Fault]:
    """Bound the stimulation over all rotations, in per cent: for the nerves, then for the heart."""
    if not isinstance(scanner.pns, SAFEModel):
        return pns_peaks(timeline, scanner)
    return [_sequence_bound(timeline, bank, scanner.profile.raster) for bank in scanner.pns_banks]


def _vector_peaks(timeline: Timeline, scanner: Scanner) -> Iterator[tuple[Fault, Fault]]:
    for number, block in first_played(timeline):
        times, values = block.corners()
        slews = np.diff(values, axis=0) / (np.diff(times)[:, None] * TICK)
        grad, slew = (float(np.linalg.norm(v, axis=1).max(initial=0)) / GAMMA_BAR for v in (values, slews))
        yield (
            Fault(number, "the gradient's length", grad / MT_M, scanner.max_grad / MT_M, "mT/m"),
            Fault(number, "the slew rate's length", slew, scanner.max_slew, "T/m/s"),
        )


def _sequence_bound(timeline: Timeline, bank: FilterBank, raster: int) -> Fault:
    """Each distinct stretch is filtered once, with as much before it as the filters remember."""
    memory, starts = math.ceil(_MEMORY / bank.rates.min()) * raster, timeline.starts
    worst, number, seen = 0.0, 1, set[bytes]()
    for start, stop, _ in stretches(timeline):
        first = max(int(np.searchsorted(starts, starts[start] - memory, side="right")) - 1, 0)
        if (key := timeline.structure.ids[first:stop].tobytes()) in seen:
            continue
        seen.add(key)
        blocks = [
            block if any(block.gradients) else replace(block, duration=min(block.duration, memory))
            for block in timeline.played(first, stop)
        ]
        edges = np.cumsum([0, *(block.duration for block in blocks)]) // raster
        values = Waveform.of(blocks).at((np.arange(edges[-1]) + 0.5) * raster * TICK)
        slews = np.diff(values, axis=0, prepend=values[:1]) / (raster * TICK * GAMMA_BAR)
        level, sample = _safe_bound(slews, bank, int(edges[start - first]), worst)
        if level > worst:
            worst, number = level, first + int(np.searchsorted(edges, sample, side="right"))
    return Fault(number, f"the bound on {bank.name} at any angle", 100 * worst, 100 * bank.limit, "%")


def _safe_bound(slews: Floats, bank: FilterBank, first: int, floor: float) -> tuple[float, int]:
    """The highest level of any rotation of `slews` (n, 3) from the sample `first` on, and its sample.

    If the direction u plays on the axis a, its level is a sum of terms |u · v|. By Cauchy and Schwarz, its
    square is at most uᵀ Mₐ u, with Mₐ = Σ |v| · Σ v vᵀ / |v|. For three directions at right angles these add
    up to no more than the trace of any one M, plus the highest eigenvalue by which each other M exceeds it.
    That is exact for a gradient that keeps its direction. Levels up to `floor` are not worked out.
    """
    from scipy.signal import lfilter

    def filtered(values: Floats, axis: int, n: int) -> Floats:
        decay = math.exp(-bank.rates[axis, n])
        return np.asarray(lfilter([bank.weights[axis, n] * (1 - decay)], [1, -decay], values, axis=0)[first:])

    if not slews[first:].size:
        return floor, 0
    signed = np.array([[filtered(slews, axis, n) for n in (0, 2)] for axis in range(3)])
    lengths = np.linalg.norm(slews, axis=1)
    sizes = np.linalg.norm(signed, axis=-1).sum(axis=1) + [filtered(lengths, axis, 1) for axis in range(3)]
    floor = max(floor, float(sizes.max()) * (1 - 1e-9))
    if not len(high := np.flatnonzero((sizes**2).sum(axis=0) > floor**2)):
        return floor, 0
    spread = _outer(slews)
    forms = np.array([filtered(spread, axis, 1)[high] for axis in range(3)])
    forms = (forms + _outer(signed[:, :, high]).sum(axis=1)) * sizes[:, high, None, None]
    largest = sizes[:, high].argmax(axis=0)
    own, *others = (forms[(largest + step) % 3, np.arange(len(high))] for step in range(3))
    levels = np.sqrt(sizes[largest, high] ** 2 + np.linalg.eigvalsh(others - own)[..., -1].sum(axis=0))
    return float(levels.max()), first + int(high[levels.argmax()])


def _outer(vectors: Floats) -> Floats:
    """v vᵀ / |v| for each of `vectors` (..., 3)."""
    scaled = vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + _TINY)
    return np.asarray(scaled[..., :, None] * vectors[..., None, :])
