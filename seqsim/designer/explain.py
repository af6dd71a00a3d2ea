"""What limits TE, and what each limit costs."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from seqsim.core.errors import SeqsimError
from seqsim.core.units import MS, MT_M, S_MM2, TICK
from seqsim.designer.context import Context
from seqsim.designer.optimizing import OptimizingSearch
from seqsim.designer.protocol import Protocol
from seqsim.designer.readout import Readout, ReadoutBlocks
from seqsim.designer.refusal import lobe_limit
from seqsim.designer.solve import Solution, search_for, solve_shot

_RELAXED = 1.25


class Cost(NamedTuple):
    limit: str
    relaxed: str
    """What was changed to find out."""
    te_gain_ms: float


@dataclass(frozen=True)
class _Sooner(Readout):
    """Stands for a quicker readout, to find what that would gain. It is never played."""

    readout: Readout

    def blocks(self, context: Context) -> ReadoutBlocks:
        blocks = self.readout.blocks(context)
        return replace(blocks, time_to_echo=blocks.time_to_echo / _RELAXED)


def limited_by(solution: Solution) -> str:
    """The limit that the lobes would break first at a shorter TE."""
    search, te = solution.search, solution.timing.te
    if search.fixed.te is not None:
        return "fixed te_ms"
    if isinstance(search, OptimizingSearch):
        return search.limit(solution.timing)
    if search.held_by_pns(solution.timing):
        return "nerve stimulation"
    shorter = te - 2 * solution.shot.raster
    if search.reach(shorter) > 0 and (search.fixed.small_delta is None or search.fixed.big_delta is None):
        return lobe_limit(search, shorter)
    fixed = [f"{name}_ms" for name in ("small_delta", "big_delta") if getattr(search.fixed, name) is not None]
    return "fixed " + " and ".join(fixed) if fixed else "readout and pulses"


def explanation(solution: Solution, costs: tuple[Cost, ...]) -> str:
    """First the limit that costs most TE, then the volume that sets TE and what holds its lobes."""
    intervals = solution.shot.preparation.intervals
    sentence, limit = f"TE is {solution.timing.te * TICK / MS:g} ms", limited_by(solution)
    if costs and (best := max(costs, key=lambda cost: cost.te_gain_ms)).te_gain_ms > 0:
        name = "the readout" if best.limit == "readout" else best.limit
        gain = "about " * _estimated(solution) + f"{best.te_gain_ms:g} ms"
        sentence += f", limited most by {name}: with {best.relaxed}, it would be {gain} shorter."
    else:
        sentence += f", limited by {limit}."
    diffusion, volume = solution.protocol.diffusion, solution.hardest_volume
    if diffusion.b[volume]:
        held = "" if limit.startswith(("fixed", "readout")) else f" Its lobes are at the limit of {limit}."
        along = solution.direction_words(volume)
        sentence += f" Volume {volume}, b = {diffusion.b[volume] / S_MM2:g} s/mm² {along}, "
        if limit == "nerve stimulation":  # its peak may lie in a crusher or the readout, after a lobe
            held = " At a shorter TE, its shot would exceed the limit of nerve stimulation."
        sentence += f"asks most of the gradients.{held}"
    if len(solution.timing.pulses.gaps) == 2 and not isinstance(solution.search, OptimizingSearch):
        blocked = (
            intervals.ssrc + intervals.t_epi if intervals.case == 1 else intervals.t_rf1 + intervals.sslc
        )
        half, user = ("second", "pulses and readout") if intervals.case == 1 else ("first", "the pulses")
        sentence += f" The {half} half of TE is the tighter one: {user} take {blocked / MS:.3g} ms of it."
    return sentence


def te_costs(solution: Solution, wanted: Protocol) -> tuple[Cost, ...]:
    """Solve again with one limit relaxed at a time. The present timing keeps it too, so no gain is < 0.

    `wanted` is the protocol before any compromise, to which a TE that is left free returns.
    """
    if isinstance(search := solution.search, OptimizingSearch) and _estimated(solution):
        return _estimated_costs(search)
    costs = []
    for limit, relaxed, protocol in _relaxations(wanted if wanted.timing.te else solution.protocol):
        try:
            with warnings.catch_warnings(action="ignore"):
                gain = solution.timing.te - solve_shot(protocol).timing.te
        except SeqsimError:
            continue
        costs.append(Cost(limit, relaxed, round(max(gain, 0) * TICK / MS, 6)))
    return tuple(costs)


def _estimated(solution: Solution) -> bool:
    """Whether the costs are estimates, since the waveform would have to be optimized for each."""
    return isinstance(solution.search, OptimizingSearch) and solution.search.fixed.te is None


def _estimated_costs(search: OptimizingSearch) -> tuple[Cost, ...]:
    others = search.relaxations()
    for limit, relaxed, protocol in _relaxations(search.shot.protocol):
        with suppress(SeqsimError), warnings.catch_warnings(action="ignore"):
            if isinstance(other := search_for(protocol), OptimizingSearch):
                others.append((limit, relaxed, search.like(other)))
    return tuple(Cost(limit, relaxed, search.gain_ms(other)) for limit, relaxed, other in others)


def _relaxations(protocol: Protocol) -> list[tuple[str, str, Protocol]]:
    scanner, timing = protocol.scanner, protocol.timing
    if timing.te is not None:
        return [("fixed te_ms", "te_ms left free", replace(protocol, timing=replace(timing, te=None)))]
    grad, slew = scanner.max_grad * _RELAXED, scanner.max_slew * _RELAXED
    scanners = [
        ("gradient amplitude", f"{grad / MT_M:.4g} mT/m", replace(scanner, max_grad=grad)),
        ("slew rate", f"{slew:.4g} T/m/s", replace(scanner, max_slew=slew)),
        ("nerve stimulation", "no stimulation limit", replace(scanner, pns=None)),
        ("forbidden bands", "no forbidden bands", replace(scanner, acoustic_bands=(), forbidden_spacings=())),
        ("peak B1", "no limit on peak B1", replace(scanner, max_b1=None)),
    ]
    options = [
        (limit, text, replace(protocol, scanner=other)) for limit, text, other in scanners if other != scanner
    ]
    sooner = f"a readout that reaches the echo in {1 / _RELAXED:.0%} of the time", _Sooner(protocol.readout)
    for text, readout in protocol.readout._relaxations() or [sooner] * (not protocol.readout._scans_lines):
        options.append(("readout", text, replace(protocol, readout=readout)))
    if protocol.crusher_cycles > protocol.pulse_design.crusher_cycles:
        usual = replace(protocol, given_crusher_cycles=None)
        options.append(("the crushers", f"crusher_cycles = {usual.crusher_cycles:g}", usual))
    for text, excitation in protocol.excitation._relaxations():
        options.append(("the pulses", text, replace(protocol, excitation=excitation)))
    if timing.small_delta or timing.big_delta:
        free = replace(timing, small_delta=None, big_delta=None)
        options += [("fixed δ or Δ", "δ and Δ left free", replace(protocol, timing=free))]
    return options
