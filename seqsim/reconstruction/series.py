"""All images of a scan, with their true b-matrices and the facts that distortion correction needs."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from seqsim.core.arrays import Array, Bools, Complexes, Floats
from seqsim.core.limits import require_memory
from seqsim.core.parallel import map_units
from seqsim.core.progress import working_on
from seqsim.core.tensors import to_matrix, to_six
from seqsim.core.units import MM
from seqsim.reconstruction.cartesian import CartesianSolver
from seqsim.reconstruction.line_reader import RawScan
from seqsim.reconstruction.line_scan import LineScanSolver
from seqsim.reconstruction.log import Log
from seqsim.reconstruction.non_cartesian import NonCartesianSolver
from seqsim.reconstruction.solver import Solver
from seqsim.reconstruction.sorting import ImageLayout
from seqsim.reconstruction.sorting.layout import Group
from seqsim.reconstruction.sorting.volumes import Image
from seqsim.reconstruction.weighting import VolumeTable, weighting
from seqsim.timeline import Timeline

_SOLVERS = {"cartesian": CartesianSolver, "non-cartesian": NonCartesianSolver, "line scan": LineScanSolver}
_HIGH_G = 3.0
_PIXELS_AT_ONCE = 80_000
"""Volumes are solved together up to this many pixels, which still fit in a core's cache."""


@dataclass(frozen=True, eq=False)
class Series:
    """The reconstructed volumes of a scan.

    Attributes
    ----------
    layout
        The grid, and the shots of each image.
    data
        (x, y, z, volumes) in units of proton density: magnitudes, unless complex images were asked for.
    affine
        (4, 4) from voxel indices to world coordinates in mm.
    weighting
        The b-matrices and directions in world axes, and the times of each volume.
    g_factor
        (x, y, z), or None if no image was unfolded by a direct solution.
    log
        What was inferred, corrected and skipped.
    """

    layout: ImageLayout
    data: Array
    affine: Floats
    weighting: VolumeTable
    g_factor: Floats | None
    log: Log

    @property
    def reversed(self) -> Bools:
        """(volumes,): as `VolumeTable.reversed`."""
        return self.weighting.reversed

    def oriented(self, orientation: Floats) -> Series:
        """Take the images and their b-matrices from the gradient axes to the patient's, by a (4, 4) in mm."""
        turn, old = orientation[:3, :3], self.weighting
        new = old._replace(b=to_six(turn @ to_matrix(old.b) @ turn.T), directions=old.directions @ turn.T)
        return replace(self, affine=orientation @ self.affine + 0.0, weighting=new)


def require_room(voxels: float, volumes: int, complex_: bool = False) -> None:
    """Refuse a scan if memory cannot hold its images, their copy on the way to a file, and the fit's maps."""
    needed = 4 * voxels * (2 * volumes * (1 + complex_) + 80)
    require_memory(
        needed,
        f"A scan of {voxels:,.0f} voxels × {volumes:,} volumes",
        "Use fewer slices, directions or pixels (matrix).",
    )


def solver_for(scan: RawScan, group: Group) -> Solver:
    """Make the solver for some slices that are read at once."""
    return _SOLVERS[scan.layout.kind](scan, group)  # type: ignore[abstract]


def volumes_of(solver: Solver, volumes: list[list[Image]], complex_: bool = False) -> Floats | Complexes:
    """Reconstruct some volumes of a solver's slices, as (x, y, bands, volumes) in units of proton density.

    Averages are of magnitudes, since motion gives each its own phase. The phase is that of their sum.
    """
    images = solver.images([image for averages in volumes for image in averages])
    edges, found = np.cumsum([0, *map(len, volumes)]), []
    for start, stop in pairwise(edges.tolist()):
        size = np.abs(images[start:stop]).sum(axis=0) * float(MM / solver.grid.thickness / (stop - start))
        found.append(size * np.exp(1j * np.angle(images[start:stop].sum(axis=0))) if complex_ else size)
    return np.array(found).T


def reconstruct(timeline: Timeline, scan: RawScan, log: Log, complex_: bool = False) -> Series:
    """Reconstruct every slice and volume of a sequence, on its gradient axes.

    `log` is told what was done. `complex_` keeps the phase.
    """
    layout, grid = scan.layout, scan.layout.grid
    count = len(layout.volumes(0))
    log.entries |= layout.log.entries
    require_room(math.prod(grid.shape), count, complex_)
    data = np.zeros((*grid.shape, count), np.complex64 if complex_ else np.float32, order="F")

    def fill(group: Group) -> tuple[Log, Floats | None]:
        solver, volumes = solver_for(scan, group), layout.images[group]
        step = max(_PIXELS_AT_ONCE // (grid.shape[0] * grid.shape[1] * len(group)), 1)
        for start in range(0, count, step):
            some = slice(start, start + step)
            data[:, :, list(group), some] = volumes_of(solver, volumes[some], complex_)
        return solver.log, solver.g_factor

    g_factor, unfolded = np.ones(grid.shape, np.float32), False
    results = map_units(fill, layout.images, len(layout.images), "Reconstructing", None)
    for group, (found, g) in zip(layout.images, results, strict=True):
        log.entries |= found.entries
        if g is not None:
            g_factor[..., list(group)], unfolded = grid.along_lines(g.swapaxes(0, 1)).transpose(2, 0, 1), True
    _warn_of_unused(scan, log)
    with working_on("Measuring the b-matrices"):
        if unfolded:
            _judge_g_factor(g_factor, np.abs(data[..., 0]), log)
        table = weighting(timeline, layout, log)
    return Series(layout, data, grid.affine, table, g_factor if unfolded else None, log)


def _warn_of_unused(scan: RawScan, log: Log) -> None:
    trains = scan.layout.kind == "non-cartesian" or scan.layout.volumes(0)[0][0][0].lines.size > 1
    if scan.field is not None and not trains:
        log.warn("The field map is not used: it corrects echo trains and arms, and this scan has neither.")
    if scan.calibration and not any("the calibration scan" in sentence for sentence in log.entries):
        log.warn("The calibration scan is not used: this scan needs nothing that it holds.")


def _judge_g_factor(g_factor: Floats, image: Floats, log: Log) -> None:
    inside = g_factor[image >= np.percentile(image[image >= image.mean()], 90) / 4]
    sentence = (
        f"The g-factor in the object is {inside.mean():.3g} on average, and at most {inside.max():.3g}."
    )
    if inside.mean() > _HIGH_G:
        log.warn(f"{sentence} These coils can hardly unfold the images.")
    else:
        log.note(sentence)
