"""The phase graph of a reference tissue at every slice and line, and which states reach each readout."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.limits import MAX_STATES, require_within
from seqsim.core.parallel import map_units
from seqsim.core.units import TICK
from seqsim.pathways.amplitudes import evaluate, important_edges
from seqsim.pathways.graph import PhaseGraph, SpinClasses, build_graph
from seqsim.pathways.probes import LARGEST
from seqsim.pathways.rotation import Response
from seqsim.pathways.steps import K, Steps, nominal_evolutions, rf_phasors, steps_through
from seqsim.timeline import Span, Timeline

REFERENCE_T1, REFERENCE_T2 = 1.0, 0.1
"""Seconds. The reference tissue is on resonance and does not diffuse."""
OUTSIDE = 0.5
"""A position, in m, that stands for everything beyond the slices."""

_TOLERANCE = 3e-4
_LEAST_WINDOW = 100.0
"""Cycles/m: where nothing sets a resolution, a pathway counts as gone at one cycle in 10 mm."""
_SLICE_CYCLES = 1.5
_SAME_EDGE = 0.1
"""Of a slice's width. Edges nearer than this to another probe get none of their own."""
_MEMORY = 10 * REFERENCE_T1
"""A part of a long sequence is followed from equilibrium this long before its first readout."""
_LEAST_PART, _LEAD_IN = 2048, 0.25
"""Pulses in a part, and the most that its lead-in may add to them."""

_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Survey:
    """One part of a sequence. Step n of its graph is pulse `start + n`."""

    timeline: Timeline
    responses: list[Response]
    positions: Floats
    """(probes, 3)."""
    spins: SpinClasses
    steps: Steps
    graph: PhaseGraph
    start: int
    read_spans: list[int]
    """The spans that follow a pulse and hold an ADC."""

    @cached_property
    def reaching(self) -> dict[int, Ints]:
        """For each read span, the transverse nodes that are near enough to k = 0 to be seen.

        Along a swept axis a pathway must cross k = 0, and along a selective one lie within 1.5 cycles of
        the slice. On any other it may lie a readout's width away, as phase encoding does. If that leaves
        none, as in a slab with encoding along z, a readout's width is allowed on every axis.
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
        """(nodes, probes), for nodes that rise."""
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
    """What `use` makes of each part of the sequence. Parts keep graphs small. `name` labels progress.

    Probes lie at the centre of every slice and line, and with `edges` also at half their height.
    """
    if not (parts := _parts(timeline)):
        return []
    responses = [Response(pulse) for pulse in timeline.pulses.items]
    positions = _positions(responses, edges)
    zeros = np.zeros(len(positions))
    rotations = np.array([r.at(positions, zeros, zeros + b1) for r in responses], np.complex64)
    evolutions, phasors = nominal_evolutions(timeline), rf_phasors(timeline)

    def reference(rotations: Complexes) -> SpinClasses:
        ones = np.ones(rotations.shape[-1])
        return SpinClasses(rotations, ones / REFERENCE_T1, ones / REFERENCE_T2, np.zeros((len(ones), 6)))

    def work(part: tuple[int, list[int]]) -> _Result:
        start, spans = part
        steps = steps_through(
            evolutions, timeline.spans.ids, timeline.pulses.ids, phasors, range(start, spans[-1])
        )
        graph = build_graph(steps, reference(rotations[..., None]), LARGEST, tolerance)
        return use(
            Survey(timeline, responses, positions, reference(rotations[:, :, None]), steps, graph, *part)
        )

    return list(map_units(work, parts, len(parts), name, None) if len(parts) > 1 else map(work, parts))


def _parts(timeline: Timeline) -> list[tuple[int, list[int]]]:
    """The pulse from which each is followed, and its read spans."""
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


def planes(response: Response, edges: bool = False) -> Floats:
    """(n, 3): a point in each plane that the pulse selects. None if it selects nothing."""
    if not (response.constant and response.selects.any()):
        return np.zeros((0, 3))
    lobes = response.lobes
    frequencies = np.concatenate([lobes.mean(axis=1), lobes.ravel()]) if edges else lobes.mean(axis=1)
    gradient = response.gradient * response.selects
    return np.asarray(np.outer(frequencies, gradient / (gradient @ gradient)).round(6) + 0.0)


def _positions(responses: list[Response], edges: bool) -> Floats:
    axes: list[set[float]] = [set(), set(), set()]
    oblique: set[tuple[float, ...]] = set()
    for with_edges, response in itertools.product(sorted({False, edges}), responses):
        points = planes(response, with_edges)
        if response.selects.sum() != 1:
            oblique.update(map(tuple, points.tolist()))
            continue
        axis = response.selects.argmax()
        near = with_edges * _SAME_EDGE * np.ptp(response.lobes[0]) / abs(response.gradient[axis])
        for value in points[:, axis].tolist():
            if not near or all(abs(value - other) > near for other in axes[axis]):
                axes[axis].add(value)
    along = [[*sorted(values), OUTSIDE] if values else [0.0] for values in axes]
    require_within(
        math.prod(map(len, along)) + len(oblique),
        10 * MAX_STATES,
        "Crossings of slices and lines",
    )
    return np.array([*sorted(oblique), *itertools.product(*along)])


def _slice_window(response: Response) -> Floats:
    width = float(np.ptp(response.lobes[0]))
    return np.asarray(_SLICE_CYCLES * np.abs(response.gradient) * response.selects / width)


def _k_acceptance(span: Span, slice_window: Floats) -> tuple[Floats, Floats, Floats]:
    """The middle of the k that the span's samples add, and the strict and the loose distance from it."""
    q = span.gradients.moments(span.sample_times).q
    low, high = q.min(axis=0), q.max(axis=0)
    swept = high - low
    loose = np.maximum(max(swept.max(), _LEAST_WINDOW), slice_window)
    margin = np.where(slice_window > 0, slice_window, loose)
    margin = np.where(swept > max(swept.max(), _LEAST_WINDOW) / 5, swept / 20, margin)
    return (low + high) / 2, swept / 2 + margin, swept / 2 + loose
