"""Take the ADC's frequency and phase back out of the samples, and find the shift that they play.

The rest of reconstruction then sees samples as a receiver without offsets would give them, and may put its
pixels anywhere. A phase that the ADC shares with the RF pulses, as in RF spoiling, has already cancelled in
the samples and must stay. So for each echo or echo train, only two things are taken out: the change of the
ADC's phase from the middle of the line nearest ky = 0, and the phase 2π k · shift that belongs there.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.units import TICK
from seqsim.pathways import Pathway
from seqsim.pathways.transfer import REFOCUS, STORE, STORE_MIRRORED, TIP, TIP_MIRRORED
from seqsim.reconstruction.grid import Grid
from seqsim.reconstruction.sorting.lines import Lines
from seqsim.reconstruction.sorting.shots import AcquiredShot
from seqsim.timeline import ADC, Timeline
from seqsim.timeline.timeline import distinct

_LINEAR = 0.05
"""Phases that all lie this close to a straight line over k, in rad, are those of a shift."""
_AGREEMENT = 0.1
"""Lines whose shifts along x differ by less than this many pixels play the same shift."""
_FINER = 64
"""A shift along y is first searched for in steps of a pixel over this."""
_DECIMALS = 6
"""Of a shift in m."""
_PHASE_RULES = {
    TIP: (1, 1, 0.0),
    TIP_MIRRORED: (-1, 1, 0.0),
    REFOCUS: (-1, 2, np.pi),
    STORE: (1, -1, np.pi),
    STORE_MIRRORED: (-1, 1, np.pi),
}
"""(a, b, c): a pulse of phase φ turns a pathway's phase μ into a μ + b φ + c. An excitation gives μ = φ."""


