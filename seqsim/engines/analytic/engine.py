"""The analytic engine's entry: cut a job into units of work, run them, and collect their signals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from seqsim.core.arrays import Bools, Floats, Ints
from seqsim.core.errors import warn
from seqsim.core.limits import require_memory
from seqsim.core.parallel import cores, map_units
from seqsim.core.phasors import phasors
from seqsim.core.signal import Signal
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.engines.analytic.classes import distinct_rows, kinds_of, largest_voxel
from seqsim.engines.analytic.played import play
from seqsim.engines.analytic.readout import SpanReadouts
from seqsim.engines.analytic.unit import TOLERANCE, AnalyticUnit, Species, run_unit
from seqsim.engines.job import Job
from seqsim.engines.passband import Passbands
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.steps import rf_phasors, steps_through
from seqsim.pathways.views import View, find_views
from seqsim.phantom.voxels import Voxels

_SPECIES_APART = 1e-6
"""Chemical shifts are simulated apart in bins this wide (1 ppm), so that each has a narrow frequency band."""
_MEMORY = 8.0
"""A pulse is left out if the next readout comes later than this many times a species' longest T1 or T2."""
_SAMPLES_PER_UNIT = 700_000
_MOST_BANDS = 3
"""A unit takes that many samples for each band, up to this many, since its set-up grows with them."""
_COILS_FOR_FREE = 32
"""With more coils than this, a unit takes fewer samples."""
_AMPLITUDES_PER_UNIT = 12_000_000
"""Readouts times classes of voxels."""
_CLASSES_PER_KIND = 2
"""About so many off-resonances are evaluated for each tissue and place."""
_LEAST_READOUTS = 32
"""Fewer are not worth another core, since each unit prepares its voxels anew."""
_BYTES_PER_VOXEL = 250


def simulate_analytic(job: Job, signal: Signal, views: list[View] | None = None) -> None:
    """Simulate a job with the extended phase graph (EPG), without noise.

    Parameters
    ----------
    job
        The sequence, object and scanner.
    signal
        (coils, samples) in mm³. The result is added to it.
    views
        The result of `find_views` for this sequence on the axes of the voxels' grid, if it is known.
    """
    timeline = (job := job.upright()).timeline
    views = find_views(timeline) if views is None else views
    planners = [_UnitPlanner(part) for part in job.by_flow()]
    batches = [(planner, *batch) for planner in planners for batch in planner.batches(views)]
    units = (unit for planner, view, parts in batches for unit in planner.units(view, parts))
    total = sum(len(parts) for *_, parts in batches)
    coarsest = 0.0
    for spans, signals, tolerance in map_units(run_unit, units, total, "Simulating", job.executor):
        coarsest = max(coarsest, tolerance)
        for span, samples in zip(spans.tolist(), signals, strict=True):
            events, turn = timeline.adc_events(span), np.zeros(1)
            if any(adc.phase or adc.frequency or adc.modulation for adc in events):
                turn = np.concatenate([adc.phases() for adc in events]) / (2 * np.pi)
            # The EPG's phases run in the sense of Pulseq's. Conjugating gives the convention of `job`.
            samples = samples.conj() * phasors(turn - 0.25)
            signal.add(int(timeline.adcs.offsets[timeline.span_adcs[span]]), samples)
    if coarsest > TOLERANCE:
        warn(
            f"The pathways are too many to keep those down to {TOLERANCE:g} of M₀. Kept: "
            f"down to {coarsest:g}."
        )


def _refined(job: Job, responses: list[PulseResponse]) -> Job:
    """Split voxels that are too large for one coil sensitivity, or for the samples of a slice profile."""
    largest = np.minimum(1 / (1 / job.coil_array.step @ job.axes**2).clip(1e-9), largest_voxel(responses))
    parts = np.ceil(job.voxels.size / largest - 1e-6).clip(1).astype(int)
    if (parts == 1).all():
        return job
    require_memory(
        float(len(job.voxels) * parts.prod() * _BYTES_PER_VOXEL),
        "The phantom, with voxels small enough for the coils' sensitivities and the slice profiles,",
        "Use a smaller phantom, or --engine bloch.",
    )
    return replace(job, voxels=job.voxels.split(parts), bounds=job.coil_array.bounds)


