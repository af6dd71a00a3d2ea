"""The Encoding part: the diffusion waveform that plays in the windows between the pulses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.units import MS, TICK, US
from seqsim.designer.excitation import Preparation, PulseTiming
from seqsim.designer.gradients import GradientLimits
from seqsim.designer.lobes import Lobe, ShotTiming, peaks, side_by_side, timing_of
from seqsim.designer.part import Part
from seqsim.designer.protocol import Protocol
from seqsim.hardware.opts import pulseq_opts
from seqsim.timeline import Waveform

if TYPE_CHECKING:
    from seqsim.designer.search import TESearch

_SLEW_SHARES = np.geomspace(1, 1 / 30, 36)
"""Under a PNS limit, a waveform is asked for at each of these shares of the slew limit, 10% apart."""
_IMBALANCE = 1e-6
"""The share of the largest |k| that may be left at the echo. Pulseq files keep six digits."""


class Window(NamedTuple):
    """A time in which an `Encoding` may play gradients.

    Attributes
    ----------
    start, stop
        Seconds from the excitation's centre, on the gradient raster.
    sign
        +1 in the first window. It changes at each refocusing pulse, and across a mixing time. The spins
        feel the gradient times this sign.
    """

    start: float
    stop: float
    sign: int


class FixedTimes(NamedTuple):
    """The times that the protocol fixes, in ticks on the raster."""

    te: int | None = None
    small_delta: int | None = None
    big_delta: int | None = None
    mixing: int | None = None


class Request(NamedTuple):
    """What the solver asks of an encoding at every TE."""

    weights: Floats
    """(volumes, 3): √b times the direction."""
    limits: GradientLimits
    fixed: FixedTimes
    slow_ramps: bool
    """Whether to offer ramps that are slower than the slew limit demands, as a PNS limit may need."""
    shapes: Ints | None = None
    """(volumes,): the waveform that each plays."""


class Candidates(NamedTuple):
    """The waveforms that an encoding offers for one TE, quickest ramp first."""

    efficiency: Floats
    """See `ShotTiming`. It is 0 for a waveform that does not fit."""
    rise_times: Floats
    """The highest amplitude over the highest slew, s."""
    demand: Floats | float
    """The square of the highest amplitude on any axis in any volume, times the efficiency."""
    at: Callable[[int], ShotTiming]

    def strongest(self, limits: GradientLimits) -> Floats:
        """The highest amplitude that each can reach, Hz/m."""
        return np.asarray(np.minimum(limits.grad, limits.slew * self.rise_times))

    def reach(self, limits: GradientLimits) -> Floats:
        """The b that each can give within the limits, over the b that is asked for."""
        return np.asarray(self.efficiency * self.strongest(limits) ** 2 / np.maximum(self.demand, 1e-100))


class Encoding(Part, ABC):
    """The part that weights the signal by diffusion: a gradient waveform between the pulses.

    Subclass it, write `waveform`, and give an instance to `seqsim.design` as `encoding`. seqsim scales the
    waveform to each volume's b, turns it to each direction, and finds the shortest TE at which all volumes
    keep the limits on amplitude, slew rate and PNS.
    """

    _heeds_slew: ClassVar[bool] = True
    """False for a shape that is the same at any slew limit, and need be asked for only once."""

    @abstractmethod
    def waveform(self, windows: Sequence[Window], system: Any) -> tuple[ArrayLike, ArrayLike] | None:
        """Give the shape of the waveform for one TE. The solver calls it for many.

        Longer windows must never give less b at the same amplitude, or the TE found is not the shortest.

        Parameters
        ----------
        windows
            The free times between the pulses, in the order played.
        system
            A `pypulseq.Opts` with `max_grad` in Hz/m, `max_slew` in Hz/m/s and `grad_raster_time` in s.
            Under a PNS limit, the solver also asks with lower values of `max_slew`.

        Returns
        -------
        times
            (n,) in s from the excitation's centre, on the raster: corners, which straight lines join.
        values
            The gradient as played, in any unit: (n,) for a linear encoding, or (n, 3) for a b-tensor, whose
            first column is turned onto each direction. It is 0 at both ends and outside the windows, and
            its area, with each window's sign, is 0.

        Return None in place of both if the windows are too short.
        """

    @property
    def _pause(self) -> int:
        """The ticks for which a waveform of fixed times pauses, or 0. A free mixing time fills them."""
        return 0

    def _candidates(self, pulses: PulseTiming, request: Request) -> Candidates:
        """What the solver chooses from. A built-in part may compute it in closed form."""
        limits, timings = request.limits, []
        if pulses.storage is not None and request.fixed.mixing is None and self._pause:
            one, two = pulses.gaps[pulses.storage - 1 : pulses.storage + 1]
            pulses = pulses.stretched(max(self._pause - (two.start - one.stop), 0))
        for share in _SLEW_SHARES[: None if request.slow_ramps and self._heeds_slew else 1].tolist():
            if timing := self._placed(pulses, limits.scaled(slew=share)):
                timings.append(timing)
        return candidates_of(timings, request)

    def _placed(self, pulses: PulseTiming, limits: GradientLimits) -> ShotTiming | None:
        """`waveform` between these pulses."""
        windows = tuple(Window(start * TICK, stop * TICK, sign) for start, stop, sign in pulses.gaps)
        given = self.waveform(windows, pulseq_opts(limits.scanner, limits.grad, limits.slew))
        return None if given is None else placed(given, pulses, limits.raster, f"{self.name}.waveform")

    def _own_search(self, protocol: Protocol, weights: Floats, fixed: FixedTimes) -> TESearch | None:
        """A search for an encoding that is too costly to be asked at every TE and slew rate."""
        return None

    def _closed_form_te(self, preparation: Preparation, request: Request) -> float | None:
        """A TE in s that no real shot can beat, if the part knows one."""
        return None

    def _require_suited(self, protocol: Protocol, preparation: Preparation) -> None:
        """Raise an InputError for keys that the part cannot honour."""
        if protocol.timing.small_delta or protocol.timing.big_delta:
            raise InputError(f"the encoding {self.name} has no δ and Δ, so [timing] cannot fix them.")
        if protocol.diffusion.refocus:
            raise InputError(
                f"cross_terms = 'refocus' lets the lobes do the crushing, which {self.name} may not do."
            )


@dataclass(frozen=True)
class ByShell(Encoding):
    """Several encodings at one TE. The n-th plays in the volumes whose shape is n."""

    encodings: tuple[Encoding, ...]
    title: str

    @property
    def name(self) -> str:
        return self.title

    def waveform(self, windows: Sequence[Window], system: Any) -> tuple[ArrayLike, ArrayLike] | None:
        """That of the first."""
        return self.encodings[0].waveform(windows, system)

    @property
    def _pause(self) -> int:
        return min(filter(None, (encoding._pause for encoding in self.encodings)), default=0)

    def _candidates(self, pulses: PulseTiming, request: Request) -> Candidates:
        heeded = request.slow_ramps and any(encoding._heeds_slew for encoding in self.encodings)
        return super()._candidates(pulses, request._replace(slow_ramps=heeded))

    def _placed(self, pulses: PulseTiming, limits: GradientLimits) -> ShotTiming | None:
        timings = []
        for encoding in self.encodings:
            if (timing := encoding._placed(pulses, limits)) is None:
                return None
            timings.append(timing)
        return side_by_side(timings)

    def _require_suited(self, protocol: Protocol, preparation: Preparation) -> None:
        for encoding in self.encodings:
            encoding._require_suited(protocol, preparation)


def candidates_of(timings: Sequence[ShotTiming], request: Request) -> Candidates:
    """Measure what each of these waveforms asks of the gradients in the request's volumes."""
    weights = request.weights if request.weights.any() else np.full_like(request.weights, 1e-30)
    each = [peaks(timing.lobes, timing.matrices(weights, request.shapes)) for timing in timings]
    amplitude, slew = np.array(each).reshape(-1, 2).T
    efficiency = np.array([timing.efficiency for timing in timings])
    return Candidates(efficiency, amplitude / slew, amplitude**2, timings.__getitem__)


