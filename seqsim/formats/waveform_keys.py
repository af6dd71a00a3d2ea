"""The keys under [diffusion] that choose the waveform, and what they ask of each shell."""

from os import PathLike
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, model_validator

from seqsim.core.keys import KeyFault, KeyTable, Listed, Number, Whole, milliseconds, plausible

WAVEFORMS = ("trapezoid", "optimized", "oscillating")
"""The built-in ones. Any other name is a file's."""
_MOST_SHELLS = 1000


def one_or_each(kind: Any) -> Any:
    """A validator for one value of `kind`, or a list. An error speaks only of the form that was given."""

    def check(value: Any) -> Any:
        each = Annotated[list[kind], Field(min_length=1, max_length=_MOST_SHELLS)]
        return TypeAdapter(each if isinstance(value, list | tuple) else kind).validate_python(value)

    return PlainValidator(check)


def _name_or_file(value: Any) -> Any:
    if not isinstance(value, str | PathLike):
        raise ValueError("a name or a file is needed. An Encoding goes to seqsim.design as encoding.")
    return name if (name := str(value).strip().lower()) in WAVEFORMS else str(value)


_Waveform = Annotated[str, BeforeValidator(_name_or_file)]
_BDelta = Annotated[Number, plausible(-0.5, 1, "")]
_Frequency = Annotated[Number, plausible(0, 2000, "Hz")]


class ShellWaveform(NamedTuple):
    """What the keys ask of one shell. Shells that are asked the same share a waveform."""

    waveform: str = "trapezoid"
    b_delta: float | None = None
    frequency_Hz: float | None = None


class WaveformKeys(KeyTable):
    waveform: Annotated[str | list[str], one_or_each(_Waveform)] = "trapezoid"
    b_delta: Annotated[float | list[float], one_or_each(_BDelta)] | None = None
    frequency_Hz: Annotated[float | list[float], one_or_each(_Frequency)] | None = None
    null_moments: Annotated[Whole, Field(ge=0, le=2)] = 0
    null_eddy_ms: Annotated[list[Annotated[Number, milliseconds(0.5, 5000)]], Listed] = Field(
        default=[], max_length=8
    )
    null_concomitant: bool | None = None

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
