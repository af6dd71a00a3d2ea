"""The steps of a design: solve the protocol, check the sequence, and warn of what it costs."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from seqsim.api.findings import cautions, failures
from seqsim.api.measures import EchoMeasures, lost_signal, measure_volumes
from seqsim.checks import Check, as_warning, check_sequence
from seqsim.checks.any_angle import any_angle_check
from seqsim.core.errors import InfeasibleError, warn
from seqsim.core.tensors import MULTIPLICITY
from seqsim.core.units import MM
from seqsim.designer import slice_profile
from seqsim.designer.advice import advise
from seqsim.designer.any_angle import with_lower_pns
from seqsim.designer.compromise import Compromise, compromise
from seqsim.designer.echo_check import check_echoes, with_proved_crushers
from seqsim.designer.protocol import USUAL_SLR, Protocol
from seqsim.designer.repetition import Scan, solve_scan
from seqsim.designer.solve import Solution, solve_shot
from seqsim.formats.protocol_file import LoadedProtocol
from seqsim.hardware.scanner import Scanner
from seqsim.schemes import gives_trace, tensor_fault

_CHECK_OF = {"pns": "nerve stimulation", "max_b1": "peak B1"}
_ANY_ANGLE_ROUNDS = 6
_TRACE = np.array([1.0, 1, 1, 0, 0, 0])


def solve_and_check(
    source: LoadedProtocol, force: bool
) -> tuple[tuple[Check, ...], Solution, Scan, tuple[EchoMeasures, ...]]:
    """Return the checks, the shot, the scan and each volume's measures. `force` is as for `design`."""
    source.warn_of_unused_keys()
    wanted, solved = source.protocol, partial(solved_scan, scanner=source.scanner)
    try:
        found = compromise(wanted, solved)
    except InfeasibleError as error:
        if not force:
            raise InfeasibleError(f"{source.name}: {error}") from None
        found = compromise(_without_site_limits(wanted), solved)
    solution, scan = found.result
    if fault := _tensor_fault(solution):
        warn(f"{source.name}: {fault}")
    advise(solution, scan)
    _ = solution.b_matrices  # refuses an echo that is too faint to follow
    checks = check_sequence(scan.timeline, source.scanner)
    if wanted.geometry.any_angle:
        checks += (any_angle_check(scan.timeline, source.scanner),)
    if found.obstacle:
        checks = _with_concessions(checks, found, source.name)
    if not force and (faults := failures(checks)):
        raise InfeasibleError(
            "\n".join([f"{source.name}: the sequence fails its checks. --force writes it anyway.", *faults])
        )
    for caution in cautions(checks):
        warn(f"{source.name}: {caution}")
    if (echoes := check_echoes(solution, scan.tr)).status == "warning":
        warn(echoes.detail)
    measures = measure_volumes(solution, scan.timeline)
    if loss := lost_signal(dict(enumerate(measures)), "volume"):
        warn(f"{source.name}: {loss}")
    return (*checks, echoes), solution, scan, tuple(measures)


def _tensor_fault(solution: Solution) -> str | None:
    """Say why the volumes give neither a tensor nor its trace, if that is so."""
    diffusion = solution.protocol.diffusion
    if not (weighted := diffusion.b > 0).any():
        return None
    if solution.timing.channels == 1:
        fault = not gives_trace(diffusion.directions[weighted]) and tensor_fault(diffusion.directions)
        return f"these directions cannot give a tensor: {fault}." if fault else None
    rows = (solution.nominal_b[weighted] / diffusion.b[weighted, None] * MULTIPLICITY).T
    weights, _, rank, _ = np.linalg.lstsq(rows, _TRACE, rcond=1e-3)
    if np.allclose(rows @ weights, _TRACE, atol=0.02):
        return None
    return (
        f"these b-tensors cannot give a tensor or its trace: they fix only {rank} of its 6 components. "
        "Use more directions."
    )


def solved_scan(protocol: Protocol, scanner: Scanner) -> tuple[Solution, Scan]:
    """`scanner` is the true one. For any angle, the protocol's has the solver's model of PNS."""
    for _ in range(_ANY_ANGLE_ROUNDS):
        solution = with_proved_crushers(solve_shot(protocol))
        scan = solve_scan(solution)
        if (lower := with_lower_pns(protocol, scan.timeline, scanner)) is None:
            break
        protocol = lower
    return solution, scan


def _with_concessions(
    checks: tuple[Check, ...], found: Compromise[tuple[Solution, Scan]], name: str
) -> tuple[Check, ...]:
    """Warn of what fixed times cost. The check of a preset's limit that had to go only warns."""
    solution, remedy = found.result[0], f"With all limits and the usual pulses, {found.obstacle}"
    if (pulses := solution.protocol.pulse_design) != USUAL_SLR:
        profile = slice_profile.slice_profile(solution)
        warn(
            f"{name}: the protocol leaves no room for the usual pulses, so it plays {pulses.words}. "
            f"The slice is {profile.width / MM:.3g} mm wide and gives {profile.signal:.0%} of the signal. "
            f"{remedy}"
        )
    dropped = [_CHECK_OF[limit] for limit in found.dropped]
    reason = f"the fixed times leave no room for the preset's limit. {remedy}"
    return tuple(as_warning(check, reason) if check.name in dropped else check for check in checks)


def _without_site_limits(protocol: Protocol) -> Protocol:
    unknown: dict[str, Any] = dict.fromkeys(("max_b1", "max_b1_rms", "max_grad_rms", "pns"))
    return replace(
        protocol, scanner=replace(protocol.scanner, acoustic_bands=(), forbidden_spacings=(), **unknown)
    )
