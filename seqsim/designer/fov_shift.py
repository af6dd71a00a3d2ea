"""Move the field of view within the slice's plane, by the frequency and phase of the ADC events.

A spin at the centre c gains the phase 2π k(t) · c, where k is the area of the gradients so far. If the
receiver and every pulse follow that phase, the spin behaves as one at the isocentre does. This is the method
of TransformFOV in MATLAB Pulseq. Here k is counted from the start of each readout, where the echo has k = 0,
so the diffusion lobes need no phases and all volumes share their ADC events.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import warn
from seqsim.core.units import MM, TICK
from seqsim.designer.protocol import Protocol
from seqsim.designer.shot import Shot
from seqsim.timeline import ADC, Block, Waveform

_DECIMALS = 6
"""Of a phase in rad. Rounding lets equal events share one entry of the file."""
_NO_MODULATION = 1e-3
"""A modulation that stays under this, in rad, is left out."""
_SLACK = 0.01
"""The share of the receiver's band by which the field of view may pass it without a warning."""


def shifted(shot: Shot) -> Shot:
    """Return the shot with its readouts, and the lines after its excitation, tuned to the frame's centre.

    Only the centre's place within the slice's plane counts. If that is 0, the shot itself is returned.
    """
    if not shot.protocol.frame._in_plane_centre.any():
        return shot
    tuner, (first, *later) = (
        _Tuner(shot.protocol, _may_modulate(shot.protocol) and _loses_signal(shot)),
        shot.preparation.groups,
    )
    if count := len(shot.readout.after_excitation):
        first = first._mapped(lambda blocks: (*blocks[:-count], *tuner.tuned(blocks[-count:])))
    preparation = replace(shot.preparation, groups=(first, *later))
    return replace(shot, preparation=preparation, readout=shot.readout._mapped(tuner.tuned))


def warn_of_lost_signal(shot: Shot) -> None:
    """Warn if one frequency for each ADC event cannot keep the shifted field of view in the receiver's band.

    That happens under a changing gradient, where the format or the vendor has no phase modulation.
    """
    protocol = shot.protocol
    if not _may_modulate(protocol) and _loses_signal(shot):
        warn(
            f"The field of view lies {np.linalg.norm(protocol.frame._in_plane_centre) / MM:.3g} mm off "
            f"centre, and the gradient changes while the ADC is open. "
            f"With vendor = '{protocol.scanner.profile.vendor}' and "
            f"pulseq_version = '{protocol.version}' the receiver cannot follow that, so its filter removes "
            "some signal from the edge of the field of view. Sample faster (oversampling), or only under a "
            "constant gradient (ramp_sampling = false)."
        )


def _may_modulate(protocol: Protocol) -> bool:
    return protocol.scanner.profile.adc_modulation and protocol.version != "1.4.1"


def _loses_signal(shot: Shot) -> bool:
    """Without phase modulation. That is a last resort: what an interpreter does with it is not proved."""
    tuner = _Tuner(shot.protocol, modulates=False)
    if not tuner.centre.any():
        return False
    blocks = {replace(block, labels=()) for piece in shot.readout.interleaves for block in piece if block.adc}
    return max(map(tuner.excess, blocks)) > _SLACK


class _Tuner:
    """Gives blocks the frequencies and phases of a spin at the centre of the field of view."""

    def __init__(self, protocol: Protocol, modulates: bool) -> None:
        self.centre, self.modulates = protocol.frame._in_plane_centre, modulates
        self._half_sides = protocol.frame._axes[:, :2] * protocol.geometry.fov / 2
        self._own_offsets = cache(self._offsets)

    def tuned(self, blocks: Sequence[Block]) -> list[Block]:
        """Tune consecutive blocks that start at k = 0. A pulse's frequency is left to `pulses.moved`."""
        result, before = [], 0.0
        for block in blocks:
            rf, adc = block.rf, block.adc
            if rf:
                cycles = before + float(self._cycles(block, np.array([rf.centre * TICK]))[0])
                rf = replace(rf, phase=_advanced(rf.phase, cycles))
            if adc:
                adc = self._own_offsets(replace(block, labels=()))
                adc = replace(adc, phase=_advanced(adc.phase, before))
            result.append(replace(block, rf=rf, adc=adc))
            before += float(self.centre @ [g.area if g else 0.0 for g in block.gradients])
        return result

    def excess(self, block: Block) -> float:
        """How far the shift pushes the field of view's inscribed ellipse out of band, in half bands."""
        assert block.adc
        gradient = Waveform.of([block]).at(block.adc.delay * TICK + block.adc.offsets())
        followed = self._own_offsets(block).frequency - block.adc.frequency
        spread, missed = (
            np.linalg.norm(gradient @ self._half_sides, axis=1),
            gradient @ self.centre - followed,
        )
        half_band = 0.5 / (block.adc.dwell * TICK)
        return float(((spread + np.abs(missed) - np.maximum(spread, half_band)) / half_band).max())

    def _cycles(self, block: Block, times: Floats) -> Floats:
        """The phase that the spin gains from the block's start to `times`, which are in s and rise."""
        return np.asarray(Waveform.of([block]).moments(times).q @ self.centre)

    def _offsets(self, block: Block) -> ADC:
        """The block's ADC event, tuned as if k were 0 at the block's start.

        Frequency and phase are right at the event's middle, and the modulation holds what they leave.
        """
        adc = block.adc
        assert adc
        opens, middle = adc.delay * TICK, adc.count * adc.dwell * TICK / 2
        detuning = Waveform.of([block]).at(opens + np.r_[middle, adc.offsets()]) @ self.centre
        # Under a gradient that turns round, as in a spiral, the middle of the range misses least.
        turns = detuning.min() < 0 < detuning.max() and not self.modulates
        wanted = (detuning.min() + detuning.max()) / 2 if turns else detuning[0]
        frequency = float(f"{adc.frequency + wanted:.6g}") + 0.0  # what a file keeps
        added = frequency - adc.frequency
        cycles = float(self._cycles(block, np.array([opens + middle]))[0]) - added * middle
        rest = 2 * np.pi * (self._cycles(block, opens + adc.offsets()) - cycles - added * adc.offsets())
        rounding = 2 * np.pi * (wanted - added) * (adc.offsets() - middle)
        if self.modulates and np.abs(rest - rounding).max() > _NO_MODULATION:
            modulation = (rest + (adc.modulation or 0.0)).round(_DECIMALS) + 0.0
            adc = replace(adc, modulation=tuple(modulation.tolist()))
        return replace(adc, frequency=frequency, phase=adc.phase + 2 * np.pi * cycles)


def _advanced(phase: float, cycles: float) -> float:
    """A phase in rad plus some cycles, from 0 to 2π."""
    return round((phase + 2 * np.pi * cycles) % (2 * np.pi), _DECIMALS)
