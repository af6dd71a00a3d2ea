"""The receiver's filter, which removes signal that the ADC would otherwise alias.

At a sample, a spin at r with off-resonance f precesses at G · r + f. The receiver subtracts its own
frequency, and passes the spin if the rest lies within ±1 / (2 dwell). Under a constant gradient that is an
ideal low-pass filter. Under a changing one, the frequency of that instant decides.

G has the scanner's gains and the object's background gradient. Delays, eddy currents, concomitant fields and
the T2′ spread within a voxel move the band's edge little, and are left out.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.units import TICK
from seqsim.engines.job import Job
from seqsim.phantom.voxels import Voxels
from seqsim.timeline import ADC
from seqsim.timeline.timeline import distinct

EDGE = 1 + 1e-5
"""The band's edge, in half bands. Files keep six digits, and an object that just fills the band must pass."""


@dataclass(frozen=True)
class Passband:
    """Which spins the receiver passes at each sample of one span.

    Attributes
    ----------
    digest
        A hash of `rows`, by which passbands are compared.
    rows
        (samples, 5). A row's dot product with a spin's (x, y, z, off-resonance, 1), in m and Hz, is its
        frequency after demodulation, in half bands. It passes from −1 to 1.
    """

    digest: int
    rows: Floats = field(compare=False)

    def cuts(self, bounds: Floats) -> Bools:
        """Mark the samples at which some point within `bounds`, from `bounds_of`, is out of band."""
        middle = self.rows @ np.r_[bounds.mean(axis=0), 1]
        return np.asarray(np.abs(middle) + np.abs(self.rows[:, :4]) @ np.ptp(bounds, axis=0) / 2 > EDGE)


def bounds_of(voxels: Voxels, offset: Floats) -> Floats:
    """Return the least and the greatest x, y, z (m) and `offset` (Hz) within the voxels, as (2, 4)."""
    return np.asarray(np.c_[voxels.bounds, [offset.min(), offset.max()]])


class Passbands:
    """Finds the passband of each span of a job, and keeps those that repeat.

    Parameters
    ----------
    job
        The sequence, object and scanner.
    offset
        (voxels,) off-resonance with chemical shift, Hz.
    """

    def __init__(self, job: Job, offset: Floats) -> None:
        self._job, self._bounds, timeline = job, bounds_of(job.voxels, offset), job.timeline
        adcs = [block.adc for block in timeline.blocks]
        keys = (adc and (adc.count, adc.dwell, adc.frequency, adc.modulation) for adc in adcs)
        self._tunings, ids = distinct(keys, lambda n: _receiver_frequency(adcs[n]))
        self._tuning = ids[timeline.order[timeline.adcs.position]]
        self._made = lru_cache(256)(self._make)

    def of(self, span: int, like: int | None = None) -> Passband | None:
        """Return the passband of the span with this index, or None if the whole object is in band.

        `like` is another span with the same gradients during its samples, whose result may serve.
        """
        timeline = self._job.timeline
        tunings = self._tuning[timeline.span_adcs[span] : timeline.span_adcs[span + 1]]
        return self._made(int(timeline.spans.ids[span if like is None else like]), tuple(tunings.tolist()))

    def _make(self, span_id: int, tunings: tuple[int, ...]) -> Passband | None:
        job, span = self._job, self._job.timeline.spans.items[span_id]
        gradient = span.gradients.at(span.sample_times) @ job.gain + job.background
        dwells, counts = np.array([(adc.dwell, adc.count) for _, adc in span.windows]).T
        receiver = np.concatenate([self._tunings[n] for n in tunings])
        rows = (
            np.c_[gradient, np.ones(len(gradient)), -receiver] * np.repeat(2 * TICK * dwells, counts)[:, None]
        )
        if not Passband(0, rows).cuts(self._bounds).any():
            return None
        # Equal to 1e-6 of the band. The odd offset keeps round values away from the rounding boundaries.
        digits = np.floor(rows * np.r_[np.abs(self._bounds).max(axis=0), 1] * 1e6 + 0.123)
        return Passband(hash(digits.tobytes()), rows)


def _receiver_frequency(adc: ADC | None) -> Floats:
    """The receiver's frequency at each sample in Hz: its offset, plus the slope of its phase modulation.

    A modulation may be stored wrapped. Its slope is taken to be smooth, and least at the event's middle.
    """
    if adc is None or len(adc.modulation) < 2:
        return np.full(adc.count, adc.frequency) if adc else np.zeros(0)
    steps = np.unwrap(np.diff(adc.modulation) / (2 * np.pi), period=1)
    steps -= steps[len(steps) // 2].round()
    return np.asarray(adc.frequency + np.gradient(np.r_[0, np.cumsum(steps)]) / (adc.dwell * TICK))
