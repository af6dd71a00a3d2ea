"""`seqsim.optimize`: the b, directions, unweighted volumes and readout that make the most of a scan time."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

from seqsim.api.arguments import checked
from seqsim.api.design import designed
from seqsim.api.optimize_readout import (
    LARGE_G_FACTOR,
    estimated_deviation,
    g_factor_of,
    keys_to_choose,
    restated,
    settings_of,
    solved_with,
    with_named_coils,
    with_settings,
)
from seqsim.core.errors import InfeasibleError, InputError, warn
from seqsim.core.keys import AnyCase, KeyTable, Number, Unbounded, Whole, plausible
from seqsim.core.units import MM2_S, MS, S_MM2, TICK
from seqsim.designer.solve import Solution
from seqsim.figures.planning import optimum_figure
from seqsim.figures.style import png_bytes, save_figure
from seqsim.formats.json_text import write_json
from seqsim.formats.output import output_folder
from seqsim.formats.overrides import Overrides
from seqsim.formats.protocol_file import LoadedProtocol, ProtocolSource, load_protocol
from seqsim.formats.tissue_keys import RANGES
from seqsim.formats.toml import validated
from seqsim.planning.monte_carlo import Measured, measured_precision
from seqsim.planning.precision import WHITE_MATTER_FA, WHITE_MATTER_MD, Goal, Precision
from seqsim.planning.readouts import Settings, best_readout
from seqsim.planning.search import Plan, best_protocol
from seqsim.planning.snr import PlannedTissue, relaxation, relaxed_snr
from seqsim.planning.sweep import Choice, Option, Problem, sweep

FILES = ("protocol.toml", "optimize.json", "optimize.png")

_KEYS = {"md": "md_sd_mm2_s", "fa": "fa_sd", "direction": "direction_sd_deg", "adc": "adc_sd_mm2_s"}
_UNITS = {"md": MM2_S, "fa": 1.0, "direction": math.radians(1), "adc": MM2_S}
_AGREEMENT = 0.1
_LEAST_SIGNAL = 1e-6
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


class _Candidate(NamedTuple):
    """A protocol that is solved in full, with the problem and the g-factor that go with its readout."""

    source: LoadedProtocol
    problem: Problem
    plan: Plan
    g_factor: float


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """The protocol that `seqsim.optimize` found best for a scan time, beside the one that it was given."""

    _request: _OptimizeKeys
    _options: Mapping[str, Sequence[Option]]
    _given: _Candidate
    _best: _Candidate
    _measured: Measured
    _choose: list[str]
    _readouts: list[tuple[Settings, float]]

    @property
    def protocol(self) -> dict[str, Any]:
        """The best protocol as a mapping, which `design`, `run` and `compare` take as it is."""
        return self._best.source.content()

    def to_dict(self) -> dict[str, Any]:
        """Return what `optimize.json` holds: the given and the best protocol, and the sweep over b."""
        request, measured, goal = self._request, self._measured, self._request.goal
        biases = {"md_bias_mm2_s": measured.md_bias / MM2_S, "fa_bias": measured.fa_bias}
        return {
            "protocol": self._best.source.name,
            "goal": request.goal,
            "time_s": self._given.problem.budget,
            "tissue": request.model_dump(include={"md_mm2_s", "fa", "t1_ms", "t2_ms"}),
            "seed": request.seed,
            "choose": list(self._choose),
            "g_factor": self._best.g_factor if request.snr is None else None,
            "given": self._facts(self._given),
            "best": self._facts(self._best),
            "monte_carlo": {
                **_deviations(measured.precision, goal),
                **({"adc_bias_mm2_s": biases["md_bias_mm2_s"]} if goal == "adc" else biases),
                "fits": measured.fits,
            },
            "sweep": {family: self._curve(options) for family, options in self._options.items()},
            "readouts": [
                {**settings, _KEYS[goal]: deviation / _UNITS[goal]}
                for settings, deviation in self._readouts
                if math.isfinite(deviation)
            ],
        }

    def figure(self) -> Figure:
        """Return a Matplotlib figure of precision and TE against b, for each kind of scheme."""
        return optimum_figure(self.to_dict(), _KEYS[self._request.goal])

    @checked
    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write `protocol.toml`, `optimize.json` and `optimize.png`: all of them or none.

        Parameters
        ----------
        folder
            It is made if it is missing.
        overwrite
            Also replace files that seqsim did not write, or that have been edited.
        """
        inputs = {"protocol": self._best.source.name, **self._request.model_dump(exclude={"seed"})}
        with output_folder(
            Path(folder), "optimize", inputs, self._request.seed, overwrite=overwrite
        ) as stage:
            protocol, facts, plot = (stage / name for name in FILES)
            protocol.write_text(self._best.source.toml(), encoding="utf-8")
            write_json(facts, self.to_dict())
            save_figure(self.figure(), plot)

    def _facts(self, candidate: _Candidate) -> dict[str, Any]:
        source, problem, played, g_factor = candidate
        b = played.solution.protocol.diffusion.b[: len(played.b)]
        return {
            "b_s_mm2": float(b.max()) / S_MM2,
            "scheme": played.choice and played.choice.scheme,
            "weighted_volumes": int(np.count_nonzero(b)),
            "b0_volumes": int(np.count_nonzero(b == 0)),
            "te_ms": round(played.solution.timing.te * TICK / MS, 6),
            "tr_ms": round(played.tr / MS, 6),
            "duration_s": played.duration,
            **settings_of(source),
            "g_factor": g_factor,
            "snr": played.snr(problem),
            **_deviations(played.precision(problem), problem.goal),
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
            f"<Optimum of {self._best.source.name}: {best['weighted_volumes']} volumes at "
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
    choose: str | Sequence[str] = (),
) -> Optimum:
    """Choose b, directions and unweighted volumes for the best precision in a set time. Nothing is written.

    TE, δ and Δ become the shortest possible. Geometry, averages and a fixed TR stay, and so does the readout
    but for what is in `choose`. A free TR is lengthened where T1 recovery gains more than the volumes
    that it costs.

    Parameters
    ----------
    protocol
        A built-in's name, a TOML file, or a mapping with the keys of such a file.
    overrides
        Keys that replace the protocol's, as for `design`.
    time_s
        The longest that the scan may take, in s. By default the protocol's own scan time.
    goal
        What should scatter least: "md", "fa" or "direction" of a tensor, or the "adc" of a trace scan.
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
    choose
        The keys of an EPI readout to choose too: "multiband", "acceleration" and "partial_fourier".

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
    keys = keys_to_choose(choose, source)
    source = with_named_coils(source, keys)
    if source.file.readout.inner_volume:
        raise InputError(
            f"{source.name}: optimize cannot predict what an inner volume's inversions cost at other times. "
            "Optimize with inner_volume = false. Then design with it, and leave tr_ms free for the best TR."
        )
    given = _played(source, {}, None)
    if given.solution.timing.channels > 1 and "encoding" not in source.parts:
        raise InputError(
            f"{source.name}: optimize plans one linear waveform for a tensor fit, and this protocol plays "
            "b-tensors or several waveforms. Optimize one of its linear shells."
        )
    if source.parts.keys() - {"encoding"} or given.solution.timing.channels > 1:
        raise InputError(
            f"{source.name}: of the parts from Python, optimize takes only a linear encoding. "
            "It cannot predict the SNR of others."
        )
    if source.protocol.timing.trigger:
        warn(f"{source.name}: the time leaves out the waits for triggers, so the real scan takes longer.")
    g_factor = g_factor_of(source, given.solution)
    own = _Candidate(source, _problem(source, request, given, g_factor), given, g_factor)
    try:
        best, options, tried = _searched(own, keys, executor)
    except InfeasibleError as error:
        raise InfeasibleError(f"{source.name}: {error}") from None
    if request.snr is None or best.g_factor != own.g_factor:
        _warn_of_g_factor(best)
    measured = _confirmed(best.problem, best.plan, request.seed, executor)
    return Optimum(request, options, own, best, measured, keys, tried)


def _searched(
    given: _Candidate, keys: Sequence[str], executor: Executor | None
) -> tuple[_Candidate, dict[str, list[Option]], list[tuple[Settings, float]]]:
    """The readout is chosen first, at one b near the best. Then b is swept with that readout."""
    source, problem, freed = given.source, given.problem, _freed(given.plan.solution)

    def swept(start: _Candidate, rival: Plan | None) -> tuple[_Candidate, dict[str, list[Option]]]:
        options = sweep(start.problem, start.source.changed({"timing": freed}).protocol, executor)
        plan = best_protocol(start.problem, options, rival, partial(_played, start.source, freed))
        return start._replace(source=_chosen(start.source, freed, plan.choice).portable(), plan=plan), options

    b = 1 / problem.tissue.md
    if source.protocol.timing.tr:  # which is known to leave room for the protocol's own b
        b = min(b, float(source.protocol.diffusion.b.max()) or b)
    estimate = partial(estimated_deviation, source, freed, problem, given.g_factor, b)
    settings, tried = best_readout(settings_of(source), keys, estimate, executor)
    if settings != settings_of(source):
        other = with_settings(source, settings)
        solution, g_factor = solved_with(other, freed, b)
        start = _Candidate(other, restated(problem, given.g_factor, solution, g_factor), given.plan, g_factor)
        best, options = swept(start, None)
        if best.plan.deviation(best.problem) < given.plan.deviation(problem):
            return best, options, tried
    return *swept(given, given.plan), tried


def _warn_of_g_factor(best: _Candidate) -> None:
    source, readout = best.source, best.source.file.readout
    if best.g_factor > LARGE_G_FACTOR:
        bands = f" with multiband = {readout.multiband}" * (readout.multiband > 1)
        warn(
            f"{source.name}: {source.scanner.coils} coils give a g-factor of {best.g_factor:.3g} at "
            f"readout.acceleration = {readout.acceleration}{bands}. The predicted SNR counts it, but a "
            "regularised reconstruction trades some of that noise for aliasing. Use more coils or less "
            "acceleration."
        )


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
        best.b,
        snr,
        tissue.md,
        tissue.fa,
        averages=averages,
        seed=seed,
        executor=executor,
        adc=problem.goal == "adc",
    )
    ratio = best.precision(problem).of(problem.goal) / measured.precision.of(problem.goal)
    if abs(ratio - 1) > _AGREEMENT:
        warn(
            f"The predicted scatter is {ratio:.2f} times that of Monte Carlo. At SNR {snr:.3g} and "
            f"FA {tissue.fa:g} the noise is too large for error propagation: trust Monte Carlo."
        )
    return measured


def _deviations(precision: Precision, goal: Goal) -> dict[str, float]:
    goals: tuple[Goal, ...] = ("adc",) if goal == "adc" else ("md", "fa", "direction")
    return {_KEYS[name]: precision.of(name) / _UNITS[name] for name in goals}
