"""PyPulseq as the second opinion: it reads our files, and writes untagged ones for us to read."""

import warnings

import numpy as np
import pypulseq as pp

GAMMA = 2.6752218708e8
SYSTEMS = {
    "none": {},
    "siemens": {"rf_dead_time": 100e-6, "rf_ringdown_time": 20e-6, "adc_dead_time": 10e-6},
    "ge": {
        "rf_dead_time": 72e-6,
        "rf_ringdown_time": 56e-6,
        "adc_dead_time": 40e-6,
        "grad_raster_time": 4e-6,
        "block_duration_raster": 4e-6,
        "rf_raster_time": 2e-6,
        "adc_raster_time": 2e-6,
    },
}


def read(path, vendor="siemens"):
    sequence = pp.Sequence(pp.Opts(max_grad=1e9, max_slew=1e14, **SYSTEMS[vendor]))
    with warnings.catch_warnings(action="ignore"):
        sequence.read(str(path))
    if "B0" in sequence.definitions:  # PyPulseq takes the field for offsets in ppm from its system alone
        sequence.system.B0, sequence.system.gamma = float(sequence.definitions["B0"]), GAMMA / (2 * np.pi)
    return sequence


def pulse_centres(sequence):
    """The time and the role tag of each pulse."""
    found, now = [], 0.0
    for number in sequence.block_events:
        if sequence.block_events[number][1]:
            rf = sequence.get_block(number).rf
            found.append((now + rf.delay + pp.calc_rf_center(rf)[0], rf.use))
        now += sequence.block_durations[number]
    return found


def b_matrix(waveforms, pieces, step=1e-6):
    """s/mm², by the midpoint rule over (start, stop, sign) pieces. A sign of 0 is time spent along z."""
    k, b = np.zeros(3), np.zeros((3, 3))
    for start, stop, sign in pieces:
        edges = np.linspace(start, stop, round((stop - start) / step) + 1)
        middles, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        g = sign * np.array(
            [np.interp(middles, *axis, left=0, right=0) if axis.size else 0 * middles for axis in waveforms]
        )
        course = k[:, None] + (np.cumsum(g, axis=1) - g / 2) * width
        k, b = k + g.sum(axis=1) * width, b + course @ course.T * width
    return (2 * np.pi) ** 2 * b / 1e6


class Builder:
    """Sequences of hard pulses without role tags, with times counted between RF centres."""

    PULSE = 20e-6

    def __init__(self):
        self.system = pp.Opts(max_grad=2e7, max_slew=1e12)
        self.sequence = pp.Sequence(self.system)

    def pulse(self, degrees, phase=0.0):
        keys = {
            "duration": self.PULSE,
            "phase_offset": np.radians(phase) % (2 * np.pi),
            "system": self.system,
        }
        return self._add(pp.make_block_pulse(np.radians(degrees), **keys))

    def wait(self, seconds):
        return self._add(pp.make_delay(round(seconds, 5)))

    def gradient(self, axis, area, seconds, ramp=100e-6):
        """A trapezoid of `seconds` in all, with `area` in cycles/m."""
        keys = {"rise_time": ramp, "flat_time": round(seconds - 2 * ramp, 5), "system": self.system}
        return self._add(pp.make_trapezoid(axis, amplitude=area / (seconds - ramp), **keys))

    def listen(self, count=1, dwell=20e-6, phase=0.0):
        offset = np.radians(phase) % (2 * np.pi)
        return self._add(pp.make_adc(count, dwell=dwell, phase_offset=offset, system=self.system))

    def _add(self, event):
        self.sequence.add_block(event)
        return self

    def write(self, path):
        self.sequence.write(str(path), check_timing=False)
        return path
