"""Whether a shot's parts form an echo together, and can honour the protocol's keys."""

from collections.abc import Sequence

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.units import MS, TICK
from seqsim.designer.excitation import areas_around_pulse
from seqsim.designer.multiband import require_separate_bands
from seqsim.designer.shot import Shot
from seqsim.timeline import Block

_MOST_CYCLES = 0.25
"""Of phase at the echo, across the slice or the field of view. This much costs a tenth of the signal."""


def require_suited(shot: Shot) -> None:
    """Raise an InputError that names the part at fault."""
    protocol, preparation = shot.protocol, shot.preparation
    try:
        if protocol.timing.mixing and preparation.storage is None:
            raise InputError(
                "timing.mixing_ms goes only with a stimulated echo, such as preparation = 'stimulated-echo', "
                f"and {preparation.excitation.name} is none."
            )
        protocol.encoding._require_suited(protocol, preparation)
        for blocks in [g.blocks for g in preparation.groups], [g.unweighted for g in preparation.groups]:
            _require_rephased(shot, blocks)
        _require_pulses_after_echo(shot)
        require_separate_bands(shot)
    except InputError as error:
        raise InputError(f"{protocol.name}: {error}") from None


def _require_rephased(shot: Shot, groups: Sequence[Sequence[Block]]) -> None:
    k: Floats = np.zeros(3)
    for group, blocks in zip(shot.preparation.groups, groups, strict=True):
        before, after = areas_around_pulse(tuple(blocks))
        if group.role in ("refocusing", "storage"):
            k = -(k + before)
        if group.role != "storage":
            k = k + after
    geometry, name = shot.protocol.geometry, shot.preparation.excitation.name
    cycles = np.abs(k @ shot.protocol.frame._axes) * (*geometry.fov, geometry.thickness)
    if cycles.max() > _MOST_CYCLES:
        axis = ("field of view along read", "field of view along phase", "slice")[cycles.argmax()]
        also = f" and of {shot.protocol.readout.name}'s after_excitation" * bool(
            shot.readout.after_excitation
        )
        raise InputError(
            f"the gradients of {name}{also} leave {cycles.max():.2g} cycles of phase across the {axis} at "
            "the echo. The excitation needs its rephaser, and the two crushers of a pulse must be equal."
        )


def _require_pulses_after_echo(shot: Shot) -> None:
    now = 0
    for block in shot.readout.interleaves[shot.readout.central]:
        if block.rf and now + block.rf.centre < shot.preparation.time_to_echo - shot.raster:
            raise InputError(
                f"{shot.protocol.readout.name} plays a pulse at {(now + block.rf.centre) * TICK / MS:g} ms, "
                "before its time_to_echo. That is the time of the echo which the excitation forms, so a "
                "readout's own pulses come after it."
            )
        now += block.duration
