"""A sequence as it looks along other axes than the scanner's."""

from dataclasses import replace
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.timeline.events import Block, Gradient, GradientShape
from seqsim.timeline.timeline import Timeline

_ROUNDING = 2e-5
"""A file keeps six digits. What a turn leaves on an axis, below this share of the block's peak, is that."""
_TURNED = WeakKeyDictionary[Timeline, tuple[bytes, Timeline]]()


def turned(timeline: Timeline, axes: Floats) -> Timeline:
    """Return the sequence with its gradients along the columns of `axes`, (3, 3)."""
    if np.array_equal(axes, np.eye(3)):
        return timeline
    if timeline in _TURNED and _TURNED[timeline][0] == axes.tobytes():
        return _TURNED[timeline][1]

    @cache
    def gradients(block: Block) -> list[Gradient | None]:
        times, values = block.corners()
        values = values @ axes
        values[np.abs(values) < _ROUNDING * np.abs(values).max()] = 0
        return [Gradient(GradientShape(times, column), 1.0) if column.any() else None for column in values.T]

    blocks = []
    for block in timeline.blocks:
        gx, gy, gz = gradients(Block(block.duration, None, *block.gradients))
        blocks.append(replace(block, gx=gx, gy=gy, gz=gz, rotation=None))
    _TURNED[timeline] = axes.tobytes(), replace(timeline, blocks=tuple(blocks))
    return _TURNED[timeline][1]
