"""Find the echoes of any sequence and the coherence pathways that form them, from the waveforms alone."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2, TICK
from seqsim.pathways.effective import PathwaySum, StatedTissue, SummedReadout, sum_pathways
from seqsim.pathways.navigators import ShotReadout, SpanLines, untagged_references
from seqsim.pathways.search import UNWANTED, Chain, Formation, PathwaySearch, same_echo, transfers
from seqsim.pathways.steps import TAU, K, b_gain, evolution
from seqsim.pathways.survey import OUTSIDE, REFERENCE_T2, Survey, survey
from seqsim.pathways.transfer import KEEP, REFOCUS, STAY
from seqsim.timeline import Timeline

__all__ = ["UNWANTED", "Echo", "Pathway", "find_echoes"]

_TYPICAL_D = 1e-9
"""The diffusivity, m²/s, that turns a difference in b into a difference in signal."""
_SLOWEST_D = 0.3e-9
"""m²/s, as across a bundle of white matter."""
_ACROSS = np.linspace(-2, 2, 161)
"""Distances from a probe at which a profile is sampled, in widths of the slice."""
_SUMMED_ACROSS = (np.arange(24) - 11.5) / 12
"""The same from a slice's centre, for the points at which an echo's pathways are summed."""
_FADED = 0.02
"""A train that ends early where T2 has left less than this share has outlived the reference tissue."""
_FLUID_T2 = 2.0
"""Seconds. The rest of such a train is found in a tissue with this T2."""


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
        Its signal over that of the echo. If that matters, both are summed across the slice.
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
        The main one comes first, and the others follow by strength.
    summed
        The weighting of the sum, if no single pathway forms the echo.
    """

    span: int
    adcs: Ints
    navigator: bool
    pathways: tuple[Pathway, ...]
    summed: PathwaySum | None = None

    @property
    def main(self) -> Pathway:
        """The pathway that stands for the echo, with its excitation, time and k.

        It is the strongest. Where many weak ones add up, it is the most direct of them, such as the primary
        echo of a CPMG train, and its amplitude and b say little of the sum.
        """
        return self.pathways[0]

    @property
    def effective(self) -> bool:
        """Whether `b` is an effective b-matrix, which holds for the tissue `summed.tissue` only."""
        return self.summed is not None

    @property
    def b(self) -> Floats:
        """The b-matrix, (6,) in s/m²: the effective one of a sum, and else that of the main pathway."""
        return self.summed.b if self.summed else self.main.b


def find_echoes(
    timeline: Timeline, all_pathways: bool = False, tissue: StatedTissue | None = None
) -> list[Echo]:
    """Find every echo of a sequence, with its time and b-matrix.

    Parameters
    ----------
    timeline
        The sequence.
    all_pathways
        Also list weaker pathways, and look for them at the edges of slices too. Otherwise each echo has only
        its main pathway.
    tissue
        For which effective b-matrices hold. By default D = 1e-3 mm²/s, T1 1 s and T2 100 ms. It does not
        change which echoes are found.

    Returns
    -------
    list[Echo]
        By span. A readout that no pathway reaches has no Echo.
    """
    labelled, stated = (timeline.label("NAV") != 0).tobytes(), tissue or StatedTissue()
    lines = cache(lambda span_id: SpanLines(timeline.spans.items[span_id]))
    leading = cache(lambda span_id: lines(span_id).leading_reference())

    def navigators_of(span: int) -> bytes:
        marked: bytes = labelled[timeline.span_adcs[span] : timeline.span_adcs[span + 1]]
        if len(marked) < 4 or 1 in marked:
            return marked
        return (b"\1" * leading(int(timeline.spans.ids[span]))).ljust(len(marked), b"\0")[: len(marked)]

    def find(t2: float, known: set[int]) -> list[Echo]:
        def echoes_of(part: Survey) -> list[Echo]:
            finder = _EchoFinder(part, all_pathways)
            echoes = finder.echoes({s: navigators_of(s) for s in part.read_spans if s not in known}, stated)
            for cyclic in (finder.search, finder):  # frees the graph now: their caches refer back to them
                vars(cyclic).clear()
            return echoes

        parts = survey(timeline, echoes_of, "Finding echoes", edges=all_pathways, t2=t2)
        return [echo for part in parts for echo in part]

    echoes = find(REFERENCE_T2, set())
    if _ends_early(timeline, echoes):
        with suppress(InputError):  # too many states in fluid
            echoes = sorted(echoes + find(_FLUID_T2, {echo.span for echo in echoes}), key=lambda e: e.span)
    return _with_untagged_navigators(timeline, echoes, lines)


def _ends_early(timeline: Timeline, echoes: list[Echo]) -> bool:
    """Whether a train of spin echoes fades away by T2 before its last readout."""
    missing = set(np.unique(timeline.adcs.span).tolist()) - {echo.span for echo in echoes}
    return any(
        echo.span + 1 in missing
        and echo.main.refocused
        and math.exp((echo.main.excitation + echo.main.stored - echo.main.echo) / REFERENCE_T2) < _FADED
        for echo in echoes
    )


