"""`seqsim.compare`: several protocols on one phantom, at one noise level."""

import copy
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from seqsim.api.arguments import checked
from seqsim.api.design import Design
from seqsim.api.fit import ModelName
from seqsim.api.run import Run, carried_out
from seqsim.api.run_plan import loaded, plan_protocol
from seqsim.api.run_report import verdict_of
from seqsim.api.run_warnings import recorded
from seqsim.api.simulate import Engine, Options
from seqsim.core.errors import InputError
from seqsim.core.tensors import to_six
from seqsim.core.units import MM, S_MM2
from seqsim.estimator.agreement import difference_key, label
from seqsim.estimator.models import MODELS
from seqsim.figures.comparison import bars_figure
from seqsim.figures.style import save_figure
from seqsim.formats.json_text import write_json
from seqsim.formats.output import output_folder
from seqsim.formats.overrides import Overrides
from seqsim.formats.phantom_file import PhantomSource, load_phantom
from seqsim.formats.protocol_file import ProtocolSource
from seqsim.planning import WHITE_MATTER_MD, predicted_precision
from seqsim.planning.precision import adc_deviation
from seqsim.reconstruction.grid import middle_slice
from seqsim.reconstruction.shift import image_shift
from seqsim.report import framed, render
from seqsim.report.panels import ShownMaps, comparison_view
from seqsim.report.timing import timing_view
from seqsim.report.verdict import RunVerdict

FILES = ("report.html", "compare.json", "compare.png")

_USUAL = ("epi-2t", "finsterbusch-2000-cerebrum")


class _ComparedRun(NamedTuple):
    """What the report shows of one protocol, beyond its row of figures."""

    design: Design
    maps: ShownMaps
    verdict: RunVerdict
    errors: dict[str, float | None]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several protocols that `seqsim.compare` has run on one phantom, at one noise level."""

    _settings: dict[str, Any]
    _rows: list[dict[str, Any]]
    _parts: list[_ComparedRun]

    def to_dict(self) -> dict[str, Any]:
        """Return what `compare.json` holds: each protocol's times, SNR, image shift and precision."""
        return {**self._settings, "protocols": copy.deepcopy(self._rows)}

    def figure(self) -> Figure:
        """Return a Matplotlib figure with bars for TE, scan time, SNR, image shift and precision."""
        return bars_figure(self._rows)

    def report(self) -> str:
        """Return the report as the text of one self-contained HTML page."""
        names = [row["protocol"] for row in self._rows]
        names = [f"{name} ({n})" if names.count(name) > 1 else name for n, name in enumerate(names, 1)]
        return render(
            "compare.html",
            {"bars": bars_figure([row | {"protocol": n} for row, n in zip(self._rows, names, strict=True)])},
            names=names,
            timings=[timing_view(part.design._solution, part.design.volumes) for part in self._parts],
            columns=self._parts,
            tomls=[part.design._source.portable().toml() for part in self._parts],
            maps=comparison_view(names, [part.maps for part in self._parts]),
            judged={difference_key(n): label(n) for row in self._rows for n in MODELS[row["model"]].judged},
            **self.to_dict(),
        )

    @checked
    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `report.html`, `compare.json` and `compare.png`: all of them or none.

        Parameters
        ----------
        folder
            It is made if it is missing.
        overwrite
            Also replace files that seqsim did not write, or that have been edited.
        """
        inputs = {**self._settings, "protocols": [row["protocol"] for row in self._rows]}
        with output_folder(
            Path(folder), "compare", inputs, self._settings["seed"], overwrite=overwrite
        ) as stage:
            report, facts, plot = (stage / name for name in FILES)
            report.write_text(self.report(), encoding="utf-8")
            write_json(facts, self.to_dict())
            save_figure(self.figure(), plot)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(row['protocol'] for row in self._rows)}>"

    def _repr_html_(self) -> str:
        return framed(self.report())


@checked
def compare(
    *protocols: ProtocolSource | Design,
    overrides: Overrides | None = None,
    phantom: PhantomSource = "small-tubes-100hz",
    engine: Engine = "analytic",
    snr: float | None = None,
    seed: int = 0,
    spins: int | None = None,
    executor: Executor | None = None,
    model: ModelName | None = None,
) -> Comparison:
    """Run two or more protocols on one phantom. Nothing is written.

    Parameters
    ----------
    protocols
        Built-ins' names, TOML files, mappings or designs. With none, EPI and a line scan with equal voxels.
    overrides
        Keys that replace those of every protocol, as for `design`.
    phantom
        By default tubes with a field offset of 100 Hz, which shows distortion.
    snr
        Of the first protocol. The noise that gives it holds for all. By default, each scanner's own noise.
    engine, seed, spins, executor
        As for `simulate`.
    model
        As for `run`.

    Returns
    -------
    The `Comparison`.
    """
    if len(protocols) == 1:
        raise InputError("A comparison needs two or more protocols.")
    options, sources = Options(engine, snr, seed, spins, executor), []
    for protocol in protocols or _USUAL:
        with recorded() as heard:
            sources.append((*loaded(protocol, overrides), heard))
    with recorded() as of_phantom:
        scanned = load_phantom(phantom)
    plans = []
    for source, ready, heard in sources:  # each is refused before any is simulated
        with recorded() as of_plan:
            plan = plan_protocol(source, ready, scanned, options, "wls", model)
        plans.append(replace(plan, warnings=(*heard, *of_phantom, *of_plan)))
    rows, parts = [], []
    for plan, (source, *_) in zip(plans, sources, strict=True):
        if snr is None:
            options = replace(options, noise_density=source.scanner.noise_density)
        run = carried_out(replace(plan, options=options))
        assert run.design
        options = replace(options, snr=None, noise_density=run.simulation.to_dict()["noise_mm3_sqrt_s"])
        rows.append(_row(run, run.design))
        parts.append(_ComparedRun(run.design, run._shown, verdict_of(run), run.to_dict()["error_in_object"]))
    return Comparison({"phantom": scanned.name, "engine": engine, "seed": seed}, rows, parts)


def _row(run: Run, design: Design) -> dict[str, Any]:
    facts, shown = run.to_dict(), run._shown
    grid, z = shown.grid, middle_slice(shown.pd)
    b, snr = to_six(design.b_matrices)[: run.images.data.shape[3]] * S_MM2, facts["snr"]
    precision = predicted_precision(b, snr) if snr and facts["model"] == "tensor" else None
    md = adc_deviation(b, snr) if snr and facts["model"] == "adc" else precision and precision.md
    return {
        "protocol": design._source.name,
        "kind": design._solution.protocol.readout.name,
        "voxel_mm": [*(grid.fov / grid.matrix / MM).tolist(), grid.thickness / MM],
        "volumes": len(design.b_nominal),
        "b_nominal_max": float(design.b_nominal.max()),
        **{key: getattr(design, key) for key in ("te_ms", "tr_ms", "duration_s", "limited_by")},
        "snr": snr,
        **{key: facts[key] for key in ("model", "error_in_uniform_regions")},
        "shift_mm": (
            image_shift(shown.unweighted[:, :, z], shown.pd[:, :, z]) * grid.fov / grid.shape[:2] / MM
        ).tolist(),
        "predicted_md_sd_percent": md and 100 * md / WHITE_MATTER_MD,
        "predicted_fa_sd": precision and precision.fa,
        "predicted_direction_sd_deg": precision and float(np.degrees(precision.direction)),
    }
