"""Trace the pathways that reach a readout back through the EPG, and tell whether one alone forms the echo."""

import heapq
import math
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints
from seqsim.pathways.steps import TAU
from seqsim.pathways.survey import REFERENCE_T1, Survey
from seqsim.pathways.transfer import KEEP, REFOCUS, STAY, STORE, STORE_MIRRORED, TIP, TIP_MIRRORED

UNWANTED = 0.01
"""A second pathway is unwanted if it has more than this share of the main one's amplitude."""
MIRRORING = (REFOCUS, STORE_MIRRORED, TIP_MIRRORED)
"""The transitions that conjugate a state."""

_DOMINANT = 0.02
"""One pathway forms an echo alone if the others change it by less than this share."""
_LISTED = 1e-3
"""Pathways below this share of the echo's amplitude are not listed."""
_MOST_LISTED = 8
_MOST_VISITS = 150
"""Nodes that the search may visit for each pathway. The first may also visit two for each of its pulses."""
_PREFERENCE = {REFOCUS: 0, KEEP: 1, TIP: 2, TIP_MIRRORED: 2, STORE: 3, STORE_MIRRORED: 3, STAY: 4}
"""The order in which the primary pathway takes the transitions into a state, after an excitation."""


class Chain(NamedTuple):
    """A chain of graph edges from an excitation to `node`, with its size at one probe."""

    amplitude: float
    flip_factor: float
    node: int
    probe: int
    edges: tuple[int, ...]


class Formation(NamedTuple):
    """How the signal of one readout comes about.

    Attributes
    ----------
    main
        The pathway that stands for the echo.
    amplitude
        Of the whole echo right after the last pulse, as a share of M₀.
    alone
        Whether the main pathway forms the echo by itself.
    balanced
        Whether states of every τ add up in it, as in a balanced steady state.
    """

    main: Chain
    amplitude: float
    alone: bool
    balanced: bool

    @property
    def shared(self) -> bool:
        """Whether the echo needs the other pathways in it, because the main one gives less than half."""
        return self.balanced or self.main.amplitude < self.amplitude / 2


def transfers(rotation: Complexes) -> Complexes:
    """(..., kinds): the factor of each transition of `transfer`, for a pulse with α and β, (2, ...)."""
    alpha, beta = rotation.astype(complex)
    mixed, tip, stay = -alpha * beta, 2 * alpha.conj() * beta, np.abs(alpha) ** 2 - np.abs(beta) ** 2
    return np.stack([alpha.conj() ** 2, -(beta**2), mixed.conj(), mixed, stay, tip, tip], -1)


def phase_factors(phasor: Complexes) -> Complexes:
    """(steps, kinds): the factor on each transition for the RF phase, from exp(iφ) of each step."""
    return np.asarray(phasor[:, None] ** np.array([0, 2, -1, 1, 0, 1, 1]))


def same_echo(coordinates: Floats, origin: Floats, found: Survey, balanced: bool) -> Bools:
    """Tell which states, (..., 8), add up with the one at `origin`: those with its k, and with its τ."""
    limits = np.array([math.inf if balanced else 1e-4, *found.same_k])
    return np.asarray((np.abs(coordinates[..., :4] - origin[:4]) <= limits).all(axis=-1))


