"""`seqsim.fit`: a model and its maps from simulated or real diffusion images."""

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
from seqsim.api.arguments import Index, checked
from seqsim.api.fit_input import DiffusionImages, File, FitInput, Mask, load_input
from seqsim.api.fit_names import (
    asked_maps,
    known,
    known_map,
    require_available,
    require_determined,
    saved_maps,
    unit_of,
)
from seqsim.api.scheme import Scheme
from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.progress import working_on
from seqsim.core.units import S_MM2
from seqsim.estimator.adc import ADCModel, TraceModel
from seqsim.estimator.bootstrap import require_bootstrap
from seqsim.estimator.fit import opposite_groups
from seqsim.estimator.kurtosis import ELEMENTS
from seqsim.estimator.model import Fitted, Model
from seqsim.estimator.models import MODELS, caveats, model_for, require_method
from seqsim.estimator.qti import COVARIANCE_ELEMENTS
from seqsim.estimator.shapes import is_linear
from seqsim.estimator.voxels import require_matching
from seqsim.figures.maps import ellipsoid_figure, maps_figure
from seqsim.figures.style import png_bytes, save_figure
from seqsim.formats.json_text import write_json
from seqsim.formats.nifti import left_handed, write_image
from seqsim.formats.output import output_folder
from seqsim.schemes import tensor_fault

_TENSOR_ORDERS = {"mrtrix": [0, 1, 2, 3, 4, 5], "fsl": [0, 3, 4, 1, 5, 2], "dipy": [0, 3, 1, 4, 5, 2]}
_COMPUTED_B = 10, 20_000  # s/mm²

