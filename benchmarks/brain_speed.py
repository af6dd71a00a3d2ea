"""`simulate` on the built-in brain: a line scan beside EPI and version 1, and 32 coils beside one."""

import seqsim
from benchmarks.released import fresh
from benchmarks.timing import Rows, best_of

LINES, EPI = "finsterbusch-2000-cerebrum", "epi-2t"
"""These two have the same matrix and 31 volumes."""
SLICES, VOLUMES = 4, 65


def measure() -> Rows:
    lines, epi, before = fresh(seconds, LINES), fresh(seconds, EPI), fresh(seconds, EPI, version_1=True)
    changes = {"geometry.slices": SLICES, "timing.tr_ms": 6000}
    one, many = (fresh(seconds, "whole-brain", changes | {"scanner.coils": n}, 1) for n in (1, 32))
    return [
        ("A shot of `whole-brain` on the built-in brain: ms", 1e3 * one / SLICES / VOLUMES, ""),
        ("Its time with 32 coils / with one", many / one, "<= 10"),
        ("A line-scan volume's time / an EPI volume's in version 1", lines / before, "<= 1"),
        ("The same / an EPI volume's today", lines / epi, ""),
    ]


def seconds(name: str, overrides: dict[str, int] | None = None, repeats: int = 3) -> float:
    design = seqsim.design(name, overrides=overrides) if overrides else seqsim.design(name)
    return best_of(lambda: seqsim.simulate(design, "brain"), repeats, warm=True)[0]
