"""The repetition time, and with it the whole scan."""

import math
from dataclasses import dataclass
from functools import lru_cache

from seqsim.checks import load
from seqsim.checks.any_angle import vector_rms
from seqsim.core.errors import InfeasibleError
from seqsim.core.units import MS, TICK, ticks
from seqsim.designer.inner_volume import best_inner_tr
from seqsim.designer.scan import DummyScans, assemble, shortest_tr, shot_length, shots_per_tr, triggers
from seqsim.designer.search import first_true
from seqsim.designer.solve import Solution
from seqsim.designer.steady_state import dummy_scans, saturation_time
from seqsim.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Scan:
    """The whole sequence, and how it repeats its shot.

    Attributes
    ----------
    timeline
        All blocks in the order played.
    tr
        The repetition time in ticks.
    tr_limited_by
        What set it, in words.
    dummy_scans
        The repetitions that play without being read.
    """

    timeline: Timeline
    tr: int
    tr_limited_by: str
    dummy_scans: DummyScans


def solve_scan(solution: Solution) -> Scan:
    """Choose TR, and repeat the shot over slices and volumes.

    A free TR is the shortest that holds its shots. For a line scan, or an inner volume of several slices,
    it has the best SNR for its time. It is longer where the duty cycle of RF or gradients demands it.

    Parameters
    ----------
    solution
        The shot and its protocol.

    Returns
    -------
    Scan
        The sequence with its TR.

    Raises
    ------
    InfeasibleError
        If a fixed TR is too short, or no TR keeps the duty cycle.
    """
    protocol, raster = solution.protocol, solution.shot.raster
    if protocol.timing.tr is not None:
        asked = round(protocol.timing.tr / TICK / raster) * raster
        scan = scan_from(solution, asked, "tr_ms")
        if scan.tr > asked:
            raise InfeasibleError(
                f"tr_ms = {asked * TICK / MS:g} is too short for {scan.tr_limited_by}. "
                f"The shortest that works is tr_ms = {scan.tr * TICK / MS:.9g}."
            )
        return scan
    reason = f"the best SNR for its time at a T1 of {protocol.target.t1 / MS:g} ms"
    if protocol.readout._scans_lines:
        return scan_from(solution, round(ticks(round(best_line_tr(solution), 3)) / raster) * raster, reason)
    if protocol.geometry.inner_volume and protocol.geometry.groups > 1:
        return scan_from(solution, best_inner_tr(solution), reason)
    return scan_from(solution)


def best_line_tr(solution: Solution) -> float:
    """Return the TR in s at which the middle line of a line scan has the best SNR in a given scan time.

    The line's pulse saturates it a time t after the excitation, so its signal is 1 − exp(−(TR − t) / T1).
    Averaging gains 1 / √TR. With x = TR / T1, their product is largest where exp(x − t / T1) = 1 + 2x. The
    lower branch of Lambert's W function solves that. For t = 0 it gives the well-known 1.26 T1.
    """
    from scipy.special import lambertw

    t1 = solution.protocol.target.t1
    delay = saturation_time(solution, len(solution.shot.readout._echoes) // 2)
    argument = -math.exp(-min(delay / t1, 500) - 0.5) / 2  # bounded, since 0 has no finite W
    return float(-lambertw(argument, -1).real - 0.5) * t1


def scan_from(solution: Solution, wanted: int = 0, reason: str = "") -> Scan:
    """Make the scan with the shortest TR, from `wanted` on, that holds its shots and keeps the duty cycle.

    Parameters
    ----------
    solution
        The shot and its protocol. A TR that the protocol fixes is not looked at.
    wanted
        The least TR in ticks, on the raster.
    reason
        What `tr_limited_by` says if `wanted` itself works.

    Returns
    -------
    Scan
        The sequence with its TR.
    """
    shot, timing, protocol = solution.shot, solution.timing, solution.protocol
    scanner, raster, shots = protocol.scanner, shot.raster, shots_per_tr(protocol)

    @lru_cache(maxsize=1)
    def assembled(steps: int) -> Timeline:
        tr = steps * raster
        return assemble(shot, timing, solution.amplitudes, solution.variants, tr, dummy_scans(solution, tr))

    def overloads(steps: int) -> list[str]:
        timeline = assembled(steps)
        gradient_rms = vector_rms if protocol.geometry.any_angle else load.gradient_rms
        loads = {
            "B1 RMS": scanner.max_b1_rms and load.b1_rms(timeline, scanner.max_b1_rms),
            "gradient load": scanner.max_grad_rms and gradient_rms(timeline, scanner.max_grad_rms),
        }
        return [name for name, peaks in loads.items() if peaks and any(p.value > p.limit for p in peaks)]

    steps = max(shortest_tr(shot, timing), wanted) // raster
    if steps * raster > wanted:
        reason = f"{shots} × {shot_length(shot, timing) * TICK / MS:g} ms for the slices' shots"
        if (plan := triggers(shot, timing)).per_tr:
            reason += f" and {plan.per_tr} × {plan.delay * TICK / MS:g} ms after the triggers"
    if (scanner.max_b1_rms or scanner.max_grad_rms) and (over := overloads(steps)):
        reason = f"the limit on {' and '.join(over)}"
        longest = max(steps, ticks(load.WINDOW) // raster) * 2 * shots
        if overloads(longest):
            raise InfeasibleError(f"No TR meets {reason}: one shot in {load.WINDOW:g} s exceeds it already.")
        steps = first_true(lambda n: not overloads(n), steps, longest)
    return Scan(assembled(steps), steps * raster, reason, dummy_scans(solution, steps * raster))
