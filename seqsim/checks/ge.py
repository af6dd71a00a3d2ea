"""Rules of GE's Pulseq interpreter, pge2, which plays a sequence as repeated segments.

A label TRID starts an *instance* of the segment with that number. The rules are those of the repositories
HarmonizedMRI/pge2 and HarmonizedMRI/PulCeq, and of the design rules in HarmonizedMRI/SequenceExamples-GE.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from seqsim.checks import load
from seqsim.checks.blocks import first_played, gradient_ends
from seqsim.checks.findings import Fault
from seqsim.checks.vendor import can_replay, is_pure_delay, segment_signature
from seqsim.core.arrays import Bools, Ints
from seqsim.core.units import GAMMA_BAR, MT_M, TICK, US
from seqsim.hardware.scanner import Profile
from seqsim.timeline import Block, Timeline
from seqsim.timeline.timeline import distinct

JUDGED_BLOCKS = 40_000
"""The interpreter estimates heating and SAR from the whole instances among this many first blocks."""
_SAME_LOAD = 1.01
"""A later RMS may be this much higher. Shots of one shell differ a little by their imaging gradients."""
_PER_US = TICK / US


class Segments:
    """A sequence cut into the instances of its segments.

    Parameters
    ----------
    timeline
        The sequence.
    profile
        Gives the dead times, and the gap after each instance.
    """

    def __init__(self, timeline: Timeline, profile: Profile) -> None:
        self._timeline, self._profile = timeline, profile
        trid = timeline.per_block(
            lambda block: next((label.value for label in block.labels if label.name == "TRID"), np.nan), float
        )
        self._starts = np.flatnonzero(~np.isnan(trid))
        self._numbers = trid[self._starts].astype(int)
        self._lengths = np.diff(self._starts, append=len(trid))
        self._instance = np.searchsorted(self._starts, np.arange(len(trid)), side="right") - 1
        _, firsts, segment = np.unique(self._numbers, return_index=True, return_inverse=True)
        self._first_instance = firsts[segment]

    @property
    def memory(self) -> str:
        """What the scanner must store, in words. No limit on it is published."""
        firsts = np.unique(self._first_instance)
        stored = np.isin(self._instance, firsts)
        seconds = np.diff(self._timeline.starts)[
            stored & ~self._timeline.per_block(is_pure_delay, bool)
        ].sum()
        return f"segments: {len(firsts)}, with {seconds * TICK:.3g} s of events; their memory is not checked"

    def rule_faults(self, step: float) -> Iterator[Fault]:
        """Find what the interpreter would refuse, or would play otherwise than the file says.

        A gradient of up to `step`, in Hz/m, counts as zero at the end of a segment.
        """
        if self._starts[:1].tolist() != [0]:
            yield Fault(1, "the number of TRID labels", 0, 1, "")
        if len(self._starts):
            yield from self._unequal_instances()
            yield from self._open_ends(step)

    def dead_time_faults(self) -> Iterator[Fault]:
        """Find pulses and ADC events that leave too little time to switch the hardware on and off.

        These times may reach across the joints of blocks. They may not overlap one another, or hold the start
        of a delay whose length varies. A pulse must ring down within its segment.
        """
        timeline, profile = self._timeline, self._profile
        starts = timeline.starts[:-1] + self._instance * profile.segment_gap
        events = []
        for name, before, after in (
            ("rf", profile.rf_dead_time, profile.rf_ringdown),
            ("adc", profile.adc_dead_time, 0),
        ):
            delay, end = self._extents(name).T
            at = np.flatnonzero(end)
            columns = starts[at] + delay[at], starts[at] + end[at], at, before, after
            events.append(np.column_stack(np.broadcast_arrays(*columns)))
        both = np.concatenate(events)
        opens, closes, position, before, after = both[both[:, 0].argsort()].T
        what = "the time since the last RF pulse or ADC event"
        yield from self._too_short(what, position[1:], opens[1:] - closes[:-1], after[:-1] + before[1:])
        if len(self._starts):
            ends = np.append(timeline.starts[self._starts], timeline.starts[-1])[self._instance[position] + 1]
            left = ends + self._instance[position] * profile.segment_gap - closes
            yield from self._too_short(
                "the time from the RF pulse to its segment's end", position, left, after
            )
        delays = np.flatnonzero(self._variable_delays)
        following = np.searchsorted(opens, starts[delays])
        what = "the time from the start of this variable delay to an RF pulse or ADC event"
        at, n = delays[following > 0], following[following > 0] - 1
        yield from self._too_short(what, at, starts[at] - closes[n], after[n])
        at, n = delays[following < len(opens)], following[following < len(opens)]
        yield from self._too_short(what, at, opens[n] - starts[at], before[n])

    def advice_faults(self) -> Iterator[Fault]:
        """Find what the interpreter accepts, and does not judge or does not play as the file says."""
        yield from self._later_load()
        yield from self._mixed_rotations()
        for number, block in first_played(self._timeline):
            if block.adc and any(block.adc.modulation):
                what = "the ADC's phase modulation, which is not played,"
                yield Fault(number, what, float(np.abs(block.adc.modulation).max()), 0, "rad")
                return

    def _extents(self, event: str) -> Ints:
        """(blocks, 2): the ticks at which each block's "rf" or "adc" starts and ends, or zeros."""
        return np.asarray(
            self._timeline.per_block(lambda b: (e.delay, e.end) if (e := getattr(b, event)) else (0, 0))
        )

    def _too_short(self, what: str, positions: Ints, gaps: Ints, least: Ints) -> Iterator[Fault]:
        """A fault for each distinct gap that is under its least value, in ticks."""
        short = np.flatnonzero(gaps < least)
        for n in short[np.unique(np.c_[gaps, least][short], axis=0, return_index=True)[1]]:
            yield Fault(
                int(positions[n]) + 1, what, float(gaps[n] * _PER_US), float(least[n] * _PER_US), "µs"
            )

    @cached_property
    def _stored(self) -> Ints:
        """For each block, the position of the one in its place in the segment's first instance.

        A block before the first TRID, or in an instance of another length, stands for itself.
        """
        first = self._first_instance
        back = (self._starts - self._starts[first]) * (self._lengths == self._lengths[first])
        return np.asarray(np.arange(len(self._instance)) - np.append(back, 0)[self._instance])

    @cached_property
    def _variable_delays(self) -> Bools:
        """Marks the pure delays whose length differs between any two instances of their segment."""
        durations = np.diff(self._timeline.starts)
        varies = np.isin(self._stored, self._stored[durations != durations[self._stored]])
        return np.asarray(varies & self._timeline.per_block(is_pure_delay, bool))

    def _unequal_instances(self) -> Iterator[Fault]:
        timeline, expected = self._timeline, self._lengths[self._first_instance]
        for n in np.flatnonzero(self._lengths != expected).tolist():
            what = f"the block count of segment {self._numbers[n]}"
            yield Fault(int(self._starts[n]) + 1, what, int(self._lengths[n]), int(expected[n]), "")
        blocks = [_unrotated(block) for block in timeline.blocks]
        items, ids = distinct(map(segment_signature, blocks), blocks.__getitem__)
        kinds = ids[timeline.order].astype(np.int64)
        suspects = np.flatnonzero(kinds != kinds[self._stored])
        pairs, pair = np.unique(
            kinds[self._stored[suspects]] * len(items) + kinds[suspects], return_inverse=True
        )
        legal = np.array([can_replay(*(items[n] for n in divmod(p, len(items)))) for p in pairs], dtype=bool)
        unlike = suspects[~legal[pair]]
        instances, firsts, counts = np.unique(self._instance[unlike], return_index=True, return_counts=True)
        for number, position, count in zip(self._numbers[instances], unlike[firsts], counts, strict=True):
            what = f"the number of blocks unlike the first instance of segment {number}"
            yield Fault(int(position) + 1, what, int(count), 0, "")

    def _open_ends(self, step: float) -> Iterator[Fault]:
        blocks, ids = self._timeline.structure
        ends, timed = np.abs(gradient_ends(blocks)), np.flatnonzero(np.diff(self._timeline.starts))
        joints = np.flatnonzero(np.diff(self._instance[timed]))
        for side, name, positions in ((0, "start", timed[joints + 1]), (1, "end", timed[joints])):
            positions = positions[np.unique(ids[positions], return_index=True)[1]]
            values = ends[ids[positions], side]
            for n, axis in np.argwhere(values > step * (1 + 1e-6)).tolist():
                what, value = f"G{'xyz'[axis]} at the {name} of a segment", values[n, axis] / GAMMA_BAR / MT_M
                yield Fault(int(positions[n]) + 1, what, float(value), 0, "mT/m")

    def _later_load(self) -> Iterator[Fault]:
        """The interpreter's own averaging window is not public, so this takes that of `load`."""
        timeline = self._timeline
        if len(timeline.order) <= JUDGED_BLOCKS:
            return
        judged_blocks = int(self._starts[self._starts <= JUDGED_BLOCKS].max(initial=0)) or JUDGED_BLOCKS
        window = min(load.WINDOW, float(timeline.starts[judged_blocks] * TICK))
        for name, energy, unit, scale in (
            ("B1", load.rf_energy(timeline), "µT", 1e-6),
            ("gradient", load.gradient_energy(timeline).sum(axis=1), "mT/m", MT_M),
        ):
            _, judged = load.worst_window(timeline, energy[:judged_blocks], window)
            number, highest = load.worst_window(timeline, energy, window)
            if highest > _SAME_LOAD * judged:
                what = f"the {name} RMS from here (only the first {JUDGED_BLOCKS:,} blocks are judged)"
                yield Fault(number, what, highest / scale, judged / scale, unit)

    def _mixed_rotations(self) -> Iterator[Fault]:
        """The interpreter turns a whole instance by the last of its rotations."""
        timeline = self._timeline
        if not any(block.rotation for block in timeline.blocks):
            return
        matrices = (block.rotation and block.rotation.matrix for block in timeline.blocks)
        positions = np.flatnonzero(timeline.per_block(lambda block: any(block.gradients), bool))
        kinds = distinct(matrices, int).ids[timeline.order[positions]]
        for n in np.flatnonzero((np.diff(kinds) != 0) & (np.diff(self._instance[positions]) == 0))[:1]:
            count = len(np.unique(kinds[self._instance[positions] == self._instance[positions[n]]]))
            what = "the number of rotations in this segment, of which the last turns all its gradients,"
            yield Fault(int(positions[n + 1]) + 1, what, count, 1, "")


def _unrotated(block: Block) -> Block:
    """The block as its file stores it. The interpreter applies the extension ROTATIONS as it plays."""
    if block.rotation is None:
        return block
    gx, gy, gz = block.rotation.gradients
    return replace(block, gx=gx, gy=gy, gz=gz)
