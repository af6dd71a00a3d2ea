"""Build the extended phase graph (EPG): which states exist after each pulse, and which feed which.

Transverse magnetisation is Σ F exp(2πi(k·r + f τ)) at the position r and off-resonance f. Longitudinal
magnetisation is the same sum over Z plus its conjugate, so equilibrium is Z = 1/2 at k = 0. States with the
same coordinates merge. Their number can triple at each pulse, so `build_graph` keeps only those that are
strong at a few test isochromats, the *probes*.
"""

from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints, compiled, inlined_exactly
from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_GRAPH_NODES, MAX_STATES, require_memory
from seqsim.pathways.probes import carry, merge, overlap, relax, size
from seqsim.pathways.steps import COLUMNS, PHASE, SHIFT, K, Steps
from seqsim.pathways.transfer import STAY, STORE, STORE_MIRRORED, TIP, phase_factor

_QUANTA = np.array([0.7e-6, *[7e-3] * 3, *[0.07] * 4, *[7e-3] * 3, *[7e-4] * 3])
"""States merge if their coordinates round to the same multiples of these. Over 0.1 m or 500 Hz, one multiple
is a phase of less than a thousandth of a cycle."""
_COARSEST = 3e-3
"""The largest tolerance, as a share of M₀, that is tried before a graph is refused as too large."""
_BYTES_PER_NODE = 130


class SpinClasses(NamedTuple):
    """Groups of isochromats that share a tissue. Each group is sampled at the same number of points.

    Attributes
    ----------
    rotations
        (distinct pulses, 2, points, classes) the Cayley–Klein parameters α and β.
    r1, r2
        (classes,) 1/T1 and 1/T2, 1/s.
    tensor
        (classes, 6) the diffusion tensor, m²/s.
    """

    rotations: Complexes
    r1: Floats
    r2: Floats
    tensor: Floats


class PhaseGraph(NamedTuple):
    """An EPG. A node is a state right after a pulse, and an edge is a transition at that pulse.

    Node 0 is equilibrium before the first pulse. The first node of each step is Z at k = 0, into which T1
    recovery flows.

    Attributes
    ----------
    first_node
        (steps + 2,): step n makes the nodes from `first_node[n + 1]` up to `first_node[n + 2]`.
    coordinates
        (nodes, 8) τ, k and the concomitant moments, and six more under flow: see `steps`.
    transverse
        (nodes,) true for an F state and false for a Z state.
    strength
        (nodes,) the size of the amplitude over the probes, as a share of M₀: see `build_graph`.
    edges
        (edges, 3) source node, target node and kind (see `transfer`), in the order of the steps.
    flow
        (edges,) the strength that each edge carries.
    tolerance
        States weaker than this were dropped.
    """

    first_node: Ints
    coordinates: Floats
    transverse: Bools
    strength: Floats
    edges: Ints
    flow: Floats
    tolerance: float

    def made_by(self, step: int) -> slice:
        """Return the nodes that exist right after the pulse of `step`."""
        return slice(self.first_node[step + 1], self.first_node[step + 2])

    def weighting_k(self, nodes: Ints) -> Floats:
        """Return the k by which `nodes` lose signal to diffusion, (n, 3) in cycles/m."""
        places = self.coordinates[nodes]
        return places[:, K] - places[:, SHIFT] if places.shape[1] > PHASE else places[:, K]

    def step_of(self, nodes: Ints) -> Ints:
        """Return the step that made each of `nodes`, or −1 for node 0."""
        return np.asarray(np.searchsorted(self.first_node, nodes, side="right") - 2)


