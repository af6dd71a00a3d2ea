"""The samples of some lines, freed of what the receiver did to them."""

from collections.abc import Callable, Iterator

import numpy as np

from seqsim.core.arrays import Complexes, Ints
from seqsim.reconstruction import fourier
from seqsim.reconstruction.sorting import ImageLayout, Lines

Reader = Callable[[int, int], Complexes]
"""Takes the sample numbers start and stop, and returns the raw signal there as (coils, stop − start)."""


class LineReader:
    """Reads lines from the raw signal, takes out the ADC's offsets, and whitens the coils' noise.

    Parameters
    ----------
    layout, read
        The scan, and the source of its raw signal.
    taper
        The outer share of k-space that is tapered, from 0 to 1.
    whitening
        (coils, coils), or None to leave the coils as they are.
    """

    def __init__(self, layout: ImageLayout, read: Reader, taper: float, whitening: Complexes | None) -> None:
        self._layout, self._read, self._taper, self._whitening = layout, read, taper, whitening
        self._matrices: dict[int, Complexes] = {}

    def profiles(self, lines: Lines) -> Complexes:
        """Transform each straight line along x, to (coils, lines, pixels)."""
        profiles = None
        for mine, samples in self._by_trajectory(lines):
            if id(kx := lines.k(mine[0])) not in self._matrices:
                self._matrices[id(kx)] = fourier.readout_matrix(kx, self._layout.grid, self._taper)
            if profiles is None:
                profiles = np.zeros((len(samples), lines.size, self._layout.grid.shape[0]), np.complex64)
            profiles[:, mine] = samples @ self._matrices[id(kx)]
        assert profiles is not None
        return profiles

    def samples(self, lines: Lines) -> Complexes:
        """Return the samples of all lines in a row, (coils, samples)."""
        each = {n: part[:, i] for mine, part in self._by_trajectory(lines) for i, n in enumerate(mine)}
        return np.concatenate([each[n] for n in range(lines.size)], axis=1)

    def _by_trajectory(self, lines: Lines) -> Iterator[tuple[Ints, Complexes]]:
        """The indices of the lines that share a trajectory, and their (coils, lines, samples)."""
        start = int(lines.first_sample[0])
        signal = self._read(start, int(lines.first_sample[-1]) + len(lines.k(-1)))
        signal = signal if self._whitening is None else self._whitening @ signal
        factors = self._layout.demodulation.factors(lines)
        for number, trajectory in enumerate(np.unique(lines.trajectory)):
            mine = np.flatnonzero(lines.trajectory == trajectory)
            samples = signal[:, lines.first_sample[mine, None] - start + np.arange(len(lines.k(mine[0])))]
            yield mine, samples if factors is None else samples * factors[number]
