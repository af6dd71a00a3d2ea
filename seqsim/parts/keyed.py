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
    """The length of the excitation pulse. By default the solver chooses it."""
    refocusing_ms: Annotated[Number, milliseconds(0.05, 50)] | None = None
    """The length of each later pulse. By default the solver chooses it."""
    selective: bool | None = None
    """Whether the preparation's pulses select the slice. Only a line scan may have false, which is its
    default."""
    crusher_cycles: Annotated[Number, plausible(0, 100, "")] | None = None
    """The cycles of phase that a crusher winds across the slice. By default 4. Below 3, an FID may reach the
    readout."""
    excitation_deg: Annotated[Number, plausible(5, 130, "degrees", {180 / math.pi: "radians"})] = 90.0
    """The flip angle of the excitation."""
    refocusing_deg: Annotated[Number, plausible(60, 180, "degrees", {180 / math.pi: "radians"})] = 180.0
    """The flip angle of a refocusing pulse."""
    refocusing_width: (
        Annotated[Number, plausible(0.8, 10, "slice thicknesses", {0.01: "per cent"})] | None
    ) = None
    """The width of the pulses after the excitation, over the slice's thickness. By default 1.3, or 1.5 where
    there are two."""
    gradient_reversal: bool | None = None
    """Give the excitation's slice gradient the opposite sign to the others, so that less fat is refocused. By
    default as `fat_saturation`."""


class ImageKeys(KeyTable):
    """The keys under [readout] of the readouts that encode a whole image."""

    shots: Annotated[Whole, Field(ge=1, le=2048)] = 1
    """EPI and spirals: the interleaved shots of one image."""
    acceleration: Annotated[Whole, Field(ge=1, le=8)] = 1
    """EPI and spirals: read only one line or turn in so many. That adds a coil reference, and SENSE unfolds
    the images."""
    multiband: Annotated[Whole, Field(ge=1, le=max(PHASES))] = 1
    """EPI and spirals: the slices that one shot reads at once."""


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
