"""The keys under [diffusion] that choose the waveform, and what they ask of each shell."""

from os import PathLike
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, TypeAdapter, model_validator

from seqsim.core.keys import AnyCase, KeyFault, KeyTable, Listed, Number, Whole, milliseconds, plausible

WAVEFORMS = ("trapezoid", "optimized", "oscillating")
"""The built-in ones. Any other name is a file's."""
FILE_KEYS = ("waveform_ms", "waveform_pause_ms", "waveform_peak_mT_m", "waveform_form")
_MOST_SHELLS = 1000

Form = Literal["played", "effective", "twice"]


def one_or_each(kind: Any, nested: bool = False) -> Any:
    """A validator for one value of `kind`, or a list. An error speaks only of the form that was given.

    `nested` says that one value is itself a list.
    """

    def check(value: Any) -> Any:
        each = Annotated[list[kind], Field(min_length=1, max_length=_MOST_SHELLS)]
        inner = value[0] if nested and isinstance(value, list | tuple) and value else value
        return TypeAdapter(each if isinstance(inner, list | tuple) else kind).validate_python(value)

    return PlainValidator(check)


def _name_or_file(value: Any) -> Any:
    if not isinstance(value, str | PathLike):
        raise ValueError("a name or a file is needed. An Encoding goes to seqsim.design as encoding.")
    return name if (name := str(value).strip().lower()) in WAVEFORMS else str(value)


def _three_times(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("three times are needed: [first part, pause, second part].")
    return value


def _oscillation(value: float) -> float:
    if 0 < value < 1:
        raise ValueError(f"{value:g} Hz does not fit into any TE. Is it in kHz? Then write {1e3 * value:g}.")
    return value


_Time = Annotated[Number, milliseconds(0.1, 1000)]
_Times = Annotated[tuple[_Time, _Time, _Time], BeforeValidator(_three_times)]
_Peak = Annotated[Number, plausible(1, 5000, "mT/m", {1e3: "T/m"})]
_Waveform = Annotated[str, BeforeValidator(_name_or_file)]
_BDelta = Annotated[Number, plausible(-0.5, 1, "")]
_Frequency = Annotated[Number, plausible(0, 2000, "Hz"), AfterValidator(_oscillation)]


class ShellWaveform(NamedTuple):
    """What the keys ask of one shell. Shells that are asked the same share a waveform."""

    waveform: str = "trapezoid"
    b_delta: float | None = None
    frequency_Hz: float | None = None
    waveform_ms: tuple[float, ...] | None = None
    waveform_pause_ms: float | None = None
    waveform_peak_mT_m: float | None = None
    waveform_form: Form | None = None


class WaveformKeys(KeyTable):
    waveform: Annotated[str | list[str], one_or_each(_Waveform)] = "trapezoid"
    """"trapezoid", "optimized", "oscillating", or a waveform's file. A list has a file or "trapezoid" for
    each shell."""
    b_delta: Annotated[float | list[float], one_or_each(_BDelta)] | None = None
    """The b-tensor's shape: 1 is linear, 0 spherical and −0.5 planar. One value, or one for each shell. By
    default 1, or a file's own."""
    frequency_Hz: Annotated[float | list[float], one_or_each(_Frequency)] | None = None
    """Of an oscillating waveform, which needs it: one value, or one for each shell. 0 gives plain lobes."""
    null_moments: Annotated[Whole, Field(ge=0, le=2)] = 0
    """1 nulls the phase of a constant velocity (M1), and 2 also that of a constant acceleration (M2)."""
    null_eddy_ms: Annotated[list[Annotated[Number, milliseconds(0.5, 5000)]], Listed] = Field(
        default=[], max_length=8
    )
    """The time constants of eddy currents that must be 0 after the waveform."""
    null_concomitant: bool | None = None
    """Null the phase that concomitant fields leave. By default it is on for an optimized waveform."""
    waveform_ms: Annotated[tuple[float, ...] | list[tuple[float, ...]], one_or_each(_Times, True)] | None = (
        None
    )
    """The times of a file as [first part, pause, second part], or such a list for each shell. By default they
    come from the file or its name."""
    waveform_pause_ms: _Time | None = None
    """Lengthen a file's pause to this."""
    waveform_peak_mT_m: Annotated[float | list[float], one_or_each(_Peak)] | None = None
    """The gradient for the value 1 in a text file, or one for each shell. It is used without `b_s_mm2`. By
    default it comes from the file's name."""
    waveform_form: Annotated[Form | list[Form], one_or_each(Annotated[Form, AnyCase])] | None = None
    """What a file holds: the gradient as "played", the "effective" one, or one shape that plays "twice". By
    default that is inferred."""

    @model_validator(mode="after")
    def _lists_agree(self) -> Self:
        counts = {key: len(values) for key, values in self._by_shell.items() if len(values) > 1}
        if len(set(counts.values())) > 1:
            listed = " and ".join(f"{count} for {key}" for key, count in counts.items())
            raise ValueError(f"lists with one value for each shell must be equally long, not {listed}.")
        names = set(self._by_shell["waveform"])
        if len(names) > 1 and (whole := sorted(names & {"optimized", "oscillating"})):
            raise KeyFault(
                "waveform",
                f"'{whole[0]}' holds for all shells, which b_delta or frequency_Hz then tell apart. "
                "A list takes files and 'trapezoid'.",
            )
        return self

    @property
    def _by_shell(self) -> dict[str, list[Any]]:
        values = {key: getattr(self, key) for key in ShellWaveform._fields}
        return {key: value if isinstance(value, list) else [value] for key, value in values.items()}

    @property
    def shell_key(self) -> str:
        """The first of the keys that have a value for each shell."""
        return max(self._by_shell, key=lambda key: len(self._by_shell[key]))

    def shell_waveforms(self) -> list[ShellWaveform]:
        """One for all shells, or one for each."""
        lists = self._by_shell.values()
        return [
            ShellWaveform(*(values[n % len(values)] for values in lists)) for n in range(max(map(len, lists)))
        ]
