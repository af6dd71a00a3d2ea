"""The Excitation part: the pulses that form the echo, and the windows that they leave for the encoding."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from seqsim.core.arrays import Floats
from seqsim.core.errors import InputError, suggest
from seqsim.core.units import MS, TICK
from seqsim.designer.checkpoint import checkpoint
from seqsim.designer.context import Context
from seqsim.designer.formulas import Intervals
from seqsim.designer.gradients import duration_of
from seqsim.designer.part import Part, blocks_of
from seqsim.designer.protocol import Protocol
from seqsim.timeline import Block, Waveform

Role = Literal["excitation", "refocusing", "storage", "recall"]


@dataclass(frozen=True, eq=False, repr=False)
class PulseGroup:
    """One pulse of an `Excitation` with the blocks that go with it, such as crushers or a rephaser.

    Parameters
    ----------
    blocks
        A `pypulseq.Sequence`. Its last RF event is the group's pulse, and earlier ones, such as a fat
        saturation, come along.
    role
        "excitation" for the first group. After it "refocusing", or a "storage" pulse that turns the
        magnetisation onto z, followed by the "recall" pulse that brings it back.
    unweighted
        What volumes with b = 0 play in place of `blocks`, with the same timing. By default the same.
    """

    blocks: Sequence[Block]
    role: Role
    unweighted: Sequence[Block] = ()
    _others: tuple[Sequence[Sequence[Block]], ...] = field(default=((), ()), kw_only=True)
    """Further variants of `blocks` and of `unweighted`, with other crushers and the same timing."""

    def __post_init__(self) -> None:
        if self.role not in get_args(Role):
            raise InputError(
                f"PulseGroup: there is no role '{self.role}'. {suggest(str(self.role), get_args(Role))}"
            )
        blocks = blocks_of(self.blocks, "PulseGroup: blocks")
        unweighted = blocks_of(self.unweighted, "PulseGroup: unweighted") or blocks
        if not any(block.rf for block in blocks):
            raise InputError(f"PulseGroup: the blocks of the {self.role} hold no RF pulse.")
        if _extent(unweighted) != _extent(blocks):
            raise InputError(
                "PulseGroup: unweighted must last as long as blocks, with its pulse at the same time."
            )
        vars(self).update(blocks=blocks, unweighted=unweighted)

    def _variants(self, weighted: bool) -> list[Sequence[Block]]:
        return [self.blocks, *self._others[0]] if weighted else [self.unweighted, *self._others[1]]

    def _variant(self, weighted: bool, number: int) -> Sequence[Block]:
        variants = self._variants(weighted)
        return variants[number % len(variants)]

    def _mapped(self, change: Callable[[Sequence[Block]], Sequence[Block]]) -> PulseGroup:
        """With `change` applied to every variant."""
        others = tuple([change(blocks) for blocks in variants] for variants in self._others)
        return PulseGroup(change(self.blocks), self.role, change(self.unweighted), _others=others)


def _extent(blocks: Sequence[Block]) -> tuple[int, int]:
    """Ticks from the start to the centre of the last pulse, and to the end."""
    centre = now = 0
    for block in blocks:
        centre, now = now + block.rf.centre if block.rf else centre, now + block.duration
    return centre, now


@lru_cache(maxsize=256)
def areas_around_pulse(blocks: tuple[Block, ...]) -> Floats:
    """(2, 3) in cycles/m: the gradients' area before the centre of the last pulse, and after it."""
    q = Waveform.of(blocks).moments(np.array(_extent(blocks)) * TICK).q
    return np.diff(q, axis=0, prepend=0)


class Excitation(Part, ABC):
    """The part that excites a slice and forms the echo: its pulses, crushers and fat suppression.

    Subclass it, write `pulses`, and give an instance to `seqsim.design` as `excitation`. seqsim tunes
    each selective pulse to each slice, and fills the time between the pulses with the encoding.
    """

    @abstractmethod
    def pulses(self, context: Context) -> Sequence[PulseGroup]:
        """Make the blocks around each pulse. The solver may call it many times.

        Parameters
        ----------
        context
            The slice thickness and the limits.

        Returns
        -------
        The groups in the order played, starting with the excitation.
        """

    def centres(self, te: float, count: int) -> Sequence[float]:
        """Place the refocusing pulses. By default they are spaced as in a CPMG train.

        Parameters
        ----------
        te
            The echo time in s, without a mixing time.
        count
            The number of refocusing pulses. A storage pulse with its recall counts as one.

        Returns
        -------
        Seconds from the excitation to each. They are rounded to the raster, and must form an echo at `te`.
        """
        return [te * (2 * n + 1) / (2 * count) for n in range(count)]

    def _centres(self, te: int, preparation: Preparation) -> list[int]:
        """`centres` in ticks. A built-in part may also use the lengths of its groups."""
        count, raster = preparation.refocusings, preparation.raster
        centres = [int(time / TICK / raster + 0.501) * raster for time in self.centres(te * TICK, count)]
        dephasing = 2 * sum(centre * (-1) ** n for n, centre in enumerate(reversed(centres))) - te
        if len(centres) != count or (count and abs(dephasing) > 2 * count * raster):
            times = ", ".join(f"{centre * TICK / MS:g}" for centre in centres)
            raise InputError(
                f"{self.name}.centres: {count} refocusing pulses at [{times}] ms form no echo at a TE of "
                f"{te * TICK / MS:g} ms."
            )
        return centres

    def _relaxations(self) -> list[tuple[str, Excitation]]:
        """Variants that may allow a shorter TE, each with the words for what was changed."""
        return []

    def _defaults(self, protocol: Protocol) -> dict[str, Any]:
        """The values of a built-in part's keys under [pulses] whose defaults depend on other keys."""
        return {}


