"""The folder that `seqsim fit` or FSL's dtifit wrote, as a phantom's tensors and proton density."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.tensors import outer, trace
from seqsim.formats.finding import in_any_case, is_present
from seqsim.formats.grids import in_order_of
from seqsim.formats.nifti import read_image
from seqsim.formats.phantom_tensors import ORDERS, cylindrical, in_world, without_negative_eigenvalues
from seqsim.formats.text import read_json

_DTIFIT_NAME = re.compile(r"(.+)_(tensor|FA|MD|S0|[LV][123])(?i:\.nii(?:\.gz)?)")
_ELEMENTS = ["xx", "yy", "zz", "xy", "xz", "yz"]
_AIR, _WEIGHTED_AIR = 0.1, 0.3
"""In a fit without a mask, air lies below these shares of the bright voxels' signal at b = 0 and at b = 1000.
The first alone would take in white matter, which can be that dark beside CSF."""
_FASTEST = 0.02
"""In mm²/s, and over six times free water's. A larger element is a fit to noise."""


class FittedMaps(NamedTuple):
    """What a folder of fitted maps holds."""

    tensor: Floats
    """(X, Y, Z, 6) in mm²/s and world axes."""
    s0: Floats | None
    """(X, Y, Z) in any unit, if the folder has it."""
    affine: Floats
    """(4, 4) in mm."""
    masked: bool
    """Whether the air was left out of the fit."""


def is_fit_folder(path: Path) -> bool:
    """Tell whether `path` is a folder, or the start of dtifit's file names, such as `out/dti`."""
    return path.is_dir() or path.name in _dtifit_outputs(path.parent)


def read_fit_folder(path: Path) -> FittedMaps:
    """Read the maps of `seqsim fit`, `seqsim run` or dtifit. `path` is as for `is_fit_folder`."""
    if not is_fit_folder(path):
        raise InputError(f"{path}: no such folder.")
    if not path.is_dir():
        return _from_dtifit(_dtifit_outputs(path.parent)[path.name], path)
    for folder in (path, path / "maps"):
        if is_present(folder / "fit.json"):
            return _from_seqsim(folder)
    outputs = _dtifit_outputs(path)
    complete = [name for name, files in outputs.items() if "V1" in files or "tensor" in files]
    if len(complete) > 1:
        raise InputError(
            f"{path} holds several fits: {', '.join(complete)}. Name one, as in {path / complete[0]}."
        )
    if not complete:
        raise InputError(
            f"{path}: this folder holds neither the fit.json of `seqsim fit`, nor the NAME_V1 or NAME_tensor "
            "of FSL's dtifit. Name other maps in the [maps] table of a phantom file."
        )
    return _from_dtifit(outputs[complete[0]], path / complete[0])


def tissue_of(maps: FittedMaps, find_air: bool, name: str) -> tuple[Floats, Floats]:
    """Find the tissue in fitted maps, and say what is left out or mended.

    Parameters
    ----------
    maps
        The fit.
    find_air
        Whether dark voxels count as air, if the fit had no mask.
    name
        What messages call the phantom.

    Returns
    -------
    tensor
        (X, Y, Z, 6) in mm²/s, positive semi-definite, and 0 outside the tissue.
    pd
        (X, Y, Z) S0 over that of the bright voxels, or 1 without an S0. It is 0 outside the tissue.
    """
    s0 = np.ones(maps.tensor.shape[:3]) if maps.s0 is None else maps.s0.astype(float)
    fitted = np.isfinite(maps.tensor).all(axis=3) & maps.tensor.any(axis=3) & np.isfinite(s0) & (s0 > 0)
    tensor = np.where(fitted[..., None], maps.tensor, 0)
    sound = fitted & (trace(tensor) > 0) & (np.abs(tensor).max(axis=3) <= _FASTEST)
    if not sound.any():
        raise InputError(
            f"{name}: no voxel holds a tensor in mm²/s, with an MD above 0 and up to {_FASTEST:g}."
        )
    pd, remarks = np.where(fitted, s0, 0) / _bright(s0[sound]), []
    weighted = pd * np.exp(-1000 * trace(tensor).clip(0) / 3)
    dark = (pd < _AIR) & (weighted < _WEIGHTED_AIR * _bright(weighted[sound]))
    air: Bools = fitted & dark & (find_air and not maps.masked)
    if air.any():
        remarks.append(f"the fit had no mask, so {air.sum()} dark voxels are taken as air")
    if impossible := np.count_nonzero(fitted & ~sound & ~air):
        remarks.append(f"{impossible} voxels with an impossible tensor are left empty")
    inside = sound & ~air
    tensor[inside], count = without_negative_eigenvalues(tensor[inside])
    if count:
        remarks.append(f"negative eigenvalues are set to 0 in {count} voxels")
    if remarks:
        warn(f"{name}: {'; '.join(remarks)}.")
    return tensor * inside[..., None], pd * inside