def _with_untagged_navigators(
    timeline: Timeline, echoes: list[Echo], lines: Callable[[int], SpanLines]
) -> list[Echo]:
    """Mark the reference lines that have a span of their own and no NAV label."""
    numbers = [number for number, echo in enumerate(echoes) if not echo.navigator]
    if all(echoes[number].main.refocused for number in numbers):
        return echoes
    readouts = []
    for echo in (echoes[number] for number in numbers):
        main, windows = echo.main, echo.adcs - timeline.span_adcs[echo.span]
        delay = timeline.span_edges[echo.span] * TICK - main.excitation
        own = lines(int(timeline.spans.ids[echo.span]))
        readouts.append(ShotReadout(own, windows, main.excitation, delay, main.k, main.refocused))
    marked = {numbers[n] for n in untagged_references(readouts)}
    return [replace(echo, navigator=True) if n in marked else echo for n, echo in enumerate(echoes)]


@lru_cache(maxsize=64)
def _split(marked: bytes) -> list[tuple[bool, Ints, tuple[int, ...]]]:
    """A span's imaging events, then its navigators: which of the two, and their indices in two forms."""
    groups = ((kind, np.flatnonzero(np.frombuffer(marked, bool) == kind)) for kind in (False, True))
    return [(kind, windows, tuple(windows.tolist())) for kind, windows in groups if len(windows)]


class _Course(NamedTuple):
    """What the gradients make of a pathway. It is the same in each slice that plays them.

    `delay` runs from the last pulse to the echo, and `decay` is the share of the amplitude left there. The
    others are as in `Pathway`.
    """

    k: Floats
    delay: float
    decay: float
    stored: float
    refocused: bool
    b: Floats


