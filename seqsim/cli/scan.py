"""`seqsim run`, `seqsim simulate` and `seqsim recon`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from seqsim.cli import summary
from seqsim.cli.assignments import ScannerSetOption, SetOption, overrides_of
from seqsim.cli.cluster import SchedulerOption, executor_at
from seqsim.cli.console import LIBRARIES, say
from seqsim.cli.options import (
    WHOLE,
    DiffusivityOption,
    EngineOption,
    JsonOption,
    ModelOption,
    OutputOption,
    OverwriteOption,
    SeedOption,
    SpinsOption,
    T1Option,
    T2Option,
)
from seqsim.cli.output import require_folder, show
from seqsim.core.progress import working_on

_RAW_FILES = "raw.h5", "signal.npy"
_LARGE_RAW = 200e6  # bytes
_LEAST_REPORT = 4e6  # bytes


def run(
    protocol: str = "brain-dti",
    /,
    *,
    set_: SetOption = None,
    phantom: str | None = None,
    scanner: str | None = None,
    engine: EngineOption = "analytic",
    snr: float | None = None,
    seed: SeedOption = 0,
    spins: SpinsOption = None,
    model: ModelOption = None,
    method: Literal["wls", "ols", "nlls", "seven", "pairs"] = "wls",
    bids: bool = False,
    raw: Annotated[bool, Parameter(negative="--no-raw")] = True,
    scheduler: SchedulerOption = None,
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: OutputOption = Path("seqsim-run"),
) -> None:
    """Design, export, simulate, reconstruct, fit and report.

    Parameters
    ----------
    protocol
        A built-in's name or a TOML file. A .seq file is simulated, reconstructed and fitted as it is.
    phantom
        A built-in's name, a TOML file, or a folder of fitted maps. By default the protocol's, or brain.
    scanner
        For a .seq file. Gives field, coils, noise, limits and imperfections: a preset, a protocol, or a file
        with a [scanner] table. --set then changes its keys.
    snr
        The SNR of the unweighted image; inf for no noise. By default the scanner and the protocol set it.
    method
        The method of the fit: see `seqsim fit --help`.
    bids
        Also write a BIDS data set, in bids/.
    raw
        Write the raw data, raw.h5 and signal.npy.
    """
    with working_on(LIBRARIES):
        from seqsim.api.run import carried_out
        from seqsim.api.run_plan import FILES, planned
        from seqsim.api.run_report import verdict_of
        from seqsim.api.simulate import Options, raw_bytes
        from seqsim.formats.output import require_space, require_writable

    require_folder(output, "run", FILES, overwrite)
    with working_on("Running"), executor_at(scheduler) as executor:
        options = Options(engine, snr, seed, spins, executor)
        plan = planned(protocol, phantom, overrides_of(set_), scanner, options, method, model)
        require_writable(output, "run", plan.files(bids, raw), overwrite)
        size = raw * raw_bytes(plan.file, plan.scanner) + len(plan.file.data) + _LEAST_REPORT
        require_space(output, size, "--no-raw leaves out the raw data." * raw)
        result = carried_out(plan)
    with working_on("Writing"):
        result.save(output, bids=bids, raw=raw, overwrite=overwrite)
        facts = result.to_dict()
    for note in (*result.images.notes, *facts["notes"]):
        say(note)
    lines = [
        *(summary.design_lines(result.design.to_dict()) if result.design else [summary.times_line(facts)]),
        f"SNR {facts['snr']:.3g} in the unweighted image" if facts["snr"] else "No noise",
        _error_line("uniform regions", facts["error_in_uniform_regions"], facts["model"]),
        _error_line("the whole object", facts["error_in_object"], facts["model"]),
        " ".join(verdict_of(result).coverage),
    ]
    show(facts, lines, json)
    if raw and (size := sum((output / name).stat().st_size for name in _RAW_FILES)) > _LARGE_RAW:
        say(f"The raw data take {size / 1e9:.2g} GB. --no-raw leaves them out.")
    say(f"Wrote {output / 'report.html'}")


def _error_line(region: str, errors: Mapping[str, Any], model: str) -> str:
    from seqsim.report.verdict import error_words

    opening, medians = f"Fit against truth in {region}", error_words(errors, model)
    return f"{opening}, medians: {medians}" if medians else f"{opening}: no voxel to judge."


def simulate(
    file: Path,
    /,
    *,
    phantom: str,
    engine: EngineOption = "analytic",
    snr: float | None = None,
    seed: SeedOption = 0,
    spins: SpinsOption = None,
    scanner: str | None = None,
    set_: ScannerSetOption = None,
    scheduler: SchedulerOption = None,
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: OutputOption = Path("seqsim-simulate"),
) -> None:
    """Simulate the raw signal of any Pulseq file.

    Parameters
    ----------
    file
        A .seq file.
    phantom
        A built-in's name, a TOML file, or a folder of fitted maps.
    snr
        The SNR of the unweighted image. Without it there is no noise.
    scanner
        Gives field, coils and imperfections: a preset, a protocol, or a file with a [scanner] table.
    """
    with working_on(LIBRARIES):
        from seqsim.api.sequences import load_sequence
        from seqsim.api.simulate import FILES, Options, raw_bytes, simulated
        from seqsim.formats.output import require_space
        from seqsim.formats.phantom_file import load_phantom

    require_folder(output, "simulate", FILES, overwrite)
    with working_on("Simulating the sequence"), executor_at(scheduler) as executor:
        options = Options(engine, snr, seed, spins, executor)
        with working_on("Reading the sequence and the phantom"):
            loaded, scanned = load_sequence(file, scanner, overrides_of(set_)), load_phantom(phantom)
        require_space(output, raw_bytes(*loaded))
        result = simulated(*loaded, scanned, options)
    with working_on("Writing"):
        result.save(output, overwrite=overwrite)
        facts = result.to_dict()
    lines = [f"{facts['coils']} × {facts['samples']:,} samples"]
    if engine == "bloch":
        lines.append(
            f"{facts['spins']:,} spins: Monte Carlo error {facts['monte_carlo_relative_error']:.2%} of the "
            "peak"
        )
    show(facts, lines, json)
    say(f"Wrote {output}")


def recon(
    raw: Path,
    /,
    *,
    seq: Path | None = None,
    calibration: Path | None = None,
    fieldmap: Path | None = None,
    taper: float = 0.5,
    ghost_correction: Annotated[bool, Parameter(negative="--no-ghost-correction")] = True,
    conjugate: Annotated[bool | None, Parameter(negative="--no-conjugate")] = None,
    measurement: Annotated[int | None, WHOLE] = None,
    md_mm2_s: DiffusivityOption = None,
    t1_ms: T1Option = None,
    t2_ms: T2Option = None,
    json: JsonOption = False,
    overwrite: OverwriteOption = False,
    output: OutputOption = Path("seqsim-recon"),
) -> None:
    """Reconstruct images from raw data.

    Parameters
    ----------
    raw
        An ISMRMRD file or a Siemens .dat file.
    seq
        The .seq file that was played. By default the one stored in the raw data, or the one beside it.
    calibration
        A second scan: without phase encoding for the Nyquist ghost, or fully sampled for the coils.
    fieldmap
        A NIfTI map of off-resonance in Hz, against distortion and blurring.
    taper
        The outer share of k-space that is tapered against ringing; 0 for none.
    ghost_correction
        Correct the Nyquist ghost.
    conjugate
        Whether the samples are the conjugate of seqsim's. By default the vendor decides.
    measurement
        Which one of a file with several, counted from 1. By default the last that fits the sequence.
    """
    with working_on(LIBRARIES):
        from seqsim.api.recon import FILES, FILES_OF_SOME
        from seqsim.api.recon import recon as reconstruct

    require_folder(output, "recon", (*FILES, *FILES_OF_SOME), overwrite)
    with working_on("Making images"):
        result = reconstruct(
            raw,
            seq=seq,
            taper=taper,
            calibration=calibration,
            fieldmap=fieldmap,
            ghost_correction=ghost_correction,
            conjugate=conjugate,
            measurement=measurement,
            md_mm2_s=md_mm2_s,
            t1_ms=t1_ms,
            t2_ms=t2_ms,
        )
    with working_on("Writing"):
        result.save(output, overwrite=overwrite)
    show(result.to_dict(), [f"{' × '.join(map(str, result.data.shape))} images"], json)
    say("\n".join([*result.notes, f"Wrote {output}"]))
