"""The shots that the viewer shows: a designed volume's, or an echo's in any sequence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqsim.core.errors import InputError
from seqsim.core.tensors import trace
from seqsim.core.units import MS, S_MM2, TICK
from seqsim.designer.solve import Solution
from seqsim.figures.marks import ECHOES_SHOWN, LEAST_B, Mark, echo_marks, shot_marks, shot_timeline
from seqsim.hardware.scanner import Scanner
from seqsim.pathways import Echo, find_echoes
from seqsim.timeline import Timeline
from seqsim.viewer.course import ShownTissue, read_until
from seqsim.viewer.curves import in_ms
from seqsim.viewer.pulses import other_role
from seqsim.viewer.rows import shot_rows

LONGEST, _MOST_BLOCKS = 20.0, 5000
"""Seconds and blocks of a window that a browser still draws readily."""
_NEAR = 30 * MS
_PREPARING = ("fat", "saturation", "preparation")


def designed_shot(solution: Solution, volume: int, tissue: ShownTissue | None = None) -> dict[str, Any]:
    """Describe one shot of a designed sequence for the viewer.

    Parameters
    ----------
    solution
        The solved shot.
    volume
        Counted from 0.
    tissue
        For the signal's envelope. By default it has the T1 and T2 of the protocol's [tissue] table.

    Returns
    -------
    A mapping that is ready for JSON. Its `title` is also its name in the viewer's menu.
    """
    protocol, diffusion = solution.protocol, solution.protocol.diffusion
    timeline, window, origin = shot_timeline(solution, volume)
    echoes = find_echoes(timeline)
    if not (imaging := [echo for echo in echoes if not echo.navigator]):
        raise InputError("So little of the echo is left that it cannot be followed. Shorten TE or TM.")
    lobes = solution.timing.lobes
    paired = solution.timing.small_delta is not None and len(lobes) == 2
    tissue = tissue or ShownTissue(protocol.target.t1, protocol.target.t2)
    rows = shot_rows(timeline, echoes, window, origin, protocol.scanner, tissue, not paired)
    if (count := len(solution.shot.readout._echoes)) > ECHOES_SHOWN:
        rows["notes"].append(f"Only the first {ECHOES_SHOWN} of the shot's {count} echoes are shown.")
    title = f"Volume {volume}: b {diffusion.b[volume] / S_MM2:g} s/mm²"
    if diffusion.b[volume]:
        title += f" {solution.direction_words(volume)}"
    return {
        "title": f"{title}, true b {trace(imaging[0].b) / S_MM2:.5g}",
        **rows,
        "marks": _marks(shot_marks(solution), origin),
        "echo": in_ms(imaging[0].main.echo - origin),
        "plane": {"names": ["k read", "k phase"], "axes": protocol.frame._axes.T[:2].tolist()},
        "clock": "time from the excitation",
    }


def inspected_shot(
    timeline: Timeline,
    echoes: Sequence[Echo],
    chosen: Echo | None,
    window: tuple[float, float] | None,
    scanner: Scanner | None,
    tissue: ShownTissue,
    title: str,
) -> dict[str, Any]:
    """Describe a shot, or a window of time, of any sequence for the viewer.

    Parameters
    ----------
    timeline, echoes
        The sequence, and all its echoes and navigators.
    chosen
        The echo whose times are marked. It may be None only with a window.
    window
        Start and end in s, shown as times from the sequence's start. By default the chosen echo's shot is
        shown, with times from its excitation.
    scanner, tissue
        As for `shot_rows`.
    title
        What the viewer shows as its title.

    Returns
    -------
    A mapping that is ready for JSON.
    """
    if window:
        origin, clock = 0.0, "time from the start of the sequence"
        if (
            np.ptp(window) > LONGEST
            or np.ptp(timeline.starts.searchsorted(np.divide(window, TICK))) > _MOST_BLOCKS
        ):
            raise InputError(
                f"The viewer shows at most {LONGEST:g} s and {_MOST_BLOCKS:,} blocks. Narrow the window, or "
                "write a .png."
            )
    else:
        assert chosen
        origin, clock = chosen.main.excitation, "time from the excitation"
        echoes = [echo for echo in echoes if echo.main.excitation == origin]
        window = _whole_shot(timeline, echoes)
    echoes = [e for e in echoes if e.main.excitation < window[1] and read_until(timeline, e) > window[0]]
    marks = echo_marks(timeline, chosen) if chosen else []
    free = bool(chosen and trace(chosen.main.b) >= LEAST_B) and not any("Δ" in mark.label for mark in marks)
    rows = shot_rows(timeline, echoes, window, origin, scanner, tissue, free)
    if any(echo.effective for echo in echoes):
        rows["notes"].append("Many pathways add up here, so the true b and signal differ from this one's.")
    if not echoes:
        rows["notes"].append("No echo is excited or read in this window.")
    return {
        "title": title,
        **rows,
        "marks": _marks(marks, origin),
        "echo": in_ms(float(np.clip(chosen.main.echo if chosen else 0, *window)) - origin),
        "plane": _plane(timeline, echoes),
        "clock": clock,
    }


def _whole_shot(timeline: Timeline, echoes: Sequence[Echo]) -> tuple[float, float]:
    """In s: the blocks of echoes with one excitation, a fat saturation before them, and a spoiler after."""
    pulse, starts = echoes[0].main.route[0][0], timeline.starts * TICK
    first = timeline.pulse_positions[pulse]
    last = max(timeline.adcs.position[echo.adcs[-1]] for echo in echoes)
    if pulse and timeline.span_adcs[pulse] == timeline.span_adcs[pulse + 1]:
        before = timeline.pulse_positions[pulse - 1]
        if starts[first] - starts[before + 1] < _NEAR and other_role(timeline, pulse - 1) in _PREPARING:
            first = before
    for block in timeline.played(last + 1, last + 2):
        last += any(block.gradients) and not (block.rf or block.adc) and block.duration * TICK < _NEAR
    return float(starts[first]), float(max(starts[last + 1], *(echo.main.echo for echo in echoes)))


def _plane(timeline: Timeline, echoes: Sequence[Echo]) -> dict[str, Any]:
    """The two axes along which the samples spread most. With less than a plane, x and y come first."""
    paths = {timeline.spans.ids[echo.span]: echo.main.k for echo in echoes}
    k = np.concatenate(
        [np.zeros((1, 3)), *(timeline.spans.items[n].trajectory() + at for n, at in paths.items())]
    )
    spread = np.ptp(k[1:], axis=0) if len(k) > 1 else np.zeros(3)
    axes = np.sort(np.argsort(-(spread + 0.02 * spread.max() * np.array([1, 1, 0])), kind="stable")[:2])
    return {"names": [f"k{'xyz'[axis]}" for axis in axes], "axes": np.eye(3)[axes].tolist()}


def _marks(marks: Sequence[Mark], origin: float) -> list[dict[str, Any]]:
    return [
        {"label": mark.label, "span": in_ms(np.array([mark.start, mark.stop]) - origin), "row": mark.row}
        for mark in marks
    ]
