"""The encoding that plays a waveform with fixed times, as a file gives it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from seqsim.checks.pns import peak
from seqsim.core.arrays import Floats
from seqsim.core.errors import InfeasibleError
from seqsim.core.quadrature import gauss_points
from seqsim.core.units import GAMMA_BAR, MS, MT_M, S_MM2, TICK, ticks
from seqsim.designer.encoding import Encoding, Window
from seqsim.designer.excitation import Gap, Preparation
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.lobes import channel_matrices
from seqsim.designer.protocol import Protocol
from seqsim.designer.search import LONGEST_TE
from seqsim.parts.two_parts import place_across, require_one_refocusing
from seqsim.timeline import Waveform

_NEIGHBOURS = 1.05
"""A remedy leaves this much room for the stimulation by the crushers and the readout beside the waveform."""


@dataclass(frozen=True, eq=False)
class SplitWaveform:
    """A waveform in two parts, with a pause for the refocusing pulse between them.

    Attributes
    ----------
    first, second
        As played, each from time 0 in s, and from the value 0 back to 0.
    pause
        In s.
    """

    first: Waveform
    pause: float
    second: Waveform

    @property
    def durations(self) -> Floats:
        """(3,) in s: the first part, the pause and the second part."""
        return np.array([self.first.times[-1], self.pause, self.second.times[-1]])

    def joined(self, sign: int = 1) -> Waveform:
        """The whole waveform: as played, or with a `sign` of −1 as the spins feel it."""
        times = np.r_[self.first.times, self.second.times + self.durations[:2].sum()]
        return Waveform(times, np.concatenate([self.first.values, sign * self.second.values]))

    @cached_property
    def b_tensor(self) -> Floats:
        """(channels, channels), in s/m² for values in Hz/m."""
        effective = self.joined(-1)
        return np.asarray((2 * np.pi) ** 2 * effective.moments(effective.times[-1:]).second[0])

    @property
    def concomitant_share(self) -> float:
        """The Maxwell index, which is the norm of ∫ s G Gᵀ dt, over ∫ |G|² dt."""
        _, weights, values = self._felt
        return float(np.linalg.norm(values.T * weights @ values) / (np.abs(weights) @ values**2).sum())

    def moment_share(self, order: int) -> float:
        """|Mn| over that of two rectangles with the same b that fill the same time."""
        (times, weights, values), total = self._felt, self.durations.sum()
        length = (total - self.pause) / 2
        apart = total - length
        area = np.sqrt(np.trace(self.b_tensor) / (apart - length / 3)) / (2 * np.pi)
        return float(np.linalg.norm(weights * times**order @ values) / (area * apart * total ** (order - 1)))

    @cached_property
    def _felt(self) -> tuple[Floats, Floats, Floats]:
        """The Gauss points, their weights with the sign that the spins feel, and the values as played."""
        played = self.joined()
        times, weights = gauss_points(played.times)
        return times, weights * np.sign(self.durations[0] - times), played.at(times)


@dataclass(frozen=True, eq=False)
class Prescribed(Encoding):
    """A waveform whose times are fixed. Only its amplitude and its place around the pulse are chosen.

    Attributes
    ----------
    corners
        On the raster, balanced, and with one channel or with the symmetry axis as the first of three.
    title
        The file's name.
    stated
        The times in s that `waveform_ms` gives or would give, from which a refusal works out longer ones.
    lengthened
        Whether `waveform_pause_ms` has lengthened the pause.
    shape
        Its number in `Diffusion.shapes`, or None if all volumes play it.
    """

    corners: SplitWaveform
    title: str
    stated: tuple[float, ...]
    lengthened: bool = False
    shape: int | None = None

    _heeds_slew = False

    @property
    def name(self) -> str:
        return self.title

    @property
    def _pause(self) -> int:
        return ticks(self.corners.pause)

    def waveform(self, windows: Sequence[Window], system: Any) -> tuple[Floats, Floats] | None:
        one, two = (Gap(ticks(start), ticks(stop), sign) for start, stop, sign in windows)
        first, pause, second = map(ticks, self.corners.durations)
        if (start := place_across(one, two, first, pause, second, ticks(system.grad_raster_time))) is None:
            return None
        played = self.corners.joined()
        return played.times + start * TICK, played.values

    def _require_suited(self, protocol: Protocol, preparation: Preparation) -> None:
        """No TE can mend a waveform that is too strong or too steep, or whose pause is too short."""
        super()._require_suited(protocol, preparation)
        require_one_refocusing(preparation, f"the waveform {self.title}")
        self._require_within_limits(protocol)
        mixing = protocol.timing.mixing and GradientLimits.of(protocol.scanner).round(protocol.timing.mixing)
        if not (pulses := preparation.timing(LONGEST_TE, int(mixing) if mixing else None)):
            return
        if (needed := pulses.gaps[1].start - pulses.gaps[0].stop) > ticks(self.corners.pause):
            what = "refocusing pulse" if pulses.storage is None else "mixing time"
            enough = math.ceil(needed * TICK / MS * 10 + 0.2) / 10
            raise InfeasibleError(
                f"the waveform {self.title} pauses for {self.corners.pause / MS:.4g} ms, and the {what} with "
                f"its crushers takes {needed * TICK / MS:.5g} ms. "
                f"diffusion.waveform_pause_ms = {enough:g} lengthens the "
                "pause, which can change the b-tensor's shape."
                + " A PNS limit slows the crushers, and may need more."
                * bool(protocol.scanner.pns)
            )

    def _require_within_limits(self, protocol: Protocol) -> None:
        diffusion, played = protocol.diffusion, self.corners.joined()
        own = np.flatnonzero((diffusion.b > 0) & (self.shape is None or diffusion.shapes == self.shape))
        if not len(own):
            return
        b, directions = diffusion.b[own], diffusion.directions[own]
        amplitudes = np.sqrt(b / np.trace(self.corners.b_tensor))[:, None] * directions
        loads = list(_loads(played, channel_matrices(amplitudes, played.values.shape[1]), protocol))
        if faults := {load.fault: load.figure for load in loads if load.share > 1}:
            worst = max(loads, key=lambda load: load.share * load.margin)
            raise InfeasibleError(
                self._refusal(
                    [f"{fault}: it reaches {figure}" for fault, figure in faults.items()],
                    b[worst.volume],
                    directions[worst.volume],
                    worst.share * worst.margin,
                    max((load.share * load.margin) ** (1 / load.power) for load in loads),
                )
            )

    def _refusal(self, faults: list[str], b: float, direction: Floats, excess: float, stretch: float) -> str:
        """`excess` is the share of a limit in the worst volume, and `stretch` lengthens the times enough."""
        stretch = math.ceil(100 * stretch + 0.1) / 100
        times = ", ".join(f"{stretch * time / MS:.5g}" for time in self.stated)
        pause = f" and waveform_pause_ms = {stretch * self.corners.pause / MS:.5g}" * self.lengthened
        along = ", ".join(f"{value:z.2f}" for value in direction)
        values = self.corners.joined().values
        turned = np.linalg.norm(values, axis=1).max() > 1.05 * np.abs(values).max()
        return (
            f"at b = {b / S_MM2:.6g} s/mm² along ({along}), the waveform {self.title} "
            f"{'. It '.join(faults)}. Use b_s_mm2 = {math.floor(10 * b / excess**2 / S_MM2) / 10:g} or less, "
            f"or keep b_s_mm2 = {b / S_MM2:.6g} and stretch it with waveform_ms = [{times}]{pause}."
            + " Those are the values for its shell." * (self.shape is not None)
            + " Turning it can put its axes' peaks onto one. Without scheme and directions it plays unturned."
            * bool(turned)
        )


class _LimitUse(NamedTuple):
    """How much of one limit a waveform takes in its worst volume."""

    fault: str
    figure: str
    share: float
    volume: int
    power: float
    """At one b, the share falls with the waveform's duration at least to this power."""
    margin: float = 1.0


