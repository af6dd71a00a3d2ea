"""A plain Bloch simulation of one shot as PyPulseq reads it. It shares no code with seqsim."""

import numpy as np
import pypulseq as pp
from scipy.spatial.transform import Rotation

STEP = 10e-6


def shots(sequence):
    """The blocks of each shot, which starts where the label SLC is set."""
    found = []
    for number in sequence.block_events:
        block = sequence.get_block(number)
        if any(label.label == "SLC" for label in (block.label or {}).values()):
            found.append([])
        found[-1].append(block)
    return found


def z_gradient(block, times):
    g = block.gz
    if g is None:
        return 0 * times
    if g.type == "trap":
        corners = g.delay + np.cumsum([0, g.rise_time, g.flat_time, g.fall_time])
        return np.interp(times, corners, [0, g.amplitude, g.amplitude, 0])
    return np.interp(times, g.delay + g.tt, g.waveform, left=0, right=0)


def play(blocks, z, until, field_T, m=None, offset=0.0, b1=1.0, t1=np.inf):
    """M (n, 3) at positions z, `until` seconds after the excitation's centre. Only Gz acts; T2 does not."""
    m = np.tile([0.0, 0, 1], (len(z), 1)) if m is None else m
    now, stop = 0.0, np.inf
    for block in blocks:
        duration, rf = min(block.block_duration, stop - now), block.rf
        if duration <= 0:
            break
        fine = (
            (np.arange(round(duration / 1e-6)) + 0.5) * 1e-6 if block.gz or rf else np.array([duration / 2])
        )
        gradient, width = z_gradient(block, fine), duration / len(fine)
        field = np.zeros(len(fine), complex)
        if rf:
            if block.gz and stop == np.inf:
                m[:, :2] = 0  # the spoiler of a fat saturation also acts along x and y
                stop = now + rf.delay + pp.calc_rf_center(rf)[0] + until
            larmor, t = 42.577478 * field_T, fine - rf.delay
            phase = (
                rf.phase_offset
                + rf.phase_ppm * larmor
                + 2 * np.pi * (rf.freq_offset + rf.freq_ppm * larmor) * t
            )
            field = b1 * np.interp(t, rf.t, rf.signal, left=0, right=0) * np.exp(1j * phase)
        for piece in np.array_split(np.arange(len(fine)), max(round(duration / STEP), 1) if rf else 1):
            tip = field[piece].sum() * width
            turn = (gradient[piece].sum() * z + offset * len(piece)) * width
            m = Rotation.from_rotvec(2 * np.pi * np.c_[tip.real + 0 * z, tip.imag + 0 * z, turn]).apply(m)
        m[:, 2] = 1 - (1 - m[:, 2]) * np.exp(-duration / t1)
        now += duration
    return m
