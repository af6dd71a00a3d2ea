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
    matrix: Annotated[list[Annotated[Whole, Field(ge=1, le=2048)]], repeated(2)]
    slice_thickness_mm: Annotated[Number, plausible(0.1, 200, "mm", {1e3: "metres"})]
    slices: Annotated[Whole, Field(ge=1, le=1000)] = 1
    slice_gap_mm: Annotated[Number, plausible(0, 200, "mm")] = 0.0
    slice_order: Annotated[Order, AnyCase] = "interleaved"
    center_mm: Annotated[list[Annotated[Number, plausible(-300, 300, "mm")]], repeated(3)] = Field(
        default=[0, 0, 0]
    )
    normal: Normal | None = None
    phase_direction: PhaseDirection | None = None
    any_angle: bool = False

    @model_validator(mode="after")
    def _at_right_angles(self) -> Self:
        slice_orientation(self.normal, self.phase_direction)
        return self


class ReadoutTable(ReadoutKeys):
    averages: Annotated[Whole, Field(ge=1, le=1000)] = 1
    interpolation: Annotated[Whole, Field(ge=1, le=8)] = 1
    fat_saturation: bool | None = None
    inner_volume: bool = False
    oversampling: Annotated[Number, plausible(1, 8, "")] | None = None


class PulsesTable(LinePulseKeys, PulseKeys):
    pass


class TimingTable(KeyTable):
    te_ms: Annotated[Number, milliseconds(1, 2000)] | None = None
    small_delta_ms: Annotated[Number, milliseconds(0.1, 1000)] | None = None
    big_delta_ms: Annotated[Number, milliseconds(0.5, 2000)] | None = None
    mixing_ms: Annotated[Number, milliseconds(0.5, 2000)] | None = None
    tr_ms: Annotated[Number, milliseconds(20, 600_000)] | None = None
    dummy_scans: Annotated[Whole, Field(ge=0, le=1000)] | None = None
    trigger: Annotated[Literal["cardiac", "respiratory"], AnyCase] | None = None
    trigger_delay_ms: Annotated[Number, plausible(0, 10_000, "ms", {1e-3: "µs"})] = 0.0
    shots_per_trigger: Annotated[Whole, Field(ge=1, le=1000)] | None = None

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
    t2_ms: Annotated[Number, RANGES["t2_ms"]] = 80.0


class ProtocolFile(KeyTable):
    format_version: Literal[1] = 1
    kind: Annotated[str, one_of(READOUTS)]
    description: str = ""
    phantom: str = "brain"
    scanner: ScannerTable
    geometry: GeometryTable
    diffusion: DiffusionTable
    readout: ReadoutTable = ReadoutTable()
    pulses: PulsesTable = PulsesTable()
    timing: TimingTable = TimingTable()
    tissue: TissueTable = TissueTable()
    imperfections: ImperfectionsTable = ImperfectionsTable()