def _loads(played: Waveform, matrices: Floats, protocol: Protocol) -> Iterator[_LimitUse]:
    """Amplitude, slew rate and PNS of a waveform by itself. `matrices` (volumes, 3, channels) are in Hz/m."""
    scanner, any_angle = protocol.scanner, protocol.geometry.any_angle
    norm, where = (2, "in length") if any_angle else (np.inf, "on one axis")
    slews = np.diff(played.values, axis=0) / np.diff(played.times).clip(TICK)[:, None]
    for fault, values, limit, power, unit, size in (
        ("is too strong", played.values, scanner.grad_limit, 1.5, "mT/m", GAMMA_BAR * MT_M),
        ("is too steep", slews, scanner.slew_limit, 2.5, "T/m/s", GAMMA_BAR),
    ):
        highest = np.array([np.linalg.norm(values @ matrix.T, norm, axis=1).max() for matrix in matrices])
        figure = f"{highest.max() / size:.5g} {unit} {where}, and the limit is {limit / size:.4g}"
        yield _LimitUse(fault, figure, highest.max() / limit, int(highest.argmax()), power)
    rest = Waveform(played.times[[0, -1]], np.zeros((2, 3)))
    for bank in scanner.pns_banks:
        assert scanner.pns
        found = peak(rest, bank, scanner.profile.raster, added=(played, matrices))
        figure = f"{found.level:.1%} of the threshold by itself, and the limit is {bank.limit:.0%}"
        share = found.level / (bank.limit * scanner.pns.design_share)
        yield _LimitUse("stimulates too much", figure, share, found.matrix, 1.5, _NEIGHBOURS)
