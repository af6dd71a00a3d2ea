"""The pulses of an inner volume, which select a slab across the phase direction.

The excitation selects the slice and the refocusing pulse selects the slab, so only their crossing forms an
echo. But that pulse also inverts the slab in all other slices. A second inversion in each shot turns them
back (Jeong et al., Magn Reson Med 54:1575). Around a single refocusing pulse it comes just before the
excitation, where it costs no TE, and leaves them inverted for less time than it would after the readout.
"""

from dataclasses import replace

import numpy as np

from seqsim.core.units import MS
from seqsim.designer.context import Context
from seqsim.designer.pulses import PulseBlock
from seqsim.designer.slice_pulses import slr_pulse
from seqsim.designer.slr import SLR

_SHARPER = 5.5
"""The time-bandwidth product over that of a slice's refocusing pulse."""
_KAISER = 7.0
"""Its ripple leaves 176° or more across the slab. Every shot passes all slices, so a loss there adds up."""
_AT_THE_EDGE = 0.008
"""The share of the echo that is left at the edge of the field of view."""
_WIDER = 1.2
"""The inversion's slab over the other. It must be flat wherever an echo forms, or that would change sign."""
_CYCLES = np.linspace(0, 12, 1201)


def slab_pulse(context: Context, use: str, duration_ms: float | None = None) -> PulseBlock:
    """Make a 180° pulse across the phase direction.

    Parameters
    ----------
    context
        The field of view and the limits.
    use
        "refocusing" or "inversion".
    duration_ms
        By default that of the usual refocusing pulse. It is longer where peak B1 demands that.
    """
    design = context._protocol.pulse_design
    pulse = SLR(np.pi, _SHARPER * design.refocusing_bandwidth, True, _KAISER)
    edge = float(_CYCLES[pulse.profile(_CYCLES) > _AT_THE_EDGE].max())
    area = 2 * edge / context.fov[1] / (_WIDER if use == "inversion" else 1)
    # It has one band even in a multiband scan, so it may use all of B1.
    limits = replace(context._limits, scanner=context._other_limits.scanner)
    made = slr_pulse(limits, pulse, area, duration_ms * MS if duration_ms else design.refocusing, use)
    return PulseBlock(replace(made.block, gy=made.block.gz, gz=None), made.centre, 0.0)
