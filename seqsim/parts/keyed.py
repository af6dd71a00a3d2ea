"""What the built-in parts add to the public interfaces: the keys of a protocol file that make them."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

from pydantic import Field

from seqsim.core.keys import KeyTable, Number, Whole, milliseconds, plausible
from seqsim.designer.excitation import Excitation, Role
from seqsim.designer.multiband import PHASES
from seqsim.designer.protocol import Protocol, PulseDesign
from seqsim.designer.readout import Readout


class PulseKeys(KeyTable):
    """The keys under [pulses] that all built-in excitations take."""

    excitation_ms: Annotated[Number, milliseconds(0.05, 50)] | None = None
    refocusing_ms: Annotated[Number, milliseconds(0.05, 50)] | None = None
    selective: bool | None = None
    crusher_cycles: Annotated[Number, plausible(0, 100, "")] | None = None
    excitation_deg: Annotated[Number, plausible(5, 130, "degrees", {180 / math.pi: "radians"})] = 90.0
    refocusing_deg: Annotated[Number, plausible(60, 180, "degrees", {180 / math.pi: "radians"})] = 180.0
    refocusing_width: (
        Annotated[Number, plausible(0.8, 10, "slice thicknesses", {0.01: "per cent"})] | None
    ) = None
    gradient_reversal: bool | None = None


class ImageKeys(KeyTable):
    """The keys under [readout] of the readouts that encode a whole image."""

    shots: Annotated[Whole, Field(ge=1, le=2048)] = 1
    acceleration: Annotated[Whole, Field(ge=1, le=8)] = 1
    multiband: Annotated[Whole, Field(ge=1, le=max(PHASES))] = 1


@dataclass(frozen=True)
class KeyedExcitation(Excitation):
    keys: PulseKeys
    fat_saturation: bool

    later: ClassVar[tuple[Role, ...]]
    """The roles of the pulses after the excitation."""

    def reversal(self, design: PulseDesign) -> bool:
        """Whether the excitation's slice gradient opposes the others, so that their fat slices lie apart."""
        given = self.keys.gradient_reversal
        return self.fat_saturation and design.slr if given is None else given

    def width(self, design: PulseDesign) -> float:
        """Of the later pulses, over the slice's thickness. Two narrow the slice twice, so they are wider."""
        usual = design.refocusing_width if len(self.later) == 1 else 1 + 5 / 3 * (design.refocusing_width - 1)
        return self.keys.refocusing_width or round(usual, 6)

    def _relaxations(self) -> list[tuple[str, Excitation]]:
        given = [key for key in ("excitation_ms", "refocusing_ms") if getattr(self.keys, key)]
        free = replace(self, keys=self.keys.model_copy(update=dict.fromkeys(given)))
        return [(f"{' and '.join(given)} left free", free)] if given else []

    def _defaults(self, protocol: Protocol) -> dict[str, Any]:
        return {
            "crusher_cycles": protocol.crusher_cycles,
            "refocusing_width": None if protocol.geometry.inner_volume else self.width(protocol.pulse_design),
            "gradient_reversal": self.reversal(protocol.pulse_design),
        }


@dataclass(frozen=True)
class KeyedReadout(Readout):
    keys: Any
    """The table [readout]."""
    pulse_keys: Any
    """The table [pulses]."""
    oversampling: float

    table: ClassVar[type[KeyTable]]
    """The keys under [readout] that go with this readout, and not with every one."""
    usual_oversampling: ClassVar[float]
    usual_fat_saturation: ClassVar[bool]

    def defaults(self) -> dict[str, Any]:
        """The values of its own keys whose defaults depend on other keys."""
        return {}
