"""Diffusion images with their tables and sidecar, loose or as a BIDS data set."""

from pathlib import Path
from typing import Any

import numpy as np

from seqsim.core.arrays import Bools, Floats
from seqsim.core.errors import warn
from seqsim.core.tensors import trace
from seqsim.core.units import S_MM2
from seqsim.core.version import __version__
from seqsim.estimator.shapes import b_delta, is_linear
from seqsim.estimator.voxels import mean_b
from seqsim.formats.json_text import write_json
from seqsim.formats.nifti import left_handed, write_image
from seqsim.formats.tables import write_b_deltas, write_b_matrices, write_fsl
from seqsim.reconstruction.series import Series
from seqsim.reconstruction.sorting.layout import ImageLayout
from seqsim.reconstruction.sorting.volumes import Image
from seqsim.reconstruction.weighting import SAME_TE, repetition_time
from seqsim.schemes import Table
from seqsim.timeline import Timeline

_STEM = "sub-phantom/dwi/sub-phantom_dwi"
BIDS_FILES = (
    "dataset_description.json",
    "README",
    *(_STEM + end for end in (".nii.gz", ".json", ".bval", ".bvec")),
)
"""Of every data set."""
_SHORTEST_SHOT = 1e-3
"""Seconds. No shot is shorter, and the gap that a GE interpreter adds to the file's TR is."""
_README = """Simulated diffusion MRI of a numerical phantom, made with seqsim. No person was scanned.

The .bval and .bvec files give the true b of each volume, which includes the imaging gradients: the
trace and the principal axis of its b-matrix.
"""
_README_TENSORS = """
Some b-tensors are not linear, so those two files alone give a wrong fit. Here .bvec has each one's axis
of symmetry, which is the normal of a planar one, and .bdelta has its shape. The .bmatrix file and the
sidecar's BMatrices hold the whole tensors.
"""


def sidecar(series: Series, timeline: Timeline, reversed_: bool = False) -> dict[str, Any]:
    """Return the keys of the JSON sidecar in BIDS's units, measured from the waveforms.

    They are for the main volumes, or for those with `reversed_` blips.
    """
    layout, grid, volumes = series.layout, series.layout.grid, np.flatnonzero(series.reversed == reversed_)
    images = (layout.volumes(slice_)[volumes[0]][0] for slice_ in range(len(grid.slices)))
    starts = np.array([layout.central(image)[0].echo.main.excitation for image in images])
    echo_times = series.weighting.echo_time[volumes].round(9)
    keys: dict[str, Any] = {
        "Modality": "MR",
        "MRAcquisitionType": "2D",
        "MagneticFieldStrength": timeline.field_strength,
        "SoftwareVersions": f"seqsim {__version__}",
        "EchoTime": echo_times if np.ptp(echo_times) > SAME_TE else float(echo_times[0]),
        "SliceThickness": grid.thickness * 1e3,
        "SliceEncodingDirection": "k",
        "SliceTiming": (starts - starts.min()).round(9),
        "DiffusionTable": "true b: the trace and principal axis of each b-matrix, with all gradients",
    }
    if (deltas := _b_deltas(series, series.reversed == reversed_)) is not None:
        keys["DiffusionTable"] = "true b: the trace, axis of symmetry and b-delta of each b-matrix"
        keys["BDelta"] = deltas.round(4) + 0.0
        keys["BMatrices"] = (mean_b(series.weighting.b)[volumes] / S_MM2).round(4) + 0.0
        keys["BMatricesFormat"] = "xx yy zz xy xz yz in s/mm^2 and world axes, not doubled"
    if tr := repetition_time(timeline, layout):
        keys["RepetitionTime"] = tr
    if starts.max() - starts.min() > (tr or np.inf) - _SHORTEST_SHOT:
        # The slices are scanned in turn. BIDS counts SliceTiming within a TR, and each slice starts its own.
        keys["SliceStartTimes"], keys["SliceTiming"] = keys["SliceTiming"], np.zeros(len(starts))
    if line_time := series.weighting.line_time[volumes[0]]:
        keys["PhaseEncodingDirection"] = "j" if line_time > 0 else "j-"
        # Interpolation leaves it unchanged: the shift in pixels is offset × spacing × the image's rows.
        keys["EffectiveEchoSpacing"] = abs(line_time)
        keys["TotalReadoutTime"] = keys["EffectiveEchoSpacing"] * (grid.shape[1] - 1)
    if factor := _acceleration(layout, layout.volumes(0)[volumes[0]][0]):
        keys["ParallelReductionFactorInPlane"] = factor
    if (bands := max(map(len, layout.images))) > 1:
        keys["MultibandAccelerationFactor"] = bands
    entries = series.log.entries
    keys["ReconstructionNotes"] = [sentence for sentence in entries if not entries[sentence]]
    return keys | {"ReconstructionWarnings": [sentence for sentence in entries if entries[sentence]]}


