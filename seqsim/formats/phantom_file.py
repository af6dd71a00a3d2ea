"""The phantom file: its keys, their units and plausible ranges, and the Phantom that they describe."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.keys import AnyCase, KeyTable, Listed, Number, Unbounded, plausible, repeated
from seqsim.core.tensors import to_matrix
from seqsim.core.units import MM, MM2_S, MT_M
from seqsim.formats.builtins import builtins, locate
from seqsim.formats.flow_keys import FlowKeys
from seqsim.formats.phantom_folder import is_fit_folder
from seqsim.formats.phantom_maps import MapsTable, voxels_from_maps, with_maps_wrapped
from seqsim.formats.tissue_keys import RANGES, Diffusivity, Extent, Length, in_si
from seqsim.formats.toml import read_toml, validated
from seqsim.phantom.distribution import Distribution
from seqsim.phantom.phantom import Blob, Phantom
from seqsim.phantom.regions import Region, Tissue
from seqsim.phantom.voxels import Conditions, Motion

_Position = Annotated[list[Annotated[Number, plausible(-2000, 2000, "mm")]], repeated(3)]
_SMALLEST_OBJECT = 0.6
"""In mm. If no region is larger, the sizes were probably written in metres."""
_LEAST_DISPERSION, _LEAST_SPREAD = 0.001, 0.01
_WHITE_MATTER = {"t1_ms": 830, "t2_ms": 80}
"""At 3 T, as in the built-in brain. A fit of tensors gives no relaxation times."""


class RegionTable(FlowKeys):
    """A [[region]] table: one shape, filled with one tissue."""

    shape: Annotated[Literal["box", "cylinder", "ellipsoid", "arc"], AnyCase]
    """An arc is the outer part of a cylinder, between two angles."""
    name: str = ""
    """Any text."""
    center_mm: _Position = Field(default=[0, 0, 0])
    """The centre, as x, y and z."""
    size_mm: Extent
    """The full extent along x, y and z."""
    axis: Annotated[Literal["x", "y", "z"], AnyCase] = "z"
    """Of a cylinder or an arc."""
    width_mm: Length | None = None
    """The thickness of an arc's wall."""
    angles_deg: Annotated[list[Number], repeated(2)] = Field(default=[0, 360])
    """Where an arc starts and ends."""
    folds_mm: Annotated[list[Length], repeated(2)] | None = None
    """The depth and the wavelength of folds in an ellipsoid's surface."""
    fraction: Annotated[Number, plausible(0, 1, "", {0.01: "per cent"})] = 1.0
    """The share of each voxel that the region takes. What lies below keeps the rest, as a second
    compartment."""
    pd: Annotated[Number, RANGES["pd"]] = 1.0
    """The proton density, where 1 is pure water."""
    t1_ms: Annotated[Unbounded, RANGES["t1_ms"]]
    """T1."""
    t2_ms: Annotated[Unbounded, RANGES["t2_ms"]]
    """T2."""
    t2_prime_ms: Annotated[Unbounded, RANGES["t2_prime_ms"]] = np.inf
    """T2′: the reversible decay, where 1/T2* = 1/T2 + 1/T2′."""
    b0_hz: Annotated[Number, RANGES["b0_hz"]] = 0.0
    """A field offset."""
    b1: Annotated[Number, RANGES["b1"]] = 1.0
    """The transmit field over its nominal value."""
    shift_ppm: Annotated[Number, RANGES["shift_ppm"]] = 0.0
    """The chemical shift, such as −3.4 for fat."""
    tensor_mm2_s: Diffusivity | None = None
    """The diffusion tensor as xx, yy, zz, xy, xz, yz, with no element doubled. One number is an isotropic
    diffusivity."""
    fibre_mm2_s: (
        Annotated[list[Annotated[Number, RANGES["tensor_mm2_s"], Field(ge=0)]], repeated(2)] | None
    ) = None
    """In place of the tensor: the diffusivity along a fibre and across it. One of the two keys is needed."""
    direction: Annotated[list[Number], repeated(3)] | None = None
    """The fibre's direction. Those of an arc follow the arc."""
    helix_deg: Annotated[list[Annotated[Number, plausible(-90, 90, "deg")]], repeated(2)] | None = None
    """The angle of an arc's fibres at its inner and its outer surface."""
    dispersion: Annotated[Number, plausible(0, 1, "", {0.01: "per cent"})] = 0.0
    """The spread of the fibres' directions in each voxel, as NODDI's index: 0 is parallel, and 1 is every
    direction."""
    diffusivity_spread: Annotated[Number, plausible(0, 1, "", {0.01: "per cent"})] = 0.0
    """The standard deviation of the diffusivities in each voxel, over their mean."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.tensor_mm2_s is None) == (self.fibre_mm2_s is None):
            raise ValueError("give either tensor_mm2_s or fibre_mm2_s.")
        aimed = self.shape == "arc" or self.dispersion == 1 or np.linalg.norm(self.direction or 0)
        if self.fibre_mm2_s and not aimed:
            raise ValueError("fibre_mm2_s needs a direction that is not zero.")
        if self.dispersion and not self.fibre_mm2_s:
            raise ValueError("dispersion goes only with fibre_mm2_s, whose direction it spreads.")
        if 0 < self.dispersion < _LEAST_DISPERSION:
            raise ValueError(f"dispersion must be 0, or at least {_LEAST_DISPERSION:g}.")
        if 0 < self.diffusivity_spread < _LEAST_SPREAD:
            raise ValueError(
                f"diffusivity_spread is the standard deviation over the mean, and must be 0 or at least "
                f"{_LEAST_SPREAD:g}. Is it in mm²/s?"
            )
        if self.helix_deg and not (self.shape == "arc" and self.fibre_mm2_s):
            raise ValueError("helix_deg goes only with an arc that has fibre_mm2_s.")
        if self.direction and (self.shape == "arc" or not self.fibre_mm2_s):
            raise ValueError("direction goes only with fibre_mm2_s, and an arc's fibres follow the arc.")
        across = min(size for axis, size in zip("xyz", self.size_mm, strict=True) if axis != self.axis)
        if self.shape == "arc" and not (self.width_mm and self.width_mm < across / 2):
            raise ValueError(f"an arc needs a width_mm below its radius, {across / 2:g} mm.")
        if self.tensor_mm2_s:
            values = np.linalg.eigvalsh(to_matrix(np.array(self.tensor_mm2_s)))
            if values[0] < -1e-4 * values[2]:
                raise ValueError(
                    f"tensor_mm2_s is not positive semi-definite: its least eigenvalue is {values[0]:.3g}. "
                    "The order is xx, yy, zz, xy, xz, yz, and the last three are not doubled."
                )
        return self

    def region(self) -> Region:
        """Convert the table to SI units."""
        axial, radial = np.array(self.fibre_mm2_s or [0, 0]) * MM2_S
        tensor = np.array(self.tensor_mm2_s) * MM2_S if self.tensor_mm2_s else radial * np.repeat([1, 0], 3)
        direction = np.array(self.direction if any(self.direction or []) else [0.0, 0, 1])
        inner, outer = np.radians(self.helix_deg or [0, 0])
        start, stop = np.radians(self.angles_deg)
        depth, wavelength = self.folds_mm or (0, 1)
        return Region(
            self.shape,
            np.array(self.center_mm) * MM,
            np.array(self.size_mm) * MM,
            Tissue(**in_si(dict(self))),
            tensor,
            along_fibre=axial - radial,
            direction=None if self.shape == "arc" else direction / np.linalg.norm(direction),
            helix=(inner, outer),
            distribution=Distribution(self.dispersion, self.diffusivity_spread),
            axis="xyz".index(self.axis),
            width=(self.width_mm or 0) * MM,
            angles=(start, stop if stop > start else stop + 2 * np.pi),
            fraction=self.fraction,
            folds=(depth * MM, wavelength * MM),
            flow=self.flow(np.array(self.center_mm) * MM),
        )


class BlobTable(KeyTable):
    """A [[blob]] table: a Gaussian bump in B0 and B1, whose width is the full width at half height."""

    center_mm: _Position = Field(default=[0, 0, 0])
    """The centre, as x, y and z."""
    width_mm: Extent
    """The full width at half height."""
    b0_hz: Annotated[Number, RANGES["b0_hz"]] = 0.0
    """The field offset at the centre."""
    b1: Annotated[Number, plausible(-1, 3, "")] = 0.0
    """What it adds to the relative transmit field at the centre."""


class MotionTable(FlowKeys):
    """The [motion] table: the whole phantom's flow, and the size of a rigid motion that each shot draws."""

    speed_mm_s: Annotated[Number, plausible(0, 100, "mm/s")] = 0.0
    """The standard deviation of a rigid velocity that is drawn anew for each shot."""
    turn_deg_s: Annotated[Number, plausible(0, 100, "deg/s")] = 0.0
    """The same for a rigid rotation."""


