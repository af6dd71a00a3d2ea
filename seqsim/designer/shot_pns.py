"""The PNS of a shot in every place that it can have in a scan, without assembling the scan."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from seqsim.checks.pns import peak
from seqsim.core.arrays import Floats, Ints
from seqsim.core.units import GAMMA_BAR, TICK
from seqsim.designer.gradients import duration_of
from seqsim.designer.lobes import ShotTiming
from seqsim.designer.shot import Shot
from seqsim.hardware.pns import FilterBank
from seqsim.hardware.scanner import Scanner
from seqsim.timeline import Block, Waveform

VolumeGroup = tuple[int, list[int]]
"""A variant of the crushers, and the volumes that play it. They are all weighted, or all unweighted."""

NO_VOLUME = -1
"""Stands for a readout by itself. Less the variant of their crushers, it also stands for unweighted shots."""


class Worst(NamedTuple):
    """The case that stimulates most.

    Attributes
    ----------
    load
        Its level over the highest that a design may have.
    bank, readout, volume
        The numbers of its filter bank, of its place in `ShotPNS.readouts`, and of its volume.
    """

    load: float
    bank: int = 0
    readout: int = 0
    volume: int = NO_VOLUME


@dataclass
class Suspects:
    """The cases that have broken the limit so far. A search tries only these, until it confirms a result.

    Attributes
    ----------
    banks, readouts, volumes
        Numbers as in `Worst`. All their combinations are tried.
    whole
        Whether the end of the readout and the shot before count too.
    """

    banks: set[int] = field(default_factory=lambda: {0})
    readouts: set[int] = field(default_factory=lambda: {0})
    volumes: set[int] = field(default_factory=set)
    whole: bool = False

    def add(self, worst: Worst, readouts: int) -> None:
        """Take in a case that these suspects missed.

        Parameters
        ----------
        worst
            The case.
        readouts
            How many readouts there are. If the case is known, the end of any of them may be its cause.
        """
        if worst.bank in self.banks and worst.readout in self.readouts and worst.volume in self.volumes:
            self.readouts.update(range(readouts * self.whole))
            self.whole = True
        self.banks.add(worst.bank)
        self.readouts.add(worst.readout)
        self.volumes.add(worst.volume)


class ShotPNS:
    """Computes the PNS of one shot for many timings, and keeps what they have in common.

    Parameters
    ----------
    shot
        Its scanner must have a PNS model.
    """

    def __init__(self, shot: Shot) -> None:
        self.shot, self.scanner = shot, shot.protocol.scanner
        assert self.scanner.pns
        self.share = self.scanner.pns.design_share
        self.readouts = (*shot.readout.interleaves, *shot.readout.reference, *shot.readout.reversed)
        self._starts: dict[int, Waveform] = {}
        self._imaging: dict[tuple[bool, int, int], tuple[Waveform, Ints]] = {}
        self._ends: dict[tuple[int, int], tuple[float, Floats]] = {}

    def load(self, blocks: Sequence[Block]) -> float:
        """Find the stimulation of some blocks by themselves.

        Parameters
        ----------
        blocks
            They start from rest.

        Returns
        -------
        The peak of the model's first bank, over the highest level that a design may have.
        """
        bank = self.scanner.pns_banks[0]
        return peak(Waveform.of(blocks), bank, self.shot.raster).level / (bank.limit * self.share)

    def worst(
        self,
        timing: ShotTiming,
        amplitudes: Floats,
        groups: Iterable[VolumeGroup],
        only: Suspects | None,
        least: float = 1.0,
    ) -> Worst:
        """Find the case that stimulates most.

        Parameters
        ----------
        timing
            The places of the pulses and lobes.
        amplitudes
            (volumes, 3, channels) in Hz/m.
        groups
            The volumes to try, by the blocks that they play around the pulses.
        only
            The cases to try. With None, each volume is tried with each interleave, after any pause or none.
        least
            Cases with no higher load are not told apart, which saves time.

        Returns
        -------
        That case and its load.
        """
        banks = sorted(only.banks) if only else range(len(self.scanner.pns_banks))
        readouts = sorted(only.readouts) if only else range(len(self.readouts))
        worst, states = Worst(least), dict[int, Floats]()
        for number in banks if only is None or only.whole else ():
            ends = (Worst(self._end(number, n)[0], number, n) for n in readouts)
            worst = max(worst, *ends, key=attrgetter("load"))
            states[number] = self.left_over(number, readouts, amplitudes)
        lobes = lobe_waveform(timing, self.shot.preparation.before[0])
        for variant, volumes in groups:
            weighted = volumes[0] >= 0
            matrices = amplitudes[volumes] if weighted else np.zeros((1, 3, timing.channels))
            matrices = self.shot.with_trim(timing, matrices, weighted, variant)
            added = (lobes, matrices) if weighted or timing.trimmed_orders else None
            for n in readouts:
                if weighted and n >= len(self.shot.readout.interleaves):
                    continue  # the reference and the reversed volume are unweighted
                waveform = self.without_lobes(timing, weighted, variant, n)
                for number in banks:
                    bank = self.scanner.pns_banks[number]
                    most = bank.limit * self.share
                    floor = worst.load * most
                    found = peak(waveform, bank, self.shot.raster, states.get(number), added, floor)
                    if found.level > floor:
                        worst = Worst(found.level / most, number, n, volumes[found.matrix])
        return worst

    def without_lobes(self, timing: ShotTiming, weighted: bool, variant: int, readout: int) -> Waveform:
        """The pulse groups and the start of a readout. Another timing only moves these pieces."""
        preparation, key = self.shot.preparation, (weighted, variant, readout)
        if key not in self._imaging:
            pieces = [Waveform.of(group._variant(weighted, variant)) for group in preparation.groups]
            times, values = zip(*((p.times, p.values) for p in (*pieces, self._start(readout))), strict=True)
            counts = np.array(list(map(len, times)))
            self._imaging[key] = Waveform(np.concatenate(times), np.concatenate(values)), counts
        unplaced, counts = self._imaging[key]
        starts = np.subtract(
            (*timing.pulses.centres, timing.pulses.echo), (*preparation.before, preparation.time_to_echo)
        )
        return Waveform(unplaced.times + ((starts - starts[0]) * TICK).repeat(counts), unplaced.values)

    def _start(self, readout: int) -> Waveform:
        """As much of a readout as still feels the lobes."""
        if readout not in self._starts:
            blocks = (*self.readouts[readout], self.shot.spoilers[0])
            count = (
                np.searchsorted(np.cumsum([block.duration for block in blocks]), _memory(self.scanner)) + 1
            )
            self._starts[readout] = Waveform.of(blocks[:count])
        return self._starts[readout]

    def _end(self, number: int, readout: int) -> tuple[float, Floats]:
        """The load of a whole readout with any of its spoilers, and the range of states that they leave."""
        if (number, readout) not in self._ends:
            bank, raster, blocks = self.scanner.pns_banks[number], self.shot.raster, self.readouts[readout]
            most, waveform = bank.limit * self.share, Waveform.of(blocks)
            read = peak(waveform, bank, raster, floor=most)
            earlier = Waveform(waveform.times - waveform.times[-1], waveform.values)
            spoiled = [
                peak(_joined(earlier, spoiler), bank, raster, read.state, floor=read.level)
                for spoiler in self._spoilers
            ]
            level = max(found.level for found in spoiled)
            self._ends[number, readout] = level / most, np.concatenate([found.state for found in spoiled])
        return self._ends[number, readout]

    @cached_property
    def _spoilers(self) -> list[Waveform]:
        return [Waveform.of([spoiler]) for spoiler in self.shot.spoilers]

    def left_over(self, number: int, readouts: Collection[int], amplitudes: Floats) -> Floats:
        """(2, axis, filter): the range of states in which the shot before can leave the filters.

        A pause moves each filter towards 0, so a range that holds 0 covers every TR and number of slices.
        """
        bank, shot = self.scanner.pns_banks[number], self.shot
        states = np.concatenate([self._end(number, n)[1] for n in readouts])
        since_lobes = duration_of((*self.readouts[0], shot.spoilers[0])) / shot.raster
        strongest = np.abs(amplitudes).sum(axis=2).max() / GAMMA_BAR
        lobes = _lobe_outputs(self.scanner, bank, strongest) * np.exp(-bank.rates * since_lobes)
        return np.stack([states.min(axis=0, initial=0) - lobes, states.max(axis=0, initial=0) + lobes])


@lru_cache(maxsize=8)
def _memory(scanner: Scanner) -> int:
    """Ticks after which the strongest lobes add less than half of the design's margin."""
    assert scanner.pns
    steps, longest = np.geomspace(10, 1e6, 80), 0.0
    for bank in scanner.pns_banks:
        outputs = _lobe_outputs(scanner, bank, scanner.max_grad) * bank.weights
        levels = (outputs * np.exp(-bank.rates * steps[:, None, None])).sum(axis=2).max(axis=1)
        longest = max(longest, steps[levels > bank.limit * (1 - scanner.pns.design_share) / 2].max(initial=0))
    return int(longest * scanner.profile.raster)


def _lobe_outputs(scanner: Scanner, bank: FilterBank, amplitude: float) -> Floats:
    """(axis, filter) in T/m/s: the most that gradients of this amplitude, in T/m, leave in a filter."""
    outputs = np.minimum(amplitude * bank.rates / (scanner.profile.raster * TICK), scanner.max_slew)
    if bank.rectified:
        outputs[:, 1] = scanner.max_slew
    return np.asarray(outputs)


def lobe_waveform(timing: ShotTiming, excitation: int) -> Waveform:
    """The lobes' columns, in a shot whose excitation has its centre at this tick."""
    times = [excitation + lobe.start + time for lobe in timing.lobes for time in lobe.times]
    return Waveform(np.array(times) * TICK, np.concatenate([lobe.columns for lobe in timing.lobes]))


def _joined(first: Waveform, second: Waveform) -> Waveform:
    times = np.concatenate([first.times, first.times[-1] + second.times])
    return Waveform(times, np.concatenate([first.values, second.values]))
