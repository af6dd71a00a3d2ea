"""A span's readout in two parts: the lead from the pulse to the first sample, and the samples from there on.

The volumes of a diffusion scan differ in their leads. Their samples are alike, so they are computed together.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Floats, Ints
from seqsim.core.units import TICK
from seqsim.engines.analytic.played import Playback, PlayedSpan
from seqsim.engines.passband import Passband, Passbands
from seqsim.pathways.steps import CONCOMITANT, SPREAD, TAU, K, evolution
from seqsim.timeline import Waveform

STILL = 1e-2
"""Cycles/m. An axis along which k moves less than this needs no transform."""
_B_POINTS = 33
_MOST_LEVELS = 10


@dataclass(frozen=True)
class Alike:
    """A cache key that carries an array, and is equal for arrays that agree to some digits."""

    digest: int
    values: Floats = field(compare=False)


def _digits(values: Floats, unit: float | list[float]) -> bytes:
    """Round to multiples of `unit`. The odd offset keeps round values away from the boundaries."""
    return np.floor(values / unit + 0.123).tobytes()


@dataclass(frozen=True, eq=False)
class ReadoutSegment:
    """ADC samples of one span, in their order.

    Attributes
    ----------
    rows
        (samples, COLUMNS) the free evolution from the span's first sample to each of these.
    band
        The receiver's passband at these samples, or None if it passes the whole object.
    """

    rows: Floats
    band: Passband | None

    @cached_property
    def times(self) -> Alike:
        """The time of each sample from the segment's first, (samples,) in s."""
        times = self.rows[:, TAU] - self.rows[0, TAU]
        return Alike(hash(_digits(times, 1e-9)), times)

    @cached_property
    def trajectory(self) -> Alike:
        """The time and k of each sample from the segment's first, (samples, 4) in s and cycles/m."""
        relative = self.rows[:, :4] - self.rows[0, :4]
        return Alike(hash(_digits(relative, [1e-9, 1e-4, 1e-4, 1e-4])), relative)

    @cached_property
    def moving(self) -> Bools:
        """Whether the trajectory moves along x, y and z, (3,)."""
        return np.asarray(self.ends[1] - self.ends[0] > STILL)

    @cached_property
    def ends(self) -> Floats:
        """The least and the greatest k gained since the span's first sample, (2, 3) in cycles/m."""
        q = np.ascontiguousarray(self.rows[:, K].T)
        return np.array([q.min(axis=1), q.max(axis=1)])

    @cached_property
    def halves(self) -> tuple[ReadoutSegment, ReadoutSegment]:
        """The first and the second half of the samples."""
        first, second = np.split(np.arange(len(self.rows)), [len(self.rows) // 2])
        return self._part(first), self._part(second)

    @cached_property
    def kz_levels(self) -> list[tuple[Ints | slice, ReadoutSegment]]:
        """The samples, sorted by their kz if that takes a few values only, as under blipped CAIPI.

        In each part kz stands still, so a slice is averaged across before its voxels are summed. That is many
        times quicker. Each part comes with the indices of its samples. Other readouts stay whole.
        """
        kz = self.rows[:, K][:, 2]
        order = np.argsort(kz)
        steps = np.flatnonzero(np.diff(kz[order]) > STILL) + 1
        if 0 < len(steps) < _MOST_LEVELS:
            parts = [np.sort(part) for part in np.split(order, steps)]
            if all(np.ptp(kz[part]) <= STILL for part in parts):
                return [(part, self._part(part)) for part in parts]
        return [(slice(None), self)]

    def _part(self, samples: Ints) -> ReadoutSegment:
        band = self.band and Passband(hash((self.band.digest, samples.tobytes())), self.band.rows[samples])
        return ReadoutSegment(self.rows[samples], band)

    @cached_property
    def sparse(self) -> Floats:
        """A few evenly spaced rows, enough to follow b, which is smooth."""
        return np.asarray(self.rows[np.linspace(0, len(self.rows) - 1, _B_POINTS).round().astype(int)])

    @cached_property
    def concomitant_rate(self) -> Floats:
        """The mean slope of the four concomitant moments, (4,) in Hz/m². The rest is a small ripple."""
        gained = self.rows[-1] - self.rows[0]
        return np.asarray(gained[CONCOMITANT] / max(gained[TAU], 1e-9))


@dataclass(frozen=True, eq=False)
class ADCTrain:
    """What plays from a span's first sample to its last.

    Attributes
    ----------
    times
        (samples,) in s, rising from 0.
    gradients, fields
        As in `PlayedSpan`, from that time on.
    """

    times: Floats
    gradients: Waveform
    fields: Waveform | None

    def segment(self, band: Passband | None) -> ReadoutSegment:
        """Return all its samples, as a receiver with this passband takes them."""
        return ReadoutSegment(evolution(self.times, self.gradients, self.fields), band)


class SpanReadout(NamedTuple):
    """The samples of one span.

    Attributes
    ----------
    lead
        (COLUMNS,) the free evolution from the pulse to the first sample. SPREAD runs to the echo.
    train
        What follows. Spans in which it is equal share one object.
    band
        The receiver's passband, or None where it passes the whole object.
    """

    lead: Floats
    train: ADCTrain
    band: Passband | None


class SpanReadouts:
    """Finds the `SpanReadout` of each span of a sequence, and keeps what repeats."""

    def __init__(self, playback: Playback, passbands: Passbands) -> None:
        self._playback, self._passbands = playback, passbands
        self._parts: dict[int, tuple[Floats, ADCTrain, int]] = {}
        self._trains: dict[object, tuple[ADCTrain, int]] = {}

    def of(self, span: int) -> SpanReadout:
        """Return the readout of the span with this index."""
        if (item := int(self._playback.ids[span])) not in self._parts:
            self._parts[item] = self._split(self._playback.items[item], span)
        lead, train, example = self._parts[item]
        return SpanReadout(lead, train, self._passbands.of(span, like=example))

    def _split(self, played: PlayedSpan, span: int) -> tuple[Floats, ADCTrain, int]:
        """Return the lead, the train, and the first span that had this train."""
        windows = played.span.windows
        ends = [start * TICK + adc.offsets()[n] for n, (start, adc) in ((0, windows[0]), (-1, windows[-1]))]
        waveforms = [_between(each, *ends) if each else None for each in (played.gradients, played.fields)]
        key = (
            tuple((start - windows[0][0], adc.count, adc.dwell) for start, adc in windows),
            *(each and (_digits(each.times, 1e-11), _digits(each.values, 1e-4)) for each in waveforms),
        )
        if key not in self._trains:
            gradients, fields = waveforms
            assert gradients
            self._trains[key] = ADCTrain(played.span.sample_times - ends[0], gradients, fields), span
        lead = played.evolution(np.array(ends[:1]))[0]
        if played.flow is not None:
            lead[SPREAD] = played.evolution(np.clip([played.echo], *ends))[0, SPREAD]
        return lead, *self._trains[key]


def _between(waveform: Waveform, start: float, stop: float) -> Waveform:
    """Cut out the part from `start` to `stop`, in s, and let it start at time 0."""
    inner = (waveform.times > start) & (waveform.times <= stop)
    first, last = waveform.at(np.array([start, stop]))
    return Waveform(
        np.r_[start, waveform.times[inner], stop] - start, np.vstack([first, waveform.values[inner], last])
    )
