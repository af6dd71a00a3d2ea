"""`seqsim.simulate`: the raw signal of any Pulseq file on a phantom."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from seqsim.api.arguments import checked
from seqsim.api.sequences import SequenceSource, load_sequence
from seqsim.core.arrays import Complexes
from seqsim.core.errors import InputError, suggest
from seqsim.core.limits import require_memory
from seqsim.core.progress import track, working_on
from seqsim.core.signal import Signal, require_samples
from seqsim.core.units import MM
from seqsim.engines.job import Job
from seqsim.engines.noise import Noise
from seqsim.engines.sampling import voxels_for
from seqsim.engines.shot_clock import with_clocks
from seqsim.engines.slice_axes import slice_axes
from seqsim.formats.ismrmrd_file import write_raw
from seqsim.formats.json_text import write_json
from seqsim.formats.output import checksum, output_folder
from seqsim.formats.overrides import Overrides
from seqsim.formats.phantom_file import PhantomSource, load_phantom
from seqsim.formats.protocol_file import ProtocolSource
from seqsim.formats.pulseq.read import SeqFile
from seqsim.formats.scanner_table import imperfection_keys
from seqsim.hardware.imperfections import Imperfections
from seqsim.hardware.scanner import Scanner
from seqsim.pathways import Echo, find_echoes
from seqsim.pathways.views import View, find_views
from seqsim.phantom.phantom import Phantom
from seqsim.phantom.voxels import Voxels
from seqsim.reconstruction.log import NotAnImageError
from seqsim.reconstruction.snr import snr_at_unit_noise
from seqsim.reconstruction.sorting import ImageLayout, lay_out
from seqsim.timeline.turning import turned

FILES = ("raw.h5", "signal.npy", "simulation.json")
Engine = Literal["analytic", "bloch"]

_CHUNK = 1 << 20
"""Samples that are read at a time, so that a long signal is never in memory whole."""


@dataclass(frozen=True)
class Options:
    """The settings of a simulation, checked when they are made.

    Attributes
    ----------
    engine, snr, seed, spins, executor
        As for `simulate`.
    noise_density
        The receiver's noise in mm³·√s. It is used if `snr` is None.
    """

    engine: str = "analytic"
    snr: float | None = None
    seed: int = 0
    spins: int | None = None
    executor: Executor | None = None
    noise_density: float = 0.0

    def __post_init__(self) -> None:
        if self.engine not in ("analytic", "bloch"):
            raise InputError(
                f"There is no engine '{self.engine}'. {suggest(self.engine, ('analytic', 'bloch'))}"
            )
        if self.snr is not None and not self.snr > 0:
            raise InputError(f"--snr must be above 0, or inf for no noise, not {self.snr:g}.")
        if self.seed < 0:
            raise InputError(f"--seed must not be negative, as {self.seed} is.")
        if self.spins is not None and (self.engine != "bloch" or self.spins < 1):
            raise InputError("--spins goes with --engine bloch, and must be 1 or more.")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The raw signal of a sequence on a phantom, as `seqsim.simulate` returns it.

    `seqsim.recon` makes images of it. A pickle of it holds the whole signal.
    """

    _file: SeqFile
    _signal: Signal
    _voxels: Voxels
    _facts: dict[str, Any]

    @property
    def signal(self) -> Complexes:
        """The raw samples of every coil, in the order in which they were acquired.

        Returns
        -------
        ndarray
            (coils, samples), complex. A relaxed object with a proton density of 1, tipped by 90° and in
            phase, gives its volume in mm³.
        """
        require_memory(
            8.0 * self._signal.coils * self._signal.samples, "The signal", "Save it, and map signal.npy."
        )
        return self._signal.read()

    def to_dict(self) -> dict[str, Any]:
        """Return the settings and sizes of the simulation, as `simulation.json` holds them.

        Returns
        -------
        dict
            Among its keys are `engine`, `seed`, `coils`, `imperfections`, `samples`, the phantom's
            `voxel_mm`, `snr` (None without noise), and the noise density `noise_mm3_sqrt_s`.
        """
        return dict(self._facts)

    @checked
    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the raw data as ISMRMRD (`raw.h5`) and NumPy (`signal.npy`), with `simulation.json`.

        Parameters
        ----------
        folder
            It is made if needed. Either all files are written or none.
        overwrite
            Also replace files that seqsim did not write, or that have been edited.
        """
        inputs = {key: self._facts[key] for key in ("sequence", "phantom", "engine", "snr")}
        seed, sequence = self._facts["seed"], checksum(self._file.data)
        with output_folder(
            Path(folder), "simulate", inputs, seed, overwrite=overwrite, sequence=sequence
        ) as stage:
            self._write(stage)

    def _write(self, folder: Path, samples: bool = True) -> None:
        raw, array, facts = (folder / name for name in FILES)
        if samples:
            layout = self._layout if isinstance(self._layout, ImageLayout) else None
            write_raw(raw, self._signal, self._file.timeline, self._file.data, self._echoes, layout)
            _write_npy(array, self._signal)
        write_json(facts, self._facts)

    @cached_property
    def _echoes(self) -> list[Echo]:
        with working_on("Finding the echoes"):
            return find_echoes(self._file.timeline)

    @cached_property
    def _layout(self) -> ImageLayout | NotAnImageError:
        echoes = self._echoes
        try:
            with working_on("Sorting the echoes into images"):
                return lay_out(self._file.timeline, echoes)
        except NotAnImageError as error:
            return error

    def _add_noise(self, options: Options) -> None:
        """Add noise. SNR is that of the unweighted image, or of the largest sample if there is no image."""
        signal, noise = self._signal, Noise(self._file.timeline, self._signal.coils, options.seed)
        if options.snr == math.inf or (options.snr is None and not options.noise_density):
            self._facts.update(snr=None, noise_mm3_sqrt_s=0.0)
            return
        if isinstance(self._layout, ImageLayout):
            unit_snr = snr_at_unit_noise(self._layout, signal.read, noise)
        else:
            chunks = (
                signal.read(start, min(start + _CHUNK, signal.samples))
                for start in range(0, signal.samples, _CHUNK)
            )
            unit_snr = max(float(np.linalg.norm(chunk, axis=0).max()) for chunk in chunks) / float(
                np.median(noise.deviations)
            )
        density = options.noise_density if options.snr is None else unit_snr / options.snr
        noise.add_to(signal, density)
        self._facts.update(snr=unit_snr / density if density else None, noise_mm3_sqrt_s=density)

    def __repr__(self) -> str:
        return f"<Simulation of {self._file.name}: {self._signal.coils} × {self._signal.samples:,} samples>"

    def _repr_png_(self) -> bytes:
        from seqsim.figures.signal import signal_figure
        from seqsim.figures.style import png_bytes

        return png_bytes(signal_figure(self._signal))


def raw_bytes(file: SeqFile, scanner: Scanner | None) -> int:
    """Return the least size of `raw.h5` and `signal.npy` together: each sample twice, and its k once."""
    coils, samples = scanner.coils if scanner else 1, int(file.timeline.adcs.offsets[-1])
    require_samples(coils, samples)  # a larger disk would not help
    return samples * (16 * coils + 12)


def _write_npy(path: Path, signal: Signal) -> None:
    """Write a NumPy file in pieces, so that the signal never has to fit in memory."""
    with path.open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (signal.coils, signal.samples)}
        np.lib.format.write_array_header_1_0(file, header)
        origin, step = file.tell(), _CHUNK // signal.coils
        starts = range(0, signal.samples, step)
        for start in track(starts, "Writing signal.npy", len(starts)):
            for coil, row in enumerate(signal.read(start, min(start + step, signal.samples))):
                file.seek(origin + 8 * (coil * signal.samples + start))
                file.write(np.ascontiguousarray(row, "<c8").data)


@checked
def simulate(
    sequence: SequenceSource,
    phantom: PhantomSource,
    *,
    engine: Engine = "analytic",
    snr: float | None = None,
    seed: int = 0,
    spins: int | None = None,
    scanner: ProtocolSource | None = None,
    overrides: Overrides | None = None,
    executor: Executor | None = None,
) -> Simulation:
    """Simulate a sequence on a phantom. Nothing is written.

    Parameters
    ----------
    sequence
        The path of a `.seq` file, the bytes of one, a `pypulseq.Sequence`, or a `Design`.
    phantom
        A built-in's name, a TOML file, or a mapping with the keys of such a file. In a mapping, each value
        of "maps" may also be a NiBabel image, or an (X, Y, Z) array whose "voxel_mm" is given and whose
        centre lies at the origin. An array of tensors is (X, Y, Z, 6) or (X, Y, Z, 3, 3), in mm²/s.
    engine
        "analytic" follows the extended phase graph (EPG) in each voxel. "bloch" follows diffusing
        isochromats with the Bloch equations, which is slower.
    snr
        The signal-to-noise ratio of the unweighted image, or of the largest sample if the sequence cannot
        be reconstructed. Without it there is no noise.
    seed
        The seed of the random noise, motion and spins.
    spins
        The total number of isochromats of the Bloch engine. By default the engine chooses it.
    scanner
        Gives the field strength, coils and imperfections: a preset, a protocol, or a [scanner] table.
        By default a `Design` uses its own, and any other sequence one ideal coil.
    overrides
        Keys that replace the scanner's, as in `{"scanner.coils": 8}`.
    executor
        Any `concurrent.futures` executor. By default, one thread for each core.

    Returns
    -------
    Simulation
        Its `signal` is (coils, samples).
    """
    options = Options(engine, snr, seed, spins, executor)
    with working_on("Reading the sequence and the phantom"):
        loaded, scanned = load_sequence(sequence, scanner, overrides), load_phantom(phantom)
    return simulated(*loaded, scanned, options)


def simulated(
    file: SeqFile,
    scanner: Scanner | None,
    phantom: Phantom,
    options: Options,
    sorted_: tuple[list[Echo], ImageLayout] | None = None,
) -> Simulation:
    """Do the work of `simulate` on inputs that are already loaded. No scanner means one ideal coil.

    `sorted_` holds the file's echoes and their layout, if they are known already.
    """
    timeline = file.timeline
    signal = Signal(scanner.coils if scanner else 1, int(timeline.adcs.offsets[-1]))
    with working_on("Sampling the phantom"):
        axes = slice_axes(timeline, exact=phantom.maps is not None)
        if not (views := find_views(turned(timeline, axes))):
            raise InputError(
                f"{file.name}: no ADC event follows an RF pulse, so there is no signal to simulate."
            )
        voxels = voxels_for(phantom, turned(timeline, axes), views, axes)
    flaws = scanner.imperfections if scanner else Imperfections()
    facts = {
        "sequence": file.name,
        "phantom": phantom.name,
        "engine": options.engine,
        "seed": options.seed,
        "field_T": timeline.field_strength,
        "coils": signal.coils,
        "imperfections": imperfection_keys(flaws),
        "samples": signal.samples,
        "voxels": len(voxels),
        "voxel_mm": (voxels.size / MM).tolist(),
        **({"voxel_axes": axes.T.round(9).tolist()} if voxels.turned else {}),
    }
    job = Job(timeline, voxels, flaws, signal.coils, options.seed, options.executor, phantom.filled_bounds)
    facts |= _run_engine(with_clocks(job), signal, views, options)
    result = Simulation(file, signal, voxels, facts)
    if sorted_:
        vars(result).update(_echoes=sorted_[0], _layout=sorted_[1])
    result._add_noise(options)
    return result


def _run_engine(job: Job, signal: Signal, views: list[View], options: Options) -> dict[str, Any]:
    """Fill `signal`, and return the keys that the engine adds to `simulation.json`."""
    if options.engine == "bloch":
        from seqsim.engines.bloch import simulate_bloch

        report = simulate_bloch(job, signal, options.spins)
        return {
            "spins": report.spins,
            "monte_carlo_error": report.error,
            "monte_carlo_relative_error": report.relative_error,
        }
    from seqsim.engines.analytic import simulate_analytic

    simulate_analytic(job, signal, views)
    return {}
