"""What `inspect` says of pathways that should not reach a readout."""

from collections.abc import Sequence

import numpy as np

from seqsim.api.measures import WEIGHTED
from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2
from seqsim.pathways import Echo
from seqsim.pathways.echoes import UNWANTED

_CARRIED_OVER = 0.03
"""Of the echo, where the pathway is strongest. Across the slice that is about half as much."""


def unwanted_pathways(echoes: Sequence[Echo]) -> list[str]:
    """Name the strongest pathway that spoils one of the imaging echoes, if any does."""
    spoilt = [
        (pathway.share, number, pathway)
        for number, echo in enumerate(echoes)
        for pathway in echo.pathways
        if pathway.unwanted
    ]
    if not spoilt:
        return []
    share, number, worst = max(spoilt, key=lambda entry: entry[0])
    return [
        f"An unwanted pathway above {UNWANTED:.0%} of the main one reaches the readout of "
        f"{len({entry[1] for entry in spoilt})} of {len(echoes)} echoes. The strongest, in echo "
        f"{number}, is the {worst.kind} of pulses "
        f"{', '.join(str(pulse + 1) for pulse, _ in worst.route)}: "
        f"{share:.1%}, with a true b of {trace(worst.b) / S_MM2:.4g} s/mm².",
    ]


def carried_over(echoes: Sequence[Echo]) -> list[str]:
    """Equal unweighted shots recall each other's stimulated echoes. Lobes end that, so it biases MD."""
    if max((trace(echo.main.b) for echo in echoes), default=0) < WEIGHTED:
        return []
    joined = [
        (pathway.share, number)
        for number, echo in enumerate(echoes)
        if echo.main.refocused and not echo.effective and trace(echo.main.b) < WEIGHTED
        for pathway in echo.pathways
        if pathway.excitation < echo.main.excitation and not pathway.unwanted
        if pathway.share > _CARRIED_OVER and np.allclose(pathway.k, echo.main.k, atol=1)
    ]
    if not joined:
        return []
    share, number = max(joined)
    return [
        f"Unweighted echo {number} also holds a stimulated echo of an earlier shot, with up to "
        f"{share:.1%} of its signal. The weighted echoes lack it, so MD is biased. A longer TR, or "
        "crushers that change from shot to shot, remove it."
    ]
