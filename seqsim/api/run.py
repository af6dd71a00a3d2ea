"""`seqsim.run`: design, export, simulate, reconstruct, fit and report."""

import copy
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from seqsim.api import design, recon, simulate
from seqsim.api.arguments import checked
from seqsim.api.design import Design, designed
from seqsim.api.fit import Fit, Method, ModelName, direction_fault, fit
from seqsim.api.recon import Images
from seqsim.api.run_report import run_page, shown_maps
from seqsim.api.run_truth import ModelTruth, model_truth
from seqsim.api.run_warnings import recorded
from seqsim.api.sequences import load_sequence
from seqsim.api.simulate import Engine, Options, Simulation, simulated
from seqsim.core.arrays import Bools, Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.progress import working_on
from seqsim.core.units import MM2_S
from seqsim.designer.protocol import Protocol
from seqsim.estimator import TensorMaps
from seqsim.estimator.agreement import differences, summary
from seqsim.estimator.models import model_for, require_method
from seqsim.estimator.qti import QTIModel
from seqsim.estimator.shapes import axisymmetric, idealised, is_spherical, is_strong, shape_names, shapes_of
from seqsim.formats.bids import write_bids, write_images
from seqsim.formats.folder import output_folder, write_json
from seqsim.formats.nifti import left_handed, write_image
from seqsim.formats.overrides import Overrides
from seqsim.formats.phantom_file import PhantomSource, load_phantom
from seqsim.formats.protocol_file import LoadedProtocol, ProtocolSource, load_protocol
from seqsim.formats.pulseq.read import SeqFile
from seqsim.parts.optimized import Optimized
from seqsim.parts.oscillating import Oscillating
from seqsim.parts.trapezoids import Trapezoids
from seqsim.pathways import Echo, find_echoes
from seqsim.phantom.phantom import Phantom
from seqsim.reconstruction.log import NotAnImageError
from seqsim.reconstruction.series import require_room
from seqsim.reconstruction.sorting import ImageLayout, lay_out
from seqsim.report import framed
from seqsim.report.panels import ShownMaps

FILES = (
    *design.FILES,
    *simulate.FILES,
    *recon.FILES,
    "run.json",
    "report.html",
    "maps/tensor.nii.gz",
    "truth/tensor.nii.gz",
)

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
        The sequence.
    simulation
        Its raw signal on the phantom.
    images
        The images that are reconstructed from that signal.
    fit
        The model that is fitted to those images with the true b-matrices.
    """

    design: Design
    simulation: Simulation
    images: Images
    fit: Fit
    _notes: tuple[str, ...] = ()
    _warnings: tuple[str, ...] = ()
    _designed_before: bool = False

    @cached_property
    def truth(self) -> dict[str, Floats]:
        """The phantom on the images' grid, as arrays (x, y, z) by name.

        They are "pd", "md" (mm²/s), "fa", "b0_hz" and "uniform", which is 1 far from any edge. "tensor"
        (mm²/s) has a last axis of xx, yy, zz, xy, xz, yz, and "v1" one of x, y, z. Other models than the
        tensor add their own maps, such as "adc", "f", "mk" or "ufa".
        """
        truth, model = self._truth, self.fit._model
        maps = TensorMaps(truth.mean.tensor / MM2_S)
        named = {name: maps[name] for name in ("md", "fa", "v1")}
        own = {n: truth.maps[n] / MM2_S ** model.powers[n] for n in model.judged if n not in named}
        return {
            "pd": truth.mean.pd,
            "tensor": maps.tensor,
            **named,
            **own,
            "b0_hz": truth.mean.b0,
            "uniform": truth.uniform.astype(float),
        }

    def to_dict(self) -> dict[str, Any]:
        """Return what `run.json` holds: the errors against the truth, and the bias of using nominal b."""
        return copy.deepcopy(self._facts)

    @cached_property
    def _facts(self) -> dict[str, Any]:
        facts, inside = self.simulation.to_dict(), self._inside
        return {
            "protocol": self.design._source.name,
            **{key: facts[key] for key in ("phantom", "engine", "seed", "snr")},
            "model": self.fit._model.name,
            "notes": [*self._notes, *self.fit._settings.get("notes", ())],
            "error_in_uniform_regions": summary(self._errors, self._truth.uniform & inside),
            "error_in_object": summary(self._errors, self._object & inside),
            "nominal_b_bias": summary(self._bias, inside),
        }

    def report(self) -> str:
        """Return the report as the text of one self-contained HTML page."""
        return run_page(self)

    @checked
    def save(self, folder: str | PathLike[str], *, bids: bool = False, raw: bool = True) -> None:
        """Write the files of every stage, the truth and `report.html`: all of them or none.

        Parameters
        ----------
        folder
            It is made if it is missing. No file that seqsim did not write is replaced.
        bids
            Also write the images as a BIDS data set, in `bids/`.
        raw
            False leaves out `raw.h5` and `signal.npy`, which are most of a large scan's files.
        """
        facts, series, timeline = self.simulation.to_dict(), self.images._series, self.images._timeline
        inputs = {"protocol": self.design._source.name} | {k: facts[k] for k in ("phantom", "engine", "snr")}
        with output_folder(Path(folder), "run", inputs, facts["seed"]) as stage, recorded() as heard:
            with working_on("Writing the sequence"):
                self.design._write(stage)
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
        """How the maps of the same images change when the protocol's b is believed."""
        model = type(self.fit._model)(self.design._solution.nominal_b[: self.images.data.shape[3]])
        method = self.fit._settings["method"]
        nominal = model.fit(self.images.data, method, self._inside, "Fitting with nominal b")
        return differences(nominal.maps, self.fit._fit.maps, model.judged)

    def __repr__(self) -> str:
        return f"<Run of {self.design._source.name} on {self.simulation.to_dict()['phantom']}>"

    def _repr_html_(self) -> str:
        return framed(self.report())


