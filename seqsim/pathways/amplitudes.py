"""Evaluate the amplitudes of a finished EPG's states for any set of isochromats."""

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints, compiled
from seqsim.core.tensors import MULTIPLICITY
from seqsim.pathways.graph import PhaseGraph, SpinClasses
from seqsim.pathways.steps import PHASE, TAU, K, Steps, b_gain
from seqsim.pathways.transfer import REFOCUS, STORE_MIRRORED, TIP_MIRRORED, phase_factor, transfer

_KINDS = TIP_MIRRORED + 1
_IN_CACHE = 2048
"""Isochromats that go through the whole sequence together: few enough to stay in the processor's cache."""


def important_edges(graph: PhaseGraph, nodes: Ints, weights: Floats, tolerance: float) -> Ints:
    """Select the edges that matter to a weighted sum of some states, or to Z at k = 0.

    Parameters
    ----------
    graph
        The EPG.
    nodes
        (n,) the states that are wanted.
    weights
        (n,) the factor with which each enters the sum.
    tolerance
        An edge is dropped if it changes the sum by less than this share of M₀.

    Returns
    -------
    Ints
        (kept, 3) rows of `graph.edges`, in their order.
    """
    importance = np.zeros(len(graph.strength))
    importance[nodes] = weights
    importance[graph.first_node[: graph.step_of(nodes).max(initial=-1) + 2]] = 1
    return np.asarray(graph.edges[_important(graph.edges, graph.flow, graph.strength, importance, tolerance)])


@compiled()
def _important(edges: Ints, flow: Floats, strength: Floats, importance: Floats, tolerance: float) -> Bools:
    """Pass importance backwards along the edges, and mark those whose flow times importance is enough.

    A transition's gain varies between probes, so it is taken as four times its mean, and at most 1.
    """
    kept = np.zeros(len(edges), np.bool_)
    for edge in range(len(edges) - 1, -1, -1):
        source, target = edges[edge, 0], edges[edge, 1]
        if flow[edge] * importance[target] >= tolerance:
            kept[edge] = True
            importance[source] = max(
                importance[source], importance[target] * min(1, 4 * flow[edge] / strength[source])
            )
    return kept


