"""The images of a phase-encoded scan: EPI, gradient echo, spin echo and their like."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats, Ints
from seqsim.core.units import MM
from seqsim.reconstruction import fourier, ghost
from seqsim.reconstruction.coils import CoilMaps
from seqsim.reconstruction.corrections import CorrectingSolver
from seqsim.reconstruction.grid import resampled
from seqsim.reconstruction.line_reader import TAPER
from seqsim.reconstruction.sense import ColumnOperator, Sampling, times
from seqsim.reconstruction.shot_phase import ShotPhases, constant_phases
from seqsim.reconstruction.solver import by_excitation, moves_with_motion, sum_of_squares
from seqsim.reconstruction.sorting.coverage import CALIBRATING
from seqsim.reconstruction.sorting.volumes import Image

_MOST_SHOTS = 32
"""Of an image whose phases are sought in two dimensions."""


class _Profiles(NamedTuple):
    """Lines of one image: `profiles` is (coils, lines, x), and the others are as in `Sampling`."""

    profiles: Complexes
    rows: Ints
    kz: Floats
    times: Floats


class CartesianSolver(CorrectingSolver):
    """Fully sampled lines take a direct transform. All others go through a `ColumnOperator`."""

    def image(self, image: Image) -> Complexes:
        return np.asarray(self.images([image])[0])

    def images(self, images: list[Image]) -> Complexes:
        """Images that share their coil maps and their range of lines are finished together."""
        grid, count = self.grid, self.grid.matrix[1]
        result = np.empty((len(images), len(self.group), *grid.shape[1::-1]), np.complex64)
        alike: dict[object, tuple[list[CoilMaps], Bools, dict[int, Complexes]]] = {}
        for number, image in enumerate(images):
            bands, profiles = self.maps_for(image), self.corrected(image)
            whole = self._joined(image, profiles, range(len(image)))
            if bands is None:
                coils = (self._finished(self._k_space(whole, z)) for z in grid.slices[list(self.group)])
                result[number] = [sum_of_squares(each, self.scan.whitening) for each in coils]
            else:
                covered = _covered(whole.rows, count)
                lines = alike.setdefault((id(bands[0]), covered.tobytes()), (bands, covered, {}))[2]
                lines[number] = self._combined(image, profiles, whole, bands)
        for bands, covered, lines in alike.values():
            gains = np.array([grid.along_lines_by_size(band.gain) for band in bands], np.complex64)
            k_space = fourier.pocs(np.array(list(lines.values()), np.complex64), covered)
            result[list(lines)] = self._finished(k_space) * gains
        # The FFT puts each line on a whole step of ky. Lines that lie between steps leave a phase ramp.
        rests = [np.mean(shot.lines.ky - (shot.rows - count // 2) / grid.fov[1]) for shot, *_ in images]
        ramps = np.exp(2j * np.pi * np.outer(rests, grid.positions(1) - grid.centre[1]))
        result *= ramps.astype(np.complex64)[:, None, :, None]
        return result

    def corrected(self, image: Image) -> list[Complexes]:
        """Crushers give unweighted spin echoes a little motion phase too, which would spoil the coil maps."""
        profiles, excitations = super().corrected(image), by_excitation(image)
        trains = (
            1 < len(excitations) <= _MOST_SHOTS and image[0].lines.size > 1 and image[0].echo.main.refocused
        )
        if (
            trains
            and not image[0].navigator
            and not moves_with_motion(image)
            and self.layout.cover(image).full
        ):
            z = self.grid.slices[self.group[0]]
            alone = [self._k_space(self._joined(image, profiles, numbers), z) for numbers in excitations]
            for numbers, phase in zip(
                excitations, constant_phases(fourier.to_image(np.array(alone))), strict=True
            ):
                for number in numbers:
                    profiles[number] *= np.complex64(np.exp(1j * phase))
                if phase:
                    self.log.note("The phase of each unweighted shot is set so that the ghost is least.")
        return profiles

    def coil_images(self, image: Image) -> Complexes:
        return self._low_resolution(image, self.corrected(image))

    def ghost_in(
        self, image: Image, rising: list[Complexes], falling: list[Complexes], alone: bool
    ) -> Floats:
        cover, x = self.layout.cover(image), self.grid.positions(0) / self.grid.fov[0]
        up, down = (self._joined(image, half, range(len(image))) for half in (rising, falling))
        folded = not cover.full or len(self.group) > 1
        if folded and not alone and (bands := self.maps_for(image)):
            # The phase with which both halves together fit the coils best.
            encoding = self._encoding(bands, [up], up.rows, None)
            unfolded = times(encoding.unfolding, encoding.adjoint(0, up.profiles))
            return fourier.linear_phase(
                (encoding.adjoint(0, down.profiles).conj() * unfolded).sum(axis=(1, 2))
            )
        if not cover.full and cover.filled >= CALIBRATING:
            return ghost.phase_from_image(
                self._low_resolution(image, rising), self._low_resolution(image, falling), x
            )
        z = self.grid.slices[self.group[0]]
        return ghost.phase_from_image(
            fourier.to_image(self._k_space(up, z)), fourier.to_image(self._k_space(down, z)), x
        )

    def _low_resolution(self, image: Image, profiles: list[Complexes]) -> Complexes:
        whole, cover = self._joined(image, profiles, range(len(image))), self.layout.cover(image)
        weights = fourier.window(whole.rows / (cover.filled + 1), TAPER).astype(np.float32)
        whole = whole._replace(profiles=whole.profiles * weights[:, None])
        if self.field is None or image[0].lines.size == 1:
            return fourier.to_image(self._k_space(whole, self.grid.slices[self.group[0]]))
        used = weights > 0
        whole = _Profiles(whole.profiles[:, used], whole.rows[used], whole.kz[used], whole.times[used])
        ones = np.ones((1, self.grid.matrix[1], self.grid.shape[0]), np.complex64)
        encoding = self._encoding([CoilMaps(ones, ones[0], ones[0].real)], [whole], whole.rows, self.field)
        adjoints = (encoding.adjoint(0, coil[None]) for coil in whole.profiles)
        return np.concatenate([encoding.images(times(encoding.unfolding, each)) for each in adjoints])

    def _combined(
        self, image: Image, profiles: list[Complexes], whole: _Profiles, bands: list[CoilMaps]
    ) -> Complexes:
        """The lines of k-space, (bands, acquired rows, x), from all coils and shots."""
        folded = len(bands) > 1 or not self.layout.cover(image).full
        if (
            moves_with_motion(image)
            and (found := self._with_shot_phases(image, profiles, whole, bands)) is not None
        ):
            return fourier.to_lines(found)
        if not folded and (self.field is None or image[0].lines.size == 1):
            k_space = self._k_space(whole, self.grid.slices[self.group[0]])
            if self.coils == 1:
                return k_space
            return fourier.to_lines(bands[0].combine(fourier.to_image(k_space))[None])
        count = rows = self.grid.matrix[1]
        if len(bands) > 1 and self.field is None:
            # On these rows the bands move by whole pixels, so only a few pixels fold onto each other.
            rows += -count % _lines_of_pattern(whole)
        encoding = self._encoding(bands, [whole], whole.rows, self.field, rows)
        if folded and self.g_factor is None:
            self.g_factor = resampled(encoding.g_factor(), count)
        unfolded = times(encoding.unfolding, encoding.adjoint(0, whole.profiles))
        return fourier.to_lines(encoding.images(unfolded))[:, rows // 2 - count // 2 :][:, :count]

    def _with_shot_phases(
        self, image: Image, profiles: list[Complexes], whole: _Profiles, bands: list[CoilMaps]
    ) -> Complexes | None:
        """None if neither the coils nor navigators can give each shot's phase in two dimensions."""
        excitations = by_excitation(image)
        folding = len(bands) * round(self.layout.cover(image).acceleration)
        redundant = self.coils >= 2 * folding and len(excitations) <= min(_MOST_SHOTS, len(whole.rows) // 2)
        navigated = self.navigator_images(image) if len(excitations) <= _MOST_SHOTS else None
        if not redundant and navigated is None:
            self.judge_navigators(image)
            return None
        shots = [self._joined(image, profiles, numbers) for numbers in excitations]
        encoding = self._encoding(bands, shots, whole.rows, self.field)
        if folding > 1 and self.g_factor is None:
            self.g_factor = encoding.g_factor()
        adjoints = [encoding.adjoint(number, shot.profiles) for number, shot in enumerate(shots)]
        energy = float(np.sum(np.abs(whole.profiles) ** 2, dtype=float)) * self.grid.matrix[1]
        phases = ShotPhases(
            encoding, adjoints, energy, round(whole.profiles.size * (1 - folding / self.coils))
        )
        source = "the coils' data" if redundant else "its navigator"
        self.log.note(
            f"The phase of each diffusion-weighted shot is corrected in two dimensions, from {source}."
        )
        if self.coils < len(shots) * folding and redundant and navigated is None:
            self.log.warn(
                f"{self.coils} coils cannot unfold one of {len(shots)} shots alone, so the search for "
                "their phases may fail under strong motion. Look for ghosts."
            )
        return phases.solve(navigated) if redundant or navigated is None else phases.given(navigated)

    def _joined(self, image: Image, profiles: list[Complexes], chosen: range | list[int]) -> _Profiles:
        """The lines of some shots that lie within the matrix."""
        count, (central, line) = self.grid.matrix[1], self.layout.central(image)

        origin = central.lines.times[line] - self.echo_delay(central)
        since = [image[n].lines.times - self.echo_delay(image[n]) - origin for n in chosen]
        rows = np.concatenate([image[n].rows for n in chosen]) - count // 2
        inside = np.abs(rows) <= count // 2
        joined = np.concatenate([profiles[n] for n in chosen], axis=1)
        return _Profiles(
            joined if inside.all() else joined[:, inside],
            rows[inside],
            np.concatenate([image[n].lines.kz for n in chosen])[inside] - central.lines.kz[line],
            np.concatenate(since)[inside],
        )

    def _k_space(self, lines: _Profiles, z: float) -> Complexes:
        """(coils, rows, x) of the slice at z. A row that was read twice gets the mean."""
        count = self.grid.matrix[1]
        rows = (lines.rows + count // 2) % count  # the row at +N/2 is the one at −N/2
        factors = np.exp(2j * np.pi * lines.kz * z) / np.bincount(rows)[rows]
        if len(set(rows.tolist())) < len(rows):
            placing = np.zeros((count, len(rows)), np.complex64)
            placing[rows, np.arange(len(rows))] = factors
            return np.asarray(placing @ lines.profiles)
        k_space = np.zeros((len(lines.profiles), count, lines.profiles.shape[-1]), np.complex64)
        k_space[:, rows] = lines.profiles * factors.astype(np.complex64)[:, None]
        return k_space

    def _finished(self, k_space: Complexes) -> Complexes:
        """Taper (..., acquired rows, x), and transform to the image's rows."""
        count = self.grid.matrix[1]
        weights = fourier.window((np.arange(count) - count // 2) / (count / 2), self.scan.taper)
        weights = (weights * MM / self.grid.fov[1]).astype(np.float32)
        return fourier.to_image(k_space * weights[:, None], self.grid.shape[1])

    @cached_property
    def _encodings(self) -> dict[object, tuple[list[CoilMaps], ColumnOperator]]:
        return {}

    def _encoding(
        self, bands: list[CoilMaps], shots: list[_Profiles], rows: Ints, field: Floats | None, count: int = 0
    ) -> ColumnOperator:
        """The operator for some shots of an image with these `rows`. The last few are kept.

        It has `count` rows of pixels, by default those of the matrix.
        """
        count = count or self.grid.matrix[1]
        samplings = [_continued(shot, rows, count) for shot in shots]
        key = id(bands[0]), field is None, count, *(sampling.key() for sampling in samplings)
        if key not in self._encodings:
            if len(self._encodings) > 2:
                del self._encodings[next(iter(self._encodings))]
            z = self.grid.slices[list(self.group)][: len(bands)]
            finer = bands if count == self.grid.matrix[1] else [band.on_rows(count) for band in bands]
            self._encodings[key] = bands, ColumnOperator(finer, z, samplings, field)  # the maps keep their id
        return self._encodings[key][1]


def _covered(rows: Ints, count: int) -> Bools:
    """Mark the part of `count` lines that `rows` span. Partial Fourier has left out the rest."""
    step, numbers = max(int(np.gcd.reduce(rows - rows[0])), 1), np.arange(count) - count // 2
    return np.asarray((numbers > rows.min() - step) & (numbers < rows.max() + step))


def _period(kz: Floats) -> int:
    """The lines after which the blips along z repeat."""
    return next((n for n in range(1, min(9, len(kz))) if np.allclose(kz[n:], kz[:-n], atol=0.2)), 1)


def _lines_of_pattern(lines: _Profiles) -> int:
    """The rows of k-space after which the pattern of lines and their kz repeats."""
    step = max(int(np.gcd.reduce(lines.rows - lines.rows[0])), 1)
    return step * _period(lines.kz[np.argsort(lines.rows)])


def _continued(shot: _Profiles, rows: Ints, count: int) -> Sampling:
    """Continue a shot's pattern of lines beyond the image's `rows`, to both edges of the matrix."""
    order = np.argsort(shot.rows)
    own, kz, when = shot.rows[order], shot.kz[order], shot.times[order]
    period, added, taken = _period(kz), [], set((rows % count).tolist())
    for end, sign in ((0, -1), (len(own) - 1, 1)) if len(own) > 1 else ():
        step = max(abs(own[end] - own[end - sign]), 1)
        pace = (when[-1] - when[0]) / max(np.ptp(own), 1)
        for n, row in enumerate(range(own[end] + sign * step, sign * (count // 2 + 1), sign * step)):
            if not rows.min() <= row <= rows.max() and row % count not in taken:
                taken.add(row % count)
                added.append(
                    (row, kz[end + sign * (n % period + 1 - period)], when[end] + pace * (row - own[end]))
                )
    more = np.array(added).reshape(-1, 3).T
    return Sampling(
        np.r_[shot.rows, more[0].astype(int)], np.r_[shot.kz, more[1]], np.r_[shot.times, more[2]]
    )
