"""The slices of a scan, and which of them each echo comes from."""

from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.units import MM
from seqsim.pathways import Echo
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.sorting.planes import Band, Selector
from seqsim.timeline import Timeline

_SAME_PLACE = 0.1
"""Of the thickness. Bands whose centres are closer are one slice."""


class Slices(NamedTuple):
    """The slices of a scan.

    Attributes
    ----------
    positions
        (slices,) along the normal in m, rising.
    thickness
        In m. None if no pulse selects a slice and no definition gives it.
    of_echo
        For each echo, the indices of the slices that it holds at once.
    """

    positions: Floats
    thickness: float | None
    of_echo: list[tuple[int, ...]]


def find_slices(
    timeline: Timeline, echoes: list[Echo], normal: Floats, selection: Selector, log: Log
) -> Slices:
    """Place the slices by the pulses. The definitions SlicePositions and SliceThickness refine that."""
    bands = [selection.bands(echo, normal) for echo in echoes]
    stated, given = timeline.numbers("SlicePositions"), timeline.numbers("SliceThickness")
    widths = [band.width for each in bands for band in each]
    thickness = float(given[0]) if given is not None and given[0] > 0 else None
    thickness = thickness or (float(np.median(widths)) if widths else None)
    if not widths and selection.shaped(echoes):
        bands = _by_label(timeline, echoes, log)
    elif widths and not all(bands):
        raise NotAnImageError("Some of its echoes come from a slice, and others from the whole object.")
    centres = np.unique([band.centre for each in bands for band in each] or [0.0])
    near = _SAME_PLACE * (thickness or MM)
    positions = np.array(
        [part.mean() for part in np.split(centres, np.flatnonzero(np.diff(centres) > near) + 1)]
    )
    index = {centre: int(np.abs(positions - centre).argmin()) for centre in centres.tolist()}
    if stated is not None and len(stated) == len(positions):
        if (apart := np.abs(np.sort(stated) - positions).max()) <= near or not widths:
            positions = np.sort(stated)
        else:
            log.warn(
                f"The definition SlicePositions is up to {apart / MM:.3g} mm from where the pulses put the "
                "slices. The pulses are believed."
            )
    if len(positions) > 2 and np.ptp(np.diff(positions)) > near:
        log.warn(
            "The slices are not evenly spaced, which an affine cannot express. They lie at "
            f"{', '.join(f'{z / MM:.4g}' for z in positions)} mm."
        )
    return Slices(positions, thickness, [tuple(index[b.centre] for b in each) or (0,) for each in bands])


def _by_label(timeline: Timeline, echoes: list[Echo], log: Log) -> list[tuple[Band, ...]]:
    """For pulses whose gradient turns or reverses, such as spectral-spatial ones."""
    numbers, stated = (
        timeline.label("SLC")[[echo.adcs[0] for echo in echoes]],
        timeline.numbers("SlicePositions"),
    )
    if stated is not None and 0 <= numbers.min() <= numbers.max() < len(stated):
        log.note("The slices are placed by the label SLC and the definition SlicePositions.")
        return [(Band(float(stated[number]), MM),) for number in numbers]
    cause = "Its pulses select with a gradient that turns or reverses, so the place of a slice is not known."
    if numbers.any() or len({timeline.pulses.ids[echo.main.route[0][0]] for echo in echoes}) > 1:
        raise NotAnImageError(f"{cause} Give it the label SLC and the definition SlicePositions.")
    log.warn(f"{cause} It is put at 0. The definition SlicePositions sets it.")
    return [(Band(0.0, MM),)] * len(echoes)