class _EchoFinder:
    """Turns what the search finds in one Survey into Echoes."""

    def __init__(self, found: Survey, all_pathways: bool) -> None:
        self.survey, self.graph, self.all_pathways = found, found.graph, all_pathways
        self.search = PathwaySearch(found)
        self.times, self.pulse = (
            (found.timeline.span_edges[1 + found.start :] * TICK).tolist(),
            self.search.pulse,
        )
        self.extents = cache(self._profile_extent)
        self.samples = cache(self._samples)
        self.evolved = cache(self._evolved)
        self.slices = cache(self._slice)
        self.span_ids = found.timeline.spans.ids[found.start : found.read_spans[-1] + 1].tolist()
        self.courses: dict[tuple[object, ...], _Course] = {}

    def echoes(self, navigators: dict[int, bytes], tissue: StatedTissue) -> list[Echo]:
        """Find the echoes of some spans. `navigators` has a byte for each ADC event, 1 if it is such."""
        timeline, echoes = self.survey.timeline, list[Echo]()
        sums: dict[tuple[float, ...], list[tuple[int, bool, SummedReadout]]] = defaultdict(list)
        for span, marked in navigators.items():
            if not (formation := self.search.formation(span)):
                continue
            main, others = formation.main, self.search.others(span, formation) if self.all_pathways else []
            for navigator, windows, numbers in _split(marked):
                pathways = self._pathways(formation, others, span, numbers)
                later = not navigator and 0 in navigators.get(span - 1, b"")
                doubtful = self.search.prepared[main.probe] or (later and self._selective(pathways[0]))
                if doubtful or not formation.alone:
                    delay = pathways[0].echo - self.times[span - self.survey.start - 1]
                    row = self.evolved(int(timeline.spans.ids[span]), round(delay, 10))
                    readout = SummedReadout(span, self.graph.coordinates[main.node], row, formation.balanced)
                    pulses = frozenset(self.pulse[n - self.survey.start] for n, _ in pathways[0].route)
                    sums[self.slices(pulses, main.probe)].append((len(echoes), formation.alone, readout))
                echoes.append(Echo(span, timeline.span_adcs[span] + windows, navigator, pathways))
        for place, entries in sums.items():
            centre, across = np.reshape(place, (2, 3))
            points = centre + np.outer(_SUMMED_ACROSS if across.any() else [0], across)
            found = sum_pathways(self.survey, points, [entry[2] for entry in entries], tissue)
            for (number, alone, _), summed in zip(entries, found, strict=True):
                own = echoes[number].main.b
                if summed and not (alone and np.abs(summed.b - own).max() < UNWANTED * trace(own) + S_MM2):
                    echoes[number] = replace(echoes[number], summed=summed)
        return echoes

    def _selective(self, pathway: Pathway) -> bool:
        """Whether slice-selective pulses refocus it in a train, whose angle is low at the slice's edges."""
        pulses = [self.pulse[n - self.survey.start] for n, kind in pathway.route if kind == REFOCUS]
        return len(pulses) > 1 and all(self.survey.responses[pulse].planar for pulse in set(pulses))

    def _slice(self, pulses: frozenset[int], probe: int) -> tuple[float, ...]:
        """The centre of the thinnest slice of some pulses at a probe, and the vector across it, m."""
        position = self.survey.positions[probe]
        planar = [response for n in sorted(pulses) if (response := self.survey.responses[n]).planar]
        if not planar or (position == OUTSIDE).any():
            return (*position.tolist(), 0.0, 0.0, 0.0)
        thinnest = min(planar, key=lambda r: float(np.ptp(r.lobes[0]) / np.linalg.norm(r.gradient)))
        per_hz = thinnest.gradient / (thinnest.gradient @ thinnest.gradient)
        offsets = thinnest.lobes.mean(axis=1) - position @ thinnest.gradient
        centre = position + per_hz * offsets[np.abs(offsets).argmin()]
        return tuple(np.r_[centre, per_hz * np.ptp(thinnest.lobes[0])].round(6).tolist())

    def _pathways(
        self, formation: Formation, others: list[Chain], span: int, windows: tuple[int, ...]
    ) -> tuple[Pathway, ...]:
        """Turn chains into Pathways, for the ADC events of `span` whose indices within it are `windows`."""
        lead, places = formation.main, self.graph.coordinates
        main = self._pathway(lead, span, windows)

        def judged(path: Chain) -> Pathway:
            """Mark it if unwanted. One that joins the main pathway harms only if its b differs.

            It does not if the echo is made of such pathways, as in a low-angle train. One with more diffusion
            weighting than the main pathway is attenuated, even in slow tissue.
            """
            pathway, harm = self._pathway(path, span, windows), 1.0
            if same_echo(places[path.node], places[lead.node], self.survey, formation.balanced):
                harm = 0 if formation.shared else min(_TYPICAL_D * np.abs(pathway.b - main.b).max(), 1)
            harm *= math.exp(-_SLOWEST_D * max(float(trace(pathway.b - main.b)), 0))
            share = path.amplitude / formation.amplitude
            if harm * share > UNWANTED and path.probe != lead.probe:
                share *= min(self._extent(path, span) / max(self._extent(lead, span), 1e-300), 1)
            return replace(pathway, share=share, unwanted=bool(harm * share > UNWANTED))

        if not formation.alone:
            main = replace(main, share=lead.amplitude / formation.amplitude)
        return (main, *map(judged, others))

    def _extent(self, path: Chain, span: int) -> float:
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
            pulse: np.abs(transfers(responses[pulse].at(points, zeros, zeros + 1)))
            for pulse in {n for n, _ in steps}
        }
        profile = np.prod([gains[pulse][:, kind] for pulse, kind in steps], axis=0, dtype=float)
        return float(
            np.trapezoid(profile, _ACROSS) * np.linalg.norm(across) / max(profile[len(profile) // 2], 1e-300)
        )

    def _pathway(self, path: Chain, span: int, windows: tuple[int, ...]) -> Pathway:
        graph, stop = self.graph, span - self.survey.start
        first = stop - len(path.edges)
        states = [*(graph.edges.item(edge, 0) for edge in path.edges[1:]), path.node]
        kinds = [graph.edges.item(edge, 2) for edge in path.edges]
        places = graph.coordinates.take(states, axis=0).tobytes()
        key = places, windows, *kinds, *self.span_ids[first + 1 : stop + 1]
        if (course := self.courses.get(key)) is None:
            course = self.courses[key] = self._course(states, span, windows)
        return Pathway(
            tuple(step for step in enumerate(kinds, span - len(kinds)) if step[1] not in (KEEP, STAY)),
            path.amplitude * course.decay,
            path.flip_factor,
            self.survey.positions[path.probe],
            course.k.copy(),
            self.times[first],
            self.times[stop - 1] + course.delay,
            course.stored,
            course.refocused,
            course.b.copy(),
        )

    def _course(self, states: list[int], span: int, windows: tuple[int, ...]) -> _Course:
        """Follow a pathway through `states`, one node for each pulse, to its echo in `span`."""
        graph, stop = self.graph, span - self.survey.start
        span_id, start = self.span_ids[stop], graph.coordinates[states[-1]]
        rows, transverse = (
            self.survey.steps.evolution[stop - len(states) + 1 : stop],
            graph.transverse[states[:-1]],
        )
        refocused = self.survey.refocuses(span, start[TAU])
        if refocused:
            delay = -float(start[TAU])
        else:
            times, q = self.samples(span_id, windows)
            delay = float(times[((q + start[K]) ** 2).sum(axis=1).argmin()])
        evolutions = np.concatenate([rows, self.evolved(span_id, round(delay, 10))[None]])
        b = b_gain(graph.coordinates[states, K], evolutions, graph.transverse[states].astype(float))
        decay = delay / REFERENCE_T2 + rows[transverse, TAU].sum() * (1 / REFERENCE_T2 - 1 / self.survey.t2)
        stored = float(rows[~transverse, TAU].sum())
        return _Course(start[K], delay, math.exp(-decay), stored, refocused, b.sum(axis=0))

    def _samples(self, span_id: int, windows: tuple[int, ...]) -> tuple[Floats, Floats]:
        span = self.survey.timeline.spans.items[span_id]
        times = np.concatenate([span.windows[n][0] * TICK + span.windows[n][1].offsets() for n in windows])
        return times, span.gradients.moments(times).q

    def _evolved(self, span_id: int, delay: float) -> Floats:
        return np.asarray(
            evolution(np.array([delay]), self.survey.timeline.spans.items[span_id].gradients)[0]
        )
