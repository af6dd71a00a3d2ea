"""The input of both engines, and the sign conventions of their signal.

A spin at r with off-resonance f adds exp(−2πi(k·r + f t)) to the signal, where k = ∫G dt. A 90° pulse of
phase φ, received with phase θ, multiplies that by exp(i(θ − φ)). An RF pulse of frequency f acts on the spins
where G·r plus the off-resonance is f. A signal of 1 is that of 1 mm³ with proton density 1, tipped by 90°.
The receiver passes only the spins within its band, as `passband` describes.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import GAMMA_BAR
from seqsim.hardware.coils import CoilArray
from seqsim.hardware.imperfections import Imperfections
from seqsim.phantom.voxels import Voxels
from seqsim.timeline import Timeline
from seqsim.timeline.turning import turned


class ShotClock(NamedTuple):
    """The times of a span's shot, in s from the span's start.

    Attributes
    ----------
    excitation
        The centre of the pulse that excites the shot's echoes.
    home
        The shot's first echo that is no navigator. The object then lies where the phantom puts it.
    stop
        The shot's last sample, after which the object stands still.
    echo
        The span's own echo. If it has none, this is `home`.
    """

    excitation: float
    home: float
    stop: float
    echo: float


@dataclass(frozen=True)
class Job:
    """One simulation: a sequence, an object and a scanner.

    Attributes
    ----------
    timeline
        The sequence.
    voxels
        The object.
    imperfections
        The scanner's gradient gains and delays, eddy currents and concomitant fields.
    coils
        The number of receive coils.
    seed
        Seeds the motion, and the Bloch engine's isochromats.
    executor
        Runs the units of work. None for one thread on each core.
    bounds
        (2, 3) the box around the whole object, m, to which the coils are fitted. It must be given if
        `voxels` holds only a part, or the coils would move with the slices.
    axes
        (3, 3): its columns are the x, y and z of `timeline` and `voxels` on the scanner's axes. They differ
        from those only in the result of `upright`. The imperfections, the coils, the background gradient and
        the motion always go by the scanner's axes.
    clocks
        By span. `shot_clock.with_clocks` must have set them if any voxel flows.
    """

    timeline: Timeline
    voxels: Voxels
    imperfections: Imperfections = field(default_factory=Imperfections)
    coils: int = 1
    seed: int = 0
    executor: Executor | None = None
    bounds: Floats | None = None
    axes: Floats = field(default_factory=lambda: np.eye(3))
    clocks: dict[int, ShotClock] = field(default_factory=dict)

    @cached_property
    def coil_array(self) -> CoilArray:
        """The receive coils in their places."""
        return CoilArray(self.coils, self.voxels.bounds if self.bounds is None else self.bounds)

    @property
    def gain(self) -> Floats:
        """(3, 3): a row of the sequence's gradients times this gives the real ones."""
        return np.asarray((self.axes.T * self.imperfections.gain @ self.axes).round(12))

    @property
    def background(self) -> Floats:
        """(3,) the object's background gradient, Hz/m."""
        return np.asarray(GAMMA_BAR * np.array(self.voxels.conditions.background) @ self.axes)

    @cached_property
    def flowing_parts(self) -> list[Voxels]:
        """The voxels in sets that each move as one, or none if the phantom has no flow."""
        flows = self.voxels.conditions.flows or self.voxels.conditions.flow
        return [part for part in self.voxels.by_flow() if part.pd.any()] if flows else []

    def by_flow(self) -> list[Job]:
        """Split it into jobs whose voxels each move as one. Their signals add up to this job's."""
        bounds = self.coil_array.bounds if self.flowing_parts else None
        return [
            replace(self, voxels=part, bounds=bounds, clocks=self.clocks if part.conditions.flow else {})
            for part in self.flowing_parts
        ] or [self]

    def upright(self) -> Job:
        """Return the same job along the axes of its voxels' grid."""
        if not self.voxels.turned:
            return self
        axes, bounds = self.voxels.axes, self.coil_array.bounds
        timeline = turned(self.timeline, axes)
        return replace(self, timeline=timeline, voxels=self.voxels.upright(), bounds=bounds, axes=axes)
