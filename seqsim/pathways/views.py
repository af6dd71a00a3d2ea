"""Find the slice or line from which each readout gets its signal, so that only that part is simulated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.survey import OUTSIDE, Survey, planes, survey
from seqsim.timeline import Timeline

_FLAWED_B1 = 0.85
"""The survey's factor on B1. Wrong flip angles bring out the pathways that perfect pulses would hide."""
_STRONG = 0.03
"""A slice is in view if it gives this share of the strongest slice's signal."""
_WIDER = 1.35
"""Views are joined while that makes none wider than this on any axis."""
_FAINT = 3e-3
"""Everything is in view if spins beyond the slices give this share of M₀."""


Band = tuple[int, int]
"""The number of a distinct pulse, and that of one of its lobes."""
Selectors = tuple[frozenset[Band], ...]


@dataclass(frozen=True, eq=False)
class View:
    """A group of readouts that get their signal from the same region, such as one slice.

    Attributes
    ----------
    spans
        (n,) the indices of the spans that hold them.
    selectors
        For x, y and z, the bands of pulses whose slice profiles bound the region. The set is empty for an
        axis that is seen from end to end.
    """

    spans: Ints
    selectors: Selectors

    def box(self, responses: Sequence[PulseResponse], offsets: tuple[float, float]) -> Floats:
        """Bound the region from which these readouts get signal.

        Parameters
        ----------
        responses
            One for each distinct pulse of the sequence.
        offsets
            The least and the greatest off-resonance, Hz, which shifts slices.

        Returns
        -------
        Floats
            (2, 3) the lowest and highest corner, m. Infinite on an axis without selection.
        """
        box = np.array([[-np.inf] * 3, [np.inf] * 3])
        for axis, bands in enumerate(self.selectors):
            if ends := [responses[pulse].supports(offsets)[lobe, :, axis] for pulse, lobe in bands]:
                box[:, axis] = np.min(ends), np.max(ends)
        return box

    def slabs(
        self, responses: Sequence[PulseResponse], offsets: tuple[float, float], gap: float
    ) -> list[View]:
        """Split the region where it has a gap along z of more than `gap` m, as between multiband slices.

        `responses` and `offsets` are as for `box`.
        """
        *across, along = self.selectors
        ends = {band: responses[band[0]].supports(offsets)[band[1], :, 2].tolist() for band in along}
        groups, top = list[list[Band]](), -np.inf
        for band in sorted(along, key=lambda band: (ends[band], band)):
            if not groups or ends[band][0] > top + gap:
                groups.append([])
            groups[-1].append(band)
            top = max(top, ends[band][1])
        return [View(self.spans, (*across, frozenset(group))) for group in groups] or [self]


def find_views(timeline: Timeline) -> list[View]:
    """Group the readouts of a sequence by the region that they see.

    Parameters
    ----------
    timeline
        The sequence.

    Returns
    -------
    list[View]
        Every span that follows a pulse and holds an ADC event is in exactly one View.
    """
    responses = [PulseResponse(pulse) for pulse in timeline.pulses.items]
    if not any(response.selects.sum() == 1 for response in responses):
        spans = np.flatnonzero(np.diff(timeline.span_adcs)[1:]) + 1  # no pulse bounds a region
        return [View(spans, (frozenset(),) * 3)] if len(spans) else []
    groups: dict[bytes, dict[Selectors, list[int]]] = {}
    for part in survey(timeline, _selectors, "Finding slices", b1=_FLAWED_B1, tolerance=_FAINT):
        for span, (core, selectors) in part.items():
            groups.setdefault(core, {}).setdefault(selectors, []).append(span)
    views = ([View(np.array(spans), own) for own, spans in alike.items()] for alike in groups.values())
    return [view for alike in views for view in _merged(alike, responses)]


def _merged(views: list[View], responses: Sequence[PulseResponse]) -> list[View]:
    """Join views of the same slices that differ only by a neighbour, since each one costs a set-up."""

    def size(view: View) -> Floats:
        edges = np.array(
            [np.diff(slab.box(responses, (0, 0)), axis=0)[0] for slab in view.slabs(responses, (0, 0), 0)]
        )
        return np.append(edges[0, :2], edges[:, 2].sum())

    merged: list[tuple[View, Floats]] = []
    for view in views:
        for number, (other, least) in enumerate(merged):
            pairs = zip(view.selectors, other.selectors, strict=True)
            both = View(
                np.union1d(view.spans, other.spans),
                tuple(a | b if a and b else frozenset() for a, b in pairs),
            )
            if (size(both) <= _WIDER * (least := np.minimum(least, size(view)))).all():
                merged[number] = both, least
                break
        else:
            merged.append((view, size(view)))
    return [view for view, _ in merged]


def _selectors(found: Survey) -> dict[int, tuple[bytes, Selectors]]:
    """For each read span, find a key for the places that give most of its signal, and its selectors.

    A span that no pathway reaches sees what its last pulse selects.
    """
    owners: list[dict[float, set[Band]]] = [{}, {}, {}]
    for pulse in np.unique(found.steps.pulse).tolist():
        if (response := found.responses[pulse]).selects.sum() == 1:
            axis = int(response.selects.argmax())
            for lobe, point in enumerate(planes(response)):
                probe = found.positions[np.abs(found.positions[:, axis] - point[axis]).argmin(), axis]
                owners[axis].setdefault(probe, set()).add((pulse, lobe))
    nodes = np.concatenate([np.zeros(0, int), *found.reaching.values()])
    counts = [len(reaching) for reaching in found.reaching.values()]
    sizes, reached = np.zeros((len(counts), len(found.positions)), np.float32), np.flatnonzero(counts)
    starts = (np.cumsum(counts, dtype=int) - counts)[reached]
    sizes[reached] = np.maximum.reduceat(np.abs(found.amplitudes(nodes)), starts)
    beyond = (found.positions == OUTSIDE).any(axis=1)
    lit = sizes > np.where(beyond, _FAINT, _STRONG * sizes.max(axis=1, keepdims=True))

    @cache
    def selectors(probes: bytes, last: int) -> Selectors:
        each = []
        for values, owner in zip(
            found.positions[np.frombuffer(probes, bool)].T.tolist(), owners, strict=True
        ):
            bands = [owner.get(value) for value in values] or [b for b in owner.values() if last in dict(b)]
            each.append(frozenset().union(*(b for b in bands if b)) if all(bands) else frozenset())
        return tuple(each)

    return {
        span: (
            found.positions[own > own.max() / 2].tobytes(),
            selectors(probes.tobytes(), found.timeline.pulses.ids.item(span - 1)),
        )
        for span, probes, own in zip(found.reaching, lit, sizes, strict=True)
    }
