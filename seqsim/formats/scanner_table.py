"""The [scanner] and [imperfections] tables of a protocol, and the Scanner that they describe."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from seqsim.core.errors import InputError, suggest
from seqsim.core.keys import AnyCase, KeyTable, Listed, Number, Whole, plausible, repeated, scaled
from seqsim.core.units import MM, MS, MT_M, US
from seqsim.formats.asc import read_asc
from seqsim.hardware.imperfections import EddyCurrent, Imperfections
from seqsim.hardware.pns import GE_COILS, ChronaxieModel, PNSModel, example_model
from seqsim.hardware.presets import PRESETS
from seqsim.hardware.scanner import PROFILES, Scanner

_NOISE_AT_3T = 0.012
"""mm³·√s. It gives white matter an SNR near 50 in 2.5 mm voxels, and is taken to fall as 1 / B₀."""
_TARGETS = ("x", "y", "z", "b0")
_MODEL_NAMES = ("none", "example", *GE_COILS)
_COIL_KEYS = ("chronaxie_us", "rheobase_T_s", "coil_length_m")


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
    """The keys under [scanner], each in the unit that its name ends with."""

    preset: Annotated[str, AnyCase] | None = None
    """A scanner from `seqsim list`. Any other key replaces the preset's value."""
    vendor: Annotated[Literal["siemens", "ge"], AnyCase] | None = None
    """Whose rasters, dead times and interpreter rules apply. By default the preset's, or "siemens"."""
    field_T: Annotated[Number, plausible(0.04, 25, "T", {1e-3: "mT"})] | None = None
    """B₀. It is needed without a preset."""
    max_grad_mT_m: _Gradient | None = None
    """The highest gradient on each axis. It is needed without a preset."""
    max_slew_T_m_s: Annotated[Number, plausible(1, 20_000, "T/m/s", {1e-3: "mT/m/s"})] | None = None
    """The highest slew rate on each axis. It is needed without a preset."""
    max_b1_uT: _B1 | None = None
    """The highest B1. By default the preset's, or else it is not checked."""
    max_b1_rms_uT: _B1 | None = None
    """The highest RMS of B1 over any 10 s. Without it, that is not checked."""
    max_grad_rms_mT_m: _Gradient | None = None
    """The highest RMS gradient on each axis over any 10 s: the duty cycle. Without it, that is not
    checked."""
    acoustic_bands_Hz: Annotated[
        list[Annotated[list[_Hertz], repeated(2), AfterValidator(_rising)]], _OneOrMany
    ] = Field(default=[])
    """Frequencies at which no gradient may oscillate, as a list of [low, high]."""
    forbidden_echo_spacing_ms: Annotated[
        list[Annotated[list[_Spacing], repeated(2), AfterValidator(_rising)]], _OneOrMany
    ] = Field(default=[])
    """Echo spacings that may not be used, as a list of [low, high]."""
    stimulation: str | None = None
    """The model of nerve stimulation (PNS): the gradient system's `.asc` file of a Siemens scanner,
    "example", the name of a GE coil, or "none". By default the preset's, or else PNS is not checked."""
    chronaxie_us: Annotated[Number, plausible(50, 5000, "µs", {1e6: "seconds", 1e3: "ms"})] | None = None
    """With the next two keys, it gives a chronaxie model of your own."""
    rheobase_T_s: Annotated[Number, plausible(1, 500, "T/s")] | None = None
    """The dB/dt at which an endless ramp stimulates."""
    coil_length_m: Annotated[Number, plausible(0.02, 2, "m", {1e-2: "cm", 1e-3: "mm"})] | None = None
    """The coil's effective length, which turns a slew rate into dB/dt."""
    max_stimulation_percent: Annotated[Number, plausible(5, 1000, "%", {100: "fractions"})] | None = None
    """The share of the model's threshold that is allowed. By default 100 for the SAFE model, and 80 for a
    chronaxie model."""
    coils: Annotated[Whole, Field(ge=1, le=128)] | None = None
    """The receive loops that are simulated. By default 1, with acceleration 8, and with multiband 32."""
    noise_mm3_sqrt_s: Annotated[Number, plausible(0, 100, "")] | None = None
    """The density of the receiver's noise, which sets the SNR unless that is given. By default 0.012 at 3 T,
    and in proportion to 1/B₀."""
    pulseq_version: Literal["1.5.0", "1.4.1"] = "1.5.0"
    """The format of the exported file."""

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

    @model_validator(mode="after")
    def _one_pns_model(self) -> Self:
        """A coil's constants come all together, or replace some of those of a GE coil."""
        missing = [key for key in _COIL_KEYS if getattr(self, key) is None]
        if len(missing) == len(_COIL_KEYS):
            return self
        if self.stimulation is not None:
            if self.stimulation.strip().lower() not in ("none", *GE_COILS):
                raise ValueError(
                    f"stimulation = '{self.stimulation}' is no GE coil, so it takes none of "
                    f"{', '.join(_COIL_KEYS)}. Leave out one or the other."
                )
        elif missing and not (self.preset in PRESETS and PRESETS[self.preset].stimulation in GE_COILS):
            raise ValueError(f"give {' and '.join(missing)} too, or name a GE coil as stimulation.")
        return self


