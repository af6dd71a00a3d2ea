"""The EPI readout: one or several interleaves, reference lines against the Nyquist ghost, and a navigator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, Any

from pydantic import Field

from seqsim.core.errors import InputError
from seqsim.core.keys import KeyTable, Number, Whole, milliseconds, plausible
from seqsim.core.units import MS, TICK
from seqsim.designer.context import Context
from seqsim.designer.gradients import GradientLimits, pause
from seqsim.designer.protocol import Geometry
from seqsim.designer.readout import Readout, ReadoutBlocks
from seqsim.parts.epi_echo import EchoShape, design_echo
from seqsim.parts.keyed import KeyedReadout
from seqsim.timeline import Block, Gradient, Label


class EPIKeys(KeyTable):
    """Under [readout]."""

    partial_fourier: Annotated[Number, plausible(0.53, 1, "", {0.01: "per cent"})] = 1.0
    ramp_sampling: bool = True
    echo_spacing_ms: Annotated[Number, milliseconds(0.05, 50)] | None = None
    reference_lines: bool = True
    shots: Annotated[Whole, Field(ge=1, le=2048)] = 1
    navigator: bool | None = None
    acceleration: Annotated[Whole, Field(ge=1, le=8)] = 1
    reversed_b0: bool = False


@dataclass(frozen=True)
class EPI(KeyedReadout):
    keys: EPIKeys
    pulse_keys: Any
    oversampling: float

    name = "se-epi"
    table = EPIKeys
    usual_oversampling = 1
    usual_fat_saturation = True

    @property
    def stride(self) -> int:
        """The lines that one blip steps over."""
        return self.keys.shots * self.keys.acceleration

    @property
    def navigator(self) -> bool:
        return self.keys.shots > 1 if self.keys.navigator is None else self.keys.navigator

    def defaults(self) -> dict[str, Any]:
        return {"navigator": self.navigator}

    def blocks(self, context: Context) -> ReadoutBlocks:
        """Interleaves are numbered by their first line, from the earliest that any shot reads."""
        keys, geometry, lines = self.keys, context._protocol.geometry, context.matrix[1]
        skip, stride, centre = keys.acceleration, self.stride, lines // 2
        if stride > lines:
            name = context._protocol.name
            raise InputError(f"{name}: shots × acceleration is {stride}, more than the {lines} lines.")
        # The first line is chosen so that the centre is read, and no shot ends beyond the last line.
        first = max(lines - math.ceil(keys.partial_fourier * lines - 1e-9), 0)
        first = centre - math.ceil((centre - first) / skip) * skip
        first += skip * (first < 0)
        echoes = math.ceil((lines - first) / stride)
        first -= min(first + echoes * stride - lines, first) // skip * skip
        echo = design_echo(self, geometry, context._limits, echoes)
        train = _Train(geometry, context._other_limits, echo, first, echoes, stride, self.navigator)
        central_echo, central = divmod(centre - first, stride)
        every = [train.blocks(n) for n in range(stride)]
        to_echo = every[central][0].duration + train.shift(central) + central_echo * echo.spacing
        return ReadoutBlocks(
            every[::skip],
            (to_echo + echo.spacing // 2) * TICK,
            central // skip,
            reference=every if skip > 1 else (),
            reversed=[train.blocks(n, -1) for n in range(0, stride, skip) if keys.reversed_b0],
            after_excitation=train.reference_lines() if keys.reference_lines else (),
            facts={
                "echo_spacing_ms": echo.spacing * TICK / MS,
                "effective_echo_spacing_ms": echo.spacing * TICK / MS / stride,
                "echoes_per_shot": echoes,
                "samples_per_echo": echo.adc.count,
                "dwell_us": echo.adc.dwell / 1e3,
            },
        )

    def _relaxations(self) -> Sequence[tuple[str, Readout]]:
        if (less := self.keys.partial_fourier - 0.125) < 0.625:
            return ()
        keys = self.keys.model_copy(update={"partial_fourier": less})
        return [(f"partial Fourier {less:g}", replace(self, keys=keys))]


@lru_cache(maxsize=4096)
def _labels(line: int, reversed_: int, navigator: int) -> tuple[Label, ...]:
    return Label("LIN", line), Label("REV", reversed_), Label("NAV", navigator)


@dataclass(frozen=True)
class _Train:
    """The blocks of any interleave."""

    geometry: Geometry
    limits: GradientLimits
    """For prephasers and rewinders."""
    echo: EchoShape
    first: int
    echoes: int
    stride: int
    navigator: bool

    @property
    def centre(self) -> int:
        return self.geometry.matrix[1] // 2

    def shift(self, interleave: int) -> int:
        """Each interleave starts a little later, so that off-resonance phase grows smoothly with ky."""
        return self.limits.round(interleave * self.echo.spacing * TICK / self.stride)

    def blocks(self, interleave: int, sign: int = 1) -> tuple[Block, ...]:
        """Prephaser, train, and a rewinder with the navigator. A `sign` of −1 reverses the blips."""
        offsets = [self.first + interleave + n * self.stride - self.centre for n in range(self.echoes)]
        blips = [self._blip(n, sign) for n in (0, 1, self.echoes - 1)]
        train = [
            self._read(n, self.centre + sign * offset, False, blips[2 if n == self.echoes - 1 else min(n, 1)])
            for n, offset in enumerate(offsets)
        ]
        shift, farthest = self.shift(interleave), self.first + self.echoes * self.stride - self.centre
        blocks = [self._prephaser(-self.echo.gradient.area / 2, sign * offsets[0], self.centre - self.first)]
        blocks += [*pause(shift), *train, *pause(self.shift(self.stride - 1) - shift)]
        if self.navigator:
            blocks += [
                self._prephaser(0, -sign * offsets[-1], farthest),
                self._read(self.echoes, self.centre, True),
            ]
        return tuple(blocks)

    def reference_lines(self) -> tuple[Block, ...]:
        """Three echoes without blips, and back to the centre of k-space."""
        prephaser = self.limits.trapezoids((-self.echo.gradient.area / 2, 0, 0))
        return prephaser, *(self._read(n, self.centre, navigator=True) for n in range(3)), prephaser

    def _prephaser(self, x_area: float, lines: int, most_lines: int) -> Block:
        fov = self.geometry.fov[1]
        return self.limits.trapezoids((x_area, lines / fov, 0), room=max(most_lines, self.stride) / fov)

    @cached_property
    def _read_gradients(self) -> tuple[Gradient, Gradient]:
        """Of the even and of the odd echoes."""
        return self.echo.gradient, replace(self.echo.gradient, amplitude=-self.echo.gradient.amplitude)

    def _read(self, number: int, line: int, navigator: bool, blip: Gradient | None = None) -> Block:
        labels = _labels(max(line, 0), number % 2, int(navigator))
        return Block(
            self.echo.spacing, None, self._read_gradients[number % 2], blip, None, self.echo.adc, labels
        )

    def _blip(self, number: int, sign: int) -> Gradient | None:
        """Each blip is a triangle across the joint of two blocks."""
        half, spacing, amplitude = self.echo.half_blip, self.echo.spacing, sign * self.echo.blip_amplitude
        if self.echoes == 1:
            return None
        if number == 0:
            return Gradient.through((0, half), (0, 1), amplitude, spacing - half)
        if number == self.echoes - 1:
            return Gradient.through((0, half), (1, 0), amplitude)
        return Gradient.through((0, half, spacing - half, spacing), (1, 0, 0, 1), amplitude)
