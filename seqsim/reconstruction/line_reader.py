"""The samples of some lines, freed of what the receiver did to them."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.reconstruction import fourier
from seqsim.reconstruction.sorting import ImageLayout, Lines

Reader = Callable[[int, int], Complexes]
"""Takes the sample numbers start and stop, and returns the raw signal there as (coils, stop − start)."""

TAPER = 0.5
"""The outer share of k-space that is tapered by default. It keeps an edge's ringing within two pixels."""
_KEPT_MATRICES = 20_000_000  # bytes


@dataclass(frozen=True, eq=False)
class RawScan:
    """A scan's sorted layout with its samples, and how to reconstruct them.

    Attributes
    ----------
    layout, read
        The scan, and the source of its raw signal.
    taper
        The outer share of k-space that is tapered, from 0 to 1.
    whitening
        (coils, coils), or None if the noise is not known.
    field
        (slices, acquired rows, x) off-resonance in Hz, or None.
    calibration
        Another scan on the same grid, which measures the Nyquist ghost or the coil sensitivities.
    ghost_correction
        Whether to correct the Nyquist ghost.
    """

    layout: ImageLayout
    read: Reader
    taper: float = TAPER
    whitening: Complexes | None = None
    field: Floats | None = None
    calibration: RawScan | None = None
    ghost_correction: bool = True
    _matrices: dict[int, Complexes] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def readout_matrix(self, kx: Floats) -> Complexes:
        """Return `fourier.readout_matrix` for one of the layout's trajectories. All slices share it."""
        if (matrix := self._matrices.get(id(kx))) is None:
            matrix = fourier.readout_matrix(kx, self.layout.grid, self.taper)
            if len(self._matrices) * matrix.nbytes > _KEPT_MATRICES:
                self._matrices.clear()
            self._matrices[id(kx)] = matrix
        return matrix


class LineReader:
    """Reads a scan's lines from its raw signal, takes out the ADC's offsets, and whitens the coils' noise."""

    def __init__(self, scan: RawScan) -> None:
        self._scan = scan

    def profiles(self, lines: Lines) -> Complexes:
        """Transform each straight line along x, to (coils, lines, pixels)."""
        profiles = None
        for mine, samples in self._by_trajectory(lines):
            if profiles is None:
                profiles = np.zeros((len(samples), lines.size, self._scan.layout.grid.shape[0]), np.complex64)
            transformed = samples.reshape(-1, samples.shape[2]) @ self._scan.readout_matrix(lines.k(mine[0]))
            profiles[:, mine] = transformed.reshape(len(samples), len(mine), -1)
        assert profiles is not None
        return profiles

    def samples(self, lines: Lines) -> Complexes:
        """Return the samples of all lines in a row, (coils, samples)."""
        each = {n: part[:, i] for mine, part in self._by_trajectory(lines) for i, n in enumerate(mine)}
        return np.concatenate([each[n] for n in range(lines.size)], axis=1)

    def _by_trajectory(self, lines: Lines) -> Iterator[tuple[Ints, Complexes]]:
        """The indices of the lines that share a trajectory, and their (coils, lines, samples)."""
        start = int(lines.first_sample[0])
        signal = self._scan.read(start, int(lines.first_sample[-1]) + len(lines.k(-1)))
        whitening = self._scan.whitening
        signal = np.ascontiguousarray(signal) if whitening is None else whitening @ signal
        factors = self._scan.layout.demodulation.factors(lines)
        for number, trajectory in enumerate(sorted(set(lines.trajectory.tolist()))):
            mine = np.flatnonzero(lines.trajectory == trajectory)
            places = lines.first_sample[mine, None] - start + np.arange(len(lines.trajectories[trajectory]))
            samples = signal.take(places, axis=1)
            yield mine, samples if factors is None else samples * factors[number]
