"""The effective b-matrix of an echo that is the sum of many pathways.

Each pathway has its own b-matrix, so the sum S does not decay as one exponential. The effective b is
−ln |S(D) / S(0)| / D in an isotropic tissue. Its matrix is −∂ ln |S| / ∂D, averaged from 0 to that tissue's
D. That is the mean of the pathways' b-matrices, each weighted by its signal, and its trace is the same b.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints, compiled
from seqsim.core.errors import InputError
from seqsim.core.tensors import to_matrix, to_six, trace
from seqsim.core.units import MM2_S, MS
from seqsim.pathways.amplitudes import important_edges
from seqsim.pathways.graph import PhaseGraph, SpinClasses, build_graph
from seqsim.pathways.probes import LARGEST
from seqsim.pathways.search import MIRRORING, phase_factors, same_echo, transfers
from seqsim.pathways.steps import TAU, K, b_gain
from seqsim.pathways.survey import REFERENCE_T1, REFERENCE_T2, Survey

_FACTORS = (0.5, 2.0)
"""Each property of the tissue is also tried at these multiples."""
_GAUSS = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
"""The two Gauss–Legendre points between 0 and 1."""
_FINEST, _MOST_NODES = 5e-6, 300_000
"""A sum is taken over states down to this share of M₀, as far as about this many nodes allow."""


class StatedTissue(NamedTuple):
    """The isotropic tissue, on resonance, for which an effective b holds.

    Attributes
    ----------
    diffusivity
        m²/s, above 0.
    t1, t2
        Seconds.
    """

    diffusivity: float = 1e-9
    t1: float = REFERENCE_T1
    t2: float = REFERENCE_T2

    def __str__(self) -> str:
        return f"D = {self.diffusivity / MM2_S:g} mm²/s, T1 {self.t1 / MS:g} ms and T2 {self.t2 / MS:g} ms"


@dataclass(frozen=True, eq=False)
class PathwaySum:
    """The diffusion weighting of an echo that no single pathway forms.

    Attributes
    ----------
    tissue
        For which it holds.
    b
        (6,) the effective b-matrix, s/m².
    varied
        (3, 2) the effective b, s/m², with the tissue's D, T1 or T2 halved and doubled.
    amplitude
        Of the sum in that tissue without diffusion, as a share of M₀, at the best place across the slice.
    """

    tissue: StatedTissue
    b: Floats
    varied: Floats
    amplitude: float


class SummedReadout(NamedTuple):
    """One echo to sum: its span, the coordinates (8,) of its state, and the evolution up to the echo.

    If it is `balanced`, states of every τ count.
    """

    span: int
    state: Floats
    evolution: Floats
    balanced: bool


def sum_pathways(
    found: Survey, points: Floats, readouts: Sequence[SummedReadout], tissue: StatedTissue
) -> list[PathwaySum | None]:
    """Sum all pathways of some echoes of one slice, with diffusion.

    Parameters
    ----------
    found
        The survey that holds them.
    points
        (n, 3) evenly spaced positions across the slice, m, whose signals are added.
    readouts
        The echoes, in the order played.
    tissue
        The tissue.

    Returns
    -------
    list[PathwaySum | None]
        One for each readout, or None where this tissue leaves nothing of the echo.
    """
    zeros, steps = np.zeros(len(points)), found.steps
    used, pulse = np.unique(steps.pulse, return_inverse=True)
    rotations = np.array([found.responses[n].at(points, zeros, zeros + 1) for n in used], np.complex64)
    graph = _finer_graph(found, pulse, rotations, tissue)
    members = []
    for readout in readouts:
        made = graph.made_by(readout.span - 1 - found.start)
        same = same_echo(graph.coordinates[made], readout.state, found, readout.balanced)
        members.append(made.start + np.flatnonzero(same & graph.transverse[made]))
    nodes, owner = np.concatenate(members), np.repeat(np.arange(len(members)), list(map(len, members)))
    if not len(nodes):
        return [None] * len(readouts)
    edges = important_edges(graph, nodes, np.ones(len(nodes)), graph.tolerance / 8)

    # Only the nodes in use are numbered. A slot is a node's index among those of its step.
    kept = np.unique(np.concatenate([[0], edges[:, :2].ravel(), nodes]))
    step = graph.step_of(kept)
    slot = np.arange(len(kept)) - np.searchsorted(step, step)
    source, target, row = (np.searchsorted(kept, column) for column in (edges[:, 0], edges[:, 1], nodes))
    following = steps.evolution[np.minimum(step + 1, len(pulse) - 1)]
    last = np.array([readout.evolution for readout in readouts])[owner]
    order = np.argsort(step[row], kind="stable")
    tissues = _tissues(tissue)
    signal = _follow_sums(
        np.stack([step[target], source, slot[source], slot[target], edges[:, 2]], axis=1),
        np.ascontiguousarray(transfers(rotations.swapaxes(0, 1)).swapaxes(1, 2)),
        pulse,
        phase_factors(steps.phasor),
        np.isin(np.arange(7), MIRRORING),
        _exposures(graph, kept, following),
        tissues,
        np.stack([step[row], slot[row], owner], axis=1)[order],
        _exposures(graph, nodes, last)[order],
        int(slot.max()) + 1,
        len(readouts),
    )
    return [_weighting(each, tissues, tissue) for each in signal]


def _finer_graph(found: Survey, pulse: Ints, rotations: Complexes, tissue: StatedTissue) -> PhaseGraph:
    """Build an EPG for one slice that holds the weak, long-lived states which weigh most in b."""
    size = len(found.graph.strength) / max(len(found.positions) // 2, 1)
    tolerance = float(np.clip(found.graph.tolerance * size / _MOST_NODES, _FINEST, found.graph.tolerance))
    r1, r2 = 1 / (_FACTORS[1] * np.array([[tissue.t1], [tissue.t2]]))
    if size > _MOST_NODES:  # gradients that never repeat: longer-lived states would only be more
        r1, r2 = _FACTORS[1] * r1, _FACTORS[1] * r2
    spins = SpinClasses(rotations[..., None], r1, np.minimum(r2, 1 / found.t2), np.zeros((1, 6)))
    with suppress(InputError):
        return build_graph(found.steps._replace(pulse=pulse), spins, LARGEST, tolerance)
    return found.graph


def _exposures(graph: PhaseGraph, nodes: Ints, rows: Floats) -> Floats:
    """(nodes, 8): the time along z, the time in the transverse plane and the b-matrix of some evolutions."""
    transverse = graph.transverse[nodes]
    times = rows[:, TAU, None] * (transverse[:, None] == [False, True])
    return np.hstack([times, b_gain(graph.coordinates[nodes, K], rows, transverse.astype(float))])


def _tissues(tissue: StatedTissue) -> Floats:
    """(14, 3) R1, R2 and D of the tissues that `_weighting` needs.

    They are the two Gauss points; the tissue without and with diffusion; D varied; and then T1 and T2 varied,
    each without and with diffusion.
    """
    scales = [(1.0, 1.0, d) for d in (*_GAUSS, 0, 1, *_FACTORS)]
    scales += [(1 / f, 1.0, d) for f in _FACTORS for d in (0, 1)]
    scales += [(1.0, 1 / f, d) for f in _FACTORS for d in (0, 1)]
    return np.asarray(np.array(scales) * [1 / tissue.t1, 1 / tissue.t2, tissue.diffusivity])


def _weighting(signal: Complexes, tissues: Floats, tissue: StatedTissue) -> PathwaySum | None:
    """Reduce one echo's result of `_follow_sums`, (columns, points)."""
    sums, moments = np.split(signal.sum(axis=1), [len(tissues)])
    if not sums.all():
        return None
    without, with_ = [2, 2, 2, 6, 8, 10, 12], [3, 4, 5, 7, 9, 11, 13]
    b = np.log(np.abs(sums[without] / sums[with_])) / tissues[with_, 2]
    matrix = (moments.reshape(2, 6) / sums[:2, None]).real.mean(axis=0)
    # Two points miss a little of the average. The rest goes to the principal axes, by their shares.
    values, axes = np.linalg.eigh(to_matrix(matrix))
    shares = (np.abs(values) + 1e-9) / (np.abs(values) + 1e-9).sum()
    matrix = matrix + (b[0] - trace(matrix)) * to_six(axes * shares @ axes.T)
    return PathwaySum(tissue, matrix, b[1:].reshape(3, 2), float(np.abs(signal[2]).max()))