class _UnitPlanner:
    """Cuts a job into AnalyticUnits, each with only the voxels and pulses that its readouts depend on."""

    def __init__(self, job: Job) -> None:
        timeline = job.timeline
        gain, background = job.gain, job.background
        self.responses = [PulseResponse(pulse, gain, background) for pulse in timeline.pulses.items]
        self.job = job = _refined(job, self.responses)
        self.playback, self.phasors, voxels = play(job), rf_phasors(timeline), job.voxels
        self.offset = voxels.b0 + voxels.shift.astype(float) * GAMMA_BAR * timeline.field_strength
        self.readouts = SpanReadouts(self.playback, Passbands(job, self.offset))
        self.kinds = kinds_of(voxels, self.responses)[1]
        bins = (voxels.shift / _SPECIES_APART).round()
        # Unequal gains tilt a slice that is oblique to the scanner's axes.
        self.tilt = np.abs(voxels.bounds).max(axis=0) @ np.abs(gain - np.diag(gain.diagonal()))
        self.owners = np.repeat(np.arange(len(self.responses)), [len(r.lobes) for r in self.responses])
        self.species = []
        for value in np.unique(bins):
            rows = np.flatnonzero(bins == value)
            rows = rows[np.argsort(voxels.index[rows, 2], kind="stable")]
            slack = (
                float(np.abs(background) @ np.abs(voxels.centres[rows]).max(axis=0))
                if background.any()
                else 0.0
            )
            offsets = float(self.offset[rows].min()) - slack, float(self.offset[rows].max()) + slack
            supports = np.concatenate([np.zeros((0, 2, 3)), *(r.supports(offsets) for r in self.responses)])
            self.species.append((rows, voxels.index[rows, 2], offsets, supports))

    def batches(self, views: list[View]) -> list[tuple[View, list[Ints]]]:
        """Split each view's spans into parts: small enough for memory, and enough of them for the cores."""
        timeline = self.job.timeline
        samples = np.diff(timeline.adcs.offsets[timeline.span_adcs])
        batches = []
        for view in views:
            slabs = self._slabs(view)
            classes = sum(
                min(len(rows), _CLASSES_PER_KIND * len(distinct_rows([self.kinds[rows]])[0]))
                for slab in slabs
                for rows, _ in self._inside(slab)
            ) / len(slabs)
            most = _SAMPLES_PER_UNIT * min(len(slabs), _MOST_BANDS)
            count = max(
                samples[view.spans].sum() / most * max(self.job.coils / _COILS_FOR_FREE, 1),
                len(view.spans) * classes / _AMPLITUDES_PER_UNIT,
                min(cores() / len(views), len(view.spans) // _LEAST_READOUTS),
            )
            count = min(int(np.ceil(count)), len(view.spans))
            batches.append((view, np.array_split(view.spans, count)))
        return batches

    def units(self, view: View, parts: list[Ints]) -> Iterator[AnalyticUnit]:
        """Yield one unit for each part of a view's spans."""
        slabs = [[self._taken(*found) for found in self._inside(slab)] for slab in self._slabs(view)]
        for spans in parts:
            readouts = [self.readouts.of(span) for span in spans.tolist()]
            species = [[self._species(spans, *found) for found in slab] for slab in slabs]
            yield AnalyticUnit(spans, readouts, species, self.job.coil_array, self.job.axes)

    def _slabs(self, view: View) -> list[View]:
        """The parts of a view that share no voxel."""
        offsets = np.array([offsets for _, _, offsets, _ in self.species])
        gap = self.job.voxels.size[2] + 2 * self.tilt[2]
        return view.slabs(self.responses, (offsets.min(), offsets.max()), gap)

    def _taken(self, rows: Ints, felt: Bools) -> tuple[Voxels, Floats, Bools]:
        """In the order in which a readout along x goes through them, which suits the processor's cache."""
        for axis in (1, 0):
            rows = rows[np.argsort(self.job.voxels.index[rows, axis].astype(np.uint16), kind="stable")]
        return self.job.voxels.take(rows), self.offset[rows], felt

    def _species(self, spans: Ints, voxels: Voxels, offset: Floats, felt: Bools) -> Species:
        """Keep the pulses that are `felt` by these voxels, and that the readouts of `spans` remember."""
        timeline, playback, pulses = self.job.timeline, self.playback, np.arange(spans[-1])
        times = timeline.span_edges[1:-1] * TICK
        wait = times[spans[np.searchsorted(spans - 1, pulses)] - 1] - times[pulses]
        remembered = wait * min(voxels.r1.min(), voxels.r2.min()) <= _MEMORY
        kept = np.union1d(pulses[remembered & felt[timeline.pulses.ids[pulses]]], spans - 1)
        steps = steps_through(playback.evolutions, playback.ids, timeline.pulses.ids, self.phasors, kept)
        used, pulse = np.unique(steps.pulse, return_inverse=True)
        responses = [self.responses[index] for index in used]
        return Species(
            voxels, offset, responses, steps._replace(pulse=pulse), np.searchsorted(kept, spans - 1)
        )

    def _inside(self, view: View) -> Iterator[tuple[Ints, Bools]]:
        """Yield, for each species in view, its voxels' indices and a mask of the pulses that act there."""
        voxels = self.job.voxels
        for rows, layers, offsets, supports in self.species:
            box = view.box(self.responses, offsets) + np.outer([-1, 1], self.tilt)
            low, high = (box - voxels.origin) / voxels.size + np.array([[-0.5], [0.5]])
            rows = rows[np.searchsorted(layers, low[2], side="right") : np.searchsorted(layers, high[2])]
            for axis in np.flatnonzero(np.isfinite(low[:2])):
                index = voxels.index[:, axis][rows]
                rows = rows[(index > low[axis]) & (index < high[axis])]
            if len(rows):
                felt = ((supports[:, 0] < box[1]) & (supports[:, 1] > box[0])).all(axis=1)
                yield rows, np.bincount(self.owners[felt], minlength=len(self.responses)) > 0
