"""`seqsim.optimize`: the b, directions and unweighted volumes that make the most of a scan time."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

from seqsim.api.arguments import checked
from seqsim.api.design import designed
from seqsim.core.errors import InfeasibleError, InputError, warn
from seqsim.core.keys import AnyCase, KeyTable, Number, Unbounded, Whole, plausible
from seqsim.core.units import MM2_S, MS, S_MM2, TICK
from seqsim.designer.solve import Solution
from seqsim.figures.planning import optimum_figure
from seqsim.figures.style import png_bytes, save_figure
from seqsim.formats.folder import output_folder, write_json
from seqsim.formats.overrides import Overrides
from seqsim.formats.protocol_file import LoadedProtocol, ProtocolSource, load_protocol
from seqsim.formats.tissue_keys import RANGES
from seqsim.formats.toml import validated
from seqsim.planning.g_factor import expected_g_factor
from seqsim.planning.monte_carlo import Measured, measured_precision
from seqsim.planning.precision import WHITE_MATTER_FA, WHITE_MATTER_MD, Goal, Precision
from seqsim.planning.search import Plan, best_protocol
from seqsim.planning.snr import PlannedTissue, relaxation, relaxed_snr
from seqsim.planning.sweep import Choice, Option, Problem, sweep

FILES = ("protocol.toml", "optimize.json", "optimize.png")

_KEYS = {"md": "md_sd_mm2_s", "fa": "fa_sd", "direction": "direction_sd_deg"}
_UNITS = {"md": MM2_S, "fa": 1.0, "direction": math.radians(1)}
_AGREEMENT = 0.1
_LEAST_SIGNAL = 1e-6
_LARGE_G_FACTOR = 2.0
_MD_MISTAKES = {1e-3: "µm²/ms", 1e-6: "µm²/s", 1e6: "m²/s"}


class _OptimizeKeys(KeyTable):
    time_s: Annotated[Number, plausible(0.01, 36_000, "s", {1e-3: "ms"})] | None
    goal: Annotated[Goal, AnyCase]
    md_mm2_s: Annotated[Number, plausible(2e-5, 5e-3, "mm²/s", _MD_MISTAKES)] = WHITE_MATTER_MD / MM2_S
    fa: Annotated[Number, plausible(0, 0.99, "", {0.01: "per cent"})] = WHITE_MATTER_FA
    t1_ms: Annotated[Number, RANGES["t1_ms"]]
    t2_ms: Annotated[Unbounded, RANGES["t2_ms"]]
    snr: Annotated[Number, plausible(1, 1e6, "")] | None
    seed: Annotated[Whole, Field(ge=0)]


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The protocol that `seqsim.optimize` found best for a scan time, beside the one that it was given."""

    _source: LoadedProtocol
    _request: _OptimizeKeys
    _problem: Problem
    _options: Mapping[str, Sequence[Option]]
    _given: Plan
    _best: Plan
    _measured: Measured
    _g_factor: float | None

    @property
    def protocol(self) -> dict[str, Any]:
        """The best protocol as a mapping, which `design`, `run` and `compare` take as it is."""
        return self._source.content()

    def to_dict(self) -> dict[str, Any]:
        """Return what `optimize.json` holds: the given and the best protocol, and the sweep over b."""
        request, measured = self._request, self._measured
        return {
            "protocol": self._source.name,
            "goal": request.goal,
            "time_s": self._problem.budget,
            "tissue": request.model_dump(include={"md_mm2_s", "fa", "t1_ms", "t2_ms"}),
            "seed": request.seed,
            "g_factor": self._g_factor,
            "given": self._facts(self._given),
            "best": self._facts(self._best),
            "monte_carlo": {
                **_deviations(measured.precision),
                "md_bias_mm2_s": measured.md_bias / MM2_S,
                "fa_bias": measured.fa_bias,
                "fits": measured.fits,
            },
            "sweep": {family: self._curve(options) for family, options in self._options.items()},
        }

    def figure(self) -> Figure:
        """Return a Matplotlib figure of precision and TE against b, for each kind of scheme."""
        return optimum_figure(self.to_dict(), _KEYS[self._request.goal])

    @checked
    def save(self, folder: str | PathLike[str]) -> None:
        """Write `protocol.toml`, `optimize.json` and `optimize.png`: all of them or none.

        Parameters
        ----------
        folder
            It is made if it is missing. No file that seqsim did not write is replaced.
        """
        inputs = {"protocol": self._source.name, **self._request.model_dump(exclude={"seed"})}
        with output_folder(Path(folder), "optimize", inputs, self._request.seed) as stage:
            protocol, facts, plot = (stage / name for name in FILES)
            protocol.write_text(self._source.toml(), encoding="utf-8")
            write_json(facts, self.to_dict())
            save_figure(self.figure(), plot)

    def _facts(self, played: Plan) -> dict[str, Any]:
        b = played.solution.protocol.diffusion.b[: len(played.b)]
        return {
            "b_s_mm2": float(b.max()) / S_MM2,
            "scheme": played.choice and played.choice.scheme,
            "weighted_volumes": int(np.count_nonzero(b)),
            "b0_volumes": int(np.count_nonzero(b == 0)),
            "te_ms": round(played.solution.timing.te * TICK / MS, 6),
            "tr_ms": round(played.tr / MS, 6),
            "duration_s": played.duration,
            "snr": played.snr(self._problem),
            **_deviations(played.precision(self._problem)),
        }

    def _curve(self, options: Sequence[Option]) -> dict[str, list[float]]:
        goal = self._request.goal
        return {
            "b_s_mm2": [option.b / S_MM2 for option in options],
            "te_ms": [option.te / MS for option in options],
            _KEYS[goal]: [option.deviation / _UNITS[goal] for option in options],
        }

    def __repr__(self) -> str:
        best = self._facts(self._best)
        return (
            f"<Optimum of {self._source.name}: {best['weighted_volumes']} volumes at "
            f"b {best['b_s_mm2']:g} s/mm² and {best['b0_volumes']} unweighted, {best['duration_s']:.4g} s>"
        )

    def _repr_png_(self) -> bytes:
        return png_bytes(self.figure())


