"""The tissue for which an effective b-matrix holds, from the arguments of `inspect` and `recon`."""

from typing import Annotated

from seqsim.core.keys import KeyTable, Number, plausible
from seqsim.core.units import MM2_S, MS
from seqsim.formats.tissue_keys import RANGES
from seqsim.formats.toml import validated
from seqsim.pathways import StatedTissue

_DEFAULT = StatedTissue()


class _StatedTissueKeys(KeyTable):
    md_mm2_s: Annotated[Number, plausible(1e-6, 5e-3, "mm²/s", {1e-3: "µm²/ms", 1e6: "m²/s"})] = (
        _DEFAULT.diffusivity / MM2_S
    )
    t1_ms: Annotated[Number, RANGES["t1_ms"]] = _DEFAULT.t1 / MS
    t2_ms: Annotated[Number, RANGES["t2_ms"]] = _DEFAULT.t2 / MS


def stated_tissue(
    md_mm2_s: float | None, t1_ms: float | None, t2_ms: float | None, place: str
) -> StatedTissue:
    """Check the values, and fill in the defaults for None. An error starts with `place`."""
    given = {"md_mm2_s": md_mm2_s, "t1_ms": t1_ms, "t2_ms": t2_ms}
    keys = validated(_StatedTissueKeys, {key: v for key, v in given.items() if v is not None}, place)
    return StatedTissue(keys.md_mm2_s * MM2_S, keys.t1_ms * MS, keys.t2_ms * MS)
