"""A first pass over a sequence: the EPG of a reference tissue at every slice and line.

It tells which states reach each readout, and needs no phantom. `echoes` and `views` build on it.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints
from seqsim.core.limits import MAX_STATES, require_within
from seqsim.core.parallel import map_units
from seqsim.core.units import TICK
from seqsim.pathways.amplitudes import evaluate, important_edges
from seqsim.pathways.graph import PhaseGraph, SpinClasses, build_graph
from seqsim.pathways.probes import LARGEST
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.steps import TAU, K, Steps, nominal_evolutions, rf_phasors, steps_through
from seqsim.timeline import Timeline

REFERENCE_T1, REFERENCE_T2 = 1.0, 0.1
"""Seconds. The reference tissue is on resonance and does not diffuse."""
OUTSIDE = 0.5
"""A position, in m, that stands for everything beyond the slices."""

_TOLERANCE = 3e-4
_PILOT, _CROWDED = 48, 1000
"""A graph is crowded if this many pulses leave more than this many states."""
_LEAST_WINDOW = 100.0
"""Cycles/m. Where no readout sets a resolution, a state counts as spoiled beyond one cycle in 10 mm."""
_SLICE_CYCLES = 1.5
"""A state counts as crushed beyond this many cycles across the slice."""
_SAME_EDGE = 0.1
"""A slice's edge gets no probe of its own if another lies within this share of the slice's width."""
_SAME_CENTRE = 0.01
"""The same for its centre. Pulses of unequal bandwidth round one position differently in a file."""
_AT_PULSE = 2e-6
"""An echo within this many s of a pulse's centre falls on that pulse."""
_MEMORY = 10 * REFERENCE_T1
"""Each part of a long sequence is followed from equilibrium, starting this many s before its first readout.
"""
_LEAST_PART, _LEAD_IN = 2048, 0.25
"""The least number of pulses in a part, and the largest share of them that this lead-in may add."""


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
    t2
        Of the tissue, s.
    central
        (probes,) false for those at the edge of a slice or line.
    """

    timeline: Timeline
    responses: list[PulseResponse]
    positions: Floats
    spins: SpinClasses
    steps: Steps
    graph: PhaseGraph
    start: int
    read_spans: list[int]
    t2: float
    central: Bools

    @cached_property
    def _slices(self) -> Floats:
        """(distinct pulses, 3): the normal of each one's slice over its thickness, 1/m."""
        return np.array([r.gradient * r.selects / np.ptp(r.lobes[0]) for r in self.responses])

    @cached_property
    def same_k(self) -> Floats:
        """(3,) in cycles/m: states this close add up. On a slice axis it is 0.05 cycles across it."""
        return np.asarray(np.maximum(_slice_window(self._slices, np.eye(3)) * (0.05 / _SLICE_CYCLES), 1.0))

    def refocuses(self, span: int, tau: float) -> bool:
        """Tell whether a state that starts `span` with this τ, in s, forms a spin echo within it.

        One that rephases only under the next pulse, as in a steady state, does not.
        """
        edges = self.timeline.span_edges
        margin = _AT_PULSE if span + 2 < len(edges) else 0.0
        return bool(_AT_PULSE < -tau <= (edges[span + 1] - edges[span]) * TICK - margin)

    @cached_property
    def reaching(self) -> dict[int, Ints]:
        """For each read span, the transverse nodes that come near enough to k = 0 to give signal.

        Along an axis that the readout sweeps, the trajectory must cross k = 0, with its prephaser counted.
        Along a slice axis, it must come within 1.5 cycles across the slice. On any other axis it may lie a
        readout's width away, as phase encoding does. If that leaves no node, as in a slab with encoding along
        z, a readout's width is allowed on every axis. The axes are those of the slice and the readout.
        """
        spans, ids = self.timeline.spans
        normals = [r.gradient * r.selects if r.planar else np.zeros(3) for r in self.responses]
        upright = _slice_window(self._slices, np.eye(3))
        oblique = any(r.planar and r.selects.sum() > 1 for r in self.responses)

        def acceptance(span_id: int, pulse: int) -> tuple[Floats, Floats, Floats, Floats]:
            q = spans[span_id].trajectory()
            axes = _logical_axes(q[: spans[span_id].windows[0][1].count], normals[pulse])
            window = upright if axes is None else _slice_window(self._slices, axes)
            q, axes = (q, np.eye(3)) if axes is None else (q @ axes, axes)
            return axes, *_k_acceptance(q, window)

        # The pulse whose slice a step belongs to: the last planar one. Upright slices need none.
        planar = np.array([normal.any() for normal in normals])[self.steps.pulse]
        selecting = self.steps.pulse[np.maximum.accumulate(np.arange(len(planar)) * planar)]
        if not oblique:
            selecting = np.full(len(planar), selecting[-1])
        alike: dict[tuple[int, int], list[int]] = {}
        for span in self.read_spans:
            alike.setdefault((ids.item(span), selecting.item(span - 1 - self.start)), []).append(span)
        found, first = dict.fromkeys(self.read_spans, np.zeros(0, int)), self.graph.first_node
        for key, group in alike.items():
            axes, middle, strict, loose = acceptance(*key)
            low, high = first[np.add.outer([0, 1], group) - self.start]
            owner = np.repeat(np.arange(len(group)), high - low)
            nodes = np.arange(len(owner)) + (high - np.cumsum(high - low))[owner]
            transverse = self.graph.transverse[nodes]
            nodes, owner = nodes[transverse], owner[transverse]
            distance = np.abs(self.graph.coordinates[nodes, K] @ axes + middle)
            seen = (distance <= strict).all(axis=1)
            blind = np.bincount(owner[seen], minlength=len(group)) == 0
            nodes = nodes[seen | (blind[owner] & (distance <= loose).all(axis=1))]
            for span, *ends in zip(group, *nodes.searchsorted([low, high]).tolist(), strict=True):
                found[span] = nodes[slice(*ends)]
        return found

    def amplitudes(self, nodes: Ints) -> Complexes:
        """Return the amplitudes of rising `nodes` at every probe, (nodes, probes), as shares of M₀."""
        if not len(nodes):
            return np.zeros((0, len(self.positions)), np.complex64)
        edges = important_edges(self.graph, nodes, np.ones(len(nodes)), self.graph.tolerance / 8)
        return evaluate(self.graph, self.steps, self.spins, edges, nodes, np.ones((len(nodes), 1), complex))