class Gap(NamedTuple):
    """Time in which the encoding may play, in ticks from the excitation's centre."""

    start: int
    stop: int
    sign: int
    """+1 at first. It changes at each refocusing."""

    @property
    def length(self) -> int:
        return self.stop - self.start


class PulseTiming(NamedTuple):
    """Where the pulses lie for one TE, in ticks from the excitation's centre."""

    te: int
    """Without the mixing time."""
    mixing: int
    centres: tuple[int, ...]
    """Of all groups."""
    gaps: tuple[Gap, ...]
    storage: int | None
    """The number of the group that stores the magnetisation, if there is one."""

    @property
    def echo(self) -> int:
        return self.te + self.mixing

    def sign_at(self, time: int) -> int:
        """The sign with which the echo feels a gradient at this tick. It is 0 in the mixing time."""
        passed = sum(centre <= time for centre in self.centres[1:])
        if self.storage is None or passed < self.storage:
            return int((-1) ** passed)
        return 0 if passed == self.storage else int((-1) ** (passed - 1))

    def stretched(self, extra: int) -> PulseTiming:
        """With a mixing time that is longer by `extra`."""
        if self.storage is None or not extra:
            return self
        n = self.storage
        return self._replace(
            mixing=self.mixing + extra,
            centres=(*self.centres[: n + 1], *(centre + extra for centre in self.centres[n + 1 :])),
            gaps=(*self.gaps[:n], *(Gap(a + extra, b + extra, sign) for a, b, sign in self.gaps[n:])),
        )


@dataclass(frozen=True, eq=False)
class Preparation:
    """The groups that an Excitation made for one shot, with the readout's time before the echo."""

    excitation: Excitation
    groups: tuple[PulseGroup, ...]
    time_to_echo: int
    raster: int

    def __post_init__(self) -> None:
        roles = [group.role for group in self.groups]
        later = " ".join(roles[1:]).replace("storage recall", "refocusing", 1).split()
        if roles[:1] != ["excitation"] or set(later) - {"refocusing"}:
            raise InputError(
                f"{self.excitation.name}.pulses: the roles are {roles}. They must be one excitation, then "
                "any number of refocusing pulses and at most one storage, which its recall must follow."
            )

    @cached_property
    def before(self) -> list[int]:
        """Ticks from each group's start to its pulse, on the raster."""
        return [round(_extent(group.blocks)[0] / self.raster) * self.raster for group in self.groups]

    @cached_property
    def after(self) -> list[int]:
        """Ticks from each group's pulse to its end."""
        return [duration_of(g.blocks) - before for g, before in zip(self.groups, self.before, strict=True)]

    @cached_property
    def storage(self) -> int | None:
        return next((n for n, group in enumerate(self.groups) if group.role == "storage"), None)

    @cached_property
    def variants(self) -> int:
        """The number of ways in which a weighted shot can be crushed."""
        return max(len(group._variants(True)) for group in self.groups)

    @property
    def refocusings(self) -> int:
        return len(self.groups) - 1 - (self.storage is not None)

    @property
    def intervals(self) -> Intervals:
        """Kingsley's four times in which no lobe can play."""
        inner = (self.before[1], self.after[-1]) if self.refocusings else (0, 0)
        return Intervals(*(time * TICK for time in (self.after[0], *inner, self.time_to_echo)))

    def timing(self, te: int, mixing: int | None) -> PulseTiming | None:
        """The pulses' places, or None if they do not fit. A mixing time of None is the shortest."""
        checkpoint()
        centres, n = [0, *self.excitation._centres(te, self)], self.storage
        least = 0 if n is None else self.after[n] + self.before[n + 1]
        mixing = least if mixing is None else mixing
        if n is not None:
            centres[n + 1 :] = [centre + mixing for centre in centres[n:]]
        starts = [centre + after for centre, after in zip(centres, self.after, strict=True)]
        stops = [centre - before for centre, before in zip(centres[1:], self.before[1:], strict=True)]
        stops.append(te + mixing - self.time_to_echo)
        free = [ends for index, ends in enumerate(zip(starts, stops, strict=True)) if index != n]
        if mixing < least or any(stop < start for start, stop in free):
            return None
        gaps = tuple(Gap(start, stop, (-1) ** index) for index, (start, stop) in enumerate(free))
        return PulseTiming(te, mixing, tuple(centres), gaps, n)


def followed_by(group: PulseGroup, blocks: Sequence[Block]) -> PulseGroup:
    """The group with `blocks` after it. A slice rephaser at its end plays together with their prephaser."""

    def joined(own: Sequence[Block]) -> tuple[Block, ...]:
        last, first = own[-1], blocks[0]
        if any((last.rf, last.adc, last.gx, last.gy, last.labels, first.rf, first.adc, first.gz)):
            return *own, *blocks
        return *own[:-1], replace(first, duration=max(last.duration, first.duration), gz=last.gz), *blocks[1:]

    return group._mapped(joined) if blocks else group
