"""`seqsim.design`: the shortest legal sequence for a protocol."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seqsim.api.arguments import checked
from seqsim.api.findings import cautions, check_dicts, failures
from seqsim.api.measures import EchoMeasures, lost_signal, measure_volumes
from seqsim.checks import Check, as_warning, check_sequence
from seqsim.checks.any_angle import any_angle_check
from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError, warn
from seqsim.core.tensors import MULTIPLICITY, to_matrix, trace
from seqsim.core.units import GAMMA_BAR, MM, MS, MT_M, S_MM2, TICK
from seqsim.designer import explain, slice_profile
from seqsim.designer.advice import advise
from seqsim.designer.any_angle import with_lower_pns
from seqsim.designer.compromise import Compromise, compromise
from seqsim.designer.echo_check import check_echoes, with_proved_crushers
from seqsim.designer.encoding import Encoding
from seqsim.designer.excitation import Excitation
from seqsim.designer.frame import Frame
from seqsim.designer.inner_volume import inner_volume
from seqsim.designer.protocol import USUAL_SLR, Protocol
from seqsim.designer.readout import Readout
from seqsim.designer.repetition import Scan, solve_scan
from seqsim.designer.scan import shot_length, shots_per_tr, triggers
from seqsim.designer.solve import Solution, solve_shot
from seqsim.estimator.shapes import b_delta
from seqsim.formats.fwf_export import ExportedWaveform, exported_waveforms, fwf_text
from seqsim.formats.json_text import write_json
from seqsim.formats.output import output_files, output_folder
from seqsim.formats.overrides import Overrides
from seqsim.formats.protocol_file import LoadedProtocol, ProtocolSource, load_protocol
from seqsim.hardware.scanner import Scanner
from seqsim.parts.trapezoids import Trapezoids
from seqsim.schemes import gives_trace, tensor_fault
from seqsim.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from seqsim.api.viewer import Viewer
    from seqsim.api.waveforms import Waveforms

_CHECK_OF = {"pns": "nerve stimulation", "max_b1": "peak B1"}
_ANY_ANGLE_ROUNDS = 6
_TRACE = np.array([1.0, 1, 1, 0, 0, 0])
FILES = ("sequence.seq", "design.json", "diagram.png", "protocol.toml")
VIEWER_FILE = "viewer.html"
_MOST_IN_MENU = 12


def is_lone_file(output: Path) -> bool:
    """Tell whether a design is to be saved as one .seq file, and not as a folder."""
    return output.suffix.lower() == ".seq" and not output.is_dir()


def _ms(ticks: float) -> float:
    return round(ticks * TICK / MS, 6)


def _ms_or_none(ticks: int | None) -> float | None:
    return None if ticks is None else _ms(ticks)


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
        return _ms(self._solution.timing.te)

    @property
    def tr_ms(self) -> float:
        """The repetition time in ms, from one excitation of a slice to the next. Triggers can lengthen it."""
        return _ms(self._scan.tr)

    @property
    def small_delta_ms(self) -> float | None:
        """δ in ms: a lobe's plateau plus one ramp. None for an encoding that is no pair of trapezoids."""
        return _ms_or_none(self._solution.timing.small_delta)

    @property
    def big_delta_ms(self) -> float | None:
        """Δ in ms, from the start of one lobe to that of the other. None where δ is None."""
        return _ms_or_none(self._solution.timing.big_delta)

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
        return [self._volume(number, b) for number, b in enumerate(nominal)]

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
        """Return what `design.json` holds: the times, what limits them, the checks, and each volume's b."""
        solution, protocol = self._solution, self._solution.protocol
        timing, intervals = solution.timing, solution.shot.preparation.intervals
        closed_form = solution.search.closed_form_te
        return {
            "kind": protocol.readout.name,
            "preparation": protocol.excitation.name,
            "waveform": protocol.encoding.name,
            "te_ms": self.te_ms,
            "tr_ms": self.tr_ms,
            "small_delta_ms": self.small_delta_ms,
            "big_delta_ms": self.big_delta_ms,
            "ramp_ms": _ms_or_none(timing.ramp),
            "mixing_ms": _ms(timing.pulses.mixing),
            "shot_ms": _ms(shot_length(solution.shot, timing)),
            "duration_s": self.duration_s,
            "dummy_scans": self._scan.dummy_scans.number,
            "limited_by": self.limited_by,
            "tr_limited_by": self._scan.tr_limited_by,
            "explanation": explain.explanation(solution, self._costs),
            "te_costs": [cost._asdict() for cost in self._costs],
            "timing_case": intervals.case,
            "intervals_ms": {name: time / MS for name, time in intervals._asdict().items()},
            "te_closed_form_ms": closed_form and closed_form / MS,
            "slice": self._slice(),
            "orientation": self._orientation(),
            **self._inner_volume(),
            **self._trigger(),
            "rf": self._rf(),
            "readout": dict(solution.shot.readout.facts),
            "waveform_files": [deepcopy(waveform.facts) for waveform in self._exported],
            "checks": check_dicts(self.checks),
            "volumes": self.volumes,
        }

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

    def _slice(self) -> dict[str, float]:
        solution, tr = self._solution, self._scan.tr
        profile, others = slice_profile.slice_profile(solution), slice_profile.other_slices(solution, tr)
        geometry = solution.protocol.geometry
        bands = {"bands": geometry.bands, "band_distance_mm": geometry.band_distance / MM}
        return {
            **(bands if geometry.bands > 1 else {}),
            "thickness_mm": profile.thickness / MM,
            "width_mm": profile.width / MM,
            "signal": profile.signal,
            "crosstalk": profile.crosstalk(others, tr * TICK, solution.protocol.target.t1),
        }

    def _orientation(self) -> dict[str, Any]:
        protocol = self._solution.protocol
        read, phase, normal = protocol.frame._axes.T
        return {
            "read": read,
            "phase": protocol.geometry.phase_sign * phase + 0.0,
            "normal": normal,
            "any_angle": protocol.geometry.any_angle,
        }

    def _inner_volume(self) -> dict[str, dict[str, float]]:
        if not self._solution.protocol.geometry.inner_volume:
            return {}
        signal, width, folded = inner_volume(self._solution, self._scan.tr)
        return {"inner_volume": {"signal": signal, "flat_width_mm": width / MM, "folded": folded}}

    def _trigger(self) -> dict[str, dict[str, Any]]:
        solution, tr = self._solution, self._scan.tr
        if not (plan := triggers(solution.shot, solution.timing, tr)).per_tr:
            return {}
        starts = plan.starts(shots_per_tr(solution.protocol), tr)
        return {
            "trigger": {
                "signal": solution.protocol.timing.trigger,
                "channel": plan.blocks[0].triggers[0].name,
                "delay_ms": _ms(plan.delay),
                "shots_per_trigger": plan.shots,
                "triggers_per_tr": plan.per_tr,
                "triggers": int(self.timeline.per_block(lambda block: len(block.triggers)).sum()),
                "interval_ms": _ms(float(starts[plan.shots])),
            }
        }

    def _rf(self) -> dict[str, float]:
        energy, events = slice_profile.rf_energy(self._solution), self._solution.volume_timeline(0).rf_events
        scan = self.timeline.per_block(lambda b: b.rf.amplitude**2 * b.rf.shape.energy if b.rf else 0, float)
        return {
            "peak_b1_uT": max(abs(rf.amplitude) * rf.shape.peak for rf in events) / GAMMA_BAR * 1e6,
            "energy_per_shot_uT2_ms": energy * 1e12 / MS,
            "energy_per_shot_in_1_ms_180s": energy / slice_profile.REFERENCE_ENERGY,
            "b1_rms_uT": float(scan.sum() / self.duration_s) ** 0.5 / GAMMA_BAR * 1e6,
        }

    def _volume(self, number: int, nominal: Floats) -> dict[str, Any]:
        terms, protocol = self._solution.b_matrices, self._solution.protocol
        lines = terms.total[number] / S_MM2
        middle = len(lines) // 2
        volume = {
            "b_nominal": float(self.b_nominal[number]),
            "b_true": float(trace(lines[middle])),
            "direction": protocol.diffusion.directions[number],
            "gradient_mT_m": self._solution.gradient(number) / GAMMA_BAR / MT_M,
            "b_matrix": to_matrix(lines[middle]),
            **{
                f"b_matrix_{name}": to_matrix(part[number, middle]) / S_MM2
                for name, part in terms._asdict().items()
            },
            "b_delta_nominal": float(b_delta(nominal)) if nominal.any() else None,
            **self._measures[number].to_dict(),
        }
        if len(lines) > 1 or protocol.readout._scans_lines:
            volume["line_b_matrices"] = to_matrix(lines)
        if protocol.diffusion.reversed_b0:
            volume["reversed"] = protocol.diffusion.is_reversed(number)
        return volume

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
    source.warn_of_unused_keys()
    wanted, solved = source.protocol, partial(_solved, scanner=source.scanner)
    try:
        found = compromise(wanted, solved)
    except InfeasibleError as error:
        if not force:
            raise InfeasibleError(f"{source.name}: {error}") from None
        found = compromise(_without_site_limits(wanted), solved)
    solution, scan = found.result
    if fault := _tensor_fault(solution):
        warn(f"{source.name}: {fault}")
    advise(solution, scan)
    _ = solution.b_matrices  # refuses an echo that is too faint to follow
    checks = check_sequence(scan.timeline, source.scanner)
    if wanted.geometry.any_angle:
        checks += (any_angle_check(scan.timeline, source.scanner),)
    if found.obstacle:
        checks = _with_concessions(checks, found, source.name)
    if not force and (faults := failures(checks)):
        raise InfeasibleError(
            "\n".join([f"{source.name}: the sequence fails its checks. --force writes it anyway.", *faults])
        )
    for caution in cautions(checks):
        warn(f"{source.name}: {caution}")
    if (echoes := check_echoes(solution, scan.tr)).status == "warning":
        warn(echoes.detail)
    measures = measure_volumes(solution, scan.timeline)
    if loss := lost_signal(dict(enumerate(measures)), "volume"):
        warn(f"{source.name}: {loss}")
    return Design((*checks, echoes), source, solution, scan, tuple(measures))


