"""Diffusion scans as other people write them, with PyPulseq alone. Nothing here uses seqsim."""

from dataclasses import dataclass, field

import numpy as np
import pypulseq as pp

SYSTEM = pp.Opts(max_grad=2e7, max_slew=1e12, B0=3)
RAMP, LOBE = 100e-6, 12e-3
DIRECTIONS = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1], [1, -1, 0], [-1, 0, 1], [0, 1, -1]]) / np.sqrt(2)
READ, PHASE, SLICE = np.eye(3)


@dataclass
class Scan:
    """A spin echo with one unweighted and six weighted volumes. Lengths are in m.

    `axes` has the read, phase and slice directions as columns, and `bands` lie around each of `slices`.
    `calibration` is the place of a shot without blips among the volumes. `reference` is "separate",
    "unlabelled", "integrated" or "gradient echo".
    """

    matrix: int = 20
    fov: float = 0.12
    axes: np.ndarray = field(default_factory=lambda: np.eye(3))
    slices: tuple = (0.0,)
    bands: tuple = (0.0,)
    thickness: float = 5e-3
    readout: str = "epi"
    shots: int = 1
    acceleration: int = 1
    reference: str | None = None
    skipped: int = 0
    downwards: bool = False
    echoes: int = 1
    one_adc: bool = False
    calibration: int | None = None
    reference_lines: bool = False
    navigator: bool = False
    labels: bool = False
    noise: bool = False
    averages: int = 1
    shots_outside: bool = False
    directions: np.ndarray = field(default_factory=lambda: DIRECTIONS)
    dwell: float = 10e-6
    pause: float = 10
    definitions: dict = field(default_factory=dict)

    def build(self):
        self.seq = pp.Sequence(SYSTEM)
        if self.noise:
            self.seq.add_block(pp.make_adc(512, dwell=self.dwell), *self._labels(NOISE=1))
            self.seq.add_block(pp.make_delay(1e-3), *self._labels(NOISE=0))
        self._references()
        volumes = [np.zeros(3), *self.directions]
        turns = [
            (v, a, s) for v in range(len(volumes)) for a in range(self.averages) for s in range(self.shots)
        ]
        for number, (volume, average, shot) in enumerate(
            sorted(turns, key=lambda t: t[2] * self.shots_outside)
        ):
            if number == self.calibration:
                self._tr(np.zeros(3), self.bands, 0 * self._rows(0), NAV=1)
            self._tr(volumes[volume], self.bands, self._rows(shot), shot, REP=volume, AVG=average, SEG=shot)
        if self.calibration == len(turns):
            self._tr(np.zeros(3), self.bands, 0 * self._rows(0), NAV=1)
        for key, value in ({"FOV": [self.fov, self.fov, self.thickness]} | self.definitions).items():
            if value is not None:
                self.seq.set_definition(key, value)
        return self.seq

    def _rows(self, shot, acceleration=None):
        skip = acceleration or self.acceleration
        rows = np.arange(self.skipped, self.matrix) - self.matrix // 2
        central = (np.abs(rows) <= 4) & (self.reference == "integrated")
        rows = rows[(rows % skip == 0) | central][shot :: self.shots]
        return -rows if self.downwards else rows

    def _references(self):
        rows, marked = np.arange(self.matrix) - self.matrix // 2, int(self.reference != "unlabelled")
        for band in self.bands if self.reference in ("separate", "unlabelled") else ():
            self._tr(np.zeros(3), (band,), rows[3:-3], force=marked, REF=1)
        for band in self.bands if self.reference == "gradient echo" else ():
            for row in rows[2:-2]:
                for z in self.slices:
                    self._pulse(0.2, z + np.array([band]), "excitation", labels=self._labels(True, REF=1))
                    self._train(np.array([row]))
                    self.seq.add_block(pp.make_delay(3), *self._labels(True, REF=0))

    def _labels(self, force=False, **values):
        wanted = self.labels or force or (self.averages > 1 and "AVG" in values)
        return [pp.make_label(name, "SET", int(value)) for name, value in values.items() if wanted]

    def _play(self, times, values, *events):
        """`values` is (times, 3) in Hz/m along read, phase and slice."""
        world = np.asarray(values) @ self.axes.T
        times = np.round(times, 5)
        gradients = [
            pp.make_extended_trapezoid(axis, amplitudes=g, times=times, system=SYSTEM)
            for axis, g in zip("xyz", world.T, strict=True)
            if np.abs(g).max() > 1e-6
        ]
        self.seq.add_block(*gradients, *events, pp.make_delay(times[-1]))

    def _lobe(self, area, length=1e-3, *events):
        self._play([0, RAMP, length - RAMP, length], np.outer([0, 1, 1, 0], area) / (length - RAMP), *events)

    def _pulse(self, flip, places, use, labels=()):
        times, gradient = (np.arange(2000) - 999.5) * 1e-6, 2000 / self.thickness / (1 + 0.4 * (flip > 2))
        shape = np.sinc(2000 * times) * np.cos(np.pi * times / 2e-3) ** 2
        shape = shape * flip / (2 * np.pi * shape.sum() * 1e-6)
        carriers = np.exp(2j * np.pi * gradient * np.outer(places - places.mean(), times)).sum(axis=0)
        rf = pp.make_arbitrary_rf(
            shape * carriers, flip, no_signal_scaling=True, delay=RAMP, center=1e-3, use=use, system=SYSTEM
        )
        rf.freq_offset = gradient * places.mean()
        rf.phase_offset = (np.pi / 2 * (flip > 2) - 2 * np.pi * rf.freq_offset * 1e-3) % (2 * np.pi)
        self._play([0, RAMP, 2.1e-3, 2.2e-3], np.outer([0, 1, 1, 0], gradient * SLICE), rf, *labels)
        if use == "excitation":
            self._lobe(-gradient * 1.05e-3 * SLICE)

    def _tr(self, direction, bands, rows, shot=0, force=False, **labels):
        line = self.matrix * self.dwell + 2 * RAMP
        to_centre = 1e-3 + (np.abs(rows).argmin() + 0.5) * line if self.readout == "epi" else 1e-3
        to_centre = to_centre if rows.any() else 1e-3 + len(rows) / 2 * line
        lobe, crusher = 4e4 * direction @ self.axes, 4 / self.thickness * SLICE
        for number, z in enumerate(self.slices):
            marks = self._labels(force, **{"REF": 0, "NAV": 0, "AVG": 0} | labels, SLC=number)
            places = z + np.array(bands)
            self._pulse(np.pi / 2, places, "excitation", marks)
            used = 2.1e-3
            if self.reference_lines:
                self._train(np.zeros(3, int), helper=True, after=labels.get("NAV", 0))
                self._lobe(-self.matrix / self.fov * (1 + RAMP / self.matrix / self.dwell) / 2 * READ)
                used += 2e-3 + 3 * line
            self.seq.add_block(pp.make_delay(round(16e-3 - used, 5)))
            self._lobe(lobe, LOBE)
            self._lobe(crusher)
            self._pulse(np.pi, places, "refocusing")
            self._lobe(crusher)
            self._lobe(lobe, LOBE)
            self.seq.add_block(pp.make_delay(round(16e-3 - to_centre, 5)))
            if self.readout == "epi":
                self._train(rows, caipi=len(bands) > 1 and rows.any())
            else:
                self._arm(shot)
            self._lobe(20 * crusher * [0, 0, 1] + 3000 * READ, 8e-3)
            self.seq.add_block(
                pp.make_delay(round(self.pause / len(self.slices), 3)), *self._labels(force, REF=0)
            )

    def _train(self, rows, helper=False, caipi=False, after=0):
        """Blips play between the lines, or on the ramps if one ADC event reads them all."""
        flat, gradient = self.matrix * self.dwell, 1 / (self.fov * self.dwell)
        kz = np.zeros(len(rows))
        if caipi:  # neighbouring bands move by the field of view over their number
            kz = np.arange(len(rows)) % len(self.bands) / (len(self.bands) * (self.bands[1] - self.bands[0]))
        k = np.outer(rows, PHASE) / self.fov + np.outer(kz, SLICE)
        self._lobe(k[0] - gradient * (flat + RAMP) / 2 * READ)
        if rows.any() and len(rows) > 1:
            k = np.concatenate([k] * self.echoes + [0 * k[:1]] * self.navigator)
        times, values = [0.0], [np.zeros(3)]
        for number, blip in enumerate(np.diff(k, axis=0, append=k[-1:])):
            read = gradient * (-1) ** number * READ
            shape = [RAMP, RAMP + flat, 1.5 * RAMP + flat, 2 * RAMP + flat]
            corners = [read, read, read / 2 + 2 * blip / RAMP, 0 * read]
            if self.one_adc and not helper:
                times, values = [*times, *(times[-1] + np.array(shape))], values + corners
                continue
            marks = self._labels(LIN=round(k[number, 1] * self.fov) + self.matrix // 2, REV=number % 2)
            if helper or number == len(rows) * self.echoes:
                marks += self._labels(NAV=1)
            elif self.reference == "integrated":
                central = abs(k[number, 1] * self.fov) < 4.1
                marks += self._labels(REF=central, IMA=central)
            adc = pp.make_adc(self.matrix, dwell=self.dwell, delay=RAMP)
            self._play([0, *shape], [0 * read, *corners], adc, *marks)
        if len(times) > 1:
            self._play(times, values, pp.make_adc(round(times[-1] / self.dwell), dwell=self.dwell))
        if helper and self.labels:
            self.seq.add_block(*self._labels(NAV=after))

    def _arm(self, shot):
        """One interleave of a spiral, or all spokes of this shot in a row."""
        reach = self.matrix / self.fov / 2
        if self.readout == "spiral":
            share = np.linspace(0, 1, 1 + 30 * self.matrix // self.shots)
            turns = self.matrix / 2 / self.shots / self.acceleration
            k = reach * share * np.exp(2j * np.pi * (turns * share + shot / self.shots))
            gradient = np.r_[0, np.diff(k) / 10e-6, 0]
            self.seq.add_block(pp.make_delay(1e-3))
            adc = pp.make_adc(2 * len(share) - 2, dwell=5e-6)
            self._play(
                np.arange(len(gradient)) * 10e-6, np.c_[gradient.real, gradient.imag, 0 * gradient.real], adc
            )
            return
        flat, gradient, spokes = self.matrix * self.dwell, 1 / (self.fov * self.dwell), 2 * self.matrix
        angle = np.pi * shot / spokes
        along = np.array([np.cos(angle), np.sin(angle), 0])
        self._lobe(-gradient * (flat + RAMP) / 2 * along, 1e-3)
        adc = pp.make_adc(2 * self.matrix, dwell=self.dwell / 2, delay=RAMP)
        self._play([0, RAMP, RAMP + flat, 2 * RAMP + flat], np.outer([0, 1, 1, 0], gradient * along), adc)