def build_graph(steps: Steps, probes: SpinClasses, scale: float, tolerance: float) -> PhaseGraph:
    """Take the probes through a sequence from equilibrium, and keep the states that are strong enough.

    Parameters
    ----------
    steps
        The sequence.
    probes
        The test isochromats. They diffuse isotropically, at their tensor's first element.
    scale
        A state's strength is `scale` times Σ (|Re| + |Im|) of its amplitudes over the probes. With
        `probes.LARGEST`, it is the largest magnitude.
    tolerance
        The least strength to keep, as a share of M₀. It is raised if that leaves too many states.

    Returns
    -------
    PhaseGraph
        The graph, with the tolerance that was used.
    """
    # Allocate generously: pages that are never written cost nothing, and running out means starting again.
    count, width = len(steps.pulse), PHASE + steps.evolution.shape[1] - COLUMNS
    capacity = min(128 * count + min(384 * count, 600_000) + 16_384, MAX_GRAPH_NODES)
    by_class = probes.rotations.transpose(0, 1, 3, 2).reshape(len(probes.rotations), 2, -1)
    rotations = np.array(by_class, np.complex64, order="C")
    rates = np.array([probes.r1, probes.r2, probes.tensor[:, 0]], dtype=float)
    while True:
        require_memory(capacity * _BYTES_PER_NODE, "The phase graph", "Use a shorter sequence.")
        first = np.r_[0, 1, np.zeros(count, np.int64)]
        coordinates, transverse = np.empty((capacity, width)), np.empty(capacity, bool)
        strength = np.empty(capacity, np.float32)
        coordinates[0], transverse[0], strength[0] = 0, False, 1
        edges, flow = np.empty((3 * capacity, 3), np.int32), np.empty(3 * capacity, np.float32)
        room = PhaseGraph(first, coordinates, transverse, strength, edges, flow, float(tolerance))
        stopped, links = _fill_graph(steps, rotations, rates, float(scale), room)
        if stopped == count:
            nodes = coordinates[: first[-1]], transverse[: first[-1]], strength[: first[-1]]
            return PhaseGraph(first, *nodes, edges[:links], flow[:links], tolerance)
        crowded = first[stopped + 1] - first[stopped] > MAX_STATES
        expected = capacity * count // (stopped + 1)
        if not crowded and capacity < MAX_GRAPH_NODES and expected < 1.5 * MAX_GRAPH_NODES:
            capacity = min(2 * expected, MAX_GRAPH_NODES)
        elif (tolerance := 4 * tolerance) > _COARSEST:
            limit = f"{MAX_STATES:,} at once" if crowded else f"{MAX_GRAPH_NODES:,} in all"
            raise InputError(
                f"The pathway states pass the limit of {limit} after {stopped + 1} pulses. Gradients or "
                "delays that never repeat make this many. Shorten the train, or use --engine bloch."
            )


def _fill_graph(
    steps: Steps, rotations: Complexes, rates: Floats, scale: float, graph: PhaseGraph
) -> tuple[int, int]:
    """Fill the arrays of `graph` until they are full. Return the number of steps done and of edges made."""
    probes, first, width = rotations.shape[2], graph.first_node, graph.coordinates.shape[1]
    amplitudes, reaches = np.full((2, 1, probes), 0.5, np.complex64), np.array([[[0, probes]]] * 2)
    step, links = 0, 0
    while step < len(steps.pulse):
        alive = first[step + 1] - first[step]
        if alive > MAX_STATES or first[step + 1] + 3 * alive + 2 > len(graph.strength):
            break
        room, old = min(6 * alive + 250, 3 * MAX_STATES + 2), (step % 2, slice(alive))
        kept = amplitudes[old], reaches[old]
        amplitudes, reaches = np.empty((2, room, probes), np.complex64), np.empty((2, room, 2), np.int64)
        amplitudes[old], reaches[old] = kept
        keys, table = np.empty((room, width + 1), np.int64), np.empty(4 * room, np.int64)
        scratch = keys, table, np.empty(probes, np.complex64), np.empty(width)
        inputs: tuple[Any, ...] = (*steps, rotations, rates, scale, *graph, amplitudes, reaches, *scratch)
        step, links = _take_steps(step, links, *inputs)
    return step, links


@inlined_exactly
def _slot(table: Ints, keys: Ints, count: int) -> int:
    """Look up row `count` of `keys` in a hash table. Return the equal row, or add and return `count`."""
    code = 0
    for column in range(keys.shape[1]):
        code = (code * 1000003 + keys[count, column]) & 0xFFFFFFFFFF
    place = (code ^ (code >> 17)) % len(table)
    while table[place] >= 0:
        same = True
        for column in range(keys.shape[1]):
            same = same and keys[table[place], column] == keys[count, column]
        if same:
            return int(table[place])
        place = (place + 1) % len(table)
    table[place] = count
    return count


@inlined_exactly
def _child(kind: int, moved: Floats, place: Floats, key: Ints) -> int:
    """Write the coordinates of a transition's target into `place`, and their rounded form into `key`.

    Of Z(k) and Z(−k), only the one whose first non-zero coordinate is positive is kept. So STORE may become
    STORE_MIRRORED, and the kind is returned.
    """
    sign = (1, -1, 1, -1, 1, 1, -1)[kind]
    if kind == STORE:
        for column in range(len(moved)):
            if np.rint(moved[column] / _QUANTA[column]) != 0:
                sign = 1 if moved[column] > 0 else -1
                break
    for column in range(len(moved)):
        place[column] = sign * moved[column]
        key[column] = np.rint(place[column] / _QUANTA[column])
    key[len(moved)] = kind < STORE or kind > STAY
    return STORE_MIRRORED if kind == STORE and sign < 0 else kind


