"""The encoding whose waveform is optimized for its shot."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from seqsim.designer.encoding import Encoding, Window


@dataclass(frozen=True)
class Optimized(Encoding):
    """The waveforms that reach each shell's b at the shortest TE."""

    b_deltas: tuple[float, ...] = (1.0,)
    null_moments: int = 0
    null_eddy: tuple[float, ...] = ()
    null_concomitant: bool = True

    name = "optimized"

    def waveform(self, windows: Sequence[Window], system: Any) -> None:
        raise NotImplementedError
