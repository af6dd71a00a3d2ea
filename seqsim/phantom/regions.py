"""The simple shapes of which a phantom is built, and their partial volume in each voxel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.tensors import outer, to_matrix
from seqsim.phantom.distribution import Compartment, Distribution
from seqsim.phantom.flow import Flow

_FOLD_DIRECTIONS = np.array(
    [[1, 0.3, 0.2], [-0.4, 1, 0.3], [0.6, 0.7, -0.5], [0.2, -0.3, 1], [0.8, -0.7, 0.4]]
)


@dataclass(frozen=True)
class Tissue:
    """The properties of a tissue, apart from its diffusion.

    Attributes
    ----------
    pd
        Proton density.
    r1, r2, r2_prime
        1/T1, 1/T2 and 1/T2′, 1/s.
    b0
        Off-resonance, Hz.
    b1
        The factor on every RF amplitude.
    shift
        Chemical shift, as a fraction of the Larmor frequency.
    """

    pd: float
    r1: float
    r2: float
    r2_prime: float = 0.0
    b0: float = 0.0
    b1: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True, eq=False)
class Region:
    """A shape that is filled with one tissue.

    Attributes
    ----------
    shape
        An arc is the outer wall of a cylinder between two angles, like a bent fibre bundle.
    centre, size
        (3,) its centre and its full extent along x, y and z, m.
    tissue
        What fills it.
    tensor
        (6,) the diffusion tensor, m²/s.
    along_fibre
        The diffusivity that is added to `tensor` along the fibre, m²/s.
    direction
        (3,) of the fibre, of length 1. None if it follows an arc.
    helix
        The angle by which an arc's fibres rise towards its axis, at its inner and its outer surface, rad.
    distribution
        How the tensors within a voxel differ.
    axis
        That of a cylinder or an arc: 0, 1 or 2 for x, y or z.
    width
        The thickness of an arc's wall, m.
    angles
        Where an arc starts and ends, rad: counter-clockwise about `axis`, from the next axis in the cycle x,
        y, z.
    fraction
        The share of the volume that it takes. What lies below it keeps the rest.
    folds
        The depth and the wavelength of the folds in an ellipsoid's surface, m.
    flow
        How its tissue moves.
    """

    shape: Literal["box", "cylinder", "ellipsoid", "arc"]
    centre: Floats
    size: Floats
    tissue: Tissue
    tensor: Floats
    along_fibre: float = 0.0
    direction: Floats | None = None
    helix: tuple[float, float] = (0.0, 0.0)
    distribution: Distribution = field(default_factory=Distribution)
    axis: int = 2
    width: float = 0.0
    angles: tuple[float, float] = (0.0, 2 * np.pi)
    fraction: float = 1.0
    folds: tuple[float, float] = (0.0, 1.0)
    flow: Flow = field(default_factory=Flow)

    @property
    def bounds(self) -> Floats:
        """The lowest and the highest corner of the box around it, (2, 3) in m."""
        return np.asarray(self.centre + np.outer([-1, 1], self.size / 2 + self.folds[0]))

    def bounds_along(self, axes: Floats) -> Floats:
        """Return `bounds` along the columns of `axes`, (3, 3)."""
        halves = axes * (self.size / 2 + self.folds[0])[:, None]
        round_ = {"box": [], "ellipsoid": [0, 1, 2]}.get(self.shape, self._plane)
        reach = np.linalg.norm(halves[round_], axis=0) + np.abs(np.delete(halves, round_, axis=0)).sum(axis=0)
        return np.asarray(self.centre @ axes + np.outer([-1, 1], reach))

    @property
    def _plane(self) -> list[int]:
        return [(self.axis + 1) % 3, (self.axis + 2) % 3]

    def coverage(self, points: Floats, box: Floats) -> Floats:
        """Compute the region's partial volume in some voxels. It is exact for flat faces along the axes.

        Parameters
        ----------
        points
            (n, 3) the voxels' centres, m.
        box
            (3,) their edges, m.

        Returns
        -------
        Floats
            (n,) from 0 to 1.
        """
        offset = points - self.centre
        half = self.size / 2
        if self.shape == "ellipsoid":
            return _inside_ellipse(offset, half, box, self._fold_height(offset))
        along = (np.minimum(offset + box / 2, half) - np.maximum(offset - box / 2, -half)).clip(0) / box
        if self.shape == "box":
            return np.asarray(along.prod(axis=1))
        flat, radii, cell = offset[:, self._plane], half[self._plane], box[self._plane]
        disc = _inside_ellipse(flat, radii, cell)
        if self.shape == "arc":
            turn = (np.arctan2(flat[:, 1], flat[:, 0]) - self.angles[0]) % (2 * np.pi)
            disc -= _inside_ellipse(flat, radii - self.width, cell)
            disc *= turn <= self.angles[1] - self.angles[0]
        return np.asarray(disc.clip(0) * along[:, self.axis])

    def compartments(self, b: float) -> list[Compartment]:
        """Return the compartments that stand for its distribution of tensors, up to `b` in s/m²."""
        base = float(np.linalg.eigvalsh(to_matrix(self.tensor))[-1])
        return self.distribution.compartments(b * (base + self.along_fibre), b * base)

    def tensors(self, points: Floats, compartments: Sequence[Compartment]) -> Iterator[Floats]:
        """Yield each compartment's diffusion tensors, (n, 6) in m²/s, at `points` (n, 3) in m."""
        frame = self._fibre_frame(points) if self.along_fibre else np.zeros((1, 3, 3))
        for _, scale, direction in compartments:
            tensor = scale * (self.tensor + self.along_fibre * outer(frame @ np.array(direction)))
            yield np.broadcast_to(tensor, (len(points), 6))

    def _fibre_frame(self, points: Floats) -> Floats:
        """Return (n or 1, 3, 3), whose columns are two directions across the fibre, and the fibre's."""
        if self.direction is not None:
            along = self.direction[None]
            across = np.cross(along, np.eye(3)[np.abs(along).argmin()])
            across /= np.linalg.norm(across)
        else:
            axis, offset = np.eye(3)[self.axis], points - self.centre + 1e-15
            across = offset / self.size**2 * (1 - axis)
            across /= np.linalg.norm(across, axis=1, keepdims=True)
            flat, radii = offset[:, self._plane], self.size[self._plane] / 2
            outside, inside = (np.linalg.norm(flat / r, axis=1) for r in (radii, radii - self.width))
            depth = (1 / outside - 1) / (1 / outside - 1 / inside)
            angle = np.interp(depth, (0, 1), self.helix[::-1])[:, None]
            along = np.cos(angle) * np.cross(axis, across) + np.sin(angle) * axis
        return np.stack([across, np.cross(along, across), along], axis=-1)

    def _fold_height(self, offset: Floats) -> Floats | float:
        """Return how far the surface is raised, m: a sum of plane waves, whose troughs look like sulci."""
        depth, wavelength = self.folds
        if not depth:
            return 0.0
        surface = offset / np.maximum(np.linalg.norm(offset / (self.size / 2), axis=1, keepdims=True), 1e-9)
        waves = np.sin((surface @ _FOLD_DIRECTIONS.T * (2 * np.pi / wavelength)).astype(np.float32))
        return np.asarray(depth * np.tanh(waves.sum(axis=1) / 2))


def _inside_ellipse(offset: Floats, radii: Floats, box: Floats, raised: Floats | float = 0.0) -> Floats:
    """Estimate each voxel's share inside an ellipse or ellipsoid, by a one-voxel ramp across its surface."""
    scaled = offset / radii + 1e-12
    slope = scaled / radii
    radius, steepness = (np.sqrt(np.einsum("ij,ij->i", v, v)) for v in (scaled, slope))
    distance = (radius - 1) * radius / steepness - raised
    across = np.sqrt(slope**2 @ box**2) / steepness
    return np.asarray((0.5 - distance / across).clip(0, 1))
