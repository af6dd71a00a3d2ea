"""The field of view and the matrix: from the definitions, checked and completed by the trajectory."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.units import MM
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.sorting.lines import SAME_K, Lines
from seqsim.timeline import Timeline

_WHOLE = 0.02
"""A step of ky within this share of a multiple of 1 / FOV agrees with that FOV."""
_SQUARE = 0.06
"""Pixels within this share of square are made square. Sampling on ramps blurs the width of k-space."""


class FieldOfView(NamedTuple):
    """Its `size` in m and its acquired `matrix`, each (2,) along the read and phase axes."""

    size: Floats
    matrix: Ints


def of_lines(timeline: Timeline, axes: Floats, trains: list[Lines], log: Log) -> FieldOfView:
    """For straight, phase-encoded lines. `trains` holds those of each imaging echo."""
    ky = _levels(np.concatenate([lines.ky for lines in trains]))
    step = float(np.diff(ky).min())
    step = float(np.ptp(ky) / round(np.ptp(ky) / step))
    blips = [np.abs(np.diff(lines.ky)) for lines in trains[:: 1 + len(trains) // 50]]
    blip = min((float(each[each > SAME_K].min()) for each in blips if (each > SAME_K).any()), default=step)
    stated = _stated_sizes(timeline, axes)
    if not timeline.label("REF").any():  # without a reference, the reading that needs no acceleration
        stated.sort(key=lambda size: abs(step * size[1] - 1) > _WHOLE)
    size = next((size for k in (step, blip) for size in stated if _is_multiple(k * size[1])), None)
    if size is None:
        size = np.full(2, _skipped_by_label(timeline, trains, step) / step)
        if stated:
            size[0] = stated[0][0]
            log.warn(
                f"The definition FOV gives {stated[0][1] / MM:.4g} mm along the phase axis, but the lines "
                f"are spaced for {size[1] / MM:.4g} mm. The lines are believed."
            )
        else:
            sampled = 1 / np.abs(np.diff(trains[0].k(0))).max()
            size[0] = size[1] if 0.98 < sampled / size[1] < 1.1 else sampled
            log.note(
                f"No FOV is defined. It is taken as {size[0] / MM:.4g} × {size[1] / MM:.4g} mm from the "
                "spacing of the samples, so any acceleration shows as folding."
            )
    elif (matrix := _stated_matrix(timeline)) is not None:
        return FieldOfView(size, matrix)
    columns, skip = _columns(trains, size[0]), max(round(step * size[1]), 1)
    rows = _rows(-ky[0] * size[1], ky[-1] * size[1], skip, columns * size[1] / size[0], _falling(trains))
    square, steps = rows * size[0] / size[1], np.abs(np.diff(trains[0].k(0)))
    ramped = steps.min() < 0.99 * steps.max()
    return FieldOfView(
        size, np.array([round(square if ramped and abs(columns / square - 1) < _SQUARE else columns), rows])
    )


def of_arms(timeline: Timeline, axes: Floats, trains: list[Lines]) -> FieldOfView:
    """For spirals, spokes and other trajectories off a regular grid."""
    if not (stated := _stated_sizes(timeline, axes)):
        raise NotAnImageError(
            "Its readouts lie on no regular grid, and it has no definition FOV to give one."
        )
    if (matrix := _stated_matrix(timeline)) is None:
        arms = {id(k): k for lines in trains for k in map(lines.k, range(lines.size))}.values()
        reach = np.max([np.abs(k[:, :2]).max(axis=0) for k in arms], axis=0)
        reach = np.where(reach > 0.8 * reach.max(), reach.max(), reach)
        matrix = 2 * np.ceil(reach * stated[0] - 0.1).astype(int).clip(1)
    return FieldOfView(stated[0], matrix)


def of_line_scan(timeline: Timeline, axes: Floats, trains: list[Lines], places: Floats) -> FieldOfView:
    """For scanned lines at the distinct, rising `places` in m."""
    stated, matrix = _stated_sizes(timeline, axes), _stated_matrix(timeline)
    if stated and matrix is not None:
        return FieldOfView(stated[0], matrix)
    if len(places) < 2:
        raise NotAnImageError("It scans a single line, and has no definitions FOV and Matrix.")
    step = float(np.median(np.diff(places)))
    rows = max(round(np.ptp(places) / step) + 1, round(stated[0][1] / step) if stated else 0)
    size = np.array([stated[0][0] if stated else rows * step, rows * step])
    return FieldOfView(size, np.array([round(_columns(trains, size[0])), rows]))


def _stated_sizes(timeline: Timeline, axes: Floats) -> list[Floats]:
    """Readings of the definition FOV, the likeliest first. Files count it in x, y, z or in their plane."""
    fov = timeline.numbers("FOV")
    if fov is None or len(fov) < 2:
        return []
    fov = fov * (MM if fov.max() > 2 else 1)  # old files give it in mm
    orders = [[0, 1]]
    nearest = np.abs(axes[:, :2]).argmax(axis=0).tolist()
    if len(fov) == 3 and timeline.numbers("FrameRotation") is None and fov[nearest].min() > fov.max() / 8:
        orders.insert(0, nearest)
    return [fov[order] for order in orders if (fov[order] > 0).all()]


def _stated_matrix(timeline: Timeline) -> Ints | None:
    matrix = timeline.numbers("Matrix")
    return None if matrix is None or len(matrix) < 2 else matrix[:2].clip(1, 1e9).astype(int)


def _levels(ky: Floats) -> Floats:
    """The distinct values, rising."""
    ky = np.unique(ky.round(2))
    return np.array([part.mean() for part in np.split(ky, np.flatnonzero(np.diff(ky) > SAME_K) + 1)])


def _is_multiple(steps: float) -> bool:
    return 1 <= round(steps) <= 16 and abs(steps / round(steps) - 1) < _WHOLE


def _skipped_by_label(timeline: Timeline, trains: list[Lines], step: float) -> int:
    """The acceleration that the label LIN shows, if it counts the skipped lines too. Otherwise 1."""
    ky = np.concatenate([lines.ky for lines in trains])
    numbers = timeline.label("LIN")[np.concatenate([lines.event for lines in trains])]
    skip = abs(np.polyfit(ky / step, numbers, 1)[0])
    return round(skip) if _is_multiple(skip) else 1


def _columns(trains: list[Lines], size: float) -> float:
    """The matrix along the read axis, not yet rounded. A partial echo counts by its longer side."""
    kx = max((lines.k(0) for lines in trains[:: 1 + len(trains) // 50]), key=np.ptp)
    step = abs(kx[1] - kx[0])
    whole = abs(kx.max() + kx.min()) <= 1.5 * np.abs(np.diff(kx)).max()
    return max(float(np.ptp(kx) + step if whole else 2 * np.abs(kx).max() + step / 2) * size, 1)


def _falling(trains: list[Lines]) -> bool:
    return bool(sum(np.sign(lines.ky[-1] - lines.ky[0]) for lines in trains) < 0)


def _rows(below: float, above: float, skip: int, square: float, falling: bool) -> int:
    """The matrix along the phase axis, from the steps of 1 / FOV that the lines reach on either side of 0.

    Several sizes hold those lines. The one with `square` pixels is preferred.
    """
    if abs(below - above) < 0.1 and abs(square - 2 * round(below)) < 0.7:  # both blip directions together
        return 2 * round(below)
    if abs(below - above) <= skip + 0.1:
        least, usual = round(below + above) + 1, round(below + above) + skip
    else:  # partial Fourier. An even matrix has one line more on the side where a full train would start.
        start, end = (above, below) if falling else (below, above)
        least = round(2 * max(below, above))
        usual = least + (1 if least % 2 else 2 * (end > start))
    if skip + abs(below - above) < 2.1 or abs(square / usual - 1) > _SQUARE + 2 * skip / usual:
        return usual
    exact = abs(square - round(square)) < _WHOLE
    sizes = [n for n in range(least, least + 2 * skip + 1) if exact or n % 2 == 0]
    return min(sizes, key=lambda n: abs(n - square - 0.4))
