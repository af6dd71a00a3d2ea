"""The images of spirals and spokes, by conjugate gradients over a NUFFT (Pruessmann et al. 2001)."""

from collections.abc import Sequence
from typing import NamedTuple

import finufft
import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from seqsim.core.arrays import Complexes, Floats, Ints
from seqsim.core.units import MM
from seqsim.reconstruction import fourier
from seqsim.reconstruction.coils import CoilMaps
from seqsim.reconstruction.line_reader import TAPER
from seqsim.reconstruction.shot_phase import plane_phase
from seqsim.reconstruction.solver import Solver, by_excitation, moves_with_motion, sum_of_squares
from seqsim.reconstruction.sorting.volumes import Image

_ITERATIONS = 30
_DAMPING = 1e-3
_FIELD_ERROR = 1e-3
"""The relative error with which a few products stand for exp(−2πi f t)."""
_PHASE_ROUNDS = 3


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

    def take(self, chosen: Ints) -> "_Samples":
        return _Samples(
            self.values[:, chosen],
            self.k[chosen],
            self.times[chosen],
            self.weights[chosen],
            self.excitation[chosen],
        )


class _Operator:
    """From (bands, y, x) to the samples of each coil, with `maps` (bands, coils, y, x)."""

    def __init__(self, samples: _Samples, maps: Complexes, z: Floats, field: Floats | None) -> None:
        self._samples, shape = samples, maps.shape[2:]
        in_time, in_space = (
            (np.ones((1, 1)), np.ones((1, 1, 1, 1))) if field is None else _terms(field, samples.times)
        )
        bands = np.exp(-2j * np.pi * np.outer(z, samples.k[:, 2]))
        self._in_time = (in_time[:, None] * bands)[:, :, None].astype(np.complex64)
        self._in_space = (in_space[:, :, None] * maps).astype(np.complex64)
        count = int(np.prod(self._in_space.shape[:3]))
        points = [(2 * np.pi * samples.k[:, 1 - n] / shape[n]).astype(np.float32) for n in range(2)]
        self._plans = [
            finufft.Plan(kind, shape, count, 1e-4, sign, "complex64", nthreads=1)
            for kind, sign in ((2, -1), (1, 1))
        ]
        for plan in self._plans:
            plan.setpts(*points)

    def forward(self, images: Complexes) -> Complexes:
        each = np.ascontiguousarray(self._in_space * images[:, None], np.complex64)
        values = self._plans[0].execute(each.reshape(-1, *each.shape[3:])).reshape(*each.shape[:3], -1)
        return np.asarray((values * self._in_time).sum(axis=(0, 1)) / images[0].size)

    def adjoint(self, values: Complexes) -> Complexes:
        """With the weights, so that it nearly undoes `forward`."""
        each = np.ascontiguousarray(self._in_time.conj() * (values * self._samples.weights), np.complex64)
        images = self._plans[1].execute(each.reshape(-1, each.shape[-1])).reshape(self._in_space.shape)
        return np.asarray((self._in_space.conj() * images).sum(axis=(0, 2)))


