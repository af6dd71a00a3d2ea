"""Options that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter, Token, convert


def _unrounded(kind: Any, tokens: Sequence[Token]) -> Any:
    """Cyclopts would round 2.7 to 3."""
    converted = convert(kind, tokens)
    for token in tokens:
        if ("." in token.value or "e-" in token.value.lower()) and float(token.value) % 1:
            place = f"{token.keyword}: " * (len(tokens) > 1)  # Cyclopts names the option of a lone value
            raise ValueError(f"{place}{token.value} is not a whole number.")
    return converted


WHOLE = Parameter(converter=_unrounded)
"""Every option that takes whole numbers has it."""

OutputOption = Annotated[Path, Parameter(alias="-o", help="The output folder.")]
OverwriteOption = Annotated[
    bool, Parameter(help="Also replace files that seqsim did not write, or that have been edited.")
]
JsonOption = Annotated[bool, Parameter(help="Print the result as JSON.")]
EngineOption = Annotated[
    Literal["analytic", "bloch"],
    Parameter(help="Extended phase graph (EPG), or isochromats under the Bloch equations."),
]
ModelOption = Annotated[
    Literal["tensor", "adc", "ivim", "dki", "qti"] | None,
    Parameter(
        help="What is fitted. By default the tensor; qti for b-tensors of several shapes, or adc if the "
        "directions give no tensor."
    ),
]
SeedOption = Annotated[int, WHOLE, Parameter(help="Seed of everything that is random.")]
SpinsOption = Annotated[
    int | None,
    WHOLE,
    Parameter(help="The number of isochromats for the Bloch engine. By default it chooses."),
]
DiffusivityOption = Annotated[
    float | None,
    Parameter(
        name="--md-mm2-s",
        alias="--md",
        help="The diffusivity of the tissue for which an effective b holds. By default 1e-3.",
    ),
]
T1Option = Annotated[
    float | None, Parameter(name="--t1-ms", alias="--t1", help="That tissue's T1. By default 1000.")
]
T2Option = Annotated[
    float | None, Parameter(name="--t2-ms", alias="--t2", help="That tissue's T2. By default 100.")
]
