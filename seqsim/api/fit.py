"""`seqsim.fit`: tensors and their maps from simulated or real diffusion images."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure
from nibabel.spatialimages import SpatialImage

from seqsim import estimator
from seqsim.api.arguments import checked
from seqsim.api.fit_input import DiffusionImages, File, FitInput, Mask, load_input
from seqsim.api.scheme import Scheme
from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.progress import working_on
from seqsim.core.tensors import trace
from seqsim.core.units import MM2_S
from seqsim.estimator import MAPS, Flag, TensorFit
from seqsim.estimator.bootstrap import require_bootstrap
from seqsim.estimator.fit import opposite_groups
from seqsim.figures.maps import ellipsoid_figure, maps_figure
from seqsim.figures.style import png_bytes, save_figure
from seqsim.formats.folder import output_folder, write_json
from seqsim.formats.nifti import left_handed, write_image

DEFAULT_MAPS = ("tensor", "s0", "md", "ad", "rd", "fa", "v1", "color_fa", "flags")

_DIRECT = ("md_direct", "sra_direct", "fa_direct")
_BOOTSTRAP = ("md_sd", "ad_sd", "rd_sd", "fa_sd", "cone")
_OF_NEIGHBOURS = ("li", "dsra", "dfa", "li_2d", "dsra_2d", "dfa_2d")
_RESIDUAL = ("residuals", "noise")
_FROM_SIGNAL = ("s0", "flags", "isotropic", *_RESIDUAL, "covariance", *_DIRECT, *_BOOTSTRAP)
_NAMES = (*MAPS, *_FROM_SIGNAL)
_UNITS = {
    **{name: MM2_S**entry.power for name, entry in MAPS.items()},
    **dict.fromkeys(("md_direct", "md_sd", "ad_sd", "rd_sd"), MM2_S),
    "covariance": MM2_S**2,
    "cone": np.radians(1),
}
_TENSOR_ORDERS = {"mrtrix": [0, 1, 2, 3, 4, 5], "fsl": [0, 3, 4, 1, 5, 2], "dipy": [0, 3, 1, 4, 5, 2]}

Method = Literal["wls", "ols", "nlls", "seven", "pairs"]
TensorOrder = Literal["mrtrix", "fsl", "dipy"]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Fitted diffusion tensors, as `seqsim.fit` returns them. `result["fa"]` computes any map by name.

    Attributes
    ----------
    names
        The maps that `save` writes.
    """

    names: tuple[str, ...]
    _input: FitInput
    _fit: TensorFit
    _settings: dict[str, Any]
    _errors: dict[str, Floats]

    @property
    def affine(self) -> Floats:
        """The matrix from the maps' voxel indices to world coordinates.

        Returns
        -------
        ndarray
            (4, 4) in mm. It is the identity if the images were a plain array. It belongs to the arrays: the
            files of a fit to the result of `recon` may have the first axis reversed, as its own files have.
        """
        return np.eye(4) if self._input.affine is None else self._input.affine

    @checked
    def __getitem__(self, name: str) -> Array:
        """Compute a map.

        Parameters
        ----------
        name
            Such as "tensor", "s0", "md", "ad", "rd", "fa", "v1", "color_fa" or "flags", in any letter case.
            docs/fitting.md lists all.

        Returns
        -------
        ndarray
            It has the spatial shape of the images, and one more axis for a vector (3) or the tensor (xx, yy,
            zz, xy, xz, yz). Diffusivities are in mm²/s, angles in degrees, and directions in world axes.
        """
        image = self._map(name)
        return image.reshape(self._input.shape + image.shape[3:])

    @checked
    def contrast_to_noise(self, name: str, first: Mask, second: Mask) -> float:
        """Compute the contrast-to-noise ratio of a scalar map between two regions.

        Parameters
        ----------
        name
            The map, such as "fa".
        first, second
            Masks on the images' grid, each a NIfTI file, a NiBabel image or an array.

        Returns
        -------
        float
            (m₂ − m₁) / √(σ₁² + σ₂²), from the mean and variance of each region's fitted voxels.
        """
        if (image := self._map(name)).ndim != 3:
            raise InputError(f"Contrast-to-noise needs a scalar map, and '{name}' is none.")
        a, b = (self._input.region(region, "A region") & self._fit.fitted for region in (first, second))
        return estimator.contrast_to_noise(image, a, b)

    def to_dict(self) -> dict[str, Any]:
        """Summarise the fit, as `fit.json` does.

        Returns
        -------
        dict
            The inputs and settings, the number of `volumes` used, the indices of the `left_out_volumes`,
            `fitted_voxels`, `flagged_voxels` for each flag, and `median_md_mm2_s` and `median_fa` of the
            fitted voxels.
        """
        fitted, flags = self._fit.fitted, self._fit.flags
        return {
            **self._settings,
            "volumes": self._input.data.shape[3],
            "left_out_volumes": list(self._input.left_out),
            "fitted_voxels": int(fitted.sum()),
            "flagged_voxels": {
                str(flag.name).lower(): int(np.count_nonzero(flags & flag.value)) for flag in Flag
            },
            "median_md_mm2_s": float(np.median(self._map("md")[fitted])) if fitted.any() else None,
            "median_fa": float(np.median(self._map("fa")[fitted])) if fitted.any() else None,
        }

    def figure(self) -> Figure:
        """Plot S0, MD, FA and colour-coded FA in the central slice.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return maps_figure(self._fit.tensor, self._fit.s0, self.affine)

    def ellipsoids(self) -> Figure:
        """Plot the diffusion ellipsoids of the central slice.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return ellipsoid_figure(self._fit.tensor, self._fit.s0, self.affine)

    @checked
    def save(self, folder: str | PathLike[str], *, tensor_order: TensorOrder = "mrtrix") -> None:
        """Write each map in `names` as a NIfTI file, with `maps.png` and `fit.json`.

        Parameters
        ----------
        folder
            It is made if needed. Either all files are written or none, and a file that seqsim did not write
            is never replaced.
        tensor_order
            The order of the tensor's elements: "mrtrix" is xx, yy, zz, xy, xz, yz; "fsl" is xx, xy, xz, yy,
            yz, zz; "dipy" is xx, xy, yy, xz, yz, zz. They are in world axes in each case.
        """
        settings = self._settings
        with (
            output_folder(Path(folder), "fit", settings, settings["seed"]) as stage,
            working_on("Writing maps"),
        ):
            self.write(stage, tensor_order=tensor_order)

    @checked
    def write(self, folder: str | PathLike[str], *, tensor_order: TensorOrder = "mrtrix") -> None:
        """Write the files of `save` straight into a folder, replacing any that are there. Prefer `save`.

        Parameters
        ----------
        folder
            An existing folder.
        tensor_order
            As for `save`.
        """
        folder = Path(folder)
        order = _TENSOR_ORDERS[_known(tensor_order, tuple(_TENSOR_ORDERS), "tensor order")]
        for name in self.names:
            if name == "ellipsoids":
                save_figure(self.ellipsoids(), folder / "ellipsoids.png")
            else:
                image, affine = self._map(name)[..., order if name == "tensor" else slice(None)], self.affine
                if self._input.reconstructed:
                    image, affine = left_handed(image, affine)
                write_image(folder / f"{name}.nii.gz", image, affine)
        save_figure(self.figure(), folder / "maps.png")
        elements = [("xx", "yy", "zz", "xy", "xz", "yz")[index] for index in order]
        write_json(
            folder / "fit.json", self.to_dict() | {"tensor_elements": elements, "tensor_axes": "world"}
        )

    def _map(self, name: str) -> Array:
        """A map with three spatial axes, in the user's units."""
        name = _known(name, _NAMES)
        _require_neighbours([name], self._input)
        image = self._fit.maps[name] if name in MAPS else self._from_signal(name)
        return image / _UNITS[name] if name in _UNITS else image

    def _from_signal(self, name: str) -> Array:
        data, b, fit = self._input.data, self._input.b, self._fit
        if name in _BOOTSTRAP:
            _require_bootstrapped([name], bool(self._errors))
            return self._errors[name]
        if name in _RESIDUAL:
            return self._residuals[_RESIDUAL.index(name)]
        if name in _DIRECT:
            return estimator.direct_maps(data, b, fit.fitted)[name]
        if name == "covariance":
            rows, columns = np.triu_indices(6)
            return estimator.estimated_covariance(data, b, fit, self._settings["method"] == "ols")[
                ..., rows, columns
            ]
        if name == "isotropic":
            return np.asarray(fit.s0 * np.exp(-trace(b).max() * np.maximum(fit.md, 0)))
        return {"s0": fit.s0, "flags": fit.flags}[name].copy()

    @cached_property
    def _residuals(self) -> tuple[Floats, Floats]:
        return estimator.residuals(self._input.data, self._input.b, self._fit)

    def __repr__(self) -> str:
        return f"<Fit of {' × '.join(map(str, self._fit.s0.shape))} voxels by {self._settings['method']}>"

    def _repr_png_(self) -> bytes:
        return png_bytes(self.figure())