Method = Literal["wls", "ols", "nlls", "seven", "pairs"]
ModelName = Literal["tensor", "adc", "ivim", "dki", "qti"]
TensorOrder = Literal["mrtrix", "fsl", "dipy"]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, as `seqsim.fit` returns it. `result["fa"]` computes any map by name.

    Attributes
    ----------
    names
        The maps that `save` writes.
    """

    names: tuple[str, ...]
    _input: FitInput
    _model: Model
    _fit: Fitted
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
            docs/reference/fitting.md lists all.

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
            `fitted_voxels`, `flagged_voxels` for each flag, and the medians of the fitted voxels, such as
            `median_md_mm2_s` and `median_fa`.
        """
        fitted, flags, model = self._fit.fitted, self._fit.flags, self._model
        medians = {
            f"median_{name}{'_mm2_s' * model.powers[name]}": (
                float(np.median(self._map(name)[fitted])) if fitted.any() else None
            )
            for name in model.judged
            if name != "v1"
        }
        return {
            **self._settings,
            "volumes": self._input.data.shape[3],
            "left_out_volumes": list(self._input.left_out),
            "fitted_voxels": int(fitted.sum()),
            "flagged_voxels": {
                str(flag.name).lower(): int(np.count_nonzero(flags & flag.value)) for flag in model.flags
            },
            **medians,
        }

    def figure(self) -> Figure:
        """Plot S0 and the main maps in the central slice: for a tensor MD, FA and colour-coded FA.

        Returns
        -------
        matplotlib.figure.Figure
        """
        maps = {name: self._map(name) for name in self._model.shown}
        return maps_figure(maps, self._fit.s0, self.affine, self._settings)

    def ellipsoids(self) -> Figure:
        """Plot the diffusion ellipsoids of the central slice.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return ellipsoid_figure(
            self._fit.maps[known_map("tensor", type(self._model))], self._fit.s0, self.affine
        )

    @checked
    def save(
        self, folder: str | PathLike[str], *, tensor_order: TensorOrder = "mrtrix", overwrite: bool = False
    ) -> None:
        """Write each map in `names` as a NIfTI file, with `maps.png` and `fit.json`.

        Parameters
        ----------
        folder
            It is made if needed. Either all files are written or none.
        tensor_order
            The order of the tensor's elements: "mrtrix" is xx, yy, zz, xy, xz, yz; "fsl" is xx, xy, xz, yy,
            yz, zz; "dipy" is xx, xy, yy, xz, yz, zz. They are in world axes in each case.
        overwrite
            Also replace files that seqsim did not write, or that have been edited.
        """
        settings = self._settings
        with (
            output_folder(Path(folder), "fit", settings, settings["seed"], overwrite=overwrite) as stage,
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
        require_tensor_order(self._model.name, tensor_order)
        order = _TENSOR_ORDERS[known(tensor_order, tuple(_TENSOR_ORDERS), "tensor order")]
        for name in self.names:
            if name == "ellipsoids":
                save_figure(self.ellipsoids(), folder / "ellipsoids.png")
            else:
                image, affine = self._map(name)[..., order if name == "tensor" else slice(None)], self.affine
                if self._input.reconstructed:
                    image, affine = left_handed(image, affine)
                write_image(folder / f"{name}.nii.gz", image, affine)
        save_figure(self.figure(), folder / "maps.png")
        write_json(folder / "fit.json", self._described(tensor_order))

    def _described(self, tensor_order: str) -> dict[str, Any]:
        """The content of `fit.json`."""
        facts, order = self.to_dict(), _TENSOR_ORDERS[tensor_order.lower()]
        if "tensor" in self.names:
            elements = [("xx", "yy", "zz", "xy", "xz", "yz")[index] for index in order]
            facts |= {"tensor_elements": elements, "tensor_axes": "world"}
        if "kurtosis_tensor" in self.names:
            facts["kurtosis_elements"] = list(ELEMENTS)
        if "covariance_tensor" in self.names:
            facts["covariance_elements"] = list(COVARIANCE_ELEMENTS)
        return facts

    def _map(self, name: str) -> Array:
        """A map with three spatial axes, in the user's units."""
        model, fit = self._model, self._fit
        name = known_map(name, type(model))
        require_available([name], type(model), bool(self._errors), self._input)
        require_determined([name], model)
        if name in ("s0", "flags"):
            return (fit.s0 if name == "s0" else fit.flags).copy()
        if name in ("residuals", "noise"):
            return self._residuals[name == "noise"]
        if name in model.of_signal:
            image = model.signal_map(name, self._input.data, fit, self._settings["method"])
        else:
            image = self._errors[name] if name in model.errors else fit.maps[name]
        return image / unit_of(name, type(model))

    @cached_property
    def _residuals(self) -> tuple[Floats, Floats]:
        return self._model.residuals(self._input.data, self._fit)

    def __repr__(self) -> str:
        model = "" if self._model.name == "tensor" else f", {self._model.name}"
        return (
            f"<Fit of {' × '.join(map(str, self._fit.s0.shape))} voxels by {self._settings['method']}{model}>"
        )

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
    exclude: Index | Sequence[Index] = (),
    bvalue_scaling: bool = False,
    method: Method = "wls",
    maps: str | Sequence[str] = (),
    bootstrap: Literal["wild", "repetition"] | None = None,
    samples: int | None = 200,
    seed: int | None = 0,
    model: ModelName = "tensor",
    computed_b_s_mm2: float | None = None,
    bdelta: File | float | Floats | None = None,
) -> Fit:
    """Fit a diffusion tensor, or another model, in each voxel. Nothing is written.

    Give `bval` with `bvec`, or `bmatrix`, or `table`. For a NIfTI file they are looked for beside it.

    Parameters
    ----------
    images
        A 4D NIfTI file or NiBabel image; the result of `recon`, or any object with its `data`, `affine` and
        `b_matrices_s_mm2`; or an array of up to three spatial axes and then N volumes, whose axes count as
        the world's. Complex images are fitted by their magnitude. An array is not copied, so leave it
        unchanged while maps are still being asked for. The masked values of a masked array count as NaN.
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
        direction, such as a scanner's trace image, is left out anyway, with a warning. For an array of
        True and False, give its `np.flatnonzero`.
    bvalue_scaling
        Multiply each b by its vector's squared length, as GE's tables mean it. A zero vector is then b = 0.
    method
        Weighted ("wls"), ordinary ("ols") or non-linear ("nlls") least squares, the closed form for seven
        images ("seven"), or a fit to the geometric means of opposite directions ("pairs").
        "seven" is for the tensor alone, and "pairs" is not for IVIM.
    maps
        What to save beside the usual maps: names, "ellipsoids", or "all" that the parameters alone give.
    bootstrap
        Resample the residuals ("wild") or the repeated volumes ("repetition"), for standard errors and the
        cone of uncertainty.
    samples, seed
        The number of bootstrap samples, and their random seed. Only a bootstrap needs them.
    model
        The "tensor"; the "adc", with a trace-weighted and a computed image; f, D and D* of "ivim"; the
        tensor and the kurtosis of "dki"; or the mean tensor, µFA and the variances of "qti".
    computed_b_s_mm2
        The b of the image that "adc" computes. By default twice the highest shell's.
    bdelta
        The shapes of the b-tensors whose axes `bvec` or `table` gives: 1 is linear, 0 spherical and −0.5
        planar, with the normal as its axis. A file like that of `bval`, an (N,) array, or one number for all.
        By default a `.bdelta` file beside the tables or the image, or else 1.

    Returns
    -------
    Fit
        It gives each map by name, in mm²/s and world axes.
    """
    require_method(model, method)
    _require_computed_b(model, computed_b_s_mm2)
    asked = asked_maps(maps, MODELS[model], bootstrap is not None)
    tables = {"bval": bval, "bvec": bvec, "bmatrix": bmatrix, "table": table}
    tables["bdelta"] = np.array([bdelta]) if isinstance(bdelta, int | float) else bdelta
    with working_on("Reading the images"):
        excluded = [exclude] if isinstance(exclude, int) else exclude
        scan = load_input(images, tables, excluded, bvalue_scaling, issubclass(MODELS[model], TraceModel))
    chosen = _model_of(scan, model)
    names = saved_maps(asked, chosen, bootstrap is not None, scan)
    inside = None if mask is None else scan.region(mask, "The mask")
    if method == "pairs" and scan.table is not None:
        opposite_groups(scan.b, scan.table.directions)
    if bootstrap is not None:
        if samples is None or seed is None:
            raise InputError("A bootstrap needs whole numbers for samples and seed, not None.")
        require_bootstrap(scan.b, bootstrap, samples, seed, chosen.unknowns)
    settings: dict[str, Any] = dict(scan.sources)
    settings |= {"mask": None if mask is None else str(mask) if isinstance(mask, str | PathLike) else "array"}
    settings |= {"exclude": np.atleast_1d(exclude).tolist(), "bvalue_scaling": bvalue_scaling}
    settings |= {"model": model, "method": method, "bootstrap": bootstrap, "samples": None, "seed": None}
    if withheld := chosen.withheld():
        settings["notes"] = [f"There is no map '{name}': {why}" for name, why in withheld.items()]
    if model == "adc":
        chosen = adc = ADCModel(scan.b, computed_b_s_mm2 and computed_b_s_mm2 * S_MM2)
        settings |= {
            "trace_weighted_b_s_mm2": adc.shell_b / S_MM2,
            "computed_dwi_b_s_mm2": adc.computed_b / S_MM2,
        }
    fitted, errors = chosen.fit(scan.data, method, inside), {}
    if not fitted.fitted.any():
        warn("No voxel could be fitted: none has enough positive, finite samples. Every map is zero.")
    if bootstrap is not None and samples is not None and seed is not None:
        errors = chosen.bootstrap(
            scan.data, fitted, method=method, kind=bootstrap, samples=samples, seed=seed
        )
        settings |= {"samples": samples, "seed": seed}
    return Fit(names, scan, chosen, fitted, settings, errors)


