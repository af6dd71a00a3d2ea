"""From trains with their roles to the images, references and calibrations of a layout."""

from collections import defaultdict

import numpy as np

from seqsim.core.arrays import Ints
from seqsim.core.tensors import trace
from seqsim.reconstruction.grid import Grid
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.sorting.coverage import CALIBRATING, Surveyor
from seqsim.reconstruction.sorting.demodulation import Demodulation
from seqsim.reconstruction.sorting.layout import Group, ImageLayout, Kind, travel
from seqsim.reconstruction.sorting.planes import Selector
from seqsim.reconstruction.sorting.shots import (
    AcquiredShot,
    EchoLines,
    Roles,
    ShotMaker,
    measures_ghost,
)
from seqsim.reconstruction.sorting.volumes import Image, as_volumes, gather, sound_images
from seqsim.timeline import Timeline


class Assembly:
    """Turns trains with their roles into the images of a grid."""

    def __init__(
        self, timeline: Timeline, grid: Grid, kind: Kind, roles: Roles, selection: Selector, log: Log
    ) -> None:
        self._timeline, self._grid, self._kind, self._roles = timeline, grid, kind, roles
        self._selection, self._log = selection, log
        self._maker, self._cover = ShotMaker(timeline, roles.helpers), Surveyor(grid, kind == "non-cartesian")
        self._numbers: dict[object, int] = {}

    def layout(self, noise: Ints) -> ImageLayout:
        images, spare = dict[Group, list[Image]](), defaultdict[Group, list[Image]](list)
        for group, shots in self._shots(self._roles.images).items():
            if self._kind == "line scan":
                images[group] = self._line_images(shots)
            else:
                images[group], spare[group] = self._fourier_images(shots)
        banded = {slice_ for group in images if len(group) > 1 for slice_ in group}
        for group in [group for group in images if len(group) == 1 and group[0] in banded]:
            spare[group] += images.pop(group)
        if count := sum(map(len, spare.values())):
            self._log.note(
                f"{count} unlabelled images are smaller than the rest, or single-band, or fully sampled "
                "among folded ones. They are taken as coil references, and not as volumes."
            )
        for group, shots in self._shots(self._roles.references).items():
            spare[group] = gather(shots, by_labels=False, by_b=False)[:2] + spare[group]
        volumes = {group: as_volumes(images[group]) for group in sorted(images)}
        self._require_whole(volumes)
        found, opposite = self._references(spare, images)
        calibrations = [train for train in self._roles.helpers if measures_ghost(train.lines)]
        # A reference's lines lie closer than those of a folded image, so they fix a shift over a longer way.
        lasts = [found.get(group[0]) or each[-1][0] for group, each in volumes.items()]
        return ImageLayout(
            self._grid,
            self._kind,
            volumes,
            found,
            opposite,
            calibrations,
            noise,
            self._timeline.span_edges,
            self._cover,
            Demodulation(self._timeline, lasts, self._grid),
            self._log,
        )

    def _shots(self, trains: list[EchoLines]) -> dict[Group, list[AcquiredShot]]:
        shots = defaultdict[Group, list[AcquiredShot]](list)
        for train in trains:
            shots[train.slices] += self._maker.shots(train, *self._rows(train))
        return shots

    def _rows(self, train: EchoLines) -> tuple[Ints, Ints]:
        """As `AcquiredShot.rows`, and the `places` of `ShotMaker.shots`."""
        grid, lines = self._grid, train.lines
        if self._kind == "non-cartesian":
            arms = [lines.k(n)[:, :2] * grid.fov for n in range(lines.size)]
            ends = [(k[[0, len(k) // 3, -1]] * 4 + 0.123).round().astype(int).tobytes() for k in arms]
            spans = [
                (np.r_[k.min(axis=0), k.max(axis=0), np.sign(k[:, 0] @ k[:, 1])] / 2).round() for k in arms
            ]
            names = [self._numbers.setdefault(name, len(self._numbers)) for name in ends]
            straight = [np.linalg.norm(k[-1] - k[0]) > 0.99 * np.linalg.norm(np.ptp(k, axis=0)) for k in arms]
            crossing = [
                ok and np.linalg.norm(k, axis=1).min() < 1 for k, ok in zip(arms, straight, strict=True)
            ]
            places = [
                self._numbers.setdefault(tuple(span), len(self._numbers)) if spoke else name
                for name, span, spoke in zip(names, spans, crossing, strict=True)
            ]
            return np.array(names), np.array(places)
        place = lines.ky * grid.fov[1]
        if self._kind == "line scan":
            y = self._selection.bands(train.echo, grid.axes[:, 1])[0].centre
            place = np.full(lines.size, (y - grid.centre[1]) * grid.matrix[1] / grid.fov[1])
        rows = grid.rows_at(place)
        return rows, rows

    def _fourier_images(self, shots: list[AcquiredShot]) -> tuple[list[Image], list[Image]]:
        try:
            return sound_images(shots, self._cover, self._log)
        except NotAnImageError as error:
            hint = " Lines with the label REF need the label IMA to count for an image too."
            causes = [
                sentence for sentence in self._log.entries if "no echo" in sentence or "OFF" in sentence
            ]
            raise NotAnImageError(
                " ".join([str(error) + hint * bool(self._roles.references), *causes])
            ) from None

    def _line_images(self, shots: list[AcquiredShot]) -> list[Image]:
        for by_b in (True, False):
            if len(sizes := set(map(len, images := gather(shots, by_b=by_b)))) == 1:
                return images
        raise NotAnImageError(f"Its images hold different numbers of lines: {sorted(sizes)}.")

    def _require_whole(self, volumes: dict[Group, list[list[Image]]]) -> None:
        slices = sorted(slice_ for group in volumes for slice_ in group if slice_ >= 0)
        if len(set(slices)) < len(slices):
            raise NotAnImageError("It reads one slice together with different other slices in turn.")
        if len(counts := set(map(len, volumes.values()))) > 1:
            raise NotAnImageError(f"Its slices hold different numbers of images: {sorted(counts)}.")

    def _references(
        self, spare: dict[Group, list[Image]], images: dict[Group, list[Image]]
    ) -> tuple[dict[int, Image], dict[int, Image]]:
        """Each slice's reference, and a second one if it has one for each direction of the blips."""
        usual = next((travel(each[0]) for each in images.values() if each), 0)
        found: tuple[dict[int, Image], dict[int, Image]] = {}, {}
        for group in [group for group in spare if len(group) == 1]:
            sides = [
                [one for one in spare[group] if (travel(one) * usual < 0) == side] for side in (False, True)
            ]
            best = [self._reference(side, images.get(group, [])) for side in sides if side]
            for references, image in zip(found, filter(None, best), strict=False):
                references[group[0]] = image
        return found

    def _reference(self, candidates: list[Image], images: list[Image]) -> Image:
        """The one that fills most of k-space. Lines that are labelled between an image's are joined to it."""
        if images and max(self._cover(image).filled for image in candidates) < CALIBRATING:
            candidates = [candidates[0] + min(images, key=lambda image: trace(image[0].direct_b))]
        best = max(candidates, key=lambda image: self._cover(image).filled)
        return best if self._cover(best).filled >= min(CALIBRATING, self._grid.matrix[1] // 2 - 1) else []
