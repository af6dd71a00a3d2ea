"""The shots that a report's viewer offers."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from seqsim.designer.solve import Solution
from seqsim.report.shells import shells_of
from seqsim.viewer import designed_shot, fragment

_MOST_SHOTS = 8


class TimingView(NamedTuple):
    """The HTML of a viewer, and a sentence if it leaves out some shells."""

    markup: str
    left_out: str


def timing_view(solution: Solution, volumes: Sequence[Mapping[str, Any]]) -> TimingView:
    """Offer the volume that sets TE, and then one of each other shell or waveform.

    `volumes` are those of `design.json`. Of too many shells, an even spread is kept.
    """
    hardest, waveforms = solution.hardest_volume, solution.protocol.diffusion.shapes
    kinds: dict[tuple[int, int], list[int]] = {}
    for number, shell in enumerate(shells_of(volumes)):
        for volume in shell:
            played = 0 if waveforms is None or not volumes[volume]["b_nominal"] else int(waveforms[volume])
            kinds.setdefault((played, number), []).append(volume)
    others = [own[0] for _, own in sorted(kinds.items()) if hardest not in own]
    kept = np.linspace(0, len(others) - 1, min(len(others), _MOST_SHOTS - 1)).round().astype(int)
    shots = [designed_shot(solution, volume) for volume in (hardest, *(others[n] for n in kept))]
    left_out = f"The menu holds {len(shots)} of the {len(kinds)} shells." * (len(shots) < len(kinds))
    return TimingView(fragment(shots), left_out)
