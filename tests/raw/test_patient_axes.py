"""From the headers' directions and positions to the patient's coordinates."""

from dataclasses import replace

import numpy as np
import pytest
from raw_files import lines, packet, sequence, write_mrd
from twixtools.geometry import quat_to_rotmat

from seqsim import SeqsimWarning
from seqsim.formats.raw import read_raw
from seqsim.timeline import RF, Block, Gradient, Timeline
from seqsim.timeline.events import RFShape

OBLIQUE = tuple(np.array([0.8, 0.2, -0.3, 0.5]) / np.linalg.norm([0.8, 0.2, -0.3, 0.5]))
RAS = np.diag([-1, -1, 1])
AXES = quat_to_rotmat(*OBLIQUE) @ np.array([[0, -1, 0], [-1, 0, 0], [0, 0, -1]])
"""x, y and z in LPS, by the matrix that Pulseq's autoLabel.m gives for the interpreter."""
CENTRE = np.array([10, -20, 35])
SLICES, ORDER = np.array([4, 10, 16]), [0, 0, 2, 2, 1, 1]


def check(raw, axes=AXES, centre=CENTRE):
    assert raw.orientation[:3] == pytest.approx(RAS @ np.c_[axes, centre], abs=1e-4)
    assert raw.orientation[:3, :3] @ raw.orientation[:3, :3].T == pytest.approx(np.eye(3), abs=1e-12)
    assert "No real scan" in " ".join(raw.notes)


def test_an_oblique_scan_lies_alike_in_every_format(write):
    stored = [packet("NOISEADJSCAN"), *lines(quaternion=OBLIQUE, position=CENTRE)]
    check(read_raw(write(stored), sequence()))


def by_definition():
    return sequence(definitions={"SlicePositions": "0.004 0.010 0.016"}, SLC=ORDER)


def by_pulses():
    shape, gradient = RFShape(np.ones(10, complex), 1000, 5000), Gradient.trapezoid(-2e5, 100, 20_000, 100)
    pulses = [Block(30_000, RF(shape, 100, 1000, -2e5 * z / 1000), gz=gradient) for z in SLICES]
    return Timeline((*pulses, sequence().blocks[0]), np.array([0, 3, 3, 2, 3, 3, 1, 3, 3]))


@pytest.mark.parametrize("timeline", [by_definition(), by_pulses()])
def test_the_sequences_slice_offsets_are_not_counted_twice(write, timeline):
    stored = [packet(quaternion=OBLIQUE, position=CENTRE + AXES[:, 2] * SLICES[n]) for n in ORDER]
    check(read_raw(write(stored), timeline))


def test_one_position_for_all_slices_is_the_origin(write):
    raw = read_raw(write(lines(quaternion=OBLIQUE, position=CENTRE)), by_pulses())
    check(raw)
    assert "not as the centre of its slices" in raw.notes[-1]


def test_slices_in_the_opposite_order_get_a_warning(write):
    stored = [packet(quaternion=OBLIQUE, position=CENTRE + AXES[:, 2] * SLICES[2 - n]) for n in ORDER]
    with pytest.warns(SeqsimWarning, match="not as the sequence's slices do"):
        check(read_raw(write(stored), by_definition()))


def test_blocks_that_the_scanner_does_not_turn_get_a_warning(write):
    with pytest.warns(SeqsimWarning, match="NOROT"):
        read_raw(write(lines(quaternion=OBLIQUE)), sequence(NOROT=[0, 1, 0, 0, 0, 0]))


@pytest.mark.parametrize("handedness", [1, -1])
def test_other_vendors_directions_are_taken_at_their_word(tmp_path, handedness):
    axes = AXES * [1, 1, handedness]
    path = write_mrd(tmp_path / "a", lines(directions=axes.T, position=CENTRE), vendor="GE")
    check(read_raw(path, sequence(), conjugate=False), axes)


@pytest.mark.parametrize("vendor", ["SIEMENS", "GE"])
@pytest.mark.parametrize("directions", [np.zeros((3, 3)), np.eye(3), RAS])
def test_directions_that_nobody_filled_in_give_no_orientation(tmp_path, vendor, directions):
    path = write_mrd(tmp_path / "a", lines(directions=directions), vendor=vendor)
    raw = read_raw(path, sequence(), conjugate=False)
    assert raw.orientation is None and "stay on the sequence's axes" in raw.notes[-1]


def test_a_header_that_copies_the_sequences_frame_does_not_turn_it_again(tmp_path):
    timeline = by_definition()
    frame = {"FrameRotation": " ".join(map(str, AXES.ravel()))}
    timeline = replace(timeline, definitions=timeline.definitions | frame)
    stored = [packet(directions=(RAS @ AXES).T, position=RAS @ AXES[:, 2] * SLICES[n]) for n in ORDER]
    assert read_raw(write_mrd(tmp_path / "a", stored), timeline).orientation is None


@pytest.mark.parametrize(
    ("stored", "fault"),
    [
        (lines(directions=np.ones((3, 3))), "not perpendicular"),
        (lines(position=(np.nan, 0, 0)), "not finite"),
        ([*lines(4), *lines(2, quaternion=OBLIQUE)], "change at acquisition 5"),
    ],
)
def test_a_header_that_makes_no_sense_gets_a_warning(tmp_path, stored, fault):
    with pytest.warns(SeqsimWarning, match=fault):
        assert read_raw(write_mrd(tmp_path / "a", stored), sequence()).orientation is None
