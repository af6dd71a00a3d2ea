"""`seqsim scheme`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from seqsim.cli.console import say
from seqsim.cli.options import WHOLE, OverwriteOption
from seqsim.cli.output import show
from seqsim.core.progress import working_on

_MERITS = {
    "b_merit": "BMerit",
    "gdp_max": "Largest dot product (GDP)",
    "min_angle_deg": "Least angle, degrees",
    "condition": "Condition number",
    "condition_min": "  least under rotation",
    "condition_max": "  largest under rotation",
    "gas": "Anisotropic sensitivity (GAS)",
    "vdp_max": "Worst coverage (VDP)",
    "balance": "Balance",
    "energy": "Energy",
    "total_variance": "Total variance",
    "variance_ratio": "  over the icosahedron's",
}


def scheme(
    source: str,
    /,
    *,
    b: Annotated[list[float] | None, Parameter(name=("--b", "-b"), consume_multiple=True)] = None,
    b0_volumes: Annotated[int, WHOLE, Parameter(name="--b0-volumes")] = 0,
    count: Annotated[int | None, WHOLE] = None,
    image: Path | None = None,
    rotate: bool = False,
    balance: bool = False,
    order: Literal["uniform", "load"] | None = None,
    opposites: bool = False,
    bvalue_scaling: bool = False,
    json: bool = False,
    overwrite: OverwriteOption = False,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
) -> None:
    """Make, judge and convert tables of directions.

    Parameters
    ----------
    source
        A name such as 6v, 21c or energy-30, shells such as energy-30+60, or a table file.
    b
        One b for each shell, s/mm². For a table with its own shells, the largest. For GE, that of length 1.
    b0_volumes
        Unweighted volumes to put in front.
    count
        Picks one set of a Siemens or GE file by its number of directions.
    image
        The NIfTI image to whose voxel axes FSL files refer.
    rotate
        Rotate the set for the best BMerit: the most b from a given limit on each gradient axis.
    balance
        Choose the signs that make the sum of each shell least.
    order
        Keep an interrupted scan uniform, or even out the duty cycle of each gradient axis.
    opposites
        Follow each direction with its opposite.
    bvalue_scaling
        Multiply each b by its vector's squared length. A zero vector is then b = 0.
    json
        Print the directions and merits as JSON.
    output
        Write .bvec (FSL), .b (MRtrix), .dvs (Siemens), .txt (Philips), .dat (GE), .json, or a .png plot.
    """
    from seqsim.api.scheme import scheme as make
    from seqsim.formats.output import require_replaceable

    if output:
        require_replaceable(output, overwrite)
    with working_on("Making the scheme"):
        result = make(
            source,
            b_s_mm2=b or (),
            b0_volumes=b0_volumes,
            count=count,
            image=image,
            rotate=rotate,
            balance=balance,
            order=order,
            opposites=opposites,
            bvalue_scaling=bvalue_scaling,
        )
        facts = result.to_dict()
    if output:
        result.save(output, overwrite=overwrite)
        say(f"Wrote {output}")
    show(facts, _described(facts), json)


def _described(summary: dict[str, Any]) -> list[str]:
    lines = [f"{summary['name']}: {summary['volumes']} volumes, {summary['b0_volumes']} unweighted"]
    for shell in summary["shells"]:
        b = "" if shell["b_s_mm2"] is None else f" at b = {shell['b_s_mm2']:.0f} s/mm²"
        lines.append(f"  {shell['count']} directions{b}, at least {shell['min_angle_deg']:.1f}° apart")
    for key, label in _MERITS.items():
        lines.append(f"{label:<30} {'none' if summary[key] is None else format(summary[key], '.6g')}")
    return lines
