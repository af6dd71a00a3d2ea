"""`seqsim.inspect`: what any Pulseq file really plays."""

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seqsim.api.arguments import checked
from seqsim.api.findings import cautions, check_dicts
from seqsim.api.inspect_facts import echo_facts, trigger_facts
from seqsim.api.inspect_warnings import carried_over, unwanted_pathways
from seqsim.api.measures import WEIGHTED, SequenceMeasures, lost_signal
from seqsim.api.sequences import SequenceSource, load_sequence
from seqsim.api.tissue import stated_tissue
from seqsim.api.waveforms import Waveforms, echo_waveforms
from seqsim.checks import Check, check_sequence
from seqsim.checks.any_angle import any_angle_check
from seqsim.core.errors import InputError, suggest, warn
from seqsim.core.tensors import trace
from seqsim.core.units import MM2_S, MS, S_MM2, TICK
from seqsim.formats.output import output_files, require_replaceable
from seqsim.formats.overrides import Overrides
from seqsim.formats.protocol_file import ProtocolSource
from seqsim.formats.pulseq.read import SeqFile
from seqsim.formats.pulseq.uses import with_rf_uses
from seqsim.hardware.scanner import Scanner
from seqsim.pathways import Echo, StatedTissue, find_echoes, no_single_b
from seqsim.timeline import Timeline

if TYPE_CHECKING:
    import pypulseq
    from matplotlib.figure import Figure

    from seqsim.api.viewer import Viewer

