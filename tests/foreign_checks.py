"""Simulate a `foreign.Scan`, store it as a scanner would, and judge its images."""

import numpy as np
import pytest
import raw_files
from samples import OBLIQUE, phantom

import seqsim

CENTRE, RADIUS = np.array([9.0, -6.0, 4.0]), 38


def simulated(scan, coils=1, imperfections=None, scanned=None, **options):
    """On a ball off the isocentre, with a tensor that has no symmetry."""
    scanner = {"scanner": {"preset": "siemens-prisma", "coils": coils}, "imperfections": imperfections or {}}
    ball = phantom([2 * RADIUS] * 3, shape="ellipsoid", center_mm=CENTRE.tolist()) | {"voxel_mm": 2}
    return seqsim.simulate(scan.build(), scanned or ball, scanner=scanner, **options)


def on_scanner(simulation, scan, folder, vendor="SIEMENS", signal=None, noise=None, **keys):
    """Write the raw data with the vendor's sign, and return its path and that of the sequence."""
    counts = [scan.seq.get_block(n).adc.num_samples for n, row in scan.seq.block_events.items() if row[5]]
    parts = np.split(simulation.signal if signal is None else signal, np.cumsum(counts)[:-1], axis=1)
    signed = np.conj if vendor == "SIEMENS" else np.asarray
    packets = [] if noise is None else [raw_files.Packet(signed(noise), ["NOISEADJSCAN"])]
    packets += [raw_files.Packet(signed(part), **keys or {"directions": np.zeros((3, 3))}) for part in parts]
    scan.seq.write(str(folder / "scan.seq"), check_timing=False)
    return raw_files.write_mrd(folder / "scan.h5", packets, vendor=vendor), folder / "scan.seq"


def places(images):
    """(x, y, z, 3) in mm."""
    return (
        np.moveaxis(np.indices(images.data.shape[:3]), 0, -1) @ images.affine[:3, :3].T + images.affine[:3, 3]
    )


def assert_tensor_in_place(images, scan, centre=CENTRE, tensor=OBLIQUE, **options):
    """Each slice shows its disc of the ball within 0.1 pixel, and the tensor is within 1% inside."""
    world, normal = places(images), images.affine[:3, 2] / np.linalg.norm(images.affine[:3, 2])
    expected = np.sort([z + band for z in scan.slices for band in scan.bands]) * 1e3
    assert np.sort(np.abs(world[0, 0] @ normal)) == pytest.approx(np.sort(np.abs(expected)), abs=0.05)
    for z in range(world.shape[2]):
        weights = images.data[:, :, z, 0].astype(float) ** 2
        offset = np.tensordot(weights, world[:, :, z], 2) / weights.sum() - centre
        assert np.linalg.norm(offset - (offset @ normal) * normal) < 100 * scan.fov / scan.matrix
    inside = np.linalg.norm(world - centre, axis=-1) < RADIUS - 14
    assert inside.sum(axis=(0, 1)).min() >= 9
    assert np.abs(seqsim.fit(images, **options)["tensor"][inside] - tensor).max() < 0.01 * np.mean(
        OBLIQUE[:3]
    )
