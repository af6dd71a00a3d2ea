"""The repetition time, and with it the whole scan."""

from dataclasses import dataclass
from functools import lru_cache

from seqsim.checks import load
from seqsim.core.errors import InfeasibleError
from seqsim.core.units import MS, TICK, ticks
from seqsim.designer.scan import assemble, shortest_tr, shot_length
from seqsim.designer.search import first_true
from seqsim.designer.solve import Solution
from seqsim.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Scan:
    timeline: Timeline
    tr: int
    tr_limited_by: str


def solve_scan(solution: Solution) -> Scan:
    """A free TR is the shortest that holds all slices and keeps the duty cycle of RF and gradients."""
    shot, timing, protocol = solution.shot, solution.timing, solution.protocol
    scanner, raster = protocol.scanner, shot.raster

    @lru_cache(maxsize=1)
    def assembled(steps: int) -> Timeline:
        return assemble(shot, timing, solution.amplitudes, steps * raster)

    def overloads(steps: int) -> list[str]:
        timeline = assembled(steps)
        loads = {
            "B1 RMS": scanner.max_b1_rms and load.b1_rms(timeline, scanner.max_b1_rms),
            "gradient load": scanner.max_grad_rms and load.gradient_rms(timeline, scanner.max_grad_rms),
        }
        return [name for name, peaks in loads.items() if peaks and any(p.value > p.limit for p in peaks)]

    asked = None if protocol.timing.tr is None else round(protocol.timing.tr / TICK / raster)
    steps = max(shortest_tr(shot, timing) // raster, asked or 0)
    cause = f"{protocol.geometry.slices} × {shot_length(shot, timing) * TICK / MS:g} ms for the slices' shots"
    if (scanner.max_b1_rms or scanner.max_grad_rms) and (over := overloads(steps)):
        cause = f"the limit on {' and '.join(over)}"
        longest = max(steps, ticks(load.WINDOW) // raster) * 2 * protocol.geometry.slices
        if overloads(longest):
            raise InfeasibleError(f"No TR meets {cause}: one shot in {load.WINDOW:g} s exceeds it already.")
        steps = first_true(lambda n: not overloads(n), steps, longest)
    if asked is not None and steps > asked:
        raise InfeasibleError(
            f"tr_ms = {asked * raster * TICK / MS:g} is too short for {cause}. "
            f"The shortest that works is tr_ms = {steps * raster * TICK / MS:.9g}."
        )
    return Scan(assembled(steps), steps * raster, cause if asked is None else "tr_ms")
