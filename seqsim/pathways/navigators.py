"""Recognise reference lines for the Nyquist ghost without a NAV label, by their lack of phase encoding."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.units import TICK
from seqsim.timeline import Span

_SAME_LINE = 0.5
"""Cycles/m: half the phase-encoding step of a field of view of 1 m."""
_TRAIN = 8
"""So many ADC events after one pulse are an echo train, even without phase encoding."""
_ALONG = np.array([0.3, 0.5, 0.7])
"""The shares of an ADC event's duration at which k is taken. Blips may overlap its ends."""


class SpanLines:
    """Where the ADC events of one span lie in k-space, relative to the span's start.

    Attributes
    ----------
    across
        (events, 3, 3): k at three times in each event, without its part along the first event's direction.
    travel
        (events,) how far each event moves along that direction, cycles/m.
    direction
        (3,) that direction. It is 0 if the first event is read without a gradient.
    """

    def __init__(self, span: Span) -> None:
        starts, lengths = np.array([(start, adc.count * adc.dwell) for start, adc in span.windows]).T
        k = span.gradients.moments((starts[:, None] + lengths[:, None] * _ALONG).ravel() * TICK).q
        k = k.reshape(-1, len(_ALONG), 3)
        moves = k[:, -1] - k[:, 0]
        length = float(np.linalg.norm(moves[0]))
        self.direction: Floats = moves[0] / length if length > _SAME_LINE else np.zeros(3)
        self.travel: Floats = moves @ self.direction
        self.across: Floats = k - (k @ self.direction)[..., None] * self.direction

    def leading_reference(self) -> int:
        """Count the events that retrace one line back and forth, before a phase-encoded train begins."""
        on_first = (np.abs(self.across - self.across[0, 1]) <= _SAME_LINE).all(axis=(1, 2))
        count = int(on_first.argmin())
        if count < 2 or len(on_first) < count + 2:
            return 0
        into, onward = np.diff(self.across[count - 1 : count + 2, 1], axis=0)
        if np.abs(onward).max() <= _SAME_LINE:  # every line is read several times
            return 0
        count -= bool(np.abs(into - onward).max() <= _SAME_LINE)  # the train starts at the centre
        alternating = (self.travel[1:count] * self.travel[: count - 1] < 0).all()
        return count if count >= 2 and alternating else 0


class ShotReadout(NamedTuple):
    """Some ADC events of one span, with the excitation's time, their delay from it (s), and the echo's k."""

    lines: SpanLines
    windows: Ints
    excitation: float
    delay: float
    k: Floats
    refocused: bool


def untagged_references(readouts: Sequence[ShotReadout]) -> list[int]:
    """Find the readouts that are reference lines for a train in another span.

    They are a few gradient echoes that share their excitation with an echo train, and that lie on the same
    line of k-space in every shot. An imaging echo changes its line from shot to shot.

    Parameters
    ----------
    readouts
        All that are not yet known to be navigators.

    Returns
    -------
    list[int]
        Indices into `readouts`.
    """
    alike = defaultdict(list)
    for number, readout in enumerate(readouts):
        if not readout.refocused and len(readout.windows) < _TRAIN:
            alike[len(readout.windows), round(readout.delay, 5)].append(number)
    if not alike:
        return []
    trains = {r.excitation for r in readouts if len(r.windows) >= _TRAIN or not _on_one_line([r])}
    return [
        number
        for numbers in alike.values()
        if any(readouts[n].excitation in trains for n in numbers)
        and _on_one_line([readouts[n] for n in numbers])
        for number in numbers
    ]


def _on_one_line(readouts: Sequence[ShotReadout]) -> bool:
    across = [
        r.lines.across[r.windows].reshape(-1, 3) + r.k - (r.k @ r.lines.direction) * r.lines.direction
        for r in readouts
    ]
    return bool(np.ptp(np.concatenate(across), axis=0).max() <= _SAME_LINE)
