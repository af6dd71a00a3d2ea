"""The axes of a sequence's slices, along which a phantom is sampled.

On such a grid any slice is a few layers of voxels and a readout runs along rows, so an oblique scan costs
what an axial one does.
"""

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.pathways.rotation import PulseResponse
from seqsim.timeline import Timeline

_SAME = 1e-4
_SPANS = 8


def slice_axes(timeline: Timeline, exact: bool = False) -> Floats:
    """Choose the axes of the grid. Any would give the same signal, and these give it soonest.

    Parameters
    ----------
    timeline
        The sequence. Its definition FrameRotation is taken, or else its first slice and its first readout.
    exact
        The object has a grid of its own along x, y and z. It is kept unless the slices are tilted.

    Returns
    -------
    Floats
        (3, 3), orthonormal: its columns are the read, phase and slice directions.
    """
    stated = timeline.numbers("FrameRotation")
    axes = stated.reshape(3, 3) if stated is not None and len(stated) == 9 else np.zeros((3, 3))
    if not np.allclose(axes.T @ axes, np.eye(3), atol=_SAME):
        axes = _played_axes(timeline)
    normal = int(np.abs(axes[:, 2]).argmax())
    along = np.abs(axes[:, :2] if not exact else axes[:, 2:]).max(axis=0).min() > 1 - _SAME**2
    if along and abs(axes[normal, 2]) > 1 - _SAME**2:
        return np.eye(3)[:, [(normal + 1) % 3, (normal + 2) % 3, normal]]
    left, _, right = np.linalg.svd(axes)
    return np.asarray(left @ right)


def _played_axes(timeline: Timeline) -> Floats:
    """The normal of the slices, and the direction in which the first ADC event sweeps.

    Pulses may also select lines or a slab. Of their normals, the slices' is one that no readout encodes, and
    of those the nearest to z.
    """
    gradients = [
        response.gradient for response in map(PulseResponse, timeline.pulses.items) if response.planar
    ]
    if not gradients:
        return np.eye(3)
    normals = np.array(gradients) / np.linalg.norm(gradients, axis=1, keepdims=True)
    spans = [span for span in timeline.spans.items[1:] if span.windows][:_SPANS]
    swept = np.max([np.ptp(span.trajectory() @ normals.T, axis=0) for span in spans] or [np.zeros(1)], axis=0)
    normal, read = normals[np.argmax(np.abs(normals[:, 2]) + 2 * (swept < 2 * swept.min() + 1))], np.zeros(3)
    for span in spans[:1]:
        k = span.trajectory()[: span.windows[0][1].count]
        start, middle, stop = k[[len(k) * 3 // 10, len(k) // 2, len(k) * 7 // 10]]
        straight = np.linalg.norm(np.cross(stop - start, middle - start)) < _SAME * np.sum(
            (stop - start) ** 2
        )
        read = (stop - start) * straight
    if np.linalg.norm(np.cross(normal, read)) <= np.linalg.norm(read) / 2:
        read = np.eye(3)[np.abs(normal).argmin()]
    phase = np.cross(normal, read) / np.linalg.norm(np.cross(normal, read))
    return np.stack([np.cross(phase, normal), phase, normal], axis=1)