@checked
def optimize(
    protocol: ProtocolSource,
    *,
    overrides: Overrides | None = None,
    time_s: float | None = None,
    goal: Goal = "fa",
    md_mm2_s: float | None = None,
    fa: float | None = None,
    t1_ms: float | None = None,
    t2_ms: float | None = None,
    snr: float | None = None,
    seed: int = 0,
    executor: Executor | None = None,
) -> Optimum:
    """Choose b, directions and unweighted volumes for the best precision in a set time. Nothing is written.

    TE, δ and Δ become the shortest possible. Geometry, readout, averages and a fixed TR stay.
    A free TR is lengthened where T1 recovery gains more than the volumes that it costs.

    Parameters
    ----------
    protocol
        A built-in's name, a TOML file, or a mapping with the keys of such a file.
    overrides
        Keys that replace the protocol's, as for `design`.
    time_s
        The longest that the scan may take, in s. By default the protocol's own scan time.
    goal
        What should scatter least: "md", "fa" or "direction".
    md_mm2_s, fa
        Of the tissue. By default white matter: 0.7e-3 and 0.6.
    t1_ms, t2_ms
        By default those of the protocol's [tissue] table. A T2 of `math.inf` means no T2 loss.
    snr
        Of the unweighted image of the protocol as given. By default it follows from the scanner's noise,
        and from the g-factor of its coils around a head.
    seed
        Of the Monte Carlo check. The choice does not depend on it.
    executor
        Runs the sweeps and the Monte Carlo check. By default, threads.

    Returns
    -------
    The `Optimum`, whose `protocol` can be designed or run.
    """
    source = load_protocol(protocol, overrides)
    tissue = {"md_mm2_s": md_mm2_s, "fa": fa, "t1_ms": t1_ms, "t2_ms": t2_ms}
    asked = source.file.tissue.model_dump() | {key: v for key, v in tissue.items() if v is not None}
    request = validated(
        _OptimizeKeys, asked | {"time_s": time_s, "goal": goal, "snr": snr, "seed": seed}, "optimize"
    )
    given = _played(source, {}, None)
    if source.parts.keys() - {"encoding"} or given.solution.timing.channels > 1:
        raise InputError(
            f"{source.name}: of the parts from Python, optimize takes only a linear encoding. "
            "It cannot predict the SNR of others."
        )
    g_factor = _g_factor(source, given) if request.snr is None else None
    problem, freed = _problem(source, request, given, g_factor or 1.0), _freed(given.solution)
    try:
        options = sweep(problem, source.changed({"timing": freed}).protocol, executor)
        best = best_protocol(problem, options, given, partial(_played, source, freed))
    except InfeasibleError as error:
        raise InfeasibleError(f"{source.name}: {error}") from None
    measured = _confirmed(problem, best, request.seed, executor)
    chosen = _chosen(source, freed, best.choice).portable()
    return Optimum(chosen, request, problem, options, given, best, measured, g_factor)


