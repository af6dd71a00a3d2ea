"""The images of spirals and spokes: coils, bands and shot phases, over the operator of `arms`."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.units import MM
from seqsim.reconstruction import fourier
from seqsim.reconstruction.arms import ArmOperator, areas, solved
from seqsim.reconstruction.line_reader import TAPER
from seqsim.reconstruction.shot_phase import plane_phase
from seqsim.reconstruction.solver import Solver, by_excitation, moves_with_motion, sum_of_squares
from seqsim.reconstruction.sorting.volumes import Image

_DAMPING = 1e-3
_PHASE_ROUNDS = 4
_SETTLED = 5e-3
"""Radians, as an RMS over the object. A smaller change of the shots' phases ends their search."""
_MOST_PHASED = 16
"""Unweighted images of more shots than this are not searched for phases."""


class _Samples(NamedTuple):
    """Samples of one image, of which there are n.

    Attributes
    ----------
    values
        (coils, n).
    k
        (n, 3): kx and ky in steps of 1 / FOV, and kz in cycles/m.
    times
        (n,) in s from the reading of the centre.
    weights
        (n,): the area of k-space that each stands for, in squared steps.
    excitation
        (n,): numbers the excitations.
    """

    values: Complexes
    k: Floats
    times: Floats
    weights: Floats
    excitation: Ints

    def take(self, chosen: Ints) -> _Samples:
        return _Samples(
            self.values[:, chosen],
            self.k[chosen],
            self.times[chosen],
            self.weights[chosen],
            self.excitation[chosen],
        )


class _PhasedShot(NamedTuple):
    """Some samples of an image: their operator, the maps (bands, coils, y, x) and their adjoint image."""

    operator: ArmOperator
    maps: Complexes
    adjoint: Complexes

    def normal(self, images: Complexes) -> Complexes:
        """From (bands, y, x) to the adjoint image of the samples that they would give."""
        return _combined(self.maps, self.operator.normal(self.maps * images[:, None]))

    def alone(self, damping: Floats) -> Complexes:
        """The (bands, y, x) that these samples give by themselves."""
        return solved(lambda images: self.normal(images) + damping * images, self.adjoint)

    def turned(self, factors: Complexes) -> _PhasedShot:
        """With the phase factors (bands, y, x) on what it sees."""
        factors = factors.astype(np.complex64)
        return self._replace(maps=self.maps * factors[:, None], adjoint=self.adjoint * factors.conj())


class _Joint(NamedTuple):
    """An image (bands, y, x), and the energy of the samples that it explains."""

    image: Complexes
    explained: float


