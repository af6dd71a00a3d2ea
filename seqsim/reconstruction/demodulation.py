"""Take the ADC's frequency and phase back out of the samples, and find the shift that they play.

The rest of reconstruction then sees samples as a receiver without offsets would give them, and may put its
pixels anywhere. A phase that the ADC shares with the RF pulses, as in RF spoiling, has already cancelled in
the samples and must stay. So for each echo or echo train, only two things are taken out: the change of the
ADC's phase from the middle of the line nearest ky = 0, and the phase 2π k · shift that belongs there.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.units import TICK
from seqsim.pathways import Pathway
from seqsim.pathways.transfer import REFOCUS, STORE, STORE_MIRRORED, TIP, TIP_MIRRORED
from seqsim.timeline import ADC, Timeline
from seqsim.timeline.timeline import distinct

if TYPE_CHECKING:
    from seqsim.reconstruction.layout import AcquiredShot, Grid, Lines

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

    def __init__(self, timeline: Timeline, images: Sequence[Sequence["AcquiredShot"]], grid: "Grid") -> None:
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
        self.shift = np.zeros(2)
        if not self._idle:
            self.shift[0] = self._along_x([shots[0].lines for shots in images], grid)
            self.shift[1] = self._along_y(images[len(images) // 2], grid)
            self.shift = self.shift.round(_DECIMALS) + 0.0

    def undone(self, samples: Complexes, lines: "Lines", chosen: Ints) -> Complexes:
        """Remove the ADC's offsets from some lines of one echo.

        Parameters
        ----------
        samples
            (coils, chosen lines, samples) as received.
        lines
            All lines of the echo.
        chosen
            The indices into `lines` of those in `samples`, which have one length.

        Returns
        -------
        Complexes
            Like `samples`.
        """
        if self._idle:
            return samples
        events = self._events(lines)
        kx, phases = self._middles(lines)
        n = np.abs(lines.ky).argmin()
        kept = phases[n] - 2 * np.pi * (kx[n] * self.shift[0] + lines.ky[n] * self.shift[1])
        kinds, kind = np.unique(self._kind[events[chosen]], return_inverse=True)
        within = np.exp(-1j * np.array([self._within[each] for each in kinds]))[kind]
        factors = within * np.exp(1j * (kept - self._phase[events[chosen]]))[:, None]
        return np.asarray(samples * factors.astype(np.complex64))

    def _events(self, lines: "Lines") -> Ints:
        return np.searchsorted(self._timeline.adcs.offsets, lines.first_sample)

    def _middles(self, lines: "Lines") -> tuple[Floats, Floats]:
        """kx in cycles/m and the ADC's phase in rad at each line's middle, where a shift is exact."""
        events = self._events(lines)
        kinds, kind = np.unique(self._kind[events], return_inverse=True)
        within = np.array([_middle(self._within[n]) for n in kinds])
        kx = np.array([_middle(k) for k in lines.trajectories])
        return kx[lines.trajectory], self._phase[events] + within[kind]

    def _along_x(self, echoes: Sequence["Lines"], grid: "Grid") -> float:
        """The slope of the ADC's phase over kx, if all lines agree on it. Else it tunes to something else."""
        shifts = [
            self._slope(kind, lines.trajectories[trajectory])
            for lines in echoes
            for kind, trajectory in set(zip(self._kind[self._events(lines)], lines.trajectory, strict=True))
        ]
        return float(np.mean(shifts)) if np.ptp(shifts) < _AGREEMENT * grid.fov[0] / grid.matrix[0] else 0.0

    def _slope(self, kind: int, kx: Floats) -> float:
        """The shift in m of one ADC event: by its whole phase if that follows `kx`, else by its frequency."""
        adc, phases = self._adcs[kind], self._within[kind]
        if adc.modulation:
            line = np.polyfit(kx, phases, 1)
            if np.abs(np.polyval(line, kx) - phases).max() < _LINEAR:
                return float(line[0] / (2 * np.pi))
        gradient = _middle(np.gradient(kx)) / (adc.dwell * TICK)
        return float(adc.frequency / gradient) if gradient else 0.0

    def _along_y(self, shots: Sequence["AcquiredShot"], grid: "Grid") -> float:
        """The slope over ky of the ADC's phase less the echo's own, if it is a straight line.

        A file that sets frequencies and no phases has two such lines, one for each direction of reading.
        """
        columns = []
        for shot in shots:
            kx, phases = self._middles(shot.lines)
            net = phases - 2 * np.pi * kx * self.shift[0] - _pathway_phase(self._timeline, shot.echo.main)
            rising = np.array([k[-1] > k[0] for k in shot.lines.trajectories])[shot.lines.trajectory]
            columns.append((shot.lines.ky, net, rising))
        ky, net, rising = map(np.concatenate, zip(*columns, strict=True))
        for chosen in (np.ones(len(ky), bool), rising == rising[0]):
            if (found := _ramp(ky[chosen], net[chosen], grid)) is not None:
                return found
        return 0.0


def _middle(values: Floats) -> float:
    """The middle value, or the mean of the middle two."""
    return float(values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


def _ramp(ky: Floats, phases: Floats, grid: "Grid") -> float | None:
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
