"""The shots that the viewer shows: a designed volume's, or an echo's in any sequence."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqsim.core.errors import InputError
from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2
from seqsim.designer.solve import Solution
from seqsim.figures.marks import ECHOES_SHOWN, Mark, shot_marks, shot_timeline
from seqsim.pathways import find_echoes
from seqsim.viewer.course import ShownTissue
from seqsim.viewer.curves import in_ms
from seqsim.viewer.rows import shot_rows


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
        direction = ", ".join(f"{value:z.2f}" for value in diffusion.directions[volume])
        title += f" {'along' if solution.is_linear(volume) else 'as a b-tensor turned to'} ({direction})"
    return {
        "title": f"{title}, true b {trace(imaging[0].b) / S_MM2:.5g}",
        **rows,
        "marks": _marks(shot_marks(solution), origin),
        "echo": in_ms(imaging[0].main.echo - origin),
        "plane": {"names": ["k read", "k phase"], "axes": protocol.frame._axes.T[:2].tolist()},
        "clock": "time from the excitation",
    }


def _marks(marks: Sequence[Mark], origin: float) -> list[dict[str, Any]]:
    return [
        {"label": mark.label, "span": in_ms(np.array([mark.start, mark.stop]) - origin), "row": mark.row}
        for mark in marks
    ]
