"""What all parts share: a name, and blocks that may be written with PyPulseq."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from seqsim.core.errors import InputError
from seqsim.core.units import TICK, ticks
from seqsim.timeline import ADC, RF, Block, Gradient, GradientShape, Label, RFShape


class Part:
    """The base of `Excitation`, `Encoding` and `Readout`."""

    @property
    def name(self) -> str:
        """What reports and files call the part. By default it is the name of its class."""
        return type(self).__name__


def blocks_of(source: Any, what: str) -> tuple[Block, ...]:
    """The blocks of a `pypulseq.Sequence`, or blocks that are ours already. `what` names them in errors."""
    if hasattr(source, "block_events"):
        return tuple(_block(source.get_block(n), source.system, what) for n in source.block_events)
    if isinstance(source, Sequence) and all(isinstance(block, Block) for block in source):
        return tuple(source)
    raise InputError(f"{what} must be a pypulseq.Sequence, not {type(source).__name__}.")


def _block(block: Any, system: Any, what: str) -> Block:
    if getattr(block, "trigger", None) or block.soft_delay:
        raise InputError(f"{what} holds a trigger or a soft delay, which a part cannot play.")
    rf, adc, labels = block.rf, block.adc, (block.label or {}).values()
    gx, gy, gz = (g and _gradient(g, ticks(system.grad_raster_time)) for g in (block.gx, block.gy, block.gz))
    if adc:
        timing = adc.num_samples, ticks(adc.dwell), ticks(adc.delay)
        adc = ADC(*timing, *_offsets(adc, system), tuple(adc.phase_modulation.tolist()))
    raster = ticks(system.block_duration_raster)
    return Block(
        -(-ticks(block.block_duration) // raster) * raster,  # PyPulseq does not round a dead time up
        rf and _rf(rf, system),
        gx,
        gy,
        gz,
        adc,
        tuple(Label(label.label, int(label.value), label.type == "labelinc") for label in labels),
    )


def _offsets(event: Any, system: Any) -> tuple[float, float]:
    """Frequency and phase, with the shares that are given in ppm."""
    larmor_mhz = system.gamma * system.B0 / 1e6
    return event.freq_offset + event.freq_ppm * larmor_mhz, event.phase_offset + event.phase_ppm * larmor_mhz


def _rf(event: Any, system: Any) -> RF:
    """Samples at the centres of equal steps stay as they are. Others are put on the RF raster."""
    samples, dwell = np.asarray(event.signal, complex), ticks(2 * event.t[0])
    if not (dwell and np.allclose(np.diff(event.t), dwell * TICK, rtol=0, atol=TICK)):
        dwell = ticks(system.rf_raster_time)
        samples = np.interp(
            (np.arange(ticks(event.shape_dur) // dwell) + 0.5) * dwell * TICK, event.t, samples
        )
    amplitude = float(np.abs(samples).max()) or 1.0
    shape = _rf_shape((samples / amplitude).round(12).tobytes(), dwell, ticks(event.center))
    return RF(shape, amplitude, ticks(event.delay), *_offsets(event, system), event.use)


@lru_cache(maxsize=64)
def _rf_shape(samples: bytes, dwell: int, centre: int) -> RFShape:
    """Equal pulses share one shape, which is then stored and simulated once."""
    return RFShape(np.frombuffer(samples, complex), dwell, centre)


def _gradient(event: Any, raster: int) -> Gradient:
    delay = ticks(event.delay)
    if event.type == "trap":
        rise, flat, fall = map(ticks, (event.rise_time, event.flat_time, event.fall_time))
        return Gradient.trapezoid(event.amplitude, rise, flat, fall, delay)
    times, values = np.rint(event.tt / TICK).astype(np.int64), event.waveform
    if sampled := bool(times[0] % raster):
        times = np.r_[0, times, -(-times[-1] // raster) * raster]
        values = np.r_[event.first, values, event.last]
    amplitude = float(np.abs(values).max()) or 1.0
    return Gradient(
        GradientShape(times - times[0], values / amplitude, sampled), amplitude, delay + int(times[0])
    )
