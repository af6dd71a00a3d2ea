"""A map of off-resonance, brought onto the grid of a scan."""

from pathlib import Path

import numpy as np
from nibabel.spatialimages import SpatialImage
from scipy import ndimage

from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError
from seqsim.core.units import GAMMA_BAR
from seqsim.formats.finding import in_any_case, is_present
from seqsim.formats.nifti import image_stem, read_image
from seqsim.formats.text import read_json
from seqsim.reconstruction.grid import Grid
from seqsim.reconstruction.log import Log

_IN_HZ = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": GAMMA_BAR}
"""By the values that BIDS allows for `Units`."""
_LARGEST = 5000
"""Hz. Tissue at 7 T stays far below it."""
_LEAST_COVERED = 0.5


def read_field_map(source: Path | SpatialImage | Array, grid: Grid, affine: Floats, log: Log) -> Floats:
    """Sample a field map at the acquired rows of a scan, and return (slices, rows, x) in Hz.

    Parameters
    ----------
    source
        A NIfTI file or image in the world coordinates of the scan, or an array with the shape of its images.
    grid, affine
        Of the scan's images, the second in world coordinates.
    log
        Is told the unit, and what the map does not cover.
    """
    name = str(source) if isinstance(source, Path) else "The field map"
    values, own = (source, affine) if isinstance(source, np.ndarray) else read_image(source, name)
    if values.size == np.prod(values.shape[:3]):
        values = values.reshape((*values.shape, 1, 1)[:3])
    if values.ndim != 3 or np.iscomplexobj(values) or (own is affine and values.shape != grid.shape):
        wanted = f"the images' shape {grid.shape}" if own is affine else "three axes"
        raise InputError(
            f"{name} must be real and have {wanted}. It is {values.dtype} with the shape {values.shape}."
        )
    unit = _unit(source) if isinstance(source, Path) else None
    known = np.isfinite(values)
    if not known.all() and known.any():  # a masked map is continued from its nearest value
        values = values[
            tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))
        ]
    values = values * _IN_HZ[(unit or "Hz").lower()]
    if not np.abs(values).max() < _LARGEST:
        raise InputError(
            f"{name} reaches {np.abs(values).max():.4g} Hz. It must be a map of off-resonance in Hz."
        )
    rows = (grid.positions(1, interpolated=False) - grid.positions(1)[0]) * grid.shape[1] / grid.fov[1]
    index = np.stack(
        [*np.meshgrid(np.arange(grid.shape[2]), rows, np.arange(grid.shape[0]), indexing="ij")][::-1]
    )
    to_map = np.linalg.inv(own) @ affine
    places = np.tensordot(to_map[:3, :3], index, 1) + to_map[:3, 3, None, None, None]
    covered = (
        (np.abs(places.T - (np.array(values.shape) - 1) / 2) <= np.array(values.shape) / 2).all(axis=-1).T
    )
    if not covered.any():
        raise InputError(
            f"{name} lies outside the scan's slices. Its affine must be in the same coordinates."
        )
    if covered.mean(axis=(1, 2)).min() < _LEAST_COVERED:
        log.warn("The field map covers less than half of some slices. Its nearest values are used beyond it.")
    said = f"in {unit}, as its sidecar says" if unit else "taken to be in Hz"
    log.note(
        f"Off-resonance is corrected with the field map, {said}: {values.min():.4g} to {values.max():.4g} Hz."
    )
    return np.asarray(ndimage.map_coordinates(values.astype(float), places, order=1, mode="nearest"))


def _unit(path: Path) -> str | None:
    sidecar = in_any_case(Path(f"{image_stem(path)}.json"))
    if not is_present(sidecar):
        return None
    given = (value for key, value in read_json(sidecar).items() if key.strip().lower() == "units")
    unit = next((str(value).strip() for value in given if value is not None), None)
    if unit is not None and unit.lower() not in _IN_HZ:
        raise InputError(f"{sidecar}: Units is '{unit[:40]}'. A field map must be in Hz, rad/s or T.")
    return unit