@checked
def fit(
    images: File | SpatialImage | DiffusionImages | Array,
    *,
    bval: File | Floats | None = None,
    bvec: File | Floats | None = None,
    bmatrix: File | Floats | None = None,
    table: File | Scheme | None = None,
    mask: Mask | None = None,
    exclude: int | Sequence[int] = (),
    bvalue_scaling: bool = False,
    method: Method = "wls",
    maps: str | Sequence[str] = (),
    bootstrap: Literal["wild", "repetition"] | None = None,
    samples: int | None = 200,
    seed: int | None = 0,
) -> Fit:
    """Fit a diffusion tensor in each voxel. Nothing is written.

    Give `bval` with `bvec`, or `bmatrix`, or `table`. For a NIfTI file they are looked for beside it.

    Parameters
    ----------
    images
        A 4D NIfTI file or NiBabel image; the result of `recon`, or any object with its `data`, `affine` and
        `b_matrices_s_mm2`; or an array of up to three spatial axes and then N volumes, whose axes count as
        the world's. Complex images are fitted by their magnitude. An array is not copied, so leave it
        unchanged while maps are still being asked for.
    bval
        The b-values in s/mm²: FSL's file, or an (N,) array.
    bvec
        Unit vectors. An array, (N, 3) or (3, N), is in the axes of the images' array. A file follows FSL's
        rule, which reverses the first of those axes if the affine's determinant is positive. So a file does
        not go with a plain array of images.
    bmatrix
        Full b-matrices in s/mm² and world axes: a file, or an array that is (N, 3, 3), or (N, 6) as xx, yy,
        zz, xy, xz, yz. Leading axes let them vary over the image.
    table
        A `Scheme` with b-values, or a file that `scheme` reads, in world axes.
    mask
        A NIfTI file, NiBabel image or array on the images' grid, which is non-zero where to fit. A file or
        image may have its axes reversed or permuted.
    exclude
        The indices of volumes to leave out, from 0, or negative from the end. A volume with a b-value and no
        direction, such as a scanner's trace image, is left out anyway, with a warning.
    bvalue_scaling
        Multiply each b by its vector's squared length, as GE's tables mean it. A zero vector is then b = 0.
    method
        Weighted ("wls"), ordinary ("ols") or non-linear ("nlls") least squares, the closed form for seven
        images ("seven"), or a fit to the geometric means of opposite directions ("pairs").
    maps
        What to save beside the usual maps: names, "ellipsoids", or "all" that the tensor alone gives.
    bootstrap
        Resample the residuals ("wild") or the repeated volumes ("repetition"), for standard errors and the
        cone of uncertainty.
    samples, seed
        The number of bootstrap samples, and their random seed. Only a bootstrap needs them.

    Returns
    -------
    Fit
        It gives each map by name, in mm²/s and world axes.
    """
    asked = _asked_maps(maps, bootstrap is not None)
    tables = {"bval": bval, "bvec": bvec, "bmatrix": bmatrix, "table": table}
    with working_on("Reading the images"):
        scan = load_input(images, tables, [exclude] if isinstance(exclude, int) else exclude, bvalue_scaling)
    names = _saved_maps(asked, scan, bootstrap is not None)
    inside = None if mask is None else scan.region(mask, "The mask")
    if method == "pairs" and scan.table is not None:
        opposite_groups(scan.b, scan.table.directions)
    if bootstrap is not None:
        if samples is None or seed is None:
            raise InputError("A bootstrap needs whole numbers for samples and seed, not None.")
        require_bootstrap(scan.b, bootstrap, samples, seed)
    fitted, errors = estimator.fit_tensor(scan.data, scan.b, method, inside), {}
    if not fitted.fitted.any():
        warn("No voxel could be fitted: none has enough positive, finite samples. Every map is zero.")
    settings: dict[str, Any] = dict(scan.sources)
    settings |= {"mask": None if mask is None else str(mask) if isinstance(mask, str | PathLike) else "array"}
    settings |= {"exclude": np.atleast_1d(exclude).tolist(), "bvalue_scaling": bvalue_scaling}
    settings |= {"method": method, "bootstrap": bootstrap, "samples": None, "seed": None}
    if bootstrap is not None and samples is not None and seed is not None:
        errors = estimator.bootstrap_errors(
            scan.data, scan.b, fitted, method=method, kind=bootstrap, samples=samples, seed=seed
        )
        settings |= {"samples": samples, "seed": seed}
    return Fit(names, scan, fitted, settings, errors)