def _tensor_fault(solution: Solution) -> str | None:
    """Say why the volumes give neither a tensor nor its trace, if that is so."""
    diffusion = solution.protocol.diffusion
    if not (weighted := diffusion.b > 0).any():
        return None
    if solution.timing.channels == 1:
        fault = not gives_trace(diffusion.directions[weighted]) and tensor_fault(diffusion.directions)
        return f"these directions cannot give a tensor: {fault}." if fault else None
    rows = (solution.nominal_b[weighted] / diffusion.b[weighted, None] * MULTIPLICITY).T
    weights, _, rank, _ = np.linalg.lstsq(rows, _TRACE, rcond=1e-3)
    if np.allclose(rows @ weights, _TRACE, atol=0.02):
        return None
    return (
        f"these b-tensors cannot give a tensor or its trace: they fix only {rank} of its 6 components. "
        "Use more directions."
    )


def _solved(protocol: Protocol, scanner: Scanner) -> tuple[Solution, Scan]:
    """`scanner` is the true one. For any angle, the protocol's has the solver's model of PNS."""
    for _ in range(_ANY_ANGLE_ROUNDS):
        solution = with_proved_crushers(solve_shot(protocol))
        scan = solve_scan(solution)
        if (lower := with_lower_pns(protocol, scan.timeline, scanner)) is None:
            break
        protocol = lower
    return solution, scan


