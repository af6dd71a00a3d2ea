"""The RF row: each pulse's envelope, flip angle and role."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.pathways import Echo, Pathway
from seqsim.pathways.transfer import REFOCUS, STORE, STORE_MIRRORED
from seqsim.timeline import RF, Timeline
from seqsim.viewer.curves import curve, in_ms

_FAT_PPM = (-4.5, -2.5)
_ROLES = {REFOCUS: "refocusing", STORE: "storage", STORE_MIRRORED: "storage"}


def flip_angle(timeline: Timeline, pulse: int, pathway: Pathway) -> float:
    """Return the angle in rad by which the pulse with this number turns the spins of a pathway."""
    rf = timeline.rf_events[pulse]
    return 2 * math.pi * abs(rf.amplitude) * rf.shape.area if pulse in dict(pathway.route) else 0.0


def pulse_rows(
    timeline: Timeline, echoes: Sequence[Echo], window: tuple[float, float], origin: float
) -> dict[str, Any]:
    """Return `rf`, the curve of B1 in µT, and `pulses`, their times and labels. Times are in s."""
    roles: dict[int, tuple[str, Pathway]] = {}
    for echo in echoes:
        for order, (pulse, kind) in enumerate(echo.main.route):
            roles.setdefault(pulse, (_ROLES.get(kind, "recall") if order else "excitation", echo.main))
    times, fields, pulses = [np.array([window[0]])], [np.zeros(1)], []
    first, stop = np.searchsorted(timeline.span_edges[1:-1] * TICK, window).tolist()
    for number in range(max(first - 1, 0), min(stop + 1, len(timeline.rf_events))):
        rf, centre = timeline.rf_events[number], timeline.span_edges[number + 1] * TICK
        start = centre - rf.shape.centre * TICK
        end, samples = start + rf.shape.duration * TICK, rf.shape.samples
        if end < window[0] or start > window[1]:
            continue
        real = np.abs(samples.imag).max() <= 1e-3 * rf.shape.peak
        values = (samples.real if real else np.abs(samples)) * (rf.amplitude / GAMMA_BAR * 1e6)
        middles = start + np.arange(0.5, len(samples)) * (rf.shape.dwell * TICK)
        times.append(np.r_[start, start, middles, end, end])
        fields.append(np.r_[0, values[0], values, values[-1], 0])
        role, pathway = roles.get(number, (_other_role(timeline, number, rf), None))
        flip = (
            flip_angle(timeline, number, pathway)
            if pathway
            else 2 * math.pi * abs(rf.amplitude) * rf.shape.area
        )
        at = dict(zip(("start", "t", "stop"), in_ms(np.array([start, centre, end]) - origin), strict=True))
        pulses.append(
            {**at, "role": role, "flip": round(math.degrees(flip), 1), "offset": round(rf.frequency)}
        )
    every, b1 = np.concatenate([*times, [window[1]]]), np.concatenate([*fields, [0]])
    every[0], every[-1] = every.min(), every.max()
    return {"rf": curve(every - origin, b1, max(np.abs(b1).max() / 500, 1e-6)), "pulses": pulses}


def _other_role(timeline: Timeline, number: int, rf: RF) -> str:
    """Of a pulse that no shown echo needs. One on fat's resonance with no gradient saturates fat."""
    ppm = rf.frequency / (GAMMA_BAR * timeline.field_strength) * 1e6
    under = timeline.pulses.items[timeline.pulses.ids[number]].gradients
    if _FAT_PPM[0] < ppm < _FAT_PPM[1] and not under.at(np.array([rf.shape.centre * TICK])).any():
        return "fat"
    return "" if rf.use in ("undefined", "other") else rf.use
