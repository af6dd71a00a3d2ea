"""What an excitation or a readout is told when it makes its blocks."""

from dataclasses import dataclass
from typing import Any

from seqsim.designer.gradients import GradientLimits
from seqsim.designer.protocol import Protocol
from seqsim.hardware.opts import pulseq_opts
from seqsim.timeline import Block

_SPOILER_CYCLES = 2
"""Across a pixel."""
_SPOILER_CRUSHERS = 3
"""Along z a spoiler is as large as this many crushers, so that no crusher can rephase what it spoiled."""
_USUAL_CRUSHER_CYCLES = 3


@dataclass(frozen=True, eq=False, repr=False)
class Context:
    """The geometry and the limits for which a part makes its blocks. seqsim creates it.

    Units are PyPulseq's: metres, seconds, Hz/m and Hz/m/s. The channels x, y and z of a part's blocks are
    the logical axes read, phase and slice, for a slice at the origin.
    """

    _protocol: Protocol
    _limits: GradientLimits
    """For the part's main gradients: those around the pulses, or those of the echo train."""
    _other_limits: GradientLimits
    """For a readout's prephasers and spoilers, which stimulate less than its train."""

    @property
    def fov(self) -> tuple[float, float]:
        """The field of view along read and phase, in m."""
        return self._protocol.geometry.fov

    @property
    def matrix(self) -> tuple[int, int]:
        """The number of pixels along read and phase."""
        return self._protocol.geometry.matrix

    @property
    def thickness(self) -> float:
        """The slice thickness, in m."""
        return self._protocol.geometry.thickness

    @property
    def system(self) -> Any:
        """A `pypulseq.Opts` with the scanner's rasters and dead times, and the limits that the part may use.

        `max_slew` can be below the scanner's: the solver lowers it until the blocks keep the PNS limit.
        """
        return pulseq_opts(self._limits.scanner, self._limits.grad, self._limits.slew)

    def _spoiler(self, factors: tuple[int, int, int], hurried: bool = False) -> Block:
        """A spoiler whose areas on x, y and z are these multiples of the usual ones.

        Unless it is hurried, it uses half of each limit: it costs no TE, so it need not add to PNS or heat.
        """
        protocol, (read, phase) = self._protocol, self._protocol.geometry.pixel
        along_z = _SPOILER_CRUSHERS * max(protocol.crusher_cycles, _USUAL_CRUSHER_CYCLES) / self.thickness
        areas = (_SPOILER_CYCLES / read, _SPOILER_CYCLES / phase, along_z)
        limits = self._other_limits if hurried else self._other_limits.scaled(0.5, 0.5)
        return limits.trapezoids([factor * area for factor, area in zip(factors, areas, strict=True)])
