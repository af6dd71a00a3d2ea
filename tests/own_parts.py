"""Parts as a user would write them, with public names and PyPulseq alone."""

import math
from dataclasses import dataclass

import numpy as np
import pypulseq as pp

import seqsim


def bipolar(start, lobe, ramp):
    return start + np.array([0, ramp, lobe - ramp, lobe + ramp, 2 * lobe - ramp, 2 * lobe]), [
        0,
        1,
        1,
        -1,
        -1,
        0,
    ]


@dataclass
class Pairs(seqsim.Encoding):
    """One bipolar pair in each window, along that window's row of `axes`. Without axes it is linear."""

    axes: tuple = ()

    def waveform(self, windows, system):
        raster = system.grad_raster_time
        ramp = math.ceil(system.max_grad / system.max_slew / raster) * raster
        lobe = round(min(w.stop - w.start for w in windows) / raster) // 2 * raster
        if lobe < 2 * ramp:
            return None
        times, shapes = zip(*(bipolar(window.start, lobe, ramp) for window in windows), strict=True)
        values = map(np.outer, shapes, self.axes, strict=True) if self.axes else shapes
        return np.concatenate(times), np.concatenate(list(values))


class Monopolar(seqsim.Encoding):
    """Stejskal and Tanner's two lobes, as far apart as they can be."""

    def waveform(self, windows, system):
        ramp = (
            math.ceil(system.max_grad / system.max_slew / system.grad_raster_time) * system.grad_raster_time
        )
        length = min(window.stop - window.start for window in windows)
        if length < 2 * ramp + 1e-9:
            return None
        corners = np.array([0, ramp, length - ramp, length])
        return np.r_[windows[0].start + corners, windows[1].stop - length + corners], [0, 1, 1, 0] * 2


@dataclass
class Spiral(seqsim.Readout):
    """Two turns out from the centre at a steady pace, with a phase ramp on the receiver."""

    interleaves: int = 2
    phase: float = 1

    @staticmethod
    def k(t):
        return 80 * (t / 4e-3) ** 2 * np.exp(4j * np.pi * t / 4e-3)

    def blocks(self, context):
        system, shots = context.system, []
        raster = system.grad_raster_time
        edges = np.arange(round(4e-3 / raster) + 1) * raster
        for number in range(self.interleaves):
            g = np.diff(self.k(edges)) / raster * np.exp(2j * np.pi * number / self.interleaves)
            g = np.r_[np.zeros(round(40e-6 / raster)), g, g[-1] * np.linspace(1, 0, round(2e-3 / raster))]
            shots.append(pp.Sequence(system))
            shots[-1].add_block(
                pp.make_arbitrary_grad("x", g.real, first=0, last=0, system=system),
                pp.make_arbitrary_grad("y", g.imag, first=0, last=0, system=system),
                pp.make_adc(
                    200,
                    dwell=20e-6,
                    delay=40e-6,
                    phase_modulation=np.linspace(0, 1, 200) if self.phase else None,
                    system=system,
                ),
            )
        return seqsim.ReadoutBlocks(shots, 40e-6)


@dataclass
class CPMG(seqsim.Excitation):
    """Sinc pulses, with crushers that grow from one refocusing pulse to the next."""

    refocusings: int = 1

    def pulses(self, context):
        system, groups = context.system, []
        keys = {"duration": 3e-3, "slice_thickness": context.thickness, "apodization": 0.5, "return_gz": True}
        keys |= {"system": system, "delay": 2e-4}
        rf, gz, rephaser = pp.make_sinc_pulse(np.pi / 2, use="excitation", **keys)
        groups.append(seqsim.PulseGroup(sequence(system, [rf, gz], [rephaser]), "excitation"))
        rf, gz, _ = pp.make_sinc_pulse(np.pi, phase_offset=np.pi / 2, use="refocusing", **keys)
        for number in range(self.refocusings):
            crusher = pp.make_trapezoid("z", area=4 * 2.5**number / context.thickness, system=system)
            groups.append(seqsim.PulseGroup(sequence(system, [crusher], [rf, gz], [crusher]), "refocusing"))
        return groups


def sequence(system, *blocks):
    result = pp.Sequence(system)
    for events in blocks:
        result.add_block(*events)
    return result
