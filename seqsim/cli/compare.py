"""`seqsim compare`."""

from pathlib import Path

from seqsim.cli.console import LIBRARIES, say
from seqsim.cli.options import (
    EngineOption,
    ModelOption,
    OutputOption,
    SchedulerOption,
    SeedOption,
    SpinsOption,
    executor_at,
)
from seqsim.core.progress import working_on


def compare(
    *protocols: str,
    phantom: str = "small-tubes-100hz",
    engine: EngineOption = "analytic",
    snr: float | None = None,
    seed: SeedOption = 0,
    spins: SpinsOption = None,
    model: ModelOption = None,
    scheduler: SchedulerOption = None,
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
        from seqsim.formats.folder import require_writable

    require_writable(output, FILES)
    with working_on("Comparing"), executor_at(scheduler) as executor:
        result = set_beside(
            *protocols,
            phantom=phantom,
            engine=engine,
            snr=snr,
            seed=seed,
            spins=spins,
            executor=executor,
            model=model,
        )
    with working_on("Writing"):
        result.save(output)
    for row in result.to_dict()["protocols"]:
        noise, (x, y) = f"SNR {row['snr']:.3g}" if row["snr"] else "no noise", row["shift_mm"]
        say(
            f"{row['protocol']}: TE {row['te_ms']:g} ms, {row['duration_s']:.4g} s, {noise}, "
            f"shift ({x:+.1f}, {y:+.1f}) mm" + f", model {row['model']}" * (row["model"] != "tensor")
        )
    say(f"Wrote {output / 'report.html'}")
