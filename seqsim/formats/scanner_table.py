"""The [scanner] and [imperfections] tables of a protocol, and the Scanner that they describe."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from seqsim.core.errors import suggest
from seqsim.core.keys import AnyCase, KeyTable, Listed, Number, Whole, plausible, repeated, scaled
from seqsim.core.units import MM, MS, MT_M, US
from seqsim.formats.asc import example_model, read_asc
from seqsim.hardware.imperfections import EddyCurrent, Imperfections
from seqsim.hardware.presets import PRESETS
from seqsim.hardware.scanner import PROFILES, Scanner

_NOISE_AT_3T = 0.012
"""mm³·√s. It gives white matter an SNR near 50 in 2.5 mm voxels, and is taken to fall as 1 / B₀."""
_TARGETS = ("x", "y", "z", "b0")


def _rising(band: list[float]) -> list[float]:
    if band[0] >= band[1]:
        raise ValueError("a band is [low, high].")
    return band


_OneOrMany = BeforeValidator(lambda v: [v] if isinstance(v, list) and v and not isinstance(v[0], list) else v)
_Hertz = Annotated[Number, plausible(10, 1e5, "Hz", {1e3: "kHz"})]
_Spacing = Annotated[Number, plausible(0.01, 100, "ms", {1e3: "seconds", 1e-3: "µs"})]
_Gradient = Annotated[Number, plausible(0.5, 5000, "mT/m", {1e3: "T/m", 1 / 42577.478: "Hz/m"})]
_B1 = Annotated[Number, plausible(0.1, 1000, "µT", {1e6: "tesla"})]


class ScannerTable(KeyTable):
    preset: Annotated[str, AnyCase] | None = None
    vendor: Annotated[Literal["siemens", "ge"], AnyCase] | None = None
    field_T: Annotated[Number, plausible(0.04, 25, "T", {1e-3: "mT"})] | None = None
    max_grad_mT_m: _Gradient | None = None
    max_slew_T_m_s: Annotated[Number, plausible(1, 20_000, "T/m/s", {1e-3: "mT/m/s"})] | None = None
    max_b1_uT: _B1 | None = None
    max_b1_rms_uT: _B1 | None = None
    max_grad_rms_mT_m: _Gradient | None = None
    acoustic_bands_Hz: Annotated[
        list[Annotated[list[_Hertz], repeated(2), AfterValidator(_rising)]], _OneOrMany
    ] = Field(default=[])
    forbidden_echo_spacing_ms: Annotated[
        list[Annotated[list[_Spacing], repeated(2), AfterValidator(_rising)]], _OneOrMany
    ] = Field(default=[])
    stimulation: str | None = None
    max_stimulation_percent: Annotated[Number, plausible(5, 1000, "%", {100: "fractions"})] = 100
    coils: Annotated[Whole, Field(ge=1, le=128)] | None = None
    noise_mm3_sqrt_s: Annotated[Number, plausible(0, 100, "")] | None = None
    pulseq_version: Literal["1.5.0", "1.4.1"] = "1.5.0"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.preset is not None and self.preset not in PRESETS:
            raise ValueError(f"there is no preset '{self.preset}'. {suggest(self.preset, PRESETS)}")
        missing = [
            key for key in ("field_T", "max_grad_mT_m", "max_slew_T_m_s") if getattr(self, key) is None
        ]
        if missing and self.preset is None:
            raise ValueError(f"give a preset, or {' and '.join(missing)}.")
        return self


class EddyTable(KeyTable):
    source: Annotated[Literal["x", "y", "z"], AnyCase]
    target: Annotated[Literal["x", "y", "z", "b0"], AnyCase] | None = None
    amplitude_percent: Annotated[Number, plausible(-20, 20, "%")] | None = None
    amplitude_mm: Annotated[Number, plausible(-20, 20, "mm")] | None = None
    time_constant_ms: Annotated[Number, plausible(0.05, 1e4, "ms", {1e3: "seconds"})]

    @model_validator(mode="after")
    def _fitting_unit(self) -> Self:
        uniform = self.target == "b0"
        if (self.amplitude_mm is not None, self.amplitude_percent is not None) != (uniform, not uniform):
            raise ValueError("a gradient takes amplitude_percent, and target = 'b0' takes amplitude_mm.")
        return self

    def current(self) -> EddyCurrent:
        amplitude = (self.amplitude_mm or 0) * MM + (self.amplitude_percent or 0) / 100
        source, target = _TARGETS.index(self.source), _TARGETS.index(self.target or self.source)
        return EddyCurrent(source, target, amplitude, self.time_constant_ms * MS)


class ImperfectionsTable(KeyTable):
    gradient_gain: Annotated[
        list[Annotated[Number, plausible(0.5, 1.5, "", {0.01: "per cent"})]], repeated(3)
    ] = Field(default=[1, 1, 1])
    gradient_delay_us: Annotated[list[Annotated[Number, plausible(-50, 50, "µs")]], repeated(3)] = Field(
        default=[0, 0, 0]
    )
    concomitant: bool = False
    eddy: Annotated[list[EddyTable], Listed] = Field(default=[], max_length=64)

    def imperfections(self) -> Imperfections:
        (gx, gy, gz), (dx, dy, dz) = self.gradient_gain, (delay * US for delay in self.gradient_delay_us)
        return Imperfections(
            (gx, gy, gz), (dx, dy, dz), tuple(e.current() for e in self.eddy), self.concomitant
        )


def build_scanner(table: ScannerTable, flaws: ImperfectionsTable, folder: Path, coils: int = 1) -> Scanner:
    """Keys come before the preset. `coils` stands if the table gives no count."""
    preset: dict[str, Any] = PRESETS[table.preset]._asdict() if table.preset else {"vendor": "siemens"}
    given = preset | table.model_dump(exclude_none=True)
    bands, model = tuple((low, high) for low, high in table.acoustic_bands_Hz), None
    if table.stimulation is not None and table.stimulation.lower() == "example":
        model = example_model()
    elif table.stimulation is not None:
        model, resonances = read_asc(folder / table.stimulation.replace("\\", "/"))
        bands += resonances
    return Scanner(
        given["field_T"],
        given["max_grad_mT_m"] * MT_M,
        given["max_slew_T_m_s"],
        PROFILES[given["vendor"]],
        scaled(table.max_b1_uT, 1e-6),
        scaled(table.max_b1_rms_uT, 1e-6),
        scaled(table.max_grad_rms_mT_m, MT_M),
        bands,
        tuple((low * MS, high * MS) for low, high in table.forbidden_echo_spacing_ms),
        model,
        table.max_stimulation_percent / 100,
        table.coils or coils,
        given.get("noise_mm3_sqrt_s", _NOISE_AT_3T * 3 / given["field_T"]),
        flaws.imperfections(),
    )