class NonCartesianSolver(Solver):
    """Takes the trajectory as the file gives it: gradient delays are not corrected."""

    def image(self, image: Image) -> Complexes:
        self.log.note("The trajectory is taken as the file gives it. Gradient delays are not corrected.")
        samples, bands = self._samples(image), self.maps_for(image)
        if bands is None:
            coils = [self._each_coil(samples, number) for number in range(len(self.group))]
            return np.array([sum_of_squares(self._finished(each), self.scan.whitening) for each in coils])
        maps = np.array([band.maps for band in bands], np.complex64)
        damping = _DAMPING + np.array([band.damping for band in bands]) * (not self.layout.cover(image).full)

        def shot(own: _Samples) -> _PhasedShot:
            operator = self._operator(own, tuple(range(len(bands))))
            return _PhasedShot(operator, maps, _combined(maps, operator.adjoint(own.values)))

        plain = _joint([shot(samples)], damping)
        result = plain.image
        if self._finds_phases(image):
            chosen = (np.flatnonzero(samples.excitation == n) for n in np.unique(samples.excitation))
            result = _with_shot_phases([shot(samples.take(each)) for each in chosen], damping, plain)
        gains = np.array([self.grid.along_lines(band.gain) for band in bands])
        if self.grid.interpolation > 1:
            gains = np.repeat(gains, self.grid.interpolation, axis=-1)
        return np.asarray(self._finished(result) * gains)

    def coil_images(self, image: Image) -> Complexes:
        samples, cover = self._samples(image), self.layout.cover(image)
        weights = fourier.window(np.linalg.norm(samples.k[:, :2], axis=1) / cover.filled, TAPER)
        samples = samples._replace(values=samples.values * weights)
        return self._each_coil(samples.take(np.flatnonzero(weights)), 0)

    @property
    def field(self) -> Floats | None:
        field = super().field
        return None if field is None else field[..., :: self.grid.interpolation]

    @cached_property
    def _operators(self) -> dict[object, ArmOperator]:
        return {}

    @cached_property
    def _weights(self) -> dict[bytes, Floats]:
        return {}

    def _operator(self, samples: _Samples, bands: tuple[int, ...]) -> ArmOperator:
        """Volumes with one trajectory share it."""
        key = bands, samples.k.round(4).tobytes(), samples.times.round(9).tobytes(), samples.weights.tobytes()
        if key not in self._operators:
            z, field = self.grid.slices[list(self.group)][list(bands)], self.field
            self._operators[key] = ArmOperator(
                samples.k,
                samples.times,
                samples.weights,
                tuple(self.grid.matrix[::-1].tolist()),
                z,
                None if field is None else field[list(bands)],
            )
        return self._operators[key]

    def _each_coil(self, samples: _Samples, band: int) -> Complexes:
        operator = self._operator(samples, (band,))
        adjoint = operator.adjoint(samples.values)
        return np.asarray(solved(lambda images: operator.normal(images) + _DAMPING * images, adjoint)[0])

    def _finds_phases(self, image: Image) -> bool:
        """Whether the image has several shots that the coils can solve one by one. It tells the log."""
        count, weighted = len(by_excitation(image)), moves_with_motion(image)
        needed = count * len(self.group) * round(self.layout.cover(image).acceleration)
        if weighted and self.coils < needed:
            self.log.warn(
                f"The diffusion-weighted images have {count} shots. Solving them one by one takes {needed} "
                f"coils, and the scan has {self.coils}. Any motion gives each shot its own phase, which is "
                "not corrected."
            )
        elif weighted:
            self.log.note("The phase of each shot is corrected by a plane, from the coils' data.")
        # Through the crushers, motion gives the shots of a spin echo small phases without any lobes too.
        crushed = 1 < count <= _MOST_PHASED and image[0].echo.main.refocused
        return self.coils >= needed and bool(weighted or crushed)

    def _samples(self, image: Image) -> _Samples:
        grid, (central, line) = self.grid, self.layout.central(image)
        arms = [(shot, n) for shot in image for n in range(shot.lines.size)]
        k = np.concatenate([shot.lines.k(n) for shot, n in arms])
        times = np.concatenate([shot.lines.sample_times(n) for shot, n in arms]) - central.lines.centre_time(
            line
        )
        extra = self.layout.demodulation.unfollowed(image)
        each = [self.reader.samples(s.lines) * np.exp(-1j * own) for s, own in zip(image, extra, strict=True)]
        numbers = {shot: n for n, shots in enumerate(by_excitation(image)) for shot in shots}
        excitation = np.repeat([numbers[n] for n in range(len(image))], [part.shape[1] for part in each])
        values = np.concatenate(each, axis=1) * np.exp(2j * np.pi * k[:, :2] @ grid.centre)
        k = np.c_[k[:, :2] * grid.fov, k[:, 2] - central.lines.kz[line]]
        inside = np.flatnonzero((np.abs(k[:, :2]) <= grid.matrix / 2 + 0.01).all(axis=1))
        samples = _Samples(values, k, times, np.ones(len(k)), excitation).take(inside)
        if (key := samples.k[:, :2].round(4).tobytes()) not in self._weights:
            self._weights[key] = areas(samples.k[:, :2])
        return samples._replace(weights=self._weights[key])

    def _finished(self, images: Complexes) -> Complexes:
        """Taper k-space by its radius, interpolate, and scale to an integral across the slice."""
        grid = self.grid
        y, x = (2 * fft.fftfreq(count) for count in images.shape[1:])
        radius = np.hypot(y[:, None], x) if self.scan.taper else np.zeros(images.shape[1:])
        k_space = fft.fft2(fft.ifftshift(images, axes=(1, 2)), norm="forward") * fourier.window(
            radius, self.scan.taper
        )
        rows = fourier.to_image(fft.fftshift(k_space, axes=(1, 2)), grid.shape[1])
        return np.asarray(fourier.to_image(rows.mT, grid.shape[0]).mT * MM**2 / grid.fov.prod())


def _combined(maps: Complexes, images: Complexes) -> Complexes:
    """Add (bands, coils, y, x) up over the coils, by their sensitivities."""
    return np.asarray((maps.conj() * images).sum(axis=1))


def _joint(shots: Sequence[_PhasedShot], damping: Floats, start: Complexes | None = None) -> _Joint:
    """The weighted least-squares image of these shots."""

    def normal(images: Complexes) -> Complexes:
        return np.asarray(sum(shot.normal(images) for shot in shots) + damping * images)

    adjoint = np.sum([shot.adjoint for shot in shots], axis=0)
    image = solved(normal, adjoint, start)
    return _Joint(image, float(np.vdot(image.astype(complex), 2 * adjoint - normal(image)).real))


def _with_shot_phases(shots: list[_PhasedShot], damping: Floats, plain: _Joint) -> Complexes:
    """Solve each shot alone for a plane of phase, and keep those planes if all shots then fit better.

    Later rounds start each shot from the joint image, which supplies what the shot alone does not tell.
    """
    best, so_far = plain, np.zeros_like(plain.image)
    for _ in range(_PHASE_ROUNDS):
        rests = (shot._replace(adjoint=shot.adjoint - shot.normal(so_far)) for shot in shots)
        alone = [so_far + rest.alone(damping / len(shots)) for rest in rests]
        changes = np.exp(1j * np.array([[_plane(band) for band in each * alone[0].conj()] for each in alone]))
        weights = np.abs(alone[0]) ** 2
        if (np.abs(changes - 1) ** 2 * weights).sum() < _SETTLED**2 * len(shots) * weights.sum():
            break
        shots = [shot.turned(change) for shot, change in zip(shots, changes, strict=True)]
        result = _joint(shots, damping, so_far if so_far.any() else alone[0])
        best, so_far = max(best, result, key=lambda joint: joint.explained), result.image
    return best.image


def _plane(product: Complexes) -> Floats:
    """`plane_phase`, refined by least squares."""
    plane, size = plane_phase(product), np.sqrt(np.abs(product)).ravel()
    design = np.c_[np.ones(product.size), np.indices(product.shape).reshape(2, -1).T]
    rest = np.angle(product * np.exp(-1j * plane)).ravel()
    return np.asarray(
        plane + (design @ np.linalg.lstsq(design * size[:, None], rest * size)[0]).reshape(plane.shape)
    )
