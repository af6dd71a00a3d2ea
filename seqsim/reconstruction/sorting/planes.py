"""The plane of the images, and the slices or lines that each echo comes from."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.pathways import Echo
from seqsim.pathways.rotation import PulseResponse
from seqsim.reconstruction.log import NotAnImageError
from seqsim.reconstruction.sorting.lines import Trajectory, moves
from seqsim.timeline import Timeline

_PARALLEL = np.cos(np.radians(3))
_ENCODED = 1.5
"""Cycles/m. An axis is encoded if the standard deviation of k along it is larger."""
_SNAP = 2e-4
"""A direction's smaller components are rounding errors of the file's six digits."""


class Band(NamedTuple):
    """A slab that pulses select, along its normal, in m."""

    centre: float
    width: float


class Selector:
    """Tells what the pulses on an echo's pathway select."""

    def __init__(self, timeline: Timeline) -> None:
        self._ids = timeline.pulses.ids.tolist()
        self._response = cache(lambda id_: PulseResponse(timeline.pulses.items[id_]))
        self._bands = cache(self._intersection)

    def directions(self, echoes: Iterable[Echo]) -> list[Floats]:
        """The distinct unit normals of the planes that the pulses select, the last pulse's first."""
        found: list[Floats] = []
        for response in self._responses(echoes):
            if response.planar and all(abs(other @ _normal(response)) < _PARALLEL for other in found):
                found.append(_normal(response))
        return found

    def shaped(self, echoes: Iterable[Echo]) -> bool:
        """Whether a pulse selects with a gradient that turns or reverses, so that its place is unknown."""
        return any(response.selects.any() and not response.planar for response in self._responses(echoes))

    def bands(self, echo: Echo, direction: Floats) -> tuple[Band, ...]:
        """The slabs along a direction that all the echo's pulses act on. Empty if none selects along it."""
        return self._bands(frozenset(self._ids[pulse] for pulse, _ in echo.main.route), tuple(direction))

    def _responses(self, echoes: Iterable[Echo]) -> list[PulseResponse]:
        ids = (self._ids[pulse] for echo in echoes for pulse, _ in reversed(echo.main.route))
        return [self._response(id_) for id_ in dict.fromkeys(ids)]

    def _intersection(self, ids: frozenset[int], direction: tuple[float, ...]) -> tuple[Band, ...]:
        """Each band is given as the narrowest pulse has it."""
        each = [
            _merged(response.lobes / (response.gradient @ direction))
            for response in map(self._response, sorted(ids))
            if response.planar and abs(_normal(response) @ direction) > _PARALLEL
        ]
        if not each:
            return ()
        narrowest = min(each, key=lambda bands: bands[0].width)
        overlaps = [
            min(
                max((band.width + other.width) / 2 - abs(band.centre - other.centre) for other in bands)
                for bands in each
            )
            for band in narrowest
        ]
        least = min(max(overlaps) / 2, max(overlaps))
        return tuple(band for band, overlap in zip(narrowest, overlaps, strict=True) if overlap >= least)


def _normal(response: PulseResponse) -> Floats:
    return np.asarray(response.gradient / np.linalg.norm(response.gradient))


def _merged(lobes: Floats) -> list[Band]:
    """Lobes with a narrow dip between them are one band, as in the profile of a strong pulse."""
    edges: list[list[float]] = []
    for low, high in sorted(np.sort(lobes, axis=1).tolist()):
        if edges and low - edges[-1][1] < (high - low) / 2:
            edges[-1][1] = high
        else:
            edges.append([low, high])
    return [Band(round((low + high) / 2, 6) + 0.0, high - low) for low, high in edges]


class Plane(NamedTuple):
    """The orientation of a scan.

    Attributes
    ----------
    axes
        (3, 3): its columns are the read, phase and slice directions on the gradient axes.
    encoded
        Whether gradients encode the second axis.
    """

    axes: Floats
    encoded: bool


