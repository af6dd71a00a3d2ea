"""A first pass over a sequence: the EPG of a reference tissue at every slice and line.

It tells which states reach each readout, and needs no phantom. `echoes` and `views` build on it.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints
from seqsim.core.limits import MAX_STATES, require_within
from seqsim.core.parallel import map_units
from seqsim.core.units import TICK
from seqsim.pathways.amplitudes import evaluate, important_edges
from seqsim.pathways.graph import PhaseGraph, SpinClasses, build_graph
from seqsim.pathways.probes import LARGEST
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.steps import K, Steps, nominal_evolutions, rf_phasors, steps_through
from seqsim.timeline import Span, Timeline

REFERENCE_T1, REFERENCE_T2 = 1.0, 0.1
"""Seconds. The reference tissue is on resonance and does not diffuse."""
OUTSIDE = 0.5
"""A position, in m, that stands for everything beyond the slices."""

_TOLERANCE = 3e-4
_LEAST_WINDOW = 100.0
"""Cycles/m. Where no readout sets a resolution, a state counts as spoiled beyond one cycle in 10 mm."""
_SLICE_CYCLES = 1.5
"""A state counts as crushed beyond this many cycles across the slice."""
_SAME_EDGE = 0.1
"""A slice's edge gets no probe of its own if another lies within this share of the slice's width."""
_SAME_CENTRE = 0.01
"""The same for its centre. Pulses of unequal bandwidth round one position differently in a file."""
_MEMORY = 10 * REFERENCE_T1
"""Each part of a long sequence is followed from equilibrium, starting this many s before its first readout.
"""
_LEAST_PART, _LEAD_IN = 2048, 0.25
"""The least number of pulses in a part, and the largest share of them that this lead-in may add."""

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Survey:
    """The EPG of the reference tissue over one part of a sequence.

    Attributes
    ----------
    timeline
        The whole sequence.
    responses
        One for each distinct pulse.
    positions
        (probes, 3) in m.
    spins
        The reference tissue, with one class for each probe.
    steps, graph
        The part's steps and their EPG.
    start
        The number of the part's first pulse, so that step n is pulse `start + n`.
    read_spans
        The part's spans that follow a pulse and hold an ADC event.
    """

    timeline: Timeline
    responses: list[PulseResponse]
    positions: Floats
    spins: SpinClasses
    steps: Steps
    graph: PhaseGraph
    start: int
    read_spans: list[int]

    @cached_property
    def reaching(self) -> dict[int, Ints]:
        """For each read span, the transverse nodes that come near enough to k = 0 to give signal.

        Along an axis that the readout sweeps, the trajectory must cross k = 0, with its prephaser counted.
        Along a slice axis, it must come within 1.5 cycles across the slice. On any other axis it may lie a
        readout's width away, as phase encoding does. If that leaves no node, as in a slab with encoding along
        z, a readout's width is allowed on every axis.
        """
        spans, ids = self.timeline.spans
        slice_window = np.max([np.zeros(3), *map(_slice_window, self.responses)], axis=0)
        windows = {id_: _k_acceptance(spans[id_], slice_window) for id_ in set(ids[self.read_spans].tolist())}
        found = {}
        for span in self.read_spans:
            nodes = self.graph.made_by(span - 1 - self.start)
            middle, strict, loose = windows[ids[span]]
            distance = np.abs(self.graph.coordinates[nodes, K] + middle)
            transverse = self.graph.transverse[nodes]
            seen = transverse & (distance <= strict).all(axis=1)
            found[span] = nodes.start + np.flatnonzero(
                seen if seen.any() else transverse & (distance <= loose).all(axis=1)
            )
        return found

    def amplitudes(self, nodes: Ints) -> Complexes:
        """Return the amplitudes of rising `nodes` at every probe, (nodes, probes), as shares of M₀."""
        if not len(nodes):
            return np.zeros((0, len(self.positions)), np.complex64)
        edges = important_edges(self.graph, nodes, np.ones(len(nodes)), self.graph.tolerance / 8)
        return evaluate(self.graph, self.steps, self.spins, edges, nodes, np.ones((len(nodes), 1), complex))


def survey(
    timeline: Timeline,
    use: Callable[[Survey], _Result],
    name: str,
    b1: float = 1.0,
    edges: bool = False,
    tolerance: float = _TOLERANCE,
) -> list[_Result]:
    """Build the reference tissue's EPG, in parts so that graphs stay small, and apply `use` to each.

    Parameters
    ----------
    timeline
        The sequence.
    use
        Reduces the Survey of one part to a result. Parts may run on several threads.
    name
        The label of the progress bar.
    b1
        The factor on every RF amplitude.
    edges
        Probe the half-height edges of every slice and line, as well as their centres.
    tolerance
        States weaker than this share of M₀ are dropped.

    Returns
    -------
    list
        The result of each part, in order. It is empty if no readout follows a pulse.
    """
    if not (parts := _parts(timeline)):
        return []
    responses = [PulseResponse(pulse) for pulse in timeline.pulses.items]
    positions = _positions(responses, edges)
    zeros = np.zeros(len(positions))
    rotations = np.array([r.at(positions, zeros, zeros + b1) for r in responses], np.complex64)
    crossed = _crossed(responses, positions)
    evolutions, phasors = nominal_evolutions(timeline), rf_phasors(timeline)

    def reference(rotations: Complexes) -> SpinClasses:
        ones = np.ones(rotations.shape[-1])
        return SpinClasses(rotations, ones / REFERENCE_T1, ones / REFERENCE_T2, np.zeros((len(ones), 6)))

    def work(part: tuple[int, list[int]]) -> _Result:
        start, spans = part
        steps = steps_through(
            evolutions, timeline.spans.ids, timeline.pulses.ids, phasors, range(start, spans[-1])
        )
        # Leave out the slices and lines that this part does not play. Slices in turn then cost linear time.
        needed = np.all(crossed[np.unique(steps.pulse)].any(axis=0) | ~crossed.any(axis=0), axis=1)
        own = np.ascontiguousarray(rotations[..., needed])
        graph = build_graph(steps, reference(own[..., None]), LARGEST, tolerance)
        return use(
            Survey(timeline, responses, positions[needed], reference(own[:, :, None]), steps, graph, *part)
        )

    return list(map_units(work, parts, len(parts), name, None) if len(parts) > 1 else map(work, parts))


def _parts(timeline: Timeline) -> list[tuple[int, list[int]]]:
    """Cut the sequence into parts: for each, the pulse at which its EPG starts, and its read spans."""
    spans, times = np.setdiff1d(timeline.adcs.span, 0), timeline.span_edges[1:-1] * TICK
    parts: list[tuple[int, list[int]]] = []
    while len(spans):
        start = int(np.searchsorted(times, times[spans[0] - 1] - _MEMORY))
        count = np.searchsorted(spans, spans[0] + max(_LEAST_PART, (spans[0] - start) / _LEAD_IN))
        if start == 0 and parts:
            parts[-1][1].extend(spans[:count].tolist())
        else:
            parts.append((start, spans[:count].tolist()))
        spans = spans[count:]
    return parts


def planes(response: PulseResponse, edges: bool = False) -> Floats:
    """Locate the slices that a pulse selects.

    Parameters
    ----------
    response
        The pulse.
    edges
        Also give the two half-height edges of each slice.

    Returns
    -------
    Floats
        (n, 3) the point of each plane that is nearest the isocentre, m. n is 0 unless the pulse is planar.
    """
    if not response.planar:
        return np.zeros((0, 3))
    lobes = response.lobes
    frequencies = np.concatenate([lobes.mean(axis=1), lobes.ravel()]) if edges else lobes.mean(axis=1)
    gradient = response.gradient * response.selects
    return np.asarray(np.outer(frequencies, gradient / (gradient @ gradient)).round(6) + 0.0)


def _positions(responses: list[PulseResponse], edges: bool) -> Floats:
    """Place the probes, (n, 3) in m: where slices along the axes or `OUTSIDE` cross, and in oblique ones."""
    axes: list[set[float]] = [set(), set(), set()]
    oblique: set[tuple[float, ...]] = set()
    for with_edges, response in itertools.product(sorted({False, edges}), responses):
        points = planes(response, with_edges)
        if response.selects.sum() != 1:
            oblique.update(map(tuple, points.tolist()))
            continue
        axis = response.selects.argmax()
        near = (
            (_SAME_EDGE if with_edges else _SAME_CENTRE)
            * np.ptp(response.lobes[0])
            / abs(response.gradient[axis])
        )
        for value in points[:, axis].tolist():
            if all(abs(value - other) > near for other in axes[axis]):
                axes[axis].add(value)
    along = [[*sorted(values), OUTSIDE] if values else [0.0] for values in axes]
    require_within(
        math.prod(map(len, along)) + len(oblique),
        10 * MAX_STATES,
        "Crossings of slices and lines",
    )
    return np.array([*sorted(oblique), *itertools.product(*along)])


def _crossed(responses: list[PulseResponse], positions: Floats) -> Bools:
    """Tell which probes lie in each pulse's slice, (pulses, probes, axes). None do if a slice is oblique."""
    crossed = np.zeros((len(responses), *positions.shape), bool)
    for response, inside in zip(responses, crossed, strict=True):
        if response.selects.sum() > 1:
            return np.zeros_like(crossed)
        if len(points := planes(response, edges=True)):
            margin = _SAME_EDGE * np.ptp(points, axis=0)
            within = (positions >= points.min(axis=0) - margin) & (positions <= points.max(axis=0) + margin)
            inside[:] = within & response.selects
    return crossed


def _slice_window(response: PulseResponse) -> Floats:
    """Return the k, (3,) in cycles/m, that winds `_SLICE_CYCLES` across the pulse's slice."""
    width = float(np.ptp(response.lobes[0]))
    return np.asarray(_SLICE_CYCLES * np.abs(response.gradient) * response.selects / width)


def _k_acceptance(span: Span, slice_window: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the middle of the k that a span's readout adds, and two half-widths: each (3,) in cycles/m.

    They are the strict and the loose rule of `Survey.reaching`.
    """
    q = span.gradients.moments(span.sample_times).q
    low, high = q.min(axis=0), q.max(axis=0)
    swept = high - low
    loose = np.maximum(max(swept.max(), _LEAST_WINDOW), slice_window)
    margin = np.where(slice_window > 0, slice_window, loose)
    margin = np.where(swept > max(swept.max(), _LEAST_WINDOW) / 5, swept / 20, margin)
    return (low + high) / 2, swept / 2 + margin, swept / 2 + loose
