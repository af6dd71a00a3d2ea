"""`seqsim fit`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from seqsim.cli.console import LIBRARIES, say
from seqsim.cli.options import WHOLE, JsonOption, OverwriteOption
from seqsim.cli.output import require_folder, show
from seqsim.core.errors import InputError
from seqsim.core.progress import working_on
from seqsim.formats.finding import is_present


def fit(
    image: Path,
    /,
    *,
    bval: Path | None = None,
    bvec: Path | None = None,
    bdelta: str | None = None,
    bmatrix: Path | None = None,
    table: Path | None = None,
    mask: Path | None = None,
    exclude: Annotated[list[int] | None, WHOLE, Parameter(consume_multiple=True)] = None,
    bvalue_scaling: bool = False,
    model: Literal["tensor", "adc", "ivim", "dki", "qti"] = "tensor",
    computed_b_s_mm2: Annotated[float | None, Parameter(alias="--computed-b")] = None,
    method: Literal["wls", "ols", "nlls", "seven", "pairs"] = "wls",
    maps: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    bootstrap: Literal["wild", "repetition"] | None = None,
    samples: Annotated[int, WHOLE] = 200,
    seed: Annotated[int, WHOLE] = 0,
    contrast: tuple[Path, Path] | None = None,
    tensor_order: Literal["mrtrix", "fsl", "dipy"] = "mrtrix",
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: Annotated[Path, Parameter(alias="-o")] = Path("seqsim-fit"),
) -> None:
    """Fit tensors, ADC, IVIM, DKI or QTI to simulated or real images, and write their maps.

    Parameters
    ----------
    image
        A 4D NIfTI image. Tables with its name that lie beside it are found.
    bval
        FSL b-values, s/mm².
    bvec
        FSL directions.
    bdelta
        The b-tensors' shapes, as a file like that of the b-values or as one number: 1 linear, 0 spherical,
        -0.5 planar.
    bmatrix
        Full b-matrices: rows of xx yy zz xy xz yz in s/mm² and world axes.
    table
        Any other table in world axes, such as MRtrix's.
    mask
        An image that is non-zero where to fit.
    exclude
        Volumes to leave out, counted from 0. Those with a b-value and no direction are left out anyway.
    bvalue_scaling
        Multiply each b by its vector's squared length, as GE's tables mean it. A zero vector is then b = 0.
    model
        The tensor, the ADC with a trace-weighted image, intravoxel incoherent motion, kurtosis, or q-space
        trajectory imaging with µFA.
    computed_b_s_mm2
        The b of the image that adc computes. By default twice the highest shell's.
    method
        Weighted, ordinary or non-linear least squares, the closed form of seven images, or opposite pairs.
    maps
        More maps to write, such as ra, cl, li, residuals, covariance, ellipsoids, or all.
    bootstrap
        Resample for standard errors and the cone of uncertainty.
    samples
        Bootstrap samples.
    seed
        Seed of the bootstrap.
    contrast
        Two masks. Prints the contrast-to-noise between them for each scalar map.
    tensor_order
        The order of the six elements. By default xx, yy, zz, xy, xz, yz. They are in world axes in any order.
    output
        The output folder.
    """
    with working_on(LIBRARIES):
        from seqsim.api.fit import fit as estimate
        from seqsim.api.fit import require_tensor_order
        from seqsim.api.fit_names import fit_files

    require_folder(output, "fit", fit_files(model, maps or (), bootstrap is not None), overwrite)
    for region in contrast or ():
        if not is_present(region):
            raise InputError(f"--contrast: {region}: no such file.")
    require_tensor_order(model, tensor_order)
    with working_on("Estimating"):
        result = estimate(
            image,
            bval=bval,
            bvec=bvec,
            bdelta=_number_or_file(bdelta),
            bmatrix=bmatrix,
            table=table,
            mask=mask,
            exclude=exclude or (),
            bvalue_scaling=bvalue_scaling,
            method=method,
            maps=maps or (),
            bootstrap=bootstrap,
            samples=samples,
            seed=seed,
            model=model,
            computed_b_s_mm2=computed_b_s_mm2,
        )
    ratios = {
        name: result.contrast_to_noise(name, *contrast)
        for name in result.names
        if contrast and name not in ("flags", "ellipsoids") and result[name].ndim == 3
    }
    with working_on("Writing"):
        result.save(output, tensor_order=tensor_order, overwrite=overwrite)
        summary = result._described(tensor_order)
    if contrast:
        summary["contrast_to_noise"] = ratios
    show(summary, [f"{name:<12} {ratio:8.3f}" for name, ratio in ratios.items()] or _medians(summary), json)
    tables = " and ".join(summary[role] for role in ("bmatrix", "bval", "bvec", "table") if role in summary)
    if source := summary.get("bdelta"):
        tables += f", at a b-delta of {bdelta}" if source == "array" else f", and the b-deltas of {source}"
    say(f"Fitted {summary['fitted_voxels']:,} voxels by {method}, with {tables}.")
    if model == "adc":
        trace, computed = (summary[f"{name}_b_s_mm2"] for name in ("trace_weighted", "computed_dwi"))
        say(f"The trace-weighted image has b {trace:.0f} s/mm², and the computed one {computed:.0f}.")
    for note in summary.get("notes", ()):
        say(note)
    if left_out := summary["left_out_volumes"]:
        say(f"Left out the volumes with these indices, counted from 0: {', '.join(map(str, left_out))}.")
    if tensor_order != "mrtrix":
        say("The tensor and its vectors are in world axes. FSL's and DIPY's own are in the b-vectors' axes.")
    if flagged := [f"{n:,} {flag.replace('_', ' ')}" for flag, n in summary["flagged_voxels"].items() if n]:
        say(f"Flagged in flags.nii.gz: {', '.join(flagged)}.")
    say(f"Wrote {output}")


def _medians(summary: Mapping[str, Any]) -> list[str]:
    from seqsim.estimator.agreement import label

    medians = [
        f"{label(key.removeprefix('median_').removesuffix('_mm2_s'))} {value:.4g}"
        + " mm²/s" * key.endswith("_mm2_s")
        for key, value in summary.items()
        if key.startswith("median_") and value is not None
    ]
    where = "within the mask" if summary["mask"] else "without a mask, so with any air"
    return [f"Medians {where}: {', '.join(medians)}"] if medians else []


def _number_or_file(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
