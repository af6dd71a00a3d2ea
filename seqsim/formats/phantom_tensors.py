"""A phantom's tensors from other programs' maps: the order of elements, the axes, and FA, MD and V1."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.tensors import outer, to_matrix, to_six
from seqsim.formats.finding import is_present
from seqsim.formats.tables.fsl import fsl_axes
from seqsim.schemes.table import unit

TensorAxes = Literal["world", "fsl", "voxel"]

ORDERS = {"mrtrix": [0, 1, 2, 3, 4, 5], "fsl": [0, 3, 5, 1, 2, 4], "dipy": [0, 2, 5, 1, 3, 4]}
"""Where xx, yy, zz, xy, xz, yz stand in each program's order."""
IDENTITY = np.array([1, 1, 1, 0, 0, 0], np.float32)

_LARGEST_FA = 1.23
"""Negative eigenvalues can take FA above 1, up to √(3/2)."""
_CHOICES = (
    "State tensor_axes: 'fsl' for FSL's dtifit, or for DIPY on a .bvec file; 'world' for seqsim or MRtrix. "
    "The wrong axes mirror or turn every fibre."
)


def in_world(tensor: Floats, axes: TensorAxes, affine: Floats) -> Floats:
    """Turn (..., 6) tensors to world axes, from the `axes` of the image with this (4, 4) affine."""
    if axes == "world":
        return tensor
    turn = fsl_axes(affine)
    if axes == "voxel" and np.linalg.det(affine[:3, :3]) > 0:
        turn = turn * [-1, 1, 1]
    return np.asarray(tensor @ to_six(turn @ to_matrix(np.eye(6)) @ turn.T).astype(tensor.dtype))


def assumed_tensor_axes(order: str, file: Path | None, place: str) -> TensorAxes:
    """Return the axes of an image of tensors whose table states none. They are the world's in any order."""
    if order != "mrtrix" and not _is_ours(file):
        warn(
            f"{place}: tensor_order = '{order}' only orders the elements, so the tensors are taken in world "
            f"axes, which that program does not use. {_CHOICES}"
        )
    return "world"


def assumed_vector_axes(vectors: Floats, file: Path | None, place: str) -> TensorAxes:
    """Return the axes of an image of (..., 3) eigenvectors whose table states none, by who wrote it."""
    if _is_ours(file):
        return "world"
    length = np.linalg.norm(vectors, axis=-1)
    is_unit = np.allclose(length[length > 0], 1, atol=0.01)  # MRtrix scales its vectors by FA
    if not (file and is_unit and re.fullmatch(r".+_V1\.nii(\.gz)?", file.name)):
        warn(f"{place}: the vectors are taken in FSL's axes, as dtifit writes them. {_CHOICES}")
    return "fsl"


def _is_ours(file: Path | None) -> bool:
    """Tell whether a map lies where `fit` or `run` wrote it."""
    if file is None or file.name.removesuffix(".gz") not in ("tensor.nii", "v1.nii"):
        return False
    folder = file.absolute().parent
    return is_present(folder / "fit.json") or (
        folder.name == "truth" and is_present(folder.parent / "run.json")
    )


def cylindrical(fa: Floats, md: Floats, v1: Floats, place: str) -> Floats:
    """Make tensors whose two smaller eigenvalues are equal.

    The eigenvalues are MD (1 + 2a) and twice MD (1 − a), for which FA = a √(3 / (1 + 2a²)).

    Parameters
    ----------
    fa, md
        (n,) each.
    v1
        (n, 3) the principal direction, of any length.
    place
        Starts the messages.

    Returns
    -------
    Floats
        (n, 6) in the unit of `md` and the axes of `v1`. They are 0 where `md` is, and NaN where it is
        negative or a map is not finite.
    """
    known = np.isfinite(fa) & np.isfinite(md) & np.isfinite(v1).all(axis=1) & (md >= 0)
    empty, used = md == 0, known & (md > 0)
    fa, md, v1 = np.where(used, fa, 0), np.where(used, md, 0), unit(np.where(used[:, None], v1, 0))
    if fa.any() and not 0 < (typical := np.median(fa[fa != 0])) <= _LARGEST_FA:
        raise InputError(f"{place}: FA lies from 0 to 1, and this map's median is {typical:g}. Is it scaled?")
    if count := np.count_nonzero((fa < 0) | (fa > 1.001)):
        warn(f"{place}: FA lies outside 0 to 1 in {count} voxels, and is limited to that range.")
    if count := np.count_nonzero((fa > 0) & ~v1.any(axis=1)):
        warn(f"{place}: {count} voxels have an FA but no direction, and are made isotropic.")
    fa = fa.clip(0, 1) * v1.any(axis=1)
    a = (fa / np.sqrt(3 - 2 * fa**2))[:, None]
    return np.where((known | empty)[:, None], md[:, None] * ((1 - a) * IDENTITY + 3 * a * outer(v1)), np.nan)


def without_negative_eigenvalues(tensor: Floats) -> tuple[Floats, int]:
    """Set the negative eigenvalues of (n, 6) tensors to 0, and count the tensors that had a clear one."""
    values, vectors = np.linalg.eigh(to_matrix(tensor))
    if not (count := int(np.count_nonzero(values[:, 0] < -1e-4 * np.abs(values[:, 2])))):
        return tensor, 0
    return to_six((vectors * values.clip(0)[:, None]) @ vectors.mT), count
