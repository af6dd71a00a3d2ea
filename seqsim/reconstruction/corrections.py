"""The corrections of Cartesian lines before they are solved: the Nyquist ghost, and navigators."""

from abc import abstractmethod

import numpy as np

from seqsim.core.arrays import Complexes, Floats
from seqsim.core.units import TICK
from seqsim.reconstruction import fourier, ghost
from seqsim.reconstruction.line_reader import LineReader, RawScan
from seqsim.reconstruction.log import Log
from seqsim.reconstruction.solver import Solver, by_excitation, moves_with_motion
from seqsim.reconstruction.sorting import AcquiredShot, Lines
from seqsim.reconstruction.sorting.coverage import CALIBRATING
from seqsim.reconstruction.sorting.layout import Group
from seqsim.reconstruction.sorting.volumes import Image

_SAME_GRADIENT = 0.02
_NAVIGATORS_AGREE = 0.15
"""Navigators that differ by a larger share after their correction show a phase that it has missed."""


class CorrectingSolver(Solver):
    """A solver for phase-encoded lines, as far as their corrections go."""

    def __init__(self, scan: RawScan, group: Group, log: Log | None = None) -> None:
        super().__init__(scan, group, log)
        self._ghosts: dict[object, Floats] = {}

    @abstractmethod
    def ghost_in(
        self, image: Image, rising: list[Complexes], falling: list[Complexes], alone: bool
    ) -> Floats:
        """Find the ghost's phase from each shot's profiles, in which the other direction's lines are 0.

        An image that gives the coil maps is `alone`: it must do without them.
        """

    def echo_delay(self, shot: AcquiredShot) -> float:
        """Return the seconds from a shot's last pulse to the instant at which off-resonance has no phase."""
        main = shot.echo.main
        return float(
            (main.echo if main.refocused else main.excitation)
            - self.layout.span_starts[shot.echo.span] * TICK
        )

    def corrected(self, image: Image) -> list[Complexes]:
        """Return each shot's (coils, lines, x), without the ghost and a navigator line's phase."""
        profiles = self._centred(image)
        polarity = np.concatenate([shot.lines.polarity for shot in image])
        if np.ptp(polarity) and not self.scan.ghost_correction:
            self.log.note("The Nyquist ghost is not corrected.")
        elif np.ptp(polarity):
            for shot, each in zip(image, profiles, strict=True):
                turns = np.exp(-0.5j * np.outer([-1, 0, 1], self._ghost(shot, image))).astype(np.complex64)
                each *= turns[shot.lines.polarity.astype(int) + 1]
        if (navigators := self._navigator_lines(image)) is not None:
            self.log.note("A navigator line gives each shot's phase along the read axis.")
            for each, navigator in zip(profiles, navigators, strict=True):
                each *= np.exp(-1j * fourier.linear_phase(navigator * navigators[0].conj()))
        return profiles

    def navigator_images(self, image: Image) -> Complexes | None:
        """Return phase factors (excitations, 1, rows, x), if each has a navigator that is a small image."""
        count, found = self.grid.matrix[1], []
        shots = [image[numbers[0]] for numbers in by_excitation(image)]
        for shot in shots:
            if shot.navigator is None or len(self.group) > 1:
                return None
            rows = self.grid.rows_at(shot.navigator.ky * self.grid.fov[1]) - count // 2
            reach = min(-rows.min(), rows.max(), count // 2 - 1)
            if reach < CALIBRATING - 1 or not np.isin(np.arange(-reach, reach + 1), rows).all():
                return None
            small = shot._replace(lines=shot.navigator, rows=rows + count // 2, navigator=None)
            k_space, near = (
                np.zeros((self.coils, count, self.grid.shape[0]), np.complex64),
                abs(rows) <= reach,
            )
            weights = fourier.window(rows[near] / (reach + 1), 1.0)[:, None]
            k_space[:, small.rows[near]] = self.corrected([small])[0][:, near] * weights
            found.append(fourier.to_image(k_space))
        products = np.array([(each * found[0].conj()).sum(axis=0) for each in found])
        signs = np.array([-1 if shot.mirrored else 1 for shot in shots])
        return np.asarray(np.exp(1j * signs[:, None, None] * np.angle(products))[:, None])

    def judge_navigators(self, image: Image) -> None:
        """Warn if a weighted image's shots may differ in a phase that nothing has corrected."""
        remedy = "Several coils, or a navigator with phase encoding, would give the phase in two dimensions."
        if (navigators := self._navigator_lines(image)) is None:
            self.log.warn(
                "The diffusion-weighted images have several shots and no navigator. Any motion gives each "
                f"shot its own phase, which is not corrected, and makes ghosts. {remedy}"
            )
            return
        own = np.array([np.linalg.norm(each) for each in navigators])
        if np.ptp(own) > _NAVIGATORS_AGREE * own.max():
            self.log.warn(
                "The navigators of one image differ in size, so motion has tilted the shots' phase along the "
                f"phase axis. That is not corrected, and makes ghosts. {remedy}"
            )

    def _centred(self, image: Image) -> list[Complexes]:
        """Each shot's profiles, moved to the centre of the field of view and to the first shot's RF phase."""
        extra = self.layout.demodulation.unfollowed(image)
        if np.abs(extra).max() > 0.1:
            self.log.note(
                "The ADC's phase does not follow that of the RF pulses. The difference is taken out."
            )
        phases = (
            2 * np.pi * shot.lines.ky * self.grid.centre[1] - own
            for shot, own in zip(image, extra, strict=True)
        )
        return [
            self.reader.profiles(shot.lines) * np.exp(1j * phase).astype(np.complex64)[:, None]
            for shot, phase in zip(image, phases, strict=True)
        ]

    def _navigator_lines(self, image: Image) -> list[Complexes] | None:
        """Each shot's (coils, x) at ky = 0, in the sense of the image's phase. None unless all have one."""
        lines = [shot.navigator for shot in image if shot.navigator and np.ptp(shot.navigator.ky) < 1]
        if len(lines) < len(image) or len(by_excitation(image)) == 1:
            return None
        found = [self.reader.profiles(each.take(slice(1)))[:, 0] for each in lines]
        return [each.conj() if shot.mirrored else each for shot, each in zip(image, found, strict=True)]

    def _ghost(self, shot: AcquiredShot, image: Image) -> Floats:
        """From the best source that there is."""
        if shot.ghost_reference:
            self.log.note("The Nyquist ghost is corrected from each shot's reference lines.")
            return ghost.phase_from_lines(
                self.reader.profiles(shot.ghost_reference), shot.ghost_reference.polarity
            )
        for name, scan in (
            ("the calibration scan", self.scan.calibration),
            ("a calibration shot", self.scan),
        ):
            if scan and scan.layout.calibrations:
                self.log.note(f"The Nyquist ghost is corrected from {name} without phase encoding.")
                return self._calibrated_ghost(scan, shot)
        self.log.note(
            "No lines without phase encoding measure the Nyquist ghost, so it is found from the images."
        )
        key = round(float(np.ptp(shot.lines.k(0)))), len(shot.lines.k(0))
        if key not in self._ghosts:
            alike = (
                one for one in self._images if len(one[0].lines.k(0)) == key[1] and not moves_with_motion(one)
            )
            references = *self.layout.references.values(), *self.layout.opposite_references.values()
            own = any(image is one for one in references)
            self._ghosts[key] = self._estimated_ghost(image if own else next(alike, image), own)
        return self._ghosts[key]

    def _calibrated_ghost(self, scan: RawScan, shot: AcquiredShot) -> Floats:
        """From the least weighted calibration of the nearest slice, and among those the nearest in time."""
        z = self.grid.slices

        def distance(number: int) -> tuple[bool, float, int, float]:
            echo, lines, slices = scan.layout.calibrations[number]
            apart = float(abs(z[list(slices)].mean() - z[list(self.group)].mean()))
            late = abs(echo.main.excitation - shot.echo.main.excitation)
            return (
                abs(_gradient(lines) / _gradient(shot.lines) - 1) > _SAME_GRADIENT,
                round(apart, 4),
                int(echo.b[:3].sum() // 1e8),
                late,
            )

        number = min(range(len(scan.layout.calibrations)), key=distance)
        lines = scan.layout.calibrations[number].lines
        if (key := (id(scan), number)) not in self._ghosts:
            profiles = LineReader(scan).profiles(lines)
            self._ghosts[key] = ghost.phase_from_lines(profiles, lines.polarity)
        phase, ratio = self._ghosts[key], _gradient(shot.lines) / _gradient(lines)
        if abs(ratio - 1) <= _SAME_GRADIENT:
            return phase
        self.log.warn(
            f"The images' readout gradient is {ratio:.3g} times that of the lines that measure the ghost. "
            "The ghost's phase is scaled by that, which holds only for a pure delay. Look for ghosts."
        )
        at_isocentre = np.polyfit(self.grid.positions(0), phase, 1)[1]
        return np.asarray(ratio * (phase - 2 * np.pi * round(at_isocentre / (2 * np.pi))))

    def _estimated_ghost(self, image: Image, is_reference: bool) -> Floats:
        scans = [scan for scan in (self.scan, self.scan.calibration) if scan]
        separate = all(any(slice_ in scan.layout.references for scan in scans) for slice_ in self.group)
        pairs = list(zip(image, self._centred(image), strict=True))
        rising, falling = (
            [each * (s.lines.polarity == sign)[:, None] for s, each in pairs] for sign in (1, -1)
        )
        return self.ghost_in(image, rising, falling, is_reference or not separate)


def _gradient(lines: Lines) -> float:
    """The readout gradient's peak, Hz/m."""
    return float(np.abs(np.diff(lines.k(0))).max() / lines.dwell[0])