def require_tensor_order(model: str, order: str) -> None:
    """Refuse another order than the usual one for a model that has no tensor."""
    if order != "mrtrix" and "tensor" not in MODELS[model].powers:
        raise InputError(
            f"The model '{model}' has no tensor, so a tensor order does not apply. Leave it out."
        )


def direction_fault(model: str, directions: Floats) -> str | None:
    """Name the rule that (N, 3) directions break, if the model is the tensor and they cannot give it."""
    fault = tensor_fault(directions) if model == "tensor" else None
    return fault and f"these directions cannot give a tensor: {fault}."


def _model_of(scan: FitInput, name: str) -> Model:
    require_matching(scan.data, scan.b, None)
    table = scan.table if scan.table is not None and is_linear(scan.b).all() else None
    fault = None if table is None else direction_fault(name, table.directions * table.weighted[:, None])
    model = model_for(name, scan.b, scan.place, fault)
    for caveat in caveats(model):
        warn(f"{scan.place or 'The images'}: {caveat}")
    return model


def _require_computed_b(model: str, b: float | None) -> None:
    if b is None:
        return
    if model != "adc":
        raise InputError(f"computed_b_s_mm2 (--computed-b) applies to the model 'adc', not to '{model}'.")
    least, most = _COMPUTED_B
    if not least <= b <= most:
        raise InputError(f"computed_b_s_mm2 (--computed-b) must be {least} to {most:,} s/mm², not {b:g}.")
