"""`seqsim.recon`: diffusion images from raw data and the sequence that was played."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from seqsim.api.arguments import checked
from seqsim.api.sequences import SequenceSource, load_seq_file
from seqsim.api.simulate import Simulation
from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError
from seqsim.core.units import S_MM2
from seqsim.figures.images import images_figure
from seqsim.figures.style import png_bytes
from seqsim.formats.bids import sidecar, write_images
from seqsim.formats.folder import output_folder
from seqsim.formats.pulseq.read import SeqFile, parse_seq, read_seq
from seqsim.formats.raw import read_raw, stored_seq
from seqsim.pathways import find_echoes
from seqsim.reconstruction.layout import ImageLayout, NotAnImageError, lay_out
from seqsim.reconstruction.series import TAPER, Series, reconstruct
from seqsim.timeline import Timeline

FILES = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "dwi.bmatrix", "dwi.json")


@dataclass(frozen=True, eq=False, repr=False)
class Images:
    """Reconstructed images with their b-matrices, as `seqsim.recon` returns them and `seqsim.fit` takes them.

    A volume with reversed phase-encoding blips is not among the members. `save` writes it to its own file.
    """

    _series: Series
    _timeline: Timeline
    _inputs: dict[str, Any]

    @property
    def data(self) -> Array:
        """The images.

        Returns
        -------
        ndarray
            (x, y, z, volumes) in units of proton density: float32 magnitudes, or complex64 if `recon` was
            given `complex=True`.
        """
        series = self._series
        return series.data[..., ~series.reversed] if series.reversed.any() else series.data

    @property
    def affine(self) -> Floats:
        """The matrix from voxel indices to world coordinates.

        Returns
        -------
        ndarray
            (4, 4) in mm.
        """
        return self._series.layout.grid.affine

    @property
    def b_matrices_s_mm2(self) -> Floats:
        """The true b-matrix of each volume, which includes the imaging gradients.

        Returns
        -------
        ndarray
            (volumes, 6) in s/mm² and world axes, as xx, yy, zz, xy, xz, yz. In a line scan each line has its
            own, and the shape is (1, y, 1, volumes, 6).
        """
        return self._series.b[..., ~self._series.reversed, :] / S_MM2

    def to_dict(self) -> dict[str, Any]:
        """Return the BIDS sidecar, as `dwi.json` holds it.

        Returns
        -------
        dict
            Keys such as `EchoTime`, `SliceTiming` and `TotalReadoutTime`. Times are in s and lengths in mm.
        """
        return sidecar(self._series, self._timeline)

    def figure(self) -> Figure:
        """Plot the magnitude of the middle slice, in the least weighted volume and some of the most weighted.

        Returns
        -------
        matplotlib.figure.Figure
        """
        series = self._series
        return images_figure(
            replace(series, data=np.abs(series.data)) if np.iscomplexobj(series.data) else series
        )

    @checked
    def save(self, folder: str | PathLike[str]) -> None:
        """Write the magnitude as `dwi.nii.gz`, with its b-values, b-vectors, b-matrices and sidecar.

        Complex images add `dwi_phase.nii.gz`, in radians.

        Parameters
        ----------
        folder
            It is made if needed. Either all files are written or none, and a file that seqsim did not write
            is never replaced.
        """
        with output_folder(Path(folder), "recon", self._inputs) as stage:
            write_images(stage, self._series, self._timeline)

    def __repr__(self) -> str:
        return f"<Images: {' × '.join(map(str, self.data.shape))}>"

    def _repr_png_(self) -> bytes:
        return png_bytes(self.figure())


@checked
def recon(
    raw: str | PathLike[str] | Simulation,
    *,
    seq: SequenceSource | None = None,
    taper: float = TAPER,
    complex: bool = False,
) -> Images:
    """Reconstruct 2D EPI, other Cartesian scans, or a line scan. Nothing is written.

    Parameters
    ----------
    raw
        An ISMRMRD file with any number of coils, or a `Simulation`.
    seq
        What was played, in any form that `inspect` takes. By default the file in `raw`, or the one beside it.
    taper
        The outer share of k-space that a Tukey window tapers against ringing. 0 is no window.
    complex
        Make `Images.data` complex. The magnitude is the same as without. The phase is the signal's at the
        centre of k-space: 0 right after a pulse of phase 0, and −2π f t after a time t at an offset of f.
        With several coils it includes the first coil's own phase, which is the same in every volume.
        Shots with navigators take the phase of the image's first shot. Averages give the phase of their
        complex sum, but still the mean of their magnitudes. Partial Fourier blurs the phase along y.

    Returns
    -------
    Images
        Its `data` is (x, y, z, volumes).
    """
    if not 0 <= taper <= 1:
        raise InputError(f"--taper must lie from 0 to 1, not {taper:g}.")
    file = raw._file if isinstance(raw, Simulation) else _sequence_of(Path(raw), seq)
    try:
        layout = (
            raw._layout if isinstance(raw, Simulation) else lay_out(file.timeline, find_echoes(file.timeline))
        )
        if not isinstance(layout, ImageLayout):
            raise layout
    except NotAnImageError as error:
        raise InputError(f"{file.name} cannot be reconstructed. {error}") from None
    signal = (
        raw._signal
        if isinstance(raw, Simulation)
        else read_raw(Path(raw), file.timeline, seq=file.data).signal
    )
    inputs = {
        "raw": "simulation" if isinstance(raw, Simulation) else str(raw),
        "seq": file.name,
        "taper": taper,
    }
    if complex:
        inputs["complex"] = True
    return Images(reconstruct(file.timeline, layout, signal.read, taper, complex), file.timeline, inputs)


def _sequence_of(raw: Path, given: SequenceSource | None) -> SeqFile:
    """The sequence that was given, else the one stored in the raw data, else the one beside it."""
    stored = stored_seq(raw)
    if given is not None:
        return load_seq_file(given)
    if stored is not None:
        return parse_seq(stored, f"the sequence in {raw}")
    for beside in (raw.with_suffix(".seq"), raw.with_name("sequence.seq")):
        if beside.is_file():
            return read_seq(beside)
    raise InputError(
        f"{raw} does not hold its sequence, and none lies beside it. Name the .seq file with --seq."
    )
