"""`seqsim.recon`: diffusion images from raw data and the sequence that was played."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from nibabel.spatialimages import SpatialImage

from seqsim.api.arguments import checked
from seqsim.api.sequences import SequenceSource, load_seq_file
from seqsim.api.simulate import Simulation
from seqsim.api.tissue import stated_tissue
from seqsim.core.arrays import Array, Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.progress import working_on
from seqsim.core.units import S_MM2
from seqsim.figures.images import images_figure
from seqsim.figures.style import png_bytes
from seqsim.formats.bids import sidecar, write_images
from seqsim.formats.field_map import read_field_map
from seqsim.formats.finding import in_any_case, is_present
from seqsim.formats.output import checksum, output_folder
from seqsim.formats.pulseq.read import SeqFile, parse_seq, read_seq
from seqsim.formats.raw import Raw, read_raw, stored_seq
from seqsim.pathways import StatedTissue, find_echoes
from seqsim.reconstruction.calibration import as_calibration, whitening_for
from seqsim.reconstruction.line_reader import TAPER, RawScan
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.series import Series, reconstruct
from seqsim.reconstruction.sorting import ImageLayout, lay_out
from seqsim.timeline import Timeline

RawSource = str | PathLike[str] | Simulation

FILES = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "dwi.bmatrix", "dwi.json")
FILES_OF_SOME = (
    *("dwi.bdelta", "dwi_bmatrix.nii.gz", "g_factor.nii.gz"),
    *(f"reversed.{suffix}" for suffix in ("nii.gz", "json", "bval", "bvec")),
)
"""Written for some scans. Beside any images they would be taken for theirs, so the names are reserved."""


@dataclass(frozen=True, eq=False, repr=False)
class Images:
    """Reconstructed images with their b-matrices, as `seqsim.recon` returns them and `seqsim.fit` takes them.

    A volume with reversed phase-encoding blips is not among the members. `save` writes it to its own file.
    It may reverse the first axis of what it writes, so compare `data` with a file by their affines.
    """

    _series: Series
    _timeline: Timeline
    _inputs: dict[str, Any]
    _sequence: str = ""

    @property
    def data(self) -> Array:
        """The images.

        Returns
        -------
        ndarray
            (read, phase, slice, volumes) in units of proton density: float32 magnitudes, or complex64 if
            `recon` was given `complex=True`. For plain axial slices the axes are x, y and z.
        """
        series = self._series
        return series.data[..., ~series.reversed] if series.reversed.any() else series.data

    @property
    def affine(self) -> Floats:
        """The matrix from voxel indices to world coordinates.

        Returns
        -------
        ndarray
            (4, 4) in mm. The world is the patient's RAS if the raw data give an orientation, and else the
            gradient axes.
        """
        return self._series.affine

    @property
    def b_matrices_s_mm2(self) -> Floats:
        """The true b-matrix of each volume, which includes the imaging gradients.

        Returns
        -------
        ndarray
            (volumes, 6) in s/mm² and world axes, as xx, yy, zz, xy, xz, yz. In a line scan each line has its
            own, and the shape is (1, y, 1, volumes, 6). If slices differ, the third axis counts them.
        """
        return self._series.weighting.b[..., ~self._series.reversed, :] / S_MM2

    @property
    def g_factor(self) -> Floats | None:
        """By how much unfolding has raised the noise, beyond the square root of the acceleration.

        Returns
        -------
        ndarray or None
            (read, phase, slice). None unless Cartesian images were unfolded.
        """
        return self._series.g_factor

    @property
    def notes(self) -> list[str]:
        """What was inferred, corrected and skipped, as sentences. The sidecar has them too.

        Returns
        -------
        list of str
            Without the warnings, which were issued.
        """
        return [sentence for sentence, warned in self._series.log.entries.items() if not warned]

    def to_dict(self) -> dict[str, Any]:
        """Return the BIDS sidecar, as `dwi.json` holds it.

        Returns
        -------
        dict
            Keys such as `EchoTime`, `SliceTiming` and `TotalReadoutTime`. Times are in s and lengths in mm.
            Lists of numbers may be NumPy arrays.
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
    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the magnitude as `dwi.nii.gz`, with its b-values, b-vectors, b-matrices and sidecar.

        b-tensors that are not linear add `dwi.bdelta`, with a warning.
        Complex images add `dwi_phase.nii.gz`, in radians, and unfolded ones `g_factor.nii.gz`. The files
        have a negative determinant, so their first axis may oppose that of `data`.

        Parameters
        ----------
        folder
            It is made if needed. Either all files are written or none.
        overwrite
            Also replace files that seqsim did not write, or that have been edited.
        """
        with (
            output_folder(
                Path(folder), "recon", self._inputs, overwrite=overwrite, sequence=self._sequence
            ) as stage,
            working_on("Writing images"),
        ):
            write_images(stage, self._series, self._timeline)

    def __repr__(self) -> str:
        return f"<Images: {' × '.join(map(str, self.data.shape))}>"

    def _repr_png_(self) -> bytes:
        return png_bytes(self.figure())


@checked
def recon(
    raw: RawSource,
    *,
    seq: SequenceSource | None = None,
    taper: float = TAPER,
    complex: bool = False,
    calibration: RawSource | None = None,
    fieldmap: str | PathLike[str] | SpatialImage | Array | None = None,
    ghost_correction: bool = True,
    conjugate: bool | None = None,
    measurement: int | None = None,
    md_mm2_s: float | None = None,
    t1_ms: float | None = None,
    t2_ms: float | None = None,
) -> Images:
    """Reconstruct a 2D scan: EPI, other Cartesian lines, spirals, spokes, or a line scan. Nothing is written.

    Parameters
    ----------
    raw
        An ISMRMRD file, a Siemens `.dat` file, or a `Simulation`.
    seq
        What was played, in any form that `inspect` takes. By default the file in `raw`, or the one beside it.
    taper
        The outer share of k-space that a Tukey window tapers against ringing. 0 is no window.
    complex
        Make `Images.data` complex. The magnitude is the same as without. The phase is the signal's at the
        centre of k-space: 0 right after a pulse of phase 0, and −2π f t after a time t at an offset of f.
        With several coils it includes the first coil's own phase, which is the same in every volume.
        All shots take the phase of the image's first. Averages give the phase of their complex sum, but still
        the mean of their magnitudes. Partial Fourier blurs the phase along y.
    calibration
        A second scan. Without phase encoding it measures the Nyquist ghost, and fully sampled it gives the
        coil sensitivities. Its sequence is the one in it, the `.seq` of its name, or else that of `raw`.
    fieldmap
        Off-resonance in Hz, against distortion and blurring: a NIfTI file or image in the images' world
        coordinates, or an array (read, phase, slice). A file's sidecar may give other `Units`.
    ghost_correction
        False leaves the Nyquist ghost in the images.
    conjugate
        Whether the file's samples are the conjugate of seqsim's. By default its vendor decides.
    measurement
        Which one of a file with several, counted from 1. By default the last that fits the sequence.
    md_mm2_s, t1_ms, t2_ms
        The tissue for which the effective b of a sum of pathways holds, as for `inspect`.

    Returns
    -------
    Images
        Its `data` is (read, phase, slice, volumes), and its `notes` say what was inferred and corrected.
    """
    if not 0 <= taper <= 1:
        raise InputError(f"--taper must lie from 0 to 1, not {taper:g}.")
    file = raw._file if isinstance(raw, Simulation) else _sequence_of(Path(raw), seq)
    layout = _layout_of(raw, file, stated_tissue(md_mm2_s, t1_ms, t2_ms, "recon"))
    samples = _samples_of(raw, file, conjugate, measurement)
    log, read = Log(dict.fromkeys(samples.notes, False)), samples.signal.read
    whitening = whitening_for(file.timeline, layout, read, samples.noise, log)
    scan = RawScan(layout, read, taper, whitening, ghost_correction=ghost_correction)
    orientation = np.eye(4) if samples.orientation is None else samples.orientation
    if calibration is not None:
        with working_on("Reading the calibration scan"):
            scan = replace(scan, calibration=_calibration(calibration, file, scan, samples, conjugate))
    if fieldmap is not None:
        source = Path(fieldmap) if isinstance(fieldmap, str | PathLike) else fieldmap
        with working_on("Reading the field map"):
            field = read_field_map(source, layout.grid, orientation @ layout.grid.affine, log)
        scan = replace(scan, field=field)
    series = reconstruct(file.timeline, scan, log, complex)
    for sentence, warned in log.entries.items():
        if warned:
            warn(sentence)
    inputs = {"raw": _name(raw), "seq": file.name, "taper": taper}
    given = {
        "calibration": calibration,
        "fieldmap": fieldmap,
        "conjugate": conjugate,
        "measurement": measurement,
    }
    inputs |= {
        key: value if isinstance(value, int) else _name(value)
        for key, value in given.items()
        if value is not None
    }
    inputs |= {"complex": True} if complex else {}
    inputs |= {} if ghost_correction else {"ghost_correction": False}
    oriented = series if samples.orientation is None else series.oriented(orientation)
    return Images(oriented, file.timeline, inputs, checksum(file.data))


def _name(source: object) -> str:
    return str(source) if isinstance(source, str | PathLike) else type(source).__name__.lower()


def _layout_of(raw: RawSource, file: SeqFile, tissue: StatedTissue) -> ImageLayout:
    try:
        if isinstance(raw, Simulation) and tissue == StatedTissue():
            found = raw._layout
        else:
            with working_on("Sorting the echoes into images"):
                found = lay_out(file.timeline, find_echoes(file.timeline, tissue=tissue))
        if not isinstance(found, ImageLayout):
            raise found
    except NotAnImageError as error:
        raise InputError(f"{file.name} cannot be reconstructed. {error}") from None
    return found


def _samples_of(raw: RawSource, file: SeqFile, conjugate: bool | None, measurement: int | None) -> Raw:
    if not isinstance(raw, Simulation):
        with working_on("Reading the raw data"):
            return read_raw(
                Path(raw), file.timeline, conjugate=conjugate, measurement=measurement, seq=file.data
            )
    if conjugate or measurement not in (None, 1):
        raise InputError(
            "conjugate and measurement are for files. A Simulation is one scan in seqsim's sign."
        )
    return Raw(raw._signal, None, None, "seqsim", ())


def _calibration(
    source: RawSource, main: SeqFile, scan: RawScan, samples: Raw, conjugate: bool | None
) -> RawScan:
    """A second scan, sorted onto the grid of the first."""
    file = source._file if isinstance(source, Simulation) else _own_sequence(Path(source)) or main
    own = _samples_of(source, file, None if isinstance(source, Simulation) else conjugate, None)
    place = f"The calibration scan {_name(source)}"
    if own.signal.coils != samples.signal.coils:
        raise InputError(f"{place} has {own.signal.coils} coils, and the scan has {samples.signal.coils}.")
    turns = [raw.orientation for raw in (own, samples) if raw.orientation is not None]
    if len(turns) == 2 and not np.allclose(turns[0], turns[1], atol=0.01):
        raise InputError(f"{place} has another position or orientation than the scan.")
    try:
        same = file.data == main.data
        layout = scan.layout if same else lay_out(file.timeline, find_echoes(file.timeline), scan.layout.grid)
        if layout.images and layout.kind != scan.layout.kind:
            raise NotAnImageError(f"It is {layout.kind}, and the scan is {scan.layout.kind}.")
        return as_calibration(replace(scan, layout=layout, read=own.signal.read))
    except NotAnImageError as error:
        raise InputError(f"{place} cannot be used. {error}") from None


def _own_sequence(raw: Path) -> SeqFile | None:
    """The sequence that is stored in the raw data, else the one of the same name."""
    if (stored := stored_seq(raw)) is not None:
        return parse_seq(stored, f"the sequence in {raw}")
    beside = in_any_case(raw.with_suffix(".seq"))
    return read_seq(beside) if is_present(beside) else None


@working_on("Reading the sequence")
def _sequence_of(raw: Path, given: SequenceSource | None) -> SeqFile:
    """The sequence that was given, else the raw data's own, else `sequence.seq` beside it."""
    if given is not None:
        stored_seq(raw)  # a missing or foreign file is named before the sequence is read
        return load_seq_file(given)
    if own := _own_sequence(raw):
        return own
    if is_present(raw.with_name("sequence.seq")):
        return read_seq(raw.with_name("sequence.seq"))
    raise InputError(
        f"{raw} does not hold its sequence, and none lies beside it. Name the .seq file with --seq."
    )
