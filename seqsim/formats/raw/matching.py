"""Finding the sequence's ADC events among the acquisitions of a measurement."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Array, Bools, Ints
from seqsim.formats.raw.measurement import Purpose, RawMeasurement, counted
from seqsim.timeline import Timeline

_LABELS = {Purpose.NOISE: "NOISE", Purpose.RT_FEEDBACK: "NAV"}
"""Flags that mark the scanner's own acquisitions, but also the sequence's where it sets these labels."""


class AdcMatch(NamedTuple):
    """The acquisitions that hold the samples of a sequence.

    Attributes
    ----------
    heads
        Theirs, in the order played.
    skipped
        Those of the other acquisitions.
    trim
        Whether the samples that are marked to be discarded are no part of the ADC events.
    notes, doubts
        Sentences on what was done, and on what may be wrong.
    """

    heads: Array
    skipped: Array
    trim: bool
    notes: list[str]
    doubts: list[str]

    @property
    def sizes(self) -> Ints:
        """The samples that each acquisition gives, (acquisitions,)."""
        return _sizes(self.heads, self.trim)


def match_adcs(measurement: RawMeasurement, timeline: Timeline) -> AdcMatch | None:
    """Pick the acquisitions that fill the sequence's ADC events exactly, or return None if none do.

    An event may be stored in segments, but no acquisition may reach from one event into the next.
    """
    heads, order_notes = _in_order(measurement.heads)
    offsets = timeline.adcs.offsets
    for keep, trim in _selections(heads, timeline):
        sizes = _sizes(heads, trim)
        if not keep.any() or not _fills(sizes[keep], offsets):
            continue
        notes = order_notes + _notes(heads[keep], heads[~keep], trim, len(offsets) - 1)
        doubts = list(_doubts(heads, keep, sizes, timeline))
        return AdcMatch(heads[keep], heads[~keep], trim, notes, doubts)
    return None


def _sizes(heads: Array, trim: bool) -> Ints:
    return np.asarray(np.maximum(heads["samples"] - trim * heads["discard"].sum(axis=1), 0), np.int64)


def _fills(sizes: Ints, offsets: Ints) -> bool:
    return bool(sizes.sum() == offsets[-1] and np.isin(offsets[1:], np.cumsum(sizes)).all())


def _usual(heads: Array) -> Bools:
    """The acquisitions that are the sequence's, unless the count says otherwise."""
    return np.asarray(heads["purpose"] <= Purpose.PHASE_CORRECTION)


def _in_order(heads: Array) -> tuple[Array, list[str]]:
    """Sort by the scan counters, unless they repeat or the time stamps speak for the order stored."""
    usual = heads[_usual(heads)]
    if (np.diff(usual["counter"]) >= 0).all():
        return heads, []
    by_counter = usual[np.argsort(usual["counter"], kind="stable")]
    repeated = (np.diff(by_counter["counter"]) == 0).any()
    if not repeated and (_in_time(by_counter) or not _in_time(usual)):
        note = "The acquisitions are stored out of order, and were sorted by their scan counters."
        return heads[np.argsort(heads["counter"], kind="stable")], [note]
    reason = "repeat" if repeated else "contradict the time stamps"
    return heads, [f"The scan counters {reason}, so the acquisitions were taken in the order stored."]


def _in_time(heads: Array) -> bool:
    return bool((np.diff(heads["time"]) >= 0).all())


def _selections(heads: Array, timeline: Timeline) -> Iterator[tuple[Bools, bool]]:
    """Yield the acquisitions that may be the sequence's and whether to trim them, the likeliest first."""
    usual, purpose = _usual(heads), heads["purpose"]
    # Dummy scans could make up for the missing end of a scan. So they may count only if it has its end.
    ended = bool(heads["last"][-1:].any())
    open_to_doubt = [
        kind
        for kind in np.unique(purpose).tolist()
        if kind != Purpose.IMAGING
        and (kind <= Purpose.PHASE_CORRECTION or (kind != Purpose.NOISE and (ended or not usual.any())))
    ]
    trims = (True, False) if heads["discard"].any() else (False,)
    labelled = any(timeline.label(label).any() for label in _LABELS.values())
    for count in range(len(open_to_doubt) + 1):
        for kinds, trim in product(combinations(open_to_doubt, count), trims):
            keep = usual ^ np.isin(purpose, kinds)
            yield keep, trim
            for whole in (True, False) if labelled else ():
                sizes = _sizes(heads, trim)
                yield _with_labelled(heads, keep, sizes, timeline, whole=whole, backwards=True), trim


def _with_labelled(
    heads: Array, keep: Bools, sizes: Ints, timeline: Timeline, *, whole: bool, backwards: bool
) -> Bools:
    """Add the flagged acquisitions that fall on ADC events with the label for that flag.

    With `whole`, each must be a whole event. Going `backwards` prefers the later of two that fit, as is right
    for noise: the scanner takes its own before the sequence starts.
    """
    step = -1 if backwards else 1
    heads, keep, sizes = heads[::step], keep[::step].copy(), sizes[::step]
    candidates = ~keep & np.isin(heads["purpose"], list(_LABELS))
    if keep.any():
        candidates &= heads["coils"] == heads["coils"][keep][0]
    if candidates.any():
        labelled = {int(kind): timeline.label(label)[::step] != 0 for kind, label in _LABELS.items()}
        counts = np.diff(timeline.adcs.offsets)[::step]
        ends, before, added = np.cumsum(counts), np.cumsum(sizes * keep), 0
        for n in np.flatnonzero(candidates):
            event = np.searchsorted(ends, before[n] + added, side="right")
            if event == len(ends) or not labelled[int(heads["purpose"][n])][event]:
                continue
            if before[n] + added + sizes[n] <= ends[event] and (sizes[n] == counts[event] or not whole):
                keep[n] = True
                added += sizes[n]
    return keep[::step]


