"""Warn where an effective b depends so much on the tissue that no single b describes an echo."""

from collections.abc import Sequence

import numpy as np

from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2
from seqsim.pathways.echoes import Echo

_SHARE = 0.05
"""A change of b matters above this share of it, which is the error that it gives a diffusivity."""
_LEAST, _LEAST_INCIDENTAL = 1 * S_MM2, 25 * S_MM2
"""It must also pass the first of these. The second holds where the sum is incidental: the spoilers of any
gradient-echo scan move b by some s/mm², and so do the slice's edges in a train of 180° pulses."""
_NULLED = 0.2
"""An FID below this share of the strongest is near a null of Mz, where a ratio of signals means nothing."""


def no_single_b(echoes: Sequence[Echo]) -> str | None:
    """Say by how much the echoes' effective b changes with the tissue, if that matters.

    Parameters
    ----------
    echoes
        From `find_echoes`. Navigators among them are passed over.

    Returns
    -------
    str | None
        Sentences on the echo whose b changes most, or None if one b describes each echo.
    """
    imaging = [echo for echo in echoes if not echo.navigator]
    sums = [(echo.summed, echo.main.kind == "FID", echo.main.share == 1) for echo in imaging if echo.summed]
    faint = _NULLED * max((summed.amplitude for summed, fid, _ in sums if fid), default=0)
    affected = []
    for summed, fid, alone in sums:
        b = float(trace(summed.b))
        # One of the varied tissues may put an FID at a null, so its largest change is passed over.
        change = float(np.sort(np.abs(summed.varied - b), axis=None)[-2 if fid else -1])
        least = max(_SHARE * abs(b), _LEAST_INCIDENTAL if fid or alone else _LEAST)
        if change > least and not (fid and summed.amplitude < faint):
            affected.append((change, b, summed))
    if not affected:
        return None
    _, b, worst = max(affected, key=lambda entry: entry[0])
    d, t1, t2 = (f"{half:.4g} or {double:.4g}" for half, double in worst.varied / S_MM2)
    return (
        f"Many pathways add up in {len(affected)} of {len(imaging)} echoes, and no single b describes them. "
        f"The b given is an effective one, for {worst.tissue}. Where it changes most it is {b / S_MM2:.4g} "
        f"s/mm², and becomes {d} with half or twice that D, {t1} with half or twice that T1, and {t2} with "
        "half or twice that T2. A diffusivity fitted with it is biased in other tissue."
    )
