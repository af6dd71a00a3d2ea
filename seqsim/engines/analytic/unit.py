"""The analytic engine's unit of work: some readouts of one slice or line, from the EPG to the signal."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.engines.analytic.classes import VoxelClasses, box_weights
from seqsim.engines.analytic.concomitant import Tilt
from seqsim.engines.analytic.readout import ReadoutSegment, SpanReadout
from seqsim.engines.analytic.receiver import Emission, Receiver
from seqsim.hardware.coils import CoilArray
from seqsim.pathways.amplitudes import evaluate, important_edges
from seqsim.pathways.graph import PhaseGraph, build_graph
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.steps import COLUMNS, CONCOMITANT, PHASE, SPREAD, TAU, K, Steps
from seqsim.phantom.voxels import Voxels

TOLERANCE = 1e-4
"""A state is dropped if it could add less than this share of the signal of the whole view, tipped by 90°."""
_RELATIVE = 2e-3
"""Where the signal is weak, as at high b, the bound is this share of the signal instead, down to `_FINEST`.
"""
_FINEST = 4e-6

_ROTATIONS_AT_ONCE = 4_000_000
_SAME_PHASE = 2e-4
"""Radians. States share a batch if their phases differ by less than this in every voxel."""
_MOST_SHOTS = 128
"""In a batch, whose patterns cost the square of this to find."""


@dataclass(frozen=True, eq=False)
class Species:
    """The voxels in view that have about the same chemical shift, such as water or fat.

    Attributes
    ----------
    voxels
        Those voxels.
    offset
        (voxels,) off-resonance with chemical shift, Hz.
    responses
        The distinct pulses of `steps`.
    steps
        The sequence, without the pulses that miss these voxels.
    read_after
        (readouts,) the step after which each readout comes.
    """

    voxels: Voxels
    offset: Floats
    responses: list[PulseResponse]
    steps: Steps
    read_after: Ints


@dataclass(frozen=True, eq=False)
class AnalyticUnit:
    """Some readouts that see the same region, with all that is needed to simulate them in another process.

    Attributes
    ----------
    spans
        (readouts,) the indices of their spans.
    readouts
        Their samples as they really play.
    slabs
        What lies in each part of the region. A multiband shot sees several.
    coils
        The receive coils.
    axes
        As in `Job`.
    """

    spans: Ints
    readouts: list[SpanReadout]
    slabs: list[list[Species]]
    coils: CoilArray
    axes: Floats


class _VisibleStates(NamedTuple):
    """The transverse states that may give signal.

    Attributes
    ----------
    readouts, nodes
        (n,) each state's segment within the unit, and its node in the EPG.
    share
        (n,) the most of its strength that can survive dephasing and decay to become signal.
    """

    readouts: Ints
    nodes: Ints
    share: Floats

    def strongest(self, sizes: Floats, count: int) -> Floats:
        """Return the largest of `sizes` (n,) in each of `count` readouts."""
        result = np.zeros(count)
        np.maximum.at(result, self.readouts, sizes)
        return result


def run_unit(unit: AnalyticUnit) -> tuple[Ints, list[Complexes], float]:
    """Simulate one unit: build each species' EPG, and add up the signals of its states.

    Parameters
    ----------
    unit
        The readouts and voxels.

    Returns
    -------
    spans
        (readouts,) `unit.spans`.
    signals
        For each readout, Σ M₊ as (coils, samples) in mm³.
    tolerance
        The share of M₀ below which states of the most abundant species were dropped.
    """
    made = {key: key[0].segment(key[1]) for key in {(each.train, each.band) for each in unit.readouts}}
    wholes = [made[each.train, each.band] for each in unit.readouts]
    parts = [(n, *level) for n, whole in enumerate(wholes) for level in whole.kz_levels]
    sums = [np.zeros((unit.coils.count, len(segment.rows)), np.complex64) for *_, segment in parts]
    owners, segments = np.array([n for n, *_ in parts]), [segment for *_, segment in parts]
    tolerance = max((_add_slab(unit, slab, owners, segments, sums) for slab in unit.slabs), default=0.0)
    if len(parts) == len(wholes):
        return unit.spans, sums, tolerance
    signals = [np.empty((unit.coils.count, len(whole.rows)), np.complex64) for whole in wholes]
    for n, samples, _ in reversed(parts):
        signals[n][:, samples] = sums.pop()
    return unit.spans, signals, tolerance


def _add_slab(
    unit: AnalyticUnit,
    slab: list[Species],
    owners: Ints,
    segments: list[ReadoutSegment],
    sums: list[Complexes],
) -> float:
    """Add a slab's signal to the `sums` of `segments` of the readouts `owners`. Return its tolerance."""
    leads = np.array([each.lead for each in unit.readouts])[owners]
    longest = max(each.train.times[-1] for each in unit.readouts)
    tolerance, most_pd = 0.0, 0.0
    for species in sorted(slab, key=lambda one: -one.voxels.pd.sum()):
        classes = VoxelClasses(species.voxels, species.offset, species.responses)
        pd = float(species.voxels.pd.sum())
        probes, read_after = classes.probes(), species.read_after[owners]
        build = partial(build_graph, species.steps, probes, 1 / probes.rotations.shape[2])
        graph = build(tolerance * min(most_pd / pd, 10) if tolerance else TOLERANCE)
        seen = _visible_states(graph, read_after, classes, leads, segments)
        if not tolerance:
            peak = seen.strongest(seen.share * graph.strength[seen.nodes], len(segments)) / len(probes.r1)
            wanted = max(_RELATIVE * float(np.percentile(peak, 25)), _FINEST)
            if graph.tolerance == TOLERANCE and wanted < TOLERANCE / 2:
                graph = build(wanted)
                seen = _visible_states(graph, read_after, classes, leads, segments)
            tolerance, most_pd = graph.tolerance, pd
        if len(seen.nodes):
            with closing(Receiver(classes, unit.coils, unit.axes, longest)) as receiver:
                for readouts, emission in _emissions(graph, seen, species.steps, receiver, leads, segments):
                    received = receiver.receive(emission, segments[readouts[0]])
                    for readout, signal in zip(readouts, received, strict=True):
                        sums[readout] += signal
    return tolerance