class EddyTable(KeyTable):
    """One [[imperfections.eddy]]: a decaying field on `target` that a change of `source` induces."""

    source: Annotated[Literal["x", "y", "z"], AnyCase]
    """The axis whose gradient induces it."""
    target: Annotated[Literal["x", "y", "z", "b0"], AnyCase] | None = None
    """The axis of its gradient, "x", "y" or "z", or "b0" for a uniform field. By default the source."""
    amplitude_percent: Annotated[Number, plausible(-20, 20, "%")] | None = None
    """Its gradient right after a step, over that step."""
    amplitude_mm: Annotated[Number, plausible(-20, 20, "mm")] | None = None
    """For the target "b0": its field right after a step, over the step of the gradient."""
    time_constant_ms: Annotated[Number, plausible(0.05, 1e4, "ms", {1e3: "seconds"})]
    """Of its decay."""

    @model_validator(mode="after")
    def _fitting_unit(self) -> Self:
        uniform = self.target == "b0"
        if (self.amplitude_mm is not None, self.amplitude_percent is not None) != (uniform, not uniform):
            raise ValueError("a gradient takes amplitude_percent, and target = 'b0' takes amplitude_mm.")
        return self

    def current(self) -> EddyCurrent:
        """Return this eddy current in SI units."""
        amplitude = (self.amplitude_mm or 0) * MM + (self.amplitude_percent or 0) / 100
        source, target = _TARGETS.index(self.source), _TARGETS.index(self.target or self.source)
        return EddyCurrent(source, target, amplitude, self.time_constant_ms * MS)


class ImperfectionsTable(KeyTable):
    """The keys under [imperfections]: errors of the gradients, which only a simulation sees."""

    gradient_gain: Annotated[
        list[Annotated[Number, plausible(0.5, 1.5, "", {0.01: "per cent"})]], repeated(3)
    ] = Field(default=[1, 1, 1])
    """What x, y and z really play, over what is asked of them."""
    gradient_delay_us: Annotated[list[Annotated[Number, plausible(-50, 50, "µs")]], repeated(3)] = Field(
        default=[0, 0, 0]
    )
    """By how much x, y and z play late."""
    concomitant: bool = False
    """Add the concomitant (Maxwell) field of the lowest order."""
    eddy: Annotated[list[EddyTable], Listed] = Field(default=[], max_length=64)

    def imperfections(self) -> Imperfections:
        """Return these errors in SI units."""
        (gx, gy, gz), (dx, dy, dz) = self.gradient_gain, (delay * US for delay in self.gradient_delay_us)
        return Imperfections(
            (gx, gy, gz), (dx, dy, dz), tuple(e.current() for e in self.eddy), self.concomitant
        )


