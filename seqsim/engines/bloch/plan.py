"""Turn a sequence into steps for the kernels, a chunk at a time. All isochromats share the steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.tensors import MULTIPLICITY, outer
from seqsim.core.units import TICK
from seqsim.engines.bloch.field import UNIFORM, Field
from seqsim.engines.bloch.flow import FlowPhase, add_flow
from seqsim.engines.bloch.lines import LineSet, line_sets
from seqsim.engines.bloch.pulses import Extremes, Nutation, off_resonance, plan_pulse, spectrum
from seqsim.engines.job import Job, ShotClock
from seqsim.engines.passband import Passbands
from seqsim.timeline import Timeline

_CHUNK_SPANS = 128
_CHUNK_SAMPLES = 2**18  # over all coils
_FAINT = 0.02
_TO_B = 4 * np.pi**2 * MULTIPLICITY
"""Turns ∫ q qᵀ dt into a b-matrix with doubled off-diagonal elements, so that b:D is a dot product."""


class FreePrecession(NamedTuple):
    """An interval without RF.

    An isochromat does not diffuse during a pulse. To make up for that, the walk of the intervals on either
    side is extended to the pulse's centre. Below, q is ∫ G dt and q̄ is its mean over the walk.

    Attributes
    ----------
    channels
        (9,) what each channel of `Field` gains.
    decay
        (7,) the duration in s, then (2π)² ∫ (q − q̄)(q − q̄)ᵀ dt in s/m² with doubled off-diagonal elements.
        That is the b-matrix of a walk whose two ends are fixed.
    stride
        √(2 · the time walked), √s. Times √D, it is the step's standard deviation.
    lever
        (3,) q at the end less q̄: the phase for each metre of the step, cycles/m.
    pause
        Whether it ends one of the longest spans with samples, which few pathways cross. Isochromats that have
        strayed are then put back.
    flow
        What flow adds for each isochromat, if it acts.
    """

    channels: Floats
    decay: Floats
    stride: float
    lever: Floats
    pause: bool
    flow: FlowPhase | None = None


class ReadoutPlan(NamedTuple):
    """The ADC samples between two pulses, with everything counted from the end of the first pulse.

    Attributes
    ----------
    lines
        The samples, in sets of lines that repeat one another.
    receiver
        (samples,) the phase factor of the ADC and of the uniform field.
    faint
        Isochromats with less transverse magnetisation than this share of M₀ are thinned out.
    flow
        What flow adds for each isochromat up to the echo, if it acts.
    """

    lines: list[LineSet]
    receiver: Complexes
    faint: float
    flow: FlowPhase | None = None


class Step(NamedTuple):
    """One span for the kernels.

    Attributes
    ----------
    readout
        Its samples, if it has any.
    precession
        The interval between its two pulses.
    nutation
        The pulse that ends it. The last span has none.
    """

    readout: ReadoutPlan | None
    precession: FreePrecession
    nutation: Nutation | None


def sample_offsets(timeline: Timeline) -> Ints:
    """Return where each span's samples start in the signal, followed by their total: (spans + 1,)."""
    return timeline.adcs.offsets[timeline.span_adcs]