def survey[Result](
    timeline: Timeline,
    use: Callable[[Survey], Result],
    name: str,
    b1: float = 1.0,
    edges: bool = False,
    tolerance: float = _TOLERANCE,
    t2: float = REFERENCE_T2,
) -> list[Result]:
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
    t2
        The tissue's T2, s.

    Returns
    -------
    list
        The result of each part, in order. It is empty if no readout follows a pulse.
    """
    if not (parts := _parts(timeline)):
        return []
    responses = [PulseResponse(pulse) for pulse in timeline.pulses.items]
    positions = _positions(responses, edges)
    centres = set(map(tuple, (_positions(responses, False) if edges else positions).tolist()))
    central = np.array([tuple(position) in centres for position in positions.tolist()])
    rotations = np.array([_rotations(response, positions, b1) for response in responses], np.complex64)
    crossed = _crossed(responses, positions)
    evolutions, phasors = nominal_evolutions(timeline), rf_phasors(timeline)

    def reference(rotations: Complexes) -> SpinClasses:
        ones = np.ones(rotations.shape[-1])
        return SpinClasses(rotations, ones / REFERENCE_T1, ones / t2, np.zeros((len(ones), 6)))

    def work(part: tuple[int, list[int]]) -> Result:
        start, spans = part
        steps = steps_through(
            evolutions, timeline.spans.ids, timeline.pulses.ids, phasors, range(start, spans[-1])
        )
        # Leave out the slices and lines that this part does not play. Slices in turn then cost linear time.
        needed = np.all(crossed[np.unique(steps.pulse)].any(axis=0) | ~crossed.any(axis=0), axis=1)
        own = np.ascontiguousarray(rotations[..., needed])
        probes = reference(own[..., None])
        graph = build_graph(steps, probes, LARGEST, _affordable(steps, probes, tolerance))
        return use(
            Survey(
                timeline,
                responses,
                positions[needed],
                reference(own[:, :, None]),
                steps,
                graph,
                *part,
                t2,
                central[needed],
            )
        )

    return list(map_units(work, parts, len(parts), name, None) if len(parts) > 1 else map(work, parts))


def _rotations(response: PulseResponse, positions: Floats, b1: float) -> Complexes:
    """α and β at the probes. `OUTSIDE` lies so far away that the pulse's steps could tip it by aliasing."""
    zeros, boxes = np.zeros(len(positions)), response.supports((0, 0))
    found = response.at(positions, zeros, zeros + b1)
    beyond = ((positions == OUTSIDE) & (boxes[:, 1].max(axis=0) < OUTSIDE)).any(axis=1)
    found[:, beyond] = [[1], [0]]
    return found