def _with_concessions(
    checks: tuple[Check, ...], found: Compromise[tuple[Solution, Scan]], name: str
) -> tuple[Check, ...]:
    """Warn of what fixed times cost. The check of a preset's limit that had to go only warns."""
    solution, remedy = found.result[0], f"With all limits and the usual pulses, {found.obstacle}"
    if (pulses := solution.protocol.pulse_design) != USUAL_SLR:
        profile = slice_profile.slice_profile(solution)
        warn(
            f"{name}: the protocol leaves no room for the usual pulses, so it plays {pulses.words}. "
            f"The slice is {profile.width / MM:.3g} mm wide and gives {profile.signal:.0%} of the signal. "
            f"{remedy}"
        )
    dropped = [_CHECK_OF[limit] for limit in found.dropped]
    reason = f"the fixed times leave no room for the preset's limit. {remedy}"
    return tuple(as_warning(check, reason) if check.name in dropped else check for check in checks)


def _without_site_limits(protocol: Protocol) -> Protocol:
    unknown: dict[str, Any] = dict.fromkeys(("max_b1", "max_b1_rms", "max_grad_rms", "pns"))
    return replace(
        protocol, scanner=replace(protocol.scanner, acoustic_bands=(), forbidden_spacings=(), **unknown)
    )