def _emissions(
    graph: PhaseGraph,
    seen: _VisibleStates,
    steps: Steps,
    receiver: Receiver,
    leads: Floats,
    segments: list[ReadoutSegment],
) -> Iterator[tuple[Ints, Emission]]:
    """Evaluate the visible states in every class. Yield (its readouts, Emission) for each strong one."""
    classes, leads = receiver.classes, leads[seen.readouts]
    coordinates = graph.coordinates[seen.nodes, :PHASE] + leads[:, :PHASE]
    read = [segments[n] for n in seen.readouts]
    edges = important_edges(graph, seen.nodes, seen.share, graph.tolerance / 2)
    owners, samples, tilts, weights = _rows(coordinates, read, classes, receiver)
    nodes = seen.nodes[owners]
    amplitudes = _evaluated(graph, steps, classes, edges, nodes, weights)
    # The amplitudes already hold the dephasing across a voxel wherever k is still.
    faded = _envelope(coordinates[:, K], np.array([segment.ends for segment in read]), classes)
    faded = np.where([segment.moving for segment in read], faded, 1).prod(axis=1)
    weight = classes.pd / classes.pd.sum()
    kept = np.abs(amplitudes) @ weight * faded[owners] > graph.tolerance / 4
    amplitudes *= receiver.lead_factors(graph.weighting_k(nodes), leads[owners])
    if leads.shape[1] > COLUMNS:
        spread = graph.coordinates[nodes, SPREAD] + leads[owners, SPREAD]
        amplitudes *= np.exp(-2 * np.pi**2 * (spread**2).sum(axis=1, keepdims=True))
    sizes = np.abs(amplitudes) @ weight * faded[owners]
    rows = _VisibleStates(seen.readouts[owners], nodes, faded[owners])
    importance = sizes / np.maximum(rows.strongest(sizes, len(segments))[rows.readouts], 1e-30)
    strong = np.flatnonzero(kept & (importance > _RELATIVE / 5))
    kinds = [(read[owners[row]], samples[row], tilts[row][1:]) for row in strong.tolist()]
    for batch in _batches(kinds, coordinates[owners[strong]] * receiver.phase_reach):
        same = strong[batch]
        state, sample = coordinates[owners[same[0]]], samples[same[0]]
        yield rows.readouts[same], Emission(state, amplitudes[same], sample, tilts[same[0]], importance[same])