@checked
def run(
    protocol: ProtocolSource | Design = "brain-dti",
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
) -> Run:
    """Design a protocol, simulate its exported file, reconstruct, and fit a model. Nothing is written.

    Parameters
    ----------
    protocol
        A built-in's name, a TOML file, a mapping with the keys of such a file, or a `Design`.
    phantom
        A built-in's name, a TOML file or a mapping. By default the one that the protocol names.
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

    Returns
    -------
    The `Run`, which holds the result of each stage and the truth.
    """
    options = Options(engine, snr, seed, spins, executor)
    with working_on("Reading the protocol and the phantom"), recorded() as heard:
        source, ready = loaded(protocol, overrides)
        options = replace(options, noise_density=source.scanner.noise_density)
        scanned = load_phantom(source.phantom if phantom is None else phantom)
    return carried_out(source, scanned, options, method, ready, model, heard)


def loaded(
    given: ProtocolSource | Design, overrides: Overrides | None
) -> tuple[LoadedProtocol, Design | None]:
    """The protocol, and its design if that was given and still holds."""
    if isinstance(given, Design):
        return load_protocol(given._source, overrides), None if overrides else given
    return load_protocol(given, overrides), None


def carried_out(
    source: LoadedProtocol,
    phantom: Phantom,
    options: Options,
    method: Method = "wls",
    ready: Design | None = None,
    model: ModelName | None = None,
    warned: Sequence[str] = (),
) -> Run:
    """Run every stage. `warned` holds the warnings of reading the inputs, for the report."""
    with recorded() as heard:
        result = _stages(source, phantom, options, method, ready, model)
    warnings = tuple(dict.fromkeys([*warned, *heard]))
    return replace(result, _warnings=warnings, _designed_before=ready is not None)


def _stages(
    source: LoadedProtocol,
    phantom: Phantom,
    options: Options,
    method: Method,
    ready: Design | None,
    model: ModelName | None,
) -> Run:
    with working_on("Choosing the directions"):
        protocol, geometry = source.protocol, source.protocol.geometry
    b = protocol.diffusion.b[: len(protocol.diffusion.b) - protocol.diffusion.reversed_b0]
    if b.min() > 0.9 * b.max():
        raise InputError(f"{source.name}: one b-value cannot tell S0 from MD. Set b0_volumes to 1 or more.")
    if (deltas := _b_deltas(protocol)) is not None:
        directions = protocol.diffusion.directions[: len(b)]
        planned = axisymmetric(b, deltas[: len(b)], directions)
        _chosen(model, method, source.name, planned, directions if (deltas == 1).all() else None)
    require_room(math.prod(geometry.matrix) * protocol.interpolation**2 * geometry.slices, len(b))
    with working_on("Designing"):
        sequence = ready or designed(source)
    model, notes = _chosen(model, method, source.name, sequence._solution.nominal_b[: len(b)], None)
    if sequence._solution.protocol.encoding.name == Oscillating.name:
        notes += ("The phantom's diffusion is Gaussian, so it cannot show a dependence on frequency.",)
    with working_on("Reading the exported file"):
        file, scanner = load_sequence(sequence, None)
    with working_on("Sorting the echoes into images"):
        sorted_ = _sorted(sequence, file)
    simulation = simulated(file, scanner, phantom, options, sorted_)
    images = recon.recon(simulation)
    _warn_of_faint_volumes(simulation, images)
    return Run(sequence, simulation, images, fit(images, method=method, model=model), notes)


def _b_deltas(protocol: Protocol) -> Floats | None:
    """Of each volume, if they are known before the waveforms are."""
    encoding, diffusion = protocol.encoding, protocol.diffusion
    if isinstance(encoding, Optimized) and diffusion.shapes is not None:
        return np.array(encoding.b_deltas, float)[diffusion.shapes]
    return np.ones(len(diffusion.b)) if isinstance(encoding, Trapezoids) else None


def _chosen(
    asked: ModelName | None, method: Method, name: str, b: Floats, directions: Floats | None
) -> tuple[ModelName, tuple[str, ...]]:
    """The model for nominal b-matrices, and a note if it was not asked for. Others are refused here."""
    model, notes = (asked, ()) if asked else _usual_model(b)
    require_method(model, method)
    model_for(model, b, name, None if directions is None else direction_fault(model, directions)).solver(
        method
    )
    return model, notes


def _usual_model(b: Floats) -> tuple[ModelName, tuple[str, ...]]:
    """QTI if b-matrices of several shapes give it, else the tensor, else the ADC. A note says why."""
    notes: tuple[str, ...] = ()
    if len(shapes := shapes_of(b)) > 1:
        several = f"The b-tensors are {shape_names(shapes)}"
        if not (fault := QTIModel(b).fault()):
            return "qti", (f"{several}, so the model 'qti' was fitted.",)
        notes = (f"{several}, but the model 'qti' was not fitted: {fault}",)
    if np.linalg.matrix_rank(idealised(b), rtol=1e-3) == 6:
        return "tensor", notes
    cause = "Spherical b-tensors" if is_spherical(b[is_strong(b)]).all() else "The directions"
    return "adc", (*notes, f"{cause} give no tensor, so the model 'adc' was fitted.")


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


def _sorted(sequence: Design, file: SeqFile) -> tuple[list[Echo], ImageLayout]:
    """Sort the echoes into images. What cannot be reconstructed is refused before simulating."""
    name = sequence._source.name
    try:
        echoes = find_echoes(file.timeline)
        return echoes, lay_out(file.timeline, echoes)
    except NotAnImageError as error:
        raise InputError(f"{name} can be simulated, but not reconstructed. {error}") from None
