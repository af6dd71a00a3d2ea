"""Find the echoes of any sequence and the coherence pathways that form them, from the waveforms alone."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.tensors import trace
from seqsim.core.units import TICK
from seqsim.pathways.steps import TAU, K, b_gain, evolution
from seqsim.pathways.survey import OUTSIDE, REFERENCE_T1, REFERENCE_T2, Survey, survey
from seqsim.pathways.transfer import KEEP, STAY, TIP
from seqsim.timeline import Timeline

UNWANTED = 0.01
"""A second pathway is unwanted if it has more than this share of the main one's amplitude."""

_LISTED = 1e-3
"""Pathways below this share of the main one's amplitude are not listed."""
_MOST_LISTED = 8
_MOST_VISITS = 150
"""Nodes that the search for weaker pathways may visit for each one."""
_TYPICAL_D = 1e-9
"""The diffusivity, m²/s, that turns a difference in b into a difference in signal."""
_SLOWEST_D = 0.3e-9
"""m²/s, as across a bundle of white matter."""
_ACROSS = np.linspace(-2, 2, 161)
"""Distances from a probe at which a profile is sampled, in widths of the slice."""
_SAME_ECHO = np.array([1e-4, 1, 1, 1])
"""Pathways within these, in τ (s) and k (cycles/m), form one echo together."""


@dataclass(frozen=True, eq=False)
class Pathway:
    """One coherence pathway, from an excitation to a readout.

    Attributes
    ----------
    route
        (pulse number, kind of transition) for each pulse that changes it, from its excitation on. `transfer`
        lists the kinds.
    amplitude
        At its echo, as a share of M₀, in the reference tissue of `survey`.
    flip_factor
        The product of its RF transitions' magnitudes: its amplitude without relaxation.
    position
        (3,) the probe position at which these two hold, m.
    k
        (3,) right after the last pulse, cycles/m.
    excitation, echo
        The times of its first pulse's centre and of its echo, s from the sequence's start.
    stored
        The time spent along z, s: the mixing time of STEAM.
    refocused
        Whether off-resonance rephases before the next pulse. If so, `echo` is that instant. If not, it is the
        time of the sample nearest k = 0.
    b
        (6,) the b-matrix up to the echo, s/m².
    share
        Its signal over that of the main pathway. If that matters, both are summed across the slice.
    unwanted
        Whether it disturbs the main pathway's signal by more than `UNWANTED`.
    """

    route: tuple[tuple[int, int], ...]
    amplitude: float
    flip_factor: float
    position: Floats
    k: Floats
    excitation: float
    echo: float
    stored: float
    refocused: bool
    b: Floats
    unwanted: bool = False
    share: float = 1.0

    @property
    def kind(self) -> str:
        """The pathway's type: "FID", "spin echo" or "stimulated echo"."""
        if len(self.route) == 1:
            return "FID"
        return "stimulated echo" if self.stored else "spin echo"


@dataclass(frozen=True, eq=False)
class Echo:
    """The ADC events between two RF pulses, with the pathways that give their signal.

    A whole EPI train is one Echo. Navigators, such as those for the Nyquist ghost, form an Echo of their own.

    Attributes
    ----------
    span
        The index of the span that holds it.
    adcs
        (n,) the indices of its events in `Timeline.adcs`.
    navigator
        Whether these events are navigators.
    pathways
        The strongest comes first.
    """

    span: int
    adcs: Ints
    navigator: bool
    pathways: tuple[Pathway, ...]

    @property
    def main(self) -> Pathway:
        """The strongest pathway."""
        return self.pathways[0]

    @property
    def b(self) -> Floats:
        """The main pathway's b-matrix, (6,) in s/m²."""
        return self.main.b


class _Path(NamedTuple):
    """A chain of graph edges from an excitation to `node`, with its size at one probe."""

    amplitude: float
    flip_factor: float
    node: int
    probe: int
    edges: tuple[int, ...]


def find_echoes(timeline: Timeline, all_pathways: bool = False) -> list[Echo]:
    """Find every echo of a sequence, with its time and b-matrix.

    Parameters
    ----------
    timeline
        The sequence.
    all_pathways
        Also list weaker pathways, and look for them at the edges of slices too. Otherwise each echo has only
        its main pathway.

    Returns
    -------
    list[Echo]
        By span. A readout that no pathway reaches has no Echo.
    """
    labelled = timeline.label("NAV") != 0

    def echoes_of(part: Survey) -> list[Echo]:
        finder, echoes = _EchoFinder(part), []
        for span in part.read_spans:
            paths = finder.strongest(span, _MOST_LISTED if all_pathways else 1)
            adcs = np.arange(timeline.span_adcs[span], timeline.span_adcs[span + 1])
            for navigator in (False, True):
                if paths and len(mine := adcs[labelled[adcs] == navigator]):
                    echoes.append(Echo(span, mine, navigator, finder.pathways(paths, span, mine - adcs[0])))
        vars(finder).clear()  # frees the graph now: the finder's caches refer back to it, in a cycle
        return echoes

    parts = survey(timeline, echoes_of, "Finding echoes", edges=all_pathways)
    return _with_untagged_navigators([echo for part in parts for echo in part])


