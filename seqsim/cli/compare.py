"""`seqsim compare`."""

from pathlib import Path

from seqsim.cli.assignments import SetOption, overrides_of
from seqsim.cli.cluster import SchedulerOption, executor_at
from seqsim.cli.console import LIBRARIES, say
from seqsim.cli.options import (
    EngineOption,
    JsonOption,
    ModelOption,
    OutputOption,
    OverwriteOption,
    SeedOption,
    SpinsOption,
)
from seqsim.cli.output import require_folder, show
from seqsim.core.progress import working_on


def compare(
    *protocols: str,
    set_: SetOption = None,
    phantom: str = "small-tubes-100hz",
    engine: EngineOption = "analytic",
    snr: float | None = None,
    seed: SeedOption = 0,
    spins: SpinsOption = None,
    model: ModelOption = None,
    scheduler: SchedulerOption = None,
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: OutputOption = Path("seqsim-compare"),
) -> None:
    """Run protocols on one phantom, and set them side by side.

    Parameters
    ----------
    protocols
        Two or more built-ins or TOML files. With none, EPI and a line scan with the same voxels.
    phantom
        A built-in's name or a TOML file.
    snr
        The SNR of the first protocol; all get the same noise. By default, each scanner's own noise.
    """
    with working_on(LIBRARIES):
        from seqsim.api.compare import FILES
        from seqsim.api.compare import compare as set_beside

    require_folder(output, "compare", FILES, overwrite)
    with working_on("Comparing"), executor_at(scheduler) as executor:
        result = set_beside(
            *protocols,
            overrides=overrides_of(set_),
            phantom=phantom,
            engine=engine,
            snr=snr,
            seed=seed,
            spins=spins,
            executor=executor,
            model=model,
        )
    with working_on("Writing"):
        result.save(output, overwrite=overwrite)
    facts, lines = result.to_dict(), []
    for row in facts["protocols"]:
        noise, (x, y) = f"SNR {row['snr']:.3g}" if row["snr"] else "no noise", row["shift_mm"]
        lines.append(
            f"{row['protocol']}: TE {row['te_ms']:g} ms, {row['duration_s']:.4g} s, {noise}, "
            f"shift ({x:+.1f}, {y:+.1f}) mm" + f", model {row['model']}" * (row["model"] != "tensor")
        )
    show(facts, lines, json)
    say(f"Wrote {output / 'report.html'}")
