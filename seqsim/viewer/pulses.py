"""The RF row: each pulse's envelope, flip angle and role."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.pathways import Echo, Pathway
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.survey import OUTSIDE
from seqsim.pathways.transfer import REFOCUS, STORE, STORE_MIRRORED
from seqsim.timeline import Timeline
from seqsim.timeline.timeline import Pulse
from seqsim.viewer.curves import curve, in_ms

_FAT_PPM = (-4.5, -2.5)
_FAINT = 0.01
_ROLES = {REFOCUS: "refocusing", STORE: "storage", STORE_MIRRORED: "storage"}


def rotation(timeline: Timeline, number: int, pathway: Pathway) -> tuple[complex, complex]:
    """Return α and β of the pulse with this number, on resonance at the place where a pathway holds."""
    return _rotation(timeline.pulses.items[timeline.pulses.ids[number]], tuple(pathway.position.tolist()))


@lru_cache(maxsize=256)
def _rotation(pulse: Pulse, position: tuple[float, ...], offset: float = 0.0) -> tuple[complex, complex]:
    response, point = PulseResponse(pulse), np.array(position)
    if (point[response.selects] == OUTSIDE).any():
        return 1 + 0j, 0j
    alpha, beta = response.at(point[None], np.array([offset]), np.ones(1))[:, 0].tolist()
    return alpha, beta


@lru_cache(maxsize=256)
def _flip_angle(pulse: Pulse, position: tuple[float, ...] | None) -> float:
    """In degrees. The area gives it for one band of constant phase. Any other pulse is simulated.

    That is done in the middle of the band at the `position` of an echo that it serves, or of its first band.
    """
    shape, bands = pulse.shape, (response := PulseResponse(pulse)).lobes
    turned = shape.samples * shape.samples[np.abs(shape.samples).argmax()].conjugate()
    one_phase = np.abs(turned.imag).max() <= 0.01 * shape.peak**2
    if one_phase and len(bands) == 1 and bands[0, 0] <= pulse.frequency <= bands[0, 1]:
        return 360 * abs(pulse.amplitude) * shape.area
    if position and response.planar and (gradient := response.gradient).any():
        off = bands.mean(axis=1) - gradient @ position
        middle = position + gradient * off[np.abs(off).argmin()] / (gradient @ gradient)
        # At a faint B1 the bands do not disturb each other, and the angle is in proportion to B1.
        return (
            math.degrees(2 * abs(response.at(middle[None], np.zeros(1), np.array([_FAINT]))[1, 0])) / _FAINT
        )
    alpha, beta = _rotation(pulse, position) if position else _rotation(pulse, (0, 0, 0), bands[0].mean())
    return math.degrees(2 * math.atan2(abs(beta), abs(alpha)))


def pulse_rows(
    timeline: Timeline, echoes: Sequence[Echo], window: tuple[float, float], origin: float
) -> dict[str, Any]:
    """Return `rf`, the curve of B1 in µT, and `pulses`, their times and labels. Times are in s."""
    roles: dict[int, tuple[str, tuple[float, ...]]] = {}
    for echo in echoes:
        place = tuple(echo.main.position.tolist())
        for order, (pulse, kind) in enumerate(echo.main.route):
            roles.setdefault(pulse, (_ROLES.get(kind, "recall") if order else "excitation", place))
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
        role, position = roles.get(number) or (other_role(timeline, number), None)
        flip = _flip_angle(timeline.pulses.items[timeline.pulses.ids[number]], position)
        at = dict(zip(("start", "t", "stop"), in_ms(np.array([start, centre, end]) - origin), strict=True))
        pulses.append({**at, "role": role, "flip": round(flip, 1)})
    every, b1 = np.concatenate([*times, [window[1]]]), np.concatenate([*fields, [0]])
    every[0], every[-1] = every.min(), every.max()
    return {"rf": curve(every - origin, b1, max(np.abs(b1).max() / 500, 1e-6)), "pulses": pulses}


def other_role(timeline: Timeline, number: int) -> str:
    """Name a pulse that no shown echo needs: "fat" on fat's resonance with no gradient, else its tag."""
    rf = timeline.rf_events[number]
    ppm = rf.frequency / (GAMMA_BAR * timeline.field_strength) * 1e6
    under = timeline.pulses.items[timeline.pulses.ids[number]].gradients
    if _FAT_PPM[0] < ppm < _FAT_PPM[1] and not under.at(np.array([rf.shape.centre * TICK])).any():
        return "fat"
    return "" if rf.use in ("undefined", "other") else rf.use
