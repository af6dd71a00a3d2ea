"""Where the sequence's gradient axes lie in the patient, from the headers of the acquisitions."""

from collections.abc import Iterator

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import warn
from seqsim.core.units import MM
from seqsim.formats.raw.matching import AdcMatch
from seqsim.formats.raw.measurement import RawMeasurement, is_siemens
from seqsim.timeline import Block, Timeline

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0])
_SAME_DIRECTION = 2e-3
_SAME_PLACE = 0.1  # mm
_UNORIENTED = "Images and b-matrices stay on the sequence's axes, which need not be the patient's."
_SIEMENS_NOTE = (
    "The orientation is the scanner's, with x, y and z against its read, phase and slice directions, as in "
    "the Pulseq interpreter's default mapping 'XYZ in TRA'. No real scan of a marked object has proved it, "
    "and the mapping 'old/compat' would mirror x: check left and right."
)
_OTHER_NOTE = (
    "The orientation is the header's, with x, y and z along its read, phase and slice directions. No real "
    "scan has proved that this scanner plays them so: check left and right, and the order of the slices."
)


def patient_orientation(
    measurement: RawMeasurement, match: AdcMatch, timeline: Timeline
) -> tuple[Floats | None, list[str]]:
    """Find the matrix from the sequence's gradient axes to the patient's RAS coordinates.

    Returns
    -------
    Floats | None
        (4, 4) in mm, or None if the header gives no orientation.
    list[str]
        What was assumed.
    """
    events = np.searchsorted(timeline.adcs.offsets[1:], np.cumsum(match.sizes))
    telling = match.heads["directions"].any(axis=(1, 2)) & (timeline.label("NOISE")[events] == 0)
    if (imaging := telling & (timeline.label("NAV")[events] == 0)).any():
        telling = imaging
    if not telling.any():
        return None, [f"The header gives no orientation. {_UNORIENTED}"]
    heads, events = match.heads[telling], events[telling]
    if fault := _fault(heads["directions"], heads["position"], heads["number"]):
        warn(f"{measurement.place}: {fault}, so the header's orientation is not used. {_UNORIENTED}")
        return None, [f"The header's orientation is not used, because {fault}."]
    left, _, right = np.linalg.svd(heads["directions"][0].T.astype(float))
    axes, positions = left @ right, heads["position"].astype(float)
    # A Siemens quaternion makes phase, read and slice right-handed. Other directions were written by hand.
    interpreter = is_siemens(measurement.vendor) and np.linalg.det(axes) < 0
    if interpreter:
        # Pulseq's autoLabel.m: (phase, read, slice) = [0 −1 0; −1 0 0; 0 0 −1] (x, y, z).
        axes = -axes
    elif _restates_sequence(axes, positions, events, timeline):
        return None, [f"The header only repeats the sequence's own axes and centre. {_UNORIENTED}"]
    origin, notes = _origin(measurement.place, axes, positions, events, timeline)
    if any(label.name == "NOROT" and label.value for block in timeline.blocks for label in block.labels):
        warn(
            f"{measurement.place}: the sequence sets NOROT, and the orientation is applied to those blocks "
            "too. If the field of view was turned on the scanner, their share of the b-matrices is wrong."
        )
    matrix = np.eye(4)
    matrix[:3] = _LPS_TO_RAS @ np.c_[axes, origin]
    # The headers have single precision, whose rounding would make a straight scan oblique.
    matrix[:3, :3][np.abs(matrix[:3, :3]) < 1e-6] = 0
    left, _, right = np.linalg.svd(matrix[:3, :3])
    matrix[:3, :3] = left @ right
    return matrix, [_SIEMENS_NOTE if interpreter else _OTHER_NOTE, *notes]


def _fault(directions: Floats, positions: Floats, numbers: Ints) -> str:
    """Say why these directions and positions give no single orientation, or nothing if they do."""
    finite = np.isfinite(directions).all(axis=(1, 2)) & np.isfinite(positions).all(axis=1)
    if not finite.all():
        return f"the directions or the position of acquisition {numbers[~finite][0]} are not finite"
    first = directions[0].astype(float)
    if np.abs(first @ first.T - np.eye(3)).max() > 5 * _SAME_DIRECTION:
        return f"the directions of acquisition {numbers[0]} are not perpendicular unit vectors"
    if (turned := np.abs(directions - first).max(axis=(1, 2)) > _SAME_DIRECTION).any():
        return f"the directions change at acquisition {numbers[turned][0]}"
    return ""


