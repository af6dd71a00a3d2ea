"""Trapezoids and delays that fit a scanner's raster and gradient limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from seqsim.core.units import TICK
from seqsim.hardware.scanner import Profile, Scanner
from seqsim.timeline import Block, Gradient


@dataclass(frozen=True)
class GradientLimits:
    """The amplitude and slew rate that a group of gradients may use on each axis. Times are in ticks."""

    scanner: Scanner
    grad: float  # Hz/m
    slew: float  # Hz/m/s

    @classmethod
    def of(cls, scanner: Scanner) -> Self:
        return cls(scanner, scanner.grad_limit, scanner.slew_limit)

    @property
    def profile(self) -> Profile:
        return self.scanner.profile

    @property
    def raster(self) -> int:
        return self.scanner.profile.raster

    def scaled(self, grad: float = 1.0, slew: float = 1.0) -> Self:
        """These shares of the two limits."""
        return replace(self, grad=self.grad * grad, slew=self.slew * slew)

    def ceil(self, seconds: float, steps: int = 1) -> int:
        """Ticks, rounded up to a multiple of `steps` raster steps."""
        unit = steps * self.raster
        return math.ceil(seconds / TICK / unit - 1e-9) * unit

    def round(self, seconds: float, steps: int = 1) -> int:
        """Ticks, rounded to the nearest multiple of `steps` raster steps."""
        unit = steps * self.raster
        return round(seconds / TICK / unit) * unit

    def ramp(self, amplitude: float) -> int:
        """The shortest ramp from 0 to `amplitude`, which is in Hz/m."""
        return max(self.ceil(abs(amplitude) / self.slew), self.raster)

    def shortest_trapezoid(self, area: float) -> tuple[int, int]:
        """Ramp and plateau of the shortest trapezoid with this area, which is in cycles/m."""
        ramp = self.ramp(min(self.grad, math.sqrt(abs(area) * self.slew)))
        return ramp, max(self.ceil(abs(area) / min(self.grad, self.slew * ramp * TICK)) - ramp, 0)

    def largest_trapezoid(self, duration: int) -> tuple[int, int, float]:
        """Ramp, plateau and area of the largest trapezoid of this duration."""
        ramp = min(self.ramp(self.grad), duration // (2 * self.raster) * self.raster)
        return ramp, duration - 2 * ramp, min(self.grad, self.slew * ramp * TICK) * (duration - ramp) * TICK

    def trapezoids(self, areas: Sequence[float], room: float = 0.0) -> Block:
        """The shortest block with these areas on x, y and z, in cycles/m.

        It is at least long enough for the area `room`, so that the prephasers of all interleaves can share
        one timing.
        """
        ramp, flat = self.shortest_trapezoid(max(room, *map(abs, areas)))
        gx, gy, gz = (
            Gradient.trapezoid(area / ((ramp + flat) * TICK), ramp, flat, ramp) if area else None
            for area in areas
        )
        return Block(2 * ramp + flat, None, gx, gy, gz)


def pause(duration: int) -> tuple[Block, ...]:
    """A delay block, or none for a duration of 0."""
    assert duration >= 0, "parts overlap"
    return (Block(int(duration)),) if duration else ()


def duration_of(blocks: Sequence[Block]) -> int:
    return sum(block.duration for block in blocks)
