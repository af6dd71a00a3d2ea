"""All images of a scan, with their true b-matrices and the facts that distortion correction needs."""

import math
from dataclasses import dataclass

import numpy as np

from seqsim.core.arrays import Array, Bools, Floats
from seqsim.core.errors import warn
from seqsim.core.limits import require_memory
from seqsim.core.parallel import map_units
from seqsim.core.tensors import to_matrix, trace
from seqsim.core.units import MM, S_MM2
from seqsim.pathways import history
from seqsim.reconstruction.images import Reader, SliceReconstructor, along_lines
from seqsim.reconstruction.layout import AcquiredShot, ImageLayout
from seqsim.timeline import Timeline

TAPER = 0.5
"""The outer share of k-space that is tapered by default. It keeps an edge's ringing within two pixels."""
_UNWEIGHTED = 50 * S_MM2
"""Below this true b, a volume gets no direction: FSL and DIPY treat it as b = 0."""


@dataclass(frozen=True, eq=False)
class Series:
    """The reconstructed volumes of a scan.

    Attributes
    ----------
    layout
        The grid, and the shots of each image.
    data
        (x, y, z, volumes) in units of proton density: magnitudes, unless complex images were asked for.
    b
        (volumes, 6) in s/m², or (1, y, 1, volumes, 6) for a line scan.
    directions
        (volumes, 3): the principal axis of each b-matrix, with the sign of the first diffusion lobe.
    line_time
        (volumes,): the seconds from one line of k-space to the next higher one. It is negative if the higher
        one is read first, and 0 without an echo train.
    """

    layout: ImageLayout
    data: Array
    b: Floats
    directions: Floats
    line_time: Floats

    @property
    def reversed(self) -> Bools:
        """(volumes,): true where the phase-encoding blips oppose those of the first volume."""
        return np.asarray(self.line_time * self.line_time[0] < 0)


def require_room(voxels: float, volumes: int, complex_: bool = False) -> None:
    """Refuse a scan if memory cannot hold its images, their copy on the way to a file, and the fit's maps."""
    needed = 4 * voxels * (2 * volumes * (1 + complex_) + 80)
    require_memory(
        needed,
        f"A scan of {voxels:,.0f} voxels × {volumes:,} volumes",
        "Use fewer slices, directions or pixels (matrix).",
    )


def reconstruct(
    timeline: Timeline, layout: ImageLayout, read: Reader, taper: float = TAPER, complex_: bool = False
) -> Series:
    """Reconstruct every slice and volume.

    Parameters
    ----------
    timeline, layout
        The sequence, and its shots sorted into images.
    read
        The source of the raw signal.
    taper
        The outer share of k-space that is tapered, from 0 to 1.
    complex_
        Give the images their phase too.
    """
    grid, volumes = layout.grid, layout.images[len(layout.images) // 2]
    require_room(math.prod(grid.shape), len(volumes), complex_)
    data = np.zeros((*grid.shape, len(volumes)), np.complex64 if complex_ else np.float32, order="F")

    def fill(slice_: int) -> None:
        reconstructor = SliceReconstructor(layout, slice_, read, taper)
        for volume in range(len(volumes)):
            data[:, :, slice_, volume] = reconstructor.image(volume)
            if complex_:
                data[:, :, slice_, volume] *= np.exp(1j * reconstructor.phase(volume))

    for _ in map_units(fill, range(len(grid.slices)), len(grid.slices), "Reconstructing", None):
        pass
    firsts = [averages[0] for averages in volumes]
    _warn_of_folding(layout, firsts[0])
    _warn_of_inferred_centre(timeline, layout)
    central = [central_shot(layout, shots) for shots in firsts]
    b = np.array([shot.echo.b for shot in central])
    directions = np.array([_direction(timeline, shot) for shot in central])
    if layout.line_scan:
        b = np.stack([_line_matrices(layout, shots) for shots in firsts], axis=1)[None, :, None]
    return Series(layout, data, b, directions, np.array([line_time(layout, shots) for shots in firsts]))


def central_shot(layout: ImageLayout, shots: list[AcquiredShot]) -> AcquiredShot:
    """Return the shot of an image that comes nearest to the centre of k-space, or to the middle line."""
    return min(shots, key=lambda shot: np.abs(shot.rows - layout.grid.matrix[1] // 2).min())


def line_time(layout: ImageLayout, shots: list[AcquiredShot]) -> float:
    """Return the signed effective echo spacing of an image in s, or 0 if it has no echo train."""
    lines = central_shot(layout, shots)
    if layout.line_scan or lines.rows[0] == lines.rows[-1]:
        return 0.0
    return float((lines.lines.times[-1] - lines.lines.times[0]) / (lines.rows[-1] - lines.rows[0]))


def _line_matrices(layout: ImageLayout, shots: list[AcquiredShot]) -> Floats:
    """The (y, 6) b-matrices of a line scan's rows. A line that was not scanned takes its neighbour's."""
    rows = np.array([shot.rows[0] for shot in shots])
    nearest = np.abs(np.arange(layout.grid.matrix[1])[:, None] - rows).argmin(axis=1)
    return along_lines(layout.grid, np.array([shot.echo.b for shot in shots])[nearest])


def _direction(timeline: Timeline, shot: AcquiredShot) -> Floats:
    """The b-matrix's principal axis, signed by where k first reaches 30% of its peak: the first lobe."""
    if trace(shot.echo.b) < _UNWEIGHTED:
        return np.zeros(3)
    axis = np.linalg.eigh(to_matrix(shot.echo.b))[1][:, 2]
    along = history(timeline, shot.echo.main).k @ axis
    return np.asarray(axis * np.sign(along[np.argmax(np.abs(along) > 0.3 * np.abs(along).max())]))


def _warn_of_inferred_centre(timeline: Timeline, layout: ImageLayout) -> None:
    if layout.grid.centre.any() and timeline.numbers("FOVCenter") is None:
        x, y = layout.grid.centre / MM
        warn(
            f"The frequencies and phases of the ADC events move the field of view to x = {x:.4g} mm, "
            f"y = {y:.4g} mm, so the images are placed there. They give y only up to the distance over which "
            "the image folds. A definition FOVCenter, in m, sets the place."
        )


def _warn_of_folding(layout: ImageLayout, shots: list[AcquiredShot]) -> None:
    step = np.gcd.reduce(np.diff(np.unique(np.concatenate([shot.rows for shot in shots]))))
    if step > 1 and not layout.line_scan and not all(layout.references):
        warn(f"Only one line in {step} is read, and no scan is labelled REF. The images are folded.")
