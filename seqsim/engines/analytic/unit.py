"""One unit of work: some readouts that see the same place, for all species that lie there."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.engines.analytic.classes import VoxelClasses, box_weights
from seqsim.engines.analytic.played import PlayedSpan
from seqsim.engines.analytic.receiver import Emission, ReadoutSegment, Receiver, rounded
from seqsim.pathways.amplitudes import evaluate, important_edges
from seqsim.pathways.graph import PhaseGraph, build_graph
from seqsim.pathways.rotation import Response
from seqsim.pathways.steps import CONCOMITANT, TAU, K, Steps
from seqsim.phantom.voxels import Voxels

TOLERANCE = 1e-4
"""A state is dropped when it could add less than this share of what the view gives when fully tipped."""
_RELATIVE = 2e-3
"""Where the signal is weak, the bound is this share of it instead, down to `_FINEST`."""
_FINEST = 4e-6

_POINTS_AT_ONCE = 16_384


@dataclass(frozen=True, eq=False)
class Species:
    voxels: Voxels
    offset: Floats  # Hz
    responses: list[Response]
    steps: Steps
    read_after: Ints
    """The step after which each readout comes."""


@dataclass(frozen=True, eq=False)
class AnalyticUnit:
    spans: Ints
    readouts: list[PlayedSpan]
    species: list[Species]
    coils: int


class _VisibleStates(NamedTuple):
    """The transverse nodes that may give signal."""

    readouts: Ints
    nodes: Ints
    share: Floats
    """Of each node's strength, at best."""

    def strongest(self, sizes: Floats, count: int) -> Floats:
        result = np.zeros(count)
        np.maximum.at(result, self.readouts, sizes)
        return result


def run_unit(unit: AnalyticUnit) -> tuple[Ints, list[Complexes], float]:
    """The spans, Σ M₊ (coils, samples) of each, and the tolerance that the main species got."""
    distinct = {id(played): played for played in unit.readouts}
    by_id = {
        key: ReadoutSegment(played.evolution(played.span.sample_times)) for key, played in distinct.items()
    }
    segments = [by_id[id(played)] for played in unit.readouts]
    signals = [np.zeros((unit.coils, len(segment.rows)), np.complex64) for segment in segments]
    tolerance, most_pd = 0.0, 0.0
    for species in sorted(unit.species, key=lambda one: -one.voxels.pd.sum()):
        classes, pd = VoxelClasses(species.voxels, species.offset, species.responses), species.voxels.pd.sum()
        probes = classes.probes()
        build = partial(build_graph, species.steps, probes, 1 / probes.rotations.shape[2])
        graph = build(tolerance * min(most_pd / pd, 10) if tolerance else TOLERANCE)
        seen = _visible_states(graph, species, classes, segments)
        if not tolerance:
            peak = seen.strongest(seen.share * graph.strength[seen.nodes], len(segments)) / len(probes.r1)
            wanted = max(_RELATIVE * float(np.percentile(peak, 25)), _FINEST)
            if graph.tolerance == TOLERANCE and wanted < TOLERANCE / 2:
                graph = build(wanted)
                seen = _visible_states(graph, species, classes, segments)
            tolerance, most_pd = graph.tolerance, pd
        if len(seen.nodes):
            with closing(Receiver(classes, unit.coils)) as receiver:
                for readouts, emission in _emissions(graph, seen, species.steps, receiver, segments):
                    received = receiver.receive(emission, segments[readouts[0]])
                    for readout, signal in zip(readouts, received, strict=True):
                        signals[readout] += signal
    return unit.spans, signals, tolerance


