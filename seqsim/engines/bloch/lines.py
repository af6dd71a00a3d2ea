"""Find the lines of a readout that repeat one another, so that their samples are one matrix product.

The signal of an isochromat is the exponential of a sum: each channel of `Field` and each element of the
b-matrix, times a property of the isochromat. Where lines differ by a constant in all of these, the signal is
a factor for the line times a factor for the sample within it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.engines.bloch.field import CHANNELS
from seqsim.engines.bloch.pulses import Extremes
from seqsim.engines.bloch.skeleton import Skeleton, find_skeleton

_ERROR = 7e-5
"""The most that the factoring changes any isochromat's signal, as a share of it."""
_BAND_ERROR = 1e-6  # half bands
_LONGEST = 256
"""Longer ADC events are cut into lines of this many samples, within which single precision suffices."""
_CANDIDATES = 4
"""A line is compared with this many sets, those that grew last."""
_WORTH_A_SKELETON = 2**24
"""A set with fewer samples times isochromats than this does not repay the search for a `Skeleton`."""
_STRAY = 1e-3
"""An allowance for the walk of an isochromat beyond the object, m."""
_TENSOR = slice(CHANNELS + 1, None)


class LineSet(NamedTuple):
    """Lines of equally many samples, which differ by a constant. A line like no other is a set by itself.

    Attributes
    ----------
    samples
        (lines, samples) indices in the readout.
    channels, decay
        (lines, 9) and (lines, 7), each line's part of the channels, and of the time and b-matrix.
    shape
        (samples, 16) each sample's part of the same, side by side.
    band
        (samples, 5) the rows of the `Passband`, or (0, 5) if the whole object is in band.
    skeleton
        The samples that suffice for a strip of the object, if few do.
    """

    samples: Ints
    channels: Floats
    decay: Floats
    shape: Floats
    band: Floats
    skeleton: Skeleton | None


@dataclass
class _GrowingSet:
    """The first samples of a set's lines, and the bounds of those lines after subtracting their means."""

    starts: list[int]
    means: list[Floats]
    low: Floats
    high: Floats
    band: Floats


def line_sets(
    channels: Floats, decay: Floats, band: Floats, counts: list[int], extremes: Extremes, spins: int
) -> list[LineSet]:
    """Sort the samples of a readout into sets of lines.

    Parameters
    ----------
    channels
        (samples, 9) what each channel of `Field` has gained since the last pulse.
    decay
        (samples, 7) the time in s, then the b-matrix in s/m² with doubled off-diagonal elements.
    band
        As in `LineSet`, for all samples.
    counts
        The number of samples in each ADC event.
    extremes
        Bounds over the isochromats.
    spins
        The number of isochromats.

    Returns
    -------
    list[LineSet]
        Each sample is in one of them.
    """
    box = extremes.box + np.outer([-_STRAY, _STRAY], [1, 1, 1, 0])
    bounds = np.c_[box, [0, extremes.rate], [-extremes.tensor, extremes.tensor]]
    x, y, z, offset = reach = np.abs(box).max(axis=0)
    phases = 2 * np.pi * np.array([x, y, z, offset, 0, z * z, x * x + y * y, x * z, y * z])
    scales, rows = np.r_[phases, extremes.rate, extremes.tensor], np.c_[channels, decay]
    sets: list[_GrowingSet] = []
    for line in _lines(counts):
        mean, passed = rows[line].mean(axis=0), band[line]
        shape = rows[line] - mean
        for n in reversed(range(len(sets))[-_CANDIDATES:]):
            old = sets[n]
            # The b-matrix can fall from line to line. The last test keeps a line's factor below e.
            if len(old.low) != len(shape) or np.abs(mean - old.means[0])[_TENSOR] @ extremes.tensor > 1:
                continue
            low, high = np.minimum(old.low, shape), np.maximum(old.high, shape)
            moved = (np.abs(passed - old.band) @ np.r_[reach, 1]).max(initial=0)
            if ((high - low) @ scales).max() <= 2 * _ERROR and moved <= _BAND_ERROR:
                del sets[n]
                sets.append(_GrowingSet([*old.starts, line.start], [*old.means, mean], low, high, old.band))
                break
        else:
            sets.append(_GrowingSet([line.start], [mean], shape, shape, passed))
    return [_factored(found, bounds, spins) for found in sets]


def _lines(counts: list[int]) -> Iterator[slice]:
    for start, count in zip(np.cumsum([0, *counts]).tolist(), counts, strict=False):
        for first in range(start, start + count, _LONGEST):
            yield slice(first, min(first + _LONGEST, start + count))


def _factored(found: _GrowingSet, bounds: Floats, spins: int) -> LineSet:
    """Give the first line's decay to the samples, so that neither factor can be large."""
    means, shape = np.array(found.means), (found.low + found.high) / 2
    shape[:, CHANNELS:] += means[0, CHANNELS:]
    decay = means[:, CHANNELS:] - means[0, CHANNELS:]
    samples = np.add.outer(found.starts, np.arange(len(shape)))
    # The receiver's filter cuts sharply, which no few samples can follow.
    worth_it = samples.size * spins >= _WORTH_A_SKELETON and not len(found.band)
    skeleton = find_skeleton(shape, bounds) if worth_it else None
    decays, shapes, band = (np.ascontiguousarray(a, np.float32) for a in (decay, shape, found.band))
    return LineSet(samples, means[:, :CHANNELS], decays, shapes, band, skeleton)