class NonCartesianSolver(Solver):
    """Takes the trajectory as the file gives it: gradient delays are not corrected."""

    def image(self, image: Image) -> Complexes:
        self.log.note("The trajectory is taken as the file gives it. Gradient delays are not corrected.")
        samples, bands = self._samples(image), self.maps_for(image)
        if bands is None:
            coils = [self._each_coil(samples, number) for number in range(len(self.group))]
            return np.array([sum_of_squares(self._finished(each), self.scan.whitening) for each in coils])
        maps, z = np.array([band.maps for band in bands]), self.grid.slices[list(self.group)]
        damping = _DAMPING + np.array([band.damping for band in bands]) * (not self.layout.cover(image).full)
        result = _solved([(_Operator(samples, maps, z, self.field), samples.values)], damping)[0]
        if moves_with_motion(image):
            result = self._with_shot_phases(image, samples, bands, damping, result)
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

    def _each_coil(self, samples: _Samples, band: int) -> Complexes:
        uniform, field = np.ones((1, 1, *self.grid.matrix[::-1])), self.field
        z = self.grid.slices[[self.group[band]]]
        operator = _Operator(samples, uniform, z, None if field is None else field[band, None])
        return np.concatenate([_solved([(operator, coil[None])], _DAMPING)[0] for coil in samples.values])

    def _with_shot_phases(
        self, image: Image, samples: _Samples, bands: list[CoilMaps], damping: Floats, plain: Complexes
    ) -> Complexes:
        """Solve each shot alone for a plane of phase, and keep those planes if all shots then fit better."""
        count = samples.excitation.max() + 1
        if self.coils < count * len(bands) * round(self.layout.cover(image).acceleration):
            self.log.warn(
                f"The diffusion-weighted images have {count} shots, which {self.coils} coils cannot "
                "solve one by one. Any motion gives each shot its own phase, which is not corrected."
            )
            return plain
        self.log.note(
            "The phase of each diffusion-weighted shot is corrected by a plane, from the coils' data."
        )
        maps, z = np.array([band.maps for band in bands]), self.grid.slices[list(self.group)]
        shots = [samples.take(np.flatnonzero(samples.excitation == n)) for n in range(count)]

        def parts(phases: Complexes) -> list[tuple[_Operator, Complexes]]:
            pairs = zip(shots, phases, strict=True)
            return [
                (_Operator(shot, maps * phase[:, None], z, self.field), shot.values) for shot, phase in pairs
            ]

        phases = np.ones((count, *plain.shape), complex)
        results, image_so_far = [_solved(parts(phases), damping)], np.zeros_like(plain)
        for _ in range(_PHASE_ROUNDS):
            alone = [
                image_so_far
                + _solved([(operator, values - operator.forward(image_so_far))], damping / count)[0]
                for operator, values in parts(phases)
            ]
            phases = phases * np.exp(
                1j * np.array([[_plane(p) for p in each * alone[0].conj()] for each in alone])
            )
            results.append(_solved(parts(phases), damping))
            image_so_far = results[-1][0]
        return max(results, key=lambda result: result[1])[0]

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
        return samples._replace(weights=_areas(samples.k[:, :2]))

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


def _solved(parts: Sequence[tuple[_Operator, Complexes]], damping: Floats | float) -> tuple[Complexes, float]:
    """The weighted least-squares image for operators with their samples, and the energy that it explains."""
    adjoint = np.sum([operator.adjoint(values) for operator, values in parts], axis=0)

    def normal(flat: Complexes) -> Complexes:
        images = flat.reshape(adjoint.shape)
        return np.asarray(sum(op.adjoint(op.forward(images)) for op, _ in parts) + damping * images).ravel()

    system = LinearOperator((adjoint.size,) * 2, normal, dtype=complex)
    flat = cg(system, adjoint.ravel().astype(complex), rtol=3e-4, maxiter=_ITERATIONS)[0]
    return flat.reshape(adjoint.shape).astype(np.complex64), float(np.vdot(adjoint, flat).real)


def _areas(k: Floats) -> Floats:
    """Density compensation for (n, 2) in steps, by the iteration of Pipe and Menon (1999) on a finer grid."""
    cells = np.rint(3 * (k - k.min(axis=0))).astype(int)
    shape = cells.max(axis=0) + 1
    index, weights = np.ravel_multi_index(tuple(cells.T), shape), np.ones(len(k))
    for _ in range(6):
        counts = np.bincount(index, weights, shape.prod()).reshape(shape)
        weights = weights / (9 * ndimage.gaussian_filter(counts, 2.4, mode="constant").ravel()[index])
    return weights


def _terms(field: Floats, times: Floats) -> tuple[Complexes, Complexes]:
    """Factors (terms, n) and (terms, bands, y, x) whose products add up to exp(−2πi · field · times)."""
    count = int(4 * np.ptp(field) * np.ptp(times)) + 8
    offsets, instants = (np.linspace(values.min(), values.max(), count) for values in (field, times))
    left, sizes, right = np.linalg.svd(np.exp(-2j * np.pi * np.outer(instants, offsets)))
    kept = sizes > _FIELD_ERROR * sizes[0]
    in_time = (np.exp(-2j * np.pi * np.outer(times, offsets)) @ right[kept].conj().T / sizes[kept]).T
    return in_time, np.tensordot(
        left[:, kept].conj().T, np.exp(-2j * np.pi * np.multiply.outer(instants, field)), 1
    )


def _plane(product: Complexes) -> Floats:
    """`plane_phase`, refined by least squares."""
    plane, size = plane_phase(product), np.sqrt(np.abs(product)).ravel()
    design = np.c_[np.ones(product.size), np.indices(product.shape).reshape(2, -1).T]
    rest = np.angle(product * np.exp(-1j * plane)).ravel()
    return np.asarray(
        plane + (design @ np.linalg.lstsq(design * size[:, None], rest * size)[0]).reshape(plane.shape)
    )
