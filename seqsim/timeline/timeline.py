"""The Timeline: a sequence as its distinct blocks and the order in which they play.

It also gives the sequence cut at the centres of its RF pulses, which is how the engines see it. The part
between two centres is a *span*. Times are whole ticks of 1 ns unless a unit is given.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.limits import MAX_ADC_SAMPLES, require_within
from seqsim.core.units import TICK
from seqsim.timeline.events import ADC, RF, Block, Label, RFShape
from seqsim.timeline.waveform import Waveform


class Distinct[Item](NamedTuple):
    """A long list with few different items, each stored once: element n is `items[ids[n]]`.

    Attributes
    ----------
    items
        The different items, in the order of their first use.
    ids
        (n,) the index into `items` of each element.
    """

    items: list[Item]
    ids: Ints


def distinct[Item](keys: Iterable[Hashable], make: Callable[[int], Item]) -> Distinct[Item]:
    """Build a `Distinct` from one key for each element.

    Parameters
    ----------
    keys
        Elements with equal keys share an item.
    make
        Makes an item from the position of the first element with its key.

    Returns
    -------
    Distinct[Item]
        The items, and the item of each element.
    """
    seen: dict[Hashable, int] = {}
    items: list[Item] = []
    ids = []
    for position, key in enumerate(keys):
        if key not in seen:
            seen[key] = len(items)
            items.append(make(position))
        ids.append(seen[key])
    return Distinct(items, np.array(ids, dtype=np.int32))


@dataclass(frozen=True, eq=False)
class Pulse:
    """An RF pulse with the gradients that play during it. Events that differ only in phase share one.

    Attributes
    ----------
    shape
        The envelope.
    amplitude
        The factor on the envelope, γB₁/2π in Hz.
    frequency
        The carrier's offset, Hz.
    gradients
        The gradients of its block, Hz/m, with time 0 at the start of the envelope.
    """

    shape: RFShape
    amplitude: float
    frequency: float
    gradients: Waveform


@dataclass(frozen=True, eq=False)
class Span:
    """The gradients and ADC events from the centre of one RF pulse to the centre of the next.

    Attributes
    ----------
    duration
        In ticks.
    gradients
        In Hz/m, with time 0 at the span's start. It covers the blocks of both pulses whole, so it reaches
        beyond their centres.
    windows
        For each ADC event, the tick from the span's start at which it opens, and the event without its
        frequency, phase and modulation. `Timeline.adc_events` has those.
    """

    duration: int
    gradients: Waveform
    windows: tuple[tuple[int, ADC], ...]

    @cached_property
    def sample_times(self) -> Floats:
        """The time of each ADC sample, (samples,) in s from the span's start."""
        offsets = cache(ADC.offsets)
        return np.concatenate([np.zeros(0), *(start * TICK + offsets(adc) for start, adc in self.windows)])

    def trajectory(self) -> Floats:
        """Return the k gained from the span's start to each ADC sample, (samples, 3) in cycles/m."""
        return self.gradients.areas(self.sample_times)


class ADCTable(NamedTuple):
    """Where each ADC event lies in the sequence and in the signal, in the order played.

    Attributes
    ----------
    position
        (events,) the index of its block in `Timeline.order`.
    span
        (events,) the span in which it opens.
    offsets
        (events + 1,): event n holds the samples from `offsets[n]` up to `offsets[n + 1]`.
    """

    position: Ints
    span: Ints
    offsets: Ints


