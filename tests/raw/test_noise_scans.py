"""The noise covariance, with its coils in the signal's order and in the signal's sign."""

import numpy as np
import pytest
from raw_files import Packet, lines, packet, sequence, write_mrd

from seqsim.formats.raw import read_raw

MIXING = np.array([[1, 0, 0, 0], [0.6j, 1.5, 0, 0], [0.3, -0.8j, 0.7, 0], [0, 0.5j, 0.5, 2]])
STORED = MIXING @ MIXING.conj().T


def noise(rows=(0, 1, 2), **keys):
    """Samples whose covariance is exactly that of these coils, on top of an offset."""
    white = np.exp(2j * np.pi * np.outer(np.arange(1, 5), np.arange(64)) / 64)
    return Packet((MIXING @ white + 5)[list(rows)] * 1e-6, ["NOISEADJSCAN"], **keys)


def check(raw, rows=(0, 1, 2)):
    expected = STORED[np.ix_(rows, rows)].conj()
    assert raw.noise / np.trace(raw.noise) == pytest.approx(expected / np.trace(expected), abs=1e-5)


def test_noise_in_the_scan_itself(write):
    path = write([noise(), packet("NOISEADJSCAN", coils=2, channels=(8, 9)), *lines()])
    check(read_raw(path, sequence()))
    assert read_raw(path, sequence(), conjugate=False).noise == pytest.approx(
        read_raw(path, sequence()).noise.conj(), abs=1e-20
    )


def test_noise_of_an_adjustment_is_matched_by_channel(write_several):
    adjustment = [noise((0, 1, 2, 3), channels=(2, 5, 70, 71)), *lines(3, samples=40, coils=2)]
    check(read_raw(write_several(adjustment, lines(channels=(2, 70, 71))), sequence()), (0, 2, 3))


def test_noise_of_another_group_is_matched_by_the_coils_names(tmp_path):
    write_mrd(tmp_path / "a", [noise((0, 1, 2, 3))], group="noise", coil_names="ABCD")
    check(read_raw(write_mrd(tmp_path / "a", lines(), coil_names="DAB"), sequence()), (3, 0, 1))


@pytest.mark.parametrize(
    ("scan", "reason"),
    [
        (packet("NOISEADJSCAN", samples=20), "too short"),
        (noise((0, 1, 1)), "repeats the others"),
        (noise((0, 1)), "not from the scan's 3 coils"),
        (noise(channels=(0, 1, 5)), "not from the scan's 3 coils"),
    ],
)
def test_noise_of_no_use_gives_a_note(write, scan, reason):
    raw = read_raw(write([scan, *lines(channels=(0, 1, 2))]), sequence())
    assert raw.noise is None and reason in " ".join(raw.notes)