def find_plane(
    timeline: Timeline, echoes: list[Echo], trajectories: list[Trajectory], selection: Selector
) -> Plane:
    """Find the axes from the imaging `echoes`, their distinct `trajectories` and their pulses.

    The definition FrameRotation gives the axes if it agrees with those. Otherwise each axis points along the
    positive direction of the gradient axis nearest to it.
    """
    moving, covariance = _moving_events(trajectories)
    if not moving:
        raise NotAnImageError("No gradient plays during its ADC events, so they encode no image.")
    middle, *events = (
        trajectory()[number].copy()
        for trajectory, number in (moving[len(moving) // 2], *moving[:: 1 + len(moving) // 200])
    )
    steps = np.diff(middle, axis=0)
    read = _unit(steps[np.linalg.norm(steps, axis=1).argmax()])
    spreads, directions = np.linalg.eigh(covariance)
    encoded = spreads[1] > _ENCODED**2 and timeline.definitions.get("Name") != "line-scan"
    selected = selection.directions(echoes)
    if encoded:
        normal = _slice_normal(directions[:, 0], selected, spreads[0] > _ENCODED**2)
    else:
        normal = _normal_of_lines(read, selected, echoes, selection)
    stated = timeline.numbers("FrameRotation")
    if stated is not None and len(stated) == 9:
        axes = stated.reshape(3, 3)
        turned = np.allclose(axes.T @ axes, np.eye(3), atol=1e-4)
        if turned and abs(axes[:, 2] @ normal) > _PARALLEL and _reads_along(events, axes[:, 0], read):
            return Plane(axes, bool(encoded))
    if not _all_along(events, read):  # a spiral or spokes have no read axis
        read = np.eye(3)[
            np.flatnonzero(np.abs(normal) < np.abs(normal).max())[0] if np.ptp(abs(normal)) else 0
        ]
    read = _unit(read - (read @ normal) * normal)
    return Plane(np.stack([read, _unit(np.cross(normal, read)), normal], axis=1), bool(encoded))


def _moving_events(trajectories: list[Trajectory]) -> tuple[list[tuple[Trajectory, int]], Floats]:
    """The ADC events with a readout gradient, each by its trajectory and index, and the covariance of k."""
    moving, count, total, squares = [], 0, np.zeros(3), np.zeros((3, 3))
    for trajectory in trajectories:
        if events := {number: k for number, k in enumerate(trajectory()) if moves(k)}:
            moving += [(trajectory, number) for number in events]
            k = np.concatenate([k[:: 1 + len(k) // 500] for k in events.values()])
            count, total, squares = count + len(k), total + k.sum(axis=0), squares + k.T @ k
    return moving, (squares - np.outer(total, total) / max(count, 1)) / max(count - 1, 1)


def _all_along(events: list[Floats], direction: Floats) -> bool:
    """Whether k moves along one direction for most of the way."""
    steps = np.concatenate([np.diff(k, axis=0) for k in events])
    return bool(np.abs(steps @ direction).sum() > 0.9 * np.linalg.norm(steps, axis=1).sum())


def _reads_along(events: list[Floats], stated: Floats, found: Floats) -> bool:
    return bool(abs(stated @ found) > 0.99999) or not _all_along(events, found)


def _unit(vector: Floats) -> Floats:
    """With length 1, and its largest component positive."""
    vector = vector / np.linalg.norm(vector)
    vector = vector * (np.abs(vector) > _SNAP) * np.sign(vector[np.abs(vector).round(4).argmax()])
    return np.asarray(vector / np.linalg.norm(vector) + 0.0)


def _slice_normal(of_k_space: Floats, selected: list[Floats], thick: bool) -> Floats:
    """A pulse gives the normal more exactly than k-space, in which blips may also step along the normal."""
    cosines = [abs(direction @ of_k_space) for direction in selected]
    if max(cosines, default=0) < 0.5:
        return _unit(of_k_space)
    if max(cosines) < _PARALLEL and not thick:
        angle = np.degrees(np.arccos(max(cosines)))
        raise NotAnImageError(
            f"Its slice is tilted by {angle:.0f}° against the plane that its readouts encode."
        )
    return _unit(selected[int(np.argmax(cosines))])


def _normal_of_lines(read: Floats, selected: list[Floats], echoes: list[Echo], selection: Selector) -> Floats:
    """Without phase encoding: lines step along the last pulse's direction, unless only another one steps."""
    across = [direction for direction in selected if abs(direction @ read) < 0.05]
    if len(across) > 2 or (len(across) == 2 and abs(across[0] @ across[1]) > 0.05):
        raise NotAnImageError("It scans lines where oblique planes cross. Only right angles can be sorted.")
    stepping = [d for d in across if len({selection.bands(echo, d) for echo in echoes}) > 1]
    if stepping or len(across) == 2:
        return _unit(np.cross(read, (stepping or across)[0]))
    return _unit(across[0] if across else np.cross(read, np.eye(3)[1 if abs(read[1]) < 0.9 else 0]))