@dataclass(frozen=True, eq=False)
class Timeline:
    """A pulse sequence, immutable, with each distinct block stored once.

    Span n ends at the centre of pulse n. So span 0 precedes the first pulse, and the last span runs from the
    last pulse to the end.

    Attributes
    ----------
    blocks
        The distinct blocks.
    order
        (played blocks,) indices into `blocks`. A block's *position* is its index in this array.
    field_strength
        B₀, T.
    definitions
        Pulseq's [DEFINITIONS], as text.
    version
        The version of the Pulseq format.
    """

    blocks: tuple[Block, ...]
    order: Ints
    field_strength: float = 3.0
    definitions: Mapping[str, str] = field(default_factory=dict)
    version: str = "1.5.0"

    def per_block(self, value: Callable[[Block], Any], dtype: type = np.int64) -> Any:
        """Evaluate a function of a block for the whole sequence, calling it once for each distinct block.

        Parameters
        ----------
        value
            Gives a number or a fixed-length sequence of numbers.
        dtype
            The type of the result's elements.

        Returns
        -------
        Array
            (played blocks, ...) in the order played.
        """
        return np.array([value(block) for block in self.blocks], dtype=dtype)[self.order]

    def played(self, start: int, stop: int) -> list[Block]:
        """Return the blocks at the positions from `start` up to `stop`."""
        return [self.blocks[index] for index in self.order[start:stop].tolist()]

    @cached_property
    def starts(self) -> Ints:
        """The tick at which each played block starts, and then the sequence's end: (played blocks + 1,)."""
        return np.concatenate([[0], np.cumsum(self.per_block(lambda block: block.duration))])

    @property
    def duration(self) -> float:
        """The length of the sequence, s."""
        return float(self.starts[-1] * TICK)

    @cached_property
    def pulse_positions(self) -> Ints:
        """The positions of the blocks that hold an RF pulse, (pulses,)."""
        return np.flatnonzero(self.per_block(lambda block: block.rf is not None, bool))

    @cached_property
    def rf_events(self) -> list[RF]:
        """Every RF event, in the order played."""
        blocks = (self.blocks[index] for index in self.order[self.pulse_positions].tolist())
        return [block.rf for block in blocks if block.rf]

    @cached_property
    def span_edges(self) -> Ints:
        """The ticks that bound the spans, (pulses + 2,): 0, each RF centre, and the sequence's end."""
        centres = self.starts[self.pulse_positions] + np.array(
            [rf.centre for rf in self.rf_events], dtype=int
        )
        return np.concatenate([[0], centres, self.starts[-1:]])

    @cached_property
    def pulses(self) -> Distinct[Pulse]:
        """The distinct RF pulses, and which of them each RF event plays."""
        blocks = [self.blocks[index] for index in self.order[self.pulse_positions].tolist()]
        events = self.rf_events

        def make(n: int) -> Pulse:
            rf = events[n]
            return Pulse(rf.shape, rf.amplitude, rf.frequency, Waveform.of([blocks[n]], rf.delay))

        keys = (
            (rf.shape, rf.amplitude, rf.frequency, rf.delay, *_gradients_under(rf, block))
            for rf, block in zip(events, blocks, strict=True)
        )
        return distinct(keys, make)

    @cached_property
    def adcs(self) -> ADCTable:
        """The table of all ADC events."""
        counts = self.per_block(lambda block: block.adc.count if block.adc else 0)
        position = np.flatnonzero(counts)
        opens = self.starts[position] + self.per_block(lambda b: b.adc.delay if b.adc else 0)[position]
        span = np.searchsorted(self.span_edges[1:-1], opens, side="right")
        return ADCTable(position, span, np.concatenate([[0], np.cumsum(counts[position])]))

    @cached_property
    def span_adcs(self) -> Ints:
        """(spans + 1,): span n holds the ADC events from `span_adcs[n]` up to `span_adcs[n + 1]`."""
        return np.searchsorted(self.adcs.span, np.arange(len(self.span_edges)))

    def adc_events(self, span: int) -> list[ADC]:
        """Return the ADC events of the span with this index, with their frequencies and phases."""
        positions = self.adcs.position[self.span_adcs[span] : self.span_adcs[span + 1]]
        return [adc for index in self.order[positions].tolist() if (adc := self.blocks[index].adc)]

    @cached_property
    def structure(self) -> Distinct[Block]:
        """The played blocks, with those of equal duration, gradients, RF centre and ADC timing merged."""
        keys = (
            (b.duration, b.gradients, b.rf and b.rf.centre, b.adc and (b.adc.count, b.adc.dwell, b.adc.delay))
            for b in self.blocks
        )
        items, ids = distinct(keys, self.blocks.__getitem__)
        return Distinct(items, ids[self.order])

    @cached_property
    def spans(self) -> Distinct[Span]:
        """The distinct spans, and which of them plays in each place. RF and ADC phases do not count."""
        first = [0, *self.pulse_positions.tolist()]
        stop = [*(self.pulse_positions + 1).tolist(), len(self.order)]
        edges, ids, bare = self.span_edges, self.structure.ids, cache(ADC)

        def make(n: int) -> Span:
            positions = self.adcs.position[self.span_adcs[n] : self.span_adcs[n + 1]]
            starts = (self.starts[positions] - edges[n]).tolist()
            windows = tuple(
                (start + adc.delay, bare(adc.count, adc.dwell, adc.delay))
                for start, adc in zip(starts, self.adc_events(n), strict=True)
            )
            samples = sum(adc.count for _, adc in windows)
            require_within(
                samples, MAX_ADC_SAMPLES, f"Block {first[n] + 1}: samples before the next RF pulse"
            )
            gradients = Waveform.of(self.played(first[n], stop[n]), int(edges[n] - self.starts[first[n]]))
            return Span(int(edges[n + 1] - edges[n]), gradients, windows)

        last = len(first) - 1
        return distinct(
            ((n == 0, n == last, ids[first[n] : stop[n]].tobytes()) for n in range(last + 1)), make
        )

    @cached_property
    def _labels(self) -> Distinct[tuple[Label, ...]]:
        """The labels of the played blocks."""
        items, ids = distinct((block.labels for block in self.blocks), lambda n: self.blocks[n].labels)
        return Distinct(items, ids[self.order])

    def label(self, name: str) -> Ints:
        """Evaluate a Pulseq label at each ADC event. Within a block, setting comes before incrementing.

        Parameters
        ----------
        name
            Such as "LIN", "SLC" or "NAV".

        Returns
        -------
        Ints
            (ADC events,). A label is 0 until it is set.
        """
        sets, ids = self._labels
        mine = [[label for label in labels if label.name == name] for labels in sets]
        if not any(mine):
            return np.zeros(len(self.adcs.position), dtype=int)
        is_set = np.array([any(not label.increment for label in labels) for labels in mine])[ids]
        value = np.array([sum(label.value for label in labels) for labels in mine])[ids]
        total = np.cumsum(value)
        last_set = np.maximum.accumulate(np.where(is_set, np.arange(len(value)), 0))
        return np.asarray((total - (total - value)[last_set])[self.adcs.position])

    def numbers(self, definition: str) -> Floats | None:
        """Read a Pulseq definition as numbers.

        Parameters
        ----------
        definition
            Its key, such as "FOV", in any letter case.

        Returns
        -------
        Floats | None
            (n,) in the file's unit, or None if it is absent or is not all finite numbers.
        """
        for key, text in self.definitions.items():
            if key.lower() == definition.lower():
                try:
                    values = np.array(text.split(), dtype=float)
                except ValueError:
                    return None
                return values if len(values) and np.isfinite(values).all() else None
        return None


def _gradients_under(rf: RF, block: Block) -> Iterable[Hashable]:
    """For each axis, the block's gradient if it overlaps the pulse in time, or else None."""
    return (g if g and g.delay < rf.end and g.end > rf.delay else None for g in block.gradients)