def _by_purpose(heads: Array) -> str:
    kinds, counts = np.unique(heads["purpose"], return_counts=True)
    return ", ".join(f"{count:,} {Purpose(kind).words}" for kind, count in zip(kinds, counts, strict=True))


def _notes(kept: Array, skipped: Array, trim: bool, events: int) -> list[str]:
    notes = []
    if len(skipped):
        notes.append(f"Acquisitions that are not the sequence's were skipped: {_by_purpose(skipped)}.")
    if marked := int(kept["discard"].sum()):
        fate = "left out" if trim else "kept, since the sequence reads them"
        notes.append(f"Samples that are marked to be discarded ({marked:,} for each coil) were {fate}.")
    if len(kept) > events:
        notes.append(f"{counted(events, 'ADC event')} came in {len(kept):,} segments, which were joined.")
    return notes


def _doubts(heads: Array, keep: Bools, sizes: Ints, timeline: Timeline) -> Iterator[str]:
    kept = heads[keep]
    event = np.searchsorted(timeline.adcs.offsets[1:], np.cumsum(sizes[keep]))
    unexplained = ~_usual(kept)
    for kind, label in _LABELS.items():
        unexplained &= (kept["purpose"] != kind) | (timeline.label(label)[event] == 0)
    if unexplained.any():
        yield (
            f"acquisitions that are flagged as the scanner's own ({_by_purpose(kept[unexplained])}) were "
            "taken as the sequence's, because only then does the count of samples agree."
        )
    feedback = heads["purpose"] == Purpose.RT_FEEDBACK
    if (keep & feedback).any() and (~keep & feedback).any():
        other = _with_labelled(heads, keep & ~feedback, sizes, timeline, whole=True, backwards=False)
        if (other != keep).any() and _fills(sizes[other], timeline.adcs.offsets):
            yield (
                "the sequence's NAV lines cannot be told from the scanner's feedback beside them. The later "
                "acquisitions were taken."
            )


def mismatch(measurement: RawMeasurement, timeline: Timeline, signature: str | None) -> str:
    """Say why a measurement does not hold a sequence's samples, starting with its place.

    `signature` is the hash of the sequence's file, if it has one.
    """
    if measurement.damage:
        return f"{measurement.place}: {measurement.damage}"
    heads, offsets = _in_order(measurement.heads)[0], timeline.adcs.offsets
    counts, expected = np.diff(offsets), int(offsets[-1])
    sizes = _sizes(heads, trim=not np.isin(heads["samples"][_usual(heads)][:1], counts).any())
    keep = _with_labelled(heads, _usual(heads), sizes, timeline, whole=True, backwards=False)
    ends, held = np.cumsum(sizes[keep]), int(sizes[keep].sum())
    besides = f" (skipped acquisitions: {_by_purpose(heads[~keep])})" if (~keep).any() else ""
    facts = (
        f"{measurement.place} holds {held:,} samples for each coil{besides}, "
        f"and the sequence reads {expected:,}."
    )
    if signature and measurement.signature and signature != measurement.signature:
        return f"{facts} {other_signature(measurement, signature)}"
    if not held:
        return f"{facts} It is not a scan of this sequence."
    signed = signature is not None and signature == measurement.signature
    crossed = np.flatnonzero(~np.isin(offsets[1:], ends) & (offsets[1:] < held))
    gaps = np.flatnonzero(np.diff(heads["counter"]) > 1)
    if len(crossed):
        n = np.searchsorted(ends, offsets[crossed[0] + 1])
        cause = (
            f"Acquisition {heads['number'][keep][n]} has {counted(int(sizes[keep][n]), 'sample')}, and does "
            f"not fit ADC event {crossed[0] + 1}, which reads {counts[crossed[0]]:,}."
        )
        cause += "" if signed else " The .seq is not the one that was played, or the samples were resampled."
    elif held > expected:
        times = held // expected if expected and held % expected == 0 else 0
        cause = (
            f"The scanner played it {times} times" if times else "The scanner added unflagged acquisitions"
        )
        cause += "." if signed else ", or the .seq is not the one that was played."
    elif 0 < len(gaps) <= len(heads) // 2:
        cause = (
            f"Acquisitions are missing: after acquisition {heads['number'][gaps[0]]} the scan counter jumps "
            f"from {heads['counter'][gaps[0]]} to {heads['counter'][gaps[0] + 1]}."
        )
    elif heads["last"][-1] and not signed:
        cause = (
            "The scan has its end, so the .seq is not the one that was played, or acquisitions were removed."
        )
    else:
        cause = f"The scan was cut short after {np.searchsorted(offsets[1:], held, 'right'):,} of "
        cause += counted(len(counts), "ADC event")
        cause += "." if signed else ", or the .seq is not the one that was played."
    return f"{facts} {cause}"


def other_signature(measurement: RawMeasurement, signature: str) -> str:
    """Return the sentence for a sequence whose hash is not the one that the scanner recorded."""
    return (
        f"The .seq is not the one that was played: its signature is {signature}, and the scanner recorded "
        f"{measurement.signature}."
    )