def placed(given: Any, pulses: PulseTiming, raster: int, place: str) -> ShotTiming:
    """Check what `Encoding.waveform` returned, cut it into one lobe for each window, and integrate its b."""
    times, values = _corners(given, raster, place)
    lobes, signs, live = [], np.zeros(len(times)), values.any(axis=1)
    for start, stop, sign in pulses.gaps:
        inside = np.flatnonzero(live & (times > start) & (times < stop))
        if len(inside) and times[inside[0] - 1] >= start and times[inside[-1] + 1] <= stop:
            rows = slice(inside[0] - 1, inside[-1] + 2)
            first = int(times[rows][0])
            lobes.append(Lobe(first, tuple((times[rows] - first).tolist()), values[rows]))
            signs[inside] = sign
    if (stray := live & (signs == 0)).any():
        spans = ", ".join(f"{gap.start * TICK / MS:g} to {gap.stop * TICK / MS:g}" for gap in pulses.gaps)
        raise InputError(
            f"{place}: the lobe at {times[stray][0] * TICK / MS:g} ms does not lie within one window. "
            f"The windows are {spans} ms. Return None if they are too short."
        )
    q = Waveform(times * TICK, values * signs[:, None]).areas(times * TICK)
    if (left := np.abs(q[-1]).max() / np.abs(q).max()) > _IMBALANCE:
        raise InputError(
            f"{place}: it forms no echo. With the windows' signs its area must be 0, and {100 * left:.3g}% "
            "of the largest is left. Give the gradient as played: a refocusing pulse changes its sign."
        )
    return timing_of(pulses, lobes)