class Demodulation:
    """The offsets of a sequence's ADC events.

    Parameters
    ----------
    timeline
        The sequence.
    images
        For each slice, the shots of one image. The shift is read from them.
    grid
        Gives the field of view, and the centre that the definitions state, or else 0.

    Attributes
    ----------
    shift
        (2,) in m: the x and y to which the offsets move the field of view, or 0 where they do not. Phases
        give y only up to the distance over which the image folds, and the value nearest the grid's is taken.
    """

    def __init__(self, timeline: Timeline, images: Sequence[Sequence[AcquiredShot]], grid: Grid) -> None:
        self._timeline, adcs = timeline, [block.adc or ADC(0, 0, 0) for block in timeline.blocks]
        blocks = timeline.order[timeline.adcs.position]
        self._adcs, ids = distinct(
            ((a.count, a.dwell, a.frequency, a.modulation) for a in adcs), adcs.__getitem__
        )
        self._kind, self._phase = ids[blocks], np.array([adc.phase for adc in adcs])[blocks]
        self._within = [
            2 * np.pi * adc.frequency * adc.offsets() + np.unwrap(adc.modulation or [0.0])
            for adc in self._adcs
        ]
        self._idle = not (self._phase.any() or any(phases.any() for phases in self._within))
        self.shift: Floats = np.zeros(2)
        if self._idle or not images:
            return
        if images[0][0].lines.k(0).ndim == 2:
            self.shift = self._of_arms(images[len(images) // 2])
        else:
            self.shift[0] = self._along_x([shots[0].lines for shots in images], grid)
            self.shift[1] = self._along_y(images[len(images) // 2], grid)
        self.shift = self.shift.round(_DECIMALS) + 0.0

    def factors(self, lines: Lines) -> list[Complexes] | None:
        """Return what removes the ADC's offsets from the lines of one echo, or None if there are none.

        There is one (its lines, samples) array for each trajectory that they use, by rising index.
        """
        if self._idle:
            return None
        kept, found = self._kept(lines), []
        for trajectory in np.unique(lines.trajectory):
            mine = lines.take(lines.trajectory == trajectory)
            kinds, kind = self._kinds(mine)
            within = np.exp(-1j * np.array([self._phases(mine, n) for n in kinds]))[kind]
            found.append(
                (within * np.exp(1j * (kept - self._phase[mine.event]))[:, None]).astype(np.complex64)
            )
        return found

    def unfollowed(self, shots: Sequence[AcquiredShot]) -> Floats:
        """Return the phase in rad that each shot has over the first, because the ADC did not follow the RF.

        It is 0 unless all shots come by one kind of pathway. The phases in a train of pulses are left alone.
        """
        if len({tuple(kind for _, kind in shot.echo.main.route) for shot in shots}) > 1 or len(shots) == 1:
            return np.zeros(len(shots))
        net = np.array([self._kept(s.lines) - _pathway_phase(self._timeline, s.echo.main) for s in shots])
        return np.asarray(np.angle(np.exp(1j * (net - net[0]))))

    def _kept(self, lines: Lines) -> float:
        """The ADC's phase at the centre of k-space."""
        if self._idle:
            return 0.0
        central = lines.take(slice(n := int(np.abs(lines.ky).argmin()), n + 1))
        kx, phases = self._middles(central)
        return float(phases[0] - 2 * np.pi * (kx[0] * self.shift[0] + central.ky[0] * self.shift[1]))

    def _kinds(self, lines: Lines) -> tuple[Ints, Ints]:
        """One line for each distinct course of the phase, and which of those each line has."""
        starts = lines.first_sample - self._timeline.adcs.offsets[lines.event]
        keys = (starts * len(self._adcs) + self._kind[lines.event]) * len(
            lines.trajectories
        ) + lines.trajectory
        _, firsts, kind = np.unique(keys, return_index=True, return_inverse=True)
        return firsts, kind

    def _phases(self, lines: Lines, line: int) -> Floats:
        """At each sample of a line, in rad, without the event's own phase."""
        start = lines.first_sample[line] - self._timeline.adcs.offsets[lines.event[line]]
        return np.asarray(self._within[self._kind[lines.event[line]]][start : start + len(lines.k(line))])

    def _middles(self, lines: Lines) -> tuple[Floats, Floats]:
        """kx in cycles/m and the ADC's phase in rad where a shift is exact: in each line's middle.

        For an arm it is where `Lines.ky` is taken.
        """

        def middle(line: int) -> tuple[float, float]:
            k, phases = lines.k(line), self._phases(lines, line)
            if k.ndim == 1:
                return _middle(k), _middle(phases)
            nearest = np.linalg.norm(k[:, :2], axis=1).argmin()
            return k[nearest, 0], phases[nearest]

        kinds, kind = self._kinds(lines)
        kx, within = np.array([middle(n) for n in kinds])[kind].T
        return kx, self._phase[lines.event] + within

    def _along_x(self, echoes: Sequence[Lines], grid: Grid) -> float:
        """The slope of the ADC's phase over kx, if all lines agree on it. Else it tunes to something else."""
        shifts = [self._slope(lines, line) for lines in echoes for line in self._kinds(lines)[0]]
        return float(np.mean(shifts)) if np.ptp(shifts) < _AGREEMENT * grid.fov[0] / grid.matrix[0] else 0.0

    def _slope(self, lines: Lines, line: int) -> float:
        """The shift in m of one line: by its whole phase if that follows kx, else by its frequency."""
        adc, kx, phases = self._adcs[self._kind[lines.event[line]]], lines.k(line), self._phases(lines, line)
        if adc.modulation:
            fitted = np.polyfit(kx, phases, 1)
            if np.abs(np.polyval(fitted, kx) - phases).max() < _LINEAR:
                return float(fitted[0] / (2 * np.pi))
        gradient = _middle(np.gradient(kx)) / (adc.dwell * TICK)
        return float(adc.frequency / gradient) if gradient else 0.0

    def _of_arms(self, shots: Sequence[AcquiredShot]) -> Floats:
        """The (2,) shift for which the phase along each arm follows k, or 0 if there is none."""
        arms = [(shot.lines, n) for shot in shots[:: 1 + len(shots) // 16] for n in range(shot.lines.size)]
        k, phases = (
            np.concatenate([values - values.mean(axis=0) for values in each])
            for each in zip(*((lines.k(n)[:, :2], self._phases(lines, n)) for lines, n in arms), strict=True)
        )
        slopes = np.linalg.lstsq(k, phases, rcond=1e-3)[0]
        return np.asarray(slopes / (2 * np.pi) * (np.abs(k @ slopes - phases).max() < _LINEAR))

    def _along_y(self, shots: Sequence[AcquiredShot], grid: Grid) -> float:
        """The slope over ky of the ADC's phase less the echo's own, if it is a straight line.

        A file that sets frequencies and no phases has two such lines, one for each direction of reading.
        """
        columns = []
        for shot in shots:
            kx, phases = self._middles(shot.lines)
            net = phases - 2 * np.pi * kx * self.shift[0] - _pathway_phase(self._timeline, shot.echo.main)
            columns.append((shot.lines.ky, net, shot.lines.polarity))
        ky, net, rising = map(np.concatenate, zip(*columns, strict=True))
        for chosen in (np.ones(len(ky), bool), rising == rising[0]):
            if (found := _ramp(ky[chosen], net[chosen], grid)) is not None:
                return found
        return 0.0


def _middle(values: Floats) -> float:
    """The middle value, or the mean of the middle two."""
    return float(values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


def _ramp(ky: Floats, phases: Floats, grid: Grid) -> float | None:
    """Find the y in m for which `phases` are 2π ky y plus a constant, or None if there is none."""
    inside = np.abs(ky) * grid.fov[1] <= grid.matrix[1]
    ky, phases = ky[inside], phases[inside]
    rows = np.rint((ky - ky[:1]) * grid.fov[1]).astype(int)
    if not rows.any():
        return None
    rows -= rows.min()
    stride = int(np.gcd.reduce(rows))
    period, near = grid.fov[1] / stride, grid.centre[1]
    lines = np.zeros(rows.max() // stride + 1, complex)
    lines[rows // stride] = np.exp(1j * (phases - 2 * np.pi * ky * near))
    count = _FINER * len(lines)
    y = near + period * fft.fftfreq(count)[np.abs(fft.fft(lines, count)).argmax()]
    rest = np.exp(1j * (phases - 2 * np.pi * ky * y))
    angles = np.angle(rest * rest.sum().conj())
    line = np.polyfit(ky, angles, 1)
    straight = np.abs(np.polyval(line, ky) - angles).max() < _LINEAR
    return float(y + line[0] / (2 * np.pi)) if straight else None


def _pathway_phase(timeline: Timeline, pathway: Pathway) -> float:
    """The phase in rad that its pulses give a pathway, each by its phase at its centre."""
    phase = 0.0
    for pulse, kind in pathway.route:
        rf, (a, b, c) = timeline.rf_events[pulse], _PHASE_RULES[kind]
        sample = rf.shape.samples[min(rf.shape.centre // rf.shape.dwell, len(rf.shape.samples) - 1)]
        own = rf.phase + 2 * np.pi * rf.frequency * rf.shape.centre * TICK + np.angle(rf.amplitude * sample)
        phase = a * phase + b * float(own) + c
    return phase