def _asked_maps(maps: str | Sequence[str], bootstrapped: bool) -> list[str]:
    words = (maps if isinstance(maps, str) else " ".join(maps)).replace(",", " ").split()
    asked = [_known(word, (*_NAMES, "ellipsoids", "all")) for word in words]
    _require_bootstrapped(asked, bootstrapped)
    return asked


def _saved_maps(asked: list[str], scan: FitInput, bootstrapped: bool) -> tuple[str, ...]:
    _require_neighbours(asked, scan)
    if "all" in asked:
        possible = [name for name in MAPS if len(scan.shape) > 1 or name not in _OF_NEIGHBOURS]
        asked = [*possible, "isotropic", "ellipsoids", *(name for name in asked if name != "all")]
    return tuple(dict.fromkeys([*DEFAULT_MAPS, *asked, *(_BOOTSTRAP if bootstrapped else ())]))


def _require_neighbours(names: Sequence[str], scan: FitInput) -> None:
    for name in names:
        if name in _OF_NEIGHBOURS and len(scan.shape) < 2:
            raise InputError(
                f"The map '{name}' compares neighbours in a slice, so it needs two spatial axes."
            )


def _require_bootstrapped(names: Sequence[str], bootstrapped: bool) -> None:
    for name in names:
        if name in _BOOTSTRAP and not bootstrapped:
            raise InputError(f"The map '{name}' needs a bootstrap: 'wild' or 'repetition'.")


def _known(name: str, known: Sequence[str], what: str = "map") -> str:
    if name.lower() not in known:
        raise InputError(f"There is no {what} '{name}'. {suggest(name, known)}")
    return name.lower()
