"""What a design gives up when fixed times leave no room for the default pulses or a preset's limits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from seqsim.core.errors import InfeasibleError
from seqsim.designer.protocol import BRIEF_SLR, SINCS, Protocol, PulseDesign
from seqsim.designer.refusal import TimingError

_DROPPED = ((), ("max_b1",), ("pns",), ("pns", "max_b1"))
"""In the order tried. PNS goes last, because a scanner refuses a file that breaks it."""


class Compromise[Result](NamedTuple):
    result: Result
    obstacle: InfeasibleError | None = None
    """Why the protocol could not be met in full, with the times that would do. None if it could."""
    dropped: tuple[str, ...] = ()
    """The preset's limits that are not kept, as fields of `Scanner`."""


def compromise[Result](protocol: Protocol, solve: Callable[[Protocol], Result]) -> Compromise[Result]:
    """Solve with everything. Failing that, take briefer pulses, and then leave out the preset's limits.

    Limits that the protocol's own keys set are never left out.
    """
    try:
        return Compromise(solve(protocol))
    except InfeasibleError as error:
        obstacle = error
    both_fixed = protocol.timing.small_delta and protocol.timing.big_delta
    designs = [protocol.pulse_design, BRIEF_SLR, *SINCS[: None if both_fixed else 1]]
    briefest = designs.pop()
    soft = protocol.scanner.preset_limits if protocol.fixes_times else frozenset()
    choices = [names for names in _DROPPED if set(names) <= soft]

    def attempt(design: PulseDesign, dropped: tuple[str, ...]) -> Compromise[Result] | InfeasibleError:
        unknown: dict[str, Any] = dict.fromkeys(dropped)
        changed = replace(protocol, pulse_design=design, scanner=replace(protocol.scanner, **unknown))
        try:
            return Compromise(solve(changed), obstacle, dropped)
        except InfeasibleError as error:
            return error

    loosest = attempt(briefest, choices[-1])
    if isinstance(loosest, InfeasibleError):
        if isinstance(loosest, TimingError) and isinstance(obstacle, TimingError):
            raise TimingError(loosest.cause, obstacle.remedy or loosest.remedy)
        raise obstacle
    # Where the briefest pulses fail, all do. So they tell which limits must go.
    tries = ((names, attempt(briefest, names)) for names in choices[:-1])
    dropped, found = next(((n, r) for n, r in tries if isinstance(r, Compromise)), (choices[-1], loosest))
    better = (attempt(design, dropped) for design in designs[0 if dropped else 1 :])
    return next((result for result in better if isinstance(result, Compromise)), found)
