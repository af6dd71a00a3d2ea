"""A phantom as the engines see it: uniform box-shaped voxels on a grid, and what acts on all of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from seqsim.core.arrays import Array, Floats, Ints
from seqsim.core.tensors import to_matrix, to_six
from seqsim.core.units import ticks
from seqsim.phantom.flow import Flow
from seqsim.timeline import Timeline

_LONGEST_SHOT = ticks(0.25)

PROPERTIES = ("pd", "r1", "r2", "r2_prime", "b0", "b1", "shift", "tensor")


def box_along(box: Floats, axes: Floats) -> Floats:
    """Return the box along the columns of `axes` that holds `box`. Both are the corners (2, 3)."""
    return np.asarray(np.sort(box[:, :, None] * axes, axis=0).sum(axis=1))


@dataclass(frozen=True)
class Motion:
    """Rigid bulk motion that is too small to move a voxel, and large enough to change its phase.

    At time t into a shot, a spin that belongs at r lies at r + (v + ω × r) t. Each shot draws its own v and
    ω. The displacement changes only the gradient field that the spin feels.

    Attributes
    ----------
    speed
        The standard deviation of each component of v, m/s.
    turn_rate
        The standard deviation of each component of ω, rad/s.
    """

    speed: float = 0.0
    turn_rate: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.speed or self.turn_rate)

    def draw(self, timeline: Timeline, seed: int) -> tuple[Ints, Floats, Floats]:
        """Divide a sequence into shots, and draw the motion of each.

        A shot begins at the first pulse, at each pulse that follows an ADC event other than a navigator, and
        at each that comes more than 0.25 s into a shot. Without the last rule, dummy scans would form one
        long shot and carry the object away.

        Parameters
        ----------
        timeline
            The sequence.
        seed
            Both engines get the same motion from the same seed.

        Returns
        -------
        starts
            (spans,) the tick at which each span's shot began.
        velocity
            (spans, 3) that shot's v, m/s.
        angular_velocity
            (spans, 3) its ω, rad/s.
        """
        closes = np.zeros(len(timeline.span_edges), bool)
        closes[timeline.adcs.span[timeline.label("NAV") == 0] + 1] = closes[1] = True
        starts = [0]
        for edge, closed in zip(timeline.span_edges[1:-1].tolist(), closes[1:], strict=False):
            starts.append(edge if closed or edge - starts[-1] > _LONGEST_SHOT else starts[-1])
        shots = np.r_[0, np.unique(starts[1:], return_inverse=True)[1]].astype(int)
        normal = np.random.default_rng([seed, 1]).standard_normal((shots[-1] + 1, 2, 3))[shots]
        normal[0] = 0
        return np.array(starts), self.speed * normal[:, 0], self.turn_rate * normal[:, 1]


@dataclass(frozen=True)
class Conditions:
    """What acts on the whole object.

    Attributes
    ----------
    background
        A gradient that is always on, as from a poor shim: x, y and z in T/m.
    motion
        Its random bulk motion.
    flow
        The motion that it repeats in every shot.
    flows
        Those of single tissues, which add to `flow`. `Voxels.flow_index` tells which is whose.
    """

    background: tuple[float, float, float] = (0.0, 0.0, 0.0)
    motion: Motion = Motion()
    flow: Flow = field(default_factory=Flow)
    flows: tuple[Flow, ...] = ()


@dataclass(frozen=True, eq=False)
class Voxels:
    """A list of n uniform voxels on a regular grid. A voxel with several tissues has a row for each.

    Attributes
    ----------
    origin
        (3,) the centre of the voxel with index (0, 0, 0) along `axes`, m.
    size
        (3,) a voxel's edges along `axes`, m.
    index
        (n, 3) each row's place on the grid, not negative.
    pd
        (n,) proton density times the share of the voxel that this tissue fills.
    r1, r2
        (n,) 1/T1 and 1/T2, 1/s.
    r2_prime
        (n,) 1/T2′, 1/s: the half-width, in rad/s, of a Lorentzian spread of frequencies.
    b0
        (n,) off-resonance, Hz.
    b1
        (n,) the factor on every RF amplitude.
    shift
        (n,) chemical shift, as a fraction of the Larmor frequency.
    tensor
        (n, 6) the diffusion tensor as xx, yy, zz, xy, xz, yz, m²/s.
    conditions
        The background gradient and the motion.
    axes
        (3, 3): its columns are the directions of the grid. Tensors, `centres` and `bounds` are along x, y and
        z whatever they are.
    flow_index
        (n,) each row's place in `conditions.flows`. None if there are no such flows.
    """

    origin: Floats
    size: Floats
    index: Ints
    pd: Floats
    r1: Floats
    r2: Floats
    r2_prime: Floats
    b0: Floats
    b1: Floats
    shift: Floats
    tensor: Floats
    conditions: Conditions = field(default_factory=Conditions)
    axes: Floats = field(default_factory=lambda: np.eye(3))
    flow_index: Ints | None = None

    def __len__(self) -> int:
        return len(self.pd)

    @property
    def centres(self) -> Floats:
        """The centre of each row's voxel, (n, 3) in m."""
        on_grid = self.origin + self.index * self.size
        return on_grid @ self.axes.T if self.turned else on_grid

    @property
    def turned(self) -> bool:
        """Whether the grid lies along other axes than x, y and z."""
        return not np.array_equal(self.axes, np.eye(3))

    @property
    def bounds(self) -> Floats:
        """The lowest and the highest corner of the box around them, (2, 3) in m."""
        ends = np.array([self.index.min(axis=0) - 0.5, self.index.max(axis=0) + 0.5])
        return box_along(self.origin + ends * self.size, self.axes.T)

    @property
    def box_mm3(self) -> float:
        """A voxel's volume in mm³, which is also its signal with proton density 1 after a 90° pulse."""
        return float(np.prod(self.size)) * 1e9

    def take(self, rows: Array) -> Self:
        """Return the rows that an array of indices or a mask selects, on the same grid."""
        return replace(self, **{name: getattr(self, name)[rows] for name in self._columns})

    @property
    def _columns(self) -> tuple[str, ...]:
        return "index", *PROPERTIES, *["flow_index"] * (self.flow_index is not None)

    def flowing(self, flows: Sequence[Flow], number: int) -> Self:
        """Return the same voxels with one of `flows`, ready to be `joined` to those with the others."""
        if not any(flows):
            return self
        index = np.full(len(self), flows.index(flows[number]), np.int16)
        return replace(self, conditions=replace(self.conditions, flows=tuple(flows)), flow_index=index)

    def by_flow(self) -> Iterator[Self]:
        """Yield the parts that each move as one, with all their flow in `conditions.flow`."""
        if self.flow_index is None:
            yield self
            return
        for number in np.unique(self.flow_index).tolist():
            flow = self.conditions.flow + self.conditions.flows[number]
            part = self.take(self.flow_index == number)
            yield replace(part, conditions=replace(self.conditions, flow=flow, flows=()), flow_index=None)

    def split(self, parts: Ints) -> Self:
        """Return the same object on a finer grid, with each voxel cut into `parts` (3,) along x, y and z."""
        within = np.indices(tuple(parts)).reshape(3, -1).T
        size, index = self.size / parts, (self.index[:, None] * parts + within).reshape(-1, 3)
        copies = self.take(np.repeat(np.arange(len(self)), len(within)))
        return replace(copies, origin=self.origin - (self.size - size) / 2, size=size, index=index)

    def upright(self) -> Self:
        """Return the same object with the grid's axes as its x, y and z."""
        turn = to_six(self.axes.T @ to_matrix(np.eye(6)) @ self.axes).astype(self.tensor.dtype)
        return replace(self, tensor=self.tensor @ turn, axes=np.eye(3))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Concatenate the rows of several parts that share a grid."""
        rows: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0]._columns
        }
        return replace(parts[0], **rows)
