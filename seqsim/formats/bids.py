"""Diffusion images with their tables and sidecar, loose or as a BIDS data set."""

from pathlib import Path
from typing import Any

import numpy as np

from seqsim.core.arrays import Bools
from seqsim.core.errors import warn
from seqsim.core.tensors import to_matrix, trace
from seqsim.core.units import S_MM2, TICK
from seqsim.core.version import __version__
from seqsim.formats.folder import write_json
from seqsim.formats.nifti import write_image
from seqsim.formats.tables import write_b_matrices, write_fsl
from seqsim.reconstruction.series import Series, central_shot
from seqsim.schemes import Table
from seqsim.timeline import Timeline

_LINEAR = 0.05
"""An encoding is linear while its second eigenvalue is below this share of b."""
_SHORTEST_SHOT = 1e-3
"""Seconds. No shot is shorter, and the gap that a GE interpreter adds to the file's TR is."""
_README = """Simulated diffusion MRI of a numerical phantom, made with seqsim. No person was scanned.

The .bval and .bvec files give the true b of each volume, which includes the imaging gradients: the
trace and the principal axis of its b-matrix.
"""


def sidecar(series: Series, timeline: Timeline, volume: int = 0) -> dict[str, Any]:
    """Return the keys of the JSON sidecar for one volume, in BIDS's units, measured from the waveforms."""
    layout, grid = series.layout, series.layout.grid
    shots = [central_shot(layout, volumes[volume][0]).echo.main for volumes in layout.images]
    starts = np.array([shot.excitation for shot in shots])
    keys: dict[str, Any] = {
        "Modality": "MR",
        "MRAcquisitionType": "2D",
        "MagneticFieldStrength": timeline.field_strength,
        "SoftwareVersions": f"seqsim {__version__}",
        "EchoTime": round(shots[0].echo - shots[0].excitation - shots[0].stored, 9),
        "SliceThickness": grid.thickness * 1e3,
        "SliceEncodingDirection": "k",
        "SliceTiming": (starts - starts.min()).round(9),
        "DiffusionTable": "true b: the trace and principal axis of each b-matrix, with all gradients",
    }
    played = np.sort(
        [shot.echo.main.excitation for averages in layout.images[0] for image in averages for shot in image]
    )
    if (stated := timeline.numbers("RepetitionTime")) is not None:
        keys["RepetitionTime"] = stated[0]
    elif len(gaps := np.diff(played)[np.diff(played) > TICK]):
        keys["RepetitionTime"] = np.median(gaps)
    if starts.max() - starts.min() > keys.get("RepetitionTime", np.inf) - _SHORTEST_SHOT:
        # The slices are scanned in turn. BIDS counts SliceTiming within a TR, and each slice starts its own.
        keys["SliceStartTimes"], keys["SliceTiming"] = keys["SliceTiming"], np.zeros(len(starts))
    if line_time := series.line_time[volume]:
        keys["PhaseEncodingDirection"] = "j" if line_time > 0 else "j-"
        # Interpolation leaves it unchanged: the shift in pixels is offset × spacing × the image's rows.
        keys["EffectiveEchoSpacing"] = abs(line_time)
        keys["TotalReadoutTime"] = keys["EffectiveEchoSpacing"] * (grid.shape[1] - 1)
    return keys


def write_images(folder: Path, series: Series, timeline: Timeline) -> None:
    """Write `dwi.*` into a folder, and `reversed.*` for volumes with the opposite blips.

    Of complex images these hold the magnitude, and `dwi_phase.nii.gz` and `reversed_phase.nii.gz` the phase.
    """
    _write_dwi(folder / "dwi", series, sidecar(series, timeline))
    write_b_matrices(folder / "dwi", series.b[..., ~series.reversed, :], series.layout.grid.affine)
    if series.reversed.any():
        _write(
            folder / "reversed",
            series,
            series.reversed,
            sidecar(series, timeline, int(series.reversed.argmax())),
        )


def write_bids(folder: Path, series: Series, timeline: Timeline) -> None:
    """Write magnitude images as a BIDS data set of one subject. Reversed blips go into `fmap`."""
    (folder / "sub-phantom" / "dwi").mkdir(parents=True)
    (folder / "README").write_text(_README, encoding="utf-8")
    generator = {"Name": "seqsim", "Version": __version__}
    description = {
        "Name": "Simulated diffusion MRI",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
        "GeneratedBy": [generator],
    }
    write_json(folder / "dataset_description.json", description)
    keys, stem = sidecar(series, timeline), "sub-phantom/dwi/sub-phantom_dwi"
    if series.reversed.any():
        keys |= {"B0FieldIdentifier": "pepolar", "B0FieldSource": "pepolar"}
        opposite = sidecar(series, timeline, int(series.reversed.argmax()))
        opposite |= {"B0FieldIdentifier": "pepolar", "IntendedFor": f"bids::{stem}.nii.gz"}
        (folder / "sub-phantom" / "fmap").mkdir()
        label = "PA" if opposite["PhaseEncodingDirection"] == "j" else "AP"
        _write(folder / f"sub-phantom/fmap/sub-phantom_dir-{label}_epi", series, series.reversed, opposite)
    _write_dwi(folder / stem, series, keys)


def _write_dwi(stem: Path, series: Series, keys: dict[str, Any]) -> None:
    kept = ~series.reversed
    _write(stem, series, kept, keys)
    matrices = series.b.reshape(-1, len(kept), 6).mean(axis=0)
    b, second = trace(matrices), np.linalg.eigvalsh(to_matrix(matrices))[:, 1]
    if count := np.count_nonzero((second > _LINEAR * b) & (second > 50 * S_MM2)):
        warn(
            f"{count} volumes are weighted along several axes, which .bval and .bvec cannot hold. "
            "A tool that reads only those will fit wrongly. dwi.bmatrix holds the whole tensors."
        )
    write_fsl(stem, Table(series.directions[kept], b[kept]), series.layout.grid.affine)


def _write(stem: Path, series: Series, volumes: Bools, keys: dict[str, Any]) -> None:
    data, affine = series.data if volumes.all() else series.data[..., volumes], series.layout.grid.affine
    if np.iscomplexobj(data):
        write_image(Path(f"{stem}_phase.nii.gz"), np.angle(data), affine)
        data = np.abs(data)
    write_image(Path(f"{stem}.nii.gz"), data, affine)
    write_json(Path(f"{stem}.json"), keys)
