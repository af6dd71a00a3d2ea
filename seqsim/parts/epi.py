"""The EPI readout: interleaves, blipped CAIPI, reference lines against the Nyquist ghost, a navigator."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Annotated, Any, NamedTuple

from pydantic import Field, PlainValidator, TypeAdapter, ValidationError

from seqsim.core.errors import InputError
from seqsim.core.keys import Number, Whole, milliseconds, plausible
from seqsim.core.units import MS, TICK
from seqsim.designer.context import Context
from seqsim.designer.gradients import GradientLimits, pause
from seqsim.designer.protocol import Geometry
from seqsim.designer.readout import Readout, ReadoutBlocks
from seqsim.parts.epi_echo import EchoShape, design_echo
from seqsim.parts.keyed import ImageKeys, KeyedReadout
from seqsim.timeline import Block, Gradient, Label

_MOST_REVERSED = 100
_USUAL_SHIFTS = 4
"""By default each band has a shift of its own, up to this many. Bands that share one lie far apart."""


def _switch_or_count(value: Any) -> bool | int:
    value = int(value) if isinstance(value, str) and value.strip().isdecimal() else value
    if not isinstance(value, bool) and value in range(_MOST_REVERSED + 1):
        return int(value)
    try:
        return TypeAdapter(bool).validate_python(value)
    except ValidationError:
        raise ValueError(
            f"should be true, false or a number of volumes up to {_MOST_REVERSED}, not {str(value)[:40]!r}."
        ) from None


class EPIKeys(ImageKeys):
    """Under [readout]."""

    partial_fourier: Annotated[Number, plausible(0.53, 1, "", {0.01: "per cent"})] = 1.0
    """EPI only: the share of the lines that is read. The others would come before the echo, so TE gets
    shorter."""
    ramp_sampling: bool = True
    """EPI only: sample during the ramps too."""
    echo_spacing_ms: Annotated[Number, milliseconds(0.05, 50)] | None = None
    """EPI only: the time from one line to the next. By default the shortest that is allowed."""
    reference_lines: bool = True
    """EPI only: read three lines without phase encoding in each shot, which correct the Nyquist ghost."""
    navigator: bool | None = None
    """EPI only: read a further echo, which corrects the phase that motion gives each shot. By default it is
    on with several shots."""
    caipi_shift: Annotated[Whole, Field(ge=1, le=8)] | None = None
    """EPI only: n moves the bands of a multiband shot against each other by FOV / n, or with an
    acceleration R by FOV / (n R). By default `multiband`, up to 4."""
    reversed_b0: Annotated[bool | int, PlainValidator(_switch_or_count)] = False
    """EPI only: true or a number adds as many unweighted volumes with the opposite phase encoding, for tools
    such as topup. They are written as `reversed.nii.gz`. A coil reference is then played both ways."""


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

    @property
    def caipi_shift(self) -> int:
        """Neighbouring bands move against each other by the folded field of view over this."""
        bands = self.keys.multiband
        return 1 if bands == 1 else self.keys.caipi_shift or min(bands, _USUAL_SHIFTS)

    def defaults(self) -> dict[str, Any]:
        return {"navigator": self.navigator, "caipi_shift": self.caipi_shift}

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
        caipi = _Caipi(self.caipi_shift, skip, 1 / (self.caipi_shift * geometry.band_distance))
        echo = design_echo(self, geometry, context._limits, echoes, caipi.widest)
        train = _Train(geometry, context._other_limits, echo, first, echoes, stride, self.navigator, caipi)
        central_echo, central = divmod(centre - first, stride)
        interleaves = [train.blocks(n) for n in range(0, stride, skip)]
        to_echo = interleaves[0][0].duration + train.shift(central) + central_echo * echo.spacing
        # Reversed blips distort the other way, so they need coil maps of their own.
        signs = (1, -1)[: 1 + bool(keys.reversed_b0)] if skip > 1 or geometry.bands > 1 else ()
        return ReadoutBlocks(
            interleaves,
            (to_echo + echo.spacing // 2) * TICK,
            central // skip,
            reference=[train.blocks(n, sign, single_band=True) for sign in signs for n in range(stride)],
            reversed=[train.blocks(n, -1) for n in range(0, stride, skip) if keys.reversed_b0],
            after_excitation=train.reference_lines() if keys.reference_lines else (),
            facts={
                "echo_spacing_ms": echo.spacing * TICK / MS,
                "effective_echo_spacing_ms": echo.spacing * TICK / MS / stride,
                "echoes_per_shot": echoes,
                "samples_per_echo": echo.adc.count,
                "dwell_us": echo.adc.dwell / 1e3,
                **({"caipi_shift": caipi.shift} if geometry.bands > 1 else {}),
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


class _Caipi(NamedTuple):
    """Blipped CAIPI (Setsompop et al., Magn Reson Med 67:1210): kz steps with each line, and returns.

    A step of 1 / (shift × the bands' distance) turns each band against the next by 1 / shift of a cycle. That
    moves their images apart, so that the coils can tell them from each other.
    """

    shift: int
    skip: int
    """The lines from one that is read to the next."""
    step: float  # cycles/m

    @property
    def widest(self) -> float:
        """The area of the blip that returns, cycles/m."""
        return (self.shift - 1) * self.step

    def steps(self, line: int) -> float:
        """Of the line this far from the centre. They lie evenly around 0, which dephases a slice least."""
        return (line // self.skip + (self.shift - 1) // 2) % self.shift - (self.shift - 1) / 2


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
    caipi: _Caipi

    @property
    def centre(self) -> int:
        return self.geometry.matrix[1] // 2

    def shift(self, interleave: int) -> int:
        """Each interleave starts a little later, so that off-resonance phase grows smoothly with ky."""
        return self.limits.round(interleave * self.echo.spacing * TICK / self.stride)

    def blocks(self, interleave: int, sign: int = 1, single_band: bool = False) -> tuple[Block, ...]:
        """Prephaser, train, and a rewinder with the navigator. A `sign` of −1 reverses the blips."""
        offsets = [self.first + interleave + n * self.stride - self.centre for n in range(self.echoes)]
        kz = [0.0 if single_band else self.caipi.steps(sign * offset) for offset in offsets]
        along_y, along_z = [0, *[1] * (self.echoes - 1), 0], [0, *(b - a for a, b in pairwise(kz)), 0]
        blips = zip(
            self._blips(along_y, sign * self.stride / self.geometry.fov[1]),
            self._blips(along_z, self.caipi.step),
            strict=True,
        )
        train = [
            self._read(n, self.centre + sign * offset, False, *blip)
            for n, (offset, blip) in enumerate(zip(offsets, blips, strict=True))
        ]
        shift, farthest = self.shift(interleave), self.first + self.echoes * self.stride - self.centre
        read = -self.echo.gradient.area / 2
        blocks = [self._prephaser(read, sign * offsets[0], kz[0], self.centre - self.first)]
        blocks += [*pause(shift), *train, *pause(self.shift(self.stride - 1) - shift)]
        if self.navigator:
            blocks += [
                self._prephaser(0, -sign * offsets[-1], -kz[-1], farthest),
                self._read(self.echoes, self.centre, True),
            ]
        return tuple(blocks)

    def reference_lines(self) -> tuple[Block, ...]:
        """Three echoes without blips, and back to the centre of k-space."""
        prephaser = self.limits.trapezoids((-self.echo.gradient.area / 2, 0, 0))
        return prephaser, *(self._read(n, self.centre, navigator=True) for n in range(3)), prephaser

    def _prephaser(self, x_area: float, lines: int, kz_steps: float, most_lines: int) -> Block:
        fov = self.geometry.fov[1]
        room = max(max(most_lines, self.stride) / fov, self.caipi.widest / 2)
        return self.limits.trapezoids((x_area, lines / fov, kz_steps * self.caipi.step), room)

    @cached_property
    def _read_gradients(self) -> tuple[Gradient, Gradient]:
        """Of the even and of the odd echoes."""
        return self.echo.gradient, replace(self.echo.gradient, amplitude=-self.echo.gradient.amplitude)

    def _read(
        self, number: int, line: int, navigator: bool, gy: Gradient | None = None, gz: Gradient | None = None
    ) -> Block:
        labels = _labels(max(line, 0), number % 2, int(navigator))
        return Block(self.echo.spacing, None, self._read_gradients[number % 2], gy, gz, self.echo.adc, labels)

    def _blips(self, steps: Sequence[float], area: float) -> list[Gradient | None]:
        """One gradient for each echo, from the `steps` of this `area` at the joints before and after it."""
        half, spacing = self.echo.half_blip, self.echo.spacing
        made = {ends: _half_blips(*ends, half, spacing, area / (half * TICK)) for ends in {*pairwise(steps)}}
        return [made[ends] for ends in pairwise(steps)]


def _half_blips(before: float, after: float, half: int, spacing: int, amplitude: float) -> Gradient | None:
    """Each blip is a triangle across the joint of two blocks. This is the end of one and the next's start."""
    if not (peak := max(before, after, key=abs)):
        return None
    if not before:
        return Gradient.through((0, half), (0, 1), peak * amplitude, spacing - half)
    if not after:
        return Gradient.through((0, half), (1, 0), peak * amplitude)
    times, values = (0, half, spacing - half, spacing), (before / peak, 0, 0, after / peak)
    return Gradient.through(times, values, peak * amplitude)
