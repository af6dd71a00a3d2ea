"""What the built-in parts add to the public interfaces: the keys of a protocol file that make them."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from seqsim.core.keys import KeyTable, Number, milliseconds, plausible
from seqsim.designer.excitation import Excitation
from seqsim.designer.readout import Readout


class PulseKeys(KeyTable):
    """The keys under [pulses] that all built-in excitations take."""

    excitation_ms: Annotated[Number, milliseconds(0.05, 50)] | None = None
    refocusing_ms: Annotated[Number, milliseconds(0.05, 50)] | None = None
    selective: bool | None = None
    crusher_cycles: Annotated[Number, plausible(0, 100, "")] = 3.0


@dataclass(frozen=True)
class KeyedExcitation(Excitation):
    keys: PulseKeys
    fat_saturation: bool

    def _least_crusher_cycles(self) -> float:
        """From here on, simulation finds MD within 1%."""
        return 1.5


@dataclass(frozen=True)
class KeyedReadout(Readout):
    keys: Any
    """The table [readout]."""
    pulse_keys: Any
    """The table [pulses]."""
    oversampling: float

    table: ClassVar[type[KeyTable]]
    """The keys under [readout] that go with this readout alone."""
    usual_oversampling: ClassVar[float]
    usual_fat_saturation: ClassVar[bool]

    def defaults(self) -> dict[str, Any]:
        """The values of its own keys whose defaults depend on other keys."""
        return {}
