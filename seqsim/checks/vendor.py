"""Which blocks GE's interpreter can play from one stored waveform.

It stores the waveforms of a segment's first instance. A later instance can only scale each of them by one
factor, change the frequency and phase of pulses and ADC events, and change the length of a pure delay.
"""

from functools import lru_cache

import numpy as np

from seqsim.core.arrays import Array
from seqsim.timeline import RF, Block, Gradient, GradientShape, RFShape

_DECIMALS = 9
_SAME_SHAPE = 1e-5
"""Of a waveform's peak. Files keep seven decimals of a shape."""


def segment_signature(block: Block) -> tuple[object, ...]:
    """Return a key that is equal only for blocks that may take the same place in a GE segment.

    It holds the block's timing, and each waveform without its scale factor. A shaped gradient of amplitude 0
    has a key of its own, since a file then keeps no shape that a later instance could scale. So has each
    length of a pure delay, which spares our files the interpreter's restrictions on delays that vary.
    """
    shapes = (
        event and _shape_key(event.shape, bool(event.amplitude)) for event in (block.rf, *block.gradients)
    )
    return block.duration, *_timing(block), *shapes


def is_pure_delay(block: Block) -> bool:
    """Tell whether a block has no pulse, gradient or ADC event. It may have labels."""
    return not (block.rf or block.adc or any(block.gradients))


def can_replay(stored: Block, later: Block) -> bool:
    """Tell whether the block `later` can be played from the waveforms of the block `stored`."""
    if _timing(stored) != _timing(later):
        return False
    pairs = zip((stored.rf, *stored.gradients), (later.rf, *later.gradients), strict=True)
    return all(_is_multiple(first, second) for first, second in pairs if first and second)


def _timing(block: Block) -> tuple[object, ...]:
    """Which events a block has, and when. The length of a pure delay is free."""
    rf, adc = block.rf, block.adc
    return (
        None if is_pure_delay(block) else block.duration,
        rf and (rf.delay, rf.shape.dwell, len(rf.shape.samples)),
        *(g and (g.delay, g.shape.times.tobytes(), _is_trapezoid(g.shape)) for g in block.gradients),
        adc and (adc.count, adc.dwell, adc.delay),
    )


def _is_trapezoid(shape: GradientShape | RFShape) -> bool:
    """A trapezoid is stored by its times, so it keeps its shape at amplitude 0."""
    if isinstance(shape, RFShape):
        return False
    return len(shape.values) == 4 and not shape.sampled and shape.values.tolist() == [0, 1, 1, 0]


def _stored(shape: GradientShape | RFShape, played: bool) -> Array:
    """The samples that a file keeps of a shape. `played` is False at amplitude 0."""
    samples = shape.samples if isinstance(shape, RFShape) else shape.values
    return np.asarray(samples * (played or _is_trapezoid(shape)))


@lru_cache(maxsize=4096)
def _shape_key(shape: GradientShape | RFShape, played: bool) -> bytes:
    """The samples over the first of them that is near the peak, which removes amplitude, sign and phase."""
    samples = _stored(shape, played)
    sizes = np.abs(samples)
    scale = samples[np.argmax(sizes > 0.9 * sizes.max())] or 1.0
    return bytes(((samples / scale).round(_DECIMALS) + 0.0).tobytes())


def _is_multiple(stored: RF | Gradient, later: RF | Gradient) -> bool:
    """Whether `later` is `stored` times one number, which is real for a gradient."""
    first, second = (_stored(event.shape, bool(event.amplitude)) for event in (stored, later))
    factor = np.vdot(first, second) / (np.vdot(first, first) or 1.0)
    return bool(np.abs(second - factor * first).max() <= _SAME_SHAPE * np.abs(second).max())