def _evaluated(
    graph: PhaseGraph, steps: Steps, classes: VoxelClasses, edges: Ints, nodes: Ints, weights: Complexes
) -> Complexes:
    """Call `evaluate` for all classes, in pieces whose rotations are small enough to hold."""
    count = len(classes.examples)
    pieces = -(-count * weights.shape[1] * len(classes.responses) // _ROTATIONS_AT_ONCE)
    parts = []
    for rows in np.array_split(np.arange(count), min(pieces, count)):
        spins, columns = classes.spins(rows)
        parts.append(evaluate(graph, steps, spins, edges, nodes, weights, columns))
    return np.hstack(parts) if len(parts) > 1 else parts[0]


def _batches(kinds: Sequence[Hashable], phases: Floats) -> Iterator[Ints]:
    """Yield the indices of states that are of one kind and nearly agree in their `phases` (n, 8) in rad."""
    alike = defaultdict(list)
    for row, kind in enumerate(kinds):
        alike[kind].append(row)
    for rows in map(np.array, alike.values()):
        while len(rows):
            near = np.abs(phases[rows] - phases[rows[0]]).sum(axis=1) < _SAME_PHASE
            yield from np.array_split(rows[near], -(-near.sum() // _MOST_SHOTS))
            rows = rows[~near]


def _visible_states(
    graph: PhaseGraph, read_after: Ints, classes: VoxelClasses, leads: Floats, segments: list[ReadoutSegment]
) -> _VisibleStates:
    """Select the transverse states whose signal could exceed the graph's tolerance during their readout."""
    starts, stops = graph.first_node[read_after + 1], graph.first_node[read_after + 2]
    readouts = np.repeat(np.arange(len(segments)), stops - starts)
    nodes = np.arange(len(readouts)) + np.repeat(stops - np.cumsum(stops - starts), stops - starts)
    ends = np.array([segment.ends for segment in segments]) + leads[:, None, K]
    times = (np.array([segment.rows[[0, -1], TAU] for segment in segments]) + leads[:, TAU, None])[readouts]
    tau = graph.coordinates[nodes, TAU, None] + times
    unrefocused = np.maximum(tau[:, 0], -tau[:, 1]).clip(0)
    seen = _envelope(graph.coordinates[nodes, K], ends[readouts], classes).prod(axis=1)
    seen *= np.exp(-classes.voxels.r2.min() * times[:, 0] - classes.voxels.r2_prime.min() * unrefocused)
    kept = np.flatnonzero(graph.transverse[nodes] & (seen * graph.strength[nodes] > graph.tolerance))
    kept = kept[np.argsort(nodes[kept], kind="stable")]
    return _VisibleStates(readouts[kept], nodes[kept], seen[kept])


def _envelope(k: Floats, ends: Floats, classes: VoxelClasses) -> Floats:
    """Estimate the share of a state's signal that survives its dephasing along each axis, (n, 3).

    `k` (n, 3) is the state's, and `ends` (n, 2, 3) the range that its readout adds. Up to half a cycle across
    a voxel, all of the signal may survive. Beyond that only the object's edges give signal, 1 / (π k) each,
    and it is taken to have one edge in each quarter of its extent.
    """
    voxels = classes.voxels
    distance = np.maximum(k + ends[:, 0], -k - ends[:, 1]).clip(1e-9)
    length = np.maximum(classes.extent / 4, voxels.size)
    return np.where(distance * voxels.size > 0.5, 1 / (np.pi * distance * length), 1.0)


def _rows(
    coordinates: Floats, segments: list[ReadoutSegment], classes: VoxelClasses, receiver: Receiver
) -> tuple[Ints, list[tuple[int, ...]], list[Tilt], Complexes]:
    """Plan the sums over a voxel's points: one row for each state, or more where k moves on a selective axis.

    A state has further rows if the concomitant field dephases its voxels unequally. Return each row's state,
    its `Emission.samples` and `Emission.tilt`, and the weights (rows, points).
    """
    middles = coordinates + np.array([segment.rows[len(segment.rows) // 2, :PHASE] for segment in segments])
    counts, moments = classes.nodes.tolist(), middles[:, CONCOMITANT]
    rows = []
    for state, segment in enumerate(segments):
        points = (range(n) if moves else [-1] for n, moves in zip(counts, segment.moving, strict=True))
        parts = receiver.slopes.parts(moments[state], bool(segment.moving[2]))
        rows += [(state, sample, *part) for sample in itertools.product(*points) for part in parts]
    states, samples, tilts, further = zip(*rows, strict=True)
    owners = np.array(states)
    k = (middles[:, K] + receiver.slopes.mean(moments))[owners]
    k[:, 2] += further
    x, y, z = (
        np.where(
            chosen[:, None] < 0, box_weights(k[:, axis], size, counts[axis]), np.eye(counts[axis])[chosen]
        )
        for axis, (chosen, size) in enumerate(zip(np.array(samples).T, classes.voxels.size, strict=True))
    )
    return owners, list(samples), list(tilts), np.einsum("ni,nj,nk->nijk", x, y, z).reshape(len(owners), -1)
