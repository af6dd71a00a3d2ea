"""The images of one slice, in units of proton density."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from seqsim.core.arrays import Array, Bools, Complexes, Floats
from seqsim.core.tensors import trace
from seqsim.core.units import MM
from seqsim.reconstruction import fourier
from seqsim.reconstruction.layout import AcquiredShot, Grid, ImageLayout, Lines
from seqsim.reconstruction.sense import Sense, coil_sensitivity_maps

Reader = Callable[[int, int], Complexes]
"""Takes the sample numbers start and stop, and returns the raw signal there as (coils, stop − start)."""


def middle_slice(volume: Floats) -> int:
    """Return the index of the middle one of the slices of (x, y, z) with at least half the most signal."""
    totals = volume.sum(axis=(0, 1))
    filled = np.flatnonzero(totals >= totals.max() / 2)
    return int(filled[len(filled) // 2])


def along_lines(grid: Grid, values: Array) -> Array:
    """Interpolate linearly, along axis 0, from the scanned lines to the image's rows. The ends are held."""
    if grid.interpolation == 1 or len(values) == 1:
        return np.repeat(values, grid.interpolation, axis=0)
    lines = grid.positions(1, interpolated=False)
    return np.asarray(make_interp_spline(lines, values, k=1)(grid.positions(1).clip(lines[0], lines[-1])))