@compiled()
def _decay(state: Complexes, exposure: Floats, tissues: Floats, regrow: bool) -> None:
    """Apply one of `_exposures` to a state, (columns, points), in place."""
    count, b = len(tissues), exposure[2] + exposure[3] + exposure[4]
    for n in range(count):
        left = np.exp(
            -min(exposure[0] * tissues[n, 0] + exposure[1] * tissues[n, 1] + b * tissues[n, 2], 300)
        )
        for element in range(6 if n < 2 else 0):
            column = count + 6 * n + element
            for point in range(state.shape[1]):
                state[column, point] = left * (state[column, point] + exposure[2 + element] * state[n, point])
        for point in range(state.shape[1]):
            state[n, point] = left * state[n, point] + regrow * (1 - left) / 2


@compiled()
def _follow_sums(
    links: Ints,
    gains: Complexes,
    pulse: Ints,
    phases: Complexes,
    mirroring: Bools,
    exposures: Floats,
    tissues: Floats,
    outputs: Ints,
    last: Floats,
    slots: int,
    echoes: int,
) -> Complexes:
    """Run the EPG in double precision, and return the signal of each echo: (echoes, columns, points).

    There is a column for each tissue. Twelve more hold, for the first two tissues, the sum over pathways of
    amplitude times each element of the b-matrix. A row of `links` is step, source node, source slot, target
    slot and kind. A row of `outputs` is step, slot and echo, and `last` is its exposure up to the echo.
    """
    columns, points = len(tissues) + 12, gains.shape[2]
    old, new = (
        np.zeros((slots, columns, points), np.complex128),
        np.zeros((slots, columns, points), np.complex128),
    )
    result, state = np.zeros((echoes, columns, points), np.complex128), np.zeros_like(old[0])
    old[0, : len(tissues)] = 0.5
    link, row, filled, stale = 0, 0, 1, 0
    for step in range(outputs[-1, 0] + 1):
        new[:stale] = 0
        previous, stale, filled = -1, filled, 0
        while link < len(links) and links[link, 0] == step:
            node, source, target, kind = links[link, 1], links[link, 2], links[link, 3], links[link, 4]
            if node != previous:
                _decay(old[source], exposures[node], tissues, source == 0)
            for point in range(points):
                gain = gains[pulse[step], kind, point] * phases[step, kind]
                for column in range(columns):
                    value = old[source, column, point]
                    new[target, column, point] += gain * (value.conjugate() if mirroring[kind] else value)
            link, previous, filled, stale = link + 1, node, max(filled, target + 1), max(stale, source + 1)
        while row < len(outputs) and outputs[row, 0] == step:
            for column in range(columns):
                for point in range(points):
                    state[column, point] = new[outputs[row, 1], column, point]
            _decay(state, last[row], tissues, False)
            for column in range(columns):
                for point in range(points):
                    result[outputs[row, 2], column, point] += state[column, point]
            row += 1
        old, new = new, old
    return result