def _corners(given: Any, raster: int, place: str) -> tuple[Ints, Floats]:
    """Ticks (n,) that rise strictly, and values (n, channels) with a peak of 1."""
    try:
        seconds, values = (np.asarray(array, dtype=float) for array in given)
    except TypeError, ValueError:
        raise InputError(f"{place} must return times and values, as two arrays, or None.") from None
    if seconds.ndim != 1 or values.shape not in {(*seconds.shape, *more) for more in ((), (1,), (3,))}:
        raise InputError(
            f"{place}: times must have the shape (n,), and values (n,) or (n, 3), not {seconds.shape} and "
            f"{values.shape}."
        )
    if not (values.any() and np.isfinite(values).all() and np.isfinite(seconds).all()):
        raise InputError(f"{place}: the values are all 0, or a time or value is not finite.")
    values = values.reshape(len(seconds), -1) / np.abs(values).max()
    values[np.abs(values) < 1e-12] = 0  # as the sine of 2π is
    steps = seconds / TICK / raster
    if (off := np.abs(steps - steps.round()) > 1e-3).any():
        raise InputError(
            f"{place}: the time {seconds[off][0] / MS:.9g} ms is not on the raster "
            f"of {raster * TICK / US:g} µs."
        )
    times = steps.round().astype(np.int64) * raster
    repeated = np.r_[False, (np.diff(times) == 0) & (np.abs(np.diff(values, axis=0)).max(axis=1) < 1e-9)]
    times, values = times[~repeated], values[~repeated]
    if (stuck := np.diff(times) <= 0).any():
        raise InputError(
            f"{place}: after {times[:-1][stuck][0] * TICK / MS:g} ms the time does not rise. Each step "
            "needs a ramp. Return None if the windows are too short."
        )
    if values[[0, -1]].any():
        raise InputError(f"{place}: the first and the last value must be 0.")
    return times, values
