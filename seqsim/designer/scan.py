"""The whole scan: dummy scans, the coils' reference, then volumes, averages and shots.

Each TR holds one shot of every slice. A line scan's pulses cross all slices, so it scans them in turn: all
volumes of one slice and then those of the next, with one shot in each TR. A multiband scan starts with its
single-band reference, and its dummy scans follow that.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from seqsim.checks.vendor import segment_signature
from seqsim.core.arrays import Floats, Ints
from seqsim.core.limits import MAX_BLOCKS, require_within
from seqsim.core.units import TICK
from seqsim.designer import multiband
from seqsim.designer.fov_shift import shifted
from seqsim.designer.gradients import pause
from seqsim.designer.lobes import ShotTiming
from seqsim.designer.protocol import Protocol
from seqsim.designer.shot import Shot
from seqsim.designer.triggers import TriggerPlan, trigger_plan
from seqsim.timeline import Block, Label, Timeline

_READOUT_LABELS = ("LIN", "REV", "NAV")
_Group = tuple[int, ...]
"""The slices of one shot."""


class DummyScans(NamedTuple):
    """Repetitions that bring the magnetisation to its steady state, and are not read.

    Attributes
    ----------
    number
        How many start the scan.
    each_slice
        Whether as many come before each further slice, where slices are scanned in turn.
    """

    number: int
    each_slice: bool


class _Repetition(NamedTuple):
    """What one TR plays for each of its slices."""

    volume: int | None
    """None plays no diffusion weighting."""
    readout: Sequence[Block]
    labels: tuple[Label, ...]
    turn: int
    """Counts the TRs of its slices, from the first of volume 0."""
    dummy: bool = False


def shots_per_tr(protocol: Protocol) -> int:
    """Return how many shots share a TR: one for each slice or group, or 1 where they are scanned in turn."""
    return 1 if protocol.readout._scans_lines else protocol.geometry.groups


def turns(protocol: Protocol) -> int:
    """Return the TRs that one shot of every slice takes. It is 1 unless they are scanned in turn."""
    return protocol.geometry.groups // shots_per_tr(protocol)


def reference_dummy_scans(shot: Shot, dummies: int) -> int:
    """Return how often each slice is excited before a single-band reference, given the scan's `dummies`.

    Only a reference of several shots needs a steady state. Each of its shots takes a TR for each band.
    """
    bands = shot.protocol.geometry.bands
    return -(-dummies // bands) if bands > 1 and reference_shots(shot) > 1 else 0


def reference_shots(shot: Shot) -> int:
    """Return the shots of one image of the coil reference. With reversed blips it has two images."""
    return -(-len(shot.readout.reference) // (2 if shot.protocol.diffusion.reversed_b0 else 1))


def preparing_trs(shot: Shot, dummies: DummyScans) -> int:
    """Return the TRs of the whole scan that dummy scans and the coil reference take."""
    protocol = shot.protocol
    reference = len(shot.readout.reference) + reference_dummy_scans(shot, dummies.number)
    each = reference * protocol.geometry.bands + dummies.number * dummies.each_slice
    return each * turns(protocol) + dummies.number * (not dummies.each_slice)


def shot_length(shot: Shot, timing: ShotTiming) -> int:
    """Return the ticks that one shot takes, with its spoiler."""
    return int(shot.timeline(timing, np.zeros(3)).starts[-1])


def triggers(shot: Shot, timing: ShotTiming, tr: int | None = None) -> TriggerPlan:
    """Return the triggers of a TR in ticks, by default of the shortest."""
    shots = shots_per_tr(shot.protocol)
    return trigger_plan(shot.protocol, shots, -(-_shots_length(shot, timing) // shots), tr)


def shortest_tr(shot: Shot, timing: ShotTiming) -> int:
    """Return the ticks that the shots of one TR take, with the delays after its triggers."""
    plan = triggers(shot, timing)
    return _shots_length(shot, timing) + plan.per_tr * plan.delay


def _shots_length(shot: Shot, timing: ShotTiming) -> int:
    """Of one TR, with the gaps that a GE interpreter adds after each shot."""
    shots = shots_per_tr(shot.protocol)
    gaps = round(shots * shot.protocol.scanner.profile.segment_gap / shot.raster) * shot.raster
    return shots * shot_length(shot, timing) + gaps


def assemble(
    shot: Shot, timing: ShotTiming, amplitudes: Floats, variants: Ints, tr: int, dummies: DummyScans
) -> Timeline:
    """Repeat a shot over slices and volumes.

    Parameters
    ----------
    shot, timing
        The blocks of one shot, and the places of its pulses and lobes.
    amplitudes
        (volumes, 3, channels) of the lobes, Hz/m.
    variants
        (volumes,) the crushers of each weighted volume.
    tr
        The repetition time in ticks, on the raster and at least `shortest_tr`.
    dummies
        The dummy scans.

    Returns
    -------
    Timeline
        The whole scan, with its labels and definitions.
    """
    protocol, geometry, shot = shot.protocol, shot.protocol.geometry, shifted(shot)
    schedule, sharing = list(_schedule(shot, dummies)), shots_per_tr(protocol)
    one_shot = shot.timeline(timing, np.zeros(3)).blocks
    blocks = len(schedule) * sharing * (len(one_shot) + 1)
    require_within(blocks, MAX_BLOCKS, f"{protocol.name}: blocks", "Use fewer slices, volumes or averages.")
    plan = triggers(shot, timing, tr)
    idle, extra = divmod(
        (tr - _shots_length(shot, timing) - plan.per_tr * plan.delay) // shot.raster, sharing
    )
    library = _Library(protocol.frame._positions(geometry.slice_offsets))
    halves = _ShotHalves(shot, timing, amplitudes, variants, library)
    order, segments = list[Ints](), dict[object, int]()
    for number, (repetition, groups) in enumerate(schedule):
        for turn, group in enumerate(groups):
            head, tail = halves.of(repetition, group[0], number)
            rest = (idle + extra * (group == groups[-1])) * shot.raster
            if protocol.readout._scans_lines and number == len(schedule) - 1:
                rest = 0  # the scan ends with its last line, which is how line scans are timed in print
            wait, after = library.ids(() if turn % plan.shots else plan.blocks), library.ids(pause(rest))
            ids = np.concatenate([wait, library.at(head, group), library.at(tail, group), after])
            marks = [Label("SLC", group[0]), *repetition.labels]
            if not order:
                used = [*_READOUT_LABELS, *(label.name for block in one_shot for label in block.labels)]
                marks += [
                    Label(name, 0) for name in dict.fromkeys(used) if name not in dict(m[:2] for m in marks)
                ]
            if protocol.scanner.profile.segment_gap:
                marks += [Label("TRID", segments.setdefault((library.form(ids), rest), len(segments) + 1))]
            first = library.blocks[ids[0]]
            ids[:1] = library.ids([replace(first, labels=(*marks, *first.labels))])
            order.append(ids)
    kept, played = np.unique(np.concatenate(order), return_inverse=True)
    return Timeline(
        tuple(library.blocks[index] for index in kept.tolist()),
        played.astype(np.int32),
        protocol.scanner.field_strength,
        _definitions(protocol, timing.te, tr),
        protocol.version,
    )


def _schedule(shot: Shot, dummies: DummyScans) -> Iterator[tuple[_Repetition, list[_Group]]]:
    """Every TR of the scan, with the slices of each of its shots."""
    geometry, sharing = shot.protocol.geometry, shots_per_tr(shot.protocol)
    groups, reference, volumes = geometry.played_groups, _reference(shot), _volumes(shot)
    if geometry.bands > 1:
        settling = _dummies(shot, reference_dummy_scans(shot, dummies.number), len(reference))
        for repetition, band in product([*settling, *reference], range(geometry.bands)):
            yield repetition, [(group[band],) for group in groups]
        reference = []
    repetitions = [*_dummies(shot, dummies.number, len(reference)), *reference, *volumes]
    for first in range(0, len(groups), sharing):
        skipped = 0 if first == 0 or dummies.each_slice else dummies.number
        yield from ((repetition, groups[first : first + sharing]) for repetition in repetitions[skipped:])


def _labels(volume: int = 0, average: int = 0, segment: int = 0, reference: int = 0) -> tuple[Label, ...]:
    return Label("REP", volume), Label("AVG", average), Label("SEG", segment), Label("REF", reference)


def _dummies(shot: Shot, count: int, references: int) -> list[_Repetition]:
    """They are weighted. Unweighted ones would leave stimulated echoes for the first b = 0 volume."""
    weighted = np.flatnonzero(shot.protocol.diffusion.b).tolist() or [0]
    central = shot.readout.interleaves[shot.readout.central]
    return [
        _Repetition(weighted[n % len(weighted)], central, _labels(), n - references, True)
        for n in range(-count, 0)
    ]


def _reference(shot: Shot) -> list[_Repetition]:
    shots = shot.readout.reference
    return [
        _Repetition(None, blocks, _labels(segment=n, reference=1), n - len(shots))
        for n, blocks in enumerate(shots)
    ]


def _volumes(shot: Shot) -> list[_Repetition]:
    diffusion, readout, played = shot.protocol.diffusion, shot.readout, list[_Repetition]()
    for volume, average in product(range(len(diffusion.b)), range(shot.protocol.averages)):
        for n, blocks in enumerate(
            readout.reversed if diffusion.is_reversed(volume) else readout.interleaves
        ):
            played.append(_Repetition(volume, blocks, _labels(volume, average, n), len(played)))
    return played


def _without_adc(blocks: Sequence[Block]) -> list[Block]:
    return [replace(block, adc=None, labels=()) if block.adc else block for block in blocks]


def _definitions(protocol: Protocol, te: int, tr: int) -> dict[str, str]:
    """What a reconstruction needs. No key is a bare TE or TR, which stop the Siemens interpreter."""
    geometry, frame = protocol.geometry, protocol.frame
    stack = geometry.slices * (geometry.thickness + geometry.gap) - geometry.gap
    numbers: dict[str, Iterable[float]] = {
        "FOV": (*geometry.fov, stack),
        "FOVCenter": frame._centre,
        "Matrix": geometry.matrix,
        "Interpolation": (protocol.interpolation,),
        "SliceThickness": (geometry.thickness,),
        "SliceGap": (geometry.gap,),
        "SlicePositions": frame._centre @ frame._axes[:, 2] + geometry.slice_offsets,
        "EchoTime": (te * TICK,),
        "RepetitionTime": (tr * TICK,),
        "B0": (protocol.scanner.field_strength,),
    }
    texts = {key: " ".join(f"{value:.9g}" for value in values) for key, values in numbers.items()}
    if geometry.bands > 1:
        texts["MultibandFactor"] = str(geometry.bands)
    if geometry.any_angle:
        texts["AnyAngle"] = "1"
    own = protocol.readout._definitions(protocol.scanner)
    return {"Name": protocol.readout.name, **texts, **frame._definitions, **own}


@dataclass(eq=False)
class _Stored:
    """Blocks that play in a row, of which only those with a pulse depend on the slice."""

    ids: Ints
    pulses: list[int]


@dataclass
class _Library:
    """Numbers each distinct block."""

    positions: Floats
    """(slices, 3), m."""
    blocks: list[Block] = field(default_factory=list)
    _numbers: dict[Block, int] = field(default_factory=dict)
    _moved: dict[tuple[int, _Group], int] = field(default_factory=dict)
    _signatures: dict[object, int] = field(default_factory=dict)
    _forms: list[int] = field(default_factory=list)

    def ids(self, blocks: Sequence[Block]) -> Ints:
        numbers = []
        for block in blocks:
            numbers.append(self._numbers.setdefault(block, len(self.blocks)))
            if numbers[-1] == len(self.blocks):
                self.blocks.append(block)
        return np.array(numbers, dtype=np.int32)

    def stored(self, blocks: list[Block]) -> _Stored:
        return _Stored(self.ids(blocks), [n for n, block in enumerate(blocks) if block.rf])

    def form(self, ids: Ints) -> tuple[object, ...]:
        """A key that is equal for rows of blocks that may be instances of one GE segment."""
        for block in self.blocks[len(self._forms) :]:
            self._forms.append(self._signatures.setdefault(segment_signature(block), len(self._signatures)))
        return tuple(self._forms[n] for n in ids.tolist())

    def at(self, stored: _Stored, group: _Group) -> Ints:
        """The blocks' numbers, with each pulse tuned to these slices."""
        ids = stored.ids.copy()
        for n in stored.pulses:
            if (key := (int(ids[n]), group)) not in self._moved:
                block = multiband.tuned(self.blocks[key[0]], self.positions[list(group)])
                self._moved[key] = int(self.ids([block])[0])
            ids[n] = self._moved[key]
        return ids


