"""A stretch of any sequence as the mapping that `viewer.js` draws. Its times are ms from the excitation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqsim.checks.pns_course import pns_course
from seqsim.core.units import GAMMA_BAR, MT_M, S_MM2, TICK
from seqsim.hardware.scanner import Scanner
from seqsim.pathways import Echo
from seqsim.pathways.measures import M1_UNIT, M2_UNIT
from seqsim.timeline import Timeline, Waveform
from seqsim.viewer.course import ShownTissue, follow
from seqsim.viewer.curves import curve, in_ms, rounded
from seqsim.viewer.pulses import pulse_rows

_NERVE_MEMORY = 0.1
"""Seconds before the window from which PNS is followed."""


def shot_rows(
    timeline: Timeline,
    echoes: Sequence[Echo],
    window: tuple[float, float],
    origin: float,
    scanner: Scanner | None,
    tissue: ShownTissue,
    moments: bool,
) -> dict[str, Any]:
    """Make the viewer's rows.

    Parameters
    ----------
    timeline
        The sequence.
    echoes
        Those whose pathways are followed.
    window, origin
        What is shown, and the time that is shown as 0, s from the sequence's start.
    scanner
        Without it, or without its PNS model, there is no row for PNS.
    tissue
        For the signal's envelope.
    moments
        Whether there are rows for M1 and M2.

    Returns
    -------
    The `span` of time, `rf`, `pulses`, `gradients`, `adc` as (start, stop, samples), `k`, `b`, `signal`,
    `refocused`, `pns`, `m1`, `m2`, and `notes` that say what is assumed.
    """
    first, stop = _positions(timeline, window)
    blocks, starts = timeline.played(first, stop), timeline.starts[first:stop] * TICK - origin
    played = Waveform.of(blocks)
    course = follow(timeline, echoes, window, tissue, moments)
    times = course.times - origin
    rows = {
        "span": in_ms(np.array(window) - origin),
        **pulse_rows(timeline, echoes, window, origin),
        "gradients": [curve(played.times + starts[0], g / (GAMMA_BAR * MT_M), 1e-3) for g in played.values.T],
        "adc": [
            [*in_ms(start + np.array([block.adc.delay, block.adc.end]) * TICK), block.adc.count]
            for block, start in zip(blocks, starts, strict=True)
            if block.adc
        ],
        "k": {"t": in_ms(times), "v": rounded(course.k.T, 2), "moving": course.moving.astype(int).tolist()},
        "b": curve(times, course.b / S_MM2, max(float(course.b.max()) / S_MM2 * 1e-5, 1e-6)),
        "signal": curve(times, 100 * course.signal, 2e-3),
        "refocused": curve(times, 100 * course.refocused, 2e-3),
        "notes": [
            "k, b and the signal follow the main pathway of the echo that is read next, and are 0 before it "
            "starts. Each pulse acts at its centre.",
            f"The signal is an envelope for {tissue}. It starts from full magnetization in the middle of the "
            "slice, and leaves out the dephasing by gradients. The dotted line leaves out T2′ too.",
        ],
    }
    for name, values, unit in (
        ("m1", course.moments[:, :3], M1_UNIT),
        ("m2", course.moments[:, 3:], M2_UNIT),
    ):
        tolerance = max(np.abs(values).max() / unit * 1e-5, 1e-6)
        rows[name] = [curve(times, axis / unit, tolerance) for axis in values.T] if moments else None
    rows["pns"] = _pns(timeline, window, origin, scanner) if scanner and scanner.pns else None
    rows["notes"].append(
        f"PNS is in per cent of the threshold, by {scanner.pns.source}. The dashed line is the limit."
        if scanner and scanner.pns
        else "PNS is not shown, because no model of it is given for the scanner."
    )
    return rows


def _positions(timeline: Timeline, window: tuple[float, float]) -> tuple[int, int]:
    first = max(int(np.searchsorted(timeline.starts, window[0] / TICK, side="right")) - 1, 0)
    stop = max(int(np.searchsorted(timeline.starts, window[1] / TICK)), first + 1)
    return first, min(stop, len(timeline.order))


def _pns(timeline: Timeline, window: tuple[float, float], origin: float, scanner: Scanner) -> dict[str, Any]:
    step = scanner.profile.raster
    begin = int(max(window[0] - _NERVE_MEMORY, 0) / TICK) // step * step
    first, stop = _positions(timeline, (begin * TICK, window[1]))
    whole = Waveform.of(timeline.played(first, stop), int(begin - timeline.starts[first]))
    times, levels = pns_course(whole, scanner, window[1] - begin * TICK + 2 * step * TICK)
    shown = times + (begin + step) * TICK >= window[0]
    return {
        **curve(times[shown] + begin * TICK - origin, 100 * levels[shown], 0.2),
        "limit": 100 * scanner.max_pns,
    }
