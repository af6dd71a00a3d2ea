"""Advance a group of isochromats through free precession and RF pulses."""

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.engines.bloch import kernels
from seqsim.engines.bloch.field import UNIFORM, phases
from seqsim.engines.bloch.flow import FlowPhase
from seqsim.engines.bloch.plan import FreePrecession
from seqsim.engines.bloch.pulses import Nutation
from seqsim.engines.bloch.spins import Isochromats, IsochromatState

_TETHER = 0.3e-3
"""An isochromat that has walked further than this, in m, is put back after a pause in the sequence. Otherwise
a long scan would blur the object."""


def places(spins: Isochromats, state: IsochromatState) -> Floats:
    """Return where the isochromats are now, (4, n): x, y, z in m, and the off-resonance in Hz."""
    place = spins.home.copy()
    place[:3] += state.walked
    return place


def flow_cycles(spins: Isochromats, state: IsochromatState, flow: FlowPhase) -> Floats:
    """Return the phase that flow gives each isochromat beyond that of the channels, (n,) in cycles."""
    own = 0.0 if spins.velocity is None else flow.moment @ spins.velocity
    return np.asarray(own - flow.shift @ state.walked)


def precess_and_diffuse(
    spins: Isochromats, state: IsochromatState, precession: FreePrecession, normal: Floats
) -> None:
    """Advance the isochromats over an interval without RF: precession, relaxation and one Brownian step.

    Given the two ends of the step, the phase that the path between them adds is Gaussian and independent of
    all else. Its mean effect, an attenuation exp(−b:D), is applied, so one step is exact.

    Parameters
    ----------
    spins
        Their fixed properties.
    state
        Their magnetisation and displacement, changed in place.
    precession
        The interval.
    normal
        (3, n) standard normal numbers for the step.
    """
    step, walked = np.einsum("ijn,jn->in", spins.root, normal * precession.stride), state.walked
    cycles = phases(precession.channels, places(spins, state))
    cycles += precession.channels[UNIFORM]
    cycles += precession.lever.astype(np.float32) @ step
    if precession.flow is not None:
        cycles += flow_cycles(spins, state, precession.flow)
    decay = precession.decay.astype(np.float32)
    _precess(state.m, cycles, decay @ spins.losses, decay[0] * spins.r1)
    walked += step
    if precession.pause:
        walked *= np.einsum("in,in->n", walked, walked) <= _TETHER**2


def nutate(spins: Isochromats, state: IsochromatState, pulse: Nutation) -> None:
    """Play an RF pulse on `spins`, changing their `state` in place.

    The Bloch equations are integrated for those within the pulse's band, where concomitant fields act by
    their mean. The others only precess and relax, with the Bloch–Siegert shift.
    """
    place, k, m = places(spins, state), pulse.channels, state.m
    cycles = phases(k, place)
    place[3] = (cycles - k[:3] @ place[:3]) / pulse.duration
    cycles += k[UNIFORM]
    inside = np.flatnonzero(np.abs(cycles) <= pulse.band)
    tipped, rates = m.take(inside, axis=1), (spins.losses[0], spins.r1)
    half_step = pulse.duration / (2 * len(pulse.halves))
    kernels.tip(tipped, inside, place, spins.b1, *rates, pulse.halves, half_step, *pulse.frame)
    if len(inside) < len(cycles):
        cycles += pulse.bloch_siegert * spins.b1**2 * cycles / np.maximum(cycles**2, 1)
        cycles += pulse.frame[1] - pulse.frame[0]
        _precess(m, cycles, *(rate * np.float32(pulse.duration) for rate in rates))
    for row, values in zip(m, tipped, strict=True):
        row[inside] = values


def _precess(m: Floats, cycles: Floats, transverse: Floats, longitudinal: Floats) -> None:
    kernels.turn(m[:1], m[1:2], cycles, transverse)
    kernels.recover(m[2], longitudinal)
