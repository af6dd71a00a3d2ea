"""Which samples belong where in which image."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.limits import MAX_VOXELS, require_within
from seqsim.core.tensors import trace
from seqsim.core.units import MM
from seqsim.pathways import Echo
from seqsim.reconstruction.grid import Grid
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.sorting import field_of_view
from seqsim.reconstruction.sorting.coverage import CALIBRATING, Surveyor
from seqsim.reconstruction.sorting.demodulation import Demodulation
from seqsim.reconstruction.sorting.lines import SAME_K, Lines, Tracer
from seqsim.reconstruction.sorting.planes import Band, Selection, find_plane
from seqsim.reconstruction.sorting.shots import (
    AcquiredShot,
    Roles,
    ShotMaker,
    Train,
    assign_roles,
    measures_ghost,
)
from seqsim.reconstruction.sorting.slices import find_slices
from seqsim.reconstruction.sorting.volumes import Image, as_volumes, gather, sound_images
from seqsim.timeline import Timeline

Kind = Literal["cartesian", "non-cartesian", "line scan"]
Group = tuple[int, ...]
"""The indices of the slices that are read at once."""

_THIRD_AXIS = 0.45
"""Cycles across the slice. If kz spreads over more, it encodes within the slice. Blips between bands do not."""
_OFF_GRID = 0.15
"""Steps of 1 / FOV by which a line may miss its row."""


@dataclass(frozen=True, eq=False)
class ImageLayout:
    """All shots of a scan, sorted into images.

    Attributes
    ----------
    grid
        The pixels and slices.
    kind
        How the second axis is encoded.
    images
        The shots of each image, as `images[group][volume][average]`.
    references
        For each slice, the shots of a separate or integrated reference for the coil sensitivities, if any.
    calibrations
        Trains without phase encoding, which measure the Nyquist ghost.
    noise
        The indices of the ADC events that hold noise alone.
    span_starts
        The tick at which each span of the sequence starts.
    cover
        Gives the `Coverage` of an image.
    demodulation
        The frequencies and phases of the ADC events.
    log
        What was inferred or skipped.
    """

    grid: Grid
    kind: Kind
    images: dict[Group, list[list[Image]]] = field(repr=False)
    references: dict[int, Image] = field(repr=False)
    calibrations: list[Train] = field(repr=False)
    noise: Ints
    span_starts: Ints = field(repr=False)
    cover: Surveyor
    demodulation: Demodulation
    log: Log

    def volumes(self, slice_: int) -> list[list[Image]]:
        """Return the images that hold a slice, by volume and average."""
        return next(volumes for group, volumes in self.images.items() if slice_ in group)

    def central(self, image: Image) -> tuple[AcquiredShot, int]:
        """Return the shot and its line that come nearest to the centre of k-space, or to the middle row."""

        def distances(shot: AcquiredShot) -> Floats:
            if self.kind != "non-cartesian":
                return np.asarray(np.abs(shot.rows - self.grid.matrix[1] // 2))
            arms = map(shot.lines.k, range(shot.lines.size))
            return np.array([np.linalg.norm(k[:, :2], axis=1).min() // SAME_K for k in arms])

        shot = min(image, key=lambda shot: distances(shot).min())
        return shot, int(distances(shot).argmin())


def lay_out(timeline: Timeline, echoes: list[Echo], like: Grid | None = None) -> ImageLayout:
    """Sort the `echoes` of a sequence into images, or raise `NotAnImageError` with the cause.

    A calibration scan is sorted onto the grid of the scan that it is for, `like`. It need hold no image.
    """
    log, tracer, selection = Log(), Tracer(timeline), Selection(timeline)
    noise, echoes = _without_noise(timeline, echoes, log)
    if not (imaging := [echo for echo in echoes if like or not echo.navigator]):
        raise NotAnImageError("It reads only navigators." if echoes else "It reads no echo.")
    axes, encoded = find_plane(timeline, imaging, tracer.distinct(imaging), selection)
    if like and abs(axes[:, 0] @ like.axes[:, 0]) < 0.999:
        raise NotAnImageError("It reads along another axis than the scan.")
    axes = like.axes if like else axes
    slices = find_slices(timeline, echoes, axes[:, 2], selection, log)
    groups = _on_slices(slices.of_echo, slices.positions, like) if like else slices.of_echo

    def sort(kind: Kind) -> Roles:
        found = (tracer.lines(echo, axes, kind == "non-cartesian")[0] for echo in echoes)
        trains = [Train(*train) for train in zip(echoes, found, groups, strict=True) if train[1].size]
        if like and not encoded:
            return Roles(helpers=trains)
        roles = assign_roles(timeline, trains, kind == "cartesian", log)
        if not roles.images and not like:
            raise NotAnImageError(
                "All of its lines have the label REF without IMA, or NAV: none is an image's."
            )
        _require_two_dimensions(roles.images, slices.thickness)
        return roles

    straight = all(tracer.lines(echo, axes, False)[1] for echo in imaging)
    places = [selection.bands(echo, axes[:, 1]) for echo in imaging] if not encoded else []
    kind: Kind = "line scan" if not (encoded or like) else "cartesian" if straight else "non-cartesian"
    if kind == "line scan":
        _require_lines(timeline, imaging, places, straight)
    roles = sort(kind)
    lines = [train.lines for train in roles.images]
    along = np.unique([bands[0].centre for bands in places if bands])
    if kind == "cartesian" and lines:
        view = (
            (like.fov, like.matrix) if like else field_of_view.of_lines(timeline, axes, lines, found := Log())
        )
        if _on_rows(lines, view[0][1]):
            log.entries |= {} if like else found.entries
        else:
            kind = "non-cartesian"
            roles = sort(kind)
    if kind == "non-cartesian" and not like:
        view = field_of_view.of_arms(timeline, axes, [train.lines for train in roles.images])
    elif kind == "line scan":
        view = field_of_view.of_line_scan(timeline, axes, lines, along)
    grid = like or _grid(timeline, axes, view, slices.positions, slices.thickness, along)
    _account_for_the_rest(timeline, echoes, roles, noise, log)
    layout = _Sorter(timeline, grid, kind, roles, selection, log).layout(noise)
    return layout if like else _centred(timeline, layout)


def _without_noise(timeline: Timeline, echoes: list[Echo], log: Log) -> tuple[Ints, list[Echo]]:
    """The ADC events with the label NOISE or before the first pulse, and the echoes without them."""
    noise = (timeline.label("NOISE") != 0) | (timeline.adcs.span == 0)
    if not noise.any():
        return np.zeros(0, int), echoes
    log.note(f"{noise.sum()} ADC events have the label NOISE or precede all pulses, and are taken as noise.")
    rest = [replace(echo, adcs=echo.adcs[~noise[echo.adcs]]) for echo in echoes]
    return np.flatnonzero(noise), [echo for echo in rest if len(echo.adcs)]


def _on_slices(groups: list[Group], positions: Floats, like: Grid) -> list[Group]:
    """Renumber slices as those of another grid. One that it lacks becomes −1."""
    apart = np.abs(positions[:, None] - like.slices)
    numbers = np.where(apart.min(axis=1) < like.thickness / 2, apart.argmin(axis=1), -1).tolist()
    return [tuple(numbers[n] for n in group) for group in groups]


def _require_two_dimensions(trains: list[Train], thickness: float | None) -> None:
    arms = {id(k): k for train in trains for k in train.lines.trajectories if k.ndim == 2}
    kz = np.concatenate([[], *(train.lines.kz for train in trains), *(k[:, 2] for k in arms.values())])
    if len(kz) and np.ptp(kz) * (thickness or 0.25) > _THIRD_AXIS:
        raise NotAnImageError(
            f"It is a 3D scan: k spreads over {np.ptp(kz):.3g} cycles/m along a third axis. Only 2D scans are "
            "reconstructed."
        )


def _require_lines(
    timeline: Timeline, echoes: list[Echo], places: list[tuple[Band, ...]], straight: bool
) -> None:
    """Without phase encoding, pulses must step a line through the plane."""
    stepping = len(set(places)) > 1 and min(len(echo.adcs) for echo in echoes) < 8
    if not all(places) or not (stepping or timeline.definitions.get("Name") == "line-scan"):
        raise NotAnImageError("It encodes no second axis: it has no phase encoding, and scans no lines.")
    if max(map(len, places)) > 1:
        raise NotAnImageError("Its pulses select several lines at once, which cannot be told apart.")
    if not straight:
        raise NotAnImageError("It scans lines, but its readouts do not pass through the centre of k-space.")


def _on_rows(trains: list[Lines], fov: float) -> bool:
    """Whether the lines of each echo, and most of the scan, lie on one grid. That may be offset from ky = 0."""
    turns = [np.exp(2j * np.pi * lines.ky * fov) for lines in trains]
    within = max(np.abs(np.angle(each * each[0].conj())).max() for each in turns)
    between = np.abs(np.angle(np.array([each[0] for each in turns]) ** 2 * turns[0][0].conj() ** 2)).max() / 2
    return bool(max(within, between) < 2 * np.pi * _OFF_GRID)


def _grid(
    timeline: Timeline,
    axes: Floats,
    view: tuple[Floats, Ints],
    slices: Floats,
    thickness: float | None,
    lines: Floats,
) -> Grid:
    """`lines` holds the places of a line scan's lines."""
    centre, factor = timeline.numbers("FOVCenter"), timeline.numbers("Interpolation")
    if centre is not None and len(centre) >= 2:
        centre = (np.r_[centre, 0][:3] @ axes)[:2]
    else:
        centre = np.array([0, lines[len(lines) // 2] if len(lines) else 0.0])
    interpolation = 1 if factor is None else max(int(factor[0]), 1)
    voxels = view[1].astype(float).prod() * interpolation**2 * len(slices)
    require_within(voxels, MAX_VOXELS, "Voxels of one volume")
    return Grid(*view, interpolation, centre, slices, thickness or MM, axes)


def _account_for_the_rest(
    timeline: Timeline, echoes: list[Echo], roles: Roles, noise: Ints, log: Log
) -> None:
    """Say which ADC events have no role, and which labels the scanner would act on."""
    events = len(timeline.adcs.span)
    heard, used = np.zeros(events, bool), timeline.label("OFF") != 0
    heard[np.concatenate([noise, *(echo.adcs for echo in echoes)])] = used[noise] = True
    for train in (*roles.images, *roles.references, *roles.helpers):
        used[train.lines.event] = True
    if not heard.all():
        log.warn(
            f"{np.count_nonzero(~heard)} ADC events hold no echo and are left out. The first is number "
            f"{heard.argmin() + 1}. The label NOISE marks a noise scan."
        )
    if count := np.count_nonzero(heard & ~used):
        log.note(f"{count} ADC events read no line of the images' plane, and are left out as navigators.")
    if any(label.name == "NOROT" and label.value for block in timeline.blocks for label in block.labels):
        log.warn(
            "Some blocks have the label NOROT. If the scanner turned the field of view, it did not turn their "
            "gradients, and the b-matrices do not show that."
        )


def _centred(timeline: Timeline, layout: ImageLayout) -> ImageLayout:
    """Without a definition FOVCenter, put the field of view where the ADC's offsets move it."""
    shift, grid = layout.demodulation.shift, layout.grid
    if timeline.numbers("FOVCenter") is not None or not shift.any():
        return layout
    centre = np.array([shift[0], grid.centre[1] if layout.kind == "line scan" else shift[1]])
    (x, y, _), (u, v) = grid.names, centre / MM
    layout.log.warn(
        f"The frequencies and phases of the ADC events move the field of view to {x} = {u:.4g} mm, "
        f"{y} = {v:.4g} mm, so the images are placed there. They give {y} only up to the distance over which "
        "the image folds. A definition FOVCenter, in m, sets the place."
    )
    return replace(layout, grid=replace(grid, centre=centre))


class _Sorter:
    """Turns trains with their roles into the images of a grid."""

    def __init__(
        self, timeline: Timeline, grid: Grid, kind: Kind, roles: Roles, selection: Selection, log: Log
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
                f"{count} unlabelled images are smaller than the rest, or single-band, or fully sampled in "
                "another contrast. They are taken as coil references, and not as volumes."
            )
        for group, shots in self._shots(self._roles.references).items():
            spare[group] = gather(shots, by_labels=False, by_b=False)[:2] + spare[group]
        volumes = {group: as_volumes(images[group]) for group in sorted(images)}
        self._require_whole(volumes)
        found = {
            g[0]: self._reference(spare[g], images.get(g, [])) for g in spare if len(g) == 1 and spare[g]
        }
        calibrations = [train for train in self._roles.helpers if measures_ghost(train.lines)]
        lasts = [each[-1][0] for each in volumes.values()]
        return ImageLayout(
            self._grid,
            self._kind,
            volumes,
            {slice_: image for slice_, image in found.items() if image},
            calibrations,
            noise,
            self._timeline.span_edges,
            self._cover,
            Demodulation(self._timeline, lasts, self._grid),
            self._log,
        )

    def _shots(self, trains: list[Train]) -> dict[Group, list[AcquiredShot]]:
        shots = defaultdict[Group, list[AcquiredShot]](list)
        for train in trains:
            shots[train.slices] += self._maker.shots(train, *self._rows(train))
        return shots

    def _rows(self, train: Train) -> tuple[Ints, Ints]:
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
        # Halves go down, so that lines half a step off the grid keep their spacing.
        rows = np.floor(place + 0.45).astype(int) + grid.matrix[1] // 2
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

    def _reference(self, candidates: list[Image], images: list[Image]) -> Image:
        """The one that fills most of k-space. Lines that are labelled between an image's are joined to it."""
        if images and max(self._cover(image).filled for image in candidates) < CALIBRATING:
            candidates = [candidates[0] + min(images, key=lambda image: trace(image[0].direct_b))]
        best = max(candidates, key=lambda image: self._cover(image).filled)
        return best if self._cover(best).filled >= min(CALIBRATING, self._grid.matrix[1] // 2 - 1) else []