def _frame(timeline: Timeline) -> Floats:
    """The sequence's own read, phase and slice axes as columns."""
    stated = timeline.numbers("FrameRotation")
    return stated.reshape(3, 3) if stated is not None and len(stated) == 9 else np.eye(3)


def _restates_sequence(axes: Floats, positions: Floats, events: Ints, timeline: Timeline) -> bool:
    """Tell whether a header holds nothing but defaults, or what was copied from the sequence."""
    frame, stated = _frame(timeline), timeline.numbers("FOVCenter")
    centre = stated / MM if stated is not None and len(stated) == 3 else np.zeros(3)
    in_plane = frame[:, :2] @ (centre @ frame[:, :2])
    for flip in (np.eye(3), _LPS_TO_RAS):
        if any(np.abs(flip @ axes - own).max() < _SAME_DIRECTION for own in (frame, np.eye(3))):
            places = (in_plane + offsets[events] for offsets in _slice_offsets(timeline))
            if not positions.any() or any(np.abs(positions @ flip - p).max() < _SAME_PLACE for p in places):
                return True
    return False


def _origin(
    place: str, axes: Floats, positions: Floats, events: Ints, timeline: Timeline
) -> tuple[Floats, list[str]]:
    """The sequence's origin in LPS, mm. Positions that follow the slices already hold the slices' offsets."""
    if np.ptp(positions, axis=0).max() < _SAME_PLACE:
        own = next(_slice_offsets(timeline))[events]
        if np.abs(own.max(axis=0) + own.min(axis=0)).max() < 2 * _SAME_PLACE:
            return positions[0], []
        return positions[0], [
            "The header's position was taken as the sequence's origin, and not as the centre of its slices, "
            "which lie off that origin."
        ]
    for offsets in _slice_offsets(timeline):
        origins = positions - offsets[events] @ axes.T
        if np.ptp(origins, axis=0).max() < _SAME_PLACE:
            return origins.mean(axis=0), ["The header's positions follow the sequence's own slice offsets."]
    warn(
        f"{place}: the positions in the header vary, but not as the sequence's slices do. The middle of the "
        "slices is put at the middle of the positions. Check the place and the order of the slices."
    )
    own = next(_slice_offsets(timeline))[events] @ axes.T
    middle = (positions.max(axis=0) + positions.min(axis=0) - own.max(axis=0) - own.min(axis=0)) / 2
    return middle, ["The header's positions do not follow the sequence's slices. Only their middle was used."]


def _slice_offsets(timeline: Timeline) -> Iterator[Floats]:
    """Yield readings of where each ADC event's slice lies, (events, 3) in mm, the likeliest first.

    They are the definition SlicePositions, the plane of the last selective pulse before the event, and that
    of the first one since the event before.
    """
    stated, index = timeline.numbers("SlicePositions"), timeline.label("SLC")
    if stated is not None and index.min() >= 0 and index.max() == len(stated) - 1:
        yield np.outer(stated[index] / MM, _frame(timeline)[:, 2])
    planes = timeline.per_block(_plane, float)
    selective = np.flatnonzero(np.isfinite(planes[:, 0]))
    planes = np.r_[np.zeros((1, 3)), planes[selective]]
    last = np.searchsorted(selective, timeline.adcs.position, side="right")
    yield planes[last]
    before = np.r_[0, last[:-1]]
    yield planes[np.maximum.accumulate(np.where(last > before, before + 1, 0))]


def _plane(block: Block) -> Floats:
    """The point nearest the origin of the plane that a block's pulse selects, in mm. NaN if there is none."""
    if block.rf is not None:
        times, values = block.corners()
        gradient = np.array([np.interp(block.rf.centre, times, axis) for axis in values.T])
        if gradient.any():
            return np.asarray(block.rf.frequency * gradient / (gradient @ gradient) / MM)
    return np.full(3, np.nan)
