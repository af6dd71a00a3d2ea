"""POCS, against its definition written with plain sums."""

import numpy as np
import pytest

from seqsim.reconstruction.fourier import pocs


@pytest.mark.parametrize(("count", "low", "high"), [(24, -6, 11), (21, -10, 5), (24, -6, 9)])
def test_several_images_at_once_follow_the_definition(count, low, high):
    offsets = np.arange(count) - count // 2
    covered, both = (offsets >= low) & (offsets <= high), min(-low, high)
    parts = np.random.default_rng(count).standard_normal((2, 3, 2, count, 7))
    lines = (parts[0] + 1j * parts[1]) * covered[:, None]
    to_image = np.exp(2j * np.pi * np.outer(offsets, offsets) / count)
    hann = np.cos(np.pi / 2 * np.minimum(np.abs(offsets) / (both + 1), 1))[:, None] ** 2
    phase = np.exp(1j * np.angle(to_image @ (hann * lines)))
    inwards = offsets - low if -low < high else high - offsets
    trust, expected = (covered * np.minimum((inwards + 1) / 5, 1))[:, None], lines
    for _ in range(10):
        projected = (to_image @ expected / phase).real * phase
        expected = trust * lines + (1 - trust) * np.linalg.solve(to_image, projected)
    given = lines.astype(np.complex64)
    assert np.abs(pocs(given, covered) - expected).max() < 1e-4
    assert np.array_equal(given, lines.astype(np.complex64))
