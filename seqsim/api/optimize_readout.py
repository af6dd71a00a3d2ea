"""The readout of `seqsim.optimize`: which keys it may choose, and what each setting does to the SNR."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from seqsim.core.errors import InputError, SeqsimError, suggest, warn
from seqsim.designer.solve import Solution, solve_shot
from seqsim.formats.protocol_file import LoadedProtocol
from seqsim.parts import READOUTS
from seqsim.planning.g_factor import expected_g_factor
from seqsim.planning.readouts import VALUES, Settings
from seqsim.planning.snr import relaxed_snr
from seqsim.planning.sweep import Problem, best_at
from seqsim.planning.timing import probed, times_of

LARGE_G_FACTOR = 2.0
_COILS = 32


def keys_to_choose(choose: str | Sequence[str], source: LoadedProtocol) -> list[str]:
    """Check the `choose` of `optimize`, and return its keys of [readout]."""
    words = (choose if isinstance(choose, str) else " ".join(choose)).lower().replace(",", " ").split()
    keys = [word.replace("-", "_") for word in words]
    for key in keys:
        if key not in VALUES:
            raise InputError(f"optimize: choose: there is no '{key}' to choose. {suggest(key, VALUES)}")
    # Only the readout with partial Fourier reads parallel lines, which is what the g-factor is predicted for.
    if keys and not VALUES.keys() <= READOUTS[source.file.kind].table.model_fields.keys():
        raise InputError(
            f"{source.name}: optimize chooses {' and '.join(keys)} only for EPI, "
            f"not for '{source.file.kind}'. Leave out choose."
        )
    return [key for key in VALUES if key in keys]


def with_named_coils(source: LoadedProtocol, keys: Sequence[str]) -> LoadedProtocol:
    """Fix the coils of a protocol that names none, or they would change with the `keys` that are chosen."""
    if source.file.scanner.coils or set(keys) <= {"partial_fourier"}:
        return source
    coils = max(_COILS, source.scanner.coils)
    warn(f"{source.name}: the choice depends on the receive coils. {coils} are assumed: set scanner.coils.")
    return source.changed({"scanner": {"coils": coils}})


def settings_of(source: LoadedProtocol) -> Settings:
    """Return a protocol's value of each key that can be chosen."""
    return {key: getattr(source.file.readout, key) for key in VALUES}


def with_settings(source: LoadedProtocol, settings: Settings) -> LoadedProtocol:
    """Return the protocol with these keys. Another count of bands takes its usual CAIPI shift."""
    changes: dict[str, float | None] = {k: v for k, v in settings.items() if v != settings_of(source)[k]}
    return source.changed({"readout": changes | ({"caipi_shift": None} if "multiband" in changes else {})})


def g_factor_of(source: LoadedProtocol, solution: Solution) -> float:
    """Predict the g-factor of a protocol, whose shot is `solution`."""
    shift = int(solution.shot.readout.facts.get("caipi_shift", 1))
    return expected_g_factor(solution.protocol, source.file.readout.acceleration, shift)


def restated(problem: Problem, given_g: float, solution: Solution, g_factor: float) -> Problem:
    """Return the problem for another shot and g-factor, at the same noise."""
    gain = relaxed_snr(solution, g_factor, 1) / relaxed_snr(problem.solution, given_g, 1)
    return replace(problem, solution=solution, relaxed_snr=problem.relaxed_snr * gain)


def solved_with(source: LoadedProtocol, freed: Mapping[str, None], b: float) -> tuple[Solution, float]:
    """Solve one shell at `b`, s/m², with the `freed` times left out. Return the shot and the g-factor."""
    solution = solve_shot(probed(source.changed({"timing": freed}).protocol, b))
    return solution, g_factor_of(source, solution)


def estimated_deviation(
    source: LoadedProtocol,
    freed: Mapping[str, None],
    problem: Problem,
    given_g: float,
    b: float,
    settings: Settings,
) -> float:
    """Estimate the goal's standard deviation with other settings, at one b. Infinite if they do not work."""
    try:
        solution, g_factor = solved_with(with_settings(source, settings), freed, b)
        if g_factor > max(LARGE_G_FACTOR, given_g):
            return math.inf
        option = best_at(restated(problem, given_g, solution, g_factor), b, times_of(solution))
    except SeqsimError:
        return math.inf
    return option.deviation if option else math.inf
