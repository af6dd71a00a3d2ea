"""A Timeline cut before each RF block, so that work on gradients is done once for each distinct stretch."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Ints
from seqsim.timeline import Timeline


class Stretch(NamedTuple):
    """The blocks from one RF pulse up to the next.

    Attributes
    ----------
    start, stop
        The position of its first block, and of the block after its last.
    key
        Equal for stretches with the same gradients.
    """

    start: int
    stop: int
    key: bytes


def stretches(timeline: Timeline) -> list[Stretch]:
    """Cut a sequence before each block that holds an RF pulse, and return the pieces in order."""
    edges: Ints = np.unique(np.concatenate([[0], timeline.pulse_positions, [len(timeline.order)]]))
    ids = timeline.structure.ids
    pairs = zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
    return [Stretch(start, stop, ids[start:stop].tobytes()) for start, stop in pairs]