def _bright(signal: Floats) -> float:
    """The signal of bright tissue, whatever the share of air, and despite a few wild values."""
    limited = signal.clip(max=np.percentile(signal, 99.9, method="lower"))
    return float(np.percentile(limited[limited >= min(limited.mean(), limited.max())], 90))


def _from_seqsim(folder: Path) -> FittedMaps:
    summary = read_json(folder / "fit.json")
    try:
        order = [summary["tensor_elements"].index(element) for element in _ELEMENTS]
        if max(order) > 5:
            raise ValueError
    except ValueError, LookupError, TypeError, AttributeError:
        raise InputError(
            f"{folder / 'fit.json'} does not state the tensor_elements, as `fit` does."
        ) from None
    if (model := summary.get("model", "tensor")) != "tensor":
        warn(f"{folder}: of this fit of the model '{model}', the phantom takes only the mean tensor and S0.")
    tensor, affine = _read(_map_in(folder, "tensor"), 6)
    s0 = _read(path, 1, (tensor, affine))[0][..., 0] if is_present(path := _map_in(folder, "s0")) else None
    return FittedMaps(tensor[..., order], s0, affine, summary.get("mask") is not None)


def _map_in(folder: Path, name: str) -> Path:
    """The file of one of seqsim's maps, which may have been unpacked since."""
    paths = [in_any_case(folder / f"{name}{suffix}") for suffix in (".nii.gz", ".nii")]
    return next((path for path in paths if is_present(path)), paths[0])


def _dtifit_outputs(folder: Path) -> dict[str, dict[str, Path]]:
    """The files of each dtifit run in a folder, by base name and then by map."""
    outputs: dict[str, dict[str, Path]] = {}
    try:
        paths = sorted(folder.iterdir())
    except OSError, ValueError:
        return outputs
    for path in paths:
        if (match := _DTIFIT_NAME.fullmatch(path.name)) and not path.name.startswith("."):
            outputs.setdefault(match[1], {})[match[2]] = path
    return outputs


def _from_dtifit(files: dict[str, Path], base: Path) -> FittedMaps:
    """dtifit always writes the eigensystem, and the tensor only if asked. Both are in its b-vectors' axes."""
    has_eigensystem = {"L1", "L2", "L3", "V1", "V2", "V3"} <= set(files)
    if not ("tensor" in files or has_eigensystem or {"FA", "MD", "V1"} <= set(files)):
        raise InputError(
            f"{base}: a phantom needs dtifit's tensor, or L1 to L3 with V1 to V3, or FA, MD and V1. "
            f"There is only {', '.join(files)}."
        )
    first = _read(files["tensor"], 6) if "tensor" in files else _read(files["V1"], 3)

    def read(name: str, volumes: int = 1) -> Floats:
        return _read(files[name], volumes, first)[0].reshape(-1, volumes)

    if "tensor" in files:
        tensor = first[0][..., ORDERS["fsl"]]
    elif has_eigensystem:
        tensor = np.sum([read(f"L{n}") * outer(read(f"V{n}", 3)) for n in "123"], axis=0)
    else:
        tensor = cylindrical(read("FA")[:, 0], read("MD")[:, 0], first[0].reshape(-1, 3), str(base))
    shape, affine = first[0].shape[:3], first[1]
    s0 = read("S0").reshape(shape) if "S0" in files else None
    return FittedMaps(in_world(tensor.reshape(*shape, 6), "fsl", affine), s0, affine, True)


def _read(path: Path, volumes: int, like: tuple[Floats, Floats] | None = None) -> tuple[Floats, Floats]:
    """Read a map as (X, Y, Z, volumes) with its affine. It must lie on the grid of the map `like`."""
    data, affine = read_image(path)
    data = data.reshape(*data.shape[:3], -1)
    if data.shape[3] != volumes or np.iscomplexobj(data):
        raise InputError(f"{path} must hold {volumes} real values in each voxel, and has {data.shape[3]}.")
    if like is not None:
        if volumes == 1:  # a vector's components are tied to its file's axes
            data, affine = in_order_of(data, affine, like[1])
        if data.shape[:3] != like[0].shape[:3] or not np.allclose(affine, like[1], atol=1e-3):
            raise InputError(f"{path} lies on another grid than the maps beside it.")
    return np.where(np.isfinite(data), data, np.nan), affine
