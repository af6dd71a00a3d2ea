"""White complex noise of a given density, so that SNR follows from voxel size and sampling time."""

import numpy as np

from seqsim.core.arrays import Complexes
from seqsim.core.parallel import map_units
from seqsim.core.signal import Signal
from seqsim.core.units import TICK
from seqsim.timeline import Timeline

_CHUNK = 1 << 20


class Noise:
    """A repeatable source of receiver noise with the density 1 mm³·√s.

    The real and the imaginary part of a sample each have the standard deviation 1 / √dwell.

    Parameters
    ----------
    timeline
        Gives the dwell time of each sample.
    coils
        The number of receive coils, whose noise is independent.
    seed
        Seeds every draw.

    Attributes
    ----------
    deviations
        (ADC events,) that standard deviation for each event, mm³.
    """

    def __init__(self, timeline: Timeline, coils: int, seed: int) -> None:
        self._offsets, self._coils, self._seed = timeline.adcs.offsets, coils, seed
        dwell = timeline.per_block(lambda block: block.adc.dwell if block.adc else 0)[timeline.adcs.position]
        self.deviations = (dwell * TICK) ** -0.5

    def __call__(self, draw: int, start: int, stop: int) -> Complexes:
        """Draw noise for a range of samples. The same arguments give the same numbers.

        Parameters
        ----------
        draw
            Selects one of many independent realisations. `add_to` uses 0.
        start, stop
            The range of samples, counted through the whole sequence.

        Returns
        -------
        Complexes
            (coils, stop − start) in mm³.
        """
        random = np.random.default_rng([self._seed, 2, draw, start])
        normal = random.standard_normal((self._coils, stop - start, 2), np.float32).view(np.complex64)[..., 0]
        first, last = np.searchsorted(self._offsets, [start, stop - 1], side="right") - 1
        counts = np.diff(self._offsets[first : last + 2].clip(start, stop))
        normal *= np.repeat(self.deviations[first : last + 1].astype(np.float32), counts)
        return normal

    def add_to(self, signal: Signal, density: float) -> None:
        """Add noise of `density`, in mm³·√s, to the whole of `signal` in place."""
        step = _CHUNK // signal.coils
        starts = range(0, signal.samples if density else 0, step)

        def add(start: int) -> None:
            noise = self(0, start, min(start + step, signal.samples))
            noise *= density
            signal.add(start, noise)

        for _ in map_units(add, starts, len(starts), "Adding noise", None):
            pass
