"""The k-space trajectory of each echo, cut into straight lines or curved arms."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Floats, Ints
from seqsim.core.units import TICK
from seqsim.pathways import Echo
from seqsim.timeline import Timeline

SAME_K = 0.4
"""Cycles/m. Places in k-space that are this close count as one. It is a tenth of a usual step."""
_STILL = 2.0
"""Cycles/m. An ADC event over which k moves less has no readout gradient."""
_WHOLE_SWEEP = 0.6
"""A sweep that covers less of its event's kx is a prephaser or a rewinder."""
_MIDDLE = 0.8
"""The share of a line's kx that must be straight. Blips may play during the rest."""


class Lines(NamedTuple):
    """Readouts that follow one RF pulse. Each is an ADC event, or a part of one. k is in cycles/m.

    Attributes
    ----------
    event
        (lines,): the index of each one's ADC event.
    first_sample
        (lines,): where each starts in the raw signal.
    trajectory
        (lines,): each one's index into `trajectories`.
    trajectories
        The distinct trajectories: kx as (samples,) for straight lines, and (samples, 3) for arms.
    ky, kz
        (lines,). For an arm, at its sample nearest the centre of k-space.
    times
        (lines,): the seconds from the last pulse to each one's middle.
    dwell
        (lines,) in s.
    """

    event: Ints
    first_sample: Ints
    trajectory: Ints
    trajectories: list[Floats]
    ky: Floats
    kz: Floats
    times: Floats
    dwell: Floats

    def take(self, chosen: Ints | Bools | slice) -> Lines:
        """Return some of the lines."""
        event, first, trajectory, _, ky, kz, times, dwell = (
            values[chosen] if isinstance(values, np.ndarray) else values for values in self
        )
        return Lines(event, first, trajectory, self.trajectories, ky, kz, times, dwell)  # type: ignore[arg-type]

    @property
    def size(self) -> int:
        """The number of lines."""
        return len(self.event)

    @property
    def polarity(self) -> Floats:
        """(lines,): the sign of each straight line's readout gradient."""
        return np.asarray(np.sign([kx[-1] - kx[0] for kx in self.trajectories])[self.trajectory])

    def k(self, line: int) -> Floats:
        """Return one line's trajectory, as it is in `trajectories`."""
        return self.trajectories[int(self.trajectory[line])]

    def sample_times(self, line: int) -> Floats:
        """Return the seconds from the last pulse to each sample of one line."""
        count = len(self.k(line))
        return np.asarray(self.times[line] + (np.arange(count) - (count - 1) / 2) * self.dwell[line])

    def centre_time(self, line: int) -> float:
        """Return the seconds from the last pulse at which one line comes nearest to the centre of k-space."""
        k, times = self.k(line), self.sample_times(line)
        if k.ndim == 2:
            return float(times[np.linalg.norm(k[:, :2], axis=1).argmin()])
        return float(np.interp(0, k * np.sign(k[-1] - k[0]), times))


class _Piece(NamedTuple):
    """Part of an echo's ADC event `number`, from sample `start` on."""

    number: int
    start: int
    k: Floats
    ky: float
    kz: float


Trajectory = Callable[[], list[Floats]]
"""Computes k of an echo's ADC events, each (samples, 3) on the gradient axes. Those of a whole scan would
take several times the memory of its images."""

_Key = tuple[int, tuple[int, ...], tuple[float, ...]]
"""A span's id, the indices within it of some ADC events, and k at its start."""