_MOST_DRAWN = 50_000  # blocks


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What a sequence plays: its echoes, their pathways and true b-matrices, and the result of its checks.

    `seqsim.inspect` makes it. It can be pickled.

    Attributes
    ----------
    checks
        One for each limit or rule, with its `name`, its `status` ("passed", "warning", "failed" or "not
        checked"), a `detail` in words, and its `faults`.
    """

    checks: tuple[Check, ...]
    _file: SeqFile
    _found: list[Echo]
    _scanner: Scanner | None = None
    _tissue: StatedTissue = field(default_factory=StatedTissue)

    @property
    def echoes(self) -> list[dict[str, Any]]:
        """The imaging echoes in the order played, without navigators, as `inspect --json` lists them.

        Returns
        -------
        list of dict
            Of each echo's main pathway: `excitation_s` and `echo_s` from the start of the sequence, `te_ms`
            between them, `stored_ms` spent along z, and `b_true` and the (3, 3) `b_matrix` in s/mm². Also
            the `block` of its first ADC event (counted from 1), the number of `adc_events`, and its
            `pathways`: the main one, and then the others by strength. Where many pathways add up,
            `effective` is true, and `b_true` and `b_matrix` are the effective ones of their sum in the stated
            tissue. `b_varied` then gives that b with the tissue's `md`, `t1` or `t2` halved and doubled.

            The measures of its encoding are `b_delta`, the vectors `m1_mT_ms2_per_m` and `m2_mT_ms3_per_m`,
            `maxwell_index_mT2_ms_per_m2` before the readout and `maxwell_index_at_echo_mT2_ms_per_m2`, the
            shares of signal `concomitant_loss` and `concomitant_loss_at_60_mm` (None without a thin slice),
            `spectrum_peak_Hz`, `spectrum_centroid_Hz` and the effective `diffusion_time_ms`. The last three
            and `b_delta` are None below a b of 1 s/mm².
        """
        return [
            echo_facts(self._file.timeline, echo, self._measures.of(echo).to_dict()) for echo in self._imaging
        ]

    @cached_property
    def seq(self) -> bytes:
        """The sequence as seqsim writes it again: a signed Pulseq file with the same waveforms and labels.

        No event is moved, and the file keeps its rasters. Rotations are applied to the gradients, and
        untagged RF pulses are tagged as excitation or refocusing where the echoes show which they are.
        Triggers are kept. Soft delays and unknown extensions are left out, and offsets in ppm become Hz,
        with a warning.

        Returns
        -------
        bytes
            The file, in format 1.4.1 if it was read in that, and else in 1.5.0.
        """
        from seqsim.formats.pulseq.write import seq_bytes

        return seq_bytes(self._exported(), self._scanner)

    def to_pypulseq(self) -> "pypulseq.Sequence":
        """Convert the sequence to a PyPulseq object that can be plotted, edited, extended and written.

        It holds what `seq` holds, also for files that PyPulseq cannot read, with two exceptions. Oversampled
        gradients become extended trapezoids with a corner at every half raster step, so use `seq` for a
        file that keeps them oversampled. Labels that PyPulseq does not know are left out, with a warning.

        Returns
        -------
        pypulseq.Sequence
            A new object. Its `system` is the scanner. If there is none, it has the file's rasters and field
            strength, no dead times, and PyPulseq's default gradient limits.
        """
        from seqsim.formats.pulseq.write import to_pypulseq

        return to_pypulseq(self._exported(), self._scanner)

    @checked
    def waveforms(self, echo: int | None = None) -> Waveforms:
        """Sample the gradients, RF, k(t), b(t), moments and spectrum of the shot that forms one echo.

        Parameters
        ----------
        echo
            An index into `echoes`. By default the first with the highest b, among those with an unwanted
            pathway if there are any.

        Returns
        -------
        Waveforms
            From the block of the excitation to the end of the echo's readout, with time 0 at the centre of
            the excitation. k and b follow the echo's main pathway. `adc` marks the samples of this echo and
            of the shot's navigators, and not those of earlier echoes in a train.
        """
        navigators = [found for found in self._found if found.navigator]
        return echo_waveforms(self._file.timeline, self._chosen(echo), navigators)

    def to_dict(self) -> dict[str, Any]:
        """Return everything that was found, as `inspect --json` prints it.

        Returns
        -------
        dict
            The file's `version`, `signature`, `duration_s` and `definitions`; the numbers of `blocks`,
            `pulses` and ADC `samples`; the `triggers` of each channel; the `tissue` for which an effective
            b holds; and `warnings`, `checks`, `echoes` and `navigators`.
        """
        timeline = self._file.timeline
        return {
            "version": timeline.version,
            "signature": self._file.signature,
            "duration_s": timeline.duration,
            "blocks": len(timeline.order),
            "pulses": len(timeline.pulse_positions),
            "samples": int(timeline.adcs.offsets[-1]),
            "triggers": trigger_facts(timeline),
            "definitions": dict(timeline.definitions),
            "tissue": {
                "md_mm2_s": float(f"{self._tissue.diffusivity / MM2_S:.12g}"),
                "t1_ms": round(self._tissue.t1 / MS, 9),
                "t2_ms": round(self._tissue.t2 / MS, 9),
            },
            "warnings": self._warnings(),
            "checks": check_dicts(self.checks),
            "echoes": self.echoes,
            "navigators": [
                echo_facts(self._file.timeline, echo, {}) for echo in self._found if echo.navigator
            ],
        }

    @checked
    def figure(
        self,
        window_ms: tuple[float, float] | None = None,
        *,
        echo: int | None = None,
        measures: bool | None = None,
    ) -> "Figure":
        """Draw the timing diagram of one echo, or of a window of time.

        Parameters
        ----------
        window_ms
            Start and end, in ms from the start of the sequence. It takes the place of `echo`.
        echo
            An index into `echoes`. By default the first with the highest b, among those with an unwanted
            pathway if there are any.
        measures
            Whether to draw the echo's moments, concomitant integral and spectrum too. By default they are
            drawn unless it is unweighted or has a plain pair of trapezoids. A window has none.

        Returns
        -------
        matplotlib.figure.Figure
            RF, gradients and ADC against time.
        """
        from seqsim.figures.diagram import diagram_figure
        from seqsim.figures.marks import echo_marks
        from seqsim.figures.measures import caption, measures_figure

        timeline, title = self._file.timeline, Path(self._file.name).name
        if window_ms is not None or not self._imaging:
            return diagram_figure(timeline, self._checked(window_ms), title=title)
        chosen = self._chosen(echo)
        main = chosen.main
        marks = echo_marks(timeline, chosen)
        title += f": {'effective' if chosen.effective else 'true'} b {trace(chosen.b) / S_MM2:.5g} s/mm²"
        own, window = self._measures.of(chosen), self._around(chosen)
        title += caption(own.to_dict()) if own.weighted or measures else ""
        if measures or (measures is None and not own.is_plain):
            return measures_figure(timeline, window, marks, main.excitation, title, own.gradient)
        return diagram_figure(timeline, window, marks, main.excitation, title)

    @checked
    def viewer(self, echo: int | None = None, *, window_ms: tuple[float, float] | None = None) -> "Viewer":
        """Show the shot of one echo, or a window of time, on a page that zooms and reads out values.

        Parameters
        ----------
        echo
            An index into `echoes`. By default the first with the highest b, among those with an unwanted
            pathway if there are any.
        window_ms
            Start and end, in ms from the start of the sequence. The echo is then one within it.

        Returns
        -------
        Viewer
            It shows in a notebook, and its `save` writes it as HTML.
        """
        from seqsim.api.viewer import Viewer
        from seqsim.viewer import ShownTissue, inspected_shot
        from seqsim.viewer.shots import LONGEST

        name, window = Path(self._file.name).name, self._checked(window_ms) if window_ms else None
        if not (window or self._imaging):
            window = 0.0, min(self._checked(None)[1], LONGEST)
        title, chosen = name, None
        if echo is not None or self._within(window):
            chosen = self._chosen(echo, window)
            title += f", echo {self._imaging.index(chosen)}: {'effective' if chosen.effective else 'true'} "
            title += f"b {trace(chosen.b) / S_MM2:.5g} s/mm²"
        tissue = ShownTissue(self._tissue.t1, self._tissue.t2, (self._tissue.diffusivity,) * 3)
        timeline = self._file.timeline
        return Viewer(
            [inspected_shot(timeline, self._found, chosen, window, self._scanner, tissue, title)], name
        )

    @checked
    def pathway_figure(
        self, echo: int | None = None, *, window_ms: tuple[float, float] | None = None
    ) -> "Figure":
        """Draw the coherence pathways that reach the readout of one echo. Long idle times are left out.

        Parameters
        ----------
        echo
            An index into `echoes`. By default the first with the highest b, among those with an unwanted
            pathway if there are any.
        window_ms
            Start and end, in ms from the start of the sequence. The echo is then one within it.

        Returns
        -------
        matplotlib.figure.Figure
            The pathways against time, by default from their excitation to the readout.
        """
        from seqsim.figures.pathways import pathway_figure

        window = self._checked(window_ms) if window_ms else None
        chosen = self._chosen(echo, window)
        title = f"{Path(self._file.name).name}, echo {self._imaging.index(chosen)}"
        return pathway_figure(self._file.timeline, chosen, window, title)

    @checked
    def save_figure(
        self,
        path: str | PathLike[str],
        kind: str = "diagram",
        *,
        window_ms: tuple[float, float] | None = None,
        echo: int | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write a figure to a file.

        Parameters
        ----------
        path
            Its suffix sets the format: PNG, SVG or PDF, or GIF for an animation. A diagram in HTML is
            the `viewer`.
        kind
            "diagram" for `figure`, "pathways" for `pathway_figure`, or "animation" for moving spins.
        window_ms
            Start and end, in ms from the start of the sequence. In a still diagram or an animation it
            takes the place of `echo`.
        echo
            An index into `echoes`. By default the first with the highest b, among those with an unwanted
            pathway if there are any.
        overwrite
            Replace any file of that name. Without it, only a figure that seqsim drew and nobody has edited is
            replaced.
        """
        from seqsim.api.viewer import SUFFIXES

        require_figure(Path(path), kind, overwrite)
        if Path(path).suffix.lower() in SUFFIXES:
            return self.viewer(echo, window_ms=window_ms).save(path, overwrite=overwrite)

        from seqsim.figures.style import save_figure

        with output_files(Path(path), overwrite) as staged:
            if kind == "animation":
                from seqsim.figures.spins import animate_spins

                window = self._checked(window_ms) if window_ms else self._around(self._chosen(echo))
                animate_spins(self._file.timeline, staged, window)
            else:
                save_figure(
                    self.figure(window_ms, echo=echo)
                    if kind == "diagram"
                    else self.pathway_figure(echo, window_ms=window_ms),
                    staged,
                )

    def _exported(self) -> Timeline:
        """The timeline to write, after a warning of what it lacks."""
        file = self._file
        if file.omitted:
            warn(f"{file.name} is written without {'; '.join(file.omitted)}.")
        return with_rf_uses(file.timeline, (echo.main for echo in self._found))

    @cached_property
    def _measures(self) -> SequenceMeasures:
        return SequenceMeasures(self._file.timeline, self._imaging)

    @cached_property
    def _lost_signal(self) -> str | None:
        weighted = ((n, echo) for n, echo in enumerate(self._imaging) if trace(echo.b) >= WEIGHTED)
        return lost_signal({n: self._measures.of(echo) for n, echo in weighted}, "echo")

    @property
    def _imaging(self) -> list[Echo]:
        return [echo for echo in self._found if not echo.navigator]

    def _chosen(self, number: int | None, window: tuple[float, float] | None = None) -> Echo:
        echoes = self._imaging
        if not 0 <= (number or 0) < len(echoes):
            raise InputError(
                f"{self._file.name} has {len(echoes)} echoes, so there is no echo {number or 0}."
            )
        if number is None and (within := self._within(window)):
            return max(
                within,
                key=lambda e: (any(p.unwanted for p in e.pathways), round(float(trace(e.b)) / S_MM2 / 100)),
            )
        if window is None:
            return echoes[number or 0]
        chosen = min(echoes, key=lambda e: abs(e.main.echo - window[0])) if number is None else echoes[number]
        start, stop = min(pathway.excitation for pathway in chosen.pathways), self._around(chosen)[1]
        if start >= window[1] or stop <= window[0]:
            which = "any echo. The nearest" if number is None else f"echo {number}, which"
            raise InputError(
                f"The window holds nothing of {which} is excited at {chosen.main.excitation / MS:.1f} ms "
                f"and forms at {chosen.main.echo / MS:.1f} ms."
            )
        return chosen

    def _within(self, window: tuple[float, float] | None) -> list[Echo]:
        """The echoes that form in a window in s, or else those that are under way in it."""
        start, stop = window or (0, np.inf)
        formed = [echo for echo in self._imaging if start <= echo.main.echo <= stop]
        return formed or [e for e in self._imaging if e.main.excitation < stop and self._around(e)[1] > start]

    def _around(self, echo: Echo) -> tuple[float, float]:
        """A window in s, from the echo's excitation to the readout's end."""
        timeline = self._file.timeline
        first = echo.main.route[0][0]
        start, stop = timeline.starts[
            [timeline.pulse_positions[first], timeline.adcs.position[echo.adcs[-1]] + 1]
        ]
        return max(start - (stop - start) / 50, 0) * TICK, max(stop * TICK, echo.main.echo) + (
            stop - start
        ) / 50 * TICK

    def _checked(self, window_ms: tuple[float, float] | None) -> tuple[float, float]:
        timeline = self._file.timeline
        start, stop = np.array(window_ms) * MS if window_ms else (0.0, timeline.starts[:1000][-1] * TICK)
        if not 0 <= start < min(stop, timeline.duration):
            raise InputError(
                f"The window must rise, and start within the {timeline.duration / MS:g} ms of the sequence."
            )
        if np.ptp(np.searchsorted(timeline.starts, [start / TICK, stop / TICK])) > _MOST_DRAWN:
            raise InputError(
                f"The window holds more than {_MOST_DRAWN:,} blocks, which no figure can show. Narrow it."
            )
        return float(start), float(min(stop, timeline.duration))

    def _warnings(self) -> list[str]:
        return [
            *cautions(self.checks),
            *unwanted_pathways(self._imaging),
            *carried_over(self._imaging),
            *filter(None, (no_single_b(self._found), self._lost_signal)),
        ]

    def __repr__(self) -> str:
        return (
            f"<Inspection of {self._file.name}: {len(self._imaging)} echoes in "
            f"{self._file.timeline.duration:.4g} s>"
        )

    def _repr_png_(self) -> bytes:
        from seqsim.figures.style import png_bytes

        return png_bytes(self.figure())


def require_figure(path: Path, kind: str, overwrite: bool) -> None:
    """Refuse a figure that `Inspection.save_figure` could not write."""
    from seqsim.api.viewer import SUFFIXES as PAGES
    from seqsim.figures.style import SUFFIXES as STILLS

    suffixes = {"diagram": (*STILLS, *PAGES), "pathways": STILLS, "animation": (".gif",)}
    if kind not in suffixes:
        raise InputError(f"There is no figure '{kind}'. {suggest(kind, suffixes)}")
    if path.suffix.lower() not in suffixes[kind]:
        raise InputError(f"{path.name}: this figure's name must end in {', '.join(suffixes[kind])}.")
    require_replaceable(path, overwrite)


@checked
def inspect(
    sequence: SequenceSource,
    *,
    scanner: ProtocolSource | None = None,
    overrides: Overrides | None = None,
    md_mm2_s: float | None = None,
    t1_ms: float | None = None,
    t2_ms: float | None = None,
) -> Inspection:
    """Find the echoes, pathways and true b-matrices of a sequence, and check it. Nothing is written.

    Parameters
    ----------
    sequence
        The path or the bytes of a `.seq` file of format 1.2 to 1.5.1, a `pypulseq.Sequence` (which is not
        changed), or a `Design`.
    scanner
        The limits to check against: a preset, a protocol, or a file or mapping with a [scanner] table.
        It also sets the field strength. Without it, that is the sequence's definition B0, else that of a
        PyPulseq sequence's `system`, else 3 T.
    overrides
        Keys that replace the scanner's, as in `{"scanner.max_grad_mT_m": 40}`.
    md_mm2_s, t1_ms, t2_ms
        The isotropic tissue for which the effective b of a sum of pathways holds, as in a low-angle train or
        a steady state. By default 1e-3, 1000 and 100.

    Returns
    -------
    Inspection
        The echoes and checks, with figures, waveforms and export.
    """
    tissue = stated_tissue(md_mm2_s, t1_ms, t2_ms, "inspect")
    return inspected(*load_sequence(sequence, scanner, overrides), tissue)


def inspected(file: SeqFile, machine: Scanner | None, tissue: StatedTissue) -> Inspection:
    """Do the work of `inspect` on a sequence that is loaded already."""
    checks = check_sequence(file.timeline, machine)
    if file.timeline.definitions.get("AnyAngle") == "1":
        checks += (any_angle_check(file.timeline, machine),)
    result = Inspection(checks, file, find_echoes(file.timeline, True, tissue), machine, tissue)
    for message in result._warnings():
        warn(f"{file.name}: {message}")
    return result