def evaluate(
    graph: PhaseGraph, steps: Steps, spins: SpinClasses, edges: Ints, nodes: Ints, weights: Complexes
) -> Complexes:
    """Compute the amplitudes of some states for each class of isochromats, with relaxation and diffusion.

    Parameters
    ----------
    graph, steps
        The EPG, and the steps from which it was built.
    spins
        The isochromats.
    edges
        (n, 3) the only transitions to follow, from `important_edges`.
    nodes
        (rows,) the wanted states, never falling.
    weights
        (rows, points) the weights with which each row sums over the points of a class.

    Returns
    -------
    Complexes
        (rows, classes) as shares of M₀.
    """
    used = np.unique(np.concatenate([[0], edges[:, :2].ravel(), nodes]))
    step = graph.step_of(used)
    slot = np.arange(len(used)) - np.searchsorted(step, step)
    following = steps.evolution[np.minimum(step + 1, len(steps.pulse) - 1)]
    b = b_gain(graph.coordinates[used, K], following, graph.transverse[used].astype(float)) * MULTIPLICITY
    times = following[:, TAU, None] * (graph.transverse[used, None] == [False, True])
    exposures = np.hstack([times, b]).astype(np.float32)
    rates = np.vstack([spins.r1, spins.r2, spins.tensor.T]).astype(np.float32)
    source, target, row = (np.searchsorted(used, column) for column in (edges[:, 0], edges[:, 1], nodes))
    actions, action = np.unique(steps.pulse[step[target]] * _KINDS + edges[:, 2], return_inverse=True)
    links = np.stack([step[target], source, slot[source], slot[target], edges[:, 2], action], axis=1)
    outputs, weights = np.stack([step[row], slot[row]], axis=1), weights.astype(np.complex64)
    points, classes = spins.rotations.shape[2:]
    parts, width = [], max(_IN_CACHE // points, 16)
    for start in range(0, classes, width):
        gains = _gains(spins.rotations, actions, start, min(start + width, classes))
        own = np.ascontiguousarray(rates[:, start : start + width])
        parts.append(
            _follow(
                steps.evolution, steps.phasor, exposures, own, gains, links, outputs, weights, slot.max() + 1
            )
        )
    return np.hstack(parts)


@compiled(fastmath=True)
def _gains(rotations: Complexes, actions: Ints, start: int, stop: int) -> Floats:
    """Tabulate the factor of each action, a pair of pulse and kind, for the classes `start` up to `stop`.

    The result is (actions, 2, points × classes). Real and imaginary parts lie apart, so that loops vectorise.
    """
    points, classes = rotations.shape[2], stop - start
    gains = np.empty((len(actions), 2, points * classes), np.float32)
    for number in range(len(actions)):
        rotation, kind = rotations[actions[number] // _KINDS], actions[number] % _KINDS
        for point in range(points):
            for n in range(classes):
                gain = transfer(kind, rotation[0, point, start + n], rotation[1, point, start + n], 1 + 0j)
                gains[number, 0, point * classes + n] = gain.real
                gains[number, 1, point * classes + n] = gain.imag
    return gains


@compiled(fastmath=True)
def _attenuate(values: Floats, exposure: Floats, rates: Floats, regrow: bool, left: Floats) -> None:
    """Apply relaxation and diffusion up to the next pulse to one state, in place.

    `exposure` (8,) is the time along z, the time in the transverse plane and the b-matrix. It multiplies
    `rates` (8, classes): R1, R2 and the tensor. `left` (classes,) is scratch space.
    """
    classes = len(left)
    left[:] = 0
    for term in range(len(exposure)):
        if exposure[term]:
            for n in range(classes):
                left[n] += exposure[term] * rates[term, n]
    for n in range(classes):
        left[n] = np.exp(-min(left[n], np.float32(40)))
    for part in range(2):
        grown = np.float32(0.5 * (regrow and part == 0))
        for start in range(0, values.shape[1], classes):
            row = values[part, start : start + classes]
            for n in range(classes):
                row[n] = row[n] * left[n] + grown * (np.float32(1) - left[n])


@compiled(fastmath=True)
def _add(kind: int, factor: complex, gain: Floats, source: Floats, target: Floats, first: bool) -> None:
    """Add one transition from `source` to `target`, which is overwritten if this is its `first`."""
    mirror = np.float32(-1 if kind in (REFOCUS, STORE_MIRRORED, TIP_MIRRORED) else 1)
    cos, sin, kept = np.float32(factor.real), np.float32(factor.imag), np.float32(not first)
    for n in range(source.shape[1]):
        x, y = source[0, n], mirror * source[1, n]
        real, imag = gain[0, n] * x - gain[1, n] * y, gain[0, n] * y + gain[1, n] * x
        target[0, n] = kept * target[0, n] + cos * real - sin * imag
        target[1, n] = kept * target[1, n] + cos * imag + sin * real


@compiled(fastmath=True)
def _sum_points(values: Floats, weights: Complexes, total: Floats) -> None:
    """Add the weighted sum over the points of each class to `total` (2, classes)."""
    classes = total.shape[1]
    for point in range(len(weights)):
        cos, sin = weights[point].real, weights[point].imag
        x, y = values[0, point * classes :], values[1, point * classes :]
        for n in range(classes):
            total[0, n] += cos * x[n] - sin * y[n]
            total[1, n] += cos * y[n] + sin * x[n]


@compiled(fastmath=True)
def _follow(
    evolution: Floats,
    phasor: Complexes,
    exposures: Floats,
    rates: Floats,
    gains: Floats,
    links: Ints,
    outputs: Ints,
    weights: Complexes,
    slots: int,
) -> Complexes:
    """Run the EPG for a batch of classes, holding only the states before and after the current pulse.

    A *slot* is a state's index within its step. A row of `links` is step, source node, source slot, target
    slot, kind and index into `gains`. A row of `outputs` is step and slot.
    """
    old, new = (
        np.zeros((slots, *gains.shape[1:]), np.float32),
        np.zeros((slots, *gains.shape[1:]), np.float32),
    )
    old[0, 0] = 0.5
    result, left = np.zeros((len(outputs), 2, rates.shape[1]), np.float32), np.zeros_like(rates[0])
    link, row, filled = 0, 0, np.ones(slots, np.bool_)
    for step in range(outputs[-1, 0] + 1):
        present, filled, previous = filled, np.zeros(slots, np.bool_), -1
        while link < len(links) and links[link, 0] == step:
            _, node, source, target, kind, action = links[link]
            link += 1
            if not present[source]:
                continue
            if node != previous:
                _attenuate(old[source], exposures[node], rates, source == 0, left)
            factor = phase_factor(kind, phasor[step], evolution[step, PHASE])
            _add(kind, factor, gains[action], old[source], new[target], not filled[target])
            filled[target], previous = True, node
        while row < len(outputs) and outputs[row, 0] == step:
            if filled[outputs[row, 1]]:
                _sum_points(new[outputs[row, 1]], weights[row], result[row])
            row += 1
        old, new = new, old
    return np.asarray(result[:, 0] + np.complex64(1j) * result[:, 1])
