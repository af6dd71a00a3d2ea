"""Choose a phantom's voxels for a sequence: finer than its resolution, and only in its slices."""

from collections.abc import Sequence

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError
from seqsim.core.tensors import trace
from seqsim.core.units import GAMMA_BAR, MM
from seqsim.pathways import find_echoes
from seqsim.pathways.rotation import PulseResponse
from seqsim.pathways.survey import planes
from seqsim.pathways.views import View
from seqsim.phantom.phantom import Phantom
from seqsim.phantom.voxels import Voxels
from seqsim.timeline import Timeline

_COARSEST, _FINEST = 2.5 * MM, 0.05 * MM
_MOST_BY_DEFAULT = 12_000_000
"""Voxels are made larger than the default if there would be more than this many."""


def voxels_for(phantom: Phantom, timeline: Timeline, views: Sequence[View], axes: Floats) -> Voxels:
    """Sample a phantom at half the sequence's resolution, unless it has a voxel size of its own.

    Parameters
    ----------
    phantom
        The object. An InputError is raised if it lies outside every slice.
    timeline
        The sequence, turned onto `axes`.
    views
        The regions that its readouts see, from `find_views`.
    axes
        (3, 3) from `slice_axes`.

    Returns
    -------
    Voxels
        The phantom on a grid along `axes`. It is cropped along the last only, so that its true maps
        can be read from the same voxels.
    """
    responses = [PulseResponse(pulse) for pulse in timeline.pulses.items]
    low, high = phantom.offsets(GAMMA_BAR * timeline.field_strength)
    slack = GAMMA_BAR * float(np.abs(phantom.conditions.background) @ np.abs(phantom.bounds).max(axis=0))
    boxes = np.array([view.box(responses, (low - slack, high + slack)) for view in views])
    _require_overlap(phantom, responses, views, axes)
    within = phantom.bounds_along(axes)
    within[:, 2] = max(within[0, 2], boxes[:, 0, 2].min()), min(within[1, 2], boxes[:, 1, 2].max())
    size = (_resolution(timeline, responses) / 2).clip(_FINEST, _COARSEST)
    excess = np.prod(np.ptp(within, axis=0) / size) / _MOST_BY_DEFAULT
    echoes = find_echoes(timeline) if any(region.distribution for region in phantom.regions) else []
    b = max((float(trace(b)) for echo in echoes for b in (echo.b, echo.main.b)), default=0.0)
    return phantom.voxels(size * max(excess, 1) ** (1 / 3), within, axes, b)


def _resolution(timeline: Timeline, responses: Sequence[PulseResponse]) -> Floats:
    """Return the finer of the readout's pixel and the thinnest slice along each axis, (3,) in m."""
    swept = np.zeros(3)
    for span in [span for span in timeline.spans.items if span.windows][:64]:
        swept = np.maximum(swept, np.ptp(span.trajectory(), axis=0))
    swept[:2] = swept[:2].max()
    for response in responses:
        swept = np.maximum(swept, np.abs(response.gradient) * response.selects / np.ptp(response.lobes[0]))
    return np.asarray(1 / swept.clip(1))


def _require_overlap(
    phantom: Phantom, responses: Sequence[PulseResponse], views: Sequence[View], axes: Floats
) -> None:
    for axis, direction in enumerate(axes.T):
        if all(view.selectors[axis] for view in views):
            pulses = {pulse for view in views for pulse, _ in view.selectors[axis]}
            edges = np.concatenate([planes(responses[pulse], edges=True)[:, axis] for pulse in pulses])
            low, high = phantom.bounds_along(axes)[:, axis]
            if high <= edges.min() or low >= edges.max():
                oblique = f"({', '.join(f'{x:z.2f}' for x in direction)}) · r"
                name = "xyz"[direction.argmax()] if direction.max() == 1 else oblique
                raise InputError(
                    f"{phantom.name} lies outside the {'slices' if axis == 2 else 'lines'}: it spans "
                    f"{name} = {low / MM:.4g} to {high / MM:.4g} mm, and they span "
                    f"{edges.min() / MM:.4g} to {edges.max() / MM:.4g} mm. Move one of them with center_mm."
                )