def _g_factor(source: LoadedProtocol, given: Plan) -> float:
    acceleration = source.file.readout.acceleration
    g_factor = expected_g_factor(given.solution.protocol, acceleration)
    if g_factor > _LARGE_G_FACTOR:
        warn(
            f"{source.name}: {source.scanner.coils} coils give a g-factor of {g_factor:.3g} at "
            f"readout.acceleration = {acceleration}. The predicted SNR counts it, but a regularised "
            "reconstruction trades some of that noise for aliasing. Use more coils or less acceleration."
        )
    return g_factor


def _problem(source: LoadedProtocol, request: _OptimizeKeys, given: Plan, g_factor: float) -> Problem:
    if request.goal == "direction" and not request.fa:
        raise InputError("optimize: fa: a tissue with FA 0 has no direction. Raise it, or change the goal.")
    if request.snr is None and not source.scanner.noise_density:
        raise InputError(f"{source.name}: scanner.noise_mm3_sqrt_s is 0, so nothing scatters. Give --snr.")
    tissue = PlannedTissue(request.md_mm2_s * MM2_S, request.fa, request.t1_ms * MS, request.t2_ms * MS)
    left = relaxation(given.solution, given.solution.timing.te * TICK, given.tr, tissue)
    if left < _LEAST_SIGNAL:
        raise InputError(
            f"optimize: t1_ms = {request.t1_ms:g} and t2_ms = {request.t2_ms:g} leave no signal. "
            "Are both in ms?"
        )
    scale = relaxed_snr(given.solution, g_factor) if request.snr is None else request.snr / left
    budget = request.time_s or given.duration
    return Problem(given.solution, tissue, request.goal, budget, scale, source.file.diffusion.opposite_pairs)


def _freed(solution: Solution) -> dict[str, None]:
    """A stimulated echo keeps its Δ, which is what it is chosen for."""
    stimulated = solution.shot.preparation.storage is not None
    return dict.fromkeys(("te_ms", "small_delta_ms", *["big_delta_ms"] * (not stimulated)))


def _chosen(source: LoadedProtocol, freed: Mapping[str, None], choice: Choice | None) -> LoadedProtocol:
    if choice is None:
        return source
    diffusion = {
        "b_s_mm2": [choice.b / S_MM2],
        "scheme": choice.scheme,
        "repeats": choice.repeats,
        "b0_volumes": choice.unweighted,
        "b0_position": source.content()["diffusion"].get("b0_position", "spread"),
        **dict.fromkeys(("directions", "table_directions")),
    }
    description = "b, directions and unweighted volumes chosen by seqsim optimize"
    timing = {**freed, "tr_ms": choice.tr and round(choice.tr / MS, 6)}
    return source.changed({"description": description, "diffusion": diffusion, "timing": timing})


def _played(source: LoadedProtocol, freed: Mapping[str, None], choice: Choice | None) -> Plan:
    design = designed(_chosen(source, freed, choice))
    return Plan(design._solution, design.tr_ms * MS, design.duration_s, choice)


def _confirmed(problem: Problem, best: Plan, seed: int, executor: Executor | None) -> Measured:
    tissue, snr, averages = problem.tissue, best.snr(problem), best.solution.protocol.averages
    measured = measured_precision(
        best.b, snr, tissue.md, tissue.fa, averages=averages, seed=seed, executor=executor
    )
    ratio = best.precision(problem).of(problem.goal) / measured.precision.of(problem.goal)
    if abs(ratio - 1) > _AGREEMENT:
        warn(
            f"The predicted scatter is {ratio:.2f} times that of Monte Carlo. At SNR {snr:.3g} and "
            f"FA {tissue.fa:g} the noise is too large for error propagation: trust Monte Carlo."
        )
    return measured


def _deviations(precision: Precision) -> dict[str, float]:
    return {_KEYS[goal]: value / _UNITS[goal] for goal, value in precision._asdict().items()}