class Planner:
    """Makes the Steps of a job. Chunks must be entered in rising order, since eddy currents carry over.

    Parameters
    ----------
    job
        The simulation.
    spins
        The number of isochromats. With many, readouts are planned at more cost and summed at less.

    Attributes
    ----------
    offsets
        (spans + 1,) from `sample_offsets`.
    opens, closes
        (spans,) the ticks at which each span's free precession begins and ends.
    """

    def __init__(self, job: Job, spins: int = 0) -> None:
        timeline = job.timeline
        self._job, self._spins, self._extremes = job, spins, Extremes.of(job)
        self._field: Field | None = None
        self._passbands = Passbands(job, off_resonance(job))
        self.offsets = sample_offsets(timeline)
        self._reads = np.diff(self.offsets) > 0
        events, edges = timeline.rf_events, timeline.span_edges
        starts = edges[1:-1] - np.array([rf.shape.centre for rf in events], dtype=int)
        self.opens = np.r_[0, starts + np.array([rf.shape.duration for rf in events], dtype=int)]
        self.closes = np.r_[starts, edges[-1]]
        lengths = np.diff(edges) * self._reads
        self._pauses = lengths > lengths[1:-1].max(initial=0) / 2
        self._shot_starts, self._velocity, self._angular_velocity = job.voxels.conditions.motion.draw(
            timeline, job.seed
        )
        tips = [abs(p.amplitude) * float(spectrum(p.shape).tips.max()) for p in timeline.pulses.items]
        self._faint = _FAINT * min([1.0, *filter(None, tips)])

    def chunks(self) -> list[range]:
        """Cut the spans, up to the last one with samples, into ranges of a bounded size."""
        chunks, first, end = [], 0, int(np.searchsorted(self.offsets, self.offsets[-1]))
        while first < end:
            room = self.offsets[first] + _CHUNK_SAMPLES // self._job.coils
            fits = int(np.searchsorted(self.offsets, room, side="right")) - 1
            chunks.append(range(first, min(max(fits, first + 1), first + _CHUNK_SPANS, end)))
            first = chunks[-1].stop
        return chunks

    def enter(self, spans: range) -> Field:
        """Move on to a range of spans, and return their Field."""
        edges = self._job.timeline.span_edges
        stop = self.opens[spans.stop] if spans.stop < len(self.opens) else edges[-1]
        self._field = Field(self._job, int(edges[spans.start]), int(stop), self._field)
        return self._field

    def steps(self, spans: range) -> Iterator[Step]:
        """Enter a range of spans, and yield the Step of each."""
        field = self.enter(spans)
        for span in spans:
            yield Step(
                self._readout(field, span) if self._reads[span] else None,
                self.precession(field, span, self.opens[span], self.closes[span]),
                self.nutation(field, span),
            )

    def nutation(self, field: Field, span: int) -> Nutation | None:
        """Plan the pulse that ends `span`. Return None for the last span."""
        events = self._job.timeline.rf_events
        if span == len(events):
            return None
        return plan_pulse(events[span], field.seconds(self.closes[span]), field, self._extremes)

    def precession(self, field: Field, span: int, start: int, stop: int) -> FreePrecession:
        """Plan the free precession of `span`, or a part of it, from tick `start` to tick `stop`."""
        edges, closes = self._job.timeline.span_edges, stop == self.closes[span]
        leaves = field.seconds(edges[span] if start == self.opens[span] else start)
        arrives = field.seconds(edges[span + 1] if closes else stop)
        q, first, second = field.history(leaves, np.array([field.seconds(stop), arrives]))
        ends = field.channels(np.array([field.seconds(start), field.seconds(stop)]))
        channels = ends[1:] - ends[:1]
        self._add_motion(channels, field, span, np.array([arrives]), q[1:], first[1:])
        flow = self._add_flow(channels, field, span, leaves, np.array([arrives]))
        mean = first[1] / max(arrives - leaves, TICK)
        decay = np.r_[(stop - start) * TICK, _TO_B * (second[1] - outer(mean, first[1]))]
        stride = float(np.sqrt(2 * (arrives - leaves)))
        return FreePrecession(
            channels[0], decay, stride, q[0] - mean, bool(closes and self._pauses[span]), flow
        )

    def _readout(self, field: Field, span: int) -> ReadoutPlan:
        timeline = self._job.timeline
        centre, opens = field.seconds(timeline.span_edges[span]), field.seconds(self.opens[span])
        elapsed = timeline.spans.items[timeline.spans.ids[span]].sample_times
        times = centre + elapsed
        q, first, second = field.history(centre, times)
        channels = field.channels(times) - field.channels(np.array([opens]))
        self._add_motion(channels, field, span, times, q, first)
        flow = self._add_flow(channels, field, span, centre, times)
        decay = np.c_[times - opens, _TO_B * (outer(q, elapsed[:, None] * q - 2 * first) + second)]
        adcs, band = timeline.adc_events(span), self._passbands.of(span)
        phases = np.concatenate([adc.phases() for adc in adcs])
        receiver = np.exp(1j * (phases - 2 * np.pi * channels[:, UNIFORM]))
        rows, counts = band.rows if band else np.zeros((0, 5)), [adc.count for adc in adcs]
        lines = line_sets(channels, decay, rows, counts, self._extremes, self._spins)
        return ReadoutPlan(lines, receiver, self._faint, flow)

    def _add_flow(
        self, channels: Floats, field: Field, span: int, start: float, times: Floats
    ) -> FlowPhase | None:
        if (clock := self._job.clocks.get(span)) is None:
            return None
        clock = ShotClock(*np.add(clock, field.seconds(self._job.timeline.span_edges[span])))
        return add_flow(channels, self._job.voxels.conditions.flow, field, clock, start, times)

    def _add_motion(
        self, channels: Floats, field: Field, span: int, times: Floats, q: Floats, first: Floats
    ) -> None:
        """Add the phase of rigid motion to `channels`, in place.

        The field G · (v + ω × r) t integrates to M₁ · v + (M₁ × ω) · r, with the first moment M₁ = ∫ G t dt.
        That is a uniform phase and a shift in k.
        """
        if self._job.voxels.conditions.motion:
            moment = (times - field.seconds(self._shot_starts[span]))[:, None] * q - first
            channels[:, :3] += np.cross(moment, self._angular_velocity[span])
            channels[:, UNIFORM] += moment @ self._velocity[span]
