"""What each volume of a scan measures: its b-matrix, its echo time, and the pace of its lines."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.tensors import to_matrix, to_six, trace
from seqsim.core.units import MS, S_MM2, TICK
from seqsim.estimator.shapes import b_delta, is_linear, symmetry_axis
from seqsim.estimator.voxels import mean_b
from seqsim.pathways import history, no_single_b
from seqsim.reconstruction.log import Log
from seqsim.reconstruction.solver import UNWEIGHTED
from seqsim.reconstruction.sorting import AcquiredShot, ImageLayout
from seqsim.reconstruction.sorting.volumes import Image
from seqsim.timeline import Timeline

_SLICES_ALIKE = 5 * S_MM2, 0.02
"""Slices share one b-matrix if theirs differ by less than this amount, or this share."""
SAME_TE = 0.2 * MS
"""Volumes whose echo times lie within this have one TE."""


class VolumeTable(NamedTuple):
    """Of each volume, at the centre of its k-space.

    Attributes
    ----------
    b
        (volumes, 6) in s/m². It is (1, y, z, volumes, 6) if it differs between lines or between slices, with
        a length of 1 where it does not.
    directions
        (volumes, 3): the principal axis of each b-matrix, with the sign of the first diffusion lobe. If some
        are not linear it is the axis of symmetry: the normal of a planar one, and for a spherical one the
        axis of what little anisotropy it has.
    echo_time
        (volumes,) in s, without any mixing time.
    line_time
        (volumes,): the seconds from one line of k-space to the next higher one. It is negative if the higher
        one is read first, and 0 without an echo train.
    """

    b: Floats
    directions: Floats
    echo_time: Floats
    line_time: Floats

    @property
    def reversed(self) -> Bools:
        """(volumes,): true where the blips oppose those of most volumes, or on a tie those of the first."""
        signs = np.sign(self.line_time)
        return np.asarray(signs * (signs.sum() or signs[0]) < 0)


def weighting(timeline: Timeline, layout: ImageLayout, log: Log) -> VolumeTable:
    """Measure it on the gradient axes, in the middle slice and the first average."""
    count = len(layout.grid.slices)
    images = [averages[0] for averages in layout.volumes(count // 2)]
    central = [layout.central(image) for image in images]
    several = any(shot.contrast for shot, _ in central)

    def instant(shot: AcquiredShot, line: int) -> float:
        if not several:
            return shot.echo.main.echo
        return float(timeline.span_edges[shot.echo.span] * TICK + shot.lines.centre_time(line))

    def b_of(shot: AcquiredShot, line: int) -> Floats:
        if not several:
            return _measured(shot)
        ends = (history(timeline, shot.echo.main, until).b[-1] for until in (instant(shot, line), None))
        return np.asarray(_measured(shot) + np.subtract(*ends))

    b = np.array([b_of(*each) for each in central])
    if layout.kind == "line scan":
        b = np.stack([_line_matrices(layout, image) for image in images], axis=1)[None, :, None]
    b = b + _between_slices(layout, log)
    times = np.array([instant(s, n) - s.echo.main.excitation - s.echo.main.stored for s, n in central])
    if np.ptp(times) > SAME_TE and max(trace(shot.direct_b) for shot, _ in central) > UNWEIGHTED:
        log.warn(
            f"The volumes differ in TE, from {times.min() / MS:.4g} to {times.max() / MS:.4g} ms. A fit "
            "of all of them would take T2 decay for diffusion."
        )
    if sums := [shot.echo.summed for shot, _ in central if shot.echo.summed]:
        log.note(f"Several pathways form the echoes, so b is an effective one, for {sums[0].tissue}.")
    if caution := no_single_b([shot.echo for shot, _ in central]):
        log.warn(caution)
    linear = bool(is_linear(mean_b(b)).all())
    directions = np.array([_direction(timeline, shot, linear) for shot, _ in central])
    return VolumeTable(b, directions, times, np.array([_line_time(layout, shot) for shot, _ in central]))


def _measured(shot: AcquiredShot) -> Floats:
    """Diffusion can raise a spoiled steady state a little. No table takes a negative b, so it counts as 0."""
    if not shot.echo.effective:
        return shot.echo.b
    values, axes = np.linalg.eigh(to_matrix(shot.echo.b))
    return to_six((axes * values.clip(0)) @ axes.T)


def repetition_time(timeline: Timeline, layout: ImageLayout) -> float | None:
    """Return the definition RepetitionTime, or the usual time between two excitations of a slice, in s."""
    if (stated := timeline.numbers("RepetitionTime")) is not None:
        return float(stated[0])
    images = (image for averages in layout.volumes(0) for image in averages)
    gaps = np.diff(np.unique([shot.echo.main.excitation for image in images for shot in image]))
    return round(float(np.median(gaps)), 9) if len(gaps) else None


def _between_slices(layout: ImageLayout, log: Log) -> Floats | float:
    """(1, 1, z, volumes, 6): each slice's b less the middle one's. It is 0 if they are all alike."""
    own = {
        group: np.array([_measured(layout.central(averages[0])[0]) for averages in volumes])
        for group, volumes in layout.images.items()
    }
    each = np.array(
        [next(b for group, b in own.items() if z in group) for z in range(len(layout.grid.slices))]
    )
    middle = each[len(each) // 2]
    if (
        np.abs(each - middle).max(axis=(0, 2))
        <= np.maximum(_SLICES_ALIKE[0], _SLICES_ALIKE[1] * trace(middle))
    ).all():
        return 0.0
    log.warn(
        f"The slices of one volume differ in b by up to {np.abs(each - middle).max() / S_MM2:.3g} s/mm², "
        "which .bval and .bvec cannot hold. dwi_bmatrix.nii.gz has each slice's b-matrix, and `fit` uses it."
    )
    return np.asarray((each - middle)[None, None])


def _line_time(layout: ImageLayout, shot: AcquiredShot) -> float:
    if layout.kind != "cartesian" or shot.rows[0] == shot.rows[-1]:
        return 0.0
    return float((shot.lines.times[-1] - shot.lines.times[0]) / (shot.rows[-1] - shot.rows[0]))


def _line_matrices(layout: ImageLayout, image: Image) -> Floats:
    """The (y, 6) b-matrices of a line scan's rows. A line that was not scanned takes its neighbour's."""
    rows = np.array([shot.rows[0] for shot in image])
    nearest = np.abs(np.arange(layout.grid.matrix[1])[:, None] - rows).argmin(axis=1)
    return layout.grid.along_lines(np.array([shot.echo.b for shot in image])[nearest])


def _direction(timeline: Timeline, shot: AcquiredShot, linear: bool) -> Floats:
    """The b-matrix's axis, signed by where k first reaches 30% of its peak: the first lobe.

    No lobe plays along the normal of a planar one, so its largest component is made positive.
    """
    if trace(shot.echo.b) < UNWEIGHTED:
        return np.zeros(3)
    axis = np.linalg.eigh(to_matrix(shot.echo.b))[1][:, 2] if linear else symmetry_axis(shot.echo.b)
    if not linear and b_delta(shot.echo.b) < 0:
        return np.asarray(axis * np.sign(axis[np.abs(axis).argmax()]))
    along = history(timeline, shot.echo.main).k @ axis
    return np.asarray(axis * np.sign(along[np.argmax(np.abs(along) > 0.3 * np.abs(along).max())]))
