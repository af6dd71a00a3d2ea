"""What a waveform must null, and the limits that it must keep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats

Windows = Sequence[tuple[float, float, int]]
"""The start, the stop and the sign of each time in which the waveform may play."""


class Demands(NamedTuple):
    """The shape of a waveform's b-tensor, and what it nulls besides its area.

    Attributes
    ----------
    b_delta
        1 is linear, 0 spherical and −0.5 planar.
    moments
        The highest order of the moments that are 0.
    eddy
        The time constants, in s, of eddy currents that are 0 after it.
    concomitant
        Whether ∫ s g gᵀ dt is 0, so that concomitant fields leave no phase.
    """

    b_delta: float = 1.0
    moments: int = 0
    eddy: tuple[float, ...] = ()
    concomitant: bool = False

    @property
    def shares(self) -> Floats:
        """(3,): the b-tensor's eigenvalues over its trace. The first is along its axis of symmetry."""
        return np.asarray((1 + self.b_delta * np.array([2, -1, -1])) / 3)

    @property
    def axes(self) -> list[int]:
        """The eigenvalues that are not 0. The waveform has one channel for each."""
        return list(np.flatnonzero(self.shares > 1e-6).tolist())

    @property
    def cost(self) -> int:
        """About how many times less b these demands leave than two plain lobes give in the same time."""
        return (self.moments + len(self.eddy) + len(self.axes)) ** 2


class NerveFilters(NamedTuple):
    """A PNS model of one axis: low-pass filters on the slew, each a pair of time constant and weight.

    The level is the sum of the lengths of the groups' outputs, and of the rectified filters' outputs. A
    weight is the level that an endless ramp of one gradient limit per second gives, where 1 is allowed.

    Attributes
    ----------
    groups
        Within a group, the outputs add with their signs.
    rectified
        These filter the slew's magnitude.
    """

    groups: tuple[tuple[tuple[float, float], ...], ...]
    rectified: tuple[tuple[float, float], ...] = ()

    def after_ramp(self, time: Floats) -> Floats:
        """The level at the end of ramps that go from rest to the gradient limit in these times."""
        filters = [*(one for group in self.groups for one in group), *self.rectified]
        return np.asarray(sum(weight * -np.expm1(-time / tau) for tau, weight in filters) / time)


class Limits(NamedTuple):
    """The limits on a waveform whose amplitude may reach 1.

    Attributes
    ----------
    rise_time
        The quickest ramp from 0 to 1.
    raster
        The time step on which its corners lie.
    rows, slew_rows
        (n, channels): the mixtures of the channels that the axes play, which must each keep the limit on
        amplitude, and that on slew rate. With None, the vector's length must.
    pns
        The filters, if there is a PNS limit.
    energy
        The highest ∫ |g|² dt, if there is a limit on the duty cycle.
    """

    rise_time: float
    raster: float
    rows: Floats | None = None
    slew_rows: Floats | None = None
    pns: NerveFilters | None = None
    energy: float | None = None

    def without_pns(self) -> Limits:
        """With a slew limit in its place, which holds PNS about as low."""
        if self.pns is None:
            return self
        swing, times = 1.5, np.geomspace(1e-5, 1.0, 200)  # some ramps start from 0, and some cross it
        time = np.interp(0, -np.log(swing * self.pns.after_ramp(times)), times)
        return self._replace(rise_time=max(self.rise_time, float(time) / swing), pns=None)


class Headroom(NamedTuple):
    """The shares of the limits that are left for the waveform, where other gradients take some.

    Attributes
    ----------
    amplitude, pns
        At each node.
    slew
        On each piece between two nodes.
    """

    amplitude: Floats
    slew: Floats
    pns: Floats

    @classmethod
    def full(cls, nodes: int) -> Headroom:
        return cls(np.ones(nodes), np.ones(nodes - 1), np.ones(nodes))
