"""The steps of sorting, from the plane to the grid, and the refusals that belong to no single one."""

from dataclasses import replace

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.limits import MAX_VOXELS, require_within
from seqsim.core.units import MM
from seqsim.pathways import Echo
from seqsim.reconstruction.grid import Grid
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.sorting import field_of_view
from seqsim.reconstruction.sorting.assembly import Assembly
from seqsim.reconstruction.sorting.layout import Group, ImageLayout, Kind
from seqsim.reconstruction.sorting.lines import Lines, Tracer
from seqsim.reconstruction.sorting.planes import Selector, find_plane
from seqsim.reconstruction.sorting.shots import (
    EchoLines,
    Roles,
    assign_roles,
)
from seqsim.reconstruction.sorting.slices import Slices, find_slices
from seqsim.timeline import Timeline

_THIRD_AXIS = 0.45
"""Cycles across the slice. If kz spreads over more, it encodes within the slice. Blips for bands do not."""
_OFF_GRID = 0.15
"""Steps of 1 / FOV by which a line may miss its row."""


def lay_out(timeline: Timeline, echoes: list[Echo], like: Grid | None = None) -> ImageLayout:
    """Sort the `echoes` of a sequence into images, or raise `NotAnImageError` with the cause.

    A calibration scan is sorted onto the grid of the scan that it is for, `like`. It need hold no image.
    """
    log, tracer, selection = Log(), Tracer(timeline), Selector(timeline)
    noise, echoes = _without_noise(timeline, echoes, log)
    if not (imaging := [echo for echo in echoes if like or not echo.navigator]):
        raise NotAnImageError("It reads only navigators." if echoes else "It reads no echo.")
    axes, encoded = find_plane(timeline, imaging, tracer.distinct(imaging), selection)
    if like and np.abs((axes * like.axes).sum(axis=0))[: 1 + 2 * encoded].min() < 0.999:
        raise NotAnImageError("It lies in another plane than the scan, or reads along another axis.")
    axes = like.axes if like else axes
    slices = played = find_slices(timeline, echoes, axes[:, 2], selection, Log())
    groups = _on_slices(played, like.slices, like.thickness) if like else played.of_echo

    def sort(kind: Kind) -> Roles:
        found = (tracer.lines(echo, axes, kind == "non-cartesian")[0] for echo in echoes)
        trains = [EchoLines(*train) for train in zip(echoes, found, groups, strict=True) if train[1].size]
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
    kind: Kind = "line scan" if not (encoded or like) else "cartesian" if straight else "non-cartesian"
    along = _line_places(timeline, imaging, axes, selection, straight) if kind == "line scan" else np.zeros(0)
    roles, guessed = sort(kind), Log()
    if not like:  # a calibration shot may lie where no image does
        slices = find_slices(timeline, [train.echo for train in roles.images], axes[:, 2], selection, log)
        if len(slices.positions) < len(played.positions):
            groups = _on_slices(played, slices.positions, slices.thickness or MM)
            roles = sort(kind)

    def grid_for(kind: Kind, roles: Roles, log: Log) -> Grid:
        lines = [train.lines for train in roles.images]
        if kind == "cartesian":
            view = field_of_view.of_lines(timeline, axes, lines, log)
        elif kind == "line scan":
            view = field_of_view.of_line_scan(timeline, axes, lines, along)
        else:
            view = field_of_view.of_arms(timeline, axes, lines)
        return _grid(timeline, axes, view, slices.positions, slices.thickness, along)

    if like and kind == "cartesian" and roles.images:
        _require_same_view(grid_for(kind, roles, guessed), like)
    grid = like or grid_for(kind, roles, guessed)
    if kind == "cartesian" and roles.images and not _on_rows([t.lines for t in roles.images], grid.fov[1]):
        kind, roles, guessed = "non-cartesian", sort("non-cartesian"), Log()
        grid = like or grid_for(kind, roles, guessed)
    log.entries |= guessed.entries
    _account_for_the_rest(timeline, echoes, roles, noise, log)
    layout = Assembly(timeline, grid, kind, roles, selection, log).layout(noise)
    if like:
        return layout
    if unseen := {*range(len(grid.slices))} - {slice_ for group in layout.images for slice_ in group}:
        z = grid.slices[min(unseen)] / MM
        raise NotAnImageError(f"Its slice at {z:.4g} mm has only an image that is smaller than the others'.")
    return _centred(timeline, layout)


def _without_noise(timeline: Timeline, echoes: list[Echo], log: Log) -> tuple[Ints, list[Echo]]:
    """The ADC events with the label NOISE or before the first pulse, and the echoes without them."""
    noise = (timeline.label("NOISE") != 0) | (timeline.adcs.span == 0)
    if not noise.any():
        return np.zeros(0, int), echoes
    log.note(f"{noise.sum()} ADC events have the label NOISE or precede all pulses, and are taken as noise.")
    rest = [replace(echo, adcs=echo.adcs[~noise[echo.adcs]]) for echo in echoes]
    return np.flatnonzero(noise), [echo for echo in rest if len(echo.adcs)]


def _on_slices(played: Slices, positions: Floats, thickness: float) -> list[Group]:
    """Renumber each echo's slices as those at `positions`. One that is not among them becomes −1."""
    apart = np.abs(played.positions[:, None] - positions)
    numbers = np.where(apart.min(axis=1) < thickness / 2, apart.argmin(axis=1), -1).tolist()
    return [tuple(numbers[n] for n in group) for group in played.of_echo]


def _require_same_view(own: Grid, like: Grid) -> None:
    if abs(own.fov[1] / like.fov[1] - 1) > 0.01:
        raise NotAnImageError(
            f"Its field of view along the phase axis is {own.fov[1] / MM:.4g} mm, and the scan's is "
            f"{like.fov[1] / MM:.4g} mm. They must be equal."
        )


def _require_two_dimensions(trains: list[EchoLines], thickness: float | None) -> None:
    arms = {id(k): k for train in trains for k in train.lines.trajectories if k.ndim == 2}
    kz = np.concatenate([[], *(train.lines.kz for train in trains), *(k[:, 2] for k in arms.values())])
    if len(kz) and np.ptp(kz) * (thickness or 0.25) > _THIRD_AXIS:
        raise NotAnImageError(
            f"It is a 3D scan: k spreads over {np.ptp(kz):.3g} cycles/m along a third axis. Only 2D scans "
            "are reconstructed."
        )


def _line_places(
    timeline: Timeline, echoes: list[Echo], axes: Floats, selection: Selector, straight: bool
) -> Floats:
    """The places in m of the line that pulses must step through the plane, without phase encoding."""
    places = [selection.bands(echo, axes[:, 1]) for echo in echoes]
    stepping = len(set(places)) > 1 and min(len(echo.adcs) for echo in echoes) < 8
    if not all(places) or not (stepping or timeline.definitions.get("Name") == "line-scan"):
        raise NotAnImageError("It encodes no second axis: it has no phase encoding, and scans no lines.")
    if max(map(len, places)) > 1:
        raise NotAnImageError("Its pulses select several lines at once, which cannot be told apart.")
    if not straight:
        raise NotAnImageError("It scans lines, but its readouts do not pass through the centre of k-space.")
    return np.unique([bands[0].centre for bands in places])


def _on_rows(trains: list[Lines], fov: float) -> bool:
    """Whether the lines of each echo, and most of the scan, lie on one grid. It may miss ky = 0."""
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
            "Some blocks have the label NOROT. If the scanner turned the field of view, it did not turn "
            "their gradients, and the b-matrices do not show that."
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