@dataclass
class _ShotHalves:
    """Makes each distinct head (pulses and lobes) and tail (readout and spoiler) of a shot once."""

    shot: Shot
    timing: ShotTiming
    amplitudes: Floats
    variants: Ints
    library: _Library
    _heads: dict[object, _Stored] = field(default_factory=dict)
    _tails: dict[object, _Stored] = field(default_factory=dict)

    def of(self, repetition: _Repetition, slice_: int, number: int) -> tuple[_Stored, _Stored]:
        """The head and tail that a slice plays in TR `number` of the scan, before its pulses are tuned."""
        volume, readout, _, turn, dummy = repetition
        spoiler = self.shot.spoilers[number % len(self.shot.spoilers)]
        if volume is not None and self.shot.protocol.diffusion.b[volume]:
            variant = int(self.variants[volume])
        else:
            volume, variant = None, self.shot.unweighted_variant(turn, slice_)
        if (head := (volume, variant, dummy)) not in self._heads:
            amplitudes = np.zeros(3) if volume is None else self.amplitudes[volume]
            self._heads[head] = self._stored(
                self.shot.before_readout(self.timing, amplitudes, variant), dummy
            )
        if (tail := (id(readout), dummy, spoiler)) not in self._tails:
            self._tails[tail] = self._stored([*readout, spoiler], dummy)
        return self._heads[head], self._tails[tail]

    def _stored(self, blocks: list[Block], dummy: bool) -> _Stored:
        return self.library.stored(_without_adc(blocks) if dummy else blocks)
