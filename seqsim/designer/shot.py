"""One shot, composed of a protocol's parts and turned onto the scanner's axes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from seqsim.core.arrays import Floats, Ints
from seqsim.core.errors import InputError
from seqsim.core.units import TICK
from seqsim.designer.context import Context
from seqsim.designer.excitation import Preparation, PulseGroup, PulseTiming, areas_around_pulse, followed_by
from seqsim.designer.gradients import duration_of, pause
from seqsim.designer.lobes import ShotTiming
from seqsim.designer.multiband import limits_for_one_band
from seqsim.designer.protocol import Protocol
from seqsim.designer.readout import ReadoutBlocks
from seqsim.designer.sharing import fitted, safe_limits
from seqsim.designer.trim import as_felt, cross_term_trim, moment_trim
from seqsim.timeline import Block, Timeline, Waveform


class Tuning(NamedTuple):
    """What the solver may give up to meet the limits."""

    slew: float = 1.0
    """The share of the slew limit for gradients around the pulses and the echo train."""
    train_slew: float = 1.0
    """The same for the echo train."""


@dataclass(frozen=True, eq=False)
class Shot:
    """Everything but the diffusion lobes and the pauses around them, for a slice at the origin."""

    protocol: Protocol
    preparation: Preparation
    readout: ReadoutBlocks
    spoilers: tuple[Block, ...]
    """One follows the readout, each in turn: a spoiler that is the same in every TR would be undone by the
    next refocusing pulse, which matters at a short TR."""
    tuning: Tuning
    """With which it was built."""

    @property
    def raster(self) -> int:
        return self.preparation.raster

    @property
    def outermost(self) -> list[tuple[Block, ...]]:
        """The readouts that start farthest apart in k-space, with their spoiler. They stimulate most."""
        lists = (self.readout.interleaves, self.readout.reference, self.readout.reversed)
        return list(dict.fromkeys((*shots[n], self.spoilers[0]) for shots in lists if shots for n in (0, -1)))

    @cached_property
    def interval_areas(self) -> Floats:
        """(variants, intervals, 3) in cycles/m, without the lobes: from pulse to pulse, up to the echo.

        The readout adds nothing up to the centre of k-space, unless it has pulses of its own.
        """
        rows = []
        for variant in range(self.preparation.variants):
            sides = [areas_around_pulse(tuple(g._variant(True, variant))) for g in self.preparation.groups]
            before, after = np.array(sides).swapaxes(0, 1)
            rows.append(
                np.vstack([after + np.vstack([before[1:], self._readout_areas[:1]]), self._readout_areas[1:]])
            )
        return np.array(rows)

    @property
    def echo_signs(self) -> tuple[int, ...]:
        """How each of those intervals adds to the k of the wanted echo. It is 0 while that is stored."""
        roles = [group.role for group in self.preparation.groups]
        own = len(self._readout_areas) - 1
        roles += ["storage", "recall"] if self.protocol.readout._scans_lines else ["refocusing"] * own
        flips = np.cumsum([role in ("refocusing", "recall") for role in roles])
        return tuple(
            0 if role == "storage" else (-1) ** int(flips[-1] - n)
            for role, n in zip(roles, flips, strict=True)
        )

    @cached_property
    def _readout_areas(self) -> Floats:
        """(pulses + 1, 3): between the readout's pulses, and on to the middle of its first ADC event."""
        blocks, times, now = self.readout.interleaves[self.readout.central], list[int](), 0
        for count, block in enumerate(blocks, start=1):
            if block.adc and not times:
                break
            if block.adc:
                times.append(now + (block.adc.delay + block.adc.end) // 2)
                return np.diff(
                    Waveform.of(blocks[:count]).moments(np.array(times) * TICK).q, axis=0, prepend=0
                )
            times += [now + block.rf.centre] if block.rf else []
            now += block.duration
        return np.zeros((1, 3))

    def unweighted_variant(self, turn: int, slice_: int) -> int:
        """The crushers of an unweighted shot differ from those of the TRs before it and the slices beside it.

        `turn` counts the TRs from the first of volume 0, and `slice_` the slices in space.
        """
        geometry = self.protocol.geometry
        if geometry.inner_volume:  # its pulses reach all slices, so the shots just before count most
            place = [group[0] for group in geometry.played_groups].index(slice_ % geometry.groups)
            return (turn * geometry.groups + place) % 3
        own, middle = slice_, geometry.slices // 2
        if geometry.bands > 1:
            # The last group lies beside the first. Where both would get one pattern, it takes another.
            last = geometry.groups - 1
            own, middle = (n % geometry.groups for n in (own, middle))
            own, middle = (1 if n == last and not last % 3 else n for n in (own, middle))
        return 3 * (turn % 3) + (own - middle) % 3

    @cached_property
    def unweighted_variants(self) -> list[int]:
        """Those that a scan can play and that differ."""
        count = max(len(group._variants(False)) for group in self.preparation.groups)
        if self.protocol.geometry.inner_volume:
            return list(range(count))
        slices = range(min(self.protocol.geometry.slices, 3))
        return sorted({self.unweighted_variant(turn, n) % count for turn in range(3) for n in slices})

    def before_readout(self, timing: ShotTiming, amplitudes: Floats, variant: int = 0) -> list[Block]:
        """The pulses and the lobes. Each lobe has its block even at amplitude 0.

        `amplitudes` is a volume's matrix (3, channels) in Hz/m, or a vector (3,) for the first channel
        alone. `variant` picks the crushers.
        """
        weighted = bool(amplitudes.any())
        matrix = amplitudes if amplitudes.ndim == 2 else np.outer(amplitudes, np.eye(1, timing.channels))
        matrix = self.with_trim(timing, matrix, weighted, variant)
        lobes = [(lobe.start, (lobe.block(matrix),)) for lobe in timing.lobes]
        return self._around(timing.pulses, lobes, weighted, variant)

    def with_trim(self, timing: ShotTiming, matrices: Floats, weighted: bool, variant: int) -> Floats:
        """(..., 3, columns): volumes' matrices, and the shares of the trim that these crushers need."""
        if not (orders := timing.trimmed_orders):
            return matrices
        trim = moment_trim(self.felt_imaging(timing.pulses, weighted, variant), orders)
        return np.concatenate([matrices, np.broadcast_to(trim, (*matrices.shape[:-1], orders))], axis=-1)

    def without_cross_terms(self, timing: ShotTiming, matrices: Floats, variants: Ints) -> Floats:
        """(volumes, 3, channels): these matrices, with what cancels the cross terms of b-tensors."""
        imaging = (self.felt_imaging(timing.pulses, True, n) for n in range(self.preparation.variants))
        trims = np.array([cross_term_trim(each, timing) for each in imaging])
        return np.asarray(matrices + trims[variants] * matrices.any(axis=1, keepdims=True))

    def felt_imaging(self, pulses: PulseTiming, weighted: bool, variant: int) -> Waveform:
        """The imaging gradients as the echo of the central interleave feels them."""
        if (key := (pulses, weighted, variant)) not in self._felt:
            readout = self.readout.interleaves[self.readout.central]
            blocks = *self._around(pulses, [], weighted, variant), *readout
            self._felt[key] = as_felt(Waveform.of(blocks, self.preparation.before[0]), pulses)
        return self._felt[key]

    @cached_property
    def _felt(self) -> dict[tuple[PulseTiming, bool, int], Waveform]:
        return {}

    def _around(
        self, pulses: PulseTiming, lobes: Sequence[tuple[int, Sequence[Block]]], weighted: bool, variant: int
    ) -> list[Block]:
        """The pulse groups and pauses around `lobes`, which are blocks with the ticks at which they start."""
        preparation = self.preparation
        groups = zip(pulses.centres, preparation.before, preparation.groups, strict=True)
        pieces = [*((centre - before, g._variant(weighted, variant)) for centre, before, g in groups), *lobes]
        blocks: list[Block] = []
        now = -preparation.before[0]
        for start, piece in sorted(pieces, key=lambda item: item[0]):
            blocks += [*pause(start - now), *piece]
            now = start + duration_of(piece)
        return [*blocks, *pause(pulses.echo - preparation.time_to_echo - now)]

    def timeline(
        self, timing: ShotTiming, amplitudes: Floats, variant: int = 0, reversed_: bool = False
    ) -> Timeline:
        """The shot by itself, with the interleave that reads the centre of k-space."""
        shots = self.readout.reversed if reversed_ else self.readout.interleaves
        blocks = (
            *self.before_readout(timing, amplitudes, variant),
            *shots[self.readout.central],
            self.spoilers[0],
        )
        field, definitions = self.protocol.scanner.field_strength, self.protocol.frame._definitions
        return Timeline(blocks, np.arange(len(blocks)), field, definitions)

    def cut_after(self, echoes: int) -> Shot:
        """With no more than this many echoes of its readout, which makes a line scan quick to follow."""
        if len(self.readout._echoes) <= echoes:
            return self
        stop = self.readout._echoes[echoes - 1].stop
        return replace(self, readout=self.readout._mapped(lambda blocks: blocks[:stop]), spoilers=(Block(0),))


def build_shot(protocol: Protocol, tuning: Tuning) -> Shot:
    """Ask each part for its blocks, within these shares of the limits."""
    frame, safe = protocol.frame, safe_limits(protocol)
    others = replace(safe, slew=min(safe.slew, tuning.slew * protocol.scanner.slew_limit))
    readout = fitted(
        protocol,
        tuning.train_slew,
        lambda limits: _readout(Context(protocol, limits, others)),
        lambda made: chain(made.after_excitation, *made.interleaves, *made.reference, *made.reversed),
    )
    bands = protocol.geometry.bands
    groups = fitted(
        protocol,
        tuning.slew,
        lambda limits: _groups(Context(protocol, limits_for_one_band(limits, bands), others), readout),
        lambda made: chain(*(blocks for g in made for blocks in (*g._variants(True), *g._variants(False)))),
    )
    spoilers = _varied(Context(protocol, others, others)._spoiler(protocol.readout._spoiler_signs))
    if frame._turned:
        turn = frame._on_scanner
        groups = [group._mapped(turn) for group in groups]
        readout, spoilers = readout._mapped(turn), turn(spoilers)
    preparation = Preparation(
        protocol.excitation, tuple(groups), safe.round(readout.time_to_echo), safe.raster
    )
    return Shot(protocol, preparation, readout, tuple(spoilers), tuning)


def _readout(context: Context) -> ReadoutBlocks:
    protocol = context._protocol
    readout = protocol.readout.blocks(context)
    if not isinstance(readout, ReadoutBlocks):
        raise InputError(f"{protocol.readout.name}.blocks must return a seqsim.ReadoutBlocks.")
    if protocol.diffusion.reversed_b0 and not readout.reversed:
        raise InputError(f"reversed_b0 needs reversed interleaves, and {protocol.readout.name} gives none.")
    if protocol.geometry.bands > 1 and not readout.reference:
        opposite = readout.reversed if protocol.diffusion.reversed_b0 else ()
        readout = replace(readout, reference=[*readout.interleaves, *opposite])
    if protocol.geometry.phase_sign < 0 and not protocol.readout._scans_lines:
        return readout._mapped(lambda blocks: [_mirrored(block, context.matrix[1] // 2) for block in blocks])
    return readout


def _mirrored(block: Block, centre: int) -> Block:
    """With the opposite phase encoding. The label LIN goes on counting along the phase axis."""
    labels = tuple(
        label._replace(value=-label.value if label.increment else max(2 * centre - label.value, 0))
        if label.name == "LIN"
        else label
        for label in block.labels
    )
    return replace(block, gy=block.gy and replace(block.gy, amplitude=-block.gy.amplitude), labels=labels)


def _groups(context: Context, readout: ReadoutBlocks) -> list[PulseGroup]:
    excitation = context._protocol.excitation
    groups = excitation.pulses(context)
    if not (isinstance(groups, Sequence) and groups and all(isinstance(g, PulseGroup) for g in groups)):
        raise InputError(f"{excitation.name}.pulses must return a list of seqsim.PulseGroup.")
    return [followed_by(groups[0], readout.after_excitation), *groups[1:]]


def _varied(spoiler: Block) -> Sequence[Block]:
    """The spoiler itself, and with its x gradient, its y gradient or both at amplitude 0."""
    assert spoiler.gx and spoiler.gy
    along_x, along_y = ((g, replace(g, amplitude=0.0)) for g in (spoiler.gx, spoiler.gy))
    return [replace(spoiler, gx=gx, gy=gy) for gy in along_y for gx in along_x]
