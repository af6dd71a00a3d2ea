"""Why a protocol's fixed times cannot be met, and the nearest values that can."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from seqsim.core.errors import InfeasibleError
from seqsim.core.units import MS, MT_M, S_MM2, TICK
from seqsim.designer.encoding import FixedTimes
from seqsim.designer.search import LONGEST_TE, TESearch, first_true
from seqsim.designer.shot import Tuning, build_shot

_KEYS = {"te": "te_ms", "small_delta": "small_delta_ms", "big_delta": "big_delta_ms", "mixing": "mixing_ms"}


def lobe_limit(search: TESearch, te: int) -> str:
    """Which of the two gradient limits holds b down at this TE."""
    (candidates, reach), limits = search.candidates(te), search.request.limits
    full = candidates and candidates.strongest(limits)[reach.argmax()] >= 0.97 * limits.grad
    return "gradient amplitude" if full else "slew rate"


class TimingError(InfeasibleError):
    """Fixed times that cannot reach b. `remedy` names the nearest that can, if there are any."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()


def refusal(search: TESearch) -> TimingError:
    protocol = search.shot.protocol
    fixed = {name: value for name, value in search.fixed._asdict().items() if value is not None}
    asked = ", ".join(f"{_KEYS[name]} = {value * TICK / MS:g}" for name, value in fixed.items())
    b = float(protocol.diffusion.b.max())
    message = (
        f"b = {b / S_MM2:g} s/mm² cannot be reached with {asked or f'any TE up to {LONGEST_TE * TICK:g} s'}: "
    )
    message += _cause(search, b)
    remedies = [
        f"{_KEYS[name]} = {value * TICK / MS:g}"
        for name in fixed
        if (value := _nearest(search, name)) is not None
    ]
    if remedies:
        return TimingError(message, f"The nearest that works: {', or '.join(remedies)}.")
    if fixed and (free := replace(search, fixed=FixedTimes()).shortest()):
        times = zip(_KEYS.values(), (free.te, free.small_delta, free.big_delta), strict=False)
        listed = ", ".join(f"{key} = {time * TICK / MS:g}" for key, time in times if time)
        return TimingError(message, f"Left free, the times are {listed}.")
    return TimingError(message, "")


def _cause(search: TESearch, b: float) -> str:
    scanner, te = search.shot.protocol.scanner, search.fixed.te or LONGEST_TE
    if search.pns_limited:  # its imaging gradients were slowed for that limit, so judge without it
        search = replace(search, shot=build_shot(search.shot.protocol, Tuning()))
    reach = search.reach(te)
    if reach >= 1:
        return "gradients that reach it exceed the nerve stimulation limit."
    if reach > 0:
        where = "in any direction" if search.shot.protocol.geometry.any_angle else "on each axis"
        limit = {
            "gradient amplitude": f"{scanner.max_grad / MT_M:g} mT/m {where}",
            "slew rate": f"{scanner.max_slew:g} T/m/s",
        }[name := lobe_limit(search, te)]
        most = math.floor(10 * b * reach / S_MM2) / 10
        return f"the {name} limit of {limit} allows b = {most:g} s/mm² at most in these directions."
    t_rf1, sslc, ssrc, t_epi = (time / MS for time in search.shot.preparation.intervals)
    return (
        f"the lobes have no room. The excitation takes {t_rf1:.3g} ms, the pulses and crushers between the "
        f"lobes {sslc + ssrc:.3g} ms, and the readout {t_epi:.3g} ms before the echo."
    )


def _nearest(search: TESearch, name: str) -> int | None:
    """Walk away from the fixed value in growing steps, both ways, then bisect back."""
    raster, given = search.shot.raster, getattr(search.fixed, name)
    if name == "te":
        free = replace(search, fixed=search.fixed._replace(te=None)).shortest()
        return free.te if free else None

    def works(step: int, steps: int) -> bool:
        if given + steps * step <= 0:
            return False
        other = replace(search, fixed=search.fixed._replace(**{name: given + steps * step}))
        return other.at(other.fixed.te or LONGEST_TE, thorough=False) is not None

    previous = 0
    for distance in np.unique(np.geomspace(1, LONGEST_TE // raster, 150).astype(int)).tolist():
        for step in (raster, -raster):
            if works(step, distance):
                return int(given + step * first_true(partial(works, step), previous, distance))
        previous = distance
    return None
