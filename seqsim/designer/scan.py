"""The whole scan: dummy scans, the coils' reference, then volumes, averages, shots and slices."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from seqsim.checks.vendor import segment_signature
from seqsim.core.arrays import Floats, Ints
from seqsim.core.limits import MAX_BLOCKS, require_within
from seqsim.core.units import TICK
from seqsim.designer import pulses
from seqsim.designer.fov_shift import shifted
from seqsim.designer.gradients import pause
from seqsim.designer.lobes import ShotTiming
from seqsim.designer.protocol import Protocol, played_order
from seqsim.designer.shot import Shot
from seqsim.timeline import Block, Label, Timeline

_SETTLING = 4.0
"""Seconds of dummy scans, unless the protocol gives their number."""
_READOUT_LABELS = ("LIN", "REV", "NAV")


class _Repetition(NamedTuple):
    """One TR: the same shot for each slice."""

    volume: int | None
    """None plays no diffusion weighting."""
    readout: Sequence[Block]
    labels: tuple[Label, ...]
    dummy: bool = False


def dummy_scans(protocol: Protocol, tr: int) -> int:
    given = protocol.timing.dummy_scans
    return math.ceil(_SETTLING / (tr * TICK)) if given is None else given


def shot_length(shot: Shot, timing: ShotTiming) -> int:
    return int(shot.timeline(timing, np.zeros(3)).starts[-1])


def _gaps(shot: Shot) -> int:
    """What the interpreter adds to one TR, on the raster. The file's pauses are shorter by this."""
    protocol = shot.protocol
    return round(protocol.geometry.slices * protocol.scanner.profile.segment_gap / shot.raster) * shot.raster


def shortest_tr(shot: Shot, timing: ShotTiming) -> int:
    return shot.protocol.geometry.slices * shot_length(shot, timing) + _gaps(shot)


def assemble(shot: Shot, timing: ShotTiming, amplitudes: Floats, variants: Ints, tr: int) -> Timeline:
    """Repeat the shot over slices and volumes. `amplitudes` (volumes, 3) are in Hz/m, and `tr` in ticks."""
    protocol, geometry = shot.protocol, shot.protocol.geometry
    shot = shifted(shot)
    repetitions = _repetitions(shot, dummy_scans(protocol, tr))
    one_shot = shot.timeline(timing, np.zeros(3)).blocks
    blocks = len(repetitions) * geometry.slices * (len(one_shot) + 1)
    require_within(blocks, MAX_BLOCKS, f"{protocol.name}: blocks", "Use fewer slices, volumes or averages.")
    idle, extra = divmod((tr - shortest_tr(shot, timing)) // shot.raster, geometry.slices)
    library = _Library(protocol.frame._positions(geometry.slice_offsets))
    order, segments, readouts = list[Ints](), dict[object, int](), dict[object, _Stored]()
    slices = played_order(geometry.slices, geometry.slice_order)
    for number, (volume, readout, labels, dummy) in enumerate(repetitions):
        lobes = np.zeros(3) if volume is None else amplitudes[volume]
        turn = number - dummy_scans(protocol, tr) - len(shot.readout.reference)
        chosen = [variants[volume] if lobes.any() else shot.unweighted_variant(turn, n) for n in range(3)]
        made = {v: shot.before_readout(timing, lobes, v) for v in set(chosen)}
        heads = {v: library.stored(_without_adc(p) if dummy else p) for v, p in made.items()}
        spoiler = shot.spoilers[number % len(shot.spoilers)]
        if (key := (id(readout), dummy, spoiler)) not in readouts:
            readouts[key] = library.stored([*(_without_adc(readout) if dummy else readout), spoiler])
        tail = readouts[key]
        for slice_ in slices:
            head = heads[chosen[slice_ % 3]]
            rest = (idle + extra * (slice_ == slices[-1])) * shot.raster
            if protocol.readout._scans_lines and number == len(repetitions) - 1 and slice_ == slices[-1]:
                rest = 0  # the scan ends with its last line, which is how line scans are timed in print
            ids = np.concatenate(
                [library.at(head, slice_), library.at(tail, slice_), library.ids(pause(rest))]
            )
            marks = [Label("SLC", slice_), *labels]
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


def _repetitions(shot: Shot, dummies: int) -> list[_Repetition]:
    diffusion, readout = shot.protocol.diffusion, shot.readout

    def labels(volume: int = 0, average: int = 0, segment: int = 0, reference: int = 0) -> tuple[Label, ...]:
        return Label("REP", volume), Label("AVG", average), Label("SEG", segment), Label("REF", reference)

    # Dummy scans are weighted. Unweighted ones would leave stimulated echoes for the first b = 0 volume.
    weighted, central = np.flatnonzero(diffusion.b).tolist() or [0], readout.interleaves[readout.central]
    played = [_Repetition(weighted[n % len(weighted)], central, labels(), True) for n in range(-dummies, 0)]
    played += [_Repetition(None, r, labels(segment=n, reference=1)) for n, r in enumerate(readout.reference)]
    for volume in range(len(diffusion.b)):
        mirrored = diffusion.reversed_b0 and volume == len(diffusion.b) - 1
        for average in range(shot.protocol.averages):
            for n, blocks in enumerate(readout.reversed if mirrored else readout.interleaves):
                played.append(_Repetition(volume, blocks, labels(volume, average, n)))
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
    return {"Name": protocol.readout.name, **texts, **frame._definitions}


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
    _moved: dict[tuple[int, int], int] = field(default_factory=dict)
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

    def at(self, stored: _Stored, slice_: int) -> Ints:
        """The blocks' numbers, with each pulse tuned to this slice."""
        ids = stored.ids.copy()
        for n in stored.pulses:
            if (key := (int(ids[n]), slice_)) not in self._moved:
                block = pulses.moved(self.blocks[key[0]], self.positions[slice_])
                self._moved[key] = int(self.ids([block])[0])
            ids[n] = self._moved[key]
        return ids
