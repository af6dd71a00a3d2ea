"""The fields that the spins feel: the sequence's gradients, changed by an imperfect scanner and by motion.

Gradient delays and eddy currents enter here. In EPI they give the Nyquist ghost and distortion.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints, compiled
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.engines.job import Job, ShotClock
from seqsim.pathways.steps import FIRST, SECOND, evolution
from seqsim.phantom.flow import Flow
from seqsim.timeline import Span, Waveform

_RAMP_PIECES = np.arange(1, 6) / 6
"""Shares of a ramp at which it is sampled for the concomitant field, which is quadratic in the gradient."""
_FLOW_POINTS = 9
"""Times in a span at which flow is sampled, besides the corners."""
_DECAY_POINTS = -4 * np.log(1 - np.arange(1, 120) / 120)
"""Time constants after a corner at which an eddy current is sampled."""


class PlayedSpan(NamedTuple):
    """One span with the fields that really act in it.

    Attributes
    ----------
    span
        The span as the sequence has it.
    gradients
        The real gradients, Hz/m.
    fields
        The four concomitant terms in Hz/m² and a uniform field in Hz. None under ideal conditions.
    flow
        The rates of the columns SHIFT and SPREAD. The first three are part of `gradients`. None without flow.
    echo
        Under flow, the time of its echo, s.
    """

    span: Span
    gradients: Waveform
    fields: Waveform | None
    flow: Waveform | None = None
    echo: float = 0.0

    def evolution(self, times: Floats) -> Floats:
        """Return the free evolution from the span's start to `times` (n,) in s, as (n, COLUMNS)."""
        rows = evolution(times, self.gradients, self.fields)
        if self.flow is None:
            return rows
        still = evolution(times, Waveform(self.flow.times, self.gradients.values - self.flow.values[:, :3]))
        rows[:, FIRST], rows[:, SECOND] = still[:, FIRST], still[:, SECOND]
        return np.hstack([rows, self.flow.areas(times)])


@dataclass(frozen=True, eq=False)
class Playback:
    """All spans of a sequence as they really play.

    Attributes
    ----------
    items
        The distinct played spans.
    ids
        (spans,) each span's index into `items`.
    evolutions
        (items, COLUMNS) the free evolution over each item.
    """

    items: list[PlayedSpan]
    ids: Ints
    evolutions: Floats


def play(job: Job) -> Playback:
    """Apply a job's imperfections, background gradient and motion to every span of its sequence.

    Equal spans still share one item, unless eddy currents from earlier spans or motion make them differ.
    """
    timeline, imperfections, conditions = job.timeline, job.imperfections, job.voxels.conditions
    spans, span_ids = timeline.spans
    shot_starts, *velocities = conditions.motion.draw(timeline, job.seed)
    motion = np.hstack(velocities)
    eddy: Floats = np.zeros(len(imperfections.eddy_currents))
    known: dict[object, tuple[int, Floats]] = {}
    items: list[PlayedSpan] = []
    ids = []
    for number, span_id in enumerate(span_ids.tolist()):
        clock = job.clocks.get(number)
        key = span_id, clock, number if conditions.motion else 0, (eddy.round(-1) + 0.0).tobytes()
        if key not in known:
            elapsed = (timeline.span_edges[number] - shot_starts[number]) * TICK
            played, after = _play_span(job, spans[span_id], eddy, motion[number], elapsed, clock)
            known[key] = len(items), after
            items.append(played)
        index, eddy = known[key]
        ids.append(index)
    evolutions = np.concatenate(
        [played.evolution(np.array([played.span.duration * TICK])) for played in items]
    )
    return Playback(items, np.array(ids, dtype=np.int32), evolutions)


