"""The keys of a protocol, with their units and plausible ranges. Each built-in part adds its own."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from seqsim.core.keys import AnyCase, KeyTable, Number, Whole, milliseconds, one_of, plausible, repeated
from seqsim.designer.protocol import Order
from seqsim.formats.diffusion_table import DiffusionTable
from seqsim.formats.orientation_keys import Normal, PhaseDirection, slice_orientation
from seqsim.formats.scanner_table import ImperfectionsTable, ScannerTable
from seqsim.formats.tissue_keys import RANGES
from seqsim.parts import READOUTS, ReadoutKeys
from seqsim.parts.keyed import PulseKeys
from seqsim.parts.line_scan import LinePulseKeys


class GeometryTable(KeyTable):
    fov_mm: Annotated[list[Annotated[Number, plausible(2, 1000, "mm", {1e3: "metres"})]], repeated(2)]
    """The field of view along read and phase."""
    matrix: Annotated[list[Annotated[Whole, Field(ge=1, le=2048)]], repeated(2)]
    """The pixels along read and phase. In a line scan the second number counts the lines."""
    slice_thickness_mm: Annotated[Number, plausible(0.1, 200, "mm", {1e3: "metres"})]
    """The slice's width at half its height."""
    slices: Annotated[Whole, Field(ge=1, le=1000)] = 1
    """The number of slices."""
    slice_gap_mm: Annotated[Number, plausible(0, 200, "mm")] = 0.0
    """The gap between neighbouring slices."""
    slice_order: Annotated[Order, AnyCase] = "interleaved"
    """The order in which the slices are acquired."""
    center_mm: Annotated[list[Annotated[Number, plausible(-300, 300, "mm")]], repeated(3)] = Field(
        default=[0, 0, 0]
    )
    """The centre of the field of view, as x, y and z from the isocentre."""
    normal: Normal | None = None
    """The slices' normal: "axial" (the default), "coronal", "sagittal", or a vector."""
    phase_direction: PhaseDirection | None = None
    """The direction of phase encoding: "y", "-y", "x" and so on, or a vector. By default "y", and "x" in
    coronal slices."""
    any_angle: bool = False
    """Keep all limits however the slices are turned at the scanner's console. That costs TE."""

    @model_validator(mode="after")
    def _at_right_angles(self) -> Self:
        slice_orientation(self.normal, self.phase_direction)
        return self


class ReadoutTable(ReadoutKeys):
    averages: Annotated[Whole, Field(ge=1, le=1000)] = 1
    """How often each volume is acquired. The acquisitions are averaged into one image."""
    interpolation: Annotated[Whole, Field(ge=1, le=8)] = 1
    """Image pixels for each acquired pixel, along both axes."""
    fat_saturation: bool | None = None
    """Play a fat saturation before each shot. By default it is on, except in a line scan."""
    inner_volume: bool = False
    """EPI only: take the echo from the field of view alone, so that nothing folds in along phase."""
    oversampling: Annotated[Number, plausible(1, 8, "")] | None = None
    """Of the samples along the readout. By default 1 for EPI, 1.25 for spirals and 2 for line scans."""


class PulsesTable(LinePulseKeys, PulseKeys):
    pass


class TimingTable(KeyTable):
    te_ms: Annotated[Number, milliseconds(1, 2000)] | None = None
    """The echo time, without a mixing time. By default the shortest."""
    small_delta_ms: Annotated[Number, milliseconds(0.1, 1000)] | None = None
    """δ: a trapezoid's plateau plus one ramp. By default the solver chooses it."""
    big_delta_ms: Annotated[Number, milliseconds(0.5, 2000)] | None = None
    """Δ: from the start of one trapezoid to that of the other. By default the solver chooses it."""
    mixing_ms: Annotated[Number, milliseconds(0.5, 2000)] | None = None
    """The mixing time of a stimulated echo. By default the shortest."""
    tr_ms: Annotated[Number, milliseconds(20, 600_000)] | None = None
    """The repetition time. By default the shortest. A line scan, or an inner volume of several slices, gets
    the one with the best SNR for its time."""
    dummy_scans: Annotated[Whole, Field(ge=0, le=1000)] | None = None
    """The TRs that play before the first that is read. By default at least 4 s, and enough for a steady
    state."""
    trigger: Annotated[Literal["cardiac", "respiratory"], AnyCase] | None = None
    """The signal for which the scanner waits. By default there is none."""
    trigger_delay_ms: Annotated[Number, plausible(0, 10_000, "ms", {1e-3: "µs"})] = 0.0
    """From a trigger to its first shot."""
    shots_per_trigger: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    """The shots that follow each trigger. By default as many as fit."""

    @model_validator(mode="after")
    def _triggered(self) -> Self:
        given = [key for key in ("trigger_delay_ms", "shots_per_trigger") if getattr(self, key)]
        if given and self.trigger is None:
            raise ValueError(f"{given[0]} needs trigger = 'cardiac' or 'respiratory'.")
        if 0 < (delay := self.trigger_delay_ms) < 1:
            raise ValueError(f"trigger_delay_ms is {delay:g}. Is it in seconds? Then write {1e3 * delay:g}.")
        return self


class TissueTable(KeyTable):
    """What the protocol is chosen for. By default white matter at 3 T."""

    t1_ms: Annotated[Number, RANGES["t1_ms"]] = 830.0
    """The T1 for which the dummy scans, a free TR, `optimize` and the warnings are worked out."""
    t2_ms: Annotated[Number, RANGES["t2_ms"]] = 80.0
    """The T2 for which a line scan's readout, `optimize` and the warnings are worked out."""


class ProtocolFile(KeyTable):
    format_version: Literal[1] = 1
    """The version of this file's format."""
    kind: Annotated[str, one_of(READOUTS)]
    """The readout: "se-epi", "se-spiral" or "line-scan"."""
    description: str = ""
    """Any text. `seqsim list` shows that of a built-in."""
    phantom: str = "brain"
    """What `run` scans unless it is given another phantom: a built-in's name, a file or a folder."""
    scanner: ScannerTable
    geometry: GeometryTable
    diffusion: DiffusionTable
    readout: ReadoutTable = ReadoutTable()
    pulses: PulsesTable = PulsesTable()
    timing: TimingTable = TimingTable()
    tissue: TissueTable = TissueTable()
    imperfections: ImperfectionsTable = ImperfectionsTable()