class Tracer:
    """Computes trajectories, once for all echoes that share one.

    Equal trajectories are returned as one array object, so that what is made from them can be cached by
    identity.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._shared: dict[bytes, Floats] = {}
        self._events = lru_cache(4)(self._trace)
        self._cut: dict[tuple[_Key, bool], tuple[Lines, bool]] = {}

    def distinct(self, echoes: list[Echo]) -> list[Trajectory]:
        """Return the distinct trajectories of some echoes."""
        return [partial(self._events, key) for key in dict.fromkeys(map(self._key, echoes))]

    def lines(self, echo: Echo, axes: Floats, curved: bool) -> tuple[Lines, bool]:
        """Cut an echo's ADC events into lines along the first of `axes`, or take each as an arm if `curved`.

        Events without a readout gradient are left out. So are those that are not straight lines through
        kx = 0, and then the second result is false.
        """
        key = self._key(echo)
        if (key, curved) not in self._cut:
            self._cut[key, curved] = self._lines(key, axes, curved)
        lines, straight = self._cut[key, curved]
        events = echo.adcs[lines.event]
        first = self._timeline.adcs.offsets[events] + lines.first_sample
        return lines._replace(event=events, first_sample=first), straight

    def _key(self, echo: Echo) -> _Key:
        windows = tuple((echo.adcs - self._timeline.span_adcs[echo.span]).tolist())
        return int(self._timeline.spans.ids[echo.span]), windows, tuple(echo.main.k.round(2).tolist())

    def _trace(self, key: _Key) -> list[Floats]:
        span = self._timeline.spans.items[key[0]]
        k = span.trajectory() + key[2]
        events = np.split(k, np.cumsum([adc.count for _, adc in span.windows]))
        return [events[window] for window in key[1]]

    def _lines(self, key: _Key, axes: Floats, curved: bool) -> tuple[Lines, bool]:
        """With events and samples counted within the echo and the event."""
        pieces, straight = list[_Piece](), True
        for number, k in enumerate(self._events(key)):
            if moves(k):
                found = _arm(number, k @ axes) if curved else _sweeps(number, k @ axes)
                pieces += found
                straight = straight and bool(found)
        # Equal to 0.1 cycles/m. The odd offset keeps round values away from the rounding boundaries.
        names = [((piece.k + 0.0123) * 10).round().astype(int).tobytes() for piece in pieces]
        shared = {name: self._shared.setdefault(name, p.k) for name, p in zip(names, pieces, strict=True)}
        numbers = {name: number for number, name in enumerate(shared)}
        windows = [self._timeline.spans.items[key[0]].windows[key[1][piece.number]] for piece in pieces]
        dwell = np.array([adc.dwell * TICK for _, adc in windows])
        middles = np.array([piece.start + len(piece.k) / 2 for piece in pieces])
        lines = Lines(
            np.array([piece.number for piece in pieces], int),
            np.array([piece.start for piece in pieces], int),
            np.array([numbers[name] for name in names], int),
            list(shared.values()),
            np.array([piece.ky for piece in pieces]),
            np.array([piece.kz for piece in pieces]),
            np.array([start * TICK for start, _ in windows]) + middles * dwell,
            dwell,
        )
        return lines, straight


def moves(k: Floats) -> bool:
    """Whether an ADC event with the trajectory (samples, 3) has a readout gradient."""
    return bool(np.ptp(k, axis=0).max() > _STILL)


def _arm(number: int, k: Floats) -> list[_Piece]:
    return [_Piece(number, 0, k, *k[np.linalg.norm(k[:, :2], axis=1).argmin(), 1:])]


def _sweeps(number: int, k: Floats) -> list[_Piece]:
    """The lines of one ADC event, which may hold a whole echo train. Empty unless all are straight."""
    steps, width = np.diff(k[:, 0]), np.ptp(k[:, 0])
    if width <= _STILL:
        return []
    going = np.flatnonzero(np.abs(steps) > 1e-6 * width)
    turns = going[1:][np.diff(np.sign(steps[going])) != 0]
    pieces = []
    for start, stop in pairwise([0, *turns.tolist(), len(k)]):
        sweep = k[start:stop]
        low, high = sweep[:, 0].min(), sweep[:, 0].max()
        if high - low < _WHOLE_SWEEP * width:
            continue
        middle = sweep[np.abs(2 * sweep[:, 0] - low - high) <= _MIDDLE * (high - low), 1:]
        if max(low, -high) > np.abs(steps).max() or (len(middle) and np.ptp(middle, axis=0).max() > SAME_K):
            return []
        place = middle[len(middle) // 2] if len(middle) else sweep[0, 1:]
        first, last = np.flatnonzero(np.abs(sweep[:, 1] - place[0]) <= 2 * SAME_K)[[0, -1]]
        pieces.append(_Piece(number, start + first, sweep[first : last + 1, 0].copy(), *place))
    return pieces
