"""`seqsim.run`: design, export, simulate, reconstruct, fit and report."""

import copy
import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from seqsim.api.arguments import checked
from seqsim.api.design import Design
from seqsim.api.fit import Fit, Method, ModelName, fit
from seqsim.api.inspect import Inspection
from seqsim.api.recon import Images, recon
from seqsim.api.run_plan import RunPlan, planned
from seqsim.api.run_report import run_page, shown_maps
from seqsim.api.run_truth import ModelTruth, model_truth, truth_names
from seqsim.api.run_warnings import recorded
from seqsim.api.sequences import SequenceSource
from seqsim.api.simulate import Engine, Options, Simulation, simulated
from seqsim.checks import Check
from seqsim.core.arrays import Bools, Floats
from seqsim.core.errors import warn
from seqsim.core.progress import working_on
from seqsim.core.units import MM2_S, MS
from seqsim.estimator import TensorMaps
from seqsim.estimator.agreement import differences, summary
from seqsim.figures.style import save_figure
from seqsim.formats.bids import write_bids, write_images
from seqsim.formats.json_text import write_json
from seqsim.formats.nifti import left_handed, write_image
from seqsim.formats.output import output_folder
from seqsim.formats.overrides import Overrides
from seqsim.formats.phantom_file import PhantomSource
from seqsim.formats.protocol_file import ProtocolSource
from seqsim.reconstruction.weighting import repetition_time
from seqsim.report import framed
from seqsim.report.panels import ShownMaps

_OBJECT = 0.12
"""Voxels that stay below this share of the bright ones in every volume are air."""
_FAINT = 5e-4
"""A share of the proton density. In a line scan, the weakest state that the analytic engine keeps gives a
pixel about a third of this. In EPI it gives less."""


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The result of every stage of `seqsim.run`.

    Attributes
    ----------
    design
        The sequence, if the run was of a protocol. It is None for a Pulseq file.
    inspection
        What a Pulseq file plays, if the run was of one. It is None for a protocol.
    simulation
        Its raw signal on the phantom.
    images
        The images that are reconstructed from that signal.
    fit
        The model that is fitted to those images with the true b-matrices.
    """

    design: Design | None
    simulation: Simulation
    images: Images
    fit: Fit
    _notes: tuple[str, ...] = ()
    _warnings: tuple[str, ...] = ()
    _designed_before: bool = False
    inspection: Inspection | None = None

    @cached_property
    def truth(self) -> dict[str, Floats]:
        """The phantom on the images' grid, as arrays (x, y, z) by name.

        They are "pd", "md" (mm²/s), "fa", "b0_hz" and "uniform", which is 1 far from any edge. "tensor"
        (mm²/s) has a last axis of xx, yy, zz, xy, xz, yz, and "v1" one of x, y, z. Other models than the
        tensor add their own maps, such as "adc", "f", "mk" or "ufa".
        """
        truth, model = self._truth, self.fit._model
        maps = TensorMaps(truth.mean.tensor / MM2_S)
        known = {name: maps[name] for name in ("md", "fa", "v1")} | {"tensor": maps.tensor}
        known |= {"pd": truth.mean.pd, "b0_hz": truth.mean.b0, "uniform": truth.uniform.astype(float)}
        return {
            name: known[name] if name in known else truth.maps[name] / MM2_S ** model.powers[name]
            for name in truth_names(model.name)
        }

    def to_dict(self) -> dict[str, Any]:
        """Return what `run.json` holds: the times, the errors against the truth, and nominal b's bias."""
        return copy.deepcopy(self._facts)

    @cached_property
    def _facts(self) -> dict[str, Any]:
        facts, inside = self.simulation.to_dict(), self._inside
        return {
            "protocol": facts["sequence"],
            **self._times(),
            **{key: facts[key] for key in ("phantom", "engine", "seed", "snr")},
            "model": self.fit._model.name,
            "notes": [*self._notes, *self.fit._settings.get("notes", ())],
            "error_in_uniform_regions": summary(self._errors, self._truth.uniform & inside),
            "error_in_object": summary(self._errors, self._object & inside),
            "nominal_b_bias": summary(self._bias, inside) if self._bias else None,
        }

    def _times(self) -> dict[str, float | None]:
        if self.design:
            return {key: getattr(self.design, key) for key in ("te_ms", "tr_ms", "duration_s")}
        series, timeline = self.images._series, self.images._timeline
        te, tr = float(np.median(series.weighting.echo_time)), repetition_time(timeline, series.layout)
        return {
            "te_ms": round(te / MS, 6),
            "tr_ms": tr and round(tr / MS, 6),
            "duration_s": timeline.duration,
        }

    @property
    def _checks(self) -> tuple[Check, ...]:
        return next(known.checks for known in (self.design, self.inspection) if known)

    def report(self) -> str:
        """Return the report as the text of one self-contained HTML page."""
        return run_page(self)

    @checked
    def save(
        self, folder: str | PathLike[str], *, bids: bool = False, raw: bool = True, overwrite: bool = False
    ) -> None:
        """Write the files of every stage, the truth and `report.html`: all of them or none.

        Parameters
        ----------
        folder
            It is made if it is missing.
        bids
            Also write the images as a BIDS data set, in `bids/`.
        raw
            False leaves out `raw.h5` and `signal.npy`, which are most of a large scan's files.
        overwrite
            Also replace files that seqsim did not write, or that have been edited.
        """
        facts, series, timeline = self.simulation.to_dict(), self.images._series, self.images._timeline
        inputs = {"protocol": facts["sequence"]} | {k: facts[k] for k in ("phantom", "engine", "snr")}
        with (
            output_folder(Path(folder), "run", inputs, facts["seed"], overwrite=overwrite) as stage,
            recorded() as heard,
        ):
            with working_on("Writing the sequence"):
                if self.design:
                    self.design._write(stage)
                elif self.inspection:
                    (stage / "sequence.seq").write_bytes(self.simulation._file.data)
                    save_figure(self.inspection.figure(), stage / "diagram.png")
            self.simulation._write(stage, raw)
            with working_on("Writing images"):
                write_images(stage, series, timeline)
                if bids:
                    write_bids(stage / "bids", series, timeline)
            with working_on("Comparing with the truth"):
                write_json(stage / "run.json", self._facts)
            with working_on("Writing maps"):
                self._write_maps(stage)
            with working_on("Drawing the report"):
                (stage / "report.html").write_text(run_page(self, heard), "utf-8")

    def _write_maps(self, folder: Path) -> None:
        for name in ("maps", "truth"):
            (folder / name).mkdir()
        self.fit.write(folder / "maps")
        for name, image in self.truth.items():
            write_image(folder / "truth" / f"{name}.nii.gz", *left_handed(image, self.images.affine))

    @cached_property
    def _truth(self) -> ModelTruth:
        return model_truth(self.fit._model.name, self.simulation._voxels, self.images._series.layout.grid)

    @cached_property
    def _errors(self) -> dict[str, Floats]:
        return differences(self.fit._fit.maps, self._truth.maps, self.fit._model.judged)

    @cached_property
    def _shown(self) -> ShownMaps:
        return shown_maps(self)

    @property
    def _object(self) -> Bools:
        pd = self._truth.mean.pd
        return np.asarray(pd > 0.3 * pd.max())

    @cached_property
    def _inside(self) -> Bools:
        # Not the fitted S0: in air without noise it can be extrapolated to any size.
        image = self.images.data.max(axis=3)
        return np.asarray(image > _OBJECT * np.percentile(image[image >= image.mean()], 90))

    @cached_property
    def _bias(self) -> dict[str, Floats]:
        """How the maps of the same images change when the protocol's b is believed. A file states none."""
        if self.design is None:
            return {}
        model = type(self.fit._model)(self.design._solution.nominal_b[: self.images.data.shape[3]])
        method = self.fit._settings["method"]
        nominal = model.fit(self.images.data, method, self._inside, "Fitting with nominal b")
        return differences(nominal.maps, self.fit._fit.maps, model.judged)

    def __repr__(self) -> str:
        return "<Run of {sequence} on {phantom}>".format_map(self.simulation.to_dict())

    def _repr_html_(self) -> str:
        return framed(self.report())


