"""NIfTI files and NiBabel images, with affines in mm."""

import gzip
import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.imageglobals import logger
from nibabel.spatialimages import HeaderDataError, SpatialImage

from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError, SeqsimError, warn
from seqsim.core.limits import MAX_VOLUMES, MAX_VOXELS, require_memory, require_within
from seqsim.formats.nifti_file import NiftiFile, open_nifti

_MM_IN_UNIT = {1: 1e3, 3: 1e-3}
"""By the header's code for metres and microns. Any other is taken as mm."""
_LONGEST_AXIS = 32_767
"""NIfTI-1 stores each axis's length in 16 bits."""
_QFORM_ROUNDING = 3e-3
"""In radians. A quaternion in single precision can be off by half of this, near a half turn."""
_LEAST_SHIFT = 0.05
"""In voxels. Origins that are nearer differ by rounding."""
_SAMPLED_RUNS, _RUN = 100, 256
"""So many runs of so many values show how well an image compresses."""
_WORTH_COMPRESSING = 0.8
"""An image that would keep more than this share of its size is stored in its gzip file as it is."""


def read_image(source: Path | SpatialImage, name: str = "The image") -> tuple[Array, Floats]:
    """Read a NIfTI file, or take the content of a NiBabel image.

    Parameters
    ----------
    source
        The file or the image.
    name
        What messages call a NiBabel image. A file is called by its path.

    Returns
    -------
    data
        The scaled values, float32 or complex64, with three axes or more.
    affine
        (4, 4), from voxel indices to world coordinates in mm.
    """
    file = _open(source) if isinstance(source, Path) else None
    image: Any = file.image if file else source
    place = str(source) if file else name
    affine = _affine(image, place)
    _require_size(image, place, file)
    kind = np.complex64 if _stored_type(image).kind == "c" else np.float32
    with _reading(place):
        data = file.values(kind) if file else np.asarray(image.dataobj, dtype=kind)
    return data.reshape(data.shape + (1,) * (3 - data.ndim)), affine


def read_affine(path: Path) -> Floats:
    """Read only a NIfTI file's affine: (4, 4), from voxel indices to world coordinates in mm."""
    return _affine(_open(path).image, str(path))


def write_image(path: Path, data: Array, affine: Floats) -> None:
    """Write real `data` as float32, with `affine` (mm) as qform and sform. Equal input gives equal bytes."""
    kind: Any = nibabel.Nifti1Image if max(np.shape(data)) <= _LONGEST_AXIS else nibabel.Nifti2Image
    with np.errstate(over="ignore"):
        image = kind(np.asarray(data, dtype=np.float32), affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm")
    if path.suffix.lower() != ".gz":
        image.to_filename(path)
        return
    with path.open("wb") as file, gzip.GzipFile("", "wb", _level(image.dataobj), file, mtime=0) as stream:
        image.to_stream(stream)


def _level(data: Array) -> int:
    """The gzip level: 1, or 0 if a sample hardly shrinks. Noise takes most time and saves least."""
    starts = np.random.default_rng(0).integers(data.size, size=_SAMPLED_RUNS)
    sample = b"".join(data.T.flat[start : start + _RUN].tobytes() for start in starts)
    return int(len(zlib.compress(sample, 1)) < _WORTH_COMPRESSING * len(sample))


def left_handed(data: Array, affine: Floats) -> tuple[Array, Floats]:
    """Reverse the first axis if the affine's determinant is positive. Every voxel keeps its place.

    FSL counts b-vectors in a left-handed frame and DIPY in the file's own, so only then do they agree.
    """
    if np.linalg.det(affine[:3, :3]) < 0:
        return data, affine
    reverse = np.diag([-1.0, 1, 1, 1])
    reverse[0, 3] = len(data) - 1
    return data[::-1], affine @ reverse + 0.0


def image_stem(path: Path) -> Path:
    """Strip the suffixes: `dwi` for `dwi.nii.gz`. The names of the image's tables start with this."""
    return (path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2") else path).with_suffix("")


def require_affine(affine: Floats, place: str) -> None:
    """Refuse an affine that cannot place voxels. The message starts with `place`."""
    if affine.shape != (4, 4) or not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{place}: the affine is not a finite, invertible 4 × 4 matrix.")


@contextmanager
def _reading(place: Path | str) -> Iterator[None]:
    """Turn whatever a damaged file raises into one message, and keep NiBabel's own remarks quiet."""
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except SeqsimError:
        raise
    except (HeaderDataError, OSError, EOFError, ValueError, OverflowError, KeyError, zlib.error) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{place}: the image is damaged, cut short or unreadable: {cause}") from None
    finally:
        logger.disabled = was_disabled


def _open(path: Path) -> NiftiFile:
    with _reading(path):
        return open_nifti(path)


def _affine(image: Any, place: str) -> Floats:
    if image.affine is None:
        raise InputError(f"{place} has no affine. Give it one, or give its data as an array.")
    affine = np.array(image.affine, dtype=float)
    if isinstance(image, nibabel.Nifti1Pair):
        if not image.header["sform_code"] and not image.header["qform_code"]:
            warn(f"{place} states no orientation. Its axes are taken as left, anterior, superior.")
        elif image.header["sform_code"] and image.header["qform_code"]:
            _warn_of_other_qform(image.header, place)
        affine[:3] *= _MM_IN_UNIT.get(int(image.header["xyzt_units"]) % 8, 1)
    require_affine(affine, place)
    return affine


def _warn_of_other_qform(header: Any, place: str) -> None:
    """Programs differ in which of a header's two affines they believe. NiBabel and FSL take the sform."""
    try:
        with _reading(place):
            sform, qform = header.get_sform(), header.get_qform()
            in_voxels = np.linalg.solve(sform, qform)
            voxel = np.linalg.norm(sform[:3, :3], axis=0)
            turned = np.linalg.norm((qform - sform)[:3, :3], axis=0) / voxel
            mirrored = np.linalg.det(in_voxels) < 0
    except InputError:
        difference = "the qform is unusable"
    else:
        if mirrored:
            difference = "one is the other's mirror image"
        elif not (turned <= _QFORM_ROUNDING).all():
            difference = "their axes or voxel sizes disagree"
        elif not (np.abs(in_voxels[:3, 3]) <= _LEAST_SHIFT).all():
            difference = "one is shifted against the other"
        else:
            return
    warn(
        f"{place}: its qform and sform differ: {difference}. The sform is used. A program that takes the "
        "qform will find other places or directions."
    )


def _stored_type(image: Any) -> Any:
    """An image made in memory can have a header that states another type than its array has."""
    return np.dtype(image.dataobj.dtype if hasattr(image.dataobj, "dtype") else image.get_data_dtype())


def _require_size(image: Any, place: str, file: NiftiFile | None) -> None:
    """Judge the header before any data are read: a tiny file can declare a huge shape."""
    shape, kind = [int(n) for n in image.shape], _stored_type(image)
    if kind.kind not in "biufc":
        raise InputError(f"{place}: its voxels are colours, not numbers.")
    if min(shape, default=0) < 1:
        raise InputError(f"{place}: the image is empty: its shape is {tuple(shape)}.")
    require_within(math.prod(shape[:3]), MAX_VOXELS, f"{place}: voxels")
    require_within(max(shape[3:], default=1), MAX_VOLUMES, f"{place}: volumes")
    if file:
        with _reading(place):
            file.require_room()
    size = math.prod(shape) * kind.itemsize
    require_memory(size + 8 * math.prod(shape), f"Reading {place}", "Crop the image, or split it into slabs.")
