"""What a run settles before it simulates: the sequence, its images and the model. Refusals come here."""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from seqsim.api import design, recon, simulate
from seqsim.api.design import Design, designed
from seqsim.api.findings import failures
from seqsim.api.fit import Method, ModelName, direction_fault
from seqsim.api.fit_names import fit_files
from seqsim.api.inspect import Inspection, inspected
from seqsim.api.measures import WEIGHTED
from seqsim.api.run_truth import truth_names
from seqsim.api.run_warnings import recorded
from seqsim.api.sequences import SequenceSource, is_sequence, load_sequence
from seqsim.api.simulate import Options
from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, warn
from seqsim.core.progress import working_on
from seqsim.core.tensors import trace
from seqsim.core.units import MS, S_MM2
from seqsim.designer.protocol import Protocol
from seqsim.estimator.models import model_for, require_method
from seqsim.estimator.qti import QTIModel
from seqsim.estimator.shapes import axisymmetric, idealised, is_spherical, is_strong, shape_names, shapes_of
from seqsim.estimator.tensor_model import TensorModel
from seqsim.estimator.voxels import mean_b
from seqsim.formats.bids import BIDS_FILES
from seqsim.formats.folding import usual_coils
from seqsim.formats.output import checksum
from seqsim.formats.overrides import Overrides
from seqsim.formats.phantom_file import PhantomSource, load_phantom
from seqsim.formats.protocol_file import LoadedProtocol, ProtocolSource, load_protocol
from seqsim.formats.protocol_keys import ProtocolFile
from seqsim.formats.pulseq.read import SeqFile
from seqsim.hardware.scanner import Scanner
from seqsim.parts.optimized import Optimized
from seqsim.parts.oscillating import Oscillating
from seqsim.parts.trapezoids import Trapezoids
from seqsim.pathways import Echo, StatedTissue, find_echoes
from seqsim.pathways.survey import REFERENCE_T1
from seqsim.phantom.phantom import Phantom
from seqsim.reconstruction.log import Log, NotAnImageError
from seqsim.reconstruction.series import require_room
from seqsim.reconstruction.sorting import ImageLayout, lay_out
from seqsim.reconstruction.weighting import SAME_TE, VolumeTable, weighting

FILES = (*recon.FILES, "simulation.json", "run.json", "report.html")
"""Of every run."""
_STEADY = 0.01
"""Of the signal. At b = 1000 s/mm², it changes a brain's MD by about as much."""


@dataclass(frozen=True, eq=False)
class RunPlan:
    """A run up to its simulation.

    Attributes
    ----------
    sequence
        The design, or the inspection of a given Pulseq file.
    file, scanner, sorted_
        What is played, on what, and its echoes with their layout.
    phantom, options, method, model
        For the simulation and the fit.
    notes, warnings
        What the report is to say. `designed_before` tells that a design's own warnings are not among them.
    """

    sequence: Design | Inspection
    file: SeqFile
    scanner: Scanner | None
    sorted_: tuple[list[Echo], ImageLayout]
    phantom: Phantom
    options: Options
    method: Method
    model: ModelName
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    designed_before: bool = False

    def files(self, bids: bool, raw: bool) -> dict[str, str]:
        """Name the files that the run will write, each with its checksum if that is known."""
        names = [*FILES, *recon.FILES_OF_SOME, *simulate.FILES * raw, "diagram.png"]
        names += [f"maps/{name}" for name in fit_files(self.model)]
        names += [f"truth/{name}.nii.gz" for name in truth_names(self.model)]
        names += [f"bids/{name}" for name in BIDS_FILES * bids]
        if isinstance(self.sequence, Design):
            names += [*design.FILES, *(name for each in self.sequence._exported for name in each.files)]
        return dict.fromkeys(names, "") | {"sequence.seq": checksum(self.file.data)}


def planned(
    given: ProtocolSource | SequenceSource,
    phantom: PhantomSource | None,
    overrides: Overrides | None,
    scanner: ProtocolSource | None,
    options: Options,
    method: Method,
    model: ModelName | None,
) -> RunPlan:
    """Plan a run from the arguments of `seqsim.run`."""
    with recorded() as heard:
        if is_sequence(given):
            with working_on("Reading the sequence and the phantom"):
                file, machine = load_sequence(cast(SequenceSource, given), scanner, overrides)
                scanned = load_phantom(
                    ProtocolFile.model_fields["phantom"].default if phantom is None else phantom
                )
            options = replace(options, noise_density=machine.noise_density if machine else 0.0)
            plan = _of_file(file, machine, scanned, options, method, model)
        else:
            if scanner is not None:
                raise InputError(
                    "--scanner goes with a .seq file. A protocol has its own: change it with "
                    "--set scanner.preset=NAME, or with overrides."
                )
            with working_on("Reading the protocol and the phantom"):
                source, ready = loaded(cast(ProtocolSource | Design, given), overrides)
                scanned = load_phantom(source.phantom if phantom is None else phantom)
            options = replace(options, noise_density=source.scanner.noise_density)
            plan = plan_protocol(source, ready, scanned, options, method, model)
    return replace(plan, warnings=tuple(heard))


def loaded(
    given: ProtocolSource | Design, overrides: Overrides | None
) -> tuple[LoadedProtocol, Design | None]:
    """The protocol, and its design if that was given and still holds."""
    if isinstance(given, Design):
        return load_protocol(given._source, overrides), None if overrides else given
    return load_protocol(given, overrides), None