def _with_untagged_navigators(echoes: list[Echo]) -> list[Echo]:
    """Mark navigators without a NAV label: a few FID readouts whose excitation also gives an echo train."""
    weighted = {e.main.excitation for e in echoes if e.main.refocused and len(e.adcs) > 1 and not e.navigator}
    return [
        replace(e, navigator=True)
        if not e.main.refocused and len(e.adcs) < 8 and e.main.excitation in weighted
        else e
        for e in echoes
    ]


def _gains(rotation: Complexes) -> Floats:
    """(..., kinds): the share that a pulse with α and β, (2, ...), passes in each way of `transfer`."""
    alpha, beta = np.abs(rotation)
    mixed = alpha * beta
    return np.stack([alpha**2, beta**2, mixed, mixed, np.abs(alpha**2 - beta**2), 2 * mixed, 2 * mixed], -1)


class _EchoFinder:
    """Searches the EPG backwards from a readout, strongest first, for the excitation of each pathway."""

    def __init__(self, found: Survey) -> None:
        self.survey, self.graph = found, found.graph
        graph, timeline = self.graph, found.timeline
        nodes = np.unique(np.concatenate([graph.first_node[1:-1], *found.reaching.values()]))
        self.amplitudes = dict(zip(nodes.tolist(), found.amplitudes(nodes), strict=True))
        self.incoming = np.argsort(graph.edges[:, 1], kind="stable")
        self.first_incoming = np.searchsorted(
            graph.edges[self.incoming, 1], np.arange(len(graph.strength) + 1)
        )
        self.times = (timeline.span_edges[1 + found.start :] * TICK).tolist()
        self.durations, self.pulse = found.steps.evolution[:, TAU].tolist(), found.steps.pulse.tolist()
        self.gains = _gains(found.spins.rotations[:, :, 0].swapaxes(0, 1))
        self.extents = cache(self._profile_extent)
        self.samples = cache(self._samples)
        self.evolved = cache(self._evolved)

    def strongest(self, span: int, most: int) -> list[_Path]:
        """Return up to `most` paths that reach the readout of `span`, strongest first."""
        states = [(np.abs(self.amplitudes[node]), node) for node in self.survey.reaching[span].tolist()]
        stop = span - self.survey.start
        paths: list[_Path] = []
        for sizes, node in sorted(states, key=lambda state: -state[0].max())[:_MOST_LISTED]:
            floor = paths[0].amplitude * (_LISTED if most > 1 else 1) if paths else 0.0
            if sizes.max() > floor:
                found = self._backwards(
                    node, stop - 1, int(sizes.argmax()), max(floor, sizes.max() * _LISTED)
                )
                paths += islice(found, most)
                paths.sort(key=lambda path: -path.amplitude)
        if most > 1 and paths:
            paths += self._elsewhere(paths, stop)
        return sorted(paths, key=lambda path: -path.amplitude)[:most]

    def _elsewhere(self, paths: list[_Path], stop: int) -> list[_Path]:
        """Find further paths into the main state, at the probe where the main path explains least of it.

        That is usually the edge of a slice, where a refocusing pulse falls short of 180°.
        """
        main = paths[0]
        kinds = self.graph.edges[list(main.edges), 2]
        profile = self.gains[self.pulse[stop - len(kinds) : stop], :, kinds].prod(axis=0)
        unexplained = np.abs(self.amplitudes[main.node]) - profile * main.amplitude / profile[main.probe]
        found = self._backwards(main.node, stop - 1, int(unexplained.argmax()), UNWANTED * main.amplitude / 3)
        known = {path.edges for path in paths}
        return [path for path in islice(found, _MOST_LISTED) if path.edges not in known]

    def _backwards(self, end: int, last_step: int, probe: int, floor: float) -> Iterator[_Path]:
        """Yield the paths into node `end` that exceed `floor` at one probe, by a best-first search.

        A node's strength bounds every path through it, so finished paths leave the heap strongest first.
        """
        graph = self.graph
        heap = [(-1.0, 1.0, 1.0, end, last_step, tuple[int, ...]())]
        visits = -math.inf
        while heap and (visits := visits + 1) < _MOST_VISITS:
            bound, gain, flips, node, step, edges = heapq.heappop(heap)
            if node < 0:
                yield _Path(-bound, flips, end, probe, edges)
                visits = 0
                continue
            gains = self.gains[self.pulse[step], probe].tolist()
            for edge in self.incoming[self.first_incoming[node] : self.first_incoming[node + 1]].tolist():
                source, _, kind = graph.edges[edge].tolist()
                left = math.exp(-self.durations[step] / (REFERENCE_T2 if kind < STAY else REFERENCE_T1))
                if source != graph.first_node[step]:
                    carried = gain * gains[kind] * left
                    size = carried * min(float(graph.strength[source]), 1.0)
                elif kind == TIP:
                    settled = 2 * float(self.amplitudes[source][probe].real) if source else 1.0
                    size = carried = gain * gains[kind] * abs(1 + (settled - 1) * left)
                    source = -1
                else:
                    continue
                if size > floor:
                    heapq.heappush(
                        heap, (-size, carried, flips * gains[kind], source, step - 1, (edge, *edges))
                    )

    def pathways(self, paths: list[_Path], span: int, windows: Ints) -> tuple[Pathway, ...]:
        """Turn paths into Pathways, for the ADC events of `span` whose indices within it are `windows`."""
        main, *others = (self._pathway(path, span, tuple(windows.tolist())) for path in paths)

        def judged(pathway: Pathway, path: _Path) -> Pathway:
            """Mark it if unwanted. One that joins the main echo, as in CPMG, harms only if its b differs.

            One with more diffusion weighting than the main pathway is attenuated, even in slow tissue.
            """
            apart = np.abs(self.graph.coordinates[path.node] - self.graph.coordinates[paths[0].node])[:4]
            harm = 1 if (apart > _SAME_ECHO).any() else min(_TYPICAL_D * np.abs(pathway.b - main.b).max(), 1)
            harm *= math.exp(-_SLOWEST_D * max(float(trace(pathway.b - main.b)), 0))
            share = path.amplitude / paths[0].amplitude
            if harm * share > UNWANTED and path.probe != paths[0].probe:
                share *= min(self._extent(path, span) / self._extent(paths[0], span), 1)
            return replace(pathway, share=share, unwanted=bool(harm * share > UNWANTED))

        return (main, *map(judged, others, paths[1:]))

    def _extent(self, path: _Path, span: int) -> float:
        """The integral of a path's profile across the slice, over its value at its probe, in m.

        One that lives at a slice's edge alone has less than the echo. Phases are left out, which errs high.
        """
        stop = span - self.survey.start
        pulses, kinds = (
            self.pulse[stop - len(path.edges) : stop],
            self.graph.edges[list(path.edges), 2].tolist(),
        )
        return self.extents(tuple(zip(pulses, kinds, strict=True)), path.probe)

    def _profile_extent(self, steps: tuple[tuple[int, int], ...], probe: int) -> float:
        """The same, for (pulse, what it does) in each step. The slice is that of the last planar pulse."""
        responses, position = self.survey.responses, self.survey.positions[probe]
        last = next((responses[pulse] for pulse, _ in reversed(steps) if responses[pulse].planar), None)
        if last is None or (position == OUTSIDE).any():
            return math.inf if last else 1.0
        across = last.gradient * np.ptp(last.lobes[0]) / (last.gradient @ last.gradient)
        points, zeros = position + np.outer(_ACROSS, across), np.zeros(len(_ACROSS))
        gains = {
            pulse: _gains(responses[pulse].at(points, zeros, zeros + 1)) for pulse in {n for n, _ in steps}
        }
        profile = np.prod([gains[pulse][:, kind] for pulse, kind in steps], axis=0, dtype=float)
        return float(
            np.trapezoid(profile, _ACROSS) * np.linalg.norm(across) / max(profile[len(profile) // 2], 1e-30)
        )

    def _pathway(self, path: _Path, span: int, windows: tuple[int, ...]) -> Pathway:
        graph, span_id = self.graph, int(self.survey.timeline.spans.ids[span])
        stop = span - self.survey.start
        first = stop - len(path.edges)
        sources, _, kinds = graph.edges[list(path.edges)].T
        rows, transverse = self.survey.steps.evolution[first + 1 : stop], graph.transverse[sources[1:]]
        start = graph.coordinates[path.node].copy()  # a view would keep the whole graph alive
        refocused = bool(0 < -start[TAU] <= self.times[stop] - self.times[stop - 1])
        if refocused:
            delay = -float(start[TAU])
        else:
            times, q = self.samples(span_id, windows)
            delay = float(times[((q + start[K]) ** 2).sum(axis=1).argmin()])
        b = b_gain(graph.coordinates[sources[1:], K], rows, transverse.astype(float)).sum(axis=0)
        return Pathway(
            tuple(
                step for step in enumerate(kinds.tolist(), span - len(kinds)) if step[1] not in (KEEP, STAY)
            ),
            path.amplitude * math.exp(-delay / REFERENCE_T2),
            path.flip_factor,
            self.survey.positions[path.probe],
            start[K],
            self.times[first],
            self.times[stop - 1] + delay,
            float(rows[~transverse, TAU].sum()),
            refocused,
            b + b_gain(start[K], self.evolved(span_id, round(delay, 10))),
        )

    def _samples(self, span_id: int, windows: tuple[int, ...]) -> tuple[Floats, Floats]:
        span = self.survey.timeline.spans.items[span_id]
        times = np.concatenate([span.windows[n][0] * TICK + span.windows[n][1].offsets() for n in windows])
        return times, span.gradients.moments(times).q

    def _evolved(self, span_id: int, delay: float) -> Floats:
        return np.asarray(
            evolution(np.array([delay]), self.survey.timeline.spans.items[span_id].gradients)[0]
        )