class PhantomFile(KeyTable):
    """The top level of a phantom file."""

    format_version: Literal[1] = 1
    """The version of this file's format."""
    description: str = ""
    """Any text."""
    based_on: str | None = None
    """A built-in phantom, on top of which this file's regions and blobs come."""
    b0_hz: Annotated[Number, RANGES["b0_hz"]] = 0.0
    """A field offset everywhere."""
    voxel_mm: Extent | None = None
    """The size of the simulated voxels. By default half of what the sequence resolves, or the maps' own."""
    background_mT_m: Annotated[list[Annotated[Number, plausible(-100, 100, "mT/m")]], repeated(3)] = Field(
        default=[0, 0, 0]
    )
    """A gradient that is always on, along x, y and z."""
    motion: MotionTable = MotionTable()
    region: Annotated[list[RegionTable], Listed] = Field(default=[], max_length=1000)
    maps: Annotated[list[MapsTable], Listed] = Field(default=[], max_length=16)
    blob: Annotated[list[BlobTable], Listed] = Field(default=[], max_length=1000)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.based_on is not None and self.maps:
            raise ValueError("based_on does not go with a [maps] table.")
        if self.based_on is None and bool(self.region) == bool(self.maps):
            raise ValueError("a phantom needs either [[region]] tables or a [maps] table, and not both.")
        if self.region and (largest := max(max(region.size_mm) for region in self.region)) < _SMALLEST_OBJECT:
            raise ValueError(f"no size_mm exceeds {largest:g} mm. Are they in metres?")
        return self