class PathwaySearch:
    """Searches the EPG of a Survey backwards from its readouts.

    Attributes
    ----------
    prepared
        For each probe, whether a refocused echo is ever tipped back along z there, as by a diffusion
        preparation. An excitation may then start from magnetisation that is already weighted.
    """

    def __init__(self, found: Survey) -> None:
        self.survey, self.graph = found, found.graph
        graph = self.graph
        nodes = np.unique(np.concatenate([graph.first_node[1:-1], *found.reaching.values()]))
        amplitudes = found.amplitudes(nodes)
        self.weights = np.where(found.central, 1, UNWANTED)
        self.amplitudes = dict(zip(nodes.tolist(), amplitudes, strict=True))
        self.best_probe = dict(
            zip(nodes.tolist(), self._best_probes(np.abs(amplitudes)).tolist(), strict=True)
        )
        self.order = np.argsort(graph.edges[:, 1], kind="stable")
        self.first_incoming = np.searchsorted(graph.edges[self.order, 1], np.arange(len(graph.strength) + 1))
        self.pulse = found.steps.pulse.tolist()
        self.equilibrium = graph.first_node.tolist()
        self.transfers = transfers(found.spins.rotations[:, :, 0].swapaxes(0, 1))
        self.gains, self.phases = np.abs(self.transfers), phase_factors(found.steps.phasor)
        self.left = np.exp(-found.steps.evolution[:, TAU, None] / [found.t2, REFERENCE_T1]).tolist()
        self.incoming = cache(self._incoming)
        self.prepared = (2 * self._returned() > _DOMINANT).tolist()

    def formation(self, span: int) -> Formation | None:
        """Find the echo that the readout of `span` holds, or None if no state reaches it.

        The echo is the strongest *state*, since a state is the sum of all pathways into it.
        """
        nodes, step = self.survey.reaching[span], span - self.survey.start - 1
        if not len(nodes):
            return None
        if len(nodes) == 1:
            lead = node = nodes.item()
            values, probe = self.amplitudes[node][None], self.best_probe[node]
            sizes = np.abs(values)
        else:
            values = np.array([self.amplitudes[node] for node in nodes.tolist()])
            sizes = np.abs(values)
            probe = int(self._best_probes(sizes.max(axis=0)))
            lead = node = int(nodes[sizes[:, probe].argmax()])
        if probe < 0:
            return None
        balanced, total = False, complex(values[0, probe])
        if len(nodes) > 1:
            fid = self._balanced_fid(span, lead, sizes[:, probe])
            node, balanced = (lead, False) if fid is None else (fid, True)
            places = self.graph.coordinates
            total = complex(
                values[same_echo(places[nodes], places[node], self.survey, balanced), probe].sum()
            )
        best = next(self._backwards(node, step, probe, abs(self.amplitudes[node][probe]) / 2), None)
        if best and not balanced and self._explains(best, step, total):
            return Formation(best, best.amplitude, True, False)
        main = self._primary(node, step, probe)
        if best and len(main.edges) > 1 and best.amplitude > 10 * main.amplitude:
            main = best
        return Formation(main, max(abs(total), float(sizes[:, probe].max())), False, balanced)

    def others(self, span: int, formation: Formation) -> list[Chain]:
        """Find the strongest further pathways that reach the readout of `span`, strongest first.

        Another echo that is itself a sum is given as its primary pathway, with the amplitude of the sum.
        """
        main, step = formation.main, span - self.survey.start - 1
        states = [(np.abs(self.amplitudes[node]), node) for node in self.survey.reaching[span].tolist()]
        floor = formation.amplitude * (_LISTED if formation.alone else UNWANTED)
        chains: list[Chain] = []
        for sizes, node in sorted(states, key=lambda state: -state[0].max())[:_MOST_LISTED]:
            size, probe = float(sizes.max()), main.probe if node == main.node else int(sizes.argmax())
            if size <= floor:
                continue
            if formation.alone or node == main.node:
                chains += islice(self._backwards(node, step, probe, floor), _MOST_LISTED)
            else:
                best = next(self._backwards(node, step, probe, size / 2), None)
                chains.append(best or self._primary(node, step, probe)._replace(amplitude=size))
            if len(chains) >= _MOST_LISTED:
                floor = max(floor, sorted(chain.amplitude for chain in chains)[-_MOST_LISTED])
        if not formation.shared:
            known = {chain.edges for chain in chains}
            chains += [chain for chain in self._elsewhere(main, step) if chain.edges not in known]
        chains = [chain for chain in chains if chain.edges != main.edges]
        return sorted(chains, key=lambda chain: -chain.amplitude)[: _MOST_LISTED - 1]

    def _best_probes(self, sizes: Floats) -> Ints:
        """The probe that stands for each state of these sizes, (..., probes), or −1 if it is 0 at all.

        A slice's centre stands for it. Of equals, such as the bands of one pulse, it is always the first.
        """
        scores = sizes * self.weights
        largest = scores.max(axis=-1, keepdims=True)
        return np.where(largest[..., 0] > 0, (scores >= 0.999 * largest).argmax(axis=-1), -1)

    def _returned(self) -> Floats:
        """(probes,) the largest amplitude that any pulse stores into Z at k = 0."""
        graph = self.graph
        stores = graph.edges[(graph.edges[:, 2] == STORE) & (2 * graph.flow > _DOMINANT)]
        sources = np.unique(stores[np.isin(stores[:, 1], graph.first_node), 0])
        steps = graph.step_of(sources) + 1
        gains = self.gains[self.survey.steps.pulse[steps], :, STORE] * np.array(self.left)[steps, :1]
        return np.asarray((np.abs(self.survey.amplitudes(sources)) * gains).max(axis=0, initial=0))

    def _incoming(self, node: int) -> list[tuple[int, int, int, float]]:
        """The edges into a node: each one's number, source, kind, and the strength of its source."""
        edges = self.order[self.first_incoming[node] : self.first_incoming[node + 1]].tolist()
        rows = (self.graph.edges[edge].tolist() for edge in edges)
        return [
            (edge, source, kind, min(float(self.graph.strength[source]), 1.0))
            for edge, (source, _, kind) in zip(edges, rows, strict=True)
        ]

    def _mz(self, step: int, probe: int) -> float:
        """The longitudinal magnetisation that the pulse of `step` excites, as a share of M₀."""
        settled = 2 * float(self.amplitudes[self.equilibrium[step]][probe].real) if step else 1.0
        return 1 + (settled - 1) * float(self.left[step][1])

    def _balanced_fid(self, span: int, lead: int, sizes: Floats) -> int | None:
        """The node of the last pulse's FID, if older states join it at its k, as in a balanced steady state.

        The FID of an uncrushed refocusing pulse is no such case: it is a weak second beside a spin echo.
        """
        nodes, places = self.survey.reaching[span], self.graph.coordinates
        joined = same_echo(places[nodes], places[lead], self.survey, True) & (sizes > 0.05 * sizes.max())
        delays = places[nodes, TAU]
        fids = np.flatnonzero(joined & ~places[nodes, :4].any(axis=1))
        if not len(fids) or np.ptp(delays[joined]) < 1e-4:
            return None
        if self.survey.refocuses(span, places[lead, TAU]) and (
            joined.sum() < 3 or sizes[fids[0]] < sizes.max() / 2
        ):
            return None
        return int(nodes[fids[0]])

    def _explains(self, chain: Chain, step: int, total: complex) -> bool:
        """Whether a pathway has the amplitude and the phase of the whole echo, `total`."""
        if abs(abs(total) - chain.amplitude) > _DOMINANT * chain.amplitude:
            return False
        return abs(total - self._value(chain.edges, step, chain.probe)[0]) <= _DOMINANT * chain.amplitude

    def _value(self, edges: tuple[int, ...], last_step: int, probe: int) -> tuple[complex, float]:
        """The complex amplitude of a chain of edges, and the product of its transitions' magnitudes."""
        first = last_step + 1 - len(edges)
        value, flips = complex(self._mz(first, probe)), 1.0
        for step, edge in enumerate(edges, first):
            kind = self.graph.edges.item(edge, 2)
            factor = self.transfers.item(self.pulse[step], probe, kind) * self.phases.item(step, kind)
            value = factor * (value.conjugate() if kind in MIRRORING else value)
            value, flips = value * (self.left[step][kind >= STAY] if step > first else 1), flips * abs(factor)
        return value, flips

    def _primary(self, end: int, last_step: int, probe: int) -> Chain:
        """Trace the most direct pathway into a node, among the transitions that feed each state noticeably.

        It is the echo of the latest excitation, refocused by every pulse if it can be: the primary echo of a
        CPMG train, or the shortest pathway of a steady state. It may be a very small part of the sum.
        """
        node, edges = end, list[int]()
        for step in range(last_step, -1, -1):
            gains, options = self.gains[self.pulse[step], probe].tolist(), []
            for edge, source, kind, strength in self.incoming(node):
                flow = min(float(self.graph.flow[edge]), gains[kind] * strength)
                if source != self.equilibrium[step]:
                    options.append((_PREFERENCE[kind], flow, edge, source))
                elif kind == TIP:  # an FID stays one where Mz passes through 0
                    options.append((-1, gains[kind] if node == end else 2 * flow, edge, -1))
            least = UNWANTED * max(option[1] for option in options)
            *_, edge, node = min((o for o in options if o[1] >= least), key=lambda o: (o[0], -o[1]))
            edges.append(edge)
            if node < 0:
                break
        value, flips = self._value(chain := tuple(reversed(edges)), last_step, probe)
        return Chain(abs(value), flips, end, probe, chain)

    def _elsewhere(self, main: Chain, last_step: int) -> Iterator[Chain]:
        """Find further pathways into the main state, at the probe where the main one explains least of it.

        That is usually the edge of a slice, where a refocusing pulse falls short of 180°.
        """
        kinds = self.graph.edges[list(main.edges), 2]
        profile = self.gains[self.pulse[last_step + 1 - len(kinds) : last_step + 1], :, kinds].prod(axis=0)
        unexplained = np.abs(self.amplitudes[main.node]) - profile * main.amplitude / profile[main.probe]
        found = self._backwards(
            main.node, last_step, int(unexplained.argmax()), UNWANTED * main.amplitude / 3
        )
        return islice(found, _MOST_LISTED)

    def _backwards(self, end: int, last_step: int, probe: int, floor: float) -> Iterator[Chain]:
        """Yield the pathways into node `end` that exceed `floor` at one probe, by a best-first search.

        A node's strength bounds every pathway through it, so finished ones leave the heap strongest first.
        That bound is loose where a state sums many weak pathways, so the search gives up after some visits.
        """
        heap = [(-1.0, 1.0, 1.0, end, last_step, tuple[int, ...]())]
        visits, depth, allowance = 0, 0, 2
        while heap and (visits := visits + 1) < _MOST_VISITS + allowance * depth:
            bound, gain, flips, node, step, edges = heapq.heappop(heap)
            if node < 0:
                yield Chain(-bound, flips, end, probe, edges)
                visits = allowance = 0
                continue
            gains, depth = self.gains[self.pulse[step], probe].tolist(), max(depth, len(edges))
            left = self.left[step]
            for edge, source, kind, strength in self.incoming(node):
                if source != self.equilibrium[step]:
                    carried = gain * gains[kind] * left[kind >= STAY]
                    size = carried * strength
                elif kind == TIP:
                    size = carried = gain * gains[kind] * abs(self._mz(step, probe))
                    source = -1
                else:
                    continue
                if size > floor:
                    heapq.heappush(
                        heap, (-size, carried, flips * gains[kind], source, step - 1, (edge, *edges))
                    )
