"""The input of both engines, and the sign conventions of their signal.

A spin at r with off-resonance f adds exp(−2πi(k·r + f t)) to the signal, where k = ∫G dt. A 90° pulse of
phase φ, received with phase θ, multiplies that by exp(i(θ − φ)). An RF pulse of frequency f acts on the spins
where G·r plus the off-resonance is f. A signal of 1 is that of 1 mm³ with proton density 1, tipped by 90°.
The receiver passes only the spins within its band, as `passband` describes.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property

from seqsim.core.arrays import Floats
from seqsim.hardware.coils import CoilArray
from seqsim.hardware.imperfections import Imperfections
from seqsim.phantom.voxels import Voxels
from seqsim.timeline import Timeline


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
    """

    timeline: Timeline
    voxels: Voxels
    imperfections: Imperfections = field(default_factory=Imperfections)
    coils: int = 1
    seed: int = 0
    executor: Executor | None = None
    bounds: Floats | None = None

    @cached_property
    def coil_array(self) -> CoilArray:
        """The receive coils in their places."""
        return CoilArray(self.coils, self.voxels.bounds if self.bounds is None else self.bounds)