PhantomSource = str | os.PathLike[str] | Mapping[str, Any]


def load_phantom(source: PhantomSource) -> Phantom:
    """Load a phantom from a built-in's name, a file, a fit's folder, or a mapping with the keys of a file.

    In a mapping, the values of "maps" may also be arrays and NiBabel images.
    """
    assumed = False
    if isinstance(source, Mapping):
        name, folder, file = "phantom", Path(), validated(PhantomFile, with_maps_wrapped(source), "phantom")
    elif str(source) and str(source).lower() not in builtins("phantom") and _is_fit(Path(source)):
        content = {"maps": {"folder": Path(source), **_WHITE_MATTER}}
        name, folder, file = str(source), Path(), validated(PhantomFile, content, str(source))
        assumed = True
    else:
        path = locate(source, "phantom")
        content, text = read_toml(path)
        if "kind" in map(str.lower, content):
            raise InputError(f"{source} is a protocol, not a phantom.")
        name, folder, file = str(source), path.parent, validated(PhantomFile, content, str(source), text)
    if file.based_on is not None:
        file = _on_builtin(file, name)
    size = None if file.voxel_mm is None else np.array(file.voxel_mm) * MM
    x, y, z = (component * MT_M for component in file.background_mT_m)
    maps = voxels_from_maps(file.maps, folder, name, size) if file.maps else None
    if assumed:
        warn(
            f"{name}: a fit holds no relaxation times, so T1 is taken as {_WHITE_MATTER['t1_ms']} ms and "
            f"T2 as {_WHITE_MATTER['t2_ms']} ms, and any S0 as the proton density. To set them, name this "
            "folder as `folder` in the [maps] table of a phantom file."
        )
    return Phantom(
        name,
        tuple(table.region() for table in file.region),
        maps,
        size,
        tuple(Blob(np.array(b.center_mm) * MM, np.array(b.width_mm) * MM, b.b0_hz, b.b1) for b in file.blob),
        file.b0_hz,
        Conditions(
            (x, y, z),
            Motion(file.motion.speed_mm_s * MM, np.radians(file.motion.turn_deg_s)),
            file.motion.flow(np.zeros(3)),
        ),
    )


def _is_fit(path: Path) -> bool:
    return not path.is_file() and is_fit_folder(path)


def _on_builtin(file: PhantomFile, name: str) -> PhantomFile:
    """Apply `based_on`: regions and blobs are added to the built-in's, and other keys replace its own."""
    known = builtins("phantom")
    if (key := str(file.based_on).lower()) not in known:
        raise InputError(f"{name}: based_on: there is no built-in phantom '{key}'. {suggest(key, known)}")
    base = validated(PhantomFile, read_toml(known[key])[0], key)
    base = base if base.based_on is None else _on_builtin(base, key)
    changed = {field: getattr(file, field) for field in file.model_fields_set}
    return base.model_copy(
        update=changed | {"region": base.region + file.region, "blob": base.blob + file.blob}
    )