def _emissions(
    graph: PhaseGraph, seen: _VisibleStates, steps: Steps, receiver: Receiver, segments: list[ReadoutSegment]
) -> Iterator[tuple[Ints, Emission]]:
    classes, coordinates = receiver.classes, graph.coordinates[seen.nodes]
    read = [segments[n] for n in seen.readouts]
    edges = important_edges(graph, seen.nodes, seen.share, graph.tolerance / 2)
    owners, samples, weights = _rows(coordinates, read, classes, receiver)
    members, nodes = classes.kinds[0], seen.nodes[owners]
    pieces = np.array_split(
        members, min(-(-len(members) * weights.shape[1] // _POINTS_AT_ONCE), len(members))
    )
    amplitudes = np.hstack(
        [evaluate(graph, steps, classes.spins(rows), edges, nodes, weights) for rows in pieces]
    )
    # The amplitudes already hold the dephasing across a voxel wherever k is still.
    faded = _envelope(coordinates[:, K], np.array([segment.ends for segment in read]), classes)
    faded = np.where([segment.moving for segment in read], faded, 1).prod(axis=1)
    sizes = np.abs(amplitudes) @ receiver.class_pd / receiver.class_pd.sum() * faded[owners]
    rows = _VisibleStates(seen.readouts[owners], nodes, faded[owners])
    importance = sizes / np.maximum(rows.strongest(sizes, len(segments))[rows.readouts], 1e-30)
    states, alike = rounded(coordinates)[owners] + 0.0, defaultdict(list)
    for row in np.flatnonzero((sizes > graph.tolerance / 4) & (importance > _RELATIVE / 5)).tolist():
        alike[read[owners[row]], states[row].tobytes(), samples[row]].append(row)
    for same in alike.values():
        yield (
            rows.readouts[same],
            Emission(states[same[0]], amplitudes[same], samples[same[0]], importance[same]),
        )


def _visible_states(
    graph: PhaseGraph, species: Species, classes: VoxelClasses, segments: list[ReadoutSegment]
) -> _VisibleStates:
    starts, stops = graph.first_node[species.read_after + 1], graph.first_node[species.read_after + 2]
    readouts = np.repeat(np.arange(len(segments)), stops - starts)
    nodes = np.arange(len(readouts)) + np.repeat(stops - np.cumsum(stops - starts), stops - starts)
    ends = np.array([segment.ends for segment in segments])[readouts]
    times = np.array([segment.rows[[0, -1], TAU] for segment in segments])[readouts]
    tau = graph.coordinates[nodes, TAU, None] + times
    unrefocused = np.maximum(tau[:, 0], -tau[:, 1]).clip(0)
    seen = _envelope(graph.coordinates[nodes, K], ends, classes).prod(axis=1)
    seen *= np.exp(-species.voxels.r2.min() * times[:, 0] - species.voxels.r2_prime.min() * unrefocused)
    kept = graph.transverse[nodes] & (seen * graph.strength[nodes] > graph.tolerance)
    return _VisibleStates(readouts[kept], nodes[kept], seen[kept])


def _envelope(k: Floats, ends: Floats, classes: VoxelClasses) -> Floats:
    """(n, 3): the share of a state that survives its dephasing along each axis, at best.

    Up to half a cycle across a voxel, all of it may. Beyond, only edges give signal, 1 / (π k) each, and the
    object is taken to have one in each quarter of its extent.
    """
    voxels = classes.voxels
    distance = np.maximum(k + ends[:, 0], -k - ends[:, 1]).clip(1e-9)
    length = np.maximum(classes.extent / 4, voxels.size)
    return np.where(distance * voxels.size > 0.5, 1 / (np.pi * distance * length), 1.0)


def _rows(
    coordinates: Floats, segments: list[ReadoutSegment], classes: VoxelClasses, receiver: Receiver
) -> tuple[Ints, list[tuple[int, ...]], Complexes]:
    """How each state is summed over a voxel's points: the state of each row, its samples and its weights."""
    firsts = np.array([segment.rows[len(segment.rows) // 2] for segment in segments])
    k = (
        coordinates[:, K]
        + firsts[:, K]
        + receiver.concomitant_k(coordinates[:, CONCOMITANT] + firsts[:, CONCOMITANT])
    )
    counts = classes.nodes.tolist()
    averaged = [box_weights(k[:, axis], classes.voxels.size[axis], counts[axis]) for axis in range(3)]
    owners, samples = [], []
    for state, segment in enumerate(segments):
        for sample in itertools.product(
            *(range(n) if moves else [-1] for n, moves in zip(counts, segment.moving, strict=True))
        ):
            owners.append(state)
            samples.append(sample)
    x, y, z = (
        np.where(chosen[:, None] < 0, averaged[axis][owners], np.eye(counts[axis])[chosen])
        for axis, chosen in enumerate(np.array(samples).T)
    )
    return np.array(owners), samples, np.einsum("ni,nj,nk->nijk", x, y, z).reshape(len(owners), -1)
