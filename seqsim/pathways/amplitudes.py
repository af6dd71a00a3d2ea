"""Evaluate the amplitudes of a finished EPG's states for any set of isochromats."""

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints, compiled
from seqsim.core.tensors import MULTIPLICITY
from seqsim.pathways.graph import PhaseGraph, SpinClasses
from seqsim.pathways.steps import PHASE, TAU, Steps, b_gain
from seqsim.pathways.transfer import REFOCUS, STAY, STORE_MIRRORED, TIP_MIRRORED, phase_factor, transfer

_KINDS = TIP_MIRRORED + 1
_IN_CACHE = 2048
"""Isochromats that go through the whole sequence together: few enough to stay in the processor's cache."""
_MOST_FACTORS = 4_000_000
"""In the table of what relaxation and diffusion leave of each state in each class."""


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
    np.maximum.at(importance, nodes, weights)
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
    graph: PhaseGraph,
    steps: Steps,
    spins: SpinClasses,
    edges: Ints,
    nodes: Ints,
    weights: Complexes,
    columns: Ints | None = None,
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
    columns
        (classes,) each class's place along the last axis of `spins.rotations`, if classes share rotations.

    Returns
    -------
    Complexes
        (rows, classes) as shares of M₀.
    """
    used = np.unique(np.concatenate([[0], edges[:, :2].ravel(), nodes]))
    step = graph.step_of(used)
    slot = np.arange(len(used)) - np.searchsorted(step, step)
    following = steps.evolution[np.minimum(step + 1, len(steps.pulse) - 1)]
    b = b_gain(graph.weighting_k(used), following, graph.transverse[used].astype(float)) * MULTIPLICITY
    times = following[:, TAU, None] * (graph.transverse[used, None] == [False, True])
    exposures, exposure = _distinct(np.hstack([times, b]).astype(np.float32))
    rates = -np.vstack([spins.r1, spins.r2, spins.tensor.T]).astype(np.float32)
    source, target, row = (np.searchsorted(used, column) for column in (edges[:, 0], edges[:, 1], nodes))
    actions, action = np.unique(steps.pulse[step[target]] * _KINDS + edges[:, 2], return_inverse=True)
    links = np.stack(
        [step[target], exposure[source], slot[source], slot[target], edges[:, 2], action], axis=1
    )
    outputs, weights = np.stack([step[row], slot[row]], axis=1), weights.astype(np.complex64)
    cycles = steps.evolution[:, PHASE].copy()
    points, classes = spins.rotations.shape[2], len(spins.r1)
    columns = np.arange(classes) if columns is None else columns
    result = np.empty((len(outputs), classes), np.complex64)
    width = max(min(_IN_CACHE // points, _MOST_FACTORS // len(exposures)) // 32, 1) * 32
    for start in range(0, classes, width):
        left = exposures @ rates[:, start : start + width]
        np.exp(np.maximum(left, np.float32(-40), out=left), out=left)
        gains = np.empty((len(actions), 2, points, left.shape[1]), np.float32)
        _fill_gains(spins.rotations, actions, columns[start:], gains)
        old, new = np.zeros((2, slot.max() + 1, *gains.shape[1:]), np.float32)
        sums = np.zeros((len(outputs), 2, left.shape[1]), np.float32)
        _follow(cycles, steps.phasor, left, gains, links, outputs, weights, old, new, sums)
        result.real[:, start : start + width], result.imag[:, start : start + width] = sums[:, 0], sums[:, 1]
    return result


def _distinct(rows: Floats) -> tuple[Floats, Ints]:
    """Return the distinct rows of a table, and the place of each row among them."""
    _, first, places = np.unique(
        rows.view(f"V{rows[0].nbytes}")[:, 0], return_index=True, return_inverse=True
    )
    return rows[first], places


@compiled(fastmath=True)
def _fill_gains(rotations: Complexes, actions: Ints, columns: Ints, gains: Floats) -> None:
    """Tabulate the factor of each action, a pair of pulse and kind, for the first classes of `columns`.

    `gains` is (actions, 2, points, classes). Real and imaginary parts lie apart, so that loops vectorise.
    """
    for number in range(len(actions)):
        pulse, kind = actions[number] // _KINDS, actions[number] % _KINDS
        for point in range(gains.shape[2]):
            for n in range(gains.shape[3]):
                alpha, beta = rotations[pulse, 0, point, columns[n]], rotations[pulse, 1, point, columns[n]]
                gain = transfer(kind, alpha, beta, 1 + 0j)
                gains[number, 0, point, n], gains[number, 1, point, n] = gain.real, gain.imag


@compiled(fastmath=True)
def _follow(
    cycles: Floats,
    phasor: Complexes,
    left: Floats,
    gains: Floats,
    links: Ints,
    outputs: Ints,
    weights: Complexes,
    old: Floats,
    new: Floats,
    sums: Floats,
) -> None:
    """Run the EPG for a batch of classes, holding only the states before and after the current pulse.

    A *slot* is a state's index within its step. A row of `links` is step, row of `left`, source slot, target
    slot, kind and index into `gains`. `left` (rows, classes) is what relaxation and diffusion leave of the
    source. A row of `outputs` is step and slot, and its weighted sum over the points is added to `sums`
    (outputs, 2, classes). `old` and `new` (slots, 2, points, classes) are zero, and hold the steps in turn.
    """
    points, classes = gains.shape[2], gains.shape[3]
    made = np.full((2, len(old)), -2)  # the step that last wrote each slot, in odd and even steps
    made[1, 0] = -1
    for point in range(points):
        for n in range(classes):
            old[0, 0, point, n] = 0.5
    link, row = 0, 0
    for step in range(outputs[-1, 0] + 1):
        while link < len(links) and links[link, 0] == step:
            source, target, kind = links[link, 2], links[link, 3], links[link, 4]
            exposure, action = links[link, 1], links[link, 5]
            link += 1
            if made[1 - step % 2, source] != step - 1:
                continue
            factor = phase_factor(kind, phasor[step], cycles[step])
            cos, sin, grown = (
                np.float32(factor.real),
                np.float32(factor.imag),
                np.float32(0.5 * (source == 0)),
            )
            # Mz is Z plus its conjugate, so the imaginary part of Z at k = 0 counts for nothing.
            mirror = np.float32((-1 if kind in (REFOCUS, STORE_MIRRORED, TIP_MIRRORED) else 1) * (source > 0))
            kept, made[step % 2, target] = np.float32(made[step % 2, target] == step), step
            if kind == STAY and not kept:  # most links, and their gain is real
                for part in range(1 + (source > 0)):
                    for point in range(points):
                        for n in range(classes):
                            value = (old[source, part, point, n] - grown) * left[exposure, n] + grown
                            new[target, part, point, n] = gains[action, 0, point, n] * value
                continue
            for point in range(points):
                x, y = new[target, 0, point], new[target, 1, point]
                for n in range(classes):
                    a = (old[source, 0, point, n] - grown) * left[exposure, n] + grown
                    b = mirror * old[source, 1, point, n] * left[exposure, n]
                    p, q = gains[action, 0, point, n], gains[action, 1, point, n]
                    real, imag = p * a - q * b, p * b + q * a
                    x[n] = kept * x[n] + cos * real - sin * imag
                    y[n] = kept * y[n] + cos * imag + sin * real
        while row < len(outputs) and outputs[row, 0] == step:
            slot = outputs[row, 1]
            for point in range(points * (made[step % 2, slot] == step)):
                cos, sin = weights[row, point].real, weights[row, point].imag
                for part in range(2):
                    for n in range(classes):
                        sums[row, part, n] += cos * new[slot, part, point, n] + sin * new[
                            slot, 1 - part, point, n
                        ] * np.float32(2 * part - 1)
            row += 1
        old, new = new, old
