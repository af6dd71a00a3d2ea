"""Which samples belong where in which image, worked out from the waveforms.

Labels are needed only for what waveforms cannot tell: navigators (NAV), the coils' reference (REF) and
averages (AVG). Definitions give the grid, which is inferred from the trajectory where they are absent.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.limits import MAX_VOXELS, require_within
from seqsim.core.units import MM, TICK
from seqsim.pathways import Echo
from seqsim.pathways.rotation import PulseResponse
from seqsim.reconstruction.demodulation import Demodulation
from seqsim.timeline import Timeline

_CARTESIAN = 0.02
"""How far ky and kz may move during a line, as a share of what kx covers."""


class NotAnImageError(InputError):
    """The sequence does not read 2D Cartesian k-space or scanned lines."""


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the images' pixels lie. Along x and y, pixel n of N is at centre + (n − N // 2) · fov / N.

    Attributes
    ----------
    fov, centre
        (2,) in m: the size and the centre of the field of view along x and y.
    matrix
        (2,): the acquired matrix.
    interpolation
        The image has this many pixels for each acquired one, along x and along y.
    slices
        The z of each slice in m, rising.
    thickness
        The slice thickness in m.
    """

    fov: Floats
    matrix: Ints
    interpolation: int
    centre: Floats
    slices: Floats
    thickness: float

    def positions(self, axis: int, interpolated: bool = True) -> Floats:
        """Return the pixel centres in m along x (0) or y (1), of the image or of the acquired matrix."""
        count = self.matrix[axis] * (self.interpolation if interpolated else 1)
        return np.asarray(self.centre[axis] + (np.arange(count) - count // 2) * self.fov[axis] / count)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of pixels along x and y, and of slices."""
        return len(self.positions(0)), len(self.positions(1)), len(self.slices)

    @property
    def affine(self) -> Floats:
        """The (4, 4) matrix from voxel indices to world coordinates in mm."""
        spacing = np.ptp(self.slices) / (len(self.slices) - 1) if len(self.slices) > 1 else self.thickness
        affine = np.diag([*(self.fov / self.shape[:2] / MM), spacing / MM, 1.0])
        affine[:3, 3] = np.array([self.positions(0)[0], self.positions(1)[0], self.slices[0]]) / MM
        return affine


class Lines(NamedTuple):
    """The k-space lines that follow one RF pulse, one for each ADC event.

    Attributes
    ----------
    first_sample
        (lines,): where each line starts in the raw signal.
    trajectory
        (lines,): each line's index into `trajectories`.
    trajectories
        The distinct kx trajectories, each (samples,) in cycles/m.
    ky
        (lines,) in cycles/m.
    times
        (lines,): the seconds from the last pulse to each line's middle.
    """

    first_sample: Ints
    trajectory: Ints
    trajectories: list[Floats]
    ky: Floats
    times: Floats


class AcquiredShot(NamedTuple):
    """One imaging echo or echo train, with the lines that correct it.

    Attributes
    ----------
    echo
        Its pathways and b-matrix.
    lines
        Its imaging lines.
    rows
        (lines,): the index along y of each line. It may lie outside the matrix.
    ghost_reference
        The three or more lines before it that measure the Nyquist ghost, if there are any.
    navigator
        The lines after it that measure its motion phase, if there are any.
    """

    echo: Echo
    lines: Lines
    rows: Ints
    ghost_reference: Lines | None
    navigator: Lines | None


@dataclass(frozen=True, eq=False)
class ImageLayout:
    """All shots of a scan, sorted into images.

    Attributes
    ----------
    grid
        The pixels and slices.
    line_scan
        Whether y is scanned line by line, and not phase encoded.
    images
        The shots of each image, as `images[slice][volume][average]`.
    references
        For each slice, the shots of the reference scan that gives the coil sensitivity maps.
    demodulation
        The frequencies and phases of the ADC events.
    """

    grid: Grid
    line_scan: bool
    images: list[list[list[list[AcquiredShot]]]]
    references: list[list[AcquiredShot]] = field(repr=False)
    demodulation: Demodulation = field(repr=False)


def lay_out(timeline: Timeline, echoes: list[Echo]) -> ImageLayout:
    """Sort the `echoes` of a sequence into images, or raise `NotAnImageError` with the cause."""
    if "framerotation" in map(str.lower, timeline.definitions):
        raise NotAnImageError(
            "Its definition FrameRotation says that its slices are rotated from the gradient axes, and "
            "rotated slices cannot be reconstructed yet."
        )
    imaging = [echo for echo in echoes if not echo.navigator]
    if not imaging:
        raise NotAnImageError("The sequence reads no echo.")
    tracer = _Tracer(timeline)
    lines = [tracer.lines(echo) for echo in imaging]
    line_scan = (
        len({echo.main.position[1] for echo in imaging}) > 1
        or timeline.definitions.get("Name") == "line-scan"
    )
    grid = _grid(timeline, imaging, lines, line_scan)
    navigators = defaultdict(list)
    for echo in echoes:
        if echo.navigator:
            navigators[echo.main.excitation].append(echo)
    reference, average = timeline.label("REF"), timeline.label("AVG")
    references: list[list[AcquiredShot]] = [[] for _ in grid.slices]
    series: list[dict[int, list[list[AcquiredShot]]]] = [defaultdict(list) for _ in grid.slices]
    for echo, mine in zip(imaging, lines, strict=True):
        place = (
            (echo.main.position[1:2] - grid.centre[1]) * grid.matrix[1] / grid.fov[1]
            if line_scan
            else mine.ky * grid.fov[1]
        )
        helpers = navigators[echo.main.excitation]
        before = next(
            (tracer.lines(e) for e in helpers if e.adcs[0] < echo.adcs[0] and len(e.adcs) >= 3), None
        )
        after = next((tracer.lines(e) for e in helpers if e.adcs[0] > echo.adcs[0]), None)
        shot = AcquiredShot(echo, mine, _rounded(place) + grid.matrix[1] // 2, before, after)
        slice_ = int(np.abs(grid.slices - echo.main.position[2]).argmin())
        if reference[echo.adcs[0]]:
            references[slice_].append(shot)
        else:
            _add(series[slice_][average[echo.adcs[0]]], shot)
    images = [list(map(list, zip(*by_average.values(), strict=False))) for by_average in series]
    counts = {len(volumes) for by_average in series for volumes in by_average.values()} | set(
        map(len, images)
    )
    if len(counts) > 1 or 0 in counts:
        raise NotAnImageError(f"Its slices and averages hold different numbers of images: {sorted(counts)}.")
    demodulation = Demodulation(timeline, [volumes[-1][0] for volumes in images], grid)
    if timeline.numbers("FOVCenter") is None:
        grid = replace(grid, centre=demodulation.shift)
    return ImageLayout(grid, line_scan, images, references, demodulation)


def _rounded(place: Floats) -> Ints:
    """Round to the nearest row. Halves go down, so lines half a step off the grid keep their spacing."""
    return np.asarray(np.floor(place + 0.5 - 1e-2), dtype=int)


def _add(images: list[list[AcquiredShot]], shot: AcquiredShot) -> None:
    """Add a shot to the last image, or start a new image if that already has one of the shot's rows."""
    rows = set(shot.rows.tolist())
    if not images or any(not rows.isdisjoint(earlier.rows.tolist()) for earlier in images[-1]):
        images.append([])
    images[-1].append(shot)


def _grid(timeline: Timeline, echoes: list[Echo], lines: list[Lines], line_scan: bool) -> Grid:
    """Take the grid from the definitions, and what they leave out from the trajectory."""

    def given(name: str, count: int) -> Floats | None:
        values = timeline.numbers(name)
        return values[:count] if values is not None and len(values) >= count else None

    if line_scan:
        along = np.unique([echo.main.position[1] for echo in echoes])
    else:
        along = np.unique(np.concatenate([mine.ky for mine in lines]).round(1))
    step = float(np.median(np.diff(along))) if len(along) > 1 else 0.0
    if (fov := given("FOV", 2)) is None and step:
        fov = np.full(2, step * len(along) if line_scan else 1 / step)
    if fov is None or not (fov > 0).all():
        raise NotAnImageError("It encodes no second axis, and defines no FOV.")
    if (matrix := given("Matrix", 2)) is None:
        fov = fov * (MM if fov.max() > 2 else 1)  # old files give it in mm
        width = max(2 * np.abs(kx).max() + abs(kx[1] - kx[0]) for kx in lines[0].trajectories)
        rows = fov[1] / step if line_scan and step else 2 * max(-along[0] * fov[1], along[-1] * fov[1] + 1)
        matrix = np.array([width * fov[0] / 2, rows / 2 - 1e-2]).round().clip(1) * 2
    centre = given("FOVCenter", 2)
    slices = np.unique([echo.main.position[2] for echo in echoes])
    if (stated := timeline.numbers("SlicePositions")) is not None and len(stated) == len(slices):
        slices = np.sort(stated)
    interpolation = 1 if (factor := given("Interpolation", 1)) is None else int(factor[0])
    require_within(matrix.prod() * interpolation**2 * len(slices), MAX_VOXELS, "Voxels of one volume")
    thickness = given("SliceThickness", 1)
    return Grid(
        fov,
        matrix.clip(1).astype(int),
        max(interpolation, 1),
        np.zeros(2) if centre is None else centre,
        slices * (np.abs(slices) < 0.49),
        float(thickness[0])
        if thickness is not None and thickness[0] > 0
        else _thickness(timeline, echoes[0]),
    )


def _thickness(timeline: Timeline, echo: Echo) -> float:
    """The thickness in m of the thinnest slice that the echo's pulses select, or 1 mm if none does."""
    responses = (
        PulseResponse(timeline.pulses.items[timeline.pulses.ids[pulse]]) for pulse, _ in echo.main.route
    )
    return min(
        (float(np.ptp(r.lobes[0]) / abs(r.gradient[2])) for r in responses if r.selects[2]), default=MM
    )


class _Tracer:
    """Computes the k-space lines of echoes.

    Equal kx trajectories are returned as one array object, because `SliceReconstructor` caches its readout
    matrices by identity.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._trajectories: dict[bytes, Floats] = {}
        self._traced = cache(self._trace)

    def lines(self, echo: Echo) -> Lines:
        timeline = self._timeline
        windows = tuple((echo.adcs - timeline.span_adcs[echo.span]).tolist())
        traced = self._traced(
            int(timeline.spans.ids[echo.span]), windows, tuple(echo.main.k.round(2).tolist())
        )
        return Lines(timeline.adcs.offsets[echo.adcs], *traced)

    def _trace(
        self, span_id: int, windows: tuple[int, ...], start: tuple[float, ...]
    ) -> tuple[Ints, list[Floats], Floats, Floats]:
        span = self._timeline.spans.items[span_id]
        k = span.gradients.moments(span.sample_times).q + start
        pieces = np.split(k, np.cumsum([adc.count for _, adc in span.windows]))
        keys, ky = [], []
        for piece in (pieces[window] for window in windows):
            moved = np.ptp(piece, axis=0)
            if max(moved[1:].max(), abs(piece[0, 2]) / 4) >= _CARTESIAN * moved[0]:
                raise NotAnImageError(
                    "Its readouts are not lines along x in a 2D slice. Spiral, "
                    "radial and 3D scans are not reconstructed."
                )
            # Equal to 0.1 cycles/m. The odd offset keeps round values away from the rounding boundaries.
            keys.append(((piece[:, 0] + 0.0123) * 10).round().astype(int).tobytes())
            self._trajectories.setdefault(keys[-1], piece[:, 0].copy())
            ky.append(float(np.median(piece[:, 1])))
        distinct = list(dict.fromkeys(keys))
        times = [
            (span.windows[n][0] + span.windows[n][1].count * span.windows[n][1].dwell / 2) * TICK
            for n in windows
        ]
        return (
            np.array([distinct.index(key) for key in keys]),
            [self._trajectories[key] for key in distinct],
            np.array(ky),
            np.array(times),
        )