class SliceReconstructor:
    """Reconstructs the volumes of one slice, and keeps what they share.

    Parameters
    ----------
    layout, slice_
        The scan's layout, and the index of the slice in it.
    read
        The source of the raw signal.
    taper
        The outer share of k-space that is tapered, from 0 to 1.
    """

    def __init__(self, layout: ImageLayout, slice_: int, read: Reader, taper: float) -> None:
        self._layout, self._grid, self._slice, self._read, self._taper = (
            layout,
            layout.grid,
            slice_,
            read,
            taper,
        )
        self._matrices: dict[int, Complexes] = {}
        self._weights: dict[bool, Complexes] = {}

    def image(self, volume: int) -> Floats:
        """Return the (x, y) magnitude of one volume.

        Coils are combined by SENSE or else by their root sum of squares. Averages are of magnitudes, since
        motion gives each its own phase.
        """
        single = self._line_scan if self._layout.line_scan else self._fourier
        image = np.mean([single(shots) for shots in self._layout.images[self._slice][volume]], axis=0)
        return np.asarray(image.T * (MM / self._grid.thickness))

    def phase(self, volume: int) -> Floats:
        """Return the (x, y) phase of one volume in radians: that of the complex sum of its averages.

        A coil's own phase cannot be told from the object's, so the result includes that of the first coil.
        """
        averages = self._layout.images[self._slice][volume]
        combined = [
            (self._coil_weights(shots) * self._complex_images(shots)).sum(axis=0) for shots in averages
        ]
        return np.asarray(np.angle(np.sum(combined, axis=0)).T)

    def _coil_weights(self, shots: list[AcquiredShot]) -> Complexes:
        """(coils, y, x) factors that add the coils up in the phase of the first.

        They come from the least weighted volume, so that they cancel in the phase between two volumes. It
        must have the same blip direction as `shots`, which gives it the same distortion.
        """
        if (rising := _rising(shots)) not in self._weights:
            alike = [
                s for averages in self._layout.images[self._slice] for s in averages if _rising(s) == rising
            ]
            images = self._complex_images(min(alike, key=lambda image: trace(image[0].echo.b)))
            maps = coil_sensitivity_maps(images) if len(images) > 1 else np.ones_like(images)
            self._weights[rising] = maps.conj() * np.exp(1j * np.angle(maps[0]))
        return self._weights[rising]

    def _complex_images(self, shots: list[AcquiredShot]) -> Complexes:
        """(coils, y, x) in arbitrary units. After SENSE there is one image, in the first coil's phase."""
        grid = self._grid
        if self._layout.line_scan:
            profiles = [self._profiles(shot.lines).mean(axis=1) for shot in shots]
            rows = np.zeros((grid.matrix[1], *profiles[0].shape), np.complex64)
            for shot, profile in zip(shots, profiles, strict=True):
                if 0 <= shot.rows[0] < len(rows):
                    rows[shot.rows[0]] = profile
            return along_lines(grid, rows).swapaxes(0, 1)
        images, sense = self._coil_images(shots)
        if sense:
            images = images * along_lines(grid, sense.maps[0])
        # The FFT puts each line on a whole step of ky. Lines that lie between steps leave a phase ramp.
        rest = np.mean(shots[0].lines.ky - (shots[0].rows - grid.matrix[1] // 2) / grid.fov[1])
        return np.asarray(images * np.exp(2j * np.pi * rest * (grid.positions(1) - grid.centre[1]))[:, None])

    def _line_scan(self, shots: list[AcquiredShot]) -> Floats:
        """The (y, x) magnitude of one average of a line scan."""
        grid = self._grid
        image = np.zeros((grid.matrix[1], grid.shape[0]), np.float32)
        for shot in shots:
            if 0 <= shot.rows[0] < len(image):
                image[shot.rows[0]] = np.linalg.norm(self._profiles(shot.lines), axis=0).mean(axis=0)
        return along_lines(grid, image * (MM * grid.matrix[1] / grid.fov[1]))

    def _fourier(self, shots: list[AcquiredShot]) -> Floats:
        """The (y, x) magnitude of one average of a phase-encoded scan."""
        return np.asarray(np.linalg.norm(self._coil_images(shots)[0], axis=0))

    def _coil_images(self, shots: list[AcquiredShot]) -> tuple[Complexes, Sense | None]:
        """(coils, y, x) of a phase-encoded scan, and the SENSE operator if that combined them into one."""
        grid = self._grid
        lines, read = self._lines(shots)
        rows = np.flatnonzero(read)
        step = max(int(np.gcd.reduce(np.diff(rows))), 1)
        numbers = np.arange(len(read))
        covered = (numbers > rows[0] - step) & (numbers < rows[-1] + step)
        sense = self._sense if step > 1 else None
        if sense:
            lines = sense(lines, (numbers - rows[0]) % step == 0)
        if step == 1 or sense:
            lines = fourier.pocs(lines, covered)
        weights = fourier.window((numbers - len(read) // 2) / (len(read) / 2), self._taper) * MM / grid.fov[1]
        return fourier.to_image(lines * weights[:, None], grid.shape[1]), sense

    @cached_property
    def _sense(self) -> Sense | None:
        shots = self._layout.references[self._slice]
        return Sense(self._lines(shots)[0]) if shots else None

    def _lines(self, shots: list[AcquiredShot]) -> tuple[Complexes, Bools]:
        """Return (coils, lines, pixels), transformed along x only, and a mask of the lines that were read.

        The Nyquist ghost is corrected, each shot's navigator phase is matched to the first one's, and the
        image is shifted to the centre of the field of view.
        """
        grid = self._grid
        parts, first_navigator = [], None
        for shot in shots:
            profiles = self._profiles(shot.lines)
            if shot.ghost_reference:
                half = self._nyquist_ghost_phase(shot.ghost_reference) / 2
                profiles *= np.exp(-1j * np.outer(_polarity(shot.lines), half).astype(np.float32))
            if shot.navigator:
                navigator = self._profiles(shot.navigator)[:, 0]
                first_navigator = navigator if first_navigator is None else first_navigator
                profiles *= np.exp(-1j * fourier.linear_phase(navigator * first_navigator.conj()))
            parts.append(profiles * np.exp(2j * np.pi * shot.lines.ky * grid.centre[1])[:, None])
        rows = np.concatenate([shot.rows for shot in shots])
        inside = (rows >= 0) & (rows < grid.matrix[1])
        lines = np.zeros((len(parts[0]), grid.matrix[1], grid.shape[0]), np.complex64)
        lines[:, rows[inside]] = np.concatenate(parts, axis=1)[:, inside]
        return lines, np.isin(
            np.arange(grid.matrix[1]), rows.clip(0, grid.matrix[1] - 1) if not inside.any() else rows
        )

    def _nyquist_ghost_phase(self, reference: Lines) -> Floats:
        """The phase along x of lines read with a positive gradient, less that of those with a negative one.

        Of the three reference lines, the first and third are averaged. That cancels off-resonance.
        """
        profiles = self._profiles(reference)
        difference = fourier.linear_phase((profiles[:, 0] + profiles[:, 2]) * profiles[:, 1].conj())
        return np.asarray(difference * _polarity(reference)[0])

    def _profiles(self, lines: Lines) -> Complexes:
        """Remove the ADC's offsets, and transform each readout along x, to (coils, lines, pixels)."""
        start = int(lines.first_sample[0])
        samples = self._read(
            start, int(lines.first_sample[-1]) + len(lines.trajectories[lines.trajectory[-1]])
        )
        profiles = np.zeros((len(samples), len(lines.trajectory), self._grid.shape[0]), np.complex64)
        for number, kx in enumerate(lines.trajectories):
            if id(kx) not in self._matrices:
                self._matrices[id(kx)] = fourier.readout_matrix(kx, self._grid, self._taper)
            mine = np.flatnonzero(lines.trajectory == number)
            received = samples[:, lines.first_sample[mine, None] - start + np.arange(len(kx))]
            profiles[:, mine] = (
                self._layout.demodulation.undone(received, lines, mine) @ self._matrices[id(kx)]
            )
        return profiles


def _rising(shots: list[AcquiredShot]) -> bool:
    """Whether the blips step towards higher ky."""
    return bool(shots[0].rows[-1] > shots[0].rows[0])


def _polarity(lines: Lines) -> Floats:
    """The sign of each line's readout gradient."""
    return np.asarray(np.sign([kx[-1] - kx[0] for kx in lines.trajectories])[lines.trajectory])