def plan_protocol(
    source: LoadedProtocol,
    ready: Design | None,
    phantom: Phantom,
    options: Options,
    method: Method,
    model: ModelName | None,
) -> RunPlan:
    """Design a protocol, unless its design is `ready`, and plan the run of the exported file."""
    with working_on("Choosing the directions"):
        protocol, geometry = source.protocol, source.protocol.geometry
    b = protocol.diffusion.b[: len(protocol.diffusion.b) - protocol.diffusion.reversed_b0]
    if b.min() > 0.9 * b.max():
        raise InputError(f"{source.name}: one b-value cannot tell S0 from MD. Set b0_volumes to 1 or more.")
    if (deltas := _b_deltas(protocol)) is not None:
        directions = protocol.diffusion.directions[: len(b)]
        wanted = axisymmetric(b, deltas[: len(b)], directions)
        _chosen(model, method, source.name, wanted, directions if (deltas == 1).all() else None)
    require_room(math.prod(geometry.matrix) * protocol.interpolation**2 * geometry.slices, len(b))
    with working_on("Designing"):
        sequence = ready or designed(source)
    model, notes = _chosen(model, method, source.name, sequence._solution.nominal_b[: len(b)], None)
    if sequence._solution.protocol.encoding.name == Oscillating.name:
        notes += ("The phantom's diffusion is Gaussian, so it cannot show a dependence on frequency.",)
    with working_on("Reading the exported file"):
        file, scanner = load_sequence(sequence, None)
    plan = RunPlan(sequence, file, scanner, _sorted(file), phantom, options, method, model, notes)
    return replace(plan, designed_before=ready is not None)


def _of_file(
    file: SeqFile,
    scanner: Scanner | None,
    phantom: Phantom,
    options: Options,
    method: Method,
    model: ModelName | None,
) -> RunPlan:
    echoes, layout = _sorted(file)
    table = weighting(file.timeline, layout, Log())
    b = mean_b(table.b)[~table.reversed]
    if trace(b).max() < WEIGHTED:
        raise InputError(
            f"{file.name} has no diffusion weighting to fit: its highest b is {trace(b).max() / S_MM2:.3g} "
            "s/mm². `simulate` and then `recon` give its images."
        )
    notes: tuple[str, ...] = ()
    if model is None:
        model, notes = _usual_model(b)
        if model == "tensor" and TensorModel(b).caveat():  # only the cross terms make up six directions
            model, notes = "adc", (*notes, "The directions give no tensor, so the model 'adc' was fitted.")
    _chosen(model, method, file.name, b, None)
    require_room(math.prod(layout.grid.shape), len(b))
    _require_coils(file, layout, scanner)
    _warn_of_unsteady_volumes(file, layout, table)
    with working_on("Inspecting"):
        inspection = inspected(file, scanner, StatedTissue())
    for fault in failures(inspection.checks):
        warn(f"{file.name} fails a check, and is simulated as it is: {fault}")
    if scanner is None:
        notes += (f"No scanner was named, so one ideal coil receives at {file.timeline.field_strength:g} T.",)
    return RunPlan(inspection, file, scanner, (echoes, layout), phantom, options, method, model, notes)


def _warn_of_unsteady_volumes(file: SeqFile, layout: ImageLayout, table: VolumeTable) -> None:
    """Compare the echoes of the middle slice without diffusion. `recon` warns if they differ in TE."""
    fitted = np.flatnonzero(~table.reversed)
    images = layout.volumes(len(layout.grid.slices) // 2)
    echoes = [layout.central(images[volume][0])[0].echo for volume in fitted]
    sizes = np.array([echo.summed.amplitude if echo.summed else echo.main.amplitude for echo in echoes])
    excess = sizes / np.median(sizes) - 1
    worst = int(np.abs(excess).argmax())
    if abs(excess[worst]) > _STEADY and np.ptp(table.echo_time[fitted]) <= SAME_TE:
        warn(
            f"{file.name}: the volumes are not in one steady state. At a T1 of {REFERENCE_T1 / MS:g} ms, "
            f"volume {worst} is {abs(excess[worst]):.1%} too {'bright' if excess[worst] > 0 else 'dark'}, "
            "which the fit takes for diffusion. Dummy scans or a longer TR would mend that."
        )


def _require_coils(file: SeqFile, layout: ImageLayout, scanner: Scanner | None) -> None:
    """Refuse a scan whose images would stay folded for want of coils."""
    coils, bands = scanner.coils if scanner else 1, max(map(len, layout.images))
    factor = 1 if layout.kind == "line scan" else round(layout.cover(layout.volumes(0)[0][0]).acceleration)
    if coils < bands * factor:
        raise InputError(
            f"{file.name} folds {bands * factor} pixels onto each other, and {coils} coil{'s' * (coils > 1)} "
            f"cannot part them. Use {'' if scanner else '--scanner NAME with '}"
            f"--set scanner.coils={usual_coils(bands, factor)}."
        )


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


@working_on("Sorting the echoes into images")
def _sorted(file: SeqFile) -> tuple[list[Echo], ImageLayout]:
    try:
        echoes = find_echoes(file.timeline)
        return echoes, lay_out(file.timeline, echoes)
    except NotAnImageError as error:
        raise InputError(f"{file.name} can be simulated, but not reconstructed. {error}") from None
