"""`seqsim.design`: the shortest legal sequence for a protocol."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seqsim.api.arguments import checked
from seqsim.api.design_facts import design_facts, ms_or_none, ticks_in_ms, volume_facts
from seqsim.api.design_steps import solve_and_check
from seqsim.api.measures import EchoMeasures
from seqsim.checks import Check
from seqsim.core.arrays import Floats
from seqsim.core.tensors import to_matrix
from seqsim.core.units import S_MM2, TICK
from seqsim.designer import explain
from seqsim.designer.encoding import Encoding
from seqsim.designer.excitation import Excitation
from seqsim.designer.frame import Frame
from seqsim.designer.readout import Readout
from seqsim.designer.repetition import Scan
from seqsim.designer.solve import Solution
from seqsim.formats.fwf_export import ExportedWaveform, exported_waveforms, fwf_text
from seqsim.formats.json_text import write_json
from seqsim.formats.output import output_files, output_folder
from seqsim.formats.overrides import Overrides
from seqsim.formats.protocol_file import LoadedProtocol, ProtocolSource, load_protocol
from seqsim.parts.trapezoids import Trapezoids
from seqsim.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from seqsim.api.viewer import Viewer
    from seqsim.api.waveforms import Waveforms

FILES = ("sequence.seq", "design.json", "diagram.png", "protocol.toml")
VIEWER_FILE = "viewer.html"
_MOST_IN_MENU = 12


def is_lone_file(output: Path) -> bool:
    """Tell whether a design is to be saved as one .seq file, and not as a folder."""
    return output.suffix.lower() == ".seq" and not output.is_dir()


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A sequence that `seqsim.design` has timed and checked. Directions and b-matrices are along x, y and z.

    Attributes
    ----------
    checks
        Each check of the sequence, with its `name`, its `status` ("passed", "warning", "failed" or "not
        checked"), a line of `detail`, and its `faults`.
    """

    checks: tuple[Check, ...]
    _source: LoadedProtocol
    _solution: Solution
    _scan: Scan
    _measures: tuple[EchoMeasures, ...]

    @property
    def protocol(self) -> dict[str, Any]:
        """The protocol as a new mapping with all defaults filled in, which `seqsim.design` takes again.

        None stands for a time that is left free, or for a key that is not set.
        """
        return self._source.portable().with_defaults()

    @property
    def timeline(self) -> Timeline:
        """The sequence in seqsim's own form, which may change between releases. Prefer `to_pypulseq`."""
        return self._scan.timeline

    @property
    def te_ms(self) -> float:
        """The echo time in ms. For a stimulated echo it leaves out the mixing time."""
        return ticks_in_ms(self._solution.timing.te)

    @property
    def tr_ms(self) -> float:
        """The repetition time in ms, from one excitation of a slice to the next. Triggers can lengthen it."""
        return ticks_in_ms(self._scan.tr)

    @property
    def small_delta_ms(self) -> float | None:
        """δ in ms: a lobe's plateau plus one ramp. None for an encoding that is no pair of trapezoids."""
        return ms_or_none(self._solution.timing.small_delta)

    @property
    def big_delta_ms(self) -> float | None:
        """Δ in ms, from the start of one lobe to that of the other. None where δ is None."""
        return ms_or_none(self._solution.timing.big_delta)

    @property
    def duration_s(self) -> float:
        """The scan time in s, with dummy scans and the gaps that a GE interpreter adds between segments.

        It leaves out the waits for triggers.
        """
        segments = self.timeline.per_block(
            lambda block: any(label.name == "TRID" for label in block.labels)
        ).sum()
        return round(
            self.timeline.duration + float(segments * self._source.scanner.profile.segment_gap * TICK), 9
        )

    @property
    def limited_by(self) -> str:
        """The limit that the lobes would break first at a shorter TE, such as "gradient amplitude"."""
        return explain.limited_by(self._solution)

    @property
    def b_nominal(self) -> Floats:
        """(volumes,) in s/mm²: the b that the protocol asks for."""
        return self._solution.protocol.diffusion.b / S_MM2

    @property
    def directions(self) -> Floats:
        """(volumes, 3): the unit vector that the protocol asks for, or zeros for an unweighted volume."""
        return self._solution.protocol.diffusion.directions.copy()

    @property
    def b_matrices(self) -> Floats:
        """(volumes, 3, 3) in s/mm²: the true b-matrices. In a line scan, those of the middle line."""
        total = self._solution.b_matrices.total
        return to_matrix(total[:, total.shape[1] // 2]) / S_MM2

    @property
    def volumes(self) -> list[dict[str, Any]]:
        """What each volume plays, as `design.json` lists it. In a line scan, that is the middle line.

        Returns
        -------
        list of dict
            `b_nominal`, `b_true` and the (3, 3) `b_matrix` in s/mm², with its terms, the `direction` and
            `gradient_mT_m`. Also the measures that `Inspection.echoes` has, from `b_delta` on, and the
            `b_delta_nominal` that the protocol asks for. `concomitant_loss` is the worst of all slices.
        """
        nominal = self._solution.nominal_b
        return [volume_facts(self, number, b) for number, b in enumerate(nominal)]

    @cached_property
    def seq(self) -> bytes:
        """The bytes of the signed Pulseq file."""
        from seqsim.formats.pulseq.write import seq_bytes

        return seq_bytes(self.timeline, self._source.scanner)

    def to_pypulseq(self) -> Any:
        """Return the whole scan as a new `pypulseq.Sequence`, whose `system` holds the scanner's limits."""
        from seqsim.formats.pulseq.write import to_pypulseq

        return to_pypulseq(self.timeline, self._source.scanner)

    @checked
    def waveforms(self, volume: int | None = None) -> "Waveforms":
        """Give the gradients, RF, k(t), b(t), moments and spectrum of one shot as arrays.

        The shot is for a slice at the origin, or bands around it, with the interleave that reads the centre
        of k-space.

        Parameters
        ----------
        volume
            Counted from 0. By default the one that `figure` shows.

        Returns
        -------
        Arrays over one time axis, which counts from the centre of the excitation.
        """
        from seqsim.api.waveforms import shot_waveforms
        from seqsim.pathways import find_echoes

        timeline = self._solution.volume_timeline(self._solution.chosen_volume(volume))
        return shot_waveforms(timeline, find_echoes(timeline))

    def to_dict(self) -> dict[str, Any]:
        """Return what `design.json` holds: the times, what limits them, the checks, and each volume's b.

        Vectors and matrices may be NumPy arrays.
        """
        return design_facts(self)

    @checked
    def figure(self, volume: int | None = None, *, measures: bool | None = None) -> "Figure":
        """Draw the timing diagram of one shot.

        Parameters
        ----------
        volume
            Counted from 0. By default the one that sets TE, of which the explanation speaks.
        measures
            Whether to draw the moments, the concomitant integral and the spectrum too. By default they are
            drawn unless the volume is unweighted or plays a plain pair of trapezoids.

        Returns
        -------
        A Matplotlib figure.
        """
        from seqsim.figures.measures import caption
        from seqsim.figures.shot import shot_figure

        volume = self._solution.chosen_volume(volume)
        own = self._measures[volume]
        if measures is None:
            paired = self._plays_trapezoids and len(self._solution.timing.lobes) == 2
            measures = bool(self.b_nominal[volume]) and not paired
        words = caption(own.to_dict()) if own.weighted or measures else ""
        return shot_figure(self._solution, volume, words, own.gradient if measures else None)

    @checked
    def viewer(self, volume: int | None = None) -> "Viewer":
        """Show one shot on a page that zooms and reads out values.

        Parameters
        ----------
        volume
            Counted from 0. By default the one that sets TE, and a menu offers one of each other b and shape
            of b-tensor, up to 12 in all.

        Returns
        -------
        A `Viewer`, which shows in a notebook, and whose `save` writes it as HTML.
        """
        from seqsim.api.viewer import Viewer
        from seqsim.viewer import designed_shot

        solution, kinds = self._solution, dict[tuple[float, ...], int]()
        every = np.linalg.eigvalsh(to_matrix(solution.nominal_b)) / S_MM2
        for number in (solution.chosen_volume(volume), *range(len(self.b_nominal) if volume is None else 0)):
            kinds.setdefault(tuple(every[number].round(1).tolist()), number)
        shots = [designed_shot(solution, number) for number in list(kinds.values())[:_MOST_IN_MENU]]
        return Viewer(shots, Path(self._source.name).name)

    @checked
    def save(self, folder: str | PathLike[str], *, viewer: bool = False, overwrite: bool = False) -> None:
        """Write `sequence.seq`, `design.json`, `diagram.png` and `protocol.toml`: all of them or none.

        Any waveform but the built-in trapezoids is also written as FWF text files, which `design.json` lists.

        Parameters
        ----------
        folder
            It is made if it is missing. A name that ends in .seq is written as the Pulseq file alone.
        viewer
            Whether to write `viewer.html` too, which takes about 5 MB. Beside a lone .seq file it takes
            that file's name.
        overwrite
            Also replace files that seqsim did not write, or that have been edited.
        """
        path, inputs = Path(folder), {"protocol": self._source.name}
        if is_lone_file(path):
            with output_files(path, overwrite) as staged:
                staged.write_bytes(self.seq)
                if viewer:
                    self.viewer()._write(staged.with_suffix(".html"))
            return
        with output_folder(path, "design", inputs, overwrite=overwrite) as stage:
            self._write(stage)
            if viewer:
                self.viewer()._write(stage / VIEWER_FILE)

    def _write(self, folder: Path) -> None:
        from seqsim.figures.style import save_figure

        seq, report, diagram, protocol = (folder / name for name in FILES)
        seq.write_bytes(self.seq)
        write_json(report, self.to_dict())
        save_figure(self.figure(), diagram)
        protocol.write_text(self._source.portable().toml(), encoding="utf-8")
        self._write_waveforms(folder)

    def _write_waveforms(self, folder: Path) -> None:
        for waveform in self._exported:
            for name, rows in waveform.files.items():
                (folder / name).write_text(fwf_text(rows), encoding="utf-8", newline="\n")

    @property
    def _plays_trapezoids(self) -> bool:
        return isinstance(self._solution.protocol.encoding, Trapezoids)

    @cached_property
    def _exported(self) -> list[ExportedWaveform]:
        return [] if self._plays_trapezoids else exported_waveforms(self._solution)

    @cached_property
    def _costs(self) -> tuple[explain.Cost, ...]:
        return explain.te_costs(self._solution, self._source.protocol)

    def __repr__(self) -> str:
        return (
            f"<Design of {self._source.name}: TE {self.te_ms:g} ms, TR {self.tr_ms:g} ms, "
            f"{self.duration_s:.4g} s>"
        )

    def _repr_png_(self) -> bytes:
        from seqsim.figures.style import png_bytes

        return png_bytes(self.figure())


@checked
def design(
    protocol: ProtocolSource,
    *,
    overrides: Overrides | None = None,
    force: bool = False,
    excitation: Excitation | None = None,
    encoding: Encoding | None = None,
    readout: Readout | None = None,
    frame: Frame | None = None,
) -> Design:
    """Find the shortest timing of a protocol, and check the sequence. Nothing is written.

    Parameters
    ----------
    protocol
        A built-in's name, a TOML file, or a mapping with the keys of such a file.
    overrides
        Keys that replace the protocol's, as in `{"diffusion.b_s_mm2": 2000}`. None restores a default.
    force
        If fixed times cannot keep the limits of the site (PNS, bands, B1 and duty cycle), design without
        those limits, and return the sequence with its failed checks.
    excitation, encoding, readout, frame
        Parts of your own, which replace those that the protocol's keys describe.

    Returns
    -------
    The `Design`, with its times, its b-matrices and its Pulseq file.

    Raises
    ------
    InfeasibleError
        If no timing meets the protocol. The message names the limit and the nearest value that works.
    """
    given = {"excitation": excitation, "encoding": encoding, "readout": readout, "frame": frame}
    parts = {role: part for role, part in given.items() if part is not None}
    return designed(load_protocol(protocol, overrides, parts), force)


def designed(source: LoadedProtocol, force: bool = False) -> Design:
    """Do the work of `design` on a protocol that is loaded already."""
    checks, solution, scan, measures = solve_and_check(source, force)
    return Design(checks, source, solution, scan, measures)