def _play_span(
    job: Job, span: Span, eddy: Floats, motion: Floats, elapsed: float, clock: ShotClock | None
) -> tuple[PlayedSpan, Floats]:
    """Play one span. Also return the state of the eddy currents at its end, which `eddy` is at its start.

    That state is ∫ G′(s) exp(−(t − s) / time constant) ds in Hz/m. `motion` is v (m/s) and ω (rad/s), and
    `elapsed` is the time in s from the shot's start to the span's. Without a `clock` nothing flows.
    """
    imperfections, conditions = job.imperfections, job.voxels.conditions
    if imperfections == type(imperfections)() and conditions == type(conditions)():
        return PlayedSpan(span, span.gradients, None), eddy
    times = _sampling(job, span, clock)
    nominal = span.gradients.at(times) @ job.axes.T  # on the scanner's axes, as is all that follows
    field = np.zeros((len(times), 4))
    for axis, (gain, delay) in enumerate(zip(imperfections.gain, imperfections.delay, strict=True)):
        field[:, axis] = gain * span.gradients.at(times - delay) @ job.axes[axis]
    after = np.zeros_like(eddy)
    for n, current in enumerate(imperfections.eddy_currents):
        lag = _lag(times, nominal[:, current.source].copy(), current.time_constant, eddy[n])
        field[:, current.target] -= current.amplitude * lag
        after[n] = lag[-1]
    gradient, since = field[:, :3], (elapsed + times)[:, None]
    uniform = field[:, 3:] + since * (gradient @ motion[:3, None])
    gradient = gradient + since * np.cross(gradient, motion[3:]) + GAMMA_BAR * np.array(conditions.background)
    gx, gy, gz = nominal.T * imperfections.concomitant
    squares = np.stack([gx**2 + gy**2, gz**2, gx * gz, gy * gz], axis=1) / (
        2 * GAMMA_BAR * job.timeline.field_strength
    )
    flow = None
    if conditions.flow:
        felt, spread = _flow_fields(conditions.flow, gradient, times, clock)
        gradient, uniform = gradient + felt[:, :3], uniform + felt[:, 3:]
        flow = _same_area(times, np.hstack([felt[:, :3] @ job.axes, spread]))
    gradients, fields = (
        _same_area(times, gradient @ job.axes),
        _same_area(times, np.hstack([squares, uniform])),
    )
    return PlayedSpan(span, gradients, fields, flow, clock.echo if clock else 0.0), after


def _flow_fields(
    flow: Flow, gradient: Floats, times: Floats, clock: ShotClock | None
) -> tuple[Floats, Floats]:
    """Compute G · displacement under `gradient` (n, 3) in Hz/m, at `times` (n,) in s from the span's start.

    Return it for the flow as a gradient and a uniform field, (n, 4), and for one standard deviation of the
    spread of velocities along each axis, (n, 3) in Hz.
    """
    if clock is None:
        return np.zeros((len(times), 4)), np.zeros((len(times), 3))
    since_home = np.minimum(times, clock.stop)[:, None] - clock.home
    halfway = clock.home + since_home / 2 - clock.excitation
    felt = gradient @ np.array(flow.velocity) + halfway * (gradient @ np.array(flow.acceleration))
    return since_home * felt, since_home * flow.spread * gradient


def _same_area(times: Floats, values: Floats) -> Waveform:
    """Make a Waveform whose area is that of Simpson's rule, by moving the midpoint of each interval."""
    values[1::2] = (4 * values[1::2] - (values[:-1:2] + values[2::2]) / 2) / 3
    return Waveform(times, values)


def concomitant_shapes(points: Floats) -> Floats:
    """Evaluate the spatial terms of the concomitant (Maxwell) field (Bernstein et al. 1998).

    Parameters
    ----------
    points
        (n, 3) in m, on the scanner's axes.

    Returns
    -------
    Floats
        (n, 4) in m²: z², (x² + y²) / 4, −xz and −yz. They multiply Gx² + Gy², Gz², Gx Gz and Gy Gz, each over
        2 B₀.
    """
    x, y, z = points.T
    return np.stack([z * z, (x * x + y * y) / 4, -x * z, -y * z], axis=1)


def _sampling(job: Job, span: Span, clock: ShotClock | None) -> Floats:
    """Choose times, in s, between which every field is nearly straight, and add their midpoints."""
    imperfections, corners = job.imperfections, np.unique(span.gradients.times)
    gaps = np.diff(corners)[:, None]
    times = [np.array([0, span.duration * TICK]), *(corners + delay for delay in {0.0, *imperfections.delay})]
    if clock:
        times.append(np.linspace(0, min(clock.stop, span.duration * TICK), _FLOW_POINTS))
    if imperfections.concomitant:
        times.append((corners[:-1, None] + gaps * _RAMP_PIECES).ravel())
    for constant in {current.time_constant for current in imperfections.eddy_currents}:
        times.append((corners[:-1, None] + constant * _DECAY_POINTS)[gaps > constant * _DECAY_POINTS])
    ends = np.unique(np.concatenate(times).clip(0, span.duration * TICK).round(12))
    return np.asarray(np.interp(np.arange(2 * len(ends) - 1) / 2, np.arange(len(ends)), ends))


@compiled()
def _lag(times: Floats, gradient: Floats, constant: float, start: float) -> Floats:
    """Compute ∫ G′(s) exp(−(t − s) / constant) ds at `times`, from `start`, exactly for straight pieces."""
    lag = np.full(len(times), start)
    for n in range(1, len(times)):
        step = (times[n] - times[n - 1]) / constant
        lag[n] = lag[n - 1] * np.exp(-step) - (gradient[n] - gradient[n - 1]) * np.expm1(-step) / step
    return lag