def _acceleration(layout: ImageLayout, image: Image) -> float | None:
    """None without gaps. Arms are counted against those of a whole reference, and give None without one."""
    if layout.kind == "line scan" or (cover := layout.cover(image)).full:
        return None
    if layout.kind == "cartesian":
        return cover.acceleration
    reference = layout.references.get(0, [])
    every, own = ({row for shot in shots for row in shot.rows.tolist()} for shots in (reference, image))
    return len(every) / len(own) if own < every and layout.cover(reference).full else None


def write_images(folder: Path, series: Series, timeline: Timeline) -> None:
    """Write `dwi.*` into a folder, `reversed.*` for volumes with opposite blips, and any `g_factor.nii.gz`.

    Of complex images these hold the magnitude, and `dwi_phase.nii.gz` and `reversed_phase.nii.gz` the phase.
    Every image is written with a negative determinant.
    """
    if count := np.count_nonzero(~is_linear(mean_b(series.weighting.b))):
        warn(
            f"{count} volumes are weighted along several axes, which .bval and .bvec cannot hold. A tool "
            "that reads only those will fit wrongly. dwi.bdelta gives their shapes, and dwi.bmatrix the "
            "whole tensors, which `fit` uses."
        )
    _write_dwi(folder / "dwi", series, sidecar(series, timeline))
    write_b_matrices(folder / "dwi", series.weighting.b[..., ~series.reversed, :], _file_affine(series))
    if series.reversed.any():
        _write(folder / "reversed", series, series.reversed, sidecar(series, timeline, True))
        _write_tables(folder / "reversed", series, series.reversed)
    if series.g_factor is not None:
        write_image(folder / "g_factor.nii.gz", *left_handed(series.g_factor, series.affine))


def write_bids(folder: Path, series: Series, timeline: Timeline) -> None:
    """Write magnitude images as a BIDS data set of one subject. Reversed blips go into `fmap`."""
    (folder / "sub-phantom" / "dwi").mkdir(parents=True)
    generator = {"Name": "seqsim", "Version": __version__}
    description = {
        "Name": "Simulated diffusion MRI",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
        "GeneratedBy": [generator],
    }
    write_json(folder / "dataset_description.json", description)
    keys, stem = sidecar(series, timeline), _STEM
    (folder / "README").write_text(_README + _README_TENSORS * ("BDelta" in keys), encoding="utf-8")
    if "BDelta" in keys:
        (folder / ".bidsignore").write_text("*.bdelta\n*.bmatrix\n*_bmatrix.nii.gz\n", encoding="utf-8")
        write_b_matrices(folder / stem, series.weighting.b[..., ~series.reversed, :], _file_affine(series))
    if series.reversed.any():
        keys |= {"B0FieldIdentifier": "pepolar", "B0FieldSource": "pepolar"}
        opposite = sidecar(series, timeline, True)
        opposite |= {"B0FieldIdentifier": "pepolar", "IntendedFor": f"bids::{stem}.nii.gz"}
        (folder / "sub-phantom" / "fmap").mkdir()
        along = series.affine[:3, 1] * (1 if opposite["PhaseEncodingDirection"] == "j" else -1)
        axis = int(np.abs(along).argmax())
        label = ("LR", "PA", "IS")[axis][:: int(np.sign(along[axis]))]
        _write(folder / f"sub-phantom/fmap/sub-phantom_dir-{label}_epi", series, series.reversed, opposite)
    _write_dwi(folder / stem, series, keys)


def _file_affine(series: Series) -> Floats:
    return left_handed(series.data, series.affine)[1]


def _write_dwi(stem: Path, series: Series, keys: dict[str, Any]) -> None:
    _write(stem, series, ~series.reversed, keys)
    _write_tables(stem, series, ~series.reversed)


def _write_tables(stem: Path, series: Series, volumes: Bools) -> None:
    matrices = mean_b(series.weighting.b)[volumes]
    write_fsl(stem, Table(series.weighting.directions[volumes], trace(matrices)), _file_affine(series))
    if (deltas := _b_deltas(series, volumes)) is not None:
        write_b_deltas(stem, deltas)


def _b_deltas(series: Series, volumes: Bools) -> Floats | None:
    """None if all of these volumes are linear. One that is too weak for a direction counts as spherical."""
    matrices = mean_b(series.weighting.b)[volumes]
    if is_linear(matrices).all():
        return None
    return np.asarray(b_delta(matrices).clip(-0.5, 1) * series.weighting.directions[volumes].any(axis=1))


def _write(stem: Path, series: Series, volumes: Bools, keys: dict[str, Any]) -> None:
    data, affine = left_handed(series.data if volumes.all() else series.data[..., volumes], series.affine)
    if np.iscomplexobj(data):
        write_image(Path(f"{stem}_phase.nii.gz"), np.angle(data), affine)
        data = np.abs(data)
    write_image(Path(f"{stem}.nii.gz"), data, affine)
    write_json(Path(f"{stem}.json"), keys)