@compiled(allocates=False, error_model="numpy")
def _take_steps(
    start: int,
    links: int,
    evolution: Floats,
    pulse: Ints,
    phasor: Complexes,
    rotations: Complexes,
    rates: Floats,
    scale: float,
    first: Ints,
    coordinates: Floats,
    transverse: Bools,
    strength: Floats,
    edges: Ints,
    flow: Floats,
    tolerance: float,
    amplitudes: Complexes,
    reaches: Ints,
    keys: Ints,
    table: Ints,
    scratch: Complexes,
    moved: Floats,
) -> tuple[int, int]:
    """Go on from step `start` and `links` edges until an array is full, and return both numbers then.

    `amplitudes` (2, states, probes) and `reaches` (2, states, 2) hold the states before and after a pulse.
    Their halves change places at each step.
    """
    probes, floor = rotations.shape[2], tolerance / (64 if scale else 8)
    for step in range(start, len(pulse)):
        nodes, row, old_links = first[step + 1], evolution[step], links
        alive, count, pinned = nodes - first[step], 1, 0
        if 3 * alive + 2 > min(len(keys), len(coordinates) - nodes):
            return step, links
        children, reached, slots = amplitudes[1 - step % 2], reaches[1 - step % 2], table[: 8 * alive + 9]
        for n in range(len(slots)):
            slots[n] = -1
        for n in range(probes):
            children[0, n] = 0
        for column in range(len(moved)):
            keys[0, column], coordinates[nodes, column] = 0, 0
        keys[0, len(moved)], reached[0, 0], reached[0, 1] = 0, 0, probes
        _slot(slots, keys, 0)
        for state in range(alive):
            source, whole, reach = first[step] + state, amplitudes[step % 2, state], reaches[step % 2, state]
            relax(whole, reach, coordinates[source], row, transverse[source], rates, state == 0)
            low, high = reach[0], reach[1]
            values, carried = whole[low:high], scratch[low:high]
            if state and size(values, scale) < tolerance / 2:
                continue
            for column in range(len(moved)):
                gained = row[column if column < PHASE else column - PHASE + COLUMNS]
                moved[column] = coordinates[source, column] + transverse[source] * gained
            alpha, beta = rotations[pulse[step], 0][low:high], rotations[pulse[step], 1][low:high]
            touched = state == 0 or 2 * (scale or 1) * overlap(values, beta) > tolerance / 4
            for way in range(3 if touched else 1):
                kind = _child(
                    way + STAY * (not transverse[source]), moved, coordinates[nodes + count], keys[count]
                )
                carry(kind, phase_factor(kind, phasor[step], row[PHASE]), alpha, beta, values, carried)
                flow[links] = np.inf if state == 0 and kind == STAY else size(carried, scale)
                # An excitation leaves its FID in the graph even at an inversion's null.
                excited = state == 0 and kind >= TIP and size(beta, scale) > 20 * tolerance
                if excited or flow[links] >= tolerance / 4:
                    child = _slot(slots, keys, count)
                    pinned, flow[links] = child if excited else pinned, max(flow[links], tolerance / 4)
                    if child == count:
                        reached[child, 0], reached[child, 1], count = 0, 0, count + 1
                    merge(carried, low, floor, children[child], reached[child])
                    edges[links, 0], edges[links, 1], edges[links, 2] = source, child, kind
                    links += 1
        for child in range(count):
            transverse[nodes + child] = keys[child, len(moved)]
        new = coordinates[nodes:], transverse[nodes:], strength[nodes:]
        first[step + 2] = nodes + _prune(children, reached, *new, slots[:count], pinned, scale, tolerance)
        links = _relink(edges, flow, old_links, links, slots, nodes)
    return len(pulse), links


@inlined_exactly
def _prune(
    amplitudes: Complexes,
    reaches: Ints,
    coordinates: Floats,
    transverse: Bools,
    strength: Floats,
    renumbered: Ints,
    pinned: int,
    scale: float,
    tolerance: float,
) -> int:
    """Move a step's strong new states to the front of their arrays, and return their number.

    `renumbered` gets each state's new place, or −1. State `pinned`, the FID of an excitation, is kept however
    weak it is.
    """
    born = 0
    for child in range(len(renumbered)):
        low, high = reaches[child, 0], reaches[child, 1]
        values, into = amplitudes[child][low:high], amplitudes[born][low:high]
        strong, renumbered[child] = size(values, scale), -1
        if child == 0 or child == pinned or strong >= tolerance:
            renumbered[child], strength[born] = born, max(strong, tolerance)
            if born < child:
                transverse[born], reaches[born, 0], reaches[born, 1] = transverse[child], low, high
                for column in range(coordinates.shape[1]):
                    coordinates[born, column] = coordinates[child, column]
                for n in range(len(values)):
                    into[n] = values[n]
            born += 1
    return born


@inlined_exactly
def _relink(edges: Ints, flow: Floats, start: int, stop: int, renumbered: Ints, first_node: int) -> int:
    """Point a step's edges at the nodes that `_prune` kept, drop the others, and return the new `stop`."""
    kept = start
    for link in range(start, stop):
        target = renumbered[edges[link, 1]]
        if target >= 0:
            edges[kept, 0], edges[kept, 2], flow[kept] = edges[link, 0], edges[link, 2], flow[link]
            edges[kept, 1] = first_node + target
            kept += 1
    return kept
