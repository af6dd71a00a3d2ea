"""The building blocks of a table of input keys: units, plausible ranges, and any letter case."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from seqsim.core.errors import suggest


class KeyFault(ValueError):
    def __init__(self, key: str, cause: str, unknown: bool = False) -> None:
        super().__init__(cause)
        self.key, self.unknown = key, unknown


class KeyTable(BaseModel):
    """A TOML table whose keys match in any letter case, and where an unknown key is an error."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        names = {name.lower(): name for name in cls.model_fields}
        matched = {}
        for key, value in given.items():
            name = names.get(str(key).lower())
            if name is None:
                raise KeyFault(key, f"unknown key. {suggest(str(key), cls.model_fields)}", unknown=True)
            if name in matched:
                raise KeyFault(key, "is given twice, in different letter case.")
            matched[name] = _plain(value)
        return matched

    @classmethod
    def home_of(cls, key: str) -> str | None:
        """The table within this one that has the key."""
        for name, field in cls.model_fields.items():
            for kind in (field.annotation, *get_args(field.annotation)):
                if key.lower() in map(str.lower, getattr(kind, "model_fields", ())):
                    return name
        return None


def _plain(value: Any) -> Any:
    """NumPy's arrays and numbers, which a mapping from Python may hold, as lists and floats."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def plausible(low: float, high: float, unit: str, mistakes: Mapping[float, str] | None = None) -> Any:
    """Validators for a number from `low` to `high`.

    `mistakes` maps a factor to the wrong unit that it would mend, and gives the hint.
    """

    def check(value: float) -> float:
        if low <= value <= high:
            return value
        message = f"{value:g} is outside {low:g} to {high:g} {unit}".rstrip() + "."
        for factor, wrong_unit in (mistakes or {}).items():
            if low <= value * factor <= high:
                raise ValueError(f"{message} Is it in {wrong_unit}? Then write {value * factor:g}.")
        raise ValueError(message)

    return AfterValidator(check)


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed here, not true or false.")
    return value


Number = Annotated[float, BeforeValidator(_no_truth_value)]
Unbounded = Annotated[float, Field(allow_inf_nan=True), BeforeValidator(_no_truth_value)]
Whole = Annotated[int, BeforeValidator(_no_truth_value)]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


def repeated(count: int) -> Any:
    """A validator for a list of `count` values, for which one value may stand."""

    def expand(value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return [value] * count
        if len(value) != count:
            hint = " Decimals take a point, not a comma." * (len(value) >= 2 * count)
            raise ValueError(f"{count} values are needed, not {len(value)}.{hint}")
        return value

    return BeforeValidator(expand)


def scaled(value: float | None, unit: float) -> float | None:
    return None if value is None else value * unit


def milliseconds(low: float, high: float) -> Any:
    """Validators for a time in ms, with a hint if it seems to be in seconds or µs."""
    return plausible(low, high, "ms", {1e3: "seconds", 1e-3: "µs"})


def one_of(names: Collection[str]) -> Any:
    """A validator for one of `names`, in any letter case."""

    def check(value: Any) -> str:
        if (name := str(value).strip().lower()) not in names:
            *others, last = map(repr, names)
            raise ValueError(f"should be {', '.join(others)} or {last}, not {str(value)[:40]!r}.")
        return name

    return BeforeValidator(check)
