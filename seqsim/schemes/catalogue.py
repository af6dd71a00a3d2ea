"""Schemes by name."""

import math
import re
from collections.abc import Callable
from functools import lru_cache

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, suggest
from seqsim.core.limits import require_within
from seqsim.schemes import geometric, numerical


def _icosahedral(count: int) -> Floats:
    parts = round(math.sqrt((count - 1) / 5))
    if (nearest := 5 * parts**2 + 1) != count:
        raise InputError(
            f"A subdivided icosahedron has 5 n² + 1 directions, not {count}. "
            f"Use 'icosahedral-{nearest}' or 'energy-{count}'."
        )
    return geometric.subdivided_icosahedron(parts)


_BY_COUNT: dict[str, Callable[[int], Floats]] = {
    "energy": numerical.least_energy,
    "force": numerical.least_force,
    "variance": numerical.least_variance,
    "condition": numerical.least_condition,
    "icosahedral": _icosahedral,
    "spiral": geometric.spiral,
    "half-spiral": geometric.half_spiral,
}
_COUNTED = re.compile(rf"({'|'.join(_BY_COUNT)})-([0-9]{{1,12}})")
_U_FAMILY = re.compile(rf"({'|'.join(map(str, geometric.U_FAMILY_SIZES))})u-([0-9]{{1,3}}(?:\.[0-9]+)?)")


def names() -> list[str]:
    """List the schemes' names: the fixed ones, then families in which N is a count and U a ratio."""
    u_families = [f"{size}u-U" for size in geometric.U_FAMILY_SIZES]
    return [*geometric.POLYHEDRAL, *(f"{family}-N" for family in _BY_COUNT), *u_families]


def is_name(text: str) -> bool:
    """Tell whether `text` has the form of a scheme's name, without building the scheme."""
    name = text.strip().lower()
    return name in geometric.POLYHEDRAL or bool(_COUNTED.fullmatch(name) or _U_FAMILY.fullmatch(name))


def named(name: str) -> Floats:
    """Build a scheme from its name.

    Parameters
    ----------
    name
        Such as "6v", "energy-30" or "12u-0.4", in any letter case. See `names`.

    Returns
    -------
    Floats
        (N, 3) unit directions.
    """
    return _build(name.strip().lower()).copy()


@lru_cache(maxsize=64)
def _build(name: str) -> Floats:
    if name in geometric.POLYHEDRAL:
        return geometric.POLYHEDRAL[name]()
    if match := _U_FAMILY.fullmatch(name):
        return geometric.u_family(int(match[1]), float(match[2]))
    if match := _COUNTED.fullmatch(name):
        count = int(match[2])
        if count < 6:
            raise InputError(f"Scheme '{name}': a tensor needs at least six directions.")
        require_within(count, numerical.MAX_DIRECTIONS, f"Scheme '{name}': directions")
        return _BY_COUNT[match[1]](count)
    number = re.search("[0-9]+", name)
    known = [known.replace("-N", f"-{number[0] if number else 30}") for known in names()]
    raise InputError(f"There is no scheme named '{name}'. {suggest(name, known)}")
