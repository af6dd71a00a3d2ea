"""The g-factor that SENSE is expected to have, before there is an object."""

import math

import numpy as np

from seqsim.core.arrays import Bools, Complexes, Floats
from seqsim.core.units import MM
from seqsim.designer.protocol import Protocol
from seqsim.hardware.coils import CoilArray

HEAD = np.array([162.0, 200.0, 158.0]) * MM
"""The size of the built-in brain along x, y and z."""
_COLUMNS, _FOLDED_ROWS = 48, 24
_LEAST_EIGENVALUE = 1e-12
"""Keeps g finite where the coils cannot tell the folded points apart."""


def g_factors(sensitivities: Complexes, inside: Bools) -> Floats:
    """Compute g = √([(SᴴS)⁻¹]ᵢᵢ [SᴴS]ᵢᵢ) for equal, independent noise (Pruessmann et al. 1999).

    Parameters
    ----------
    sensitivities
        (sets, coils, R) at each set of R points that fold onto each other.
    inside
        (sets, R) the points that lie in the object. The others are known to be empty.

    Returns
    -------
    Floats
        (n,) at the points inside.
    """
    seen = (sensitivities * inside[:, None]).astype(complex)
    normal = seen.conj().mT @ seen + np.eye(inside.shape[1]) * (~inside[:, None] + _LEAST_EIGENVALUE)
    return np.asarray(np.sqrt(np.einsum("sii,sii->si", np.linalg.inv(normal), normal).real[inside]))


def expected_g_factor(protocol: Protocol, acceleration: int, caipi_shift: int = 1) -> float:
    """Predict the factor by which SENSE raises the noise, beyond that of the shorter readout.

    The object is taken to be an ellipsoid like the built-in brain at the centre of the field of view. It is
    shrunk if it does not fit, and stretched if it would not fill a multiband stack. The scanner's coils lie
    around it as they would in a simulation.

    Parameters
    ----------
    protocol
        Its coils, field of view, bands and orientation count.
    acceleration
        Along the phase direction.
    caipi_shift
        Neighbouring bands move against each other by the folded field of view over this.

    Returns
    -------
    float
        The root mean square of g over the object in the middle slice or group of slices, since it is
        variances that add.
    """
    geometry, axes = protocol.geometry, protocol.frame._axes
    if acceleration == geometry.bands == 1:
        return 1.0
    fov, bands = np.array(geometry.fov), geometry.bands
    half = HEAD / 2 * min(1, *(fov / np.linalg.norm(axes.T[:2] * HEAD, axis=1)))
    if bands > 1:
        half = np.maximum(half, np.abs(axes[:, 2]) * bands * geometry.band_distance / 2)
    rows = caipi_shift * math.ceil(_FOLDED_ROWS / caipi_shift)
    column, row, band, fold = np.indices((_COLUMNS, rows, bands, acceleration)).reshape(4, -1)
    line = (row + band * rows // caipi_shift) % rows + fold * rows
    x, y = (column + 0.5) / _COLUMNS - 0.5, (line + 0.5) / (rows * acceleration) - 0.5
    points = np.column_stack([x * fov[0], y * fov[1], geometry.band_offsets[band]]) @ axes.T
    inside = np.linalg.norm(points / half, axis=1) < 1
    coils = CoilArray(protocol.scanner.coils, np.array([-half, half]))
    maps = np.zeros((coils.count, len(points)), np.complex64)
    maps[:, inside] = coils.sensitivities(points[inside])
    sets = np.arange(len(points)).reshape(-1, bands * acceleration)
    return float(np.sqrt(np.mean(g_factors(maps[:, sets].swapaxes(0, 1), inside[sets]) ** 2)))
