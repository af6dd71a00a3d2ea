"""`seqsim optimize`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from seqsim.cli.assignments import SetOption, overrides_of
from seqsim.cli.cluster import SchedulerOption, executor_at
from seqsim.cli.console import LIBRARIES, say
from seqsim.cli.options import (
    JsonOption,
    OutputOption,
    OverwriteOption,
    SeedOption,
)
from seqsim.cli.output import require_folder, show
from seqsim.core.progress import working_on


def optimize(
    protocol: str,
    /,
    *,
    set_: SetOption = None,
    time_s: Annotated[float | None, Parameter(alias="--time")] = None,
    goal: Literal["md", "fa", "direction", "adc"] = "fa",
    choose: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    md_mm2_s: Annotated[float | None, Parameter(name="--md-mm2-s", alias="--md")] = None,
    fa: float | None = None,
    t1_ms: Annotated[float | None, Parameter(name="--t1-ms", alias="--t1")] = None,
    t2_ms: Annotated[float | None, Parameter(name="--t2-ms", alias="--t2")] = None,
    snr: float | None = None,
    seed: SeedOption = 0,
    scheduler: SchedulerOption = None,
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: OutputOption = Path("seqsim-optimize"),
) -> None:
    """Choose b, directions and unweighted volumes for the best precision in a set time.

    Parameters
    ----------
    protocol
        A built-in's name or a TOML file. Its geometry, averages and a fixed TR stay.
    time_s
        The longest that the scan may take, in seconds. By default the protocol's own scan time.
    goal
        The quantity whose standard deviation is minimised. For adc the result is a trace scan.
    choose
        The keys of an EPI readout to choose too: multiband, acceleration, partial_fourier.
    md_mm2_s
        The tissue's mean diffusivity. By default white matter's 0.7e-3.
    fa
        The tissue's FA. By default white matter's 0.6.
    t1_ms
        The tissue's T1. By default that of the protocol's tissue table.
    t2_ms
        The tissue's T2; inf for no T2 loss. By default that of the protocol's tissue table.
    snr
        The SNR of the given protocol's unweighted image. By default it follows from the scanner's noise.
    """
    with working_on(LIBRARIES):
        from seqsim.api.optimize import FILES
        from seqsim.api.optimize import optimize as search

    require_folder(output, "optimize", FILES, overwrite)
    with working_on("Optimizing"), executor_at(scheduler) as executor:
        result = search(
            protocol,
            overrides=overrides_of(set_),
            time_s=time_s,
            goal=goal,
            choose=choose or (),
            md_mm2_s=md_mm2_s,
            fa=fa,
            t1_ms=t1_ms,
            t2_ms=t2_ms,
            snr=snr,
            seed=seed,
            executor=executor,
        )
    with working_on("Writing"):
        result.save(output, overwrite=overwrite)
        facts = result.to_dict()
    lines = []
    for name in ("given", "best"):
        readout = "".join(f", {key} {facts[name][key]:g}" for key in facts["choose"])
        lines.append(f"{name.title()}: {_protocol_line(facts[name])}{readout}")
        lines.append(f"  predicted SD    {_scatter_line(facts[name])}")
    show(facts, [*lines, f"  Monte Carlo SD  {_scatter_line(facts['monte_carlo'])}"], json)
    if (facts["g_factor"] or 1) > 1:
        say(f"The SNR counts a g-factor of {facts['g_factor']:.2f}, assuming a head in the field of view.")
    say(f"Wrote {output / FILES[0]}")


def _protocol_line(row: Mapping[str, Any]) -> str:
    scheme = f" ({row['scheme']})" if row["scheme"] else ""
    return (
        f"{row['weighted_volumes']} volumes{scheme} up to b {row['b_s_mm2']:g} s/mm² and {row['b0_volumes']} "
        f"unweighted, TE {row['te_ms']:g} ms, TR {row['tr_ms']:g} ms, scan {row['duration_s']:.5g} s, "
        f"SNR {row['snr']:.3g}"
    )


def _scatter_line(row: Mapping[str, Any]) -> str:
    if "adc_sd_mm2_s" in row:
        return f"ADC {row['adc_sd_mm2_s']:.2e} mm²/s"
    return (
        f"MD {row['md_sd_mm2_s']:.2e} mm²/s  FA {row['fa_sd']:.3g}  direction {row['direction_sd_deg']:.3g}°"
    )