def _affordable(steps: Steps, probes: SpinClasses, tolerance: float) -> float:
    """Raise the tolerance at once if the first pulses show that the graph would be too large with it.

    That happens in a rapid train whose gradients never repeat, such as radial spokes without a rewinder.
    """
    rapid = len(steps.pulse) > 2 * _PILOT and steps.evolution[:_PILOT, TAU].sum() < _PILOT * REFERENCE_T2 / 10
    if not rapid or tolerance > _TOLERANCE:
        return tolerance
    first = Steps(steps.evolution[:_PILOT], steps.pulse[:_PILOT], steps.phasor[:_PILOT])
    pilot = build_graph(first, probes, LARGEST, tolerance)
    crowded = np.diff(pilot.first_node)[-1] > _CROWDED
    return max(pilot.tolerance, 4 * tolerance if crowded else 0)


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
    """Place the probes, (n, 3) in m: where slices along the axes or `OUTSIDE` cross, and oblique ones."""
    axes: list[set[float]] = [set(), set(), set()]
    oblique: set[tuple[float, ...]] = set()
    for with_edges, response in itertools.product(sorted({False, edges}), responses):
        points = planes(response, with_edges)
        if response.selects.sum() != 1:
            for point in points:
                width = np.ptp(response.lobes[0]) / np.linalg.norm(response.gradient)
                if all(math.dist(point, other) > _SAME_CENTRE * width for other in oblique):
                    oblique.add(tuple(point.tolist()))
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
    crossing = _at_right_angles(responses, edges) if oblique else []
    count = math.prod(map(len, along)) + len(oblique) + math.prod(map(len, crossing))
    require_within(count, 10 * MAX_STATES, "Crossings of slices and lines")
    if len(crossing) > 1:
        oblique |= {
            tuple(np.sum(points, axis=0).round(6).tolist()) for points in itertools.product(*crossing)
        }
    return np.array([*sorted(oblique), *itertools.product(*along)])


def _at_right_angles(responses: list[PulseResponse], edges: bool) -> list[list[Floats]]:
    """Sort the planes' points by their normals. A normal at another angle to an earlier one is left out."""
    families: list[tuple[Floats, list[Floats]]] = []
    for with_edges, response in itertools.product(sorted({False, edges}), responses):
        if not response.planar:
            continue
        strength = float(np.linalg.norm(response.gradient))
        cosines = [abs(normal @ response.gradient) / strength for normal, _ in families]
        if max(cosines, default=0) < 1e-3:
            families.append((response.gradient / strength, []))
            cosines.append(1)
        if max(cosines) > 1 - 1e-6:
            points = families[int(np.argmax(cosines))][1]
            near = (_SAME_EDGE if with_edges else _SAME_CENTRE) * np.ptp(response.lobes[0]) / strength
            for point in planes(response, with_edges):
                if all(math.dist(point, other) > near for other in points):
                    points.append(point)
    return [points for _, points in families]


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


def _logical_axes(q: Floats, normal: Floats) -> Floats | None:
    """Return the read, phase and slice directions as columns, or None if they are x, y and z in some order.

    `q` (samples, 3) is the k that one ADC event passes, and `normal` that of the slice, or 0. A curved
    readout has no direction of its own.
    """
    first, middle, last = q[[len(q) * 3 // 10, len(q) // 2, len(q) * 7 // 10]]
    read = last - first
    if np.linalg.norm(np.cross(read, middle - first)) > 1e-3 * (read @ read):
        read = np.zeros(3)
    if all(np.count_nonzero(np.abs(v) > 1e-3 * np.abs(v).max()) <= 1 for v in (normal, read)):
        return None
    axes: list[Floats] = []
    for vector in (normal, read, *np.eye(3)):
        rest = vector - sum((vector @ axis) * axis for axis in axes)
        if np.linalg.norm(rest) > 0.5 * np.linalg.norm(vector):
            axes.append(rest / np.linalg.norm(rest))
    return np.array(axes).T


def _slice_window(slices: Floats, axes: Floats) -> Floats:
    """Return the k along each of `axes`, in cycles/m, that winds `_SLICE_CYCLES` across any slice."""
    each = np.abs(slices @ axes)
    each[each < 1e-3 * each.max(axis=1, keepdims=True)] = 0
    return np.asarray(_SLICE_CYCLES * each.max(axis=0))


def _k_acceptance(q: Floats, slice_window: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the middle of the k that a readout adds, `q`, and two half-widths: each (3,) in cycles/m.

    They are the strict and the loose rule of `Survey.reaching`.
    """
    by_axis = np.ascontiguousarray(q.T)  # NumPy is slow to reduce three long columns
    low, high = by_axis.min(axis=1), by_axis.max(axis=1)
    swept = high - low
    loose = np.maximum(max(swept.max(), _LEAST_WINDOW), slice_window)
    margin = np.where(slice_window > 0, slice_window, loose)
    margin = np.where(swept > max(swept.max(), _LEAST_WINDOW) / 5, swept / 20, margin)
    return (low + high) / 2, swept / 2 + margin, swept / 2 + loose