def imperfection_keys(flaws: Imperfections) -> dict[str, Any]:
    """Return the keys of [imperfections] that give these errors."""
    eddy = [
        {"source": _TARGETS[each.source], "target": _TARGETS[each.target]}
        | (
            {"amplitude_mm": each.amplitude / MM}
            if each.target == 3
            else {"amplitude_percent": 100 * each.amplitude}
        )
        | {"time_constant_ms": each.time_constant / MS}
        for each in flaws.eddy_currents
    ]
    return {
        "gradient_gain": list(flaws.gain),
        "gradient_delay_us": [delay / US for delay in flaws.delay],
        "concomitant": flaws.concomitant,
        "eddy": eddy,
    }


def build_scanner(table: ScannerTable, flaws: ImperfectionsTable, folder: Path, coils: int = 1) -> Scanner:
    """Make the Scanner that two tables describe. Their keys come before the preset's values.

    Parameters
    ----------
    table, flaws
        [scanner] and [imperfections].
    folder
        Where the name of an `.asc` file counts from.
    coils
        The number of receive coils if the table gives none.

    Returns
    -------
    The scanner, in SI units.
    """
    preset: dict[str, Any] = PRESETS[table.preset]._asdict() if table.preset else {"vendor": "siemens"}
    own = table.model_dump(exclude_none=True)
    given = preset | own
    model, resonances = _named_model(table, folder)
    if own.keys() & _COIL_KEYS and (model or table.stimulation is None):
        model = _own_coil(table, model)
    setting_keys = {"pns": ("stimulation", *_COIL_KEYS), "max_b1": ("max_b1_uT",)}
    from_preset = [limit for limit, keys in setting_keys.items() if table.preset and not own.keys() & keys]
    return Scanner(
        given["field_T"],
        given["max_grad_mT_m"] * MT_M,
        given["max_slew_T_m_s"],
        PROFILES[given["vendor"]],
        scaled(given.get("max_b1_uT"), 1e-6),
        scaled(table.max_b1_rms_uT, 1e-6),
        scaled(table.max_grad_rms_mT_m, MT_M),
        (*((low, high) for low, high in table.acoustic_bands_Hz), *resonances),
        tuple((low * MS, high * MS) for low, high in table.forbidden_echo_spacing_ms),
        model,
        (table.max_stimulation_percent or 0) / 100 or (model.usual_limit if model else 1.0),
        table.coils or coils,
        given.get("noise_mm3_sqrt_s", _NOISE_AT_3T * 3 / given["field_T"]),
        flaws.imperfections(),
        frozenset(from_preset),
    )


def _named_model(
    table: ScannerTable, folder: Path
) -> tuple[PNSModel | None, tuple[tuple[float, float], ...]]:
    """The model that `stimulation` or the preset names, and the acoustic bands of an `.asc` file in Hz."""
    if table.stimulation is None:
        return PRESETS[table.preset].pns if table.preset else None, ()
    name, path = table.stimulation.strip().lower(), folder / table.stimulation.replace("\\", "/")
    if name == "example":
        return example_model(), ()
    # A file comes before the other names, as it does when a saved protocol gets absolute file names.
    if not path.is_file():
        if name in _MODEL_NAMES:
            return GE_COILS.get(name), ()
        if name.isalnum():
            raise InputError(
                f"scanner.stimulation: '{table.stimulation[:40]}' is neither an .asc file nor the name of a "
                f"model. {suggest(name, _MODEL_NAMES)}"
            )
    return read_asc(path)


def _own_coil(table: ScannerTable, named: PNSModel | None) -> ChronaxieModel:
    """The chronaxie model with the table's constants. Those that it leaves out are the named coil's."""
    coil = named if isinstance(named, ChronaxieModel) else ChronaxieModel("", 0, 0, 0)
    return ChronaxieModel(
        "the chronaxie model with the given constants",
        scaled(table.chronaxie_us, US) or coil.chronaxie,
        table.rheobase_T_s or coil.rheobase,
        table.coil_length_m or coil.coil_length,
    )