@checked
def run(
    protocol: ProtocolSource | SequenceSource = "brain-dti",
    phantom: PhantomSource | None = None,
    *,
    overrides: Overrides | None = None,
    engine: Engine = "analytic",
    snr: float | None = None,
    seed: int = 0,
    spins: int | None = None,
    method: Method = "wls",
    executor: Executor | None = None,
    model: ModelName | None = None,
    scanner: ProtocolSource | None = None,
) -> Run:
    """Design a protocol, simulate its exported file, reconstruct, and fit a model. Nothing is written.

    Parameters
    ----------
    protocol
        A built-in's name, a TOML file, a mapping with the keys of such a file, or a `Design`. A Pulseq
        sequence is run as it is: a path that ends in .seq, the bytes of a file, or a `pypulseq.Sequence`.
    phantom
        A built-in's name, a TOML file or a mapping. By default the one that the protocol names, or "brain".
    overrides
        Keys that replace the protocol's, as for `design`. With them, a `Design` is designed again.
    snr
        Of the unweighted image, or `math.inf` for no noise. By default it follows from the scanner's
        noise, the voxel size, the readout time and the averages.
    engine, seed, spins, executor
        As for `simulate`.
    method
        As for `fit`.
    model
        As for `fit`. By default the tensor; but "qti" if b-tensors of several shapes give it, and "adc" if
        the directions give no tensor.
    scanner
        For a Pulseq sequence, as for `simulate`. It also gives the noise and the limits to check, and
        `overrides` change its keys. Without it there is one ideal coil, and no noise unless `snr` is given.

    Returns
    -------
    The `Run`, which holds the result of each stage and the truth.
    """
    options = Options(engine, snr, seed, spins, executor)
    return carried_out(planned(protocol, phantom, overrides, scanner, options, method, model))


def carried_out(plan: RunPlan) -> Run:
    """Simulate, reconstruct and fit."""
    with recorded() as heard:
        simulation = simulated(plan.file, plan.scanner, plan.phantom, plan.options, plan.sorted_)
        images = recon(simulation)
        _warn_of_faint_volumes(simulation, images)
        fitted = fit(images, method=plan.method, model=plan.model)
    design, inspection = (plan.sequence, None) if isinstance(plan.sequence, Design) else (None, plan.sequence)
    warnings = tuple(dict.fromkeys([*plan.warnings, *heard]))
    return Run(design, simulation, images, fitted, plan.notes, warnings, plan.designed_before, inspection)


def _warn_of_faint_volumes(simulation: Simulation, images: Images) -> None:
    """Say if the analytic engine may have dropped a volume's echo, unless noise would have hidden it."""
    facts = simulation.to_dict()
    if facts["engine"] != "analytic" or (facts["snr"] or math.inf) < 1 / _FAINT:
        return
    if faint := int((images.data.max(axis=(0, 1, 2)) < _FAINT * simulation._voxels.pd.max()).sum()):
        warn(
            f"In {faint} of {images.data.shape[3]} volumes no pixel reaches {_FAINT:g} of the proton "
            "density. The analytic engine drops echoes that are not much weaker, so the maps may be wrong. "
            "A scanner's noise would hide such a signal too. Lower b or TE."
        )
