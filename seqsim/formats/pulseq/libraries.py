"""The events of a Timeline, entered into the event libraries of a `pypulseq.Sequence`.

PyPulseq's `make_*` functions and `add_block` are passed by. They delay events to fit dead times and refuse
what exceeds a limit, whereas a file must hold exactly what the Timeline does. Limits are left to
`seqsim.checks`. The tuples here have the columns of format 1.5, in seconds.
"""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from pypulseq.compress_shape import compress_shape
from pypulseq.supported_labels_rf_use import get_supported_labels, get_supported_rf_uses

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.units import TICK
from seqsim.formats.pulseq.events import OVERSAMPLED
from seqsim.formats.pulseq.gradients import MICROSECOND, is_trapezoid, stored_gradient, with_whole_delay
from seqsim.formats.pulseq.rasters import Rasters
from seqsim.timeline import ADC, RF, Block, Gradient, Label, RFShape, Trigger

PYPULSEQ_LABELS: tuple[str, ...] = get_supported_labels()

_SHAPE_DECIMALS = 7
"""What Pulseq's compression keeps of a shape's samples."""
_PHASE_ERROR = 1e-4  # rad


class EventLibraries:
    """Enters each distinct event into a PyPulseq sequence once.

    Parameters
    ----------
    sequence
        The `pypulseq.Sequence` to fill. It has no blocks yet.
    rasters
        Its rasters.
    for_file
        True if the sequence is only written. It may then hold what the format allows and PyPulseq cannot
        work with: oversampled gradients, and labels of any name. If False, the former get a time shape
        and the latter are left out.
    larmor_mhz
        If it is not 0, offsets that are meant in ppm are written so.

    Attributes
    ----------
    foreign_labels
        Each label that PyPulseq does not know, with its id in the table of its extension, or 0 if it is
        left out. PyPulseq writes these under the first name of `PYPULSEQ_LABELS`.
    """

    def __init__(self, sequence: Any, rasters: Rasters, for_file: bool, larmor_mhz: float = 0.0) -> None:
        self._larmor_mhz = larmor_mhz
        self.foreign_labels: dict[Label, int] = {}
        self._sequence, self._rasters, self._for_file = sequence, rasters, for_file
        self._ids: dict[object, int] = {None: 0, (): 0}
        self._rf_shapes: dict[tuple[RFShape, bool], tuple[int, int, int]] = {}
        self._makers = (self._rf, *[self._gradient] * 3, self._adc, self._extensions)

    def row(self, block: Block) -> list[int]:
        """Enter a block's events, and return their ids: 0 for the unused delay, RF, x, y, z, ADC, others."""
        row = [0]
        events = (block.rf, *block.gradients, block.adc, block.labels + block.triggers)
        for event, make in zip(events, self._makers, strict=True):
            if (number := self._ids.get(event)) is None:
                number = self._ids[event] = make(event)  # type: ignore[operator]
            row.append(number)
        return row

    def modulation(self, adc: ADC) -> int:
        """Enter an ADC's phase modulation, and return the id of its shape, or 0 if it has none."""
        return self._shape(np.round(adc.modulation, _SHAPE_DECIMALS) + 0.0) if adc.modulation else 0

    def _shape(self, samples: Floats) -> int:
        packed = compress_shape(samples)
        return _enter(self._sequence.shape_library, np.concatenate(([packed.num_samples], packed.data)))

    def _rf(self, rf: RF) -> int:
        """Pulses that differ only in `use` share the first one's entry, as they do in PyPulseq."""
        if _six_digits(rf.delay) != rf.delay:
            raise InputError(f"its RF delay of {rf.delay / MICROSECOND} µs has more than a file's six digits")
        # The amplitude in a file is a magnitude, so a negative one needs a phase shape of its own.
        if (key := (rf.shape, rf.amplitude < 0)) not in self._rf_shapes:
            self._rf_shapes[key] = self._rf_shape_ids(rf.shape, rf.amplitude or 1.0)
        times, ppm = (rf.shape.centre * TICK, rf.delay * TICK), rf.ppm if self._larmor_mhz else 0.0
        turn = -2 * np.pi * ppm * times[0] + 0.0  # in rad/MHz: it keeps the phase at the pulse's centre
        rest = round(rf.frequency - ppm * self._larmor_mhz, 9) if ppm else rf.frequency
        offsets = ppm, turn, rest + 0.0, _phase(rf.phase - turn * self._larmor_mhz)
        entry = (abs(rf.amplitude) * rf.shape.peak, *self._rf_shapes[key], *times, *offsets)
        return _enter(
            self._sequence.rf_library, entry, rf.use[0] if rf.use in get_supported_rf_uses() else "u"
        )

    def _rf_shape_ids(self, shape: RFShape, amplitude: float) -> tuple[int, int, int]:
        """The shapes of magnitude, phase (in cycles) and time. Samples on the RF raster need no times."""
        signal = amplitude * shape.samples
        magnitude, phase = np.abs(signal), np.angle(signal)
        phase[phase < 0] += 2 * np.pi
        steps = (np.arange(len(signal)) + 0.5) * shape.dwell / self._rasters.rf
        return (
            self._shape(magnitude / (magnitude.max() or 1.0)),
            self._shape(phase / (2 * np.pi)),
            0 if shape.dwell == self._rasters.rf else self._shape(steps),
        )

    def _gradient(self, gradient: Gradient) -> int:
        library = self._sequence.grad_library
        if is_trapezoid(gradient):
            times, raster = gradient.shape.times, self._rasters.gradient
            if not gradient.amplitude and min(times[1], times[3] - times[2]) <= 1 and times[3] >= 2 * raster:
                # Old files have empty trapezoids without ramps, on which PyPulseq's `waveforms` fails.
                times = np.array([0, raster, times[3] - raster, times[3]])
            rise, flat, fall = np.diff(times * TICK)
            return _enter(library, (gradient.amplitude, rise, flat, fall, gradient.delay * TICK), "t")
        if gradient.shape.times[-1] == 0:
            return 0  # it lasts no time, and a time shape must rise
        gradient = with_whole_delay(gradient)
        timing, times, samples, first, last = stored_gradient(
            gradient, self._rasters.gradient, self._for_file
        )
        # The amplitude takes the sign of the first lobe, so that opposite gradients share a shape.
        played = samples[samples != 0]
        amplitude = math.copysign(np.abs(played).max(), played[0]) if len(played) else 0.0
        shape_id = self._shape(samples / (amplitude or 1.0))
        if timing == "corners":
            time_id = self._shape(times * TICK / self._sequence.grad_raster_time)
        else:
            time_id = OVERSAMPLED if timing == "oversampled" else 0
        if not amplitude and (first or last):
            raise InputError("a gradient whose samples are all 0 must also start and end at 0")
        return _enter(library, (amplitude, first, last, shape_id, time_id, gradient.delay * TICK), "g")

    def _adc(self, adc: ADC) -> int:
        if adc.delay % MICROSECOND:
            raise InputError(f"its ADC delay is {adc.delay / MICROSECOND} µs, and a file holds only whole µs")
        times, offsets = (adc.dwell * TICK, adc.delay * TICK), (0, 0, adc.frequency, _phase(adc.phase))
        entry = (adc.count, *times, *offsets, self.modulation(adc), self._sequence.system.adc_dead_time)
        return _enter(self._sequence.adc_library, entry)

    def _extensions(self, extras: tuple[Label | Trigger, ...]) -> int:
        """PyPulseq links these into a list only when a block is set, so set one and take its link."""
        events = [
            SimpleNamespace(type="labelinc" if label.increment else "labelset", id=number)
            for label in extras
            if isinstance(label, Label) and (number := self._label(label))
        ]
        events += [self._trigger(trigger) for trigger in extras if isinstance(trigger, Trigger)]
        if not events:
            return 0
        self._sequence.set_block(1, *events)
        return int(self._sequence.block_events[1][6])

    def _trigger(self, trigger: Trigger) -> SimpleNamespace:
        delay, duration = trigger.delay * TICK, trigger.duration * TICK
        number = _enter(self._sequence.trigger_library, (1 + trigger.waits, trigger.channel, delay, duration))
        return SimpleNamespace(type="trigger", id=number, delay=delay, duration=duration)

    def _label(self, label: Label) -> int:
        library = self._sequence.label_inc_library if label.increment else self._sequence.label_set_library
        if label.name in PYPULSEQ_LABELS:
            return _enter(library, (int(label.value), PYPULSEQ_LABELS.index(label.name) + 1))
        # The name in the third place, which PyPulseq never reads, keeps the entry apart from others.
        number = _enter(library, (int(label.value), 1, label.name)) if self._for_file else 0
        self.foreign_labels[label] = number
        return number


def _enter(library: Any, entry: object, kind: str = "") -> int:
    return int(library.find_or_insert(entry, kind)[0])


def _six_digits(value: float) -> float:
    """What PyPulseq's writer keeps of a number."""
    return float(f"{value:g}")


def _phase(phase: float) -> float:
    """A phase of many turns is wrapped if six digits would not hold it."""
    return phase if abs(_six_digits(phase) - phase) < _PHASE_ERROR else phase % (2 * math.pi)
